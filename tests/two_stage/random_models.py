"""Seeded two-stage models, each with an extensive form that cvxpy builds without the library."""

import warnings
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import thesis_lib as tl

KINDS = ("linear", "quadratic", "cone", "exponential", "semidefinite")


@dataclass
class RandomModel:
    kind: str
    seed: int
    complete: bool = True
    count: int = 6
    maximize: bool = False
    bounded: bool = True
    money: float = 1.0

    def __post_init__(self):
        rng = np.random.default_rng(self.seed)
        n, m = rng.integers(1, 5), rng.integers(2, 4)
        self.x, self.m = cp.Variable(n, name="x"), m
        self.cost = rng.normal(size=n) * 0.3
        self.curved = self.kind != "linear" and rng.random() < 0.5

        def around(*shape, spread=0.3):
            return rng.normal(size=shape) + spread * rng.normal(size=(self.count, *shape))

        self.data = [
            np.abs(around(m)) + 0.1,
            around(m, spread=0.6),
            around(m, n),
            0.2 * around(m, m) + np.eye(m),
        ]
        self.room = np.quantile(np.abs(self.data[1]), 0.95) + 0.3
        weights = rng.uniform(0.1, 1, self.count) * (rng.random(self.count) > 0.15)
        weights[0] += 0.1
        self.probabilities = weights / weights.sum()

    def first_stage(self):
        cost = self.cost @ self.x + (0.2 * cp.sum_squares(self.x - 1) if self.curved else 0)
        return self.money * cost, [cp.abs(self.x) <= 3] if self.bounded else []

    def second_stage(self, q, h, T, W):
        y, slack = cp.Variable(self.m), cp.Variable(self.m)
        constraints = [T @ self.x + W @ y + slack == h]
        cost = q @ cp.abs(y) + 4 * cp.norm1(slack)
        if self.kind == "quadratic":
            cost = q @ cp.square(y) + 2 * cp.sum_squares(slack) + q[0] * cp.square(self.x[0] - h[0] * y[0])
        elif self.kind == "cone":
            cost = q[0] * cp.norm(cp.hstack([y - h, self.x[0]])) + 3 * cp.norm(slack)
        elif self.kind == "exponential":
            cost = q @ cp.exp(y) + cp.log_sum_exp(-y) + 4 * cp.norm1(slack)
        elif self.kind == "semidefinite":
            cost += cp.lambda_max(cp.bmat([[y[0], self.x[0] - h[0]], [self.x[0] - h[0], y[1]]]))
            cost += cp.norm1(y)
        if not self.complete:
            size = cp.norm_inf if self.kind in ("linear", "quadratic") else cp.norm2
            constraints += [size(y) <= self.room, cp.abs(slack) <= 0.5]
        return self.money * cost, constraints

    def objective(self, cost):
        return cp.Maximize(-cost) if self.maximize else cp.Minimize(cost)

    def problem(self):
        parameters = [cp.Parameter(data.shape[1:]) for data in self.data]
        stages = self.first_stage(), self.second_stage(*parameters)
        first, second = (cp.Problem(self.objective(cost), constraints) for cost, constraints in stages)
        return tl.TwoStageProblem(
            first, second, dict(zip(parameters, self.data, strict=True)), self.probabilities
        )

    def extensive_form(self):
        """The status and the optimal value."""
        total, constraints = self.first_stage()
        for k in np.flatnonzero(self.probabilities):
            cost, rows = self.second_stage(*(data[k] for data in self.data))
            total, constraints = total + self.probabilities[k] * cost, constraints + rows
        problem = cp.Problem(self.objective(total / self.money), constraints)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            problem.solve(cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)
        return problem.status.removesuffix("_inaccurate"), self.money * problem.value
