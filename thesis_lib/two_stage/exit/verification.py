"""The checks of an answer. The decision is priced again, in the user's own expressions and units."""

from dataclasses import replace

import numpy as np

from thesis_lib._base.clock import Stopped
from thesis_lib.errors import SolverError
from thesis_lib.modeling.naming import item_text
from thesis_lib.two_stage.conic.model import ConicModel
from thesis_lib.two_stage.exit.findings import Earlier, Finding
from thesis_lib.two_stage.exit.pricing import Price, first_stage_price, full_price
from thesis_lib.two_stage.exit.verdicts import check_verdict
from thesis_lib.two_stage.protocols import Model
from thesis_lib.two_stage.search import Search

ACCURACY = 1e-7  # Objectives that differ by less, relative to their size, are equal for the solvers.
# How many units a variable may reach before the solvers' tolerances no longer mean what they should.
REACH_IN_CONES, REACH_IN_SIMPLEX = 1e3, 1e7


def verify(
    model: Model, scaled: Model, search: Search, finding: Finding, earlier: Earlier, in_haste: bool = False
) -> Finding:
    """Check the search of the `scaled` model. A decision that fails is withdrawn, or given its true cost.

    `in_haste`, a decision whose second stage there is no time to check is kept, with a note.
    """
    if search.status in ("infeasible", "unbounded"):
        return check_verdict(model, scaled, search)
    if search.incumbent is None:
        return replace(finding, fault=finding.fault or (search.notes[-1] if search.status else None))
    try:
        price = full_price(model, scaled, search)
    except (Stopped, SolverError) as stop:
        if isinstance(stop, Stopped) and not in_haste:
            raise
        price = first_stage_price(model, search)
        search.status = None
        search.notes.append("The decision's second stage was not checked again.")
        if isinstance(stop, SolverError):
            finding = replace(finding, fault=str(stop))
    finding = replace(finding, seen=price.seen, cost=price.size)
    return _judged(price, scaled, search, finding, earlier)


def _judged(price: Price, scaled: Model, search: Search, finding: Finding, earlier: Earlier) -> Finding:
    value, gap = price.value / search.units.cost, search.settings.gap
    search.violation = price.violation.largest
    if price.violation.broken is not None or value == np.inf:
        search.incumbent, search.upper = None, np.inf
        broken = price.violation.broken
        what = (
            "a scenario"
            if broken is None
            else broken
            if isinstance(broken, str)
            else f"`{item_text(broken)}`"
        )
        return replace(finding, fault=f"The solver's decision violated {what}.", keeps_bound=False)

    margin = max(gap, ACCURACY) * max(1.0, abs(search.upper))
    if abs(value - search.upper) > margin:
        search.upper = value
    if search.lower > search.upper + margin:
        return replace(finding, fault="The lower bound exceeded the cost of a decision.", keeps_bound=False)
    if finding.fault or search.status is None:
        return finding
    if fault := _misjudged_size(price, scaled, search, earlier):
        return replace(finding, fault=fault, keeps_bound=False)
    # The user's gap is relative to max(1, |objective|) in their units, and the search's in its own.
    size = max(abs(search.upper), min(1.0, 1 / search.units.cost))
    if search.upper - search.lower <= max(gap, 1e-12) * size:
        search.status = "optimal"
    elif search.status == "optimal":
        return replace(finding, fault="The bounds were further apart than the solver took them to be.")
    elif search.upper - search.lower > ACCURACY * size:
        return replace(finding, fault=search.notes[-1])
    return finding


def _misjudged_size(price: Price, scaled: Model, search: Search, earlier: Earlier) -> str | None:
    """An optimum that is not attained runs away in any units, so a second opinion that agrees will do."""
    units = search.units
    is_by_simplex = not isinstance(scaled, ConicModel)
    expected = np.maximum(units.columns, units.sizes.columns / 10)
    reached = (price.seen / expected)[~units.integer].max(initial=0.0)
    value = units.cost * search.upper
    is_confirmed = abs(earlier.cost - value) <= max(search.settings.gap, ACCURACY) * max(1.0, abs(value))
    if reached > (REACH_IN_SIMPLEX if is_by_simplex else REACH_IN_CONES) and not is_confirmed:
        return "The solution was far larger than the data suggested."
    if 0 < price.size < units.cost / 100 and not earlier.excuses_small_objective:
        return "The objective was far smaller than the data suggested."
    return None
