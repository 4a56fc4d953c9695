"""What a user's `callback` and `rule` see of a running solve, in the user's own units and signs."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from thesis_lib._base import callbacks
from thesis_lib._engine.two_stage.models.model import Model
from thesis_lib._engine.two_stage.search import Search
from thesis_lib.algorithms.protocols import FEASIBILITY, Array, relative_gap
from thesis_lib.two_stage.decisions import decision_vector

OUTSIDE = "The rule returned points that violate the first stage. The master's proposals replaced them."


@dataclass(frozen=True)
class Cut:
    """A plane in the first-stage Variables: `intercept`, plus each Variable times its `slope`, summed.

    group: for an optimality cut, the group of scenarios whose share of the objective the plane bounds. It
        lies below that share if the first stage minimizes, and above it if it maximizes. The shares include
        the probabilities, so those of all groups add up to the second stage's part of the objective.
        None marks a feasibility cut, which is at most zero at every feasible decision.
    """

    group: int | None
    intercept: float
    slope: dict[str, Any]

    def at(self, first_stage: Mapping[str, ArrayLike]) -> float:
        """The plane's height at a decision that is given by name."""
        return self.intercept + sum(
            float(np.vdot(slope, first_stage[name])) for name, slope in self.slope.items()
        )


@dataclass(frozen=True, kw_only=True)
class Step:
    """The state of a solve after an iteration. Decisions are given by name, as in a result.

    iteration: how many iterations are done.
    first_stage: the best decision so far; empty if there is none.
    lower_bound, upper_bound, gap: proven bounds on the optimum, and their distance as in a result.
    point, value: the last point tried, and the objective there; NaN if that is not known.
    cuts: the cuts that this point gave. Methods without cuts give none.
    proposal: for a `rule`, the optimum of the master problem. For a `callback` it is empty.
    """

    iteration: int
    first_stage: dict[str, Any]
    lower_bound: float
    upper_bound: float
    gap: float
    point: dict[str, Any]
    value: float
    cuts: tuple[Cut, ...]
    proposal: dict[str, Any]


class Observer:
    """Adapts a user's functions to the search, which works in other units and always minimizes."""

    def __init__(
        self, model: Model, callback: Callable[[Step], Any] | None, rule: Callable[[Step], Any] | None
    ) -> None:
        callbacks.check(callback, rule)
        self.model, self.callback, self.rule = model, callback, rule

    def after_iteration(self, search: Search) -> None:
        callbacks.notify(self.callback, self._step(search))

    def next_point(self, search: Search, proposal: Array) -> Array:
        """A point outside the first stage's set would give no upper bound, so the proposal replaces it."""
        first, units = self.model.first_stage, search.units[: len(proposal)]
        step = self._step(search, proposal)
        if (answer := callbacks.call(self.rule, step)) is None:
            return proposal
        x = decision_vector(self.model, answer, "The point that rule returned")
        if np.array_equal(x, first.vector(first.named(proposal * units.columns))):
            return proposal
        if (
            first.contains(x)
            and first.violation(x, replace(units, integer=units.integer & False)).broken is None
        ):
            return first.vector(first.named(x)) / units.columns
        if OUTSIDE not in search.notes:
            search.notes.append(OUTSIDE)
        return proposal

    def _step(self, search: Search, proposal: Array | None = None) -> Step:
        first, (x, cuts) = self.model.first_stage, search.latest
        columns, cost = search.units.columns[: first.size], first.sign * search.units.cost

        def named(x: Array | None) -> dict[str, Any]:
            return {} if x is None else first.named(x * columns)

        def cut(group: int, intercept: float, slope: Array) -> Cut:
            factor = 1.0 if group == FEASIBILITY else cost
            slopes = first.named_slope(factor * slope / columns)
            return Cut(None if group == FEASIBILITY else int(group), float(factor * intercept), slopes)

        lower = min(search.lower, search.upper)
        low, high = sorted([cost * lower, cost * search.upper])
        return Step(
            iteration=search.iterations,
            first_stage=named(search.incumbent),
            lower_bound=low,
            upper_bound=high,
            gap=relative_gap(abs(cost) * lower, abs(cost) * search.upper),
            point=named(x),
            value=cost * search.history[-1]["value"] if search.history else np.nan,
            cuts=() if cuts is None else tuple(map(cut, cuts.groups, cuts.intercepts, cuts.slopes)),
            proposal=named(proposal),
        )
