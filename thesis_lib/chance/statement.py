"""The user's model, checked and reduced to an objective, base constraints and rows g(x, xi) <= 0."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from thesis_lib._base.clock import Clock
from thesis_lib._base.scenario_data import ScenarioData, checked_scenarios
from thesis_lib._engine.model.expressions import Array, evaluate
from thesis_lib._engine.model.first_release import is_first_release
from thesis_lib._engine.model.lifting import lift
from thesis_lib._engine.model.variables import Layout
from thesis_lib.chance.black_box import BlackBox
from thesis_lib.chance.compiling import CompiledModel
from thesis_lib.chance.flattening import flattened
from thesis_lib.chance.model import Model
from thesis_lib.chance.pools.slacks import AffineSlacks, EvaluatedSlacks, Scenarios, Slacks, typical_of
from thesis_lib.chance.pools.tolerances import has_large_offset


class Group(NamedTuple):
    """Constraints that hold or fail together in a scenario."""

    name: str = ""  # Empty unless the user named the groups.
    reactions: Sequence[cp.Constraint] = ()  # Those with recourse Variables. The others are rows.
    is_robust: bool = False  # The random `constraints`, which hold in every scenario. They come last.


@dataclass(frozen=True, eq=False)
class Statement:
    """The methods see only the objective, constraints and rows. `restating` reduces the rest to these."""

    objective: cp.Minimize | cp.Maximize
    constraints: list[cp.Constraint]
    rows: list[cp.Expression | BlackBox]
    scenarios: Scenarios
    groups: Sequence[Group] = (Group(),)
    row_groups: Sequence[int] = ()  # For each of `rows`.
    probabilities: Array | None = None
    recourse: Sequence[cp.Variable] = ()
    # What restating adds:
    definitions: Sequence[cp.Constraint] = ()  # Constraints that the user did not write.
    excused: Sequence[np.ndarray] = ()  # For each group, scenarios that need not hold.
    scenario_groups: np.ndarray | None = None  # For each scenario, the one group whose rows apply to it.

    @property
    def count(self) -> int:
        return len(next(iter(self.scenarios.values())))

    @property
    def weights(self) -> Array:
        return np.full(self.count, 1 / self.count) if self.probabilities is None else self.probabilities

    @property
    def sign(self) -> float:
        """The factor that makes the objective one to minimize."""
        return -1.0 if isinstance(self.objective, cp.Maximize) else 1.0

    @property
    def variables(self) -> list[cp.Variable]:
        """Those that are decided before the scenario is seen."""
        parts = [self.objective, *self.constraints, *self.definitions]
        found = [variable for part in parts for variable in part.variables()] + self.seen_variables
        return list({variable.id: variable for variable in found}.values())

    @property
    def seen_variables(self) -> list[cp.Variable]:
        """Those of `variables` that stand in a constraint of the scenarios."""
        parts = [*self.rows, *(part for group in self.groups for part in group.reactions)]
        found = {variable.id: variable for part in parts for variable in part.variables()}
        later = {variable.id for variable in self.recourse}
        return [variable for variable in found.values() if variable.id not in later]

    @property
    def chance_groups(self) -> list[Group]:
        return [group for group in self.groups if not group.is_robust]

    @property
    def has_random_objective(self) -> bool:
        return is_random(self.objective, self.scenarios)

    @property
    def extensions(self) -> list[str]:
        """What the model has beyond problem (4.1.1), in the words of a message."""
        present = {
            "groups": any(group.name for group in self.groups),
            "random `constraints`": self.groups[-1].is_robust,
            "probabilities": self.probabilities is not None,
            "recourse": bool(self.recourse),
            "a random objective": self.has_random_objective,
        }
        return [name for name, is_present in present.items() if is_present]

    @property
    def expressions(self) -> list[cp.Expression]:
        return [row for row in self.rows if not isinstance(row, BlackBox)]

    @property
    def is_integer(self) -> bool:
        return bool(Layout(self.variables).integer.any())

    @property
    def has_black_box(self) -> bool:
        return any(isinstance(row, BlackBox) for row in self.rows)

    @property
    def recourse_obstacle(self) -> str:
        """Why a solver cannot tell which scenarios have a reaction, or ""."""
        parts = [part for group in self.groups for part in group.reactions]
        for parameter, data in self.scenarios.items():
            if any(is_random(part, {parameter: data}) for part in parts) and has_large_offset(data):
                return (
                    f"the scenarios of {parameter.name()} differ by too little of their size for a solver to "
                    "tell which have a recourse. Subtract their common offset."
                )
        return ""

    @property
    def domains(self) -> list[cp.Constraint]:
        """What keeps the variables in the domains of the rows, outside which there are no tangents."""
        domains = [constraint for row in self.expressions for constraint in row.domain]
        return [c for c in domains if c.is_dcp() and not is_random(c, self.scenarios)]

    def flattened(self) -> "Statement":
        return self if is_first_release() else replace(self, rows=flattened(self.rows, self.scenarios))

    def compiled(self, further: list[cp.Constraint], rows: list[cp.Expression]) -> CompiledModel:
        """The base with `further` constraints, and these rows, as the fixed Parameters stand."""
        problem = cp.Problem(self.objective, [*self.constraints, *self.definitions, *further])
        return CompiledModel.of(problem, rows, self.scenarios, self.variables)

    def scaled(self, clock: Clock, *, may_set_aside: bool = False, linearized: bool = False) -> Model:
        """The model for the methods. The clock limits the pilot solve.

        Whoever lets it set loose limits aside must check the answer against them. A `linearized` model
        leaves out the rows, for tangents to stand for them, but they still have their say in the units.
        """
        source = self.compiled(self.domains if linearized else [], self.expressions)
        sizes = replace(source.estimated_sizes(clock), may_set_aside=may_set_aside)
        model = Model.of(source, sizes, linearized=linearized)
        if self.scenario_groups is None:
            return model
        row_groups = np.repeat(self.row_groups, [row.size for row in self.expressions])
        return replace(model, exempt=self.scenario_groups[:, None] != row_groups)

    @property
    def is_affine(self) -> bool:
        return not self.has_black_box and all(row.is_affine() for row in self.expressions)

    def slacks(self, model: Model, scenarios: Scenarios | None = None) -> Slacks:
        """The slacks of the model's own scenarios, or of others."""
        if model.is_linearized or not model.is_flat:
            data, exempt = (scenarios, None) if scenarios else (self.scenarios, model.exempt)
            return EvaluatedSlacks(
                model.layout, model.column_scales, self.rows, data, exempt, typical_of(self.scenarios)
            )
        if scenarios is None:
            return AffineSlacks(model, model.theta, model.exempt)
        lifted = lift(
            cp.Problem(cp.Minimize(0), [g <= 0 for g in self.expressions]), scenarios, "chance_constraints"
        )
        return AffineSlacks(model, lifted.scenarios.vectors())

    def elastic(self, units: Array) -> "Statement":
        """Minimize the largest violation, with a unit for each entry of the rows. It is feasible if X is."""
        excess, ends = cp.Variable(nonneg=True), np.cumsum([row.size for row in self.expressions])
        parts = zip(self.expressions, np.split(units, ends[:-1]), strict=True)
        rows = [row - unit.reshape(row.shape) * excess for row, unit in parts]
        return replace(self, objective=cp.Minimize(excess), rows=list(rows))

    def other_scenarios(self, scenarios: Any, argument: str) -> ScenarioData:
        return checked_scenarios(scenarios, argument, like=self.scenarios)

    def on(self, chosen: np.ndarray) -> "Statement":
        """The same model on a part of the sample."""
        arrays = {parameter: data[chosen] for parameter, data in self.scenarios.items()}
        return replace(self, scenarios=ScenarioData(arrays))

    def without_objective(self) -> "Statement":
        return replace(self, objective=cp.Minimize(0), definitions=())

    def rows_in(self, group: int) -> list[cp.Expression | BlackBox]:
        return [row for row, own in zip(self.rows, self.row_groups, strict=True) if own == group]

    def value(self, values: dict[cp.Variable, Array]) -> float:
        """The objective at a decision, or its expectation."""
        if not self.has_random_objective:
            return evaluate(self.objective.expr, {}, values).item()
        possible = self.weights > 0
        return float(
            self.weights[possible] @ evaluate(self.objective.expr, self.scenarios, values).ravel()[possible]
        )


def is_random(part: Any, scenarios: Scenarios) -> bool:
    ids = {parameter.id for parameter in scenarios}
    return any(parameter.id in ids for parameter in part.parameters())
