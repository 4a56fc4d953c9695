"""Ties go to the lowest index, on every processor."""

import cvxpy as cp
import numpy as np
import pytest

import thesis_lib as tl
from thesis_lib._base.ranking import largest


@pytest.mark.parametrize("size", [1, 7, 300, 5000])
def test_largest_picks_as_a_stable_sort_does(size):
    values = np.random.default_rng(size).choice([-np.inf, -1.0, 0.0, 2.0, 3.5, np.inf], size)
    for count in {0, 1, size // 3, size - 1, size, size + 5}:
        assert largest(values, count).tolist() == sorted(np.argsort(-values, kind="stable")[:count])


def test_of_equal_scenarios_the_first_is_pooled():
    demands = np.random.default_rng(0).integers(0, 5, 3000).astype(float)
    stock, demand = cp.Variable(nonneg=True), cp.Parameter()
    problem = tl.ChanceProblem(cp.Minimize(stock), [], [stock >= demand], {demand: demands})
    assert problem.solve(tuned=False).support.tolist() == [demands.argmax()]
