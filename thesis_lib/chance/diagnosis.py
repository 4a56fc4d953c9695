"""Why a chance-constrained problem is infeasible or unbounded while all its scenarios are kept."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import cvxpy as cp
import numpy as np

from thesis_lib._base.display import abridged
from thesis_lib._base.labels import scenario_text
from thesis_lib._engine.chance.statement import BlackBox, Statement, is_random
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
from thesis_lib.chance.result import ChanceResult
from thesis_lib.errors import SolverError

# Solves the `ChanceProblem` of these arguments with every scenario kept.
_Solve = Callable[..., ChanceResult]


def diagnosis(statement: Statement, solve: _Solve, last: ChanceResult | None, progress: bool) -> Diagnosis:
    """The `last` result may have become unbounded by removing some scenarios."""
    written = _named_model(statement)
    found = why_infeasible(written, "The constraints without random data", progress=progress)
    if found is not None:
        return found
    with _values_kept(statement, written.decided):
        try:
            status = solve(*statement.arguments).status
        except SolverError:
            status = "failed"
        if status == "infeasible" and statement.has_black_box:
            return _of_black_boxes(statement, written, solve)
    if status == "optimal" and last is not None and last.status == "unbounded" and len(last.discarded):
        return why_unbounded(written, np.setdiff1d(written.possible, last.discarded))
    if statement.has_black_box and status not in ("unbounded", "interrupted"):
        return nothing_found(status)
    return when_feasible(written, status)


def _lists(statement: Statement) -> dict[str, list[Any]]:
    """The user's lists of constraints, by how the user would name each."""
    _, constraints, chance, *_ = statement.arguments
    if not isinstance(chance, dict):
        return {"constraints": constraints, "chance_constraints": chance}
    return {"constraints": constraints} | {
        f"chance_constraints[{name!r}]": own for name, own in chance.items()
    }


def _parts(statement: Statement) -> list[Any]:
    return [part for parts in _lists(statement).values() for part in parts]


def _named_model(statement: Statement) -> NamedModel:
    """The model without its black boxes. Whatever varies with the scenario is its second stage."""
    scenarios, reacting = statement.scenarios, {variable.id for variable in statement.recourse}
    stated = [part for part in _parts(statement) if not isinstance(part, BlackBox)]
    places: dict[int, str] = {}
    for place, parts in _lists(statement).items():
        places |= places_in(place, parts)
    certain, rows = [], []
    for part in stated:
        if is_random(part, scenarios) or any(variable.id in reacting for variable in part.variables()):
            plain, *added = restated_chance(part, scenarios)
            rows += [stand_for(plain, part), *added]
        else:
            certain.append(part)
    first = plainly(cp.Problem(statement.arguments[0], certain), "the objective or constraints")
    second = cp.Problem(cp.Minimize(0), rows)
    if is_random(first.objective, scenarios):
        first, second = cp.Problem(second.objective, first.constraints), cp.Problem(first.objective, rows)
    boxes = [row for row in statement.rows if isinstance(row, BlackBox)]
    variables = {v.id: v for part in (first, second, *boxes) for v in part.variables()}
    decided = [variable for variable in variables.values() if variable.id not in reacting]
    names = EntryNames.from_tables(scenarios, [first, second])
    return NamedModel(first, second, decided, scenarios, statement.weights, names, places)


def _of_black_boxes(statement: Statement, written: NamedModel, solve: _Solve) -> Diagnosis:
    """All else is feasible, so the least excess that the boxes must be allowed is found by a solve."""
    excess, parts, constraints = cp.Variable(nonneg=True), [], list(statement.arguments[1])
    for part in _parts(statement)[len(constraints) :]:
        parts.append(_with_excess(part) if isinstance(part, BlackBox) else part)
        if isinstance(part, BlackBox):
            constraints.append(parts[-1].variable == cp.hstack([cp.vec(part.variable, order="C"), excess]))

    def least_excess(kept: np.ndarray) -> ChanceResult:
        return solve(cp.Minimize(excess), constraints, parts, statement.scenarios.take(kept))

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
def _values_kept(statement: Statement, decided: list[cp.Variable]) -> Iterator[None]:
    """The solves of a diagnosis must not replace the user's solution."""
    values = [(variable, variable.value) for variable in decided]
    stated = [part for part in _parts(statement) if not isinstance(part, BlackBox)]
    duals = [(constraint, constraint.dual_variables) for constraint in stated]
    try:
        yield
    finally:
        for variable, value in values:
            variable.save_value(value)
        for constraint, dual_variables in duals:
            constraint.dual_variables = dual_variables
