"""The checked options of a solve, and the `RemovalBudget` of removals that they allow.

In each group of scenarios, the weights of those removed sum to at most a limit. The k removals of the thesis
are one group, weights of 1 and the limit k.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from thesis_lib._base.stored import FilePath
from thesis_lib._engine.chance.statement import ScenarioArrays, Statement
from thesis_lib._engine.solvers.cones import Array
from thesis_lib._engine.solvers.external import Solver
from thesis_lib.algorithms.discarding import Removal

Indices = Sequence[int] | np.ndarray
ROUNDING = 1e-12  # Weights such as 0.1 do not add up exactly.


@dataclass(frozen=True)
class RemovalBudget:
    weights: Array  # For each scenario.
    groups: np.ndarray  # For each scenario.
    limits: Array  # For each group.

    @classmethod
    def of(cls, removals: int, count: int) -> "RemovalBudget":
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

    def after(self, removed: Indices) -> "RemovalBudget":
        return RemovalBudget(self.weights, self.groups, self.room(removed))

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

    def at_most(self, limit: float | Array) -> "RemovalBudget":
        return RemovalBudget(self.weights, self.groups, np.minimum(self.limits, limit))

    def sparing(self, scenarios: Indices) -> "RemovalBudget":
        """The same budget, in which these scenarios cannot be removed."""
        weights = self.weights.copy()
        weights[np.asarray(scenarios, np.intp)] = np.inf
        return RemovalBudget(weights, self.groups, self.limits)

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


class Margin(NamedTuple):
    """Tightens each chance row by so many of its standard deviations, as these are at some decision."""

    deviations: float
    at: dict[cp.Variable, Array]


@dataclass(frozen=True)
class Options:
    method: str
    removals: int  # The most scenarios to remove, in all groups together.
    limits: tuple[float, ...]  # The same for each group of chance constraints, or else the most probability.
    by_probability: bool
    epsilon: float | None  # Of "cvar", or the most violation on `validation`.
    validation: ScenarioArrays | None
    delta: float | None  # None leaves it to the method.
    gamma: float
    tuned: bool
    workers: int
    time_limit: float
    checkpoint: FilePath | None
    progress: bool
    # The user's functions, adapted by `chance.steps`. Both take the run first.
    callback: Callable[..., None] | None = None
    rule: Callable[..., Removal] | None = None
    gap: float | None = None
    solver: Solver | None = None
    counts_violated: bool = (
        False  # The removals are the k of Theorem 4.2.12, so those that hold are not counted.
    )
    wants_rank: bool = False  # The guarantee needs the support rank, which the compiled model shows.
    is_candidate: bool = False  # For the hold-out test, which judges a decision however it was found.
    margin: Margin | None = None
    is_first_pass: bool = False  # A modest effort, whose answer stands if the exact search runs out of time.

    @property
    def has_functions(self) -> bool:
        return self.callback is not None or self.rule is not None

    @property
    def seeks_best(self) -> bool:
        """Whether the solve looks for the best removal and bounds it, with whatever effort."""
        return self.method in ("auto", "big_m") or self.gap is not None

    @property
    def is_exact(self) -> bool:
        """Whether the best removal is asked for, or one that is proven to be close to it."""
        return (self.method == "big_m" or self.gap is not None) and not self.is_first_pass

    @property
    def is_patient(self) -> bool:
        """Whether only a closed gap or the time limit ends the search for the best removal."""
        has_time = self.method == "auto" and self.time_limit < np.inf
        return self.is_exact or (has_time and not (self.is_candidate or self.is_first_pass))

    def budget(self, statement: Statement) -> RemovalBudget:
        budget = RemovalBudget.of(self.removals, statement.count)
        return RemovalBudget(
            weights=statement.weights if self.by_probability else budget.weights,
            groups=budget.groups if statement.scenario_groups is None else statement.scenario_groups,
            limits=np.pad(np.array(self.limits, float), (0, len(statement.groups) - len(self.limits))),
        )

    def without_removals(self) -> "Options":
        """For a solve in which every scenario holds."""
        method = "pool_discard" if self.method == "big_m" else self.method
        return replace(self, method=method, removals=0, limits=(0.0,) * len(self.limits))

    def for_candidate(self, shares: Array, count: int, margin: Margin | None = None) -> "Options":
        """For a decision that gives up these shares of `count` scenarios, group by group."""
        options = replace(self, wants_rank=False, is_candidate=True, margin=margin)
        if self.method == "cvar":
            return replace(options, epsilon=max(float(shares[0]), 1 / (count + 1)))
        limits = np.floor(shares * count + 0.5).clip(0, count - 1)
        return replace(options, removals=int(limits.sum()), limits=tuple(limits.tolist()))
