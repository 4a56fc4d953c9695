"""The prices of the first stage's constraints. No method needs them, so they are found when first read."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import pandas as pd

from thesis_lib._engine.model.duals import as_in_cvxpy, values_as
from thesis_lib._engine.model.named_model import NamedModel, origin_of
from thesis_lib._engine.model.naming import item_text
from thesis_lib._engine.model.shifted_program import ShiftedProgram
from thesis_lib._engine.model.shifts import can_move, with_shifts
from thesis_lib._engine.two_stage.models.cvxpy_model import OracleModel
from thesis_lib._engine.two_stage.models.model import Model
from thesis_lib._engine.two_stage.multipliers import FirstStageMultipliers
from thesis_lib._engine.two_stage.settings import Settings
from thesis_lib.algorithms.protocols import Array
from thesis_lib.errors import InputError
from thesis_lib.two_stage.directory import Constraints
from thesis_lib.two_stage.reactions import NO_DUALS


@dataclass(frozen=True)
class Prices:
    """The multipliers at an optimal `decision`."""

    model: Model
    decision: Array
    settings: Settings

    @property
    def is_integer(self) -> bool:
        return self.model.program.has_integer_recourse and not self.settings.relax

    def table(self) -> pd.Series:
        """A price for each entry of each constraint, or for each SMPS row."""
        if self.is_integer:
            raise InputError(NO_DUALS)
        written, constraints, prices = self._written, self._constraints, []
        if written.has_named_entries:
            prices = [(row, constraints.dual(row, self._duals)[0].item()) for row in constraints.by_name]
        for constraint in [] if written.has_named_entries else map(origin_of, written.first.constraints):
            if (
                id(constraint) in written.places
                and can_move(constraint)
                and len(constraint.dual_variables) == 1
            ):
                entries = written.names.entries(constraint, constraint.shape)
                names = [" at ".join(filter(None, [item_text(constraint), entry])) for entry in entries]
                prices += zip(names, constraints.dual(constraint, self._duals)[0].ravel(), strict=True)
        index = pd.Index([name for name, _ in prices], name="constraint")
        return pd.Series([price for _, price in prices], index, float, "price")

    def dual_value(self, constraint: Any, part: int) -> Any:
        if self.is_integer or not can_move(constraint):
            return None
        value = self._constraints.dual(constraint, self._duals)[part][0]
        return as_in_cvxpy(constraint, part, value)

    @cached_property
    def _written(self) -> NamedModel:
        with values_as(self.model.fixed):
            return self.model.named()

    @cached_property
    def _constraints(self) -> Constraints:
        return Constraints(self._written.first, self._written)

    @cached_property
    def _duals(self) -> dict[int, list[Array]]:
        """As for a single scenario."""
        if not self._written.first.constraints:
            return {}
        with values_as(self.model.fixed):
            return self._found(self._written)

    def _found(self, written: NamedModel) -> dict[int, list[Array]]:
        first, shifts = with_shifts(written.first)
        early = [shift for parts in shifts.values() for shift in parts]
        sizes: Any = "none" if isinstance(self.model, OracleModel) else "pilot"
        shifted = ShiftedProgram(replace(written, first=first), early, sizes=sizes, decision=self.decision)
        z = FirstStageMultipliers(self.model, shifted, self.decision, self.settings).found()
        slopes = (z @ shifted.program.first.constant.A * shifted.program.units.cost / shifted.first_units)[
            None
        ]
        return {
            key: [shifted.first_layout.values_of(u, slopes) for u in parts] for key, parts in shifts.items()
        }
