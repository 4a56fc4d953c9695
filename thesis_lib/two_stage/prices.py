"""The prices of the first stage's constraints. No method needs them, so they are found when first read."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from thesis_lib._engine.model.duals import as_in_cvxpy
from thesis_lib._engine.model.named_model import NamedModel, origin_of
from thesis_lib._engine.model.naming import item_text
from thesis_lib._engine.model.shifts import can_move
from thesis_lib._engine.two_stage.models.model import DualMaps, Model
from thesis_lib._engine.two_stage.responses import OptimalResponses
from thesis_lib.algorithms.protocols import Array
from thesis_lib.errors import InputError
from thesis_lib.two_stage.directory import Constraints
from thesis_lib.two_stage.reactions import NO_DUALS


@dataclass(frozen=True)
class Prices:
    """Those of a `model` at the optimum of the `responses`."""

    model: Model
    responses: OptimalResponses

    @property
    def is_integer(self) -> bool:
        return self.responses.program.has_integer_recourse

    def table(self) -> pd.Series:
        """A price for each entry of each constraint, or for each SMPS row."""
        if self.is_integer:
            raise InputError(NO_DUALS)
        written, constraints, prices = self._written, self._constraints, []
        if written.has_named_entries:
            prices = [(row, self._dual(row)[0].item()) for row in constraints.by_name]
        for constraint in [] if written.has_named_entries else map(origin_of, written.first.constraints):
            if (
                id(constraint) in written.places
                and can_move(constraint)
                and len(constraint.dual_variables) == 1
            ):
                entries = written.names.entries(constraint, constraint.shape)
                names = [" at ".join(filter(None, [item_text(constraint), entry])) for entry in entries]
                prices += zip(names, self._dual(constraint)[0].ravel(), strict=True)
        index = pd.Index([name for name, _ in prices], name="constraint")
        return pd.Series([price for _, price in prices], index, float, "price")

    def dual_value(self, constraint: Any, part: int) -> Any:
        if self.is_integer or not can_move(constraint):
            return None
        value = self._dual(constraint)[part][0]
        return as_in_cvxpy(constraint, part, value)

    @cached_property
    def _written(self) -> NamedModel:
        return self.model.named()

    @cached_property
    def _constraints(self) -> Constraints:
        return Constraints(self._written.first, self._written)

    @cached_property
    def _maps(self) -> DualMaps:
        return self.model.dual_maps(is_first=True)

    def _dual(self, wanted: Any) -> list[Array]:
        """As for a single scenario."""
        return self._constraints.dual(wanted, self._maps, self.responses.first_multipliers()[None])
