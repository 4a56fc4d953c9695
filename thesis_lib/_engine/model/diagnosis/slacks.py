"""A named model with slacks as a `Program` in units near one."""

from collections.abc import Sequence
from dataclasses import replace

import cvxpy as cp
import numpy as np

from thesis_lib._engine.model.compiling import compile_stage
from thesis_lib._engine.model.cone_programs import with_fixed
from thesis_lib._engine.model.named_model import NamedModel
from thesis_lib._engine.model.program import Program
from thesis_lib._engine.model.stage import Indices, Stage
from thesis_lib._engine.model.units.scaling import Units
from thesis_lib._engine.model.units.sizes import Sample, Sizes, fitted
from thesis_lib._engine.solvers.cones import Array


class ProgramWithSlacks:
    """In each stage the slacks follow the decision, in the columns `early` and `late`.

    The units come from the data alone, since the model may have no optimum. No loose limit is set aside.
    """

    def __init__(
        self, model: NamedModel, early: Sequence[cp.Variable] = (), late: Sequence[cp.Variable] = ()
    ) -> None:
        first = compile_stage(
            model.first, leading=[*model.decided, *early], quadratic=True, where="first_stage"
        )
        second = compile_stage(
            model.second,
            model.scenarios,
            leading=[*model.decided, *late],
            constrain_leading=False,
            quadratic=True,
            where="second_stage",
        )
        self.second_layout = second.layout
        size = first.layout.size - sum(slack.size for slack in early)
        self.early = size + np.arange(sum(slack.size for slack in early))
        self.late = size + np.arange(sum(slack.size for slack in late))
        scenarios = replace(second.scenarios, probabilities=model.probabilities)
        self.program = Program(first.stage, second.stage, size, scenarios)
        self._scale()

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

    def _scale(self) -> None:
        program = self.program
        (form, variables, integer), late = (
            program.sample(is_typical=True),
            program.second_variables[self.late],
        )
        is_slack = np.isin(np.arange(len(integer)), np.append(self.early, late))
        renumbered = (np.cumsum(~is_slack) - 1)[variables[~is_slack[variables]]]
        sample = Sample(
            with_fixed(form, np.flatnonzero(is_slack[variables]), 0.0), renumbered, integer[~is_slack]
        )
        found = fitted(sample)
        own = Units.of(found, sample.integer)

        # Slacks have no size. Any unit but 1 makes `Scaling` even out the rows of every model.
        columns, sizes = np.full(len(integer), 2.0), np.zeros(len(integer))
        columns[~is_slack], sizes[~is_slack] = own.columns, found.columns
        program = program.in_units(
            Units(columns, own.cost, Sizes(sizes, found.cost, may_set_aside=False), integer)
        )
        first, early_factors = _with_unit_slacks(program.first, self.early)
        second, late_factors = _with_unit_slacks(program.second, self.late)
        columns = columns * np.append(early_factors, late_factors[program.size :])
        self.program = replace(
            program, first=first, second=second, scaled_by=replace(program.units, columns=columns)
        )


def _with_unit_slacks(stage: Stage, slacks: Indices) -> tuple[Stage, Array]:
    """The stage with each slack measured in the size of its row, and the factors on the columns' units."""
    A, largest = stage.A, np.zeros(stage.shape[1])
    np.maximum.at(largest, A.columns, np.abs(A.entries.constant))
    factors = np.ones(len(largest))
    factors[slacks] = 1 / np.where(largest[slacks] > 0, largest[slacks], 1.0)
    return replace(stage, A=replace(A, entries=A.entries.times(factors[A.columns]))), factors
