import csv

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import thesis_lib as tl
from tests.sampling import in_a_full_run
from tests.two_stage.small_models import HEATING, Supply, newsvendor
from thesis_lib.two_stage.estimation import SamplingResult

UNIFORM = stats.uniform(0, 90)


def profit(order):
    return 2 * order - order**2 / 60


@pytest.fixture(scope="module")
def heating():
    return tl.read_smps(HEATING / "heating.cor")


@pytest.mark.parametrize("form", ["distribution", "function"])
def test_intervals_hold_the_closed_form(form):
    problem, order, demand = newsvendor([1.0])
    sampler = {demand: UNIFORM} if form == "distribution" else lambda n, rng: {demand: rng.uniform(0, 90, n)}
    result = problem.estimate(50, sampler=sampler, confidence=0.999)
    assert result.status == "estimated"
    assert result.choices["sampling"] == ("latin_hypercube" if form == "distribution" else "monte_carlo")
    assert result.lower_bound <= profit(60) <= result.upper_bound
    assert order.value == result.first_stage["order"]
    assert abs(result.objective - profit(order.value)) <= result.objective_margin
    assert profit(60) - profit(order.value) <= result.optimality_gap_bound
    assert result.upper_bound - result.lower_bound < (1 if form == "distribution" else 25)


def test_the_gap_of_a_poor_decision_is_measured():
    problem, order, demand = newsvendor([1.0])
    result = problem.estimate(100, decision={order: 30}, sampler={demand: UNIFORM})
    assert result.first_stage == {"order": 30}
    assert result.optimality_gap == pytest.approx(profit(60) - profit(30), abs=0.1)


def test_the_intervals_are_students():
    rng = np.random.default_rng(0)
    optima, gaps, fresh = rng.normal(10, 1, 7), rng.random(7), rng.normal(11, 1, 7)
    outcomes = list(zip(optima, optima + gaps, fresh, np.zeros(7), strict=True))
    rest = {"status": "estimated", "first_stage": {}, "choices": {}, "notes": (), "seconds": 0}
    result, mirrored = (SamplingResult._of(outcomes, sign, confidence=0.9, **rest) for sign in (1, -1))
    low, high = (stats.ttest_1samp(v, 0).confidence_interval(0.9) for v in (optima, fresh))
    one_sided = stats.ttest_1samp(gaps, 0, alternative="less").confidence_interval(0.9)
    assert (result.lower_bound, result.upper_bound) == pytest.approx((low.low, high.high))
    assert (mirrored.lower_bound, mirrored.upper_bound) == pytest.approx((-high.high, -low.low))
    assert result.optimality_gap_bound == mirrored.optimality_gap_bound == pytest.approx(one_sided.high)


def test_coverage_over_many_seeds(heating):
    optimum = heating.solve().objective
    options = {"replications": 4, "confidence": 0.9, "sampling": "monte_carlo", "workers": 1}
    results = [heating.estimate(8, seed=seed, **options) for seed in range(30)]
    gaps = [heating.evaluate(r.first_stage).attrs["expected"] - optimum for r in results]
    # At a true coverage of 90%, fewer than 22 of 30 has probability 0.002.
    assert sum(r.lower_bound <= optimum <= r.upper_bound for r in results) >= 22
    assert sum(gap <= r.optimality_gap_bound for gap, r in zip(gaps, results, strict=True)) >= 22


def test_a_latin_hypercube_hits_each_stratum_once():
    x, h = cp.Variable(), cp.Parameter((2, 2))
    stages = cp.Problem(cp.Minimize(x), [x >= 0]), cp.Problem(cp.Minimize(cp.sum(h)))
    law = stats.norm([0, 5], 2)
    sample = tl.TwoStageProblem(*stages, {h: np.zeros((1, 2, 2))}).sample(20, sampler={h: law})
    strata = np.floor(20 * law.cdf(sample._model.data[h])).reshape(20, 4).T
    assert (np.sort(strata) == np.arange(20)).all()
    assert len(np.unique(strata, axis=0)) == 4


def test_listed_scenarios_are_drawn_by_their_probabilities():
    problem = newsvendor([10, 999, 50, 80], [0.2, 0, 0.5, 0.3])[0]
    assert problem.sample(10).solve().objective == pytest.approx(problem.solve().objective)


def test_probabilities_count_as_written(tmp_path):
    model = Supply(0, count=2)
    model.p = np.array([0.495, 0.495])
    with pytest.warns(UserWarning):
        problem = model.smps(tmp_path)
    assert problem.sample(2).solve().objective == pytest.approx(problem.solve().objective)


@pytest.mark.parametrize("count", [1, 5])
def test_a_multivariate_distribution(count):
    x, h = cp.Variable(), cp.Parameter(2)
    stages = cp.Problem(cp.Minimize(x), [x >= 0]), cp.Problem(cp.Minimize(h[0] - h[1]))
    law = stats.multivariate_normal([3, 1], np.ones((2, 2)), allow_singular=True)
    sample = tl.TwoStageProblem(*stages, {h: np.zeros((1, 2))}).sample(count, sampler={h: law})
    assert sample.solve().objective == pytest.approx(2)


def test_the_seed_decides_and_the_workers_do_not(heating):
    one, two, other = (heating.estimate(9, seed=s, workers=w) for s, w in ((1, 1), (1, 2), (2, 2)))
    assert one.replications.equals(two.replications)
    assert not one.replications.equals(other.replications)


@pytest.mark.parametrize("name", ["result.json", "result.csv"])
@pytest.mark.parametrize("time_limit", [None, 0])
def test_a_result_survives_saving(heating, tmp_path, name, time_limit):
    result = heating.estimate(5, replications=2, time_limit=time_limit)
    result.save(tmp_path / name)
    loaded = tl.load_result(tmp_path / name)
    assert repr(loaded) == repr(result)
    assert loaded.replications.equals(result.replications)


def test_scenarios_are_counted_without_listing(heating):
    continuous = tl.read_smps(HEATING / "heating.cor", stoch=HEATING / "heating-continuous.sto")
    problems = heating, continuous, continuous.sample(7), Supply(0, curvature=1).problem()
    assert [problem.scenario_count for problem in problems] == [720, np.inf, 7, 6]


def covering():
    x, h = cp.Variable(), cp.Parameter()
    stages = cp.Problem(cp.Minimize(x), [x <= 1]), cp.Problem(cp.Minimize(0), [x >= h])
    return tl.TwoStageProblem(*stages, {h: [0.0]}), h


def test_missing_recourse_is_reported_and_cured_by_a_penalty():
    problem, h = covering()
    options = {"sampler": {h: stats.uniform()}, "replications": 4, "confidence": 0.999}
    hard, soft = problem.estimate(10, **options), problem.penalized(4).estimate(10, **options)
    assert hard.objective == hard.upper_bound == hard.optimality_gap_bound == np.inf
    assert 0 < hard.lower_bound <= 1
    assert "no feasible recourse" in repr(hard)
    assert soft.lower_bound <= 0.75 + 2 * 0.25**2 <= soft.upper_bound < 1


@pytest.mark.parametrize("decision", [None, [1.0]])
def test_an_infeasible_sample(decision):
    problem, h = covering()
    result = problem.estimate(10, sampler={h: stats.uniform(0, 2)}, decision=decision)
    assert (result.status, result.first_stage) == ("infeasible", {})


def test_a_time_limit_claims_nothing(heating):
    result = heating.estimate(time_limit=0)
    assert (result.status, result.lower_bound, result.upper_bound) == ("time_limit", -np.inf, np.inf)
    assert "time_limit" in repr(result)


def test_ctrl_c_keeps_the_finished_replications():
    problem, _, demand = newsvendor([1.0])
    calls = iter(range(9, -1, -1))

    def sampler(count, rng):
        if not next(calls):
            raise KeyboardInterrupt
        return {demand: rng.uniform(0, 90, count)}

    result = problem.estimate(10, sampler=sampler, workers=1)
    assert (result.status, len(result.replications)) == ("interrupted", 4)
    assert -np.inf < result.lower_bound < result.upper_bound < np.inf
    assert len(result.plot().lines[0].get_ydata()) == 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda d: {"replications": 1}, "replications"),
        (lambda d: {"sample_size": 0}, "sample_size"),
        (lambda d: {"confidence": 95}, "confidence"),
        (lambda d: {"seed": -1}, "seed"),
        (lambda d: {"sampling": "halton"}, "sampling"),
        (lambda d: {"decision": {"order": 200}}, "violates"),
        (lambda d: {"sampler": [1, 2]}, "must be a function"),
        (lambda d: {"sampler": {d: stats.norm}}, "frozen"),
        (lambda d: {"sampler": {d: stats.norm([0, 1])}}, "broadcast"),
        (lambda d: {"sampler": {"demand": UNIFORM}}, "as the key"),
        (lambda d: {"sampler": lambda n, rng: rng.random(n)}, "sampler's result"),
        (lambda d: {"sampler": lambda n, rng: {d: [1.0, 2.0]}}, "returned 2"),
        (lambda d: {"sampler": lambda n, rng: {d: np.full(n, np.nan)}}, "nan"),
        (lambda d: {"sampler": lambda n, rng: {d: np.ones(n)}, "sampling": "latin_hypercube"}, "quantiles"),
    ],
)
def test_bad_arguments(options, message):
    problem, _, demand = newsvendor([1.0])
    with pytest.raises(tl.InputError, match=message):
        problem.estimate(**options(demand))


@pytest.mark.parametrize(
    ("folder", "size", "width"), [in_a_full_run("20term", 10, 0.03), ("ssn", 20, 3), ("storm", 10, 0.001)]
)
def test_intervals_overlap_the_published_estimates(testsets, folder, size, width):
    with open(testsets / "smps" / "expected.csv") as file:
        row = next(row for row in csv.DictReader(file) if row["folder"] == folder)
    published, margin = map(float, row["value"].split("+-"))
    result = tl.read_smps(testsets / "smps" / folder).estimate(size, replications=4, gap=1e-4)
    assert result.lower_bound <= published + margin and published - margin <= result.upper_bound
    assert result.upper_bound - result.lower_bound < width * published
