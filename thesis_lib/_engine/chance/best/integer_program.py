"""The best removal as an integer program, with a binary y_i that says whether scenario i is kept.

    sum_i weight_i (1 - y_i) <= limit                                      for each group of the budget
    g_ij(z) <= M_ij (1 - y_i)                                              for a row with random coefficients
    a_j @ z + quantile_j + sum_l rise_jl u_jl <= 0,   u_j1 >= u_j2 >= ..., u_jl >= y_i for i on level l

The last line serves a row in which only the right-hand side is random: a_j @ z + h_ij <= 0. At most k
scenarios are removed, so the row must hold at its (k+1)-th largest h, its *quantile*. With weights, that is
the first h at which the weights from the top exceed the budget. The distinct values above the quantile are
the *levels* of a mixing set, and u_jl says that the row holds up to level l. This is the strengthened
extended formulation of Luedtke, Ahmed and Nemhauser (2010). Equal scenarios share one binary.

Mixing sets enter whole. Of the other rows, the program starts with the tightest scenarios of those that
bind. Any part of the rows gives a valid bound, and those that the program's solution violates are added.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from thesis_lib._base.ranking import largest
from thesis_lib._engine.chance.best.search_state import NOISE, RemovalSearch, WorkLimitReached, effort_of
from thesis_lib._engine.chance.options import ROUNDING, RemovalBudget
from thesis_lib._engine.chance.relaxations import SHORT_SEARCH, solve_program
from thesis_lib._engine.chance.row_blocks import ONE
from thesis_lib._engine.chance.scaled_model import ScaledModel
from thesis_lib._engine.model.cone_programs import with_rows
from thesis_lib._engine.solvers.cones import Array, ConeProgram, is_polyhedral
from thesis_lib._engine.solvers.external import Solver
from thesis_lib._engine.solvers.highs import HighsModel
from thesis_lib._engine.solvers.mixed import MixedProgram, OuterApproximation
from thesis_lib.algorithms.pooling import ScenarioCuts

_EFFORT = 1e-4  # Of one linear program that starts from the last one's basis.
_FEW_PAIRS = 200  # So many are not worth choosing from.


@dataclass(frozen=True)
class MixingSet:
    row: int
    slope: sp.csr_array  # a_j, as a matrix of one row.
    quantile: float
    rises: Array  # From the quantile to the lowest level, and from each level to the next.
    scenarios: np.ndarray  # Those above the quantile,
    levels: np.ndarray  # and the number of the level of each.


def mixing_sets_of(model: ScaledModel, budget: RemovalBudget) -> list[MixingSet]:
    """A mixing set for each row that has one."""
    blocks, mixing_sets = model.blocks, []
    # Data that are the same in all scenarios are not random.
    is_random = np.append((model.theta != model.theta[0]).any(axis=0), False)
    first = np.append(model.theta[0], 1.0)
    for row in np.flatnonzero((blocks.heights == 1) & (blocks.widths == 0)).tolist():
        terms = blocks.terms.select(np.arange(blocks.starts[row], blocks.starts[row + 1]))
        left, right = terms.select(terms.column != ONE), terms.select(terms.column == ONE)
        if is_random[left.source].any():
            continue
        entries = (left.value * first[left.source], (np.zeros_like(left.column), left.column))
        slope = sp.csr_array(entries, shape=(1, len(model.cost)))
        random = right.select(right.source != ONE)
        heights = model.theta[:, random.source] @ random.value + right.value[right.source == ONE].sum()
        if model.exempt is not None:
            heights[model.exempt[:, row]] = -np.inf
        if (quantile := _quantile(heights, budget)) > -np.inf:
            scenarios = np.flatnonzero(heights > quantile)
            values, levels = np.unique(heights[scenarios], return_inverse=True)
            mixing_sets.append(
                MixingSet(row, slope, quantile, np.diff(values, prepend=quantile), scenarios, levels)
            )
    return mixing_sets


def _quantile(heights: Array, budget: RemovalBudget) -> float:
    quantile = -np.inf
    highest = largest(heights, budget.most_removals + 1)
    highest = highest[np.argsort(-heights[highest], kind="stable")]
    for group, limit in enumerate(budget.limits):
        members = highest[budget.groups[highest] == group]
        is_beyond = (np.cumsum(budget.weights[members]) > limit + ROUNDING) | (limit <= 0)
        quantile = max(quantile, heights[members[is_beyond]].max(initial=-np.inf))
    return float(quantile)


def at_the_quantiles(model: ScaledModel, mixing_sets: Sequence[MixingSet]) -> ScaledModel:
    """The model with each mixing set's row at its quantile, which every removal leaves, in the base."""
    if not mixing_sets:
        return model
    slopes = sp.vstack([mixing.slope for mixing in mixing_sets], format="coo")
    return model.with_base_rows(slopes, -np.array([mixing.quantile for mixing in mixing_sets]), "nonneg")


class RemovalProgram:
    """The columns are z, the cuts' own, y and u. Only the mixing sets and the `cuts` are stated."""

    def __init__(
        self,
        search: RemovalSearch,
        model: ScaledModel,
        mixing_sets: Sequence[MixingSet],
        cuts: ScenarioCuts,
        big_m: Array,
    ) -> None:
        duplicates = search.duplicates
        program, heads = model.program(cuts)
        is_switched = big_m > 0
        members = np.concatenate([np.empty(0, np.intp), *(mixing.scenarios for mixing in mixing_sets)])
        self._duplicates = duplicates
        self._units = np.unique(duplicates[np.append(members, cuts.scenarios[is_switched])])
        self._first_y, count = len(program.c), len(self._units)
        first_u = self._first_y + count
        counts = np.array([len(mixing.rises) for mixing in mixing_sets], np.intp)
        width = first_u + int(counts.sum())
        column = sp.eye_array(width, format="csr")

        switched = (heads[is_switched], self._y(cuts.scenarios[is_switched]) - self._first_y)
        switches = sp.csc_array((big_m[is_switched], switched), shape=(len(program.b), width - self._first_y))
        sides = program.b + np.bincount(heads, big_m, len(program.b))
        A = sp.hstack([program.A, switches], format="csc")
        program = replace(program, c=np.pad(program.c, (0, width - self._first_y)), A=A, b=sides)

        ys = column[self._first_y : first_u]
        spending, room = search.budget.spending(self._units, search.duplicates)
        parts = [(ys, np.ones(count)), (-ys, np.zeros(count)), (-spending @ ys, room - spending.sum(axis=1))]
        if mixing_sets:
            parts += self._mixing_rows(mixing_sets, counts, column)
        rows, limits = zip(*parts, strict=True)
        self.program = with_rows(program, sp.vstack(rows, format="csr"), np.concatenate(limits))
        self.steps = np.pad(1.0 * model.integer, (0, width - len(model.integer)))
        self.steps[self._first_y :] = 1.0  # u need not be declared whole, but HiGHS then fixes more of it.
        self.is_switch = np.arange(width) >= self._first_y

    def shares(self, x: Array) -> Array:
        """How far a solution removes each scenario, from 0 to 1."""
        shares = np.zeros(len(self._duplicates))
        shares[self._units] = 1 - x[self._first_y : self._first_y + len(self._units)]
        return shares[self._duplicates]

    def _y(self, scenarios: np.ndarray) -> np.ndarray:
        return self._first_y + np.searchsorted(self._units, self._duplicates[scenarios])

    def _mixing_rows(
        self, mixing_sets: Sequence[MixingSet], counts: np.ndarray, column: sp.csr_array
    ) -> list[tuple[sp.csr_array, Array]]:
        """The rows of the mixing sets, and the inequalities that make u reach the highest scenario kept."""
        width = column.shape[1]
        us = np.arange(width - counts.sum(), width)
        owner = np.repeat(np.arange(len(mixing_sets)), counts)
        starts = width - counts.sum() + np.cumsum(counts) - counts
        rises = np.concatenate([mixing.rises for mixing in mixing_sets])
        slopes = sp.vstack([mixing.slope for mixing in mixing_sets], format="csr")
        slopes.resize(len(mixing_sets), width)
        rows = slopes + sp.csr_array((rises, (owner, us)), shape=slopes.shape)
        higher = us[1:][owner[1:] == owner[:-1]]
        members = np.concatenate(
            [start + mixing.levels for start, mixing in zip(starts, mixing_sets, strict=True)]
        )
        ys = self._y(np.concatenate([mixing.scenarios for mixing in mixing_sets]))
        return [
            (rows, -np.array([mixing.quantile for mixing in mixing_sets])),
            (column[higher] - column[higher - 1], np.zeros(len(higher))),
            (column[ys] - column[members], np.zeros(len(ys))),
            (column[us], np.ones(len(us))),
            (-column[us], np.zeros(len(us))),
        ]


class ProvenBigM:
    """Proven values of M for g_ij(z) <= M_ij (1 - y_i). No M is guessed.

    Of k + 1 disjoint parts of the scenarios one stays whole, so the largest g_ij that any single part allows
    is a valid M. Two things make it small. Each row gets a partition of its own, over which its tightest
    scenarios are spread, and only decisions that beat the best one so far are considered.
    """

    def __init__(self, search: RemovalSearch, relaxed: ScaledModel) -> None:
        """`relaxed` is a flat model with its mixing sets at their quantiles."""
        self._search, model = search, relaxed
        program = model.base_program()
        if np.isfinite(search.value):
            program = with_rows(program, sp.csr_array(model.cost[None]), search.value + 1e-7)
        self._outer = OuterApproximation(program)
        width = self._outer.matrix.shape[1]
        self._lower, self._upper = np.full(width, -np.inf), np.full(width, np.inf)
        if not is_polyhedral(program.cones):
            columns = np.unique(model.blocks.terms.column[model.blocks.terms.column >= 0])
            search.require(2 * len(columns) * effort_of(program))
            search.spend(2 * len(columns) * effort_of(program))
            for column in columns:
                self._lower[column] = self._least(program, column, 1.0)
                self._upper[column] = -self._least(program, column, -1.0)

    def of(self, cuts: ScenarioCuts, wanted: np.ndarray, slacks: Array) -> Array:
        """An M for each cut that is `wanted`. The others help to prove them. `slacks` rank the scenarios."""
        program, heads = self._search.model.program(cuts)
        slopes, sides = sp.csr_array(program.A)[heads], program.b[heads]
        slopes.resize(len(cuts), len(self._lower))
        big_m, scenarios = np.full(len(cuts), -np.inf), np.unique(cuts.scenarios)
        effort = _EFFORT * len(self._search.budget.partition(scenarios))
        self._search.require(effort * np.count_nonzero(wanted))
        for row in np.unique(cuts.rows[wanted]):
            places = np.flatnonzero(wanted & (cuts.rows == row))
            ranked = scenarios[np.argsort(-slacks[scenarios, row], kind="stable")]
            for part in self._search.budget.partition(ranked):
                is_held = np.isin(cuts.scenarios, part)
                open_places = places[~is_held[places]]
                largest = self._largest(slopes[open_places].toarray(), slopes[is_held], sides[is_held])
                big_m[open_places] = np.maximum(big_m[open_places], largest - sides[open_places])
                if np.isposinf(largest).any():
                    return big_m[wanted]
        return np.maximum(big_m[wanted] + 1e-6 * np.abs(sides[wanted]) + 1e-7, 0.0)

    def _largest(self, slopes: Array, rows: sp.csr_array, sides: Array) -> Array:
        outer, columns = self._outer, np.arange(len(self._lower))
        highs = HighsModel(
            0.0,
            sp.vstack([outer.matrix, rows]),
            np.append(outer.lower, np.full(len(sides), -np.inf)),
            np.append(outer.upper, sides),
            self._lower,
            self._upper,
            tolerance=1e-9,
            presolve="off",
            simplex_strategy=4,
            small_matrix_value=1e-12,
        )
        largest = np.full(len(slopes), -np.inf)
        for place, slope in enumerate(slopes):
            self._search.spend(_EFFORT)
            highs.set_costs(columns, -slope)
            status = highs.solve()
            if status == "infeasible" and place == 0:  # No decision of interest keeps this part.
                break
            largest[place] = -highs.objective if status == "optimal" else np.inf
        return largest

    def _least(self, program: ConeProgram, column: int, sign: float) -> float:
        cost = np.where(np.arange(len(program.c)) == column, sign, 0.0)
        outcome = solve_program(replace(program, c=cost), time_limit=self._search.seconds_left())
        return outcome.value - 1e-5 * (1 + abs(outcome.value))


def solve_mixing_sets(search: RemovalSearch, relaxed: ScaledModel, mixing_sets: list[MixingSet]) -> None:
    """The program on these mixing sets alone. The others count by their quantiles, which `relaxed` holds."""
    removal = RemovalProgram(search, relaxed, mixing_sets, relaxed.no_cuts(dense=False), np.empty(0))
    _solve(search, removal, is_tight=True)


def solve_with_big_m(search: RemovalSearch, relaxed: ScaledModel, mixing_sets: list[MixingSet]) -> None:
    """The program on all rows. It leaves the gap open if some M is infinite."""
    is_general = ~np.isin(np.arange(len(relaxed.row_scales)), [mixing.row for mixing in mixing_sets])
    limits, slacks = ProvenBigM(search, relaxed), search.slacks_at(search.point)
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


def _solve(search: RemovalSearch, removal: RemovalProgram, *, is_tight: bool) -> Array | None:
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


def _branch(search: RemovalSearch, removal: RemovalProgram, mixed: MixedProgram) -> Array | None:
    cutoff, size = search.value, len(search.model.cost)
    # HiGHS's gap is relative to a value without the offset. Half of it leaves room for a new best value.
    gap = min((cutoff - search.level()) / (abs(cutoff) + 1e-300) / 2, 0.5) if cutoff < np.inf else 0.0
    if (solver := search.run.options.solver) is not None:
        return _in_users_solver(search, removal, solver, gap)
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


def _in_users_solver(
    search: RemovalSearch, removal: RemovalProgram, solver: Solver, gap: float
) -> Array | None:
    """Only its bound is taken as it is. Its removal is solved again, and so checked, by pooling."""
    search.run.engine, cutoff = f"exact search with {solver.name}", search.value
    status, x, bound, _ = solver.solve(removal.program, removal.steps > 0, gap, search.seconds_left())
    value = np.inf if x is None else removal.program.objective(x)
    _attempt(search, removal, x)
    if status == "optimal" and bound is None:
        search.run.path.note(solver.note_on_trust)
    if bound is not None or status != "stopped":  # The relaxation is bounded, so no x means no solution.
        search.prove(min(value if bound is None else bound, cutoff))
    if status == "stopped":
        raise WorkLimitReached
    return None if x is None or value >= cutoff else x[: len(search.model.cost)]


def _attempt(search: RemovalSearch, removal: RemovalProgram, x: Array | None) -> None:
    if x is not None:
        search.attempt(np.flatnonzero(removal.shares(x) > 0.5))


def _limits(search: RemovalSearch, removal: RemovalProgram) -> dict[str, Any]:
    """Options that keep HiGHS within the effort left. Its own heuristics would add little to ours."""
    if search.effort_left == np.inf:
        return SHORT_SEARCH | {"mip_allow_restart": True}
    nodes = int(search.effort_left / (2e-4 + 4e-7 * removal.program.A.nnz))
    if nodes < 1:
        raise WorkLimitReached
    return SHORT_SEARCH | {"mip_max_nodes": nodes}


def _first_pairs(search: RemovalSearch, slacks: Array) -> np.ndarray:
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
