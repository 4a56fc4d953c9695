"""Small problems, each with a plain extensive form in cvxpy that shares no code with the library."""

from dataclasses import dataclass
from pathlib import Path

import cvxpy as cp
import numpy as np

import thesis_lib as tl

HEATING = Path(__file__).parents[2] / "data" / "heating"


@dataclass
class Supply:
    """min c'x + constant + q'y + curvature |y|^2 with Tx + Wy >= h, sum(y) - x_0 == g and 0 <= y <= cap."""

    seed: int
    count: int = 6
    curvature: float = 0.0
    cap: float = 50.0

    def __post_init__(self):
        rng, S = np.random.default_rng(self.seed), self.count
        self.c, self.W = rng.uniform(0.5, 2, 2), rng.uniform(0.2, 1, (2, 3))
        self.q, self.T = rng.uniform(1, 4, (S, 3)), rng.uniform(0.2, 1, (S, 2, 2))
        self.h, self.g, self.constant = rng.uniform(1, 4, (S, 2)), rng.uniform(1, 2, S), rng.normal(size=S)
        self.p = rng.dirichlet(np.full(S, 3))

    def _cost(self, y, q, constant):
        return q @ y + constant + (self.curvature * cp.sum_squares(y) if self.curvature else 0)

    def problem(self, first=1, second=1):
        """A sense of -1 writes that stage as the maximization of its negated cost."""
        x, y = cp.Variable(2, nonneg=True, name="x"), cp.Variable(3)
        q, T, h, g, constant = (cp.Parameter(shape) for shape in (3, (2, 2), 2, (), ()))
        rows = [T @ x + self.W @ y >= h, cp.sum(y) - x[0] == g, y >= 0, y <= self.cap]
        now, later = self.c @ x, self._cost(y, q, constant)
        return tl.TwoStageProblem(
            cp.Problem(cp.Minimize(now) if first > 0 else cp.Maximize(-now), [x <= 20]),
            cp.Problem(cp.Minimize(later) if second > 0 else cp.Maximize(-later), rows),
            {q: self.q, T: self.T, h: self.h, g: self.g, constant: self.constant},
            self.p,
        )

    def smps(self, folder, sense=1):
        """The same linear problem, written to files and read back."""
        core = ["NAME S", "OBJSENSE", " MIN" if sense > 0 else " MAX", "ROWS", " N C", " G H0", " G H1"]
        core += [" E G", "COLUMNS"]
        for j in range(2):
            core += [f" X{j} C {sense * self.c[j]}", f" X{j} H0 1 H1 1", *[" X0 G -1"] * (j == 0)]
        for j in range(3):
            core += [f" Y{j} C {sense} G 1", f" Y{j} H0 {self.W[0, j]} H1 {self.W[1, j]}"]
        core += ["RHS", " RHS H0 1 C 3", "BOUNDS", " UP B X0 20", " UP B X1 20"]
        core += [f" UP B Y{j} {self.cap}" for j in range(3)]
        stoch = ["STOCH S", "SCENARIOS DISCRETE"]
        for s in range(self.count):
            stoch += [f" SC S{s} ROOT {self.p[s]} TWO", f" RHS G {self.g[s]}"]
            stoch += [f" RHS C {-sense * self.constant[s]}", *(f" RHS H{i} {self.h[s, i]}" for i in range(2))]
            stoch += [f" Y{j} C {sense * self.q[s, j]}" for j in range(3)]
            stoch += [f" X{j} H{i} {self.T[s, i, j]}" for i in range(2) for j in range(2)]
        time = ["TIME S", "PERIODS", " X0 H0 ONE", " Y0 H0 TWO"]
        for suffix, lines in (("cor", core), ("tim", time), ("sto", stoch)):
            (folder / f"supply.{suffix}").write_text("\n".join([*lines, "ENDATA\n"]))
        return tl.read_smps(folder / "supply.cor")

    def optimum(self, penalty=None, alpha=0.5, weight=0.0):
        x, level = cp.Variable(2, bounds=[0, 20]), cp.Variable()
        rows, totals = [], []
        for s in range(self.count):
            y = cp.Variable(3, bounds=[0, self.cap])
            z = 0 if penalty is None else cp.Variable(nonneg=True)
            miss = cp.sum(y) - x[0] - self.g[s]
            rows += [self.T[s] @ x + self.W @ y >= self.h[s] - z]
            rows += [miss == 0] if penalty is None else [cp.abs(miss) <= z]
            totals.append(self.c @ x + self._cost(y, self.q[s], self.constant[s]) + (penalty or 0) * z)
        objective = (1 - weight) * self.p @ cp.hstack(totals)
        if weight:
            objective += weight * (level + self.p @ cp.pos(cp.hstack(totals) - level) / (1 - alpha))
        return cp.Problem(cp.Minimize(objective), rows).solve(cp.CLARABEL)


def newsvendor(demands, probabilities=None):
    """Buy at 1 and sell at 3. For demand uniform on [0, 90], an order x earns 2x - x^2 / 60."""
    order, sold, demand = cp.Variable(nonneg=True, name="order"), cp.Variable(), cp.Parameter(name="demand")
    first = cp.Problem(cp.Maximize(-order), [order <= 100])
    second = cp.Problem(cp.Maximize(3 * sold), [sold <= order, sold <= demand])
    return tl.TwoStageProblem(first, second, {demand: demands}, probabilities), order, demand
