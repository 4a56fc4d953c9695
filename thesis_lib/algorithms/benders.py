"""Generalized Benders decomposition (section 2.3.2 of the thesis). Every method of cuts runs this loop.

The master problem (2.3.2) replaces the expected recourse by a variable theta, and learns it through cuts:

    minimize  f(x) + theta   subject to   G_11(x) <= 0,   D x <= d,   E x - theta <= e.

Step 1.   Solve the master. Its optimum is a lower bound.
Step 2.   Solve the K subproblems (2.3.3) at its x.
Step 2A.  If one is infeasible, add the feasibility cut (2.3.5) to D and d.
Step 2B.  Otherwise their cost is an upper bound. Add the optimality cut (2.3.7) to E and e.

We depart from the thesis in three ways.

- The test (2.3.6) compares theta with the recourse at the last point. We compare the best bounds so far,
  and relative to their size. That test stays valid when a rule picks another point than the master's.
- Remark 2.3.2 advises a lower bound on theta. A guessed one can cut off the optimum in silence, so there is
  none. While the master is unbounded, `GrowingBox` picks the points, and the lower bound stays at -inf.
- x may hold integers. A fractional point then gives cuts, but no upper bound.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Literal

import numpy as np

from thesis_lib.algorithms.protocols import (
    Array,
    Bounds,
    Evaluation,
    FirstStage,
    Master,
    Proposal,
    Recourse,
    Rule,
    Verdict,
    Wrapper,
)

INTEGRALITY_TOLERANCE = 1e-6


class Diverged(Exception):  # noqa: N818
    """Cuts cannot settle the problem: it looks unbounded, or infeasible far from the origin."""


def benders(
    first_stage: FirstStage, master: Master, recourse: Recourse, rule: Rule, bounds: Bounds
) -> Literal["optimal"] | Verdict:
    """Iterate until the bounds meet, or the problem proves infeasible or unbounded."""
    rule = GrowingBox(rule, first_stage.size)
    while not bounds.converged:
        # Step 1
        proposal = rule.propose(master, bounds)
        if isinstance(proposal, str):
            return proposal
        bounds.raise_lower(proposal.bound)
        if bounds.converged:
            break
        bounds.check_limits()

        # Step 2
        x, is_whole = _rounded(proposal.x, first_stage.integer)
        proposal = replace(proposal, x=x)
        evaluation = recourse.evaluate(proposal)
        value = None if evaluation.value is None else first_stage.cost(x) + evaluation.value
        if value == -np.inf:
            if not is_whole:
                raise Diverged  # There may be no whole point at all.
            bounds.blamed = set(evaluation.blamed)
            return "unbounded"
        if value == np.inf:  # Step 2A
            bounds.blamed.update(evaluation.blamed)
        elif value is not None and is_whole:  # Step 2B
            bounds.offer(x, value, evaluation.reactions)

        bounds.record(proposal.phase, value, x, evaluation.cuts)
        master.add(evaluation.cuts)
        rule.observe(proposal, evaluation, value)
    return "optimal"


def _rounded(x: Array, integer: np.ndarray) -> tuple[Array, bool]:
    """x with its integers made exact if all of them are nearly whole, and whether they are."""
    whole = np.where(integer, np.round(x) + 0.0, x)
    return (whole, True) if np.abs(whole - x).max() <= INTEGRALITY_TOLERANCE else (x, False)


class MastersOptimum:
    """The thesis's rule: evaluate the master's optimum, or the point that `choose` takes in its place.

    The lower bound is the master's either way. A point that was evaluated before could teach nothing, so
    the master's optimum replaces it.
    """

    def __init__(self, choose: Callable[[Array], Array] | None = None) -> None:
        self.choose = choose
        self.evaluated: set[bytes] = set()

    def propose(self, master: Master, bounds: Bounds) -> Proposal | Verdict:
        optimum = master.solve()
        if self.choose is None or isinstance(optimum, str):
            return optimum
        bounds.raise_lower(optimum.bound)
        x = optimum.x if bounds.converged else self.choose(optimum.x)
        if np.array_equal(x, optimum.x) or x.tobytes() in self.evaluated:
            return optimum
        return Proposal(x, optimum.bound, phase="rule")

    def observe(self, proposal: Proposal, evaluation: Evaluation, value: float | None) -> None:
        self.evaluated.add(proposal.x.tobytes())


class GrowingBox(Wrapper):
    """Where to look while the master is unbounded: near the best point, and further after each success."""

    GROWTH, LARGEST_RADIUS = 4.0, 1e9

    def __init__(self, inner: Rule, size: int) -> None:
        super().__init__(inner)
        self.centre, self.best = np.zeros(size), np.inf
        self.radius = 1.0

    def propose(self, master: Master, bounds: Bounds) -> Proposal | Verdict:
        proposal = self.inner.propose(master, bounds)
        if proposal != "unbounded":
            return proposal
        self.radius = max(self.radius, 0.1 * np.abs(self.centre).max(initial=0))
        while self.radius < self.LARGEST_RADIUS:
            proposal = master.solve((self.centre - self.radius, self.centre + self.radius))
            if proposal == "unbounded":
                break
            if isinstance(proposal, Proposal) and self._is_promising(proposal):
                return replace(proposal, bound=-np.inf, phase="box", author=self)
            self.radius *= self.GROWTH
        raise Diverged

    def _is_promising(self, proposal: Proposal) -> bool:
        return self.best == np.inf or self.best - proposal.value > 1e-3 * (1 + abs(self.best))

    def observe(self, proposal: Proposal, evaluation: Evaluation, value: float | None) -> None:
        self.inner.observe(proposal, evaluation, value)
        if value is not None and value < self.best:
            self.centre, self.best = proposal.x, value
            if proposal.author is self:
                self.radius *= self.GROWTH


class Backtracking(Wrapper):
    """End a long run of Step 2A by going halfway back to the best decision (Remark 2.3.3).

    Cuts approach a curved feasible set from outside, and may never reach it. A point part of the way back
    is either feasible, which gives an upper bound, or gives a deeper cut.
    """

    LONGEST_RUN = 3

    def __init__(self, inner: Rule) -> None:
        super().__init__(inner)
        self.run = 0

    def propose(self, master: Master, bounds: Bounds) -> Proposal | Verdict:
        proposal = self.inner.propose(master, bounds)
        if isinstance(proposal, str) or bounds.incumbent is None or self.run < self.LONGEST_RUN:
            return proposal
        return Proposal((proposal.x + bounds.incumbent) / 2, proposal.bound, phase="retreat")

    def observe(self, proposal: Proposal, evaluation: Evaluation, value: float | None) -> None:
        self.run = self.run + 1 if value == np.inf else 0
        self.inner.observe(proposal, evaluation, value)
