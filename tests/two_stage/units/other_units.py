"""Random two-stage models, stated near one for a plain reference and in any units for the library.

For a long run: python -m tests.two_stage.units.other_units <first seed> <count>
"""

import sys
import warnings
from collections import Counter

import cvxpy as cp
import numpy as np

import thesis_lib as tl

METHODS = ("auto", "auto", "extensive", "benders", "level", "trust_region", "regularized")
ROOT = np.array([[1.0, 0.4, 0.0], [0.0, 1.0, 0.3], [0.2, 0.0, 1.0]])

# The same convex cost of a vector a near one, written in the vector s * a that a user would have.
COSTS = {
    "linear": lambda v, s: 3 * cp.sum(cp.pos(s - v)) / s,
    "absolute": lambda v, s: cp.norm1(v - s) / s + cp.max(v) / s,
    "square": lambda v, s: cp.sum_squares(v - s) / s**2,
    "form": lambda v, s: cp.quad_form(v - s, ROOT.T @ ROOT) / s**2,
    "huber": lambda v, s: cp.sum(cp.huber(v - s, 0.5 * s)) / s**2,
    "cube": lambda v, s: cp.sum(cp.pos(2 * s - v) ** 3) / s**3,
    "fourth": lambda v, s: cp.sum((v - s) ** 4) / s**4,
    "power": lambda v, s: cp.sum(cp.power(cp.abs(v - s), 1.5, approx=False)) / s**1.5,
    "norm": lambda v, s: 2 * cp.norm(v - s) / s,
    "root": lambda v, s: -2 * cp.sum(cp.sqrt(v + s / 10)) / s**0.5,
    "inverse": lambda v, s: s * cp.sum(cp.inv_pos(v + s / 10)),
    "ratio": lambda v, s: cp.quad_over_lin(v[1:] - s, v[0] + s / 2) / s,
    "mean": lambda v, s: -cp.geo_mean(v + s / 10) / s,
    "log": lambda v, s: 3 * np.log(s) - cp.sum(cp.log(v + s / 10)),
    "entropy": lambda v, s: cp.sum(cp.kl_div(v + s / 10, s)) / s,
    "exp": lambda v, s: cp.sum(cp.exp(1 - v / s)),
    "soft": lambda v, s: cp.log_sum_exp(2 - 2 * v / s),
    "eigenvalue": lambda v, s: cp.lambda_max(cp.bmat([[s - v[0], v[1] - s], [v[1] - s, s - v[2]]])) / s,
    "determinant": lambda v, s: 2 * np.log(s) - cp.log_det(cp.bmat([[v[0] + s, s / 2], [s / 2, v[1] + s]])),
}


class Restated:
    """Build capacities x, then deliver y. Some cannot serve every scenario, and some can earn without end."""

    def __init__(self, seed):
        rng = self.rng = np.random.default_rng(seed)
        self.kind, self.method = rng.choice(list(COSTS)), str(rng.choice(METHODS))
        self.is_curved_row, self.may_fall_short = rng.random() < 0.25, rng.random() < 0.75
        self.has_money_pump, self.maximizes = rng.random() < 0.06, rng.random() < 0.3
        self.n, self.count = rng.integers(1, 5), rng.choice([3, 8, 20])
        self.price, self.budget = rng.uniform(0.1, 1, self.n), rng.uniform(1, 6)
        self.yields = rng.uniform(0.2, 1.2, (self.count, 3, self.n)) * (rng.random((3, self.n)) < 0.8)
        self.demands, self.fees = rng.uniform(0.2, 1.5, (self.count, 3)), rng.uniform(0, 0.5, (self.count, 3))
        self.probabilities = rng.dirichlet(np.full(self.count, 4.0))

    def first_stage(self, x, unit):
        z = cp.multiply(1 / unit("x", self.n), x)
        if self.has_money_pump:
            return self.price @ z - 5 * z[0], []
        row = unit("budget")
        return self.price @ z, [row * cp.sum(z) <= row * self.budget]

    def second_stage(self, x, yields, demand, fee, unit, loose):
        """The data are in the units of the rows and of y."""
        own, rows, money = unit("y", 3), unit("demand", 3), unit("money")
        y, short = cp.Variable(3, nonneg=True), cp.Variable(3, nonneg=True)
        delivered, missed = cp.multiply(1 / own, y), cp.multiply(1 / unit("short", 3), short)
        curved = COSTS[self.kind](unit("atom") * delivered, unit("atom"))
        constraints = [
            cp.multiply(unit("supply", 3), delivered) <= yields @ x,
            cp.multiply(rows, delivered + self.may_fall_short * missed) >= demand,
            *(variable <= loose * unit(name, 3) for name, variable in (("y", y), ("short", short)) if loose),
        ]
        if self.is_curved_row:
            bound = cp.Variable()
            constraints.append(unit("row") * curved <= unit("row") / unit("bound") * bound)
            curved = bound / unit("bound")
        return fee @ y + money * (4 * cp.sum(missed) + curved), constraints

    def problem(self):
        rng, units = self.rng, {}
        is_alike = rng.random() < 0.4

        def unit(name, size=None):
            return units.setdefault(
                name, np.ones(size or ()) * 10 ** rng.uniform(-4, 9, None if is_alike else size)
            )[()]

        loose = 10 ** rng.uniform(3, 14) if rng.random() < 0.6 and not self.has_money_pump else None
        x = cp.Variable(self.n, nonneg=True)
        cost, rows = self.first_stage(x, unit)
        rows += [x <= loose * unit("x")] if loose else []
        data = {
            cp.Parameter((3, self.n)): self.yields * unit("supply", 3)[:, None] / unit("x"),
            cp.Parameter(3): self.demands * unit("demand", 3),
            cp.Parameter(3): self.fees * unit("money") / unit("y", 3),
        }
        stages = (unit("money") * cost, rows), self.second_stage(x, *data, unit, loose)
        sense = (lambda cost: cp.Maximize(-cost)) if self.maximizes else cp.Minimize
        self.money = -unit("money") if self.maximizes else unit("money")
        return tl.TwoStageProblem(*(cp.Problem(sense(c), r) for c, r in stages), data, self.probabilities)

    def reference(self):
        def one(name, size=None):
            return np.ones(size) if size else 1.0

        x = cp.Variable(self.n, nonneg=True)
        total, rows = self.first_stage(x, one)
        for k, p in enumerate(self.probabilities):
            cost, own = self.second_stage(x, self.yields[k], self.demands[k], self.fees[k], one, None)
            total, rows = total + p * cost, rows + own
        plain = cp.Problem(cp.Minimize(total), rows)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                plain.solve(cp.CLARABEL)
            except cp.SolverError:
                plain.solve(cp.SCS, eps=1e-9)
            # A solver says "unbounded" of a ray, even where there is no point.
            if plain.status == "unbounded" and cp.Problem(cp.Minimize(0), rows).solve(cp.CLARABEL) == np.inf:
                return "infeasible", np.inf
        return plain.status.removesuffix("_inaccurate"), plain.value

    def outcome(self):
        """Whether the library's answer is "solved", "unsolved" or "wrong", and a line on it."""
        status, value = self.reference()
        try:
            result = self.problem().solve(self.method, time_limit=60, workers=1)
        except tl.SolverError as error:
            return "unsolved", f"{self.kind}, {self.method}: {error}"
        lower, upper = sorted([result.lower_bound / self.money, result.upper_bound / self.money])
        line = f"{self.kind}, {self.method}: {result.status} [{lower}, {upper}] for {status} {value}"
        line = " ".join([line, *result.notes])
        if result.status not in ("optimal", "infeasible", "unbounded"):
            is_true = status != "optimal" or lower - 1e-5 * (1 + abs(value)) <= value <= upper + 1e-5 * (
                1 + abs(value)
            )
            return "unsolved" if is_true else "wrong", line
        is_near = status != "optimal" or abs(result.objective / self.money - value) <= 1e-5 * max(
            1, abs(value)
        )
        return "solved" if result.status == status and is_near else "wrong", line


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    tally = Counter()
    for seed in range(first, first + count):
        verdict, line = Restated(seed).outcome()
        tally[verdict] += 1
        tally["repaired"] += "solved again" in line
        if verdict != "solved" or "solved again" in line:
            print(seed, verdict, line, flush=True)
    print(dict(tally))
