"""The user's model, checked and reduced to an objective, base constraints and rows g(x, xi) <= 0.

A row is a cvxpy expression or a `BlackBox`. A `Statement` is made once for each `ChanceProblem`, and compiled
at each solve.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from thesis_lib._base.clock import Clock
from thesis_lib._base.scenario_data import ScenarioData, checked_scenarios
from thesis_lib._engine.chance.flattening import flattened
from thesis_lib._engine.chance.scaled_model import CompiledModel, ScaledModel
from thesis_lib._engine.model.expressions import evaluate
from thesis_lib._engine.model.first_release import is_first_release
from thesis_lib._engine.model.variables import Layout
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


ScenarioArrays = Mapping[cp.Parameter, Array]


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
    scenarios: ScenarioData
    groups: Sequence[Group] = (Group(),)
    row_groups: Sequence[int] = ()  # For each of `rows`.
    probabilities: Array | None = None
    recourse: Sequence[cp.Variable] = ()
    # The arguments of `ChanceProblem` from which this was made, with the constraints as the user wrote them.
    arguments: tuple[Any, ...] = ()
    # What restating adds:
    definitions: Sequence[cp.Constraint] = ()  # Constraints that the user did not write.
    excused: Sequence[np.ndarray] = ()  # For each group, scenarios that need not hold.
    scenario_groups: np.ndarray | None = None  # For each scenario, the one group whose rows apply to it.

    @property
    def count(self) -> int:
        return self.scenarios.count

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

    def scaled(self, clock: Clock, *, may_set_aside: bool = False, linearized: bool = False) -> ScaledModel:
        """The model for the methods. The clock limits the pilot solve.

        Whoever lets it set loose limits aside must check the answer against them. A `linearized` model
        leaves out the rows, for tangents to stand for them, but they still have their say in the units.
        """
        source = self.compiled(self.domains if linearized else [], self.expressions)
        sizes = replace(source.estimated_sizes(clock), may_set_aside=may_set_aside)
        model = ScaledModel.of(source, sizes, linearized=linearized)
        if self.scenario_groups is None:
            return model
        row_groups = np.repeat(self.row_groups, [row.size for row in self.expressions])
        return replace(model, exempt=self.scenario_groups[:, None] != row_groups)

    @property
    def is_affine(self) -> bool:
        return not self.has_black_box and all(row.is_affine() for row in self.expressions)

    def support_rank(self, model: ScaledModel | None = None) -> int:
        """The dimension of the part of x that the chance constraints see. `model` saves a compilation.

        Schildbach, Fagiano and Morari (2013) show that no more scenarios than this can support a solution,
        so it may stand for the number of variables in Theorem 4.2.12. It is read from the coefficients of
        the compiled rows, and so does not depend on the sample. Any larger number is safe.
        """
        rank = Layout(self.seen_variables).size
        if not (self.has_black_box or self.recourse or (model and model.is_linearized)):
            model = model or self.scaled(Clock(0.0))  # The rank is the same in any units: no pilot solve.
            rank = min(rank, model.blocks.rank(len(model.cost)))
        return max(rank, 1)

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


def is_random(part: Any, scenarios: ScenarioArrays) -> bool:
    ids = {parameter.id for parameter in scenarios}
    return any(parameter.id in ids for parameter in part.parameters())
