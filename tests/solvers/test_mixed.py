"""Integer programs against a list of all their integer points."""

from itertools import product

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from thesis_lib._engine.model.compiling import compile_stage
from thesis_lib._engine.solvers.mixed import MixedProgram

CURVES = {
    "linear": lambda v: cp.norm(v, 1),
    "squares": cp.sum_squares,
    "norm": lambda v: 3 * cp.norm(v),
    "exponential": lambda v: 3 * cp.log_sum_exp(cp.hstack([v, -v])),
    "semidefinite": lambda v: 3 * cp.sigma_max(cp.reshape(v, (2, 2), order="C")),
}


def mixed_program(problem, **options):
    compiled = compile_stage(problem)
    return MixedProgram(compiled.stage.constant, compiled.stage.integer.astype(float), **options), compiled


def random_problem(seed, curve, whole):
    rng, rest = np.random.default_rng(seed), cp.Variable(2)
    x = cp.hstack([whole, rest])
    distance = CURVES[curve](rng.normal(size=(4, 4)) @ x + rng.normal(size=4))
    limits = [distance <= rng.uniform(1, 8), cp.abs(x) <= 1.5]
    return cp.Problem(cp.Minimize(rng.normal(size=4) @ x), limits)


@pytest.mark.parametrize("curve", CURVES)
@settings(max_examples=4)
@given(seed=st.integers(0, 10**6))
def test_the_optimum_is_that_of_the_best_integer_point(curve, seed):
    point = cp.Parameter(2)
    listed, best = random_problem(seed, curve, point), np.inf
    for point.value in map(np.array, product([-1, 0, 1], repeat=2)):
        best = min(best, listed.solve(cp.CLARABEL))
    mixed, _ = mixed_program(random_problem(seed, curve, cp.Variable(2, integer=True)))
    assert mixed.solve() == ("optimal" if best < np.inf else "infeasible")
    assert mixed.value == pytest.approx(best, abs=1e-5)
    assert mixed.bound == pytest.approx(best, abs=1e-5)


@pytest.mark.parametrize("big", [1e3, 1e7, 1e9, 1e11])
@settings(max_examples=3)
@given(seed=st.integers(0, 10**6))
def test_a_big_m_buys_nothing_with_a_tiny_binary(big, seed):
    rng = np.random.default_rng(seed)
    fees, costs = rng.uniform(5, 30, 4), rng.uniform(1, 20, (4, 5))
    is_open, ship = cp.Variable(4, boolean=True), cp.Variable((4, 5), nonneg=True)
    limits = [cp.sum(ship, axis=0) >= 1, cp.sum(ship, axis=1) <= big * is_open]
    mixed, _ = mixed_program(cp.Problem(cp.Minimize(fees @ is_open + cp.vdot(costs, ship)), limits))
    choices = [np.array(choice) for choice in product([False, True], repeat=4) if any(choice)]
    assert mixed.solve() == "optimal"
    assert mixed.value == pytest.approx(min(fees[c].sum() + costs[c].min(axis=0).sum() for c in choices))


def knapsack(items):
    weights = np.random.default_rng(0).uniform(10, 50, (8, items))
    take = cp.Variable(items, boolean=True)
    return cp.Problem(cp.Minimize(-weights.mean(axis=0) @ take), [weights @ take <= 12 * items])


def test_a_cutoff_that_nothing_beats_is_the_bound():
    optimum = knapsack(8).solve(cp.HIGHS)
    mixed, _ = mixed_program(knapsack(8))
    assert mixed.solve(cutoff=optimum - 0.5) == "infeasible"
    assert mixed.bound == pytest.approx(optimum - 0.5)


@pytest.mark.parametrize(("seconds", "options"), [(0.0, {}), (None, {"mip_max_nodes": 1})])
def test_a_limit_leaves_a_valid_bound(seconds, options):
    mixed, _ = mixed_program(knapsack(30), time_limit=seconds)
    assert mixed.solve(**options) == "time_limit"
    assert mixed.bound < mixed.value
