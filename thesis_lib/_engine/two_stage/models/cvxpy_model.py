"""A two-stage problem written in cvxpy. Its second stage is a cvxpy problem too, or an oracle."""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from thesis_lib._base.labels import labels_of, naming_scenarios
from thesis_lib._base.scenario_data import (
    ScenarioData,
    check_fixed_parameters,
    checked_probabilities,
    checked_scenarios,
    in_scenario_order,
)
from thesis_lib._base.stored import digest
from thesis_lib._engine.model.catalog import check_callbacks
from thesis_lib._engine.model.compiling import (
    Compilation,
    Compiled,
    changed_parameters,
    compile_stage,
    present_values,
)
from thesis_lib._engine.model.duals import values_as, with_shifts
from thesis_lib._engine.model.matrices import LinearTwoStage, Names
from thesis_lib._engine.model.named_model import EntryNames, NamedModel, places_in, plainly
from thesis_lib._engine.model.program import Program
from thesis_lib._engine.model.restating import Auxiliary
from thesis_lib._engine.model.scenarios import MAX_LISTED_NUMBERS, Scenarios
from thesis_lib._engine.model.stage import Stage
from thesis_lib._engine.model.units.scaling import Units
from thesis_lib._engine.model.verifying import Solution, Violation
from thesis_lib._engine.two_stage.models.first_stage_variables import FirstStageVariables, listed
from thesis_lib._engine.two_stage.models.model import (
    DualMaps,
    KnownSizes,
    Model,
    matrices_digest,
    needs_a_model,
)
from thesis_lib._engine.two_stage.oracles.users import CheckedOracle
from thesis_lib.algorithms.protocols import Array, Indices, RecourseOracle
from thesis_lib.errors import InputError, SolverError


class CvxpyModel(Model):
    """`first` and `second` are the user's own problems, and `data` the values of the random Parameters.

    Each stage is minimized after its own sign is applied, so a second-stage profit under a first-stage
    cost is subtracted from that cost.
    """

    first_stage: FirstStageVariables
    scenario_count: int

    def __init__(self, first: cp.Problem, second: cp.Problem, scenarios: Any, probabilities: Any) -> None:
        self.first, self.second = first, second
        data = checked_scenarios(scenarios)
        weights = checked_probabilities(in_scenario_order(probabilities, data, "probabilities"), data.count)
        self._compile_afresh(data, weights)

    def _stages(self, data: ScenarioData, probabilities: Array) -> tuple[cp.Problem, cp.Problem]:
        """The two problems to compile."""
        return self.first, self.second

    def _compile_afresh(self, data: ScenarioData, probabilities: Array) -> None:
        early, self._late = map(plainly, self._stages(data, probabilities), ("first_stage", "second_stage"))
        _check_parameters(early.parameters(), self._late.parameters(), data)
        self.fixed = present_values(early.parameters() + self._late.parameters(), data)
        self.first_stage = FirstStageVariables(early)
        self.known_sizes = KnownSizes()
        options = {"constrain_leading": False, "quadratic": True, "where": "second_stage"}
        self._compilation = Compilation(self._late, leading=self.first_stage.variables, **options)
        self._compile(data, probabilities)

    def _compile(self, data: ScenarioData, probabilities: Array) -> None:
        self.data, self.probabilities, first = data, probabilities, self.first_stage
        self.labels, self.scenario_count = labels_of(data), len(probabilities)
        with naming_scenarios(self.labels):
            self.compiled = self._compilation.at(data)
        self._own_compilation = copy(self._compilation)  # Related models share the other, and may change it.
        scenarios = replace(self.compiled.scenarios, probabilities=probabilities)
        self.program = Program(first.compiled.stage, self.compiled.stage, first.size, scenarios, self)

    def compiled_again(self) -> "CvxpyModel":
        other = copy(self)
        other._compile_afresh(self.data, self.probabilities)
        return other

    def current(self) -> "CvxpyModel":
        if not changed_parameters(self.fixed):
            return self
        if self._late is not self.second or self.first_stage.problem is not self.first:
            return self.compiled_again()  # Restating may have read the Parameters' values.
        check_fixed_parameters(self.fixed, ())
        other = copy(self)
        other.fixed, other.first_stage = present_values(self.fixed, ()), self.first_stage.current()
        other._compile(self.data, self.probabilities)
        return other

    def with_stages(self, first: cp.Problem, second: cp.Problem) -> "CvxpyModel":
        return CvxpyModel(first, second, self.data, self.probabilities)

    def with_scenarios(self, data: ScenarioData, probabilities: Any = None) -> "CvxpyModel":
        """The same two stages on other `data`, which must have been checked."""
        other = copy(self)
        other._compile(
            data, checked_probabilities(in_scenario_order(probabilities, data, "probabilities"), data.count)
        )
        return other

    def expected_value(self) -> "CvxpyModel":
        means = {p: np.tensordot(self.probabilities, values, 1)[None] for p, values in self.data.items()}
        mean = copy(self)
        mean._compilation = copy(self._own_compilation)  # The same units need the same variables.
        return mean.with_scenarios(ScenarioData(means))

    def describe(self) -> dict[str, str]:
        rows = self.first_stage.describe()
        own = self.compiled.layout.variables[len(self.first_stage.variables) :]
        if self.compiled.sign != self.first_stage.sign:
            rows["sense"] += " the first stage's objective minus the second's"
        return rows | {
            "second-stage variables": listed([v for v in own if not isinstance(v, Auxiliary)]),
            "random parameters": listed(list(self.data)),
            "scenarios": f"{self.scenario_count:,}",
        }

    def named(self) -> NamedModel:
        return _named(self, self.second, self._late, self.data, self.probabilities)

    def dual_maps(self, *, is_first: bool) -> DualMaps:
        variables = self.first_stage.variables
        with values_as(self.fixed):
            if is_first:
                return _dual_maps(self.first_stage.problem, self.first_stage.compiled, variables, None)
            return _dual_maps(self._late, self.compiled, variables, self.data)

    def matrices(self) -> LinearTwoStage:
        """With the names of the Variables' entries, and numbered rows."""
        matrices = LinearTwoStage.of(self.program)
        (m1, n1), (m2, n) = matrices.first.matrix.shape, matrices.second.matrix.shape
        entries, size = self.compiled.layout.entry_names(), self.first_stage.size
        columns = *_padded(entries[:size], n1, "x"), *_padded(entries[size:], n - n1, "y")
        labels = None if self.data.index is None else tuple(map(_label, self.data.index))
        return replace(
            matrices, names=Names(columns, _padded([], m1, "first"), _padded([], m2, "second"), labels)
        )

    def checked_reactions(
        self, x: Array, y: Array, scenarios: Indices, units: Units
    ) -> tuple[Array, Violation]:
        data = {parameter: values[scenarios] for parameter, values in self.data.items()}
        solution = Solution(self.compiled.layout, units, data, x, y)
        cost = self._late.objective.expr * self.compiled.sign
        # A root is steep at zero. Only where it is in play is it worth looking about for a lower cost.
        is_steep = not cost.is_qpwa() and np.abs(y / units.columns[len(x) :]).min(initial=1.0) < 1e-4
        costs = solution.least_values(cost) if is_steep else solution.values(cost)
        return costs.ravel(), solution.violation(self._late)

    def fingerprint(self) -> str:
        random = self.program.second.random_count
        if self.program.is_linear and self.scenario_count * random <= MAX_LISTED_NUMBERS:
            return matrices_digest(LinearTwoStage.of(self.program))
        return digest([*_numbers(self.first_stage.compiled), *_numbers(self.compiled), self.probabilities])


class OracleModel(Model):
    """A cvxpy first stage and a user's oracle, whose values and cuts nothing here can check."""

    first_stage: FirstStageVariables
    scenario_count: int

    def __init__(self, first: cp.Problem, oracle: RecourseOracle, probabilities: Any) -> None:
        self.first, self.oracle, early = first, oracle, plainly(first, "first_stage")
        self._given_probabilities = copy(probabilities)  # Checking them twice would round them.
        check_fixed_parameters(early.parameters(), ())
        self.fixed = present_values(early.parameters(), ())
        self.first_stage = stage = FirstStageVariables(early)
        self.known_sizes, checked = KnownSizes(), CheckedOracle(oracle, stage.sign)
        scenarios = Scenarios((), checked_probabilities(probabilities, checked.scenario_count))
        self.scenario_count = scenarios.count
        self.program = Program(
            stage.compiled.stage, Stage.empty(stage.size), stage.size, scenarios, self, checked
        )

    def compiled_again(self) -> "OracleModel":
        return OracleModel(self.first, self.oracle, self._given_probabilities)

    def describe(self) -> dict[str, str]:
        return self.first_stage.describe() | {
            "second stage": f"the oracle {type(self.oracle).__name__}",
            "scenarios": f"{self.scenario_count:,}",
        }

    def named(self) -> NamedModel:
        """The oracle is written as a second stage that does nothing."""
        nothing = cp.Parameter()
        idle = cp.Problem(cp.Minimize(nothing))
        return _named(self, idle, idle, ScenarioData({nothing: np.zeros(1)}), np.ones(1))

    def dual_maps(self, *, is_first: bool) -> DualMaps:
        with values_as(self.fixed):
            return _dual_maps(
                self.first_stage.problem, self.first_stage.compiled, self.first_stage.variables, None
            )

    def matrices(self) -> LinearTwoStage:
        raise needs_a_model("A file")

    def expected_value(self) -> Model:
        raise needs_a_model("The expected value problem")

    def checked_reactions(
        self, x: Array, y: Array, scenarios: Indices, units: Units
    ) -> tuple[Array, Violation]:
        raise needs_a_model("A check of the reactions")

    def fingerprint(self) -> str:
        """An oracle's data are its own, so it is known by its class and its `fingerprint`, if it has one."""
        own = f"{type(self.oracle).__qualname__} {getattr(self.oracle, 'fingerprint', '')}"
        return digest([*_numbers(self.first_stage.compiled), own, self.program.scenarios.probabilities])


def _check_parameters(early: list[cp.Parameter], late: list[cp.Parameter], data: ScenarioData) -> None:
    check_callbacks(early + late, data)
    early_ids, late_ids = ({p.id for p in parameters} for parameters in (early, late))
    for parameter in data:
        if parameter.id in early_ids:
            raise InputError(
                f"The random Parameter {parameter.name()} appears in first_stage, which is decided before "
                "it is known. Move that term or constraint to second_stage."
            )
        if parameter.id not in late_ids:
            raise InputError(
                f"scenarios has values for {parameter.name()}, which second_stage does not use. "
                "Remove them, or check that the key is the same Parameter object as in the model."
            )
    check_fixed_parameters(early + late, data)


def _named(
    model: CvxpyModel | OracleModel,
    second: cp.Problem,
    late: cp.Problem,
    data: ScenarioData,
    probabilities: Array,
) -> NamedModel:
    """`late` is the `second` stage as it was restated."""
    names, first = EntryNames.from_tables(data, [model.first, second]), model.first_stage
    places = places_in("first_stage.constraints", model.first.constraints)
    places |= places_in("second_stage.constraints", second.constraints)
    return NamedModel(first.problem, late, first.variables, data, probabilities, names, places)


def _dual_maps(
    problem: cp.Problem, plain: Compiled, decided: list[cp.Variable], data: ScenarioData | None
) -> DualMaps:
    """With its shifts, the problem has the `plain` one's rows, and a shift's columns are the matrix."""
    moved, shifts = with_shifts(problem)
    leading = [*decided, *(shift for parts in shifts.values() for shift in parts)]
    compiled = compile_stage(
        moved, data, leading=leading, constrain_leading=data is None, quadratic=True, reuse=plain.lifted.reuse
    )
    if compiled.stage.cones != plain.stage.cones:
        raise SolverError("The prices were not found: cvxpy ordered the model's rows in another way.")
    A, columns = compiled.stage.constant.A, compiled.layout.columns
    return {key: [(u.shape, A[:, columns(u).ravel()]) for u in parts] for key, parts in shifts.items()}


def _numbers(compiled: Compiled) -> Iterator[Any]:
    stage = compiled.stage
    yield from (repr(stage.cones), stage.integer, compiled.sign)
    for matrix in (stage.A, stage.P):
        yield from (matrix.rows, matrix.columns)
    for affine in (stage.c, stage.b, stage.offset, stage.A.entries, stage.P.entries):
        yield from (affine.constant, affine.linear)
    yield from compiled.lifted.values.values()


def _padded(names: list[str], count: int, prefix: str) -> tuple[str, ...]:
    """Numbered names for what the user has not named, such as the columns that cvxpy adds."""
    return (*names, *(f"{prefix}.{k}" for k in range(count - len(names))))


def _label(label: object) -> str:
    return ",".join(map(_label, label)) if isinstance(label, tuple) else str(label).removesuffix(" 00:00:00")
