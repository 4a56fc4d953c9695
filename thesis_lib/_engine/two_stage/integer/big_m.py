"""Big Ms cut down to what the rest of their rows can reach.

In the row r(v) + a z <= b with a whole z, let e be the most by which the left side can exceed b. If |a| > e,
the row binds only while z is at one end u of its range. Then r(v) + a' (z - u) <= b - a u with |a'| = e
admits the same whole points. This is coefficient tightening, with the bounds of `bounds`. It leaves the
solvers no M to lose their digits in, and makes the relaxation and its cuts much stronger.

A ratio is that of an M to the other terms of its row.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from thesis_lib._base.progress import Progress
from thesis_lib._engine.model.program import Program
from thesis_lib._engine.model.stage import AffineMap, Stage
from thesis_lib._engine.two_stage.integer.bounds import (
    ROUNDING,
    Envelope,
    Inequalities,
    bounds_of,
    envelope_of,
    least_terms,
    stated_bounds,
)
from thesis_lib._engine.two_stage.integer.primal_heuristic import primal_heuristic
from thesis_lib._engine.two_stage.oracles.passes import scenario_values
from thesis_lib._engine.two_stage.search import Search, Solve
from thesis_lib.algorithms.protocols import Array, Indices, relative_gap

WORTHWHILE = 4.0  # An M is left as it is unless it can shrink so many times.
SLACK = 1e4  # how many times smaller than its row's other terms a slack may be

WEAK = 300.0  # From this ratio on, a cut tells little of any point but its own.
# So few integers can be ruled out one point after another, which pays if the scenarios have so many entries.
ENUMERABLE, LARGE = 6, 200_000
# The largest ratios at which the solvers keep enough digits.
IN_SIMPLEX, IN_CONES = 1e5, 3e3
MARGIN = 30.0  # by which a cap exceeds what the relaxed solution needs
FIRST_CAP = 100.0


class Edits(NamedTuple):
    """Entries of a stage that get new `values`, and their rows' new limits and the factors that follow."""

    rows: Indices
    columns: Indices
    values: Array
    limits: Array
    factors: Array

    def among(self, chosen: np.ndarray) -> "Edits":
        return Edits._make(np.asarray(part)[chosen] for part in self)


class BigMs:
    """The entries of integers in inequalities. `ratios` compare them with the other terms of their rows."""

    def __init__(self, program: Program) -> None:
        self.program, self.envelope = program, envelope_of(program)
        sizes = program.units.sizes.columns / program.units.columns
        rows = self.envelope.rows
        is_whole, magnitudes = self.envelope.integer[rows.columns], np.maximum(-rows.least, rows.most)
        self.usual = _usual_terms(rows, magnitudes * sizes[rows.columns], is_whole)
        self.ratios = np.where(is_whole & rows.is_own[rows.rows], magnitudes / self.usual[rows.rows], 0)

    @property
    def largest(self) -> float:
        return float(self.ratios.max(initial=0.0))

    def tightened(self, cutoff: float = np.inf) -> "BigMs":
        """Those of a model with smaller Ms, which has the same optimum if that is at most `cutoff`."""
        lower, upper = bounds_of(self.envelope, cutoff)
        return self if (lower > upper).any() else self._within(lower, upper)

    def capped(self, cap: float, opened: bool = False) -> "BigMs":
        """Those of a model whose ratios are about `cap` at most. It may lose solutions, but gains none.

        If `opened`, the capped rows are switched off whatever the integers are, and the cap is their limit.
        """
        return self._within(*stated_bounds(self.envelope), cap, opened)

    def _within(self, lower: Array, upper: Array, cap: float = np.inf, opened: bool = False) -> "BigMs":
        envelope, rows = self.envelope, self.envelope.rows
        ends, least = _ends(envelope), np.maximum(rows.least, -rows.most)
        # A random M can go only if the limit does not hold it too.
        is_apart = (rows.least == rows.most) & (np.abs(rows.fall) < 1e6 * self.usual)[rows.rows]
        may_shrink = (self.ratios > 1) & (least > 0) & np.isfinite(ends) & (is_apart | (ends == 0))
        terms = -least_terms(-rows.most, -rows.least, lower[rows.columns], upper[rows.columns])
        terms[may_shrink] = rows.most[may_shrink] * ends[may_shrink]
        reach = np.minimum(_excess(envelope, terms), cap * self.usual)
        # A whole step of z must clear the row for certain, and tiny entries would be lost.
        reach = np.maximum(1.001 * reach, 0.1 * self.usual)[rows.rows]
        entries = np.flatnonzero(may_shrink & (least > WORTHWHILE * reach))
        if not len(entries):
            return self
        i, old, ends = rows.rows[entries], rows.most[entries], ends[entries]
        new = np.sign(old) * reach[entries]
        limits = (rows.limit[i] - np.bincount(i, old * ends)[i]) + np.bincount(i, new * ends)[i]
        if opened:
            limits, new = limits - np.bincount(i, new * ends)[i] + reach[entries], 0 * new
        factors = np.exp2(-np.round(np.log2(np.minimum(self.usual[i], 1.0))))
        edits = Edits(rows.origin[i], rows.columns[entries], new, limits, factors)
        is_first = i < envelope.first_height
        first, second = edits.among(is_first), edits.among(~is_first)
        program = self.program
        second = second._replace(columns=np.searchsorted(program.second_variables, second.columns))
        return BigMs(
            replace(program, first=_edited(program.first, first), second=_edited(program.second, second))
        )


def _usual_terms(rows: Inequalities, terms: Array, is_whole: np.ndarray) -> Array:
    """For each row, the size of the quantity that an M in it would switch off.

    That is its largest continuous term, or else its least term. But integers of many sizes are quantities
    themselves, as in a knapsack, and the continuous variable beside them may be a slack that stays tiny.
    """

    def largest(values: Array, among: np.ndarray) -> Array:
        result = np.full(len(rows.limit), -np.inf)
        np.maximum.at(result, rows.rows[among], values[among])
        return result

    continuous, least = largest(terms, ~is_whole), -largest(-terms, is_whole)
    load = np.maximum(largest(terms, is_whole & (rows.most > 0)), -rows.limit)
    room = np.maximum(largest(terms, is_whole & (rows.most <= 0)), rows.limit)
    is_knapsack = least < largest(terms, is_whole) / 1.01
    carried = np.where(is_knapsack, np.minimum(np.minimum(load, room), SLACK * continuous), 0.0)
    return np.where(continuous > 0, np.maximum(continuous, carried), least)


def _ends(envelope: Envelope) -> Array:
    """For each entry, the end of its variable's range at which its term is largest."""
    (lower, upper), rows = stated_bounds(envelope), envelope.rows
    return np.where(rows.most > 0, upper[rows.columns], lower[rows.columns])


def _excess(envelope: Envelope, terms: Array) -> Array:
    """By how much these terms can exceed their rows' limits. The Ms cancel before the rest is added."""
    rows, height = envelope.rows, len(envelope.rows.limit)
    is_whole = envelope.integer[rows.columns]
    whole, others = (np.bincount(rows.rows[mask], terms[mask], height) for mask in (is_whole, ~is_whole))
    return (whole - rows.limit) + others + rows.fall + ROUNDING * np.abs(rows.limit)


def _edited(stage: Stage, edits: Edits) -> Stage:
    A, height = stage.A, stage.shape[0]
    places = np.searchsorted(A.columns * height + A.rows, edits.columns * height + edits.rows)
    values, limits, factors = A.entries.constant.copy(), stage.b.constant.copy(), np.ones(height)
    values[places], limits[edits.rows], factors[edits.rows] = edits.values, edits.limits, edits.factors
    is_kept = ~np.isin(np.arange(len(values)), places)
    linear = sp.csr_array(sp.diags_array(is_kept.astype(float)) @ A.entries.linear)
    A = replace(A, entries=AffineMap(values, linear).times(factors[A.rows]))
    return replace(stage, A=A, b=AffineMap(limits, stage.b.linear).times(factors))


def tighten_big_m(program: Program, solve: Solve, search: Search) -> Program:
    """The program with its Ms made small. If they stay too large for cuts, the search's method changes."""
    if program.oracle is not None or not program.has_integers:
        return program
    usable, found = IN_SIMPLEX if program.is_linear else IN_CONES, BigMs(program)
    if found.largest > WORTHWHILE:
        found = found.tightened()
    if found.largest > WEAK and not program.means:  # The heuristic solves each scenario on its own.
        primal_heuristic(found.capped(WEAK).program, search, patience=0)
        found = found.tightened(cutoff=search.upper)
    if found.largest > WORTHWHILE * usable:
        found = _capped(found, usable, solve, search)
    settings = search.settings
    is_enumerable = program.integer.sum() <= ENUMERABLE
    is_large = len(program.scenarios.possible) * len(found.ratios) > LARGE
    keeps_cuts = (is_enumerable and is_large) or settings.given(
        "checkpoint", "client", "iteration_limit", "rule"
    )
    if (
        settings.method != "extensive"
        and not program.means
        and found.largest > (2 * WORTHWHILE * usable if keeps_cuts else WEAK)
    ):
        search.settings = replace(settings, method="extensive")
        search.notes.append(
            f"A big M stays {found.largest:.0e} times the other terms of its row. That is too much for cuts, "
            "so the extensive form was solved."
        )
    return found.program


def _capped(found: BigMs, cap: float, solve: Solve, search: Search) -> BigMs:
    """Where no bound can be proven, the least cap from `cap` up that is far more than the relaxation needs.

    With all rows switched off, the relaxation's optimum is convex in the cap. If it is the same at two caps,
    it is the same at all larger ones.
    """
    before = _opened_optimum(found, cap / MARGIN, solve, search)
    while found.largest > WORTHWHILE * cap:
        after = _opened_optimum(found, cap, solve, search)
        if relative_gap(after, before) <= 1e-6:
            search.notes.append(
                f"The model implies no bound on a row with a big M, so it was held to {cap:.0e} times the "
                "usual size of its terms, far more than the relaxed solution needs. The lower bound "
                "assumes this. To do without, give those Variables bounds."
            )
            return found.capped(cap)
        before, cap = after, cap * MARGIN
    return found


def _opened_optimum(found: BigMs, cap: float, solve: Solve, search: Search) -> float:
    with search.auxiliary(replace(search.settings.auxiliary(), gap=1e-7)) as own:
        solve(found.capped(cap, opened=True).program.relaxed(), own)
    return own.upper if own.incumbent is not None else np.inf


def costs_under_big_m(program: Program, x: Array, search: Search, bar: Progress) -> Array:
    """Q_k(x) for every scenario, even where an M is too large a limit for a conic solver.

    The cost is convex in a cap on the Ms, so if two caps give the same cost, all larger ones do.
    """
    if program.oracle is None and program.has_integers and not program.is_linear:
        found, cap, before = BigMs(program), FIRST_CAP, None
        while found.largest > WORTHWHILE * cap:
            costs = scenario_values(found.capped(cap).program, x, search, bar=bar)
            is_settled = before is not None and np.allclose(costs, before, rtol=1e-7, atol=1e-7)
            if is_settled and (np.isfinite(costs).all() or cap > FIRST_CAP * MARGIN):
                return costs
            before, cap = costs, cap * MARGIN
    return scenario_values(program, x, search, bar=bar)
