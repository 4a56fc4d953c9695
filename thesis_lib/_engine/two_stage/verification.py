"""The checks that an answer passes before a user sees it.

A decision is priced again, in the user's own expressions and units. A proof of "infeasible" or "unbounded" is
sought afresh, on the extensive form of the scenarios that the method blamed, or else of all.
"""

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from thesis_lib._base.clock import Stopped
from thesis_lib._engine.model.named_model import item_text
from thesis_lib._engine.model.program import Program
from thesis_lib._engine.model.units.pilot import NOISE, beyond_noise, typical
from thesis_lib._engine.model.units.scaling import Scaling
from thesis_lib._engine.model.verifying import Violation
from thesis_lib._engine.solvers import certificates
from thesis_lib._engine.solvers.cones import ConeProgram, rows_of
from thesis_lib._engine.two_stage.models.model import Model
from thesis_lib._engine.two_stage.oracles.passes import reactions, scenario_values
from thesis_lib._engine.two_stage.search import EMPTY_FIRST_STAGE, Search, may_keep
from thesis_lib._engine.two_stage.starts import own_optima
from thesis_lib.algorithms.bunching import runs
from thesis_lib.algorithms.protocols import Array, Indices
from thesis_lib.errors import SolverError

ACCURACY = 1e-7  # Objectives that differ by less, relative to their size, are equal for the solvers.
# How many units a variable may reach before the solvers' tolerances no longer mean what they should.
REACH_IN_CONES, REACH_IN_SIMPLEX = 1e3, 1e7
BLOCK_NUMBERS = 200_000  # scenarios checked at a time, times the variables of one


@dataclass(frozen=True)
class Finding:
    """`fault` is a sentence on the check that failed, or None.

    keeps_bound: whether the attempt's lower bound can be trusted.
    seen, cost: the sizes of the variables and of the objective in a solution; zero where unknown.
    error: what ended the method, if it did not conclude.
    """

    fault: str | None = None
    keeps_bound: bool = True
    seen: Array | None = None
    cost: float = 0.0
    error: SolverError | None = None


@dataclass(frozen=True)
class Earlier:
    """What the attempts before this one settle.

    cost: the best that was found in other units, which an equal cost now confirms.
    excuses_small_objective: whether a repair has been tried, so that a tiny objective is no longer suspect.
    """

    cost: float = math.inf
    excuses_small_objective: bool = False


class Price(NamedTuple):
    """In the user's units. `value` is NaN if it is not known, and then the solver's stands.

    size: that of the objective's terms, or zero if they are no more than noise.
    seen: the size of each variable, likewise.
    """

    value: float
    size: float
    violation: Violation
    seen: Array


def verify(
    model: Model, scaled: Program, search: Search, finding: Finding, earlier: Earlier, is_quick: bool = False
) -> Finding:
    """Check the search of the `scaled` model. A decision that fails is withdrawn, or given its true cost.

    In a quick check, a decision whose second stage there is no time to check is kept, with a note.
    """
    if search.status in ("infeasible", "unbounded"):
        return check_verdict(model.program, scaled, search)
    if search.incumbent is None:
        return replace(finding, fault=finding.fault or (search.notes[-1] if search.status else None))
    if scaled.means:  # The solver's own values of the measures count for nothing.
        assert search.reactions is not None
        units = search.units[scaled.second_variables]
        y = search.reactions * units.columns[scaled.size :]
        search.incumbent = model.with_true_means(search.decision, y, units) / units.columns[: scaled.size]
    try:
        price = _full_price(model, scaled, search)
    except (Stopped, SolverError) as stop:
        if isinstance(stop, Stopped) and not is_quick:
            raise
        price = _first_stage_price(model, search)
        search.status = None
        search.notes.append("The decision's second stage was not checked again.")
        if isinstance(stop, SolverError):
            finding = replace(finding, fault=str(stop))
    finding = replace(finding, seen=price.seen, cost=price.size)
    return _judged(price, scaled, search, finding, earlier)


def _judged(price: Price, scaled: Program, search: Search, finding: Finding, earlier: Earlier) -> Finding:
    value, gap = price.value / search.units.cost, search.settings.gap
    search.violation = price.violation.largest
    if price.violation.broken is not None or value == np.inf:
        search.incumbent, search.upper = None, np.inf
        broken = price.violation.broken
        what = f"`{item_text(broken)}`" if isinstance(broken, cp.Constraint) else broken or "a scenario"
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


def _misjudged_size(price: Price, scaled: Program, search: Search, earlier: Earlier) -> str | None:
    """An optimum that is not attained runs away in any units, so a second solve that agrees will do."""
    units = search.units
    is_by_simplex = scaled.is_linear or scaled.oracle is not None
    expected = np.maximum(units.columns, units.sizes.columns / 10)
    reached = (price.seen / expected)[~units.integer].max(initial=0.0)
    value = units.cost * search.upper
    is_confirmed = abs(earlier.cost - value) <= max(search.settings.gap, ACCURACY) * max(1.0, abs(value))
    if reached > (REACH_IN_SIMPLEX if is_by_simplex else REACH_IN_CONES) and not is_confirmed:
        return "The solution was far larger than the data suggested."
    if 0 < price.size < units.cost / 100 and not earlier.excuses_small_objective:
        return "The objective was far smaller than the data suggested."
    return None


def _first_stage_price(model: Model, search: Search) -> Price:
    units, x = search.units, search.decision
    violation = model.first_stage.violation(x, units)
    seen = np.pad(beyond_noise(np.abs(x), units[: len(x)]), (0, len(units.columns) - len(x)))
    return Price(np.nan, 0.0, violation, seen)


def _full_price(model: Model, scaled: Program, search: Search) -> Price:
    """An oracle's values are its user's own already."""
    first, units, x = _first_stage_price(model, search), search.units, search.decision
    now = model.first_stage.cost(x)
    if scaled.oracle is not None:
        size = abs(now) + abs(search.upper * units.cost - now)
        return first._replace(size=size if size > NOISE**2 * units.cost else 0.0)
    weights, violation = scaled.scenarios.probabilities, first.violation
    later, size, squares, sums = 0.0, abs(now), np.zeros(1), np.zeros(1)
    for scenarios, y in _reactions(scaled, search):
        search.clock.check()
        if not np.isfinite(y).all():
            return first._replace(value=np.inf)
        own = slice(len(units.columns) - y.shape[1], None)
        y = y * units.columns[own]
        costs, found = model.checked_reactions(x, y, scenarios, units[scaled.second_variables])
        later += float(weights[scenarios] @ costs)
        size += float(weights[scenarios] @ np.abs(costs))
        violation |= found
        squares, sums = squares + np.einsum("ki,ki->i", y, y), sums + np.ones(len(y)) @ np.abs(y)
    first.seen[own] = beyond_noise(squares / sums.clip(1e-300), units[own])
    if not np.isfinite(now + later):  # A hair outside an atom's domain, which `violation` has judged.
        return first._replace(violation=violation)
    return Price(now + later, size if size > NOISE * units.cost else 0.0, violation, first.seen)


def _reactions(scaled: Program, search: Search) -> Iterator[tuple[Indices, Array]]:
    """The second stage's solutions in blocks: those that the method kept, or else those of one more pass."""
    x, possible = search.incumbent, scaled.scenarios.possible
    assert x is not None
    blocks: Iterable[tuple[Indices, Array]]
    if search.reactions is None:
        answers = reactions(scaled, x, possible, search, search.oracle)
        blocks = ((k, np.where(np.isfinite(found.values)[:, None], found.y, np.nan)) for k, found in answers)
        if may_keep(len(possible) * (scaled.second.shape[1] - len(x))):
            search.reactions = np.vstack([y for _, y in blocks])
    if search.reactions is not None:
        blocks = [(possible, search.reactions)]
    for scenarios, y in blocks:
        for run in runs(len(y), max(1, BLOCK_NUMBERS // (y.shape[1] + 1))):
            yield scenarios[run], y[run]


def check_verdict(stated: Program, scaled: Program, search: Search) -> Finding:
    """An oracle's feasibility cuts are its user's own word, which nothing here can check."""
    if scaled.oracle is not None:
        return Finding()
    if search.status == "infeasible":
        return _check_infeasible(scaled, search)
    return _check_unbounded(stated, scaled, search)


def _check_infeasible(scaled: Program, search: Search) -> Finding:
    """Limits that were set aside could only make it more so."""
    none, everyone = np.empty(0, np.intp), scaled.scenarios.possible
    blamed = np.array(sorted(search.blamed), np.intp)
    for scenarios in (none, *([blamed] if 0 < len(blamed) < len(everyone) else []), everyone):
        program, kinds = scaled.extensive_form(scenarios), scaled.variables_of(len(scenarios))
        proof = certificates.feasibility(program, search.units.integer[kinds], search.clock)
        if not proof.is_infeasible:
            continue
        if not len(scenarios):
            search.withdraw()
            search.conclude("infeasible", EMPTY_FIRST_STAGE)
        elif search.scenario is None:
            with suppress(Stopped, SolverError):  # The verdict stands, even if it cannot be explained.
                search.blame(everyone[own_optima(scaled, None, search)[0] == np.inf])
        return Finding()
    return _refuted("The problem looked infeasible, but that could not be proven.", proof.x, kinds, search)


def _check_unbounded(unscaled: Program, scaled: Program, search: Search) -> Finding:
    """It takes a feasible point, and a ray that no limit stops, not even one that was set aside."""
    units, is_blamed = search.units, search.scenario is not None
    scenarios = np.array([search.scenario]) if is_blamed else scaled.scenarios.possible
    program, kinds = scaled.extensive_form(scenarios), scaled.variables_of(len(scenarios))
    point, is_infeasible = certificates.feasibility(program, units.integer[kinds], search.clock)
    if is_infeasible:
        search.withdraw()
        search.conclude("infeasible")
        return _check_infeasible(scaled, search)
    stated = unscaled.extensive_form(scenarios)
    homogeneous = replace(stated, b=np.zeros_like(stated.b))  # A ray does not depend on b, so none is loose.
    directions = Scaling.of(homogeneous, units[kinds]).program(homogeneous)
    if point is None or certificates.ray(directions, search.clock) is None:
        far = _end_of_ray(certificates.ray(program, search.clock), stated, units.columns[kinds])
        return _refuted("The problem looked unbounded, but that could not be proven.", far, kinds, search)
    if not is_blamed:
        with suppress(Stopped, SolverError):
            values = scenario_values(scaled, point[: scaled.size], search, scenarios)
            search.blame(scenarios[values == -np.inf])
    return Finding()


def _end_of_ray(ray: Array | None, stated: ConeProgram, columns: Array) -> Array | None:
    """The point at which a ray of the scaled program meets a limit that was set aside."""
    if ray is None:
        return None
    ray = np.where(np.abs(ray) > NOISE, ray, 0.0)
    rates, terms = stated.A @ (ray * columns), abs(stated.A) @ np.abs(ray * columns)
    stops = rows_of(stated.cones, "nonneg") & (stated.b > 0) & (rates > 1e-4 * terms)
    return ray * (stated.b[stops] / rates[stops]).min() if stops.any() else None


def _refuted(fault: str, point: Array | None, kinds: Indices, search: Search) -> Finding:
    search.withdraw()
    if point is None:
        return Finding(fault, keeps_bound=False)
    values = beyond_noise(point * search.units.columns[kinds], search.units[kinds])
    return Finding(fault, keeps_bound=False, seen=typical(values, kinds))
