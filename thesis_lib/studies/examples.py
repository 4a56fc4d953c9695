"""The two convex examples of section 2.6 of the thesis, with seeded scenarios."""

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize_scalar

from thesis_lib._base.memory import fitting_count
from thesis_lib.two_stage import TwoStageProblem

Array = NDArray[np.float64]
StagesAndScenarios = tuple[cp.Problem, cp.Problem, dict[cp.Parameter, Array]]


def example_1_data(count: int, seed: int = 0) -> tuple[Array, Array]:
    """The costs q and shifts h of section 2.6.1. N(0, 3) is read as a standard deviation of 3."""
    rng, count = np.random.default_rng(seed), fitting_count("count", count, 6)
    costs = np.abs(rng.normal(0, 3, (count, 2)))
    return costs, 0.7 * np.abs(rng.normal(size=(count, 2))) + 0.5


def example_1_stages(count: int, seed: int = 0) -> StagesAndScenarios:
    x, y = cp.Variable(2, nonneg=True, name="x"), cp.Variable(2, name="y")
    q, h = cp.Parameter(2, nonneg=True, name="q"), cp.Parameter(2, name="h")
    first = cp.Problem(
        cp.Minimize((x[0] - 4) ** 4 + (x[1] - 3) ** 4), [x[1] - cp.log(x[0] + 1) <= 1, x[1] + x[0] ** 3 <= 8]
    )
    second = cp.Problem(cp.Minimize(q[0] * cp.exp(y[0]) + q[1] * y[1] ** 4), [x + h <= y])
    return first, second, dict(zip((q, h), example_1_data(count, seed), strict=True))


def example_1(count: int, seed: int = 0) -> TwoStageProblem:
    return TwoStageProblem(*example_1_stages(count, seed))


def example_1_optimum(count: int, seed: int = 0) -> tuple[float, Array]:
    """RP and its decision in closed form: the best recourse is y = x + h, which leaves two scalars."""
    q, h = example_1_data(count, seed)
    exponential = np.mean(q[:, 0] * np.exp(h[:, 0]))
    moments = [np.mean(q[:, 1] * h[:, 1] ** power) for power in range(5)]
    quartic = np.polynomial.Polynomial(np.array([1, 4, 6, 4, 1]) * moments[::-1])
    in_second = quartic + np.polynomial.Polynomial([-3, 1]) ** 4
    roots = in_second.deriv().roots()
    unconstrained = roots[np.abs(roots.imag).argmin()].real

    def second(first: float) -> float:
        return float(np.clip(unconstrained, 0, min(np.log1p(first) + 1, 8 - first**3)))

    def cost(first: float) -> float:
        return float((first - 4) ** 4 + exponential * np.exp(first) + in_second(second(first)))

    best = minimize_scalar(cost, bounds=(0, 2), method="bounded", options={"xatol": 1e-12})
    return float(best.fun), np.array([best.x, second(best.x)])


def example_2_data(count: int, seed: int = 0) -> tuple[Array, Array, Array]:
    """q, h and T of section 2.6.2.

    The thesis leaves two things open. We take T as the elementwise product of |0.2 N(0, 1)| and the
    pattern M, and draw one M for all scenarios.
    """
    rng, count = np.random.default_rng(seed), fitting_count("count", count, 60)
    pattern = np.ones((5, 5))
    for column in range(5):
        pattern[rng.choice(5, rng.integers(1, 4), replace=False), column] = 0
    costs = np.abs(rng.normal(size=(count, 5)))
    limits = -0.7 * np.abs(rng.normal(size=(count, 5))) - 1
    return costs, limits, np.abs(0.2 * rng.normal(size=(count, 5, 5))) * pattern


def example_2_stages(count: int, seed: int = 0) -> StagesAndScenarios:
    x, y = cp.Variable(5, nonneg=True, name="x"), cp.Variable(5, name="y")
    q, h = cp.Parameter(5, nonneg=True, name="q"), cp.Parameter(5, name="h")
    T = cp.Parameter((5, 5), name="T")
    cost = (x[0] - 4) ** 4 + (x[1] - 3) ** 4 + (x[2] - 2.5) ** 2 + 3 * cp.abs(x[0] + x[3] + 4 * x[4] - 15)
    limits = [
        x[1] - cp.log(x[0] + 1) - cp.sqrt(x[2]) + x[3] + x[4] ** 2 <= 10,
        x[1] + x[0] ** 3 + x[2] ** 3 <= 10,
        x[3] + cp.sqrt(x[4]) >= 5,
    ]
    smooth = q[0] * cp.exp(y[0]) + q[1] * y[1] ** 4 + q[2] * (y[2] - 2) ** 2
    second = cp.Problem(cp.Minimize(smooth + q[3] * cp.abs(y[3] + q[4] * y[4])), [T @ x - y <= h])
    scenarios = dict(zip((q, h, T), example_2_data(count, seed), strict=True))
    return cp.Problem(cp.Minimize(cost), limits), second, scenarios


def example_2(count: int, seed: int = 0) -> TwoStageProblem:
    return TwoStageProblem(*example_2_stages(count, seed))
