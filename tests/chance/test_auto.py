"""Ties, batches and exchanges, against greedy removal and against brute force."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import thesis_lib as tl
from tests.chance.test_linear import RandomModel, portfolio
from thesis_lib.studies.portfolio import sample_returns

GREEDY = ["pool_discard", "linearized", "auto"]


def heuristic(problem, scenarios, method, discard):
    """The answer of the heuristics alone. No exact search may alter an answer that validation has chosen."""
    return problem.solve(method, discard=discard, epsilon=0.999, validation=scenarios)


def has_batches(result):
    """Within a batch, the rows of the trade-off repeat the last solution."""
    return result.trade_off["objective"].nunique() < len(result.trade_off) / 2


def two_ovens(hours, curved=False):
    """Bread earns 7 an hour and buns 2."""
    bake, available = cp.Variable(2, nonneg=True), cp.Parameter(2, nonneg=True)
    limit = cp.square(bake) <= cp.square(available) if curved else bake <= available
    scenarios = {available: np.array(hours)}
    return tl.ChanceProblem(cp.Maximize(np.array([7, 2]) @ bake), [], [limit], scenarios), scenarios


@pytest.mark.parametrize("method", GREEDY)
@pytest.mark.parametrize("curved", [False, True])
def test_the_tied_group_that_fits_the_budget_goes(method, curved):
    result = heuristic(*two_ovens([[1, 8]] * 12 + [[8, 2]] * 4 + [[8, 8]] * 50, curved), method, 6)
    assert result.objective == pytest.approx(7 * 1 + 2 * 8, abs=1e-5)
    assert sorted(result.discarded) == [12, 13, 14, 15]


@pytest.mark.parametrize("method", GREEDY)
def test_tied_groups_are_ranked_by_gain_per_scenario(method):
    """Bread would gain 21 for six scenarios, and buns 12 for two."""
    result = heuristic(*two_ovens([[5, 8]] * 6 + [[8, 2]] * 2 + [[8, 8]] * 20), method, 8)
    assert sorted(result.path["scenario"][:2]) == [6, 7]
    assert result.objective == pytest.approx(72)


@pytest.mark.parametrize("method", GREEDY)
def test_a_tie_between_different_rows_is_followed(method):
    y, floors = cp.Variable(), cp.Parameter(3)
    data = {floors: np.r_[9 * np.eye(3), np.full((10, 3), 4.0)]}
    result = heuristic(tl.ChanceProblem(cp.Minimize(y), [], [y >= floors], data), data, method, 3)
    assert result.objective == pytest.approx(4)


@pytest.mark.parametrize("method", GREEDY)
def test_ties_do_not_hide_a_feasible_removal(method):
    heat, comfort = cp.Variable(), cp.Parameter(2)
    wishes = [[22, 26]] * 15 + [[16, 19]] * 4 + [[16, 26]] * 30
    problem = tl.ChanceProblem(
        cp.Minimize(heat), [], [comfort[0] <= heat, heat <= comfort[1]], {comfort: wishes}
    )
    result = heuristic(problem, {comfort: wishes}, method, 4)
    assert (result.objective, sorted(result.discarded)) == (pytest.approx(22), [15, 16, 17, 18])


@pytest.mark.parametrize("method", ["pool_discard", "auto"])
def test_overlapping_classes_are_separated(method):
    """At the least largest violation, w = 0, all scenarios tie."""
    rng = np.random.default_rng(0)
    labels = rng.choice([-1.0, 1.0], 400)
    signed = labels[:, None] * rng.normal(size=(400, 3)) + 1
    w, point = cp.Variable(3), cp.Parameter(3)
    problem = tl.ChanceProblem(cp.Minimize(cp.norm1(w)), [], [point @ w >= 1], {point: signed})
    result = heuristic(problem, {point: signed}, method, 28)
    assert result.status == "optimal"
    assert np.count_nonzero(signed @ w.value < 1 - 1e-7) <= 28


def test_batches_look_past_a_cluster():
    """Each single removal gains more for buns, but the whole cluster gains more for bread."""
    bread = np.r_[np.linspace(1, 1.003, 1000), np.full(2000, 50)]
    buns = np.r_[np.full(1000, 200), np.linspace(50, 100, 2000)]
    result = heuristic(*two_ovens(np.c_[bread, buns], curved=True), "auto", 1000)
    assert sorted(result.discarded) == list(range(1000))


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from(["general", "rounded", "repeated", "conflicting"]))
def test_auto_lies_between_greedy_and_the_best(seed, kind):
    model = RandomModel(seed, kind, count=8)
    best = min(model.value(pair) for pair in itertools.combinations(range(8), 2))
    greedy, result = model.problem.solve(discard=2), model.problem.solve("auto", discard=2)
    assert best - 1e-6 <= result.objective <= greedy.objective + 1e-6
    if result.status == "optimal":
        violated = np.flatnonzero((model.A @ model.x.value - model.b).max(axis=1) > 1e-7)
        assert sorted(result.discarded) == violated.tolist()
        assert len(violated) <= 2


def test_batches_and_exchanges_come_near_greedy_removal():
    """The norm never binds. It makes each trial a conic program, which is too dear for greedy removal."""
    x, t, r = cp.Variable(8, nonneg=True), cp.Variable(), cp.Parameter(8)
    returns = sample_returns(8, 3000, 0)
    problem = tl.ChanceProblem(cp.Maximize(t), [cp.sum(x) <= 1, cp.norm(x) <= 2], [t <= r @ x], {r: returns})
    greedy, result = portfolio(returns).solve(discard=200), heuristic(problem, {r: returns}, "auto", 200)
    assert has_batches(result)
    start = greedy.trade_off["objective"][0]
    assert result.objective - start > 0.97 * (greedy.objective - start)
    assert len(result.discarded) == len(result.path) == 200
    assert result.trade_off["objective"].diff().min() > -1e-7  # The accuracy of a conic solve.


def test_validation_halves_a_batch_that_goes_too_far():
    y, need = cp.Variable(), cp.Parameter()
    problem = tl.ChanceProblem(cp.Minimize(y), [], [y >= need], {need: np.arange(200_000.0)})
    result = problem.solve("auto", epsilon=0.1, validation={need: np.arange(200_000.0) + 19_063})
    assert has_batches(result)
    assert (result.objective, result.path["violation"].iloc[-1]) == (pytest.approx(199_062, abs=0.01), 0.1)


def test_a_row_that_ties_in_all_scenarios_does_not_fill_the_pool():
    """The dear generator stands still, so its output is at zero in every scenario."""
    plan, share, error = cp.Variable(2), cp.Variable(2, nonneg=True), cp.Parameter()
    output = plan - share * error
    result = tl.ChanceProblem(
        cp.Minimize(cp.sum_squares(plan) + 50 * plan[1]),
        [cp.sum(plan) == 10, cp.sum(share) == 1],
        [output >= 0],
        {error: np.random.default_rng(0).normal(size=10_000)},
    ).solve("auto", discard=1000)
    assert result.objective == pytest.approx(100, rel=1e-6)
    assert len(result.support) <= 4


def test_auto_takes_a_black_box():
    x, xi = cp.Variable(2, nonneg=True), cp.Parameter(2, nonneg=True)
    data = {xi: np.random.default_rng(1).uniform(1, 2, (60, 2))}
    box = tl.BlackBox(x, xi, value=lambda x, xi: xi @ x**2 - 1, subgradient=lambda x, xi: 2 * xi * x)
    greedy = tl.ChanceProblem(cp.Maximize(cp.sum(x)), [], [xi @ cp.square(x) <= 1], data).solve(discard=3)
    result = tl.ChanceProblem(cp.Maximize(cp.sum(x)), [], [box], data).solve("auto", discard=3)
    assert result.objective >= greedy.objective - 1e-6
