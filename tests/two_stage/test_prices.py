import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import thesis_lib as tl
from tests.formats.smps import bakery
from tests.sampling import half_of
from tests.two_stage.linear.programs import plain_optimum, problem_of, random_program
from tests.two_stage.plants import KINDS, Plants, solve
from tests.two_stage.random_models import RandomModel
from thesis_lib._engine.two_stage import responses
from thesis_lib._engine.two_stage.settings import Settings

METHODS = ("auto", "benders", "level", "trust_region", "regularized", "progressive_hedging", "extensive")
METHODS += ("interior_point",)
SENSES = st.sampled_from([(1, 1), (1, -1), (-1, 1), (-1, -1)])
UNITS = st.sampled_from([(1.0, 1.0), (1.0, 1.0), (1e-3, 1e6), (1e7, 1e2), (1e5, 1e9)])


@half_of(12)
@given(st.sampled_from(KINDS), st.sampled_from(METHODS), st.integers(0, 999), SENSES, st.booleans(), UNITS)
def test_first_stage_duals_are_those_of_the_extensive_form(kind, method, seed, senses, complete, units):
    tonne, euro = units
    model = Plants(kind, seed, 4, senses, complete, tonne=tonne, euro=euro)
    assert model.problem().solve(method).status == "optimal"
    wanted = Plants(kind, seed, 4, senses, complete).first_stage_duals()
    assert wanted[1] > 0.1
    for limit, dual, unit in zip(model.limits, wanted, (tonne, 1, 1), strict=True):
        assert_allclose(limit.dual_value * unit / euro, dual, atol=1e-3)


@pytest.mark.parametrize("is_integer", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_each_way_to_the_multipliers_gives_the_same(kind, is_integer):
    problem = Plants(kind, 3, integer=is_integer).problem()
    x = problem._model.first_stage.vector(problem.solve().first_stage)
    arguments = problem._model.program, x, Settings(gap=1e-9)
    early = responses.in_one_piece(*arguments)[0]
    assert_allclose(responses.by_interior_point(*arguments)[0], early, atol=1e-3)
    assert_allclose(responses.by_cuts(*arguments), early, atol=1e-3)


def market(seed, curvature, count, sense=1, mw=1.0, euro=1.0):
    """Three plants are built, and serve two periods of random demand. One scenario is impossible."""
    rng = np.random.default_rng(seed)
    build, run = rng.uniform([5, 20, 40], [15, 35, 60]), rng.uniform([60, 30, 5], [90, 50, 20])
    demands, p = rng.uniform(20, 100, (count, 2)), rng.dirichlet(np.ones(count)) * (np.arange(count) != 1)
    size, made = cp.Variable(3, nonneg=True, name="size"), cp.Variable((2, 3), nonneg=True)
    shed, demand = cp.Variable(2, nonneg=True), cp.Parameter(2)
    rows = [cp.sum(made, axis=1) + shed == demand, made <= cp.vstack([size, size])]
    cost = cp.sum(made @ run + 900 * shed) / mw + (curvature * cp.sum_squares(made / mw) if curvature else 0)
    kind = cp.Minimize if sense > 0 else cp.Maximize
    stages = cp.Problem(kind(sense * euro * build @ size / mw)), cp.Problem(kind(sense * euro * cost), rows)
    problem = tl.TwoStageProblem(*stages, {demand: mw * demands}, p / p.sum())
    return problem, rows, made, (build, run, demands, p / p.sum())


@half_of(20)
@given(
    st.integers(0, 999),
    st.sampled_from([0, 0.2]),
    st.sampled_from(["extensive", "interior_point", "benders", "level"]),
    st.sampled_from([1, -1]),
    UNITS,
)
def test_scenario_prices_are_optimal_multipliers_of_the_extensive_form(seed, curvature, method, sense, units):
    """They need not be unique, so they are held to the conditions of Karush, Kuhn and Tucker."""
    (mw, euro), count = units, 6
    problem, rows, made, (build, run, demands, p) = market(seed, curvature, count, sense, mw, euro)
    size = problem.solve(method, gap=1e-8).first_stage["size"] / mw
    later = problem.recourse()
    price, rent = -later.dual(rows[0]) * mw / euro, later.dual(rows[1]) * mw / euro
    output, earned = later.value(made) / mw, np.einsum("k,ktj->j", p, rent)

    assert (earned <= build + 0.02).all() and (build - earned) @ size == pytest.approx(0, abs=0.5)
    margin = run + 2 * curvature * output + rent - price[:, :, None]
    assert min(rent.min(), margin.min(), (900 - price).min()) > -0.02
    assert_allclose(margin * output, 0, atol=0.5)
    assert_allclose(rent * (size - output), 0, atol=0.5)
    assert_allclose((900 - price) * (demands - output.sum(axis=2)), 0, atol=0.5)


@pytest.mark.parametrize("method", ["extensive", "interior_point"])
def test_a_rare_scenario_gets_its_best_reaction(method):
    x, y, need = cp.Variable(), cp.Variable(2, nonneg=True), cp.Parameter()
    serve = x + cp.sum(y) >= need
    stages = (
        cp.Problem(cp.Minimize(x), [x >= 0]),
        cp.Problem(cp.Minimize(3 * y[0] + 4 * y[1]), [serve, y <= 50]),
    )
    problem = tl.TwoStageProblem(*stages, {need: [5, 9]}, [1 - 1e-12, 1e-12])
    problem.solve(method)
    later = problem.recourse()
    assert_allclose(later.value(y), [[0, 0], [4, 0]], atol=1e-5)
    assert_allclose(later.dual(serve), [1, 3], atol=1e-4)


@pytest.mark.parametrize("kind", ["linear", "quadratic"])
def test_integers_are_fixed(kind):
    model = Plants(kind, 3, integer=True)
    crews = model.problem().solve().first_stage["crews"]
    wanted = Plants(kind, 3).first_stage_duals(crews)
    for limit, dual in zip(model.limits, wanted, strict=True):
        assert_allclose(limit.dual_value, dual, atol=1e-3)


def budgeted():
    x, y, d, cap = cp.Variable(), cp.Variable(nonneg=True), cp.Parameter(), cp.Parameter(value=1.5)
    budget = (x <= cap).set_label("budget")
    first, second = cp.Problem(cp.Minimize(x), [budget]), cp.Problem(cp.Minimize(6 * y), [x + y >= d, y <= 3])
    return tl.TwoStageProblem(first, second, {d: [1, 2, 3]}), budget, cap


def test_a_dual_belongs_to_its_solve():
    problem, budget, cap = budgeted()
    problem.solve()
    cap.value = 2.5
    assert budget.dual_value == pytest.approx(3)
    assert cap.value == 2.5
    problem.solve()
    assert problem.prices().to_dict() == pytest.approx({"budget": 1})
    cap.value = -1
    assert problem.solve().status == "infeasible"
    assert budget.dual_value is None


def test_a_pending_dual_gives_way_to_cvxpy_and_stays_out_of_copies():
    problem, budget, _ = budgeted()
    problem.solve()
    assert pickle.loads(pickle.dumps(budget)).dual_value is None
    assert copy.deepcopy(budget).dual_value is None
    solve(cp.Problem(cp.Maximize(7 * budget.variables()[0]), [budget]))
    assert budget.dual_value == pytest.approx(7)


def test_an_oracle_has_prices_too():
    class Shortfall:
        scenario_count, demand = 3, np.array([1.0, 2.0, 3.0])

        def solve(self, x, scenarios):
            short = np.maximum(self.demand[scenarios] - x[0], 0)
            return tl.RecourseValues(3 * short**2, -6 * short[:, None])

    x = cp.Variable(nonneg=True)
    budget = x <= 1.5
    problem = tl.TwoStageProblem(cp.Problem(cp.Minimize(x), [budget]), Shortfall())
    problem.solve()
    assert budget.dual_value == pytest.approx(3, rel=1e-4)
    with pytest.raises(tl.InputError, match="oracle"):
        problem.recourse()


def test_smps_rows_have_prices(tmp_path):
    problem = tl.read_smps(bakery.write(tmp_path, core=bakery.CORE.replace("100.0", " 15.0")))
    problem.solve()
    assert problem.prices().to_dict() == pytest.approx({"OVEN": 0.5})


@settings(max_examples=6)
@given(st.sampled_from(KINDS), st.integers(0, 999), st.booleans())
def test_to_cvxpy_is_the_extensive_form(kind, seed, maximize):
    model = RandomModel(kind, seed, maximize=maximize, count=3)
    extensive = model.problem().to_cvxpy()
    assert solve(extensive) == pytest.approx(model.extensive_form()[1], rel=1e-6, abs=1e-6)
    assert any(variable is model.x for variable in extensive.variables())


def test_to_cvxpy_copies_what_is_not_an_argument():
    x, d, weight = cp.Variable(name="x"), cp.Parameter(nonneg=True), cp.Parameter(value=1.0, nonneg=True)
    y, n = cp.Variable(bounds=[0, d]), cp.Variable(nonneg=True)
    second = cp.Problem(cp.Maximize(y - n - cp.huber(x - 3 * d, d)), [cp.SOC(n, cp.hstack([y, x]))])
    problem = tl.TwoStageProblem(cp.Problem(cp.Minimize(weight * x)), second, {d: [1, 2]}, [0.3, 0.7])
    extensive = problem.to_cvxpy()
    weight.value = 0.2
    assert solve(extensive) == pytest.approx(problem.solve().objective, rel=1e-5)


def test_to_cvxpy_keeps_a_finite_set():
    x, y, d = cp.Variable(), cp.Variable(nonneg=True), cp.Parameter()
    first = cp.Problem(cp.Minimize(x), [cp.FiniteSet(x, [0, 1.5, 5])])
    problem = tl.TwoStageProblem(first, cp.Problem(cp.Minimize(3 * y), [x + y >= d]), {d: [1, 2]})
    assert solve(problem.to_cvxpy()) == pytest.approx(2.25)


@pytest.mark.parametrize("integer", ["", "xy"])
def test_to_cvxpy_of_a_matrix_model(integer):
    program = random_program(2, 3, integer=integer)
    assert solve(problem_of(program).to_cvxpy()) == pytest.approx(plain_optimum(program), rel=1e-6)
