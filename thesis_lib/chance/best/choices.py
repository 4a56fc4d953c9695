"""What a budget means for a search: how many scenarios can go, which go together, and which cannot all go."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from thesis_lib._engine.solvers.cones import Array
from thesis_lib.chance.budget import ROUNDING, Budget
from thesis_lib.chance.pools.slacks import Scenarios


class Choices:
    def __init__(self, budget: Budget, scenarios: Scenarios) -> None:
        self.budget, self._scenarios = budget, scenarios

    @cached_property
    def most_removals(self) -> int:
        return len(self.fill(-self.budget.weights))

    @cached_property
    def duplicates(self) -> np.ndarray:
        """For each scenario, the first one with the same data in the same group. They go or stay together."""
        tables = [data.reshape(len(data), -1) for data in self._scenarios.values()]
        keys = np.ascontiguousarray(np.column_stack([*tables, self.budget.groups]) + 0.0)
        records = keys.view(f"V{keys.itemsize * keys.shape[1]}").ravel()
        _, firsts, kinds = np.unique(records, return_index=True, return_inverse=True)
        return firsts[kinds]

    def fill(self, priorities: Array) -> np.ndarray:
        """As many scenarios as the budget allows, those of the highest priority first."""
        budget, chosen = self.budget, []
        ranked = budget.affordable(np.argsort(-priorities, kind="stable"))
        for group, limit in enumerate(budget.limits):
            members = ranked[budget.groups[ranked] == group]
            chosen.append(members[np.cumsum(budget.weights[members]) <= limit + ROUNDING])
        return np.concatenate(chosen)

    def partition(self, ranked: np.ndarray) -> list[np.ndarray]:
        """Parts of these scenarios, of which every removal leaves one whole: k + 1 for k removals.

        The parts take scenarios in turn, back and forth. One that cannot be removed is in every part. Of
        several groups of the budget, only that of the first scenario is used.
        """
        budget = self.budget
        removable = budget.affordable(ranked)
        always = np.setdiff1d(ranked, removable)
        if not len(removable):
            return [always]
        group = budget.groups[removable[0]]
        removable = removable[budget.groups[removable] == group]
        lightest = np.cumsum(np.sort(budget.weights[removable]))
        count = 1 + np.count_nonzero(lightest <= budget.limits[group] + ROUNDING)
        if count > len(removable):
            return [always]
        turn, seat = np.divmod(np.arange(len(removable)), count)
        seat = np.where(turn % 2, count - 1 - seat, seat)
        parts = np.split(removable[np.argsort(seat, kind="stable")], np.cumsum(np.bincount(seat))[:-1])
        return [np.append(part, always) for part in parts]

    def spending(self, firsts: np.ndarray) -> tuple[sp.csr_array, Array]:
        """The budget as rows and limits, for binaries that remove these scenarios with their duplicates.

        The unit is the lightest weight, so that equal probabilities become whole numbers.
        """
        budget, groups = self.budget, self.budget.groups[firsts]
        limits = budget.limits[groups]
        weights = np.bincount(self.duplicates, budget.weights, len(self.duplicates))[firsts]
        fits = (limits > 0) & (weights <= limits + ROUNDING)
        unit = budget.weights[budget.weights > 1e-4 * budget.limits.max()].min(initial=1.0)
        room = (budget.limits + ROUNDING) / unit
        entries = np.where(fits, weights / unit, np.floor(room[groups]) + 2)
        if np.allclose(entries, entries.round(), rtol=1e-13, atol=0):
            entries, room = entries.round(), np.floor(room)
        rows = sp.csr_array((entries, (groups, np.arange(len(firsts)))), shape=(len(room), len(firsts)))
        return rows, room
