"""A diagnosis as a table, under a sentence that sums it up."""

from dataclasses import replace
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from thesis_lib._base.display import VERBATIM, abridged
from thesis_lib._base.labels import scenario_text
from thesis_lib._base.progress import Progress
from thesis_lib._engine.model.diagnosis.deletion_filter import MOST_CONFLICTS, ConflictSearch, Explanation
from thesis_lib._engine.model.diagnosis.elastic import BEFORE, TOLERANCE, Elastic
from thesis_lib._engine.model.diagnosis.rays import runaways
from thesis_lib._engine.model.measures import has_stand_ins
from thesis_lib._engine.model.named_model import NamedModel, origin_of
from thesis_lib.algorithms.protocols import Indices

INFEASIBLE = ["cause", "scenario", "constraint", "entry", "relaxation", "alone", "place"]
UNBOUNDED = ["cause", "scenario", "variable", "entry", "direction"]
HARD = "attributes of Variables and domains of atoms"


class Diagnosis(pd.DataFrame):
    """`attrs` holds the `cause`, the positions of the `scenarios` that are named, and the `message`."""

    def __repr__(self) -> str:
        rows = [self.to_string(max_rows=pd.get_option("display.max_rows"))] if len(self) else []
        return "\n".join([self.attrs.get("message", ""), *rows])

    def _repr_html_(self) -> str:
        table = super()._repr_html_() if len(self) else ""
        return f'<div class="{VERBATIM}"><p>{escape(self.attrs.get("message", ""))}</p>{table or ""}</div>'


def why_infeasible(written: NamedModel, first_stage: str, *, progress: bool) -> Diagnosis | None:
    """None if the model is feasible. `first_stage` is what its family calls the constraints of `first`."""
    with Progress("Diagnosing", "solves", show=progress) as bar:
        elastic = Elastic(replace(written, means=()))
        finding = ConflictSearch(elastic, bar).run()
    if finding is None:
        return _across_scenarios(written) if written.means else None
    message = f"{_cause(finding, written, first_stage)} {_remedy(finding, elastic)}"
    rows = _rows(finding, elastic)
    return _table(rows, INFEASIBLE, finding.cause, np.sort(finding.scenarios), message)


def _across_scenarios(written: NamedModel) -> Diagnosis | None:
    """For a model that is feasible without its rows across scenarios. The limits on measures give way."""
    limits = filter(has_stand_ins, written.first.constraints)
    places, elastic = {written.places.get(id(origin_of(limit))) for limit in limits}, Elastic(written)
    entries = np.flatnonzero([entry.place in places for entry in elastic.entries])
    relaxation = elastic.joint(written.possible).least_relaxation(entries, np.ones(len(entries)))
    message = "Each scenario can be served, but the limits across scenarios cannot be met."
    rows: list[list[Any]] = []
    if relaxation is None:
        return unexplained(written, "risk", np.empty(0, np.intp), HARD, np.nan, message)
    for i, room in zip(entries, relaxation[1], strict=True):
        if room > TOLERANCE:
            text, place, name = elastic.entries[i]
            rows.append(["risk", None, text, name, elastic.units[i] * room, np.nan, place])
    steps = abridged(f"{_at(f'`{text}`', name)} by {room:.6g}" for _, _, text, name, room, *_ in rows)
    return _table(rows, INFEASIBLE, "risk", [], f"{message} It would do to loosen {steps}.") if rows else None


def why_unbounded(written: NamedModel, scenarios: Indices, *, decision_is_fixed: bool = False) -> Diagnosis:
    rows, named = [], set()
    for variable, signs, scenario in runaways(written, scenarios, decision_is_fixed=decision_is_fixed):
        named |= set() if scenario is None else {scenario}
        for entry, sign in zip(written.names.entries(variable, variable.shape), signs.ravel(), strict=True):
            if sign:
                direction = "up" if sign > 0 else "down"
                rows.append(["unbounded", _label(scenario, written), variable.name(), entry, direction])
    moves = abridged(f"{_at(name, entry)} goes {direction}" for _, _, name, entry, direction in rows)
    where = "".join(f" in scenario {scenario_text(k, written.labels)}" for k in named)
    message = f"The objective improves without limit{where} as {moves}. Bound that, or give it a cost."
    if not rows:
        message = "The solver calls the problem unbounded, but no Variable was seen to run away."
    return _table(rows, UNBOUNDED, "unbounded", sorted(named), message)


def when_feasible(written: NamedModel, status: str) -> Diagnosis:
    """For a model whose solve ends with this status. Growth that slows down can leave a solve undecided."""
    if status == "interrupted":
        raise KeyboardInterrupt
    if status in ("optimal", "infeasible"):
        return nothing_found(status)
    found = why_unbounded(written, written.possible)
    return found if len(found) or status == "unbounded" else nothing_found(status)


def unexplained(
    written: NamedModel, cause: str, scenarios: Indices, constraint: str, relaxation: float, message: str
) -> Diagnosis:
    """For constraints that are code, and so have no entries to name."""
    labels = [_label(k, written) for k in scenarios] or [None]
    rows = [[cause, label, constraint, "", relaxation, relaxation, ""] for label in labels]
    return _table(rows, INFEASIBLE, cause, scenarios, message)


def nothing_found(status: str) -> Diagnosis:
    """For a model whose constraints can be met, and whose solve ends with this status."""
    message = {
        "optimal": "Nothing is wrong: the problem is feasible and bounded.",
        "infeasible": "The constraints miss feasibility by less than 2e-8 of their size. Loosen them a hair.",
    }.get(status, f"The problem is feasible. Whether it is bounded is open: the solve ended with {status!r}.")
    return _table([], INFEASIBLE, "none", [], message)


def _table(rows: list[list[Any]], columns: list[str], cause: str, scenarios: Any, message: str) -> Diagnosis:
    table = Diagnosis(rows, columns=columns)
    table["scenario"] = pd.Series([row[1] for row in rows], dtype=object)
    table.attrs.update(cause=cause, scenarios=[int(k) for k in scenarios], message=message)
    return table


def _rows(finding: Explanation, elastic: Elastic) -> list[list[Any]]:
    entries, written = elastic.entries, elastic.written
    room = np.full(len(entries), np.nan) if finding.room is None else finding.room

    def row(cause: str, scenario: int, number: int, alone: float) -> list[Any]:
        (text, place, name), size = entries[number], elastic.units[number]
        return [cause, _label(scenario, written), text, name, size * room[number], size * alone, place]

    rows = []
    for conflict in finding.conflicts:
        members = zip(conflict.scenarios, conflict.entries, conflict.alone, strict=True)
        rows += [row(finding.cause, *member) for member in members]
        silent = np.setdiff1d(conflict.named if len(conflict.named) else [BEFORE], conflict.scenarios)
        rows += [[finding.cause, _label(k, written), HARD, "", np.nan, np.nan, ""] for k in silent]
    listed = np.concatenate([conflict.entries for conflict in finding.conflicts])
    others = np.setdiff1d(np.flatnonzero(room > 0), listed)
    return rows + [row("elsewhere", BEFORE, number, np.nan) for number in others]


def _cause(finding: Explanation, written: NamedModel, first_stage: str) -> str:
    count = len(finding.scenarios)
    named = abridged((scenario_text(k, written.labels) for k in finding.scenarios), MOST_CONFLICTS)
    if finding.cause == "first stage":
        return f"{first_stage} cannot be met, whatever the scenario."
    if finding.cause == "conflict":
        return f"The scenarios {named} conflict: each can be served, but no decision serves them together."
    if count == 1:
        return f"No decision can serve scenario {named}."
    return f"{count:,} scenarios cannot be served by any decision, even one at a time: {named}."


def _remedy(finding: Explanation, elastic: Elastic) -> str:
    if finding.room is None or not finding.room.any():
        return f"Loosening constraints does not help: look at the {HARD}."
    loosened = [
        (elastic.entries[i], elastic.units[i] * finding.room[i]) for i in np.flatnonzero(finding.room)
    ]
    steps = abridged(f"{_at(f'`{e.constraint}`', e.name)} by {room:.6g}" for e, room in loosened)
    return f"It would do to loosen {steps}."


def _at(name: str, entry: str) -> str:
    return f"{name} at {entry}" if entry else name


def _label(scenario: int | None, written: NamedModel) -> Any:
    if scenario is None or scenario == BEFORE:
        return None
    return int(scenario) if written.labels is None else written.labels[scenario]
