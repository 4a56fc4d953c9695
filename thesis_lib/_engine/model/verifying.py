"""A solution held against the user's own expressions, whatever became of them on the way to a solver.

A violation is tolerated if moving the continuous variables by a millionth of their sizes changes the row by
as much. That is the same test in all units and for every atom. Integers are rounded and stay put, so a large
M does not loosen the check.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from thesis_lib._engine.model.expressions import evaluate
from thesis_lib._engine.model.lifting import parametric_bounds
from thesis_lib._engine.model.rows import violations
from thesis_lib._engine.model.units.scaling import Units
from thesis_lib._engine.model.variables import Layout
from thesis_lib.algorithms.protocols import Array

TOLERANCE = 1e-6
ROUNDING = 1e-13  # by which integers move, for the rounding errors of their rows
_SOLVERS_ACCURACY = 1e-8
_NUDGES = 4


class Violation(NamedTuple):
    """The largest violation in the user's units, and a constraint that is violated beyond the tolerance."""

    largest: float = 0.0
    broken: Any = None

    def __or__(self, other: "Violation") -> "Violation":
        return Violation(
            max(self.largest, other.largest), other.broken if self.broken is None else self.broken
        )


class Solution:
    """Values for the columns of a layout: `x` for the first, and a row of `y` for each scenario for the rest.

    They are moved into the Variables' own bounds, and rounded where the `units` say integer.
    """

    def __init__(
        self, layout: Layout, units: Units, scenarios: Mapping[Any, Array], x: Array, y: Array | None = None
    ) -> None:
        self._layout, self._scenarios, self._shared = layout, scenarios, len(x)
        self._sizes, self._integer = units.sizes.columns[: layout.size] / 10, units.integer[: layout.size]
        self._bounds = layout.bounds()
        self.x = self._tidied(x, slice(len(x)))
        own = np.empty((1, 0)) if y is None else y[:, : layout.size - len(x)]
        self.y = self._tidied(own, slice(len(x), None))
        self.leaves = self._by_leaf(self.x, self.y)

    def violation(self, problem: cp.Problem) -> Violation:
        """Of the problem's constraints, and of what its Variables and its atoms' domains imply."""
        found = Violation()
        for constraint in [*problem.constraints, *_implied(problem.variables())]:
            found |= self._violation(constraint)
        if not np.isfinite(self.values(problem.objective.expr)).all():
            found |= self._outside_domain([problem.objective.expr])
        return found

    def values(self, expression: cp.Expression) -> Array:
        return evaluate(expression, *self.leaves)

    def least_values(self, expression: cp.Expression) -> Array:
        """The same, if y may move within a solver's accuracy. Near zero, that matters to a square root."""
        nearby = (self._by_leaf(self.x, y) for _, y in self._nudged(_SOLVERS_ACCURACY, clipped=True))
        return np.fmin.reduce(
            [self.values(expression), *(evaluate(expression, *leaves) for leaves in nearby)]
        )

    def _violation(self, constraint: Any) -> Violation:
        excess = violations(constraint, *self.leaves)
        found = Violation() if (excess < np.inf).all() else self._outside_domain(constraint.args)
        excess = np.where(excess < np.inf, excess, 0.0)
        is_open = excess > 0
        for x, y in self._nudged(TOLERANCE) if is_open.any() else ():
            with np.errstate(invalid="ignore"):
                change = np.abs(violations(constraint, *self._by_leaf(x, y)) - excess)
            is_open &= ~(np.isfinite(change) & (excess <= change))
            if not is_open.any():
                break
        return found | Violation(float(excess.max(initial=0.0)), constraint if is_open.any() else None)

    def _outside_domain(self, expressions: Sequence[cp.Expression]) -> Violation:
        """A value that is infinite says nothing of how far off the point is. The atom's domain does."""
        found = Violation()
        for constraint in (constraint for expression in expressions for constraint in expression.domain):
            found |= self._violation(constraint)
        return found

    def _nudged(self, share: float, clipped: bool = False) -> Iterator[tuple[Array, Array]]:
        """All up, all down, and then in directions that cannot all cancel in a row."""
        shared, rng = self._shared, np.random.default_rng(0)
        shares = np.where(self._integer, ROUNDING, share)
        for turn in range(_NUDGES + 2):
            steps = shares * ((-1) ** turn if turn < 2 else rng.uniform(-1, 1, len(shares)))
            x = self.x + steps[:shared] * (np.abs(self.x) + self._sizes[:shared])
            y = self.y + steps[shared:] * (np.abs(self.y) + self._sizes[shared:])
            yield x, self._tidied(y, slice(shared, None)) if clipped else y

    def _tidied(self, values: Array, columns: slice) -> Array:
        lower, upper = (bound[columns] for bound in self._bounds)
        if (integer := self._integer[columns]).any():
            values = np.where(integer, np.round(values) + 0.0, values)
        return np.clip(values, lower, upper)

    def _by_leaf(self, x: Array, y: Array) -> tuple[dict[Any, Array], dict[Any, Array]]:
        """The arguments of `evaluate`: the leaves that vary by scenario, and the others."""
        varying, shared = dict(self._scenarios), {}
        for variable in self._layout.variables:
            columns = self._layout.columns(variable)
            if columns.max(initial=-1) < len(x):
                shared[variable] = np.append(x, 0.0)[columns]
            else:
                varying[variable] = np.where(columns >= 0, y[:, np.maximum(columns - len(x), 0)], 0.0)
        return varying, shared


def _implied(variables: list[cp.Variable]) -> list[cp.Constraint]:
    implied = [constraint for variable in variables for constraint in parametric_bounds(variable)]
    implied += [variable >> 0 for variable in variables if variable.attributes["PSD"]]
    return implied + [variable << 0 for variable in variables if variable.attributes["NSD"]]
