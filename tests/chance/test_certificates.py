"""The certificates: their formulas, the choice among them, and how often they fail."""

import math
from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import thesis_lib as tl
from thesis_lib.chance import risk_interval
from thesis_lib.chance.guarantees.certification import HoldOut, most_covered
from thesis_lib.chance.guarantees.formulas import log_risk

EPSILON, BETA, RUNS = 0.1, 0.2, 40
RISKY = 0.2  # The epsilon of the simulation, at which small samples do.
MOST_FAILURES = stats.binom.ppf(0.99, RUNS, BETA)


class Stocks:
    """Two stocks, each from three suppliers, against uniform demands. The true risk is 1 - s1 s2."""

    def __init__(self, count, seed):
        self.order, self.demand = cp.Variable((3, 2), nonneg=True, name="order"), cp.Parameter(2)
        self.stock, self.data = cp.sum(self.order, axis=0), np.random.default_rng(seed).random((count, 2))
        self.arguments = {
            "objective": cp.Minimize(cp.sum([1, 2, 3] @ self.order)),
            "chance_constraints": [self.stock >= self.demand],
            "scenarios": {self.demand: self.data},
        }

    def problem(self, **changes):
        return tl.ChanceProblem(**self.arguments | changes)

    @property
    def risk(self):
        return 1 - self.stock.value.clip(0, 1).prod()


def failures(solve):
    risks = []
    for seed in range(RUNS):
        solve(model := Stocks(300, seed))
        risks.append(model.risk)
    assert np.mean(risks) > 0.6 * RISKY  # A certificate could also pass by giving up nothing.
    return np.count_nonzero(np.array(risks) > RISKY)


# The simulation


@pytest.mark.parametrize("certificate", ["theorem", "hold_out"])
def test_a_certificate_fails_no_more_often_than_beta_allows(certificate):
    def solve(model):
        result = model.problem().solve(epsilon=RISKY, beta=BETA, certificate=certificate)
        assert (result.certificate, result.violation_bound()) == (certificate, RISKY)

    assert failures(solve) <= MOST_FAILURES


def test_the_simulation_catches_an_estimate_without_a_margin():
    def solve(model):
        held_out = {model.demand: model.data[150:]}
        model.problem(scenarios={model.demand: model.data[:150]}).solve(epsilon=RISKY, validation=held_out)

    assert failures(solve) > MOST_FAILURES


def test_the_interval_of_wait_and_judge_holds_the_risk():
    """The smallest box around points has a support scenario for each point that touches a side."""
    points = np.random.default_rng(0).random((4000, 40, 8))
    risks = 1 - points.max(axis=1).prod(axis=1)
    supports = np.array([len(set(sample.argmax(axis=0))) for sample in points])
    low, high = np.array([risk_interval(k, 40, BETA) for k in range(9)])[supports].T
    assert 0.01 < np.mean((risks < low) | (risks > high)) <= BETA
    assert np.mean(risks > supports / 40) > 2 * BETA  # The plain estimate.


# The formulas


def test_the_published_interval():
    assert risk_interval(7, 500, 0.01) == pytest.approx((0.002157, 0.041796), abs=5e-7)


@settings(max_examples=25)
@given(st.integers(1, 40), st.integers(0, 40), st.sampled_from([1e-8, 0.01, 0.5]))
def test_the_ends_of_the_interval_are_roots_of_the_polynomial(size, k, beta):
    def polynomial(epsilon):
        t, share = 1 - Fraction(epsilon), Fraction(beta) / size
        terms = [math.comb(i, k) * t ** (i - k) for i in range(k, 4 * size + 1)]
        return terms[size - k] - share / 2 * sum(terms[: size - k]) - share / 6 * sum(terms[size - k + 1 :])

    low, high = risk_interval(k := min(k, size), size, beta)
    assert polynomial(0.0) > 0 if low == 0 else polynomial(low - 1e-9) < 0 < polynomial(low + 1e-9)
    assert high == 1 if k == size else polynomial(high - 1e-9) > 0 > polynomial(min(high + 1e-9, 1))


@settings(max_examples=25)
@given(st.integers(50, 3000), st.integers(1, 12), st.sampled_from([1e-6, 0.2, 0.9]))
def test_the_risks_of_all_removals_that_are_covered_sum_to_beta(size, rank, beta):
    k = most_covered(size, 0.1, beta, rank)
    risks = np.exp([log_risk(size, j, 0.1, rank) for j in range(k + 4)])
    assert risks[: k + 1].sum() <= beta < risks.sum()


def test_the_test_is_the_exact_binomial_tail():
    (allowed,) = HoldOut(2000, 1000, {"": 0.05}, 1e-3, 1).allowed
    assert stats.binom.cdf(allowed, 1000, 0.05) <= 1e-3 < stats.binom.cdf(allowed + 1, 1000, 0.05)
    (allowed,), level = HoldOut(2000, 1000, {"": 0.05}, 1e-3, 1, 2).allowed, 1e-3 / 12 / math.comb(1000, 2)
    assert stats.binom.cdf(allowed, 998, 0.05) <= level < stats.binom.cdf(allowed + 1, 998, 0.05)


X, XI = cp.Variable(6), cp.Parameter(3)
TALL = np.random.default_rng(0).random((6, 2)) @ np.random.default_rng(1).random((2, 6))


@pytest.mark.parametrize(
    ("constraint", "rank"),
    [
        (cp.sum(X) >= XI, 1),
        (cp.sum(XI) <= TALL @ X, 2),
        (XI @ X[:3] + cp.sum(X[3:]) <= 1, 4),
        (cp.norm(X[:3] + X[3:] - XI) <= 1, 3),
        (cp.norm(X[:3] - XI) <= X[5], 4),
        (cp.hstack([X[0] + X[1], X[0] + X[1] + 1e-9 * X[2]]) >= XI[:2], 2),
        (XI[0] * X + XI[1] * X[::-1] <= 1, 6),
    ],
    ids=range(7),
)
def test_the_support_rank_is_read_from_the_model_and_not_from_the_data(constraint, rank):
    for data in (np.ones((2, 3)), np.random.default_rng(0).standard_normal((9, 3))):
        problem = tl.ChanceProblem(cp.Minimize(cp.sum_squares(X)), [], [constraint], {XI: data})
        assert problem._statement.support_rank() == rank


# The choice


def test_auto_counts_the_rank_and_the_released_call_all_variables():
    model = Stocks(3000, 0)
    released = model.problem().solve(epsilon=EPSILON)
    assert len(released.discarded) == tl.chance.most_discards(3000, EPSILON, 1e-6, 6)
    assert "6 variables" in released.guarantee()
    result = model.problem().solve("auto", epsilon=EPSILON, certificate="theorem")
    assert "Theorem 4.2.12; a support rank of 2" in result.guarantee()
    assert result.objective < released.objective and model.risk < EPSILON


def test_many_variables_call_for_hold_out_and_one_for_the_theorem():
    data = np.random.default_rng(0).random((1000, 30))
    for n, certificate in ((1, "theorem"), (30, "hold_out")):
        x, xi = cp.Variable(n), cp.Parameter(n)
        problem = tl.ChanceProblem(cp.Minimize(cp.sum(x)), [], [x >= xi], {xi: data[:, :n]})
        result = problem.solve("auto", epsilon=0.2, beta=0.01)
        assert result.certificate == certificate
        assert 0.1 < 1 - x.value.clip(0, 1).prod() < 0.2
        assert set(result.discarded) == set(np.flatnonzero((data[:, :n] > x.value + 1e-7).any(axis=1)))


def test_the_test_scenarios_have_no_part_in_the_decisions():
    model = Stocks(400, 0)
    objective = cp.Minimize(cp.sum([1, 2, 3] @ model.order) + cp.sum_squares(model.stock - model.demand))
    first = model.problem(objective=objective).solve(epsilon=EPSILON, beta=BETA)
    tests = np.random.default_rng(20190612).permutation(400)[: first._hold_out.tests]
    model.data[tests] *= 0.97
    second = model.problem(objective=objective).solve(epsilon=EPSILON, beta=BETA)
    assert len(second.trade_off) > len(first.trade_off) > 1
    assert np.array_equal(second.values("order")[: len(first.trade_off)], first.values("order"))


def test_a_small_sample_begins_with_tightened_constraints():
    x, xi = cp.Variable(40), cp.Parameter(40)
    data = np.random.default_rng(0).standard_normal((200, 40))
    result = tl.ChanceProblem(cp.Minimize(cp.sum(x)), [], [x >= xi], {xi: data}).solve(
        "auto", epsilon=0.1, beta=0.01
    )
    assert result.certificate == "hold_out"
    assert 0.01 < 1 - stats.norm.cdf(x.value).prod() < 0.1


def test_too_small_a_sample_is_told_how_many_would_do():
    x, xi = cp.Variable(40), cp.Parameter(40)

    def solve(count):
        data = np.random.default_rng(0).random((count, 40))
        return tl.ChanceProblem(cp.Minimize(cp.sum(x)), [], [x >= xi], {xi: data}).solve("auto", epsilon=0.05)

    with pytest.raises(tl.InputError, match="Bring at least 338,"):
        solve(337)
    assert solve(338).violation_bound() == 0.05


def test_a_decision_that_fails_its_test_is_not_certified():
    model = Stocks(400, 0)
    problem = model.problem(constraints=[model.stock <= [1, 0.85]])
    assert problem.solve("auto", epsilon=0.1, beta=0.01, certificate="hold_out").status == "infeasible"
    with pytest.warns(UserWarning, match="not certified"):
        result = problem.solve("auto", epsilon=0.17, beta=0.01, certificate="hold_out")
    assert (result.status, result.violation_bound(), result.certificate) == ("uncertified", None, None)


def test_integers_get_hold_out_and_never_the_theorem():
    x, xi = cp.Variable(2, integer=True), cp.Parameter(2)
    data = 100 * np.random.default_rng(0).random((600, 2))
    problem = tl.ChanceProblem(cp.Minimize(cp.sum(x)), [], [x >= xi], {xi: data})
    assert "integer variables" in problem.solve().guarantee()
    assert problem.solve("auto", epsilon=EPSILON, beta=0.01).certificate == "hold_out"
    assert np.array_equal(x.value, x.value.round()) and 0.03 < 1 - (x.value / 100).prod() <= EPSILON
    with pytest.raises(tl.InputError, match="integer variables"):
        problem.solve(epsilon=EPSILON, certificate="theorem")


def test_hold_out_certifies_cvar_and_a_black_box():
    model = Stocks(1000, 0)
    assert model.problem().solve("cvar", epsilon=EPSILON, beta=0.01, certificate="hold_out").certificate
    assert 0.5 * EPSILON < model.risk < EPSILON
    x, xi = cp.Variable(bounds=[0, 10]), cp.Parameter()
    box = tl.BlackBox(x, xi, value=lambda x, xi: xi - x, subgradient=lambda x, xi: -1.0)
    problem = tl.ChanceProblem(cp.Minimize(x), [], [box], {xi: model.data[:200, 0]})
    problem.solve("auto", epsilon=EPSILON, beta=0.01, certificate="hold_out")
    assert 1 - EPSILON < x.value < 1


def test_groups_are_certified_together_and_survive_a_file(tmp_path):
    model = Stocks(1000, 0)
    rows = model.stock - model.demand
    problem = model.problem(chance_constraints={"north": [rows[0] >= 0], "south": [rows[1] >= 0]})
    result = problem.solve(epsilon={"north": 0.05, "south": 0.2}, beta=0.01)
    assert np.all((model.stock.value > [0.95, 0.8]) & (model.stock.value < [0.99, 0.92]))
    estimate = problem.violation({model.demand: model.data})
    assert estimate.groups["north"].probability == len(result.discarded_in("north")) / 1000
    assert estimate.probability == len(result.discarded) / 1000
    for suffix in ("json", "csv"):
        result.save(tmp_path / f"result.{suffix}")
        loaded = tl.load_result(tmp_path / f"result.{suffix}")
        assert loaded.groups["violation_bound"].tolist() == [0.05, 0.2, 0.25]
        assert loaded.guarantee() == result.guarantee() and "'south' with probability at most 0.2" in str(
            loaded
        )
    assert result.violation_bound(1e-6, group="north") > 0.05 > result.violation_bound(0.3, group="north")


def test_a_robust_constraint_holds_in_the_test_scenarios_too():
    model = Stocks(1000, 0)
    problem = model.problem(constraints=[model.stock[0] >= model.demand[0]])
    result = problem.solve(epsilon=EPSILON, beta=0.01)
    assert model.stock.value[0] >= model.data[:, 0].max() - 1e-9
    assert result._hold_out.moved == 1 and 0.3 * EPSILON < model.risk < EPSILON


def test_a_time_limit_certifies_only_what_was_tested():
    result = Stocks(400, 0).problem().solve(epsilon=EPSILON, certificate="hold_out", time_limit=0)
    assert (result.status, result.violation_bound()) == ("time_limit", None) and np.isnan(result.objective)
