"""The warm-start cuts of section 2.4 of the thesis.

Two easier problems say where the optimum RP is likely to lie:

    WS = sum_k p_k z(xi_k)   (2.4.2)   each scenario has a first stage of its own, so WS <= RP;
    EV = z(mean of xi)       (2.4.4)   one scenario, with the data at their means.

The master (2.4.9) gains the cut z + theta >= EV of (2.4.8), with f(x) <= z, or the same cut with WS.

We depart from the thesis in two ways.

- While the cut binds, every point whose model value is below it solves (2.4.9), and the thesis leaves the
  choice to the solver. We take the point nearest to the best one so far, and first of all the EV decision
  or the mean of the WS decisions. This needs no variable z.
- EV need not be a lower bound, and Step 0 of section 2.4.2 cannot tell: with no optimality cut yet, the
  first master always ends at EV. So the cut only guides the search. The reported bound comes from the master
  without it, and the cut is dropped once that bound reaches it or an upper bound comes down to it. A wrong EV
  can thus cost iterations, but cannot change the answer.
"""

from collections import deque
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from thesis_lib.algorithms.protocols import (
    Array,
    Bounds,
    Master,
    Proposal,
    Rule,
    Verdict,
    Wrapper,
    relative_gap,
)


class Starts(Wrapper):
    """Evaluate some points of the first stage's set before any other."""

    def __init__(
        self, inner: Rule, points: Iterable[Array], phase: str, are_candidates: bool = False
    ) -> None:
        super().__init__(inner)
        self.waiting = deque(Proposal(x, phase=phase, is_candidate=are_candidates) for x in points)

    def propose(self, master: Master, bounds: Bounds) -> Proposal | Verdict:
        return self.waiting.popleft() if self.waiting else self.inner.propose(master, bounds)


class BoundingCut(Wrapper):
    """The cut (2.4.8) at the height `floor`, for as long as it binds. `name` is "EV" or "WS"."""

    # An upper bound this near the cut, relative to the first distance, has come down to it.
    NEAR = 1e-2

    def __init__(self, inner: Rule, floor: float, name: str) -> None:
        super().__init__(inner)
        self.floor, self.name = floor, name
        self.is_active = True
        self.first_distance: float | None = None

    def propose(self, master: Master, bounds: Bounds) -> Proposal | Verdict:
        if self.is_active and bounds.incumbent is not None:
            if not self._is_reached(bounds) and (point := self._solve(master, bounds.incumbent)):
                return point
            self.is_active = False
        return self.inner.propose(master, bounds)

    def _solve(self, master: Master, centre: Array) -> Proposal | None:
        """The solution of (2.4.9) that is nearest to `centre`, or None if the cut does not bind."""
        optimum = master.solve()
        bound = optimum.bound if isinstance(optimum, Proposal) else -np.inf
        nearest = master.project(centre, self.floor) if bound < self.floor else None
        return None if nearest is None else replace(nearest, bound=bound, phase=f"{self.name} cut")

    def _is_reached(self, bounds: Bounds) -> bool:
        distance = relative_gap(self.floor, bounds.upper)
        self.first_distance = self.first_distance or distance
        is_reached = distance <= max(bounds.tolerance, self.NEAR * self.first_distance)
        if is_reached and self.name == "EV":
            bounds.notes.append(
                f"The EV cut was dropped after iteration {bounds.iterations}: the best objective "
                "had reached it, and EV is not a proven bound."
            )
        return is_reached
