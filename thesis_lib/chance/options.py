"""The options of a solve, once they have been checked and the number of removals is known."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from thesis_lib._base.stored import FilePath
from thesis_lib._engine.solvers.cones import Array
from thesis_lib.algorithms.discarding import Removal
from thesis_lib.chance.budget import Budget
from thesis_lib.chance.statement import Scenarios, Statement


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
    validation: Scenarios | None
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
    def is_exact(self) -> bool:
        """Whether the best removal is asked for, or one that is proven to be close to it."""
        return (self.method == "big_m" or self.gap is not None) and not self.is_first_pass

    @property
    def is_patient(self) -> bool:
        """Whether only a closed gap or the time limit ends the search for the best removal."""
        has_time = self.method == "auto" and self.time_limit < np.inf
        return self.is_exact or (has_time and not (self.is_candidate or self.is_first_pass))

    def budget(self, statement: Statement) -> Budget:
        budget = Budget.of(self.removals, statement.count)
        return Budget(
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
