"""A user's oracle, as the methods need it."""

from copy import copy

import numpy as np

from thesis_lib._base import checks
from thesis_lib._engine.model.units.scaling import Units
from thesis_lib.algorithms.protocols import Array, Indices, RecourseOracle, RecourseValues
from thesis_lib.errors import InputError


class CheckedOracle:
    """A user's oracle, with its answers checked and turned into costs."""

    def __init__(self, oracle: RecourseOracle, sign: float) -> None:
        self.inner, self.sign = oracle, sign
        self.scenario_count = checks.whole_number("The oracle's scenario_count", oracle.scenario_count, 1)
        self.numbers = np.arange(self.scenario_count)  # for messages
        size = getattr(oracle, "block_size", None)
        self.block_size = (
            self.scenario_count if size is None else checks.whole_number("The oracle's block_size", size, 1)
        )
        self._columns: Array | float = 1.0
        self._cost = 1.0

    def in_units(self, units: Units) -> "CheckedOracle":
        scaled = copy(self)
        scaled._columns, scaled._cost = units.columns, units.cost
        return scaled

    def subset(self, scenarios: Indices) -> "CheckedOracle | None":
        """None if the user's oracle cannot be divided."""
        if not hasattr(self.inner, "subset") or (inner := self.inner.subset(scenarios.copy())) is None:
            return None
        if not isinstance(inner, RecourseOracle) or inner.scenario_count != len(scenarios):
            raise InputError(
                f"The oracle's subset must return an oracle whose scenario_count is {len(scenarios)}, the "
                "number of scenarios that it was given."
            )
        part = copy(self)
        part.inner, part.scenario_count, part.numbers = inner, len(scenarios), self.numbers[scenarios]
        return part

    def solve(self, x: Array, scenarios: Indices) -> RecourseValues:
        x = x * self._columns
        answer = self.inner.solve(x.copy(), scenarios.copy())
        if not isinstance(answer, RecourseValues):
            raise InputError(f"The oracle returned a {type(answer).__name__}. Return a tl.RecourseValues.")
        count = len(scenarios)
        values = self._checked("values", answer.values, (count,))
        slopes = self._checked("slopes", answer.slopes, (count, len(x)))
        if answer.intercepts is None:
            intercepts = values - slopes @ x
        else:
            intercepts = self._checked("intercepts", answer.intercepts, (count,))
        heights = intercepts + slopes @ x
        above = (heights > values) & ~np.isclose(heights, values, 1e-6, 1e-6 * (1 + np.abs(slopes @ x)))
        for wrong, problem in (
            (np.isnan(values), "a NaN value"),
            (
                ~np.isfinite(heights) & (values > -np.inf),
                "no finite cut (an infeasible one needs intercepts)",
            ),
            ((values == np.inf) & (heights <= 0), "a feasibility cut that does not cut off x"),
            (np.isfinite(values) & above, "a cut that passes its value at x"),
        ):
            if wrong.any():
                raise InputError(f"The oracle gave scenario {self.numbers[scenarios[wrong][0]]} {problem}.")
        return RecourseValues(
            values / self._cost, slopes * (self._columns / self._cost), intercepts / self._cost
        )

    react = solve  # Its reactions are its own secret, so only the values are of use.

    def _checked(self, name: str, values: Array, shape: tuple[int, ...]) -> Array:
        array = np.asarray(values, dtype=np.float64)
        if array.shape != shape:
            raise InputError(
                f"The oracle's {name} have shape {array.shape}, but need {shape}: a row for each scenario "
                "asked, and in the slopes a column for each entry of x."
            )
        return array if self.sign > 0 else -array
