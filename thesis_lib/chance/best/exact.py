"""The best removal of a flat model by the integer program of `program`, on the rows that matter.

Mixing sets enter whole. Of the other rows, the program starts with the tightest scenarios of those that
bind. Any part of the rows gives a valid bound, and those that the program's solution violates are added.
"""

from typing import Any

import numpy as np

from thesis_lib._base.ranking import largest
from thesis_lib._engine.solvers.cones import Array
from thesis_lib._engine.solvers.mixed import MixedProgram
from thesis_lib.chance.best.big_m import BigM
from thesis_lib.chance.best.mixing import MixingSet
from thesis_lib.chance.best.program import RemovalProgram
from thesis_lib.chance.best.search import NOISE, Search, WorkLimitReached
from thesis_lib.chance.model import Model
from thesis_lib.chance.pools.integer import SHORT_SEARCH

_FEW_PAIRS = 200  # So many are not worth choosing from.


def solve_mixing_sets(search: Search, relaxed: Model, mixing_sets: list[MixingSet]) -> None:
    """The program on these mixing sets alone. The others count by their quantiles, which `relaxed` holds."""
    removal = RemovalProgram(search, relaxed, mixing_sets, relaxed.no_cuts(dense=False), np.empty(0))
    _solve(search, removal, is_tight=True)


def solve_with_big_m(search: Search, relaxed: Model, mixing_sets: list[MixingSet]) -> None:
    """The program on all rows. It leaves the gap open if some M is infinite."""
    is_general = ~np.isin(np.arange(len(relaxed.row_scales)), [mixing.row for mixing in mixing_sets])
    limits, slacks = BigM(search, relaxed), search.slacks_at(search.point)
    cuts, big_m = relaxed.no_cuts(dense=False), np.empty(0)
    new = _first_pairs(search, np.where(is_general, slacks, -np.inf))
    while new.any() and not search.is_within():
        cuts += relaxed.cuts(*np.nonzero(new), dense=False)
        big_m = np.append(big_m, limits.of(cuts, np.arange(len(cuts)) >= len(big_m), slacks))
        if np.isinf(big_m).any():
            return
        z = _solve(search, RemovalProgram(search, relaxed, mixing_sets, cuts, big_m), is_tight=False)
        if z is None:
            return
        new = (search.slacks_at(z) > NOISE) & is_general
        # A row that is new will soon be violated in its other tight scenarios too.
        is_new_row = new.any(axis=0) & ~np.isin(np.arange(len(is_general)), cuts.rows)
        new |= _tightest(slacks, np.flatnonzero(is_new_row), 2 * search.budget.most_removals + 2)
        new[cuts.scenarios, cuts.rows] = False


def _solve(search: Search, removal: RemovalProgram, *, is_tight: bool) -> Array | None:
    """Pass the program's bound and removals on to the search. Returns its optimum, if that beats the best.

    A relaxation that `is_tight` has a very good removal next to it, which is worth finding first.
    """
    mixed = MixedProgram(removal.program, removal.steps, search.seconds_left())
    status = mixed.relax()
    search.prove(mixed.bound)
    if status == "unbounded":  # Then so is every removal that has a solution.
        mixed = MixedProgram(removal.program.without_objective(), removal.steps, search.seconds_left())
        if mixed.solve(**_limits(search, removal)) == "infeasible":
            search.prove(np.inf)
        _attempt(search, removal, mixed.x)
    if status != "optimal" or mixed.relaxed is None or search.is_within():
        return None
    shares = removal.shares(mixed.relaxed)
    search.attempt([scenario for scenario in search.budget.fill(shares) if shares[scenario] > NOISE])
    if is_tight and not search.is_within():
        mixed.round_off(removal.is_switch, **SHORT_SEARCH, mip_max_nodes=200)
        _attempt(search, removal, mixed.x)
    return None if search.is_within() else _branch(search, removal, mixed)


def _branch(search: Search, removal: RemovalProgram, mixed: MixedProgram) -> Array | None:
    cutoff, size = search.value, len(search.model.cost)
    # HiGHS's gap is relative to a value without the offset. Half of it leaves room for a new best value.
    gap = min((cutoff - search.level()) / (abs(cutoff) + 1e-300) / 2, 0.5) if cutoff < np.inf else 0.0
    try:
        status = mixed.solve(
            gap=gap, cutoff=cutoff, threads=search.run.options.workers, **_limits(search, removal)
        )
    finally:
        if mixed.x is not None:
            search.adopt(mixed.x[:size])
        search.prove(mixed.bound)
    if status != "time_limit" and not search.gap:  # The solvers cannot tell a closer bound from this one.
        search.prove(min(mixed.value, cutoff))
    x = mixed.x if mixed.value < cutoff else None
    _attempt(search, removal, x)
    if status == "time_limit":
        raise WorkLimitReached
    return None if x is None else x[:size]


def _attempt(search: Search, removal: RemovalProgram, x: Array | None) -> None:
    if x is not None:
        search.attempt(np.flatnonzero(removal.shares(x) > 0.5))


def _limits(search: Search, removal: RemovalProgram) -> dict[str, Any]:
    """Options that keep HiGHS within the effort left. Its own heuristics would add little to ours."""
    if search.effort_left == np.inf:
        return SHORT_SEARCH | {"mip_allow_restart": True}
    nodes = int(search.effort_left / (2e-4 + 4e-7 * removal.program.A.nnz))
    if nodes < 1:
        raise WorkLimitReached
    return SHORT_SEARCH | {"mip_max_nodes": nodes}


def _first_pairs(search: Search, slacks: Array) -> np.ndarray:
    is_stated = slacks > -np.inf
    if np.count_nonzero(is_stated) <= _FEW_PAIRS:
        return is_stated
    tops = slacks.max(axis=0)
    rows = np.flatnonzero(tops >= min(tops.max(), 0.0) - NOISE)
    depth = (search.budget.most_removals + 1) * (2 + min(search.model.layout.size, 10) // len(rows))
    return _tightest(slacks, rows, depth)


def _tightest(slacks: Array, rows: np.ndarray, depth: int) -> np.ndarray:
    chosen = np.zeros(slacks.shape, bool)
    for row in rows:
        chosen[largest(slacks[:, row], depth), row] = True
    return chosen & (slacks > -np.inf)
