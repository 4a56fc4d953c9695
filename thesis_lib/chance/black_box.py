"""A convex constraint known only through its values and subgradients (Kůdela 2019, section 4.3.3)."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from thesis_lib._engine.solvers.cones import Array
from thesis_lib.errors import InputError


@dataclass(frozen=True, eq=False)
class BlackBox:
    """The chance constraint g(x, xi) <= 0, for `method="linearized"`. g must be convex in x.

    `value(x, scenarios)` gets a value of `variable` and several scenarios of `parameter`, first axis first.
    It returns g with shape (scenarios,), or (scenarios, rows) for a joint constraint. `subgradient(x,
    scenario)` gets one scenario, and returns an array of shape x.shape or (rows, *x.shape).
    """

    variable: cp.Variable
    parameter: cp.Parameter
    value: Callable[[Array, Array], Any]
    subgradient: Callable[[Array, Array], Any]

    def __post_init__(self) -> None:
        if not isinstance(self.variable, cp.Variable) or not isinstance(self.parameter, cp.Parameter):
            raise InputError("A BlackBox takes one cvxpy Variable and one Parameter, in this order.")
        if not callable(self.value) or not callable(self.subgradient):
            raise InputError("The value and the subgradient of a BlackBox must be functions of (x, xi).")

    def variables(self) -> list[cp.Variable]:
        return [self.variable]

    def parameters(self) -> list[cp.Parameter]:
        return [self.parameter]

    def values(self, point: Mapping[Any, Array], scenarios: Mapping[Any, Array], first: int) -> Array:
        """`value`, checked, with shape (scenarios, rows). `first` is the number of the first scenario."""
        data = scenarios[self.parameter]
        values = np.asarray(self.value(point[self.variable].copy(), data), dtype=float)
        if values.ndim not in (1, 2) or len(values) != len(data):
            raise InputError(
                f"The value of the BlackBox has shape {values.shape} for {len(data)} scenarios. "
                "Return one number, or one row of numbers, for each scenario."
            )
        values = values.reshape(len(data), -1)
        if np.isnan(values).any():
            raise InputError(
                "The value of the BlackBox is NaN in scenario "
                f"{first + np.isnan(values).any(axis=1).argmax()} "
                f"at x = {point[self.variable]}. Add constraints that keep x in its domain."
            )
        return values

    def subgradients(self, point: Mapping[Any, Array], rows: int) -> Array:
        """`subgradient`, checked, with shape (rows, *variable.shape). `point` holds the scenario too."""
        slopes = np.asarray(self.subgradient(point[self.variable].copy(), point[self.parameter]), dtype=float)
        shape = (rows, *self.variable.shape)
        if [k for k in slopes.shape if k != 1] != [k for k in shape if k != 1]:
            raise InputError(f"The subgradient of the BlackBox has shape {slopes.shape}, but needs {shape}.")
        return slopes.reshape(shape)
