"""What keeps the Benders loop going, or ends it, where the solvers are not exact."""

import numpy as np

from thesis_lib._engine.two_stage.masters.conic import ConicMaster
from thesis_lib._engine.two_stage.search import Search, Stalled
from thesis_lib.algorithms.protocols import (
    Array,
    Bounds,
    Cuts,
    Evaluation,
    Master,
    Proposal,
    Recourse,
    Rule,
    Verdict,
    Wrapper,
)
from thesis_lib.errors import SolverError


class Recovery(Wrapper):
    """Stands in for both the rule and the recourse, and follows a failed pass with an easier point.

    An early master can propose a point at which no solver copes: far out, or on the edge of a logarithm's
    domain. One nearer the incumbent will do or, while there is none, one well inside the constraints.
    """

    MOST_FAILURES = 10

    def __init__(self, rule: Rule, recourse: Recourse, master: Master, search: Search) -> None:
        super().__init__(rule)
        self.recourse, self.groups, self.master, self.search = recourse, recourse.groups, master, search
        self.failures = 0
        self.easier: Array | None = None

    def propose(self, master: Master, bounds: Bounds) -> Proposal | Verdict:
        return (
            self.inner.propose(master, bounds)
            if self.easier is None
            else Proposal(self.easier, phase="retreat")
        )

    def evaluate(self, proposal: Proposal) -> Evaluation:
        try:
            evaluation = self.recourse.evaluate(proposal)
        except SolverError:
            self.easier = self._easier_than(proposal.x) if self.failures < self.MOST_FAILURES else None
            if self.easier is None:
                raise
            self.failures += 1
            return Evaluation(None, Cuts.none(len(proposal.x)))
        self.failures, self.easier = 0, None
        return evaluation

    def _easier_than(self, x: Array) -> Array | None:
        if (incumbent := self.search.incumbent) is not None:
            return incumbent + (x - incumbent) / 4
        radius = 2.0**self.failures * max(1.0, np.abs(x).max() / 10)
        return self.master.centre((x - radius, x + radius)) if isinstance(self.master, ConicMaster) else None


class Stagnation(Wrapper):
    """Stops a search that asks for more accuracy than its solvers have."""

    PATIENCE = 40
    NOISE = 1e-5

    def __init__(self, inner: Rule, search: Search) -> None:
        super().__init__(inner)
        self.search, self.gap, self.idle = search, np.inf, 0
        self.x: Array | None = None

    def observe(self, proposal: Proposal, evaluation: Evaluation, value: float | None) -> None:
        self.inner.observe(proposal, evaluation, value)
        x, gap = proposal.x, self.search.gap
        is_repeated = self.x is not None and np.abs(x - self.x).max() <= 1e-7 * (1 + np.abs(x).max())
        self.x = x
        if gap < 0.99 * self.gap or not (is_repeated or gap < self.NOISE):
            self.gap, self.idle = gap, 0
            return
        self.idle += 1
        if self.idle > self.PATIENCE + (0 if is_repeated else 2 * len(x)):
            raise Stalled("The bounds stopped moving, at the limit of the solvers' accuracy.")
