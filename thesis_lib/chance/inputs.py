"""Checking the arguments of `ChanceProblem`, and sorting its constraints into groups."""

from collections.abc import Iterable, Mapping
from typing import Any

import cvxpy as cp

from thesis_lib._base.scenario_data import (
    ScenarioData,
    check_fixed_parameters,
    checked_probabilities,
    checked_scenarios,
    in_scenario_order,
)
from thesis_lib._engine.chance.statement import BlackBox, Group, Statement, is_random
from thesis_lib._engine.model.catalog import check_callbacks
from thesis_lib._engine.model.lifting import has_parametric_bounds, lift
from thesis_lib._engine.model.restating import Auxiliary, restated, restated_chance
from thesis_lib._engine.model.rows import as_rows, summands
from thesis_lib._engine.model.variables import Layout
from thesis_lib.errors import InputError


def checked_statement(
    objective: Any,
    constraints: Any,
    chance_constraints: Any,
    scenarios: Any,
    probabilities: Any = None,
    recourse: Any = (),
) -> Statement:
    if not isinstance(objective, cp.Minimize | cp.Maximize):
        raise InputError("objective must be cp.Minimize(...) or cp.Maximize(...).")
    arrays = checked_scenarios(scenarios)
    hard = _listed("constraints", constraints, (cp.Constraint,))
    named = _named_groups(chance_constraints, arrays)
    written = objective, hard, named.get("", named)
    reacting = _checked_recourse(recourse, objective, [part for parts in named.values() for part in parts])

    def varies(part: Any) -> bool:
        return is_random(part, arrays) or bool(_ids(part) & reacting.keys())

    base = restated(cp.Problem(objective, [c for c in hard if not varies(c)]), "the objective or constraints")
    objective = base.objective
    hard = base.constraints + _in_plain_atoms(filter(varies, hard), arrays, reacting)
    named = {name: _in_plain_atoms(parts, arrays, reacting) for name, parts in named.items()}
    chance = [part for parts in named.values() for part in parts]
    _check_parameters([objective, *hard, *chance], arrays)
    for part in (*summands(objective.expr), *base.constraints):
        if is_random(part, arrays):
            _refuse_auxiliary(part, "a random objective")
    if probabilities is not None:
        ordered = in_scenario_order(probabilities, arrays, "probabilities")
        probabilities = checked_probabilities(ordered, arrays.count)

    # A constraint without random data holds in every scenario or in none.
    fixed = [part for part in (*hard, *chance) if not varies(part)]
    members = {name: list(filter(varies, parts)) for name, parts in named.items() if any(map(varies, parts))}
    groups, rows = _groups(members, list(filter(varies, hard)), reacting)
    if not groups:
        raise InputError("No constraint holds a random Parameter, so there is no chance constraint.")
    statement = Statement(
        objective=objective,
        constraints=fixed,
        rows=[row for own in rows for row in own],
        scenarios=arrays,
        groups=groups,
        row_groups=[number for number, own in enumerate(rows) for _ in own],
        probabilities=probabilities,
        recourse=list(reacting.values()),
        arguments=(*written, arrays, probabilities, list(reacting.values())),
    )
    _check_variables(statement)
    _check_convexity(objective, hard, chance, arrays)
    if statement.has_black_box and len(groups) > 1:
        raise InputError("A BlackBox cannot be combined with groups, or with random `constraints`.")
    return statement


def _listed(argument: str, items: Any, kinds: tuple[type, ...]) -> list[Any]:
    items = [] if items is None else list(items) if isinstance(items, Iterable) else [items]
    for position, item in enumerate(items):
        if not isinstance(item, kinds):
            raise InputError(
                f"{argument}[{position}] is a {type(item).__name__}, not a "
                "cvxpy constraint such as `r @ x >= t`."
            )
    return items


def _named_groups(chance_constraints: Any, arrays: ScenarioData) -> dict[str, list[Any]]:
    kinds = (cp.Constraint, BlackBox)
    if not isinstance(chance_constraints, Mapping):
        return {"": _listed("chance_constraints", chance_constraints, kinds)}
    named = {}
    for name, parts in chance_constraints.items():
        if not isinstance(name, str) or not name:
            raise InputError(f"The groups of chance_constraints need names such as 'north', not {name!r}.")
        named[name] = _listed(f"chance_constraints[{name!r}]", parts, kinds)
        if not any(is_random(part, arrays) for part in named[name]):
            raise InputError(f"The group {name!r} holds no random Parameter. Move it to `constraints`.")
    return named


def _in_plain_atoms(
    parts: Iterable[Any], arrays: ScenarioData, reacting: dict[int, cp.Variable]
) -> list[Any]:
    plain: list[Any] = []
    for part in parts:
        pieces = [part] if isinstance(part, BlackBox) else restated_chance(part, arrays)
        for piece in pieces if _ids(part) & reacting.keys() else ():
            _refuse_auxiliary(piece, "a constraint with recourse")
        plain += pieces
    return plain


def _refuse_auxiliary(part: Any, place: str) -> None:
    for variable in part.variables():
        if isinstance(variable, Auxiliary):
            raise InputError(
                f"In {place}, {variable.name()} would need variables of its own in each scenario. "
                "Write it with plain atoms, such as norm, quad_over_lin, rel_entr or maximum."
            )


def _check_parameters(parts: list[Any], arrays: ScenarioData) -> None:
    used = [parameter for part in parts for parameter in part.parameters()]
    check_callbacks(used, arrays)
    for key in arrays:
        if not any(parameter is key for parameter in used):
            raise InputError(f"scenarios has the key {key.name()}, which no chance constraint uses.")
    check_fixed_parameters(used, arrays)
    for box in parts:
        if isinstance(box, BlackBox) and not is_random(box, arrays):
            raise InputError(
                f"The Parameter {box.parameter.name()} of a BlackBox must be a key of scenarios."
            )


def _checked_recourse(recourse: Any, objective: Any, chance: list[Any]) -> dict[int, cp.Variable]:
    is_list = isinstance(recourse, Iterable) and not isinstance(recourse, cp.Expression | str)
    variables = [] if recourse is None else list(recourse) if is_list else [recourse]
    for variable in variables:
        if not isinstance(variable, cp.Variable):
            raise InputError(f"recourse must list whole cvxpy Variables, not {variable!r}.")
        name = f"The recourse Variable {variable.name()}"
        if variable.id in _ids(objective):
            raise InputError(
                f"{name} appears in the objective, but recourse carries no cost here. Bound its cost in a "
                "chance constraint, or use a TwoStageProblem."
            )
        if Layout([variable]).integer.any():
            raise InputError(f"{name} is integer, but the recourse of a ChanceProblem must be continuous.")
        if any(isinstance(part, BlackBox) and part.variable is variable for part in chance):
            raise InputError(f"{name} is that of a BlackBox, which can only judge a given decision.")
    return {variable.id: variable for variable in variables}


def _groups(
    members: dict[str, list[Any]], robust: list[cp.Constraint], reacting: dict[int, cp.Variable]
) -> tuple[list[Group], list[list[Any]]]:
    """The groups, with the robust one last, and the rows of each that need no recourse."""

    def reaction(part: Any) -> set[int]:
        return _ids(part) & reacting.keys()

    def plain_rows(parts: list[Any]) -> list[Any]:
        plain = [part for part in parts if not reaction(part)]
        return [row for part in plain for row in ([part] if isinstance(part, BlackBox) else as_rows(part))]

    limits, owners = list(filter(reaction, robust)), dict[int, str]()
    groups = []
    for name, parts in members.items():
        own = list(filter(reaction, parts))
        used = set().union(*map(reaction, own))
        # What `constraints` say of a reaction holds for every group that it serves.
        while linked := [part for part in limits if reaction(part) & used and reaction(part) - used]:
            used = used.union(*map(reaction, linked))
        for number in used:
            if owners.setdefault(number, name) != name:
                raise InputError(
                    f"The groups {owners[number]!r} and {name!r} share the recourse Variable "
                    f"{reacting[number].name()}, so one could hold at the other's expense. Make them one "
                    "group, or give each a recourse of its own."
                )
        groups.append(Group(name, own + [part for part in limits if reaction(part) & used]))
    for number in reacting.keys() - owners.keys() - set().union(*map(reaction, limits)):
        raise InputError(f"recourse lists {reacting[number].name()}, which no constraint uses.")
    rows = list(map(plain_rows, members.values()))
    if robust:
        return [*groups, Group("", limits, is_robust=True)], [*rows, plain_rows(robust)]
    return groups, rows


def _check_variables(statement: Statement) -> None:
    if not statement.variables:
        raise InputError("The model has no Variable to decide.")
    for variable in statement.variables:
        if has_parametric_bounds(variable):
            raise InputError(
                f"The bounds of Variable {variable.name()} hold a Parameter. Make them constraints."
            )


def _check_convexity(objective: Any, hard: list[Any], chance: list[Any], arrays: ScenarioData) -> None:
    """Lifting knows the signs of the data, so it may accept what cvxpy's rules alone would not."""
    if doubtful := [part for part in chance if not isinstance(part, BlackBox) and not part.is_dcp()]:
        lift(cp.Problem(cp.Minimize(0), doubtful), arrays, "chance_constraints")
    if not all(part.is_dcp() for part in (objective, *hard)):
        lift(cp.Problem(objective, hard), arrays)


def _ids(part: Any) -> set[int]:
    return {variable.id for variable in part.variables()}
