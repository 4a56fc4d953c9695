"""A named model with shifts (see `shifts`) as a `Program` in units near one."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import cvxpy as cp
import numpy as np

from thesis_lib._base.clock import Clock
from thesis_lib._engine.model.compiling import compile_stage
from thesis_lib._engine.model.cone_programs import with_fixed
from thesis_lib._engine.model.named_model import NamedModel
from thesis_lib._engine.model.program import Program
from thesis_lib._engine.model.stage import Indices, Stage
from thesis_lib._engine.model.units import pilot
from thesis_lib._engine.model.units.scaling import Units
from thesis_lib._engine.model.units.sizes import Sample, Sizes, fitted
from thesis_lib._engine.solvers.cones import Array


class ShiftedProgram:
    """In each stage the shifts follow the decision, in the columns `early` and `late`.

    `sizes` says where the units come from: the "data" alone, which suits a model without an optimum, a
    "pilot" solve, or "none" to keep the user's. No loose limit is set aside.
    """

    def __init__(
        self,
        model: NamedModel,
        early: Sequence[cp.Variable] = (),
        late: Sequence[cp.Variable] = (),
        *,
        quadratic: bool = True,
        sizes: Literal["data", "pilot", "none"] = "pilot",
        decision: Array | None = None,
    ) -> None:
        first = compile_stage(
            model.first, leading=[*model.decided, *early], quadratic=quadratic, where="first_stage"
        )
        second = compile_stage(
            model.second,
            model.scenarios,
            leading=[*model.decided, *late],
            constrain_leading=False,
            quadratic=quadratic,
            where="second_stage",
        )
        self.first_layout, self.second_layout = first.layout, second.layout
        size = first.layout.size - sum(shift.size for shift in early)
        self.early = size + np.arange(sum(shift.size for shift in early))
        self.late = size + np.arange(sum(shift.size for shift in late))
        scenarios = replace(second.scenarios, probabilities=model.probabilities)
        self.program = Program(first.stage, second.stage, size, scenarios)
        if sizes != "none":
            self._scale(sizes == "pilot", decision)

    @property
    def first_units(self) -> Array:
        """What one unit of each column of the first stage is in the user's units."""
        return self.program.units.columns[: self.program.first.shape[1]]

    @property
    def second_units(self) -> Array:
        return self.program.units.columns[self.program.second_variables]

    def places(self, count: int, columns: Indices) -> Indices:
        """Where the extensive form of `count` scenarios has these columns of the second stage, a row each."""
        program = self.program
        starts = program.first.shape[1] + (program.second.shape[1] - program.size) * np.arange(count)
        return starts[:, None] + columns - program.size

    def _scale(self, has_pilot: bool, decision: Array | None) -> None:
        program = self.program
        (form, variables, integer), late = (
            program.sample(is_typical=True),
            program.second_variables[self.late],
        )
        is_shift = np.isin(np.arange(len(integer)), np.append(self.early, late))
        renumbered = (np.cumsum(~is_shift) - 1)[variables[~is_shift[variables]]]
        sample = Sample(
            with_fixed(form, np.flatnonzero(is_shift[variables]), 0.0), renumbered, integer[~is_shift]
        )
        found = pilot.estimate(sample, Clock(), may_set_aside=False) if has_pilot else fitted(sample)
        found = found if decision is None else pilot.near(sample, found, decision)
        own = Units.of(found, sample.integer)

        # Shifts have no size. Any unit but 1 makes `Scaling` even out the rows of every model.
        columns, sizes = np.full(len(integer), 2.0), np.zeros(len(integer))
        columns[~is_shift], sizes[~is_shift] = own.columns, found.columns
        program = program.in_units(
            Units(columns, own.cost, Sizes(sizes, found.cost, may_set_aside=False), integer)
        )
        first, early_factors = _with_unit_shifts(program.first, self.early)
        second, late_factors = _with_unit_shifts(program.second, self.late)
        columns = columns * np.append(early_factors, late_factors[program.size :])
        self.program = replace(
            program, first=first, second=second, scaled_by=replace(program.units, columns=columns)
        )


def _with_unit_shifts(stage: Stage, shifts: Indices) -> tuple[Stage, Array]:
    """The stage with each shift measured in the size of its row, and the factors on the columns' units."""
    A, largest = stage.A, np.zeros(stage.shape[1])
    np.maximum.at(largest, A.columns, np.abs(A.entries.constant))
    factors = np.ones(len(largest))
    factors[shifts] = 1 / np.where(largest[shifts] > 0, largest[shifts], 1.0)
    return replace(stage, A=replace(A, entries=A.entries.times(factors[A.columns]))), factors
