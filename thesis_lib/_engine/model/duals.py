"""The prices of a user's constraints, and their relaxations, through a new Variable u that shifts each.

The multiplier of a constraint is the slope of the optimal value in u at u = 0, and the least u at which
a model becomes feasible is the relaxation that it needs. Both are thus found in the user's own entries,
whatever rows the constraint is compiled to.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy import constraints as kinds

from thesis_lib._engine.model.compiling import changed_parameters
from thesis_lib._engine.model.cone_programs import solved, with_fixed
from thesis_lib._engine.solvers.cones import Array, ConeProgram, rows_of
from thesis_lib.errors import SolverError

_AT_MOST_ZERO = (kinds.Inequality, kinds.NonPos, kinds.Equality, kinds.Zero)
_CONES = (kinds.NonNeg, kinds.PSD, kinds.SOC, kinds.ExpCone, kinds.PowCone3D, kinds.PowConeND)


def can_move(constraint: cp.Constraint) -> bool:
    return isinstance(constraint, _AT_MOST_ZERO + _CONES)


def shifted(constraint: Any) -> tuple[cp.Constraint, list[cp.Variable]]:
    """The constraint with a Variable for each part of its `dual_value`, signed as cvxpy signs that."""
    if isinstance(constraint, _AT_MOST_ZERO):
        u = cp.Variable(constraint.shape)
        is_equation = isinstance(constraint, kinds.Equality | kinds.Zero)
        return (constraint.expr + u == 0 if is_equation else constraint.expr + u <= 0), [u]
    if not can_move(constraint):
        return constraint, []
    shifts = [cp.Variable(arg.shape) for arg in constraint.args]
    return constraint.copy([arg - u for arg, u in zip(constraint.args, shifts, strict=True)]), shifts


def with_shifts(stage: cp.Problem) -> tuple[cp.Problem, dict[int, list[cp.Variable]]]:
    """The stage with each constraint shifted, and the shifts by the constraint's id."""
    moved = {constraint.id: shifted(constraint) for constraint in stage.constraints}
    problem = cp.Problem(stage.objective, [moved[constraint.id][0] for constraint in stage.constraints])
    return problem, {key: shifts for key, (_, shifts) in moved.items()}


def slack_shape(constraint: Any) -> tuple[int, ...]:
    """One slack for each entry of an inequality or equation, and one for each cone."""
    if isinstance(constraint, kinds.PSD | kinds.PowConeND):
        return ()
    return tuple(constraint.expr.shape if isinstance(constraint, _AT_MOST_ZERO) else constraint.args[0].shape)


def loosened(constraint: Any, u: cp.Expression) -> list[cp.Constraint]:
    """The constraint with room u >= 0: either way for an equation, and towards its inside for a cone."""
    args = constraint.args
    match constraint:
        case kinds.Inequality() | kinds.NonPos():
            return [constraint.expr <= u]
        case kinds.Equality() | kinds.Zero():
            return [constraint.expr <= u, constraint.expr >= -u]
        case kinds.NonNeg():
            return [constraint.expr >= -u]
        case kinds.PSD():
            return [constraint.expr + u * np.eye(args[0].shape[-1]) >> 0]
        case kinds.SOC() | kinds.PowConeND():
            return [constraint.copy([args[0] + u, args[1]])]
        case kinds.ExpCone():
            return [constraint.copy([args[0] - u, args[1] + u, args[2] + u])]
        case kinds.PowCone3D():
            return [constraint.copy([args[0] + u, args[1] + u, args[2]])]
    return [constraint]


def fill_in(constraints: Iterable[cp.Constraint], find: Callable[[Any, int], Any] | None) -> None:
    """Let each part of each `dual_value` come from `find(constraint, part)`, or clear it."""
    for constraint in constraints:
        constraint.dual_variables = [
            _Pending(dual.shape, None if find is None else partial(find, constraint, part))
            for part, dual in enumerate(constraint.dual_variables)
        ]


def as_in_cvxpy(constraint: Any, part: int, value: Array) -> Array:
    """cvxpy gives even one second-order cone an axis of cones."""
    if isinstance(constraint, cp.SOC) and value.ndim < 2:
        return value.reshape((-1,) if part == 0 else (1, -1) if constraint.axis else (-1, 1))
    return value


def multipliers(program: ConeProgram, columns: Any, values: Array) -> Array:
    """With some columns fixed. A row that is left without a variable has the multiplier zero."""
    rest = with_fixed(program, columns, values)
    is_equation = rows_of(rest.cones, "zero")
    is_settled = (is_equation | rows_of(rest.cones, "nonneg")) & (abs(rest.A).sum(axis=1) == 0)
    solution = solved(replace(rest, b=np.where(is_settled, ~is_equation, rest.b)))
    if solution.status != "optimal" or solution.z is None:
        raise SolverError(f"The constraints' prices were not found: their program was {solution.status}.")
    return solution.z * ~is_settled


@contextmanager
def values_as(values: dict[cp.Parameter, Array]) -> Iterator[None]:
    """The user may have changed a Parameter between the solve and the first look at a price."""
    changed = {parameter: parameter.value for parameter in changed_parameters(values)}
    try:
        for parameter in changed:
            parameter.save_value(values[parameter])
        yield
    finally:
        for parameter, value in changed.items():
            parameter.save_value(value)


class _Pending(cp.Variable):
    """A constraint's dual Variable, which finds its value when that is first read."""

    def __init__(self, shape: tuple[int, ...], find: Callable[[], Any] | None) -> None:
        super().__init__(shape)
        self._find = find

    @property
    def value(self) -> Any:
        if self._find is not None:
            self.save_value(self._find())
        return self._value

    @value.setter
    def value(self, value: Any) -> None:
        self.save_value(value)

    def save_value(self, val: Any, sparse_path: bool = False) -> None:
        self._value, self._find = val, None

    def __getstate__(self) -> dict[str, Any]:
        """A copy, such as one for a Dask worker, does not take the whole model along."""
        return vars(self) | {"_find": None}
