"""Progressive hedging, of Rockafellar and Wets (section 1.4 of the thesis).

Write F_k(x) = f(x) + Q_k(x). Each scenario decides on its own copy x_k of the first stage, and multipliers
w_k with mean zero pull the copies together:

Step 1.   x_k  = argmin  F_k(x) + w_k @ x + rho |x - mean|^2 / 2
Step 2.   mean = sum_k p_k x_k
Step 3.   w_k += rho (x_k - mean)

The textbook method stops when the copies agree, and proves nothing before that. Here it is a rule of the
Benders loop, which evaluates each mean for an upper bound. There are two lower bounds, and both hold at every
iteration, whatever rho is. The multipliers cancel wherever the copies agree, so

    sum_k p_k min_x (F_k(x) + w_k @ x)  <=  the optimum.

And evaluating a mean gives cuts at no cost, whose master bounds the optimum too. That bound also serves where
a multiplier makes one scenario unbounded. The cuts never change the copies or the multipliers.

Two more things are added for speed: rho adapts, and Anderson's method extrapolates the steps.
"""

from collections import deque
from typing import Protocol

import numpy as np

from thesis_lib.algorithms.protocols import (
    Array,
    Bounds,
    Evaluation,
    Master,
    Proposal,
    Rule,
    Verdict,
    Wrapper,
    relative_gap,
)

# Steps between two Lagrangian bounds, and between two changes of rho.
PERIOD = 5
# Hedging has stalled if this many iterations do not halve the gap. Near the solvers' accuracy, the loop soon
# ends an idle search, so the fallback gets its turn earlier.
PATIENCE, NEAR, PATIENCE_WHEN_NEAR = 80, 1e-5, 25
# rho changes by up to STEP when one residual is IMBALANCE times the other, within RANGE of its first value.
STEP, IMBALANCE, RANGE = 5.0, 3.0, 1e4


class ScenarioProblems(Protocol):
    """The problems min F_k(x), for copies of `size` entries. Arrays have a row for each scenario."""

    @property
    def size(self) -> int: ...

    @property
    def probabilities(self) -> Array: ...

    def prox(self, centres: Array, rho: float) -> Array | None:
        """The minimizers of F_k(x) + rho |x - centres_k|^2 / 2, if all have one."""

    def lagrangian(self, w: Array) -> tuple[float, Array | None]:
        """A lower bound on sum_k p_k min_x (F_k(x) + w_k @ x), and the minimizers if all have one."""


class ProgressiveHedging(Wrapper):
    """If hedging stalls or a scenario has no minimizer, the `fallback` goes on with the cuts so far."""

    def __init__(self, problems: ScenarioProblems, fallback: Rule) -> None:
        super().__init__(fallback)
        self.problems, self.p = problems, problems.probabilities
        self.mean, self.w = np.zeros(problems.size), np.zeros((len(self.p), problems.size))
        self.rho = self.first_rho = 1.0
        self.residuals, self.anderson = np.zeros(2), Anderson(np.sqrt(self.p)[:, None])
        self.steps, self.best = 0, np.inf
        self.gaps: list[float] = []
        self.has_given_up = self.mean_is_infeasible = False

    def _begin(self, bounds: Bounds) -> Array | None:
        """Start from the wait-and-see decisions, with rho at the objective's size over the decision's."""
        wait_and_see, x = self.problems.lagrangian(self.w)
        bounds.raise_lower(wait_and_see)
        if x is None and (x := self.problems.prox(self.w, self.rho)) is None:
            return None
        size = max(abs(wait_and_see), 1.0) if np.isfinite(wait_and_see) else 1.0
        length = float(self.p @ (x**2).sum(axis=1))
        self.rho = self.first_rho = size / (length if length > 1e-12 else 1.0)
        self.mean = self.p @ x
        self.w = self.rho * (x - self.mean)
        return self.mean

    def _step(self, bounds: Bounds) -> Array | None:
        """The mean of the new copies, or None if a scenario has no minimizer."""
        p, rho = self.p, self.rho
        x = self.problems.prox(self.mean - self.w / rho, rho)  # Step 1, with the square completed
        if x is None:
            return None
        mean = p @ x  # Step 2
        w = self.w + rho * (x - mean)  # Step 3

        self.residuals += p @ ((x - mean) ** 2).sum(axis=1), ((mean - self.mean) ** 2).sum()
        # The points mean + w_k / rho hold both the mean and the multipliers.
        z = self.anderson.next_point(self.mean + self.w / rho, mean + w / rho)
        self.mean, self.w = p @ z, rho * (z - p @ z)
        if self.steps % PERIOD == 0:
            bounds.raise_lower(self.problems.lagrangian(w)[0])
            self._balance_residuals()
        return mean

    def _balance_residuals(self) -> None:
        """Raise rho if the copies disagreed far more than their mean moved, and lower it if far less."""
        disagreement, movement = np.sqrt(self.residuals) + np.finfo(float).eps
        self.residuals = np.zeros(2)
        ratio = disagreement / movement
        if not 1 / IMBALANCE < ratio < IMBALANCE:
            rho = self.rho * np.clip(np.sqrt(ratio), 1 / STEP, STEP)
            self.rho = float(np.clip(rho, self.first_rho / RANGE, self.first_rho * RANGE))
            self.anderson.forget()

    def propose(self, master: Master, bounds: Bounds) -> Proposal | Verdict:
        if self.has_given_up:
            return self.inner.propose(master, bounds)
        optimum = master.solve()
        if optimum == "infeasible":
            return optimum
        if isinstance(optimum, Proposal):
            bounds.raise_lower(optimum.bound)
            if bounds.converged:
                return optimum
        bounds.check_limits()
        if self._has_stalled(relative_gap(bounds.lower, self.best)):
            return self._give_up("stalled", master, bounds)
        # Without complete recourse the means may be infeasible until the limit, so try a point close by.
        if self.mean_is_infeasible and (near := master.prox(self.mean, 100 * self.rho)) is not None:
            return Proposal(near.x, bounds.lower, phase="repair")
        mean = self._step(bounds) if self.steps else self._begin(bounds)
        if mean is None:
            return self._give_up("met a scenario without a solution", master, bounds)
        self.steps += 1
        return Proposal(mean, bounds.lower, phase="hedging", author=self)

    def observe(self, proposal: Proposal, evaluation: Evaluation, value: float | None) -> None:
        self.mean_is_infeasible = proposal.author is self and value == np.inf
        self.best = min(self.best, np.inf if value is None else value)
        self.inner.observe(proposal, evaluation, value)

    def _has_stalled(self, gap: float) -> bool:
        self.gaps.append(gap)
        patience = PATIENCE_WHEN_NEAR if gap < NEAR else PATIENCE
        return len(self.gaps) > patience and not gap < self.gaps[-1 - patience] / 2

    def _give_up(self, reason: str, master: Master, bounds: Bounds) -> Proposal | Verdict:
        self.has_given_up = True
        bounds.notes.append(f"Progressive hedging {reason}, so the level method took over.")
        return self.inner.propose(master, bounds)


class Anderson:
    """Anderson acceleration of an iteration z -> T(z), whose residuals T(z) - z are weighted by `scale`.

    The next point mixes the last few values of T with the weights that make the mixed residual shortest.
    """

    MEMORY, REGULARIZATION = 11, 1e-4

    def __init__(self, scale: Array) -> None:
        self.scale = scale
        self.images: deque[Array] = deque(maxlen=self.MEMORY)
        self.residuals: deque[Array] = deque(maxlen=self.MEMORY)

    def forget(self) -> None:
        self.images.clear()
        self.residuals.clear()

    def next_point(self, point: Array, image: Array) -> Array:
        """A mixture that more than doubled the residual gives way to the plain step that it replaced."""
        residual = (self.scale * (image - point)).ravel()
        if len(self.images) > 1 and np.linalg.norm(residual) > 2 * np.linalg.norm(self.residuals[-1]):
            plain = self.images[-1]
            self.forget()
            return plain
        self.images.append(image)
        self.residuals.append(residual)
        if len(self.images) == 1:
            return image
        changes = np.diff(self.residuals, axis=0)
        damping = self.REGULARIZATION * (residual @ residual + (changes**2).sum()) + np.finfo(float).tiny
        weights = np.linalg.solve(changes @ changes.T + damping * np.eye(len(changes)), changes @ residual)
        return image - np.tensordot(weights, np.diff(self.images, axis=0), 1)
