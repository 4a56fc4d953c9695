"""Constraints that a new Variable u moves, from which prices and relaxations are read.

The multiplier of a constraint is the slope of the optimal value in u at u = 0, and the least u at which
a model becomes feasible is the relaxation that it needs. Both are thus found in the user's own entries,
whatever rows the constraint is compiled to.
"""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy import constraints as kinds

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
