import numpy as np
import pytest
from scipy.optimize import linprog

from thesis_lib._engine.solvers.highs import HighsModel
from thesis_lib.errors import SolverError


def covering(seed, m=8, n=12):
    rng = np.random.default_rng(seed)
    return rng.uniform(1, 2, n), rng.uniform(0, 1, (m, n)), rng.uniform(1, 2, m)


def test_changes_agree_with_fresh_solves():
    cost, matrix, demand = covering(0)
    model = HighsModel(cost, matrix[:4], demand[:4], np.inf, 0.0)
    assert model.solve() == "optimal"
    model.add_rows(matrix[4:], demand[4:])
    model.delete_rows([1, 0])
    model.set_row_bounds([0], 3.0, np.inf)
    model.set_costs([2], [0.5])
    model.set_bounds([2], 0.0, 0.25)
    model.set_entries([1], [3], [2.0])
    demand[2], cost[2], matrix[3, 3] = 3.0, 0.5, 2.0
    bounds = [(0, 0.25 if j == 2 else None) for j in range(12)]
    plain = linprog(cost, -matrix[2:], -demand[2:], bounds=bounds)
    assert model.solve() == "optimal"
    assert model.objective == pytest.approx(plain.fun) == model.dual_bound
    assert model.row_duals == pytest.approx(-plain.ineqlin.marginals)
    assert model.column_duals == pytest.approx(cost - matrix[2:].T @ model.row_duals)
    assert model.row_values == pytest.approx(matrix[2:] @ model.x)


def test_a_saved_basis_needs_no_iterations():
    cost, matrix, demand = covering(1)
    first, second = (HighsModel(cost, matrix, demand, np.inf, 0.0) for _ in range(2))
    first.solve()
    second.set_basis(first.get_basis())
    second.solve()
    assert first.iterations > 0 == second.iterations
    assert set(np.flatnonzero(first.x > 1e-9)) <= set(first.basic_variables())


@pytest.mark.parametrize("presolve", ["on", "off"])
def test_infeasible_and_unbounded(presolve):
    model = HighsModel([1, 1], [[1, 1], [1, 2]], [3, -np.inf], [np.inf, 2], 0.0, presolve=presolve)
    assert model.solve() == "infeasible"
    model = HighsModel([-1, 0], [[1, -1]], -np.inf, 1, 0.0, presolve=presolve)
    assert model.solve() == "unbounded"
    ray = model.primal_ray()
    assert 0 < ray[0] <= ray[1] + 1e-9


def test_integer_relaxed_and_unbounded():
    model = HighsModel([-1, -1], [[2, 2]], -np.inf, 3, 0.0, integer=[True, True], offset=10)
    assert (model.solve(), model.objective, model.dual_bound) == ("optimal", 9, 9)
    model.set_integer([False, False])
    assert (model.solve(), model.objective) == ("optimal", 8.5)
    assert HighsModel([-1, 0], [[1, -1]], -np.inf, 1, 0.0, integer=[True, True]).solve() == "unbounded"


def test_a_time_limit_holds_for_one_solve():
    cost, matrix, demand = covering(2, 60, 90)
    model = HighsModel(cost, matrix, demand, np.inf, 0.0)
    assert model.solve(time_limit=0) == "time_limit"
    assert model.dual_bound == -np.inf
    assert model.solve() == "optimal"
    assert model.has_solution


def test_bad_numbers_are_refused():
    with pytest.raises(SolverError, match="refused"):
        HighsModel([1], [[1e300]], 0, 1)


def test_a_matrix_without_entries():
    model = HighsModel([-1, 1], np.zeros((0, 2)), [], [], 0.0)
    assert (model.solve(), list(model.primal_ray())) == ("unbounded", [1, 0])
    model = HighsModel([1, 1], np.zeros((1, 2)), 1, 2, 0.0)
    assert model.solve() == "infeasible"
    model.set_row_bounds([0], -1, 2)
    assert (model.solve(), model.basic_variables()) == ("optimal", None)
