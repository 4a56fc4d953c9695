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
from tests.two_stage.analysis.plants import KINDS, Plants, solve
from tests.two_stage.linear.programs import plain_optimum, problem_of, random_program
from tests.two_stage.random_models import RandomModel
from thesis_lib._engine.two_stage import multipliers

FINDER = multipliers.FirstStageMultipliers
METHODS = ("auto", "benders", "level", "trust_region", "regularized", "progressive_hedging", "extensive")
METHODS += ("interior_point",)
SENSES = st.sampled_from([(1, 1), (1, -1), (-1, 1), (-1, -1)])
UNITS = st.sampled_from([(1.0, 1.0), (1.0, 1.0), (1e-3, 1e6), (1e7, 1e2), (1e5, 1e9)])


@pytest.mark.parametrize("way", ["_in_one_piece", "_by_interior_point", "_by_cuts"])
@settings(max_examples=5)
@given(st.sampled_from(KINDS), st.sampled_from(METHODS), st.integers(0, 999), SENSES, st.booleans(), UNITS)
def test_first_stage_duals_are_those_of_the_extensive_form(way, kind, method, seed, senses, complete, units):
    tonne, euro = units
    model = Plants(kind, seed, 4, senses, complete, tonne=tonne, euro=euro)
    assert model.problem().solve(method).status == "optimal"
    wanted = Plants(kind, seed, 4, senses, complete).first_stage_duals()
    assert wanted[1] > 0.1
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(FINDER, "found", getattr(FINDER, way))
        for limit, dual, unit in zip(model.limits, wanted, (tonne, 1, 1), strict=True):
            assert_allclose(limit.dual_value * unit / euro, dual, atol=1e-3)


@pytest.mark.parametrize("way", ["_in_one_piece", "_by_interior_point", "_by_cuts"])
@pytest.mark.parametrize("kind", ["linear", "quadratic"])
def test_integers_are_fixed(monkeypatch, kind, way):
    monkeypatch.setattr(FINDER, "found", getattr(FINDER, way))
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
