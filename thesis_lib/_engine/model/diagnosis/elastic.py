"""A model's constraints, each entry with a slack that loosens it.

With the slacks at zero, the violation of some scenarios is the least t of the feasibility problem (2.3.4),
in which every row gives way by t. It is positive exactly if they admit no decision, and its multipliers
then show which entries are to blame. A free slack deletes its entry, and a priced one finds a relaxation.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from thesis_lib._engine.model.compiling import compile_stage
from thesis_lib._engine.model.cone_programs import Switchable, least_shift, with_fixed
from thesis_lib._engine.model.conic_oracle import ConicOracle, widened
from thesis_lib._engine.model.diagnosis.implied import with_implied_constraints
from thesis_lib._engine.model.duals import can_move, loosened, slack_shape
from thesis_lib._engine.model.named_model import NamedModel, item_text, means_in_columns, origin_of
from thesis_lib._engine.model.program import Program
from thesis_lib._engine.model.stage import Mask, Stage
from thesis_lib._engine.model.units.scaling import Units
from thesis_lib._engine.model.units.sizes import Sample, Sizes, fitted
from thesis_lib._engine.solvers.cones import Array, ConeProgram, rows_of
from thesis_lib.algorithms.bunching import runs
from thesis_lib.algorithms.protocols import Indices
from thesis_lib.errors import SolverError

# A violation below this, in rows of size one, counts as none.
TOLERANCE = 2e-8
# The numbers of a block of scenarios that is scanned at once.
BLOCK_NUMBERS = 500_000
BEFORE = -1  # stands for the first stage where a scenario is expected


class Entry(NamedTuple):
    """One entry of one of the user's constraints."""

    constraint: str
    place: str
    name: str


class LeastViolation(NamedTuple):
    """The least t, the point that attains it, and the multiplier of each slack if there are any."""

    amount: float
    x: Array
    multipliers: Array | None


@dataclass(frozen=True)
class Joint:
    """The constraints of the first stage and of some scenarios.

    Column j of `slacks` loosens the entry `entries[j]` in the scenario `scenarios[j]`.
    """

    program: ConeProgram
    integer: Mask
    slacks: sp.csc_array
    scenarios: Indices
    entries: Indices

    def violation(self, deleted: Any = ()) -> LeastViolation:
        """The violation without the entries of some slacks. Integrality counts only if it has to."""
        (elastic, back), deleted = self._elastic, np.array(deleted, np.intp)
        t, solution = len(self.program.c), elastic.solved(deleted, 0.0)
        if solution.status == "optimal" and solution.x[t] <= TOLERANCE and self.integer.any():
            solution = elastic.solved(deleted, 0.0, self.integer, gap=0.5)
        if solution.status != "optimal":
            raise SolverError(f"A feasibility problem, which always has an optimum, was {solution.status}.")
        multipliers = None if solution.z is None else -(back @ solution.z[: back.shape[1]]) @ self.slacks
        return LeastViolation(solution.x[t], solution.x, multipliers)

    def least_relaxation(self, entries: Indices, prices: Array) -> tuple[Array, Array] | None:
        """A point, and the cheapest room for these entries, the same in all scenarios, if any does."""
        solution = self._loosened.solved(entries, prices, self.integer, gap=1e-6)
        if solution.status != "optimal":
            return None
        return solution.x, np.maximum(solution.x[len(self.program.c) :], 0.0)

    @cached_property
    def _elastic(self) -> tuple[Switchable, sp.csr_array]:
        """The feasibility problem, and the map of its multipliers to the rows of `program`."""
        split, back = widened(self.program, 0.0)
        slacks = sp.vstack([back.T @ self.slacks, sp.csr_array((1, len(self.entries)))], format="csc")
        return Switchable(least_shift(split), slacks), back

    @cached_property
    def _loosened(self) -> Switchable:
        """With a column for each entry, which stands for its slacks in all scenarios."""
        count = len(self.entries)
        shape = count, self.entries.max(initial=-1) + 1
        merge = sp.csc_array((np.ones(count), (np.arange(count), self.entries)), shape)
        return Switchable(self.program, sp.csc_array(self.slacks @ merge))


class Elastic:
    """A slack of 1 loosens `entries[i]` by `units[i]` in the user's units. The first stage's come first."""

    def __init__(self, written: NamedModel) -> None:
        self.written = written = with_implied_constraints(written)
        self.entries: list[Entry] = []
        first, early = self._loosened(written.first)
        second, late = self._loosened(written.second)
        loose = ProgramWithSlacks(replace(written, first=first, second=second), early, late)
        self.loose, self.program = loose, loose.program
        self.units = np.append(loose.first_units[loose.early], loose.second_units[loose.late])

    def _loosened(self, stage: cp.Problem) -> tuple[cp.Problem, list[cp.Variable]]:
        slacks, constraints = [], []
        for constraint in stage.constraints:
            origin = origin_of(constraint)
            if not can_move(origin) or id(origin) not in self.written.places:
                constraints.append(constraint)
                continue
            slacks.append(cp.Variable(slack_shape(constraint)))
            constraints += loosened(constraint, slacks[-1])
            text, place = item_text(origin), self.written.places[id(origin)]
            self.entries += [
                Entry(text, place, n) for n in self.written.names.entries(origin, slacks[-1].shape)
            ]
        return cp.Problem(cp.Minimize(0), constraints), slacks

    def joint(self, scenarios: Indices) -> Joint:
        loose, count = self.loose, len(scenarios)
        program = self.program.extensive_form(scenarios)
        columns = np.append(loose.early, loose.places(count, loose.late))
        integer = self.program.integer_variables[self.program.variables_of(count)]
        early, late = np.split(np.arange(len(self.entries)), [len(loose.early)])
        return Joint(
            with_fixed(program, columns, 0.0),
            np.delete(integer, columns),
            program.A[:, columns],
            scenarios=np.append(np.full(len(early), BEFORE), np.repeat(scenarios, len(late))),
            entries=np.append(early, np.tile(late, count)),
        )

    @cached_property
    def prices(self) -> Array:
        """The cost of a unit of each slack. A limit is to give way before a row that states no number."""
        has_number = []
        for stage, slacks in (
            (self.program.first, self.loose.early),
            (self.program.second, self.loose.late),
        ):
            stated = (stage.b.constant != 0) | stage.b.random
            columns = stage.A.columns[stated[stage.A.rows]]
            has_number.append(np.isin(slacks, columns))
        tie_break = np.linspace(1.0, 1.001, len(self.entries))
        return np.where(np.concatenate(has_number), 1.0, 100.0) * tie_break

    def violations(self, x: Array, scenarios: Indices, room: Array | None = None) -> Array:
        """The violation of each scenario at a decision, if each entry has this much room."""
        late = np.zeros(len(self.loose.late)) if room is None else room[len(self.loose.early) :]
        return violations(self.program, np.append(x[: self.program.size], late), scenarios)

    def violations_alone(self, scenarios: Indices) -> Array:
        """The violation of each scenario, if the decision could be made for it alone."""
        constraints = self.written.first.constraints + self.written.second.constraints
        nothing, together = cp.Problem(cp.Minimize(0)), cp.Problem(cp.Minimize(0), constraints)
        alone = ProgramWithSlacks(replace(self.written, first=nothing, second=together, decided=[]))
        return violations(alone.program, np.empty(0), scenarios)


def _excess(stage: Stage, point: Array, vectors: Array) -> Array:
    """The violations of scenarios that have only linear rows and nothing to decide."""
    data, A = stage.at(vectors), stage.A
    terms = sp.csr_array((point[A.columns], (A.rows, np.arange(len(A.rows)))), (len(data.b.T), len(A.rows)))
    excess = (terms @ data.A.T).T - data.b
    return np.where(rows_of(stage.cones, "zero"), np.abs(excess), excess).max(axis=1, initial=0.0)


def violations(program: Program, point: Array, scenarios: Indices) -> Array:
    """Of each second stage, once its first columns are at a point. Integrality counts only if it has to."""
    stage, vectors = program.second, program.scenarios.vectors
    if len(point) == stage.shape[1] and stage.is_linear:
        blocks = runs(len(scenarios), max(1, BLOCK_NUMBERS // (len(stage.A.rows) + sum(stage.shape))))
        return np.concatenate([_excess(stage, point, vectors(scenarios[block])) for block in blocks])
    only = program.scenarios.reweighted(scenarios, np.ones(len(scenarios)))
    oracle = ConicOracle(stage, only, len(point), tolerance=1e-10)
    blocks = runs(len(scenarios), oracle.block_size)
    amounts = np.concatenate([oracle.violations(point, scenarios[block]).values for block in blocks])
    integer, none = stage.integer[len(point) :], np.empty(0, np.intp)
    for i in np.flatnonzero(amounts <= TOLERANCE) if integer.any() else ():
        alone = with_fixed(stage.program(vectors(scenarios[[i]])), np.arange(len(point)), point)
        amounts[i] = Joint(alone, integer, sp.csc_array((len(alone.b), 0)), none, none).violation().amount
    return amounts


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
        means = means_in_columns(model.means, second.layout, model.probabilities)
        self.program = Program(first.stage, second.stage, size, scenarios, means=means)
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
        form, variables, integer = program.sample(is_typical=True)
        late = program.second_variables[self.late]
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
