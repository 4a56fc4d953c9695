"""Semicontinuous columns: "x = 0 or l <= x <= u" is written as l z <= x <= u z with a binary z."""

import math
from collections import Counter

import numpy as np

from thesis_lib._engine.solvers.highs import HighsModel
from thesis_lib.formats.smps.core import Core
from thesis_lib.formats.smps.periods import Periods, add_row
from thesis_lib.formats.smps.stoch import BOUND_KINDS, Source, core_value
from thesis_lib.formats.smps.text import HUGE


def add_switches(core: Core, periods: Periods, sources: list[Source]) -> None:
    ranges = {column: core.bounds(column) for column in sorted(core.semicontinuous)}
    for column, (lower, upper) in ranges.items():
        core.lower[column], core.upper[column] = min(lower, 0.0), max(upper, 0.0)
    for column, (lower, upper) in ranges.items():
        if max(-lower, upper) >= HUGE and lower <= 0 <= upper:
            continue  # Zero is in the range, so the column is an ordinary one.
        if upper >= HUGE:
            upper = _reach(core, sources, column, 1.0)
        if lower <= -HUGE:
            lower = -_reach(core, sources, column, -1.0)
        name = list(core.columns)[column]
        switch = core.columns.add(f"{name} is nonzero")  # too long for fixed format, no name in free format
        periods.column_is_second.append(periods.column_is_second[column])
        core.integer.add(switch)
        core.upper[switch] = 1.0
        core.entries[add_row(core, periods, "G", column, "if nonzero"), switch] = -lower
        core.entries[add_row(core, periods, "L", column, "if zero"), switch] = -upper


def _reach(core: Core, sources: list[Source], column: int, direction: float) -> float:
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
