"""The `dual_value` of a user's constraint, which is found when it is first read."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from thesis_lib._engine.model.cone_programs import solved, with_fixed
from thesis_lib._engine.model.expressions import dense
from thesis_lib._engine.solvers.cones import Array, ConeProgram, rows_of
from thesis_lib.errors import SolverError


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
    changed = {
        p: p.value for p, value in values.items() if p.value is None or (dense(p.value) != value).any()
    }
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
