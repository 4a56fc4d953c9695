"""A cvxpy model whose first stage holds measures of risk. It is compiled as `model.measures` restates it."""

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from thesis_lib._base.scenario_data import ScenarioData
from thesis_lib._base.stored import digest
from thesis_lib._engine.model.measures import measured, measures_in, without_measures
from thesis_lib._engine.model.named_model import NamedModel, means_in_columns
from thesis_lib._engine.model.program import Program
from thesis_lib._engine.model.restating import Auxiliary
from thesis_lib._engine.model.units.scaling import Units
from thesis_lib._engine.model.verifying import Solution
from thesis_lib._engine.two_stage.models.cvxpy_model import CvxpyModel, OracleModel
from thesis_lib.algorithms.protocols import Array, RecourseOracle
from thesis_lib.errors import InputError


class MeasuredModel(CvxpyModel):
    """`first` and `second` are the user's own problems, and `plain` has them without their measures."""

    def _stages(self, data: ScenarioData, probabilities: Array) -> tuple[cp.Problem, cp.Problem]:
        self.plain = without_measures(self.first, self.second, data, probabilities)
        return self.plain.first, self.plain.second

    def _compile(self, data: ScenarioData, probabilities: Array) -> None:
        super()._compile(data, probabilities)
        means = means_in_columns(list(self.plain.means.values()), self.compiled.layout, probabilities)
        self.program = replace(self.program, means=means)

    def with_stages(self, first: cp.Problem, second: cp.Problem) -> "MeasuredModel":
        return MeasuredModel(first, second, self.data, self.probabilities)

    def with_scenarios(self, data: ScenarioData, probabilities: Any = None) -> "MeasuredModel":
        """A measure of data alone is a constant, so both stages are compiled again."""
        return MeasuredModel(self.first, self.second, data, probabilities)

    def expected_value_program(self) -> Program:
        """With the stages as they are, since cuts from it must hold for them."""
        plain = CvxpyModel(self.plain.first, self.plain.second, self.data, self.probabilities)
        return plain.expected_value_program()

    def at(self, x: Array, share: float) -> "MeasuredModel":
        """The problem that is left of a decision, whose continuous entries may move by a `share` of them."""
        layout = self.first_stage.layout
        values, rooms = layout.unpack(layout.clipped(x)), layout.unpack(share * np.abs(x) * ~layout.integer)
        constraints = [constraint for constraint in self.first.constraints if measures_in(constraint)]
        for v in (variable for variable in layout.variables if not isinstance(variable, Auxiliary)):
            constraints += (
                [v >= values[v] - rooms[v], v <= values[v] + rooms[v]] if share else [v == values[v]]
            )
        return self.with_stages(cp.Problem(self.first.objective, constraints), self.second)

    def measures(self, x: Array, y: Array, units: Units | None = None) -> dict[Any, Array]:
        """The value of each, in the user's own expressions. y has a row for each possible scenario."""
        layout, possible = self.compiled.layout, self.program.scenarios.possible
        data = {parameter: values[possible] for parameter, values in self.data.items()}
        solution = Solution(layout, units or Units.ones(layout.size), data, x, y)
        return measured(self.first, *solution.leaves, self.data, self.probabilities)

    def assign_measures(self, x: Array | None, y: Array | None) -> None:
        """Fill in the `value` of each, or clear it."""
        values = {} if x is None or y is None else self.measures(x, y)
        for measure in measures_in(self.first):
            measure.save_value(values.get(measure))

    def with_true_means(self, x: Array, y: Array, units: Units) -> Array:
        """A hair outside an atom's domain a value is not finite. The check of the reactions judges that."""
        x, values = x.copy(), self.measures(x, y, units)
        for measure, mean in self.plain.means.items():
            columns = self.first_stage.layout.columns(mean.first)
            x[columns] = np.where(np.isfinite(values[measure]), values[measure], x[columns])
        return x

    def named(self) -> NamedModel:
        return replace(super().named(), means=tuple(self.plain.means.values()))

    def fingerprint(self) -> str:
        return digest([super().fingerprint(), *(mean.weights for mean in self.plain.means.values())])


def checked_model(first: Any, second: Any, scenarios: Any, probabilities: Any) -> CvxpyModel | OracleModel:
    if any(hasattr(stage, "value_of_information") for stage in (first, second)):
        raise InputError(
            "A stage cannot be a TwoStageProblem itself, since more than two stages are not supported. The "
            "gallery notebook shows how to write a small tree of three stages as two."
        )
    if not isinstance(first, cp.Problem):
        raise InputError(f"first_stage must be a cvxpy Problem, not a {type(first).__name__}.")
    if isinstance(second, cp.Problem):
        return with_stages(first, second, scenarios, probabilities)
    if not isinstance(second, RecourseOracle):
        raise InputError(
            "second_stage must be a cvxpy Problem, or an oracle with `scenario_count` and "
            f"`solve(x, scenarios)`, not a {type(second).__name__}."
        )
    if scenarios is not None:
        raise InputError("An oracle holds its own scenarios. Leave the argument `scenarios` out.")
    return OracleModel(first, second, probabilities)


def with_stages(first: cp.Problem, second: cp.Problem, scenarios: Any, probabilities: Any) -> CvxpyModel:
    return (MeasuredModel if measures_in(first) else CvxpyModel)(first, second, scenarios, probabilities)
