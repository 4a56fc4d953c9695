"""Why a chance-constrained problem is infeasible or unbounded while all its scenarios are kept."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from thesis_lib._base.display import abridged
from thesis_lib._base.labels import scenario_text
from thesis_lib._engine.model.diagnosis.deletion_filter import irreducible
from thesis_lib._engine.model.diagnosis.table import (
    Diagnosis,
    nothing_found,
    unexplained,
    when_feasible,
    why_infeasible,
    why_unbounded,
)
from thesis_lib._engine.model.named_model import EntryNames, NamedModel, places_in, plainly, stand_for
from thesis_lib._engine.model.restating import restated_chance
from thesis_lib._engine.solvers.cones import Array
from thesis_lib.chance.black_box import BlackBox
from thesis_lib.chance.result import ChanceResult
from thesis_lib.chance.statement import is_random
from thesis_lib.errors import SolverError


class Given(NamedTuple):
    """The arguments of `ChanceProblem`, once they have been checked."""

    objective: cp.Minimize | cp.Maximize
    constraints: list[Any]
    chance_constraints: list[Any] | dict[str, list[Any]]
    scenarios: Any
    probabilities: Array | None
    recourse: Sequence[cp.Variable]

    @property
    def groups(self) -> dict[str, list[Any]]:
        """The chance constraints, by how the user would write each list."""
        if isinstance(self.chance_constraints, dict):
            return {f"chance_constraints[{name!r}]": own for name, own in self.chance_constraints.items()}
        return {"chance_constraints": self.chance_constraints}

    @property
    def chance(self) -> list[Any]:
        return [part for group in self.groups.values() for part in group]

    @property
    def has_black_box(self) -> bool:
        return any(isinstance(part, BlackBox) for part in self.chance)


def as_lists(constraints: Any) -> Any:
    """A list, or a dict of lists, that can be read twice and that the user's later changes leave alone."""
    if isinstance(constraints, Mapping):
        return {name: as_lists(own) for name, own in constraints.items()}
    return (
        []
        if constraints is None
        else list(constraints)
        if isinstance(constraints, Iterable)
        else [constraints]
    )


def diagnosis(
    given: Given, solve: Callable[[Given], ChanceResult], last: ChanceResult | None, progress: bool
) -> Diagnosis:
    """`solve` keeps every scenario. The `last` result may have become unbounded by removing some."""
    written = _written(given)
    found = why_infeasible(written, "The constraints without random data", progress=progress)
    if found is not None:
        return found
    with _values_kept(given, written.decided):
        try:
            status = solve(given).status
        except SolverError:
            status = "failed"
        if status == "infeasible" and given.has_black_box:
            return _of_black_boxes(given, written, solve)
    if status == "optimal" and last is not None and last.status == "unbounded" and len(last.discarded):
        return why_unbounded(written, np.setdiff1d(written.possible, last.discarded))
    if given.has_black_box and status not in ("unbounded", "interrupted"):
        return nothing_found(status)
    return when_feasible(written, status)


def _written(given: Given) -> NamedModel:
    """The model without its black boxes. Whatever varies with the scenario is its second stage."""
    scenarios, reacting = given.scenarios, {variable.id for variable in given.recourse}
    stated = [part for part in given.constraints + given.chance if not isinstance(part, BlackBox)]
    places = places_in("constraints", given.constraints)
    for place, group in given.groups.items():
        places |= places_in(place, group)
    certain, rows = [], []
    for part in stated:
        if is_random(part, scenarios) or any(variable.id in reacting for variable in part.variables()):
            plain, *added = restated_chance(part, scenarios)
            rows += [stand_for(plain, part), *added]
        else:
            certain.append(part)
    first = plainly(cp.Problem(given.objective, certain), "the objective or constraints")
    second = cp.Problem(cp.Minimize(0), rows)
    if is_random(first.objective, scenarios):
        first, second = cp.Problem(second.objective, first.constraints), cp.Problem(first.objective, rows)
    variables = {v.id: v for part in (first, second, *given.chance) for v in part.variables()}
    decided = [variable for variable in variables.values() if variable.id not in reacting]
    weights = (
        np.full(scenarios.count, 1 / scenarios.count) if given.probabilities is None else given.probabilities
    )
    return NamedModel(
        first, second, decided, scenarios, weights, EntryNames.from_tables(scenarios, [first, second]), places
    )


def _of_black_boxes(given: Given, written: NamedModel, solve: Callable[[Given], ChanceResult]) -> Diagnosis:
    """All else is feasible, so the least excess that the boxes must be allowed is found by a solve."""
    excess, parts, constraints = cp.Variable(nonneg=True), [], list(given.constraints)
    for part in given.chance:
        parts.append(_with_excess(part) if isinstance(part, BlackBox) else part)
        if isinstance(part, BlackBox):
            constraints.append(parts[-1].variable == cp.hstack([cp.vec(part.variable, order="C"), excess]))

    def least_excess(kept: np.ndarray) -> ChanceResult:
        return solve(Given(cp.Minimize(excess), constraints, parts, given.scenarios.take(kept), None, ()))

    whole = least_excess(written.possible)

    def blame(kept: np.ndarray) -> Array | None:
        is_infeasible = len(kept) and least_excess(kept).objective > 1e-4 * whole.objective
        return np.ones(len(kept)) if is_infeasible else None

    named = np.sort(irreducible(written.possible[whole.support], blame))
    listed = abridged(scenario_text(k, written.labels) for k in named)
    cause = (
        f"No decision can serve scenario {listed}."
        if len(named) == 1
        else f"The scenarios {listed} conflict."
    )
    message = f"{cause} It would do to loosen each BlackBox by {whole.objective:.6g}."
    kind = "scenario" if len(named) == 1 else "conflict"
    return unexplained(written, kind, named, "BlackBox", whole.objective, message)


def _with_excess(box: BlackBox) -> BlackBox:
    """g(x, xi) - t <= 0, as a box in the one vector (x, t)."""
    shape, size = box.variable.shape, box.variable.size

    def value(z: Array, scenarios: Array) -> Array:
        return np.asarray(box.value(z[:-1].reshape(shape), scenarios), float) - z[-1]

    def subgradient(z: Array, scenario: Array) -> Array:
        slopes = np.reshape(box.subgradient(z[:-1].reshape(shape), scenario), (-1, size))
        return np.column_stack([slopes, -np.ones(len(slopes))])

    return BlackBox(cp.Variable(size + 1), box.parameter, value, subgradient)


@contextmanager
def _values_kept(given: Given, decided: list[cp.Variable]) -> Iterator[None]:
    """The solves of a diagnosis must not replace the user's solution."""
    values = [(variable, variable.value) for variable in decided]
    stated = [part for part in given.constraints + given.chance if not isinstance(part, BlackBox)]
    duals = [(constraint, constraint.dual_variables) for constraint in stated]
    try:
        yield
    finally:
        for variable, value in values:
            variable.save_value(value)
        for constraint, dual_variables in duals:
            constraint.dual_variables = dual_variables
