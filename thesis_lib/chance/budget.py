"""How much may be removed: in each group of scenarios, the weights of those removed sum to at most a limit.

The k removals of the thesis are one group, weights of 1 and the limit k.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from thesis_lib._engine.solvers.cones import Array

Indices = Sequence[int] | np.ndarray
ROUNDING = 1e-12  # Weights such as 0.1 do not add up exactly.


@dataclass(frozen=True, slots=True)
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
