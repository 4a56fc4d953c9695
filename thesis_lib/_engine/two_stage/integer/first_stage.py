"""An integer first stage: the relaxation first, under any stabilization, and then the integer master.

Cuts are cheap to find at the relaxation's points and stay valid, so the integer master starts from a good
model. A user's rounding gives decisions on the way, and may close a wide gap with no integer solve at all.
"""

import heapq
import itertools
from collections import deque
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from thesis_lib._engine.model.program import Program
from thesis_lib._engine.two_stage.linear_master import LinearMaster
from thesis_lib._engine.two_stage.search import Search
from thesis_lib.algorithms.protocols import (
    FEASIBILITY,
    Array,
    Bounds,
    Box,
    Evaluation,
    FirstStage,
    Master,
    Proposal,
    Rule,
    Verdict,
    Wrapper,
    relative_gap,
)
from thesis_lib.errors import InputError

RELAXATION_GAP = 1e-4  # closer than this, further cuts of the relaxation do little for the integer master
FEW_INTEGERS = 40
_STALL = 20  # passes that leave the relaxation's gap as it was
_LONG_RELAXATION, _WIDE_GAP = 50, 0.05  # After so many passes, so wide a gap calls for a better decision.
_WHOLE = 1e-12  # Under a big M, even a tiny fraction of a binary buys something.
_MAX_NODES = 5000  # in one solve; a harder master goes to HiGHS


class BranchAndBound:
    """Best-first branch and bound that outlives the iteration.

    New cuts only raise the master, so the bounds of open nodes stay valid and the search goes on where it
    stopped. HiGHS would start afresh each time, which for a few integers costs far more than the nodes do.
    """

    def __init__(self, master: LinearMaster, integer: np.ndarray) -> None:
        self.master, self.integer = master, integer
        self._least, self._most = master.first.lower[: master.size], master.first.upper[: master.size]
        self._order = itertools.count(0, -1)  # of equal bounds, the newest first
        everywhere = np.full(master.size, -np.inf), np.full(master.size, np.inf)
        self._open: list[tuple[float, int, Box]] = [(-np.inf, next(self._order), everywhere)]

    def solve(self, search: Search) -> Proposal | Verdict | None:
        """The optimum of the integer master, or None if it takes too many nodes."""
        for _ in range(_MAX_NODES):
            if not self._open:
                return "infeasible"
            bound, _, (lower, upper) = heapq.heappop(self._open)
            search.raise_lower(bound)
            node = self.master.solve((lower, upper))
            if node == "unbounded":
                return None
            if isinstance(node, str):
                continue
            x = np.clip(node.x, np.maximum(lower, self._least), np.minimum(upper, self._most))
            distance = np.abs(x - np.round(x)) * self.integer
            j = distance.argmax()
            if distance[j] > _WHOLE * max(1.0, abs(x[j])):
                below, above = upper.copy(), lower.copy()
                below[j], above[j] = np.floor(x[j]), np.ceil(x[j])
                self._push(node.value, (lower, below))
                self._push(node.value, (above, upper))
                continue
            self._push(node.value, (lower, upper))
            if self._open[0][0] >= node.value:
                return replace(node, bound=node.value)
        return None

    def _push(self, bound: float, box: Box) -> None:
        heapq.heappush(self._open, (bound, next(self._order), box))


class InOut:
    """Cuts from between the integer master's optimum and the relaxation's (in-out, of Ben-Ameur and Neto).

    At a whole point many rows bind with nothing in them, as those of a closed site do. The duals there are
    far from unique, and most of them make a cut that tells nothing of other points. A little way towards the
    inside they are the useful ones. A whole point is evaluated only if such a cut lets it be the best.
    """

    STEP = 0.2  # the share of the way to the inside

    def __init__(self, first_stage: FirstStage) -> None:
        self.first_stage = first_stage
        self._seen: set[bytes] = set()
        self._outer: Array | None = None
        self._upper = 0.0

    def moved(self, proposal: Proposal, inside: Array | None, search: Search) -> Proposal:
        """The point to evaluate for a whole one. If the master returns to its integers, that is itself."""
        key = (proposal.x[self.first_stage.integer].round() + 0.0).tobytes()
        if inside is None or search.incumbent is None or key in self._seen:
            return proposal
        self._seen.add(key)
        self._outer, self._upper = proposal.x, search.upper
        return Proposal(
            proposal.x + self.STEP * (inside - proposal.x), proposal.bound, phase="in-out", author=self
        )

    def promising(self, proposal: Proposal, evaluation: Evaluation) -> list[Array]:
        """The whole point behind a moved one, if the new cuts let it beat the best decision."""
        x, cuts = self._outer, evaluation.cuts
        if x is None or proposal.author is not self or FEASIBILITY in cuts.groups:
            return []
        return [x] if self.first_stage.cost(x) + cuts.at(x).sum() < self._upper else []


class RelaxationFirst(Wrapper):
    def __init__(
        self,
        inner: Rule,
        master: LinearMaster,
        first_stage: Program,
        heuristic: Callable[[], None] | None = None,
    ) -> None:
        """`heuristic` offers the search decisions by other means. With one, cuts are also taken in-out."""
        super().__init__(inner)
        self._heuristic, self._in_out = heuristic, None if heuristic is None else InOut(first_stage)
        self.master, self.search, self.first_stage = master, master.search, first_stage
        self.is_relaxing = True
        self.best: Array | None = None  # the relaxation's best point, and its value
        self.value = np.inf
        self._patience = 50 + 10 * first_stage.size
        self._candidates: deque[Array] = deque()
        self._tried: set[bytes] = set()
        self._gaps: deque[float] = deque(maxlen=_STALL)
        self._rounded: Array | None = None
        self._gap_at_rounding: float | None = None
        is_small = first_stage.integer.sum() <= FEW_INTEGERS
        self._tree = BranchAndBound(master, first_stage.integer) if is_small else None

    def propose(self, master: Master, bounds: Bounds) -> Proposal | Verdict:
        search = self.search
        if self._heuristic is not None and self._needs_a_decision(search):
            heuristic, self._heuristic = self._heuristic, None
            heuristic()
            self._candidates.extend([] if search.incumbent is None else [search.incumbent])
        if self.is_relaxing and not self._candidates:
            proposal = self.inner.propose(master, search)
            if isinstance(proposal, str):
                return proposal
            search.raise_lower(proposal.bound)
            gap = relative_gap(search.lower, self.value)
            if np.isfinite(proposal.bound):
                self._patience -= 1
                # A hard master needs the cuts themselves, and not only a bound that came from elsewhere.
                own_gap = gap if self._tree else relative_gap(proposal.bound, self.value)
                is_close = own_gap <= max(search.settings.gap / 4, RELAXATION_GAP)
                self.is_relaxing = self._patience > 0 and not is_close and not self._has_stalled(own_gap)
            self._round(gap, search)
            if self.is_relaxing and not self._candidates:
                return proposal
        if self._candidates:
            return Proposal(self._candidates.popleft(), phase="rounding", author=self, is_candidate=True)
        proposal = self._integer_point(search)
        if isinstance(proposal, str) or self._in_out is None:
            return proposal
        return self._in_out.moved(proposal, self.best, search)

    def observe(self, proposal: Proposal, evaluation: Evaluation, value: float | None) -> None:
        self._tried.add(proposal.x.tobytes())
        if self._in_out is not None:
            self._candidates.extend(self._in_out.promising(proposal, evaluation))
        if not self.is_relaxing or proposal.author is self:
            return
        value = self._relaxed_value(proposal.x, evaluation, value)
        if value is not None and value < self.value:
            self.best, self.value = proposal.x, value
        self.inner.observe(proposal, evaluation, value)

    def _needs_a_decision(self, search: Search) -> bool:
        """Whether the best one is poor, and the integer master still far off."""
        settings = search.settings
        is_late = len(search.history) >= _LONG_RELAXATION or search.clock.seconds > settings.time_limit / 5
        return self._tree is not None and is_late and search.gap > _WIDE_GAP

    def _has_stalled(self, gap: float) -> bool:
        """Under a big M the relaxation's points lie so near to whole ones that they are rounded back."""
        self._gaps.append(gap)
        return len(self._gaps) == _STALL and gap < np.inf and gap > (1 - 1e-6) * self._gaps[0]

    def _relaxed_value(self, x: Array, evaluation: Evaluation, value: float | None) -> float | None:
        """The height of each group's first cut, which is the relaxation's where the recourse is integer."""
        cuts = evaluation.cuts
        groups, first = np.unique(cuts.groups, return_index=True)
        if FEASIBILITY in groups or len(groups) < self.master.groups:
            return value
        return self.first_stage.cost(x) + float(cuts[first].at(x).sum())

    def _round(self, gap: float, search: Search) -> None:
        """Ask for candidates at the first point, whenever the gap has shrunk fourfold, and near the end."""
        rounding, first = search.settings.rounding, self.first_stage
        is_late = gap <= search.settings.gap or not self.is_relaxing
        is_due = self._gap_at_rounding is None or gap < self._gap_at_rounding / 4 or is_late
        if rounding is None or self.best is None or self.best is self._rounded or not is_due:
            return
        self._gap_at_rounding, self._rounded = gap, self.best
        units = search.units.columns[: first.size]
        answer = rounding(self.best * units)
        for candidate in () if answer is None else answer:
            x = np.asarray(candidate, dtype=np.float64).ravel()
            whole = np.where(first.integer, np.round(x) + 0.0, x) if len(x) == first.size else None
            if whole is None or not np.allclose(x, whole, rtol=0, atol=1e-6):
                raise InputError(
                    f"rounding must return a list of vectors of length {first.size}, each with whole "
                    "numbers for the integer Variables, or None."
                )
            whole = whole / units
            if whole.tobytes() not in self._tried and first.contains(whole):
                self._tried.add(whole.tobytes())
                self._candidates.append(whole)

    def _integer_point(self, search: Search) -> Proposal | Verdict:
        proposal = None if self._tree is None else self._tree.solve(search)
        if proposal is None:
            self._tree = None
            # Early masters need not be solved well; a quarter of the gap that remains ensures progress.
            share = max(search.settings.gap / 2, min(search.gap / 4, 0.01))
            size = max(1.0, min(abs(search.lower), abs(search.upper)))
            proposal = self.master.solve_in_integers(share * size)
            proposal = proposal if isinstance(proposal, str) else self._made_whole(proposal)
        return (
            proposal if isinstance(proposal, str) else replace(proposal, phase="integer", is_candidate=True)
        )

    def _made_whole(self, proposal: Proposal) -> Proposal:
        """HiGHS leaves integers a little off. With them exact, the other variables may have to follow."""
        integer, whole = self.first_stage.integer, np.round(proposal.x)
        if integer.all() or np.abs(proposal.x - whole)[integer].max() <= _WHOLE:
            return proposal
        fixed = self.master.solve((np.where(integer, whole, -np.inf), np.where(integer, whole, np.inf)))
        return proposal if isinstance(fixed, str) else replace(fixed, bound=proposal.bound)
