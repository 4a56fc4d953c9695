"""Explanation the scenarios and entries that make a model infeasible.

Scenarios are pooled as in section 4.3.1 of the thesis: solve for a few, scan the others, add the worst. The
pool either serves all scenarios in the end, or becomes infeasible. In that case scenarios, and then entries,
are deleted for as long as what is left stays infeasible (Chinneck's deletion filter).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from thesis_lib._base.progress import Progress
from thesis_lib._engine.model.diagnosis.elastic import TOLERANCE, Elastic, Joint, LeastViolation
from thesis_lib._engine.solvers.cones import Array
from thesis_lib.algorithms.protocols import Indices

NONE = np.empty(0, np.intp)
MOST_TRIALS = 150  # of one deletion filter, and of the relaxations of single entries
MOST_CONFLICTS = 10  # scenarios that are infeasible alone, and are each explained
NUMBERS_TRIED_ALONE = 5_000_000  # the matrix entries of the scenarios that are each given their own decision


class Conflict(NamedTuple):
    """Entries that cannot hold together, with the scenario of each and the room that it needs alone."""

    named: Indices
    scenarios: Indices
    entries: Indices
    alone: Array


class Explanation(NamedTuple):
    """`room` has a slack for each entry that makes the model feasible, or is None if there are none."""

    cause: str
    scenarios: Indices
    conflicts: list[Conflict]
    room: Array | None


class ConflictSearch:
    def __init__(self, elastic: Elastic, bar: Progress) -> None:
        self.elastic, self.bar = elastic, bar
        self.possible = elastic.written.possible
        self.pool = NONE
        self.suspects = self.possible  # the scenarios that no decision has served yet, the worst first

    def run(self) -> Explanation | None:
        """None if the model is feasible."""
        if self._violation(self.elastic.joint(NONE)).amount > TOLERANCE:
            return Explanation("first stage", NONE, [self._conflict(NONE)], self._least_room(NONE))
        if self._pooling_serves_all():
            return None
        room = self._least_room(self.possible)
        hopeless = self._infeasible_alone()
        if len(hopeless):
            explained = [self._conflict(np.array([k])) for k in hopeless[:MOST_CONFLICTS]]
            return Explanation("scenario", hopeless, explained, room)
        named = np.sort(irreducible(self.pool, self._scenarios_to_blame))
        return Explanation(
            "scenario" if len(named) == 1 else "conflict", named, [self._conflict(named)], room
        )

    def _pooling_serves_all(self) -> bool:
        while (found := self._violation(self.elastic.joint(self.pool))).amount <= TOLERANCE:
            violated = self._pool_the_worst(self.possible, found.x, None)
            if not len(violated):
                return True
            self.suspects = violated[np.isin(violated, self.suspects)]
        return False

    def _least_room(self, scenarios: Indices) -> Array | None:
        elastic = self.elastic
        count = len(elastic.entries) if len(scenarios) else len(elastic.loose.early)
        while found := elastic.joint(self.pool).least_relaxation(np.arange(count), elastic.prices[:count]):
            x, room = found[0], np.pad(found[1], (0, len(elastic.entries) - count))
            if not len(self._pool_the_worst(scenarios, x, room)):
                return np.where(room > max(TOLERANCE, 1e-6 * room.max(initial=0)), room, 0.0)
        return None

    def _pool_the_worst(self, scenarios: Indices, x: Array, room: Array | None) -> Indices:
        """Returns all that are violated at x, the worst first."""
        others = np.setdiff1d(scenarios, self.pool)
        if not len(others):
            return NONE
        amounts = self.elastic.violations(x, others, room)
        violated = others[np.argsort(-amounts, kind="stable")[: np.count_nonzero(amounts > TOLERANCE)]]
        self.pool = np.append(self.pool, violated[: max(4, len(self.pool) // 2)])
        self.bar.remark = f"{len(self.pool):,} scenarios pooled"
        return violated

    def _infeasible_alone(self) -> Indices:
        """The worst first."""
        numbers = len(self.elastic.program.first.A.rows) + len(self.elastic.program.second.A.rows) + 1
        tried = np.union1d(self.pool, self.suspects[: NUMBERS_TRIED_ALONE // numbers])
        amounts = self.elastic.violations_alone(tried)
        # The oracle is less exact than the solve of one program, which decides the close cases.
        for i in np.flatnonzero((amounts > TOLERANCE) & (amounts < 1000 * TOLERANCE)):
            amounts[i] = self._violation(self.elastic.joint(tried[[i]])).amount
        return tried[np.argsort(-amounts, kind="stable")[: np.count_nonzero(amounts > TOLERANCE)]]

    def _scenarios_to_blame(self, scenarios: Indices) -> Array | None:
        joint = self.elastic.joint(scenarios)
        blame = _blame(self._violation(joint), len(joint.entries))
        return None if blame is None else np.array([blame[joint.scenarios == k].sum() for k in scenarios])

    def _conflict(self, scenarios: Indices) -> Conflict:
        joint = self.elastic.joint(scenarios)
        everything = np.arange(len(joint.entries))

        def slacks_to_blame(kept: Indices) -> Array | None:
            blame = _blame(self._violation(joint, np.setdiff1d(everything, kept)), len(everything))
            return None if blame is None else blame[kept]

        kept = np.sort(irreducible(everything, slacks_to_blame))
        entries, which = np.unique(joint.entries[kept], return_inverse=True)
        alone = np.full(len(entries), np.nan)
        for i in np.argsort(self.elastic.prices[entries], kind="stable")[:MOST_TRIALS]:
            found = joint.least_relaxation(entries[[i]], np.ones(1))
            alone[i] = np.inf if found is None else found[1][0]
            self.bar.count += 1
        return Conflict(scenarios, joint.scenarios[kept], joint.entries[kept], alone[which])

    def _violation(self, joint: Joint, deleted: Indices = NONE) -> LeastViolation:
        self.bar.count += 1
        return joint.violation(deleted)


def _blame(violation: LeastViolation, count: int) -> Array | None:
    if violation.amount <= TOLERANCE:
        return None
    return np.ones(count) if violation.multipliers is None else np.abs(violation.multipliers)


def irreducible(items: Indices, blame: Callable[[Indices], Array | None]) -> Indices:
    """A subset that is infeasible, and from which no item can be deleted, unless the trials run out.

    `blame` gives None for a feasible subset, and otherwise a weight for each item. Those without weight go
    first, at once. Then runs of the lightest are tried, and halved until they are single.
    """
    weights = blame(items)
    if weights is None:
        return items
    order = np.argsort(weights, kind="stable")
    heavy = order[weights[order] > 1e-6 * weights.max(initial=0)]
    has_shrunk = len(heavy) < len(items) and blame(items[heavy]) is not None
    items = items[heavy if has_shrunk else order]
    runs = [items[[i]] for i in range(len(items))] if has_shrunk and len(items) <= MOST_TRIALS else [items]
    for _ in range(MOST_TRIALS if has_shrunk else 4 * MOST_TRIALS):
        if not runs or not len(items):
            break
        run = runs.pop(0)
        rest = items[~np.isin(items, run)]
        if blame(rest) is not None:
            items = rest
        elif len(run) > 1:
            runs[:0] = np.array_split(run, 2)
    return items
