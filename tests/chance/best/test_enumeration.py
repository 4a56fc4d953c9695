"""Statuses and bounds of models with groups and the like, against a list of all removals."""

import cvxpy as cp
import numpy as np
import pytest

import thesis_lib as tl
from tests.chance.best.random_models import check


@pytest.mark.parametrize("seed", [*range(70), 133, 150])
def test_a_random_model_gets_no_false_bound_or_status(seed):
    check(seed)


@pytest.mark.parametrize("method", ["auto", "big_m"])
def test_the_bound_allows_for_the_removals_of_every_group(method):
    """The value is the best of the 64 linear programs."""
    first, second = np.random.default_rng(38).uniform(0.1, 2, (2, 8, 3)).round(1)
    x, a, b = cp.Variable(3, nonneg=True), cp.Parameter(3), cp.Parameter(3)
    groups = {"a": [a @ x <= 1], "b": [b @ x <= 1]}
    problem = tl.ChanceProblem(cp.Maximize(cp.sum(x)), [x <= 10], groups, {a: first, b: second})
    result = problem.solve(method, discard=1)
    assert (result.objective, result.gap) == (pytest.approx(0.9405, abs=1e-4), 0.0)


@pytest.mark.parametrize("method", ["auto", "big_m", "pool_discard"])
def test_one_removal_from_each_group_makes_a_model_feasible(method):
    matrices = [
        [0.19, -0.48, 1, -0.28, 1.65, 1.92, 2.12, -0.04, 0.92, 0.38],
        [1.1, 0.87, 0.97, -0.32, -0.18, 0.82, 0.63, 1.68, 1.42, 0.33],
        [1.88, 2.75, 1.8, 2.42, -0.1, 1.51, 1.2, 1.43, 0.05, 1.09],
        [-0.08, -1.45, 1.45, 1.07, 1.12, 1.48, 0.95, -0.93, 1, -0.63],
    ]
    sides = [
        [3.22, 0.07, -0.94, 0.95, 2.32, -2.62, 1.15, 3.88, -0.81, 1.92],
        [0.3, 0.74, -1.38, -0.06, -0.56, 3.12, -2.09, 0.13, -2.99, 1.2],
    ]
    x, groups, scenarios = cp.Variable(2), {}, {}
    data = zip(
        ["north", "south"], np.reshape(matrices, (2, 5, 2, 2)), np.reshape(sides, (2, 5, 2)), strict=True
    )
    for name, matrix, side in data:
        a, b = cp.Parameter((2, 2)), cp.Parameter(2)
        groups[name] = [a @ x >= b]
        scenarios |= {a: matrix, b: side}
    limits = [x >= np.array([0, -8]), x <= np.array([8, 100])]
    problem = tl.ChanceProblem(cp.Minimize(np.array([-0.78, 0.51]) @ x), limits, groups, scenarios)
    assert problem.solve(method, discard=1).status == "optimal"
