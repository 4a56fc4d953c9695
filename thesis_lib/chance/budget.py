"""How much may be removed: in each group of scenarios, the weights of those removed sum to at most a limit.

The k removals of the thesis are one group, weights of 1 and the limit k.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from thesis_lib._engine.solvers.cones import Array

Indices = Sequence[int] | np.ndarray
ROUNDING = 1e-12  # Weights such as 0.1 do not add up exactly.


@dataclass(frozen=True)
class Budget:
    weights: Array  # For each scenario.
    groups: np.ndarray  # For each scenario.
    limits: Array  # For each group.

    @classmethod
    def of(cls, removals: int, count: int) -> "Budget":
        """So many removals among `count` scenarios."""
        weights, groups = np.broadcast_to(1.0, count), np.broadcast_to(np.intp(0), count)
        return cls(weights, groups, np.array([float(removals)]))

    def room(self, removed: Indices = ()) -> Array:
        """What is left of each limit."""
        if len(removed) == 1:  # Each greedy step asks this.
            room = self.limits.copy()
            room[self.groups[removed[0]]] -= self.weights[removed[0]]
            return room
        removed = np.asarray(removed, np.intp)
        return self.limits - np.bincount(self.groups[removed], self.weights[removed], len(self.limits))

    def fits(self, removed: Indices) -> bool:
        return bool((self.room(removed) >= -ROUNDING).all())

    def allows(self, removed: Indices) -> bool:
        """Whether these scenarios may go. A group with a limit of 0 keeps even those that weigh nothing."""
        return self.fits(removed) and len(self.affordable(np.asarray(removed, np.intp))) == len(removed)

    def after(self, removed: Indices) -> "Budget":
        return Budget(self.weights, self.groups, self.room(removed))

    def affordable(self, candidates: np.ndarray) -> np.ndarray:
        """The candidates that fit, each on its own. A group with nothing left gives up none."""
        limits = self.limits[self.groups[candidates]]
        return candidates[(self.weights[candidates] <= limits + ROUNDING) & (limits > 0)]

    def first_of(self, candidates: np.ndarray) -> list[int]:
        """Each candidate in turn, if it still fits."""
        chosen, left = [], self
        for scenario in self.affordable(candidates).tolist():
            if left.fits([scenario]):
                chosen.append(scenario)
                left = left.after([scenario])
        return chosen

    def at_most(self, limit: float | Array) -> "Budget":
        return Budget(self.weights, self.groups, np.minimum(self.limits, limit))

    def sparing(self, scenarios: Indices) -> "Budget":
        """The same budget, in which these scenarios cannot be removed."""
        weights = self.weights.copy()
        weights[np.asarray(scenarios, np.intp)] = np.inf
        return Budget(weights, self.groups, self.limits)

    # What the search for the best removal asks

    @cached_property
    def most_removals(self) -> int:
        return len(self.fill(-self.weights))

    def fill(self, priorities: Array) -> np.ndarray:
        """As many scenarios as the budget allows, those of the highest priority first."""
        chosen = []
        ranked = self.affordable(np.argsort(-priorities, kind="stable"))
        for group, limit in enumerate(self.limits):
            members = ranked[self.groups[ranked] == group]
            chosen.append(members[np.cumsum(self.weights[members]) <= limit + ROUNDING])
        return np.concatenate(chosen)

    def partition(self, ranked: np.ndarray) -> list[np.ndarray]:
        """Parts of these scenarios, of which every removal leaves one whole: k + 1 for k removals.

        The parts take scenarios in turn, back and forth. One that cannot be removed is in every part. Of
        several groups of the budget, only that of the first scenario is used.
        """
        removable = self.affordable(ranked)
        always = np.setdiff1d(ranked, removable)
        if not len(removable):
            return [always]
        group = self.groups[removable[0]]
        removable = removable[self.groups[removable] == group]
        lightest = np.cumsum(np.sort(self.weights[removable]))
        count = 1 + np.count_nonzero(lightest <= self.limits[group] + ROUNDING)
        if count > len(removable):
            return [always]
        turn, seat = np.divmod(np.arange(len(removable)), count)
        seat = np.where(turn % 2, count - 1 - seat, seat)
        parts = np.split(removable[np.argsort(seat, kind="stable")], np.cumsum(np.bincount(seat))[:-1])
        return [np.append(part, always) for part in parts]

    def spending(self, firsts: np.ndarray, duplicates: np.ndarray) -> tuple[sp.csr_array, Array]:
        """The budget as rows and limits, for binaries that remove these scenarios with their duplicates.

        The unit is the lightest weight, so that equal probabilities become whole numbers.
        """
        groups = self.groups[firsts]
        limits = self.limits[groups]
        weights = np.bincount(duplicates, self.weights, len(duplicates))[firsts]
        fits = (limits > 0) & (weights <= limits + ROUNDING)
        unit = self.weights[self.weights > 1e-4 * self.limits.max()].min(initial=1.0)
        room = (self.limits + ROUNDING) / unit
        entries = np.where(fits, weights / unit, np.floor(room[groups]) + 2)
        if np.allclose(entries, entries.round(), rtol=1e-13, atol=0):
            entries, room = entries.round(), np.floor(room)
        rows = sp.csr_array((entries, (groups, np.arange(len(firsts)))), shape=(len(room), len(firsts)))
        return rows, room
