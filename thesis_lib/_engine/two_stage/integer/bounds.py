"""Bounds on the variables that keep an optimum, as a solver's presolve finds them, but for all scenarios.

Three arguments take turns until they find nothing new.

1. A row limits each of its terms, by what the others leave.
2. A variable that costs money need not exceed the value at which it alone meets every row that it helps.
3. If a decision is known, no term of the objective exceeds that decision's cost less the other terms.
"""

import numpy as np

from thesis_lib._engine.two_stage.integer.envelope import Envelope
from thesis_lib.algorithms.protocols import Array, Box

_ROUNDS = 200
ROUNDING = 1e-14  # what a sum may be off by, relative to its terms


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
