"""A synthetic model of plants and markets, whose solutions and duals are unique, and its plain solves."""

import warnings
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import thesis_lib as tl

KINDS = ("linear", "quadratic", "cone", "exponential", "semidefinite")
PLANTS, MARKETS = 2, 3


def solve(problem):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if problem.is_mixed_integer():
            return problem.solve(cp.HIGHS, mip_rel_gap=0)
        return problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)


@dataclass
class Plants:
    """Quantities are in units of 1 / `tonne`, and money in 1 / `euro`. `senses` has a sign for each stage."""

    kind: str = "linear"
    seed: int = 0
    count: int = 5
    senses: tuple = (1, 1)
    complete: bool = True
    integer: bool = False
    tonne: float = 1.0
    euro: float = 1.0

    def __post_init__(self):
        rng = np.random.default_rng(self.seed)
        self.capex = rng.uniform(0.5, 1, PLANTS) * [1, 3]
        self.data = [
            rng.uniform(1, 2, (self.count, MARKETS)) * self.tonne,
            rng.uniform(0.7, 1, (self.count, PLANTS)),
            rng.uniform(1, 3, (self.count, PLANTS, MARKETS)),
        ]
        self.probabilities = rng.dirichlet(np.full(self.count, 3))
        self.size = cp.Variable(PLANTS, name="size", nonneg=True)
        self.crews = cp.Variable(name="crews", integer=self.integer)

    def objective(self, cost, stage):
        return cp.Minimize(self.euro * cost) if self.senses[stage] > 0 else cp.Maximize(-self.euro * cost)

    def first_stage(self):
        size = self.size / self.tonne
        limits = [self.size <= np.array([2.3, 20]) * self.tonne, size[1] <= 1.7 * self.crews, self.crews >= 0]
        return self.capex @ size + 0.3 * self.crews, limits

    def second_stage(self, demand, uptime, freight):
        ship = cp.Variable((PLANTS, MARKETS), name="ship", nonneg=True)
        bought = cp.Variable(MARKETS, name="bought", nonneg=True)
        served = cp.sum(ship, axis=0) + bought
        rows = [served == demand, cp.multiply(uptime, self.size) >= cp.sum(ship, axis=1)]
        rows += [] if self.complete else [cp.sum(bought) <= 0.4 * self.tonne]
        flows = ship / self.tonne
        cost = cp.sum(cp.multiply(freight, flows)) + [7, 8, 9] @ bought / self.tonne
        if self.kind == "quadratic":
            cost += cp.sum_squares(flows)
        elif self.kind == "exponential":
            cost += cp.sum(cp.exp(flows))
        elif self.kind != "linear":
            peak = cp.Variable(name="peak")
            cost += peak + 0.1 * cp.sum_squares(flows)
            matrix = cp.bmat([[peak, flows[0, 0] + 1], [flows[0, 0] + 1, 2 * peak - flows[1, 1]]])
            rows.append(cp.norm(flows + 1, "fro") <= peak if self.kind == "cone" else matrix >> 0)
        return cost, rows, [ship, bought]

    def problem(self):
        self.parameters = [cp.Parameter(data.shape[1:]) for data in self.data]
        now, self.limits = self.first_stage()
        later, self.rows, self.variables = self.second_stage(*self.parameters)
        self.first = cp.Problem(self.objective(now, 0), self.limits)
        self.second = cp.Problem(self.objective(later, 1), self.rows)
        scenarios = dict(zip(self.parameters, self.data, strict=True))
        return tl.TwoStageProblem(self.first, self.second, scenarios, self.probabilities)

    def single(self, k, size):
        """The values, duals and objective of one scenario, solved by cvxpy alone."""
        cost, rows, variables = self.second_stage(*(data[k] for data in self.data))
        value = solve(cp.Problem(self.objective(cost, 1), [*rows, self.size == size]))
        return [variable.value for variable in variables], [row.dual_value for row in rows], value

    def first_stage_duals(self, crews=None):
        """Those of an extensive form that cvxpy builds, with the crews fixed if they are given."""
        total, limits = self.first_stage()
        rows = [] if crews is None else [self.crews == crews]
        for k, probability in enumerate(self.probabilities):
            cost, own, _ = self.second_stage(*(data[k] for data in self.data))
            total, rows = total + probability * cost, rows + own
        solve(cp.Problem(self.objective(total, 0), limits + rows))
        return [limit.dual_value for limit in limits]
