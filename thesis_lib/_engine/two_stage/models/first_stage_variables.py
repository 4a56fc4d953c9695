"""The first stage of a cvxpy model, whose decision fills in the user's Variables."""

from collections import Counter
from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from thesis_lib._base.display import abridged
from thesis_lib._engine.model.compiling import Compilation, changed_parameters, present_values
from thesis_lib._engine.model.expressions import DOMAIN_TOLERANCE, dense, evaluate
from thesis_lib._engine.model.measures import StandIn, has_stand_ins
from thesis_lib._engine.model.units.scaling import Units
from thesis_lib._engine.model.units.sizes import Sizes
from thesis_lib._engine.model.verifying import Solution, Violation
from thesis_lib._engine.two_stage.models.model import DECISION_TOLERANCE
from thesis_lib.algorithms.protocols import Array
from thesis_lib.errors import InputError


class FirstStageVariables:
    """A `NamedFirstStage`. x is the first `size` columns of the compiled stage.

    A decision by name leaves out the stand-ins of measures, and is not held against their constraints.
    """

    def __init__(self, problem: cp.Problem) -> None:
        if all(isinstance(variable, StandIn) for variable in problem.variables()):
            raise InputError(
                "first_stage mentions no Variable, so nothing is decided before the scenario is known. "
                "Mention each first-stage Variable in its objective or constraints, if only as 0 * sum(x)."
            )
        self.problem = problem
        self.variables = problem.variables()
        self._compilation = Compilation(problem, quadratic=True, where="first_stage")
        self.compiled, self._fixed = self._compilation.at({}), present_values(problem.parameters(), ())
        self.layout, self.sign = self.compiled.layout, self.compiled.sign
        self.size, self.integer = self.layout.size, self.layout.integer
        self.names = _distinct([variable.name() for variable in self.variables])
        self._stand_ins = {
            n: v for n, v in zip(self.names, self.variables, strict=True) if isinstance(v, StandIn)
        }

    def current(self) -> "FirstStageVariables":
        """For the present values of the Parameters."""
        if not changed_parameters(self._fixed):
            return self
        other = copy(self)
        other.compiled, other._fixed = self._compilation.at({}), present_values(self._fixed, ())
        return other

    def cost(self, x: Array, size: float = 1.0) -> float:
        if self.compiled.stage.shape[1] == self.size:
            return self.compiled.stage.constant.objective(x)
        objective, values = self.problem.objective.expr, self.layout.unpack(x) | self._fixed
        return self.sign * evaluate(objective, {}, values, domain_tolerance=DOMAIN_TOLERANCE * size).item()

    def contains(self, x: Array) -> bool:
        """The entries of x may have been rounded to six digits of the largest."""
        largest = np.abs(x).max()
        size = largest + min(1.0, 100 * largest or 1.0)
        sizes = Sizes(np.full(self.size, 10 * size), 1.0)
        is_within_bounds = np.abs(x - self.layout.clipped(x)).max() <= DECISION_TOLERANCE * size
        solution = Solution(self.layout, replace(Units.ones(self.size), sizes=sizes), {}, x)
        own = [constraint for constraint in self.problem.constraints if not has_stand_ins(constraint)]
        objective = (
            cp.Minimize(sum(map(cp.sum, self.variables))) if self._stand_ins else self.problem.objective
        )
        return bool(is_within_bounds) and solution.violation(cp.Problem(objective, own)).broken is None

    def violation(self, x: Array, units: Units) -> Violation:
        return Solution(self.layout, units, {}, x).violation(self.problem)

    def named(self, x: Array) -> dict[str, Any]:
        return self._by_name(self.layout.clipped(x))

    def named_slope(self, slope: Array) -> dict[str, Any]:
        """The two entries of a symmetric Variable that share a column share its slope."""
        columns = np.concatenate([self.layout.columns(variable).ravel() for variable in self.variables])
        return self._by_name(slope / np.bincount(columns[columns >= 0]))

    def _by_name(self, x: Array) -> dict[str, Any]:
        values = zip(self.names, self.layout.unpack(x).values(), strict=True)
        return {name: v if v.ndim else float(v) for name, v in values if name not in self._stand_ins}

    def vector(self, decision: Mapping[Any, Any]) -> Array:
        name_of = {id(variable): name for variable, name in zip(self.variables, self.names, strict=True)}
        given = {name_of.get(id(key), str(key)): value for key, value in decision.items()}
        own = [name for name in self.names if name not in self._stand_ins]
        if set(given) - set(self._stand_ins) != set(own):
            raise InputError(
                f"The decision gives {abridged(given)}, but the first-stage Variables are "
                f"{abridged(own)}. Give a value for each, by Variable or by name."
            )
        given = {name: np.zeros(variable.shape) for name, variable in self._stand_ins.items()} | given
        pairs = zip(self.names, self.variables, strict=True)
        values = [_checked_value(name, variable, given[name]) for name, variable in pairs]
        x = self.layout.pack(values)
        for name, value, stored in zip(self.names, values, self.layout.unpack(x).values(), strict=True):
            if not np.allclose(value, stored):
                raise InputError(f"The decision's {name} lacks the symmetry or the zeros of its Variable.")
        return x

    def assign(self, x: Array | None) -> None:
        self.layout.assign(None if x is None else self.layout.clipped(x))

    def describe(self) -> dict[str, str]:
        own = {n: v for n, v in zip(self.names, self.variables, strict=True) if n not in self._stand_ins}
        return {
            "sense": "minimize" if self.sign > 0 else "maximize",
            "first-stage variables": listed(list(own.values()), list(own)),
        }


def listed(leaves: list[Any], names: list[str] | None = None) -> str:
    """Variables or Parameters with their shapes, as in `x (2, 3), t`."""

    def shown(leaf: Any, name: str) -> str:
        kind = [word for word in ("boolean", "integer") if leaf.attributes[word]]
        details = ", ".join([*([" x ".join(map(str, leaf.shape))] if leaf.shape else []), *kind])
        return f"{name} ({details})" if details else name

    return abridged(map(shown, leaves, names or [leaf.name() for leaf in leaves]), most=30)


def _distinct(names: list[str]) -> list[str]:
    """Number the Variables that share a name, so that none hides another in a result."""
    seen: Counter[str] = Counter()
    result = []
    for name in names:
        seen[name] += 1
        result.append(name if seen[name] == 1 else f"{name} #{seen[name]}")
    return result


def _checked_value(name: str, variable: cp.Variable, value: Any) -> Array:
    try:
        array = dense(value)
    except (TypeError, ValueError):
        raise InputError(f"The decision's {name} is not an array of numbers: {value!r}.") from None
    if array.squeeze().shape != tuple(length for length in variable.shape if length != 1):
        raise InputError(f"The decision's {name} has shape {array.shape}, but needs {variable.shape}.")
    if not np.isfinite(array).all():
        raise InputError(f"The decision's {name} holds NaN or infinity. Give finite values.")
    return array.reshape(variable.shape)
