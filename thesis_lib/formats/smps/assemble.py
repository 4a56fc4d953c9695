"""From what the three files say to the matrix form of a two-stage program."""

import math
from collections import Counter

import numpy as np

from thesis_lib._engine.model.matrices import OBJECTIVE, RHS, LinearTwoStage, Names
from thesis_lib._engine.model.scenarios import Discrete, Distribution, Factor, Normal, Uniform
from thesis_lib._engine.solvers.highs import HighsModel
from thesis_lib._engine.solvers.linear import LinearProgram
from thesis_lib.formats.smps.core import CoreFile
from thesis_lib.formats.smps.periods import Periods, add_row
from thesis_lib.formats.smps.stoch import BOUND_KINDS, Place, RandomSource, core_value
from thesis_lib.formats.smps.text import HUGE


def assemble(core: CoreFile, periods: Periods, sources: list[RandomSource]) -> LinearTwoStage:
    """The program as a minimization. Uses up its arguments."""
    for source in sources:
        _fix_first_stage(core, periods, source)
    _add_indicators(core, periods, sources)
    _bounds_to_rows(core, periods, sources)

    constraints = [row for row, kind in enumerate(core.row_types) if kind != "N"]
    first_rows = [row for row in constraints if not periods.row_is_second[row]]
    second_rows = [row for row in constraints if periods.row_is_second[row]]
    columns = np.argsort(periods.column_is_second, kind="stable")
    first_columns = columns[: periods.column_is_second.count(False)]
    sign = -1.0 if core.maximize else 1.0
    matrix = core.matrix()
    cost = sign * matrix[[core.objective]].toarray().ravel()

    def stage(rows: list[int], own: np.ndarray, costs: np.ndarray, offset: float) -> LinearProgram:
        row_lower, row_upper = np.array([core.row_bounds(row) for row in rows]).reshape(-1, 2).T.copy()
        lower, upper = np.array([core.bounds(column) for column in own]).T.copy()
        integer = np.isin(own, list(core.integer))
        return LinearProgram(
            costs[own], matrix[rows][:, own], row_lower, row_upper, lower, upper, integer, offset
        )

    # The right-hand side of the objective is minus its constant.
    first = stage(first_rows, first_columns, cost, -sign * core.rhs.get(core.objective, 0.0))
    second = stage(second_rows, columns, cost * periods.column_is_second, 0.0)

    row_index = {row: i for i, row in enumerate(second_rows)} | {core.objective: OBJECTIVE}
    column_index = {column: j for j, column in enumerate(columns.tolist())} | {-1: RHS}
    components: dict[Place, int] = {}
    factors = []
    for source in sources:
        places = [place for place in source.lines if place.row in row_index]
        entries = np.array([components.setdefault(place, len(components)) for place in places], dtype=np.intp)
        signs = [1.0 if p.row != core.objective else sign if p.kind == "entry" else -sign for p in places]
        if places or source.law == "DISCRETE":
            factors.append(_factor(core, source, places, entries, np.array(signs)))
    row_names, column_names = list(core.rows), list(core.columns)
    names = Names(
        tuple(column_names[column] for column in columns),
        tuple(row_names[row] for row in first_rows),
        tuple(row_names[row] for row in second_rows),
        tuple(sources[0].names) if len(sources) == 1 and sources[0].names else None,
    )
    return LinearTwoStage(
        first,
        second,
        np.array([row_index[place.row] for place in components], dtype=np.intp),
        np.array([column_index[place.column] for place in components], dtype=np.intp),
        Distribution(len(components), tuple(factors)),
        names,
    )


def _factor(
    core: CoreFile, source: RandomSource, places: list[Place], entries: np.ndarray, signs: np.ndarray
) -> Factor:
    base = [core_value(core, place) for place in places]
    values = [list(map(outcome.get, places, base)) for outcome in source.outcomes]
    differences = signs * (np.array(values) - base)
    if source.law == "DISCRETE":
        return Discrete(entries, differences, np.array(source.probabilities))
    start = differences.item()
    if source.law == "NORMAL":
        return Normal(entries, start, abs(source.spread))
    return Uniform(entries, start, start + signs.item() * source.spread)


def _fix_first_stage(core: CoreFile, periods: Periods, source: RandomSource) -> None:
    """Move first-stage numbers into the core. A root scenario may state them, but they cannot vary."""
    for place, line in list(source.lines.items()):
        if place.kind in BOUND_KINDS:
            if periods.column_is_second[place.column]:
                continue
        elif periods.row_is_second[place.row] or core.row_types[place.row] == "N":
            continue
        values = {outcome.get(place, core_value(core, place)) for outcome in source.outcomes}
        links_stages = place.kind == "entry" and periods.column_is_second[place.column] and values != {0.0}
        if len(values) > 1 or source.spread or links_stages:
            raise line.error(
                "this number belongs to the first stage, which cannot be random. "
                "Check where the time file starts the second period."
            )
        value = values.pop()
        if place.kind == "entry":
            core.entries[place.row, place.column] = value
        if place.kind == "rhs":
            core.rhs[place.row] = value
        if place.kind in ("LO", "FX"):
            core.lower[place.column] = value
        if place.kind in ("UP", "FX"):
            core.upper[place.column] = value
        del source.lines[place]


def _bounds_to_rows(core: CoreFile, periods: Periods, sources: list[RandomSource]) -> None:
    """Give each random bound a row. Where an outcome leaves the bound infinite, the row reads 0 y <= 0."""
    rows: dict[Place, int] = {}
    for source in sources:
        for place in [place for place in source.lines if place.kind in BOUND_KINDS]:
            base = core_value(core, place)
            if place not in rows:
                kind = {"UP": "L", "LO": "G", "FX": "E"}[place.kind]
                rows[place] = add_row(core, periods, kind, place.column, f"{place.kind} bound")
                core.rhs[rows[place]] = base if math.isfinite(base) else 0.0
            rhs, entry = Place("rhs", rows[place]), Place("entry", rows[place], place.column)
            source.lines[rhs] = source.lines.pop(place)
            for outcome in source.outcomes:
                outcome[rhs] = outcome.get(place, base)
                if math.isinf(outcome[rhs]):
                    outcome[rhs] = outcome[entry] = 0.0
                    source.lines[entry] = source.lines[rhs]
    for place in rows:
        if place.kind != "UP":
            core.lower[place.column] = -math.inf
        if place.kind != "LO":
            core.upper[place.column] = math.inf


def _add_indicators(core: CoreFile, periods: Periods, sources: list[RandomSource]) -> None:
    """Write a semicontinuous column, "x = 0 or l <= x <= u", as l z <= x <= u z with a binary z."""
    ranges = {column: core.bounds(column) for column in sorted(core.semicontinuous)}
    for column, (lower, upper) in ranges.items():
        core.lower[column], core.upper[column] = min(lower, 0.0), max(upper, 0.0)
    for column, (lower, upper) in ranges.items():
        if max(-lower, upper) >= HUGE and lower <= 0 <= upper:
            continue  # Zero is in the range, so the column is an ordinary one.
        if upper >= HUGE:
            upper = _implied_bound(core, sources, column, 1.0)
        if lower <= -HUGE:
            lower = -_implied_bound(core, sources, column, -1.0)
        name = list(core.columns)[column]
        indicator = core.columns.add(
            f"{name} is nonzero"
        )  # too long for fixed format, no name in free format
        periods.column_is_second.append(periods.column_is_second[column])
        core.integer.add(indicator)
        core.upper[indicator] = 1.0
        core.entries[add_row(core, periods, "G", column, "if nonzero"), indicator] = -lower
        core.entries[add_row(core, periods, "L", column, "if zero"), indicator] = -upper


def _implied_bound(core: CoreFile, sources: list[RandomSource], column: int, direction: float) -> float:
    """The most of `direction * x[column]` that the rows allow in any scenario. It stands in for a bound."""
    rows = np.array([core.row_bounds(row) for row in range(len(core.row_types))])
    rows[np.array(core.row_types) == "N"] = -math.inf, math.inf
    bounds = np.array([core.bounds(j) for j in range(len(core.columns))])
    setters = Counter(place for source in sources for place in source.lines)
    for source in sources:
        for place in source.lines:
            if place.kind in BOUND_KINDS:
                bounds[place.column] = -math.inf, math.inf
            elif place.kind == "rhs" and source.law == "DISCRETE" and setters[place] == 1:
                base = core_value(core, place)
                shifts = [outcome.get(place, base) - base for outcome in source.outcomes]
                rows[place.row] += min(shifts), max(shifts)
            else:
                rows[place.row] = -math.inf, math.inf
    cost = -direction * (np.arange(len(bounds)) == column)
    program = HighsModel(cost, core.matrix(), *rows.T.copy(), *bounds.T.copy())
    status = program.solve()
    if status == "infeasible":
        return 0.0
    if status != "optimal" or abs(program.objective) >= HUGE / 2:
        raise core.semicontinuous[column].error(
            f"neither a bound nor the rows limit the semicontinuous column {list(core.columns)[column]!r}. "
            "Give the largest value that it can take."
        )
    return 1.001 * abs(program.objective)
