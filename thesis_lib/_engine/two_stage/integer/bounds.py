"""Bounds on the variables that keep an optimum, as a solver's presolve finds them, but for all scenarios.

Three arguments take turns until they find nothing new.

1. A row limits each of its terms, by what the others leave.
2. A variable that costs money need not exceed the value at which it alone meets every row that it helps.
3. If a decision is known, no term of the objective exceeds that decision's cost less the other terms.

They work on an envelope: both stages as one set of inequalities in the program's variables, with each random
number replaced by the range of its values. What follows from these ranges holds in every scenario.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from thesis_lib._engine.model.program import Program
from thesis_lib._engine.model.scenarios import Scenarios
from thesis_lib._engine.model.stage import AffineMap, Mask, Stage
from thesis_lib._engine.solvers.cones import Cone, linear_rows, rows_of
from thesis_lib.algorithms.bunching import runs
from thesis_lib.algorithms.protocols import Array, Box, Indices

_BLOCK_NUMBERS = 2_000_000

_ROUNDS = 200
ROUNDING = 1e-14  # what a sum may be off by, relative to its terms


class Inequalities(NamedTuple):
    """sum_j a_ij v_j <= b_i, where `least` <= a <= `most` at (`rows`, `columns`), and b >= `limit` - `fall`.

    `limit` is the constant part of b, and `highest` is its largest value. Row i comes from row `origin[i]`
    of its stage. It `is_own` if that is this very inequality, which may then be rewritten.
    """

    rows: Indices
    columns: Indices
    least: Array
    most: Array
    limit: Array
    fall: Array
    highest: Array
    origin: Indices
    is_own: Mask


@dataclass(frozen=True)
class Envelope:
    """The rows of the first stage come before `first_height`.

    cost: the least and the most that a unit of each column costs, if its scenario is certain.
    squares: the least diagonal entry of P for a column that has no other entries in P.
    is_tied: whether a column is in a curved cone or a mean, or shares an entry of P with another.
    weights: the least probability with which each column's cost counts.
    """

    rows: Inequalities
    first_height: int
    integer: NDArray[np.bool_]
    cost: tuple[Array, Array]
    least_offset: float
    squares: Array
    is_tied: NDArray[np.bool_]
    weights: Array

    @property
    def no_bounds(self) -> Box:
        return np.full(len(self.integer), -np.inf), np.full(len(self.integer), np.inf)


def envelope_of(program: Program) -> Envelope:
    first, scenarios, width = program.first, program.scenarios, len(program.integer_variables)
    parts = (
        (first, np.arange(first.shape[1]), Scenarios((), np.ones(1))),
        (program.second, program.second_variables, scenarios),
    )
    cost, squares, offset, is_tied = np.zeros((2, width)), np.zeros(width), 0.0, np.zeros(width, bool)
    for stage, columns, its_scenarios in parts:
        A, P = stage.A, stage.P
        cost[:, columns] += _range(stage.c, its_scenarios)
        offset += _range(stage.offset, its_scenarios)[0, 0]
        is_curved = ~linear_rows(stage.cones)
        is_tied[columns[np.append(A.columns[is_curved[A.rows]], P.columns[P.rows != P.columns])]] = True
        diagonal = P[np.flatnonzero(P.rows == P.columns)]
        squares[columns[diagonal.columns]] += _range(diagonal.entries, its_scenarios)[0].clip(1e-300)
    for stage, columns, _ in parts:
        squares[columns[stage.P.columns[stage.P.rows != stage.P.columns]]] = 0.0
    if program.means:
        is_tied[program.means.first] = is_tied[program.second_variables[program.means.second]] = True
    early, late = (_rows(*part, width) for part in parts)
    late = late._replace(rows=late.rows + len(early.limit))
    return Envelope(
        rows=Inequalities._make(map(np.append, early, late)),
        first_height=len(early.limit),
        integer=program.integer_variables,
        cost=(cost[0], cost[1]),
        least_offset=offset,
        squares=squares,
        is_tied=is_tied,
        weights=np.where(
            np.arange(width) < first.shape[1], 1.0, scenarios.probabilities[scenarios.possible].min()
        ),
    )


def _rows(stage: Stage, columns: Indices, scenarios: Scenarios, width: int) -> Inequalities:
    A, mixing = stage.A, _implied_inequalities(stage.cones)
    low, high = (
        sp.csr_array((entries, (A.rows, columns[A.columns])), shape=(stage.shape[0], width))
        for entries in _range(A.entries, scenarios)
    )
    b = stage.b.mapped(mixing)
    least, most = _range(AffineMap(0 * b.constant, b.linear), scenarios)
    origin = mixing.indices[mixing.indptr[:-1]]
    is_own = rows_of(stage.cones, "nonneg")[origin]
    return Inequalities(*_mixed(mixing, low, high), b.constant, -least, b.constant + most, origin, is_own)


def _implied_inequalities(cones: tuple[Cone, ...]) -> sp.csr_array:
    """Rows y from the dual cone, each of which gives y @ (b - A v) >= 0."""
    blocks = {cone: _in_dual_cone(cone) for cone in set(cones)}
    return sp.csr_array(sp.block_diag([blocks[cone] for cone in cones]) if cones else (0, 0))


def _in_dual_cone(cone: Cone) -> sp.sparray:
    identity = sp.eye_array(cone.size, format="csr")
    if cone.kind == "nonneg":
        return identity
    if cone.kind == "zero":
        return sp.vstack([identity, -identity])
    if cone.kind == "soc":
        head = identity[np.zeros(cone.size - 1, np.intp)]
        return sp.vstack([identity[:1], head + identity[1:], head - identity[1:]])
    if cone.kind == "exp":
        return sp.csr_array([[0.0, 1, 0], [0, 0, 1], [-1, -1, 1]])
    if cone.kind == "power":
        share = cone.powers[0]
        return sp.csr_array([[1.0, 0, 0], [0, 1, 0], [share, 1 - share, 1], [share, 1 - share, -1]])
    return identity[:0]


def _range(numbers: AffineMap, scenarios: Scenarios) -> Array:
    """The least values and the largest, as two rows."""
    ends, random = np.tile(numbers.constant, (2, 1)), np.flatnonzero(numbers.random)
    if len(random):
        blocks = runs(len(scenarios.possible), 1 + _BLOCK_NUMBERS // len(random))
        values = (numbers[random](scenarios.vectors(scenarios.possible[block])) for block in blocks)
        extremes = np.vstack([(block.min(axis=0), block.max(axis=0)) for block in values])
        ends[:, random] = extremes.min(axis=0), extremes.max(axis=0)
    return ends


def _mixed(
    mixing: sp.csr_array, low: sp.csr_array, high: sp.csr_array
) -> tuple[Indices, Indices, Array, Array]:
    """The places and the ranges of the entries of mixing @ A, for low <= A <= high."""
    plus, minus = mixing.maximum(0), mixing.minimum(0)
    # As one complex matrix, both ends share a pattern.
    both = sp.coo_array(plus @ low + minus @ high + 1j * (plus @ high + minus @ low))
    both.eliminate_zeros()
    return both.row.astype(np.intp), both.col.astype(np.intp), both.data.real, both.data.imag


def bounds_of(envelope: Envelope, cutoff: float = np.inf) -> Box:
    """If any solution costs at most `cutoff`, an optimal one lies within these bounds."""
    lower, upper = stated_bounds(envelope)
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        for _ in range(_ROUNDS):
            width = upper - lower
            ends = np.isfinite(lower).sum() + np.isfinite(upper).sum()
            lower, upper = _whole(envelope, *_by_rows(envelope, lower, upper))
            lower, upper = _whole(envelope, *_by_cutoff(envelope, lower, upper, cutoff))
            lower, upper = _by_dominance(envelope, lower, upper)
            has_new_end = np.isfinite(lower).sum() + np.isfinite(upper).sum() > ends
            if (lower > upper).any() or not (has_new_end or (upper - lower < 0.7 * width).any()):
                break
    return lower, upper


def stated_bounds(envelope: Envelope) -> Box:
    """Those that the model states itself, as rows with one entry."""
    rows = envelope.rows
    alone = np.bincount(rows.rows)[rows.rows] == 1
    entries = rows.columns[alone], rows.least[alone], rows.most[alone], rows.highest[rows.rows[alone]]
    with np.errstate(invalid="ignore", divide="ignore"):
        return _whole(envelope, *_limited(*envelope.no_bounds, *entries))


def least_terms(least: Array, most: Array, lower: Array, upper: Array) -> Array:
    """The least product of a factor from [least, most] and one from [lower, upper]."""
    with np.errstate(invalid="ignore"):
        products = np.array([least * lower, least * upper, most * lower, most * upper])
    return np.where(np.isnan(products), 0.0, products).min(axis=0)


def _least_of_the_others(terms: Array, rows: np.ndarray) -> Array:
    """For each term, a lower bound on the sum of the other terms of its row."""
    is_endless = np.isinf(terms)
    finite = np.where(is_endless, 0.0, terms)
    sums = np.bincount(rows, finite - ROUNDING * np.abs(finite))[rows] - finite
    return np.where(np.bincount(rows, is_endless)[rows] > is_endless, -np.inf, sums)


def _limited(lower: Array, upper: Array, columns: np.ndarray, least: Array, most: Array, room: Array) -> Box:
    """The bounds, given that a v <= room for some a from [least, most]."""
    lower, upper, room = lower.copy(), upper.copy(), room + ROUNDING * np.abs(room)
    np.fmin.at(upper, columns[least > 0], np.maximum(room / least, room / most)[least > 0])
    np.fmax.at(lower, columns[most < 0], np.minimum(room / least, room / most)[most < 0])
    return lower, upper


def _by_rows(envelope: Envelope, lower: Array, upper: Array) -> Box:
    rows = envelope.rows
    terms = least_terms(rows.least, rows.most, lower[rows.columns], upper[rows.columns])
    room = rows.highest[rows.rows] - _least_of_the_others(terms, rows.rows)
    return _limited(lower, upper, rows.columns, rows.least, rows.most, room)


def _by_cutoff(envelope: Envelope, lower: Array, upper: Array, cutoff: float) -> Box:
    terms = least_terms(*envelope.cost, lower, upper)
    if cutoff == np.inf or not np.isfinite(terms).all():
        return lower, upper
    spare = cutoff - envelope.least_offset - terms.sum() + 1e-6 * (abs(cutoff) + np.abs(terms).sum())
    spare = spare / envelope.weights
    lower, upper = _limited(lower, upper, np.arange(len(terms)), *envelope.cost, terms + spare)
    reach = np.sqrt(2 * spare / envelope.squares)
    return np.fmax(lower, -reach), np.fmin(upper, reach)


def _by_dominance(envelope: Envelope, lower: Array, upper: Array) -> Box:
    upper = _enough(envelope, lower, upper, 1.0)
    return -_enough(envelope, lower, upper, -1.0), upper


def _enough(envelope: Envelope, lower: Array, upper: Array, direction: float) -> Array:
    """How far each variable need go in a direction, since coming back from beyond breaks no row."""
    rows, (start, end) = envelope.rows, (lower, upper) if direction > 0 else (-upper, -lower)
    negated = least_terms(-rows.most, -rows.least, lower[rows.columns], upper[rows.columns])
    lowest = rows.limit - rows.fall - ROUNDING * np.abs(rows.limit)
    missing = -_least_of_the_others(negated, rows.rows) - lowest[rows.rows]
    weakest, strongest = np.sort(-direction * np.array([rows.least, rows.most]), axis=0)
    needs = np.where(weakest > 0, np.maximum(missing / weakest, missing / strongest), np.inf)
    enough = np.where(envelope.squares > 0, np.maximum(start, 0.0), start)
    np.maximum.at(enough, rows.columns[strongest > 0], needs[strongest > 0])
    enough = np.where(envelope.integer, np.ceil(enough), enough)
    costs_money = np.min(direction * np.array(envelope.cost), axis=0) >= 0
    return np.where(costs_money & ~envelope.is_tied & np.isfinite(enough), np.minimum(end, enough), end)


def _whole(envelope: Envelope, lower: Array, upper: Array) -> Box:
    integer = envelope.integer
    return np.where(integer, np.ceil(lower - 1e-6), lower), np.where(integer, np.floor(upper + 1e-6), upper)
