"""Many short runs of the dual simplex method from one basis, each with some of its rows lifted.

The method is that of `simplex_kernel.optimize`. Here the *tableau*, which says how each row moves with each
row of the basis, is computed once for all trials. A pivot changes it by a matrix of rank one, and a trial
keeps only those factors:

    tableau after t pivots = tableau - sum over s < t of outer(factors[s], moves[s]).

So pivot t costs t passes over the rows, and not one pass for each variable. The results only rank the
trials: the winner is solved again, and checked with a fresh inverse.
"""

import numpy as np

from thesis_lib._engine.solvers.kernels.simplex_kernel import (
    DUAL_TOLERANCE,
    PRIMAL_TOLERANCE,
    compiled,
    largest_size,
    ratio_test,
)

Array = np.ndarray


@compiled
def tableau_at(columns: Array, limits: Array, inverse: Array, z: Array) -> tuple[Array, Array, Array]:
    """The numbers of the rows that have a limit, their tableau (basis, rows), and their excess at z."""
    n = len(z)
    bounds = np.flatnonzero(limits[: 2 * n] < np.inf)
    rows = np.concatenate((bounds, np.arange(4 * n, len(limits))))
    matrix = np.zeros((n, len(rows)))
    for i, bound in enumerate(bounds):
        matrix[bound % n, i] = 1.0 if bound < n else -1.0
    for j in range(n):
        source, target = columns[j], matrix[j, len(bounds) :]
        for i in range(len(source)):
            target[i] = source[i]
    return rows, inverse.T @ matrix, z @ matrix - limits[rows]


@compiled
def _add_column(tableau: Array, factors: Array, moves: Array, pivots: int, place: int, out: Array) -> None:
    """Add how the rows move with one row of the basis."""
    column = tableau[place]
    for i in range(len(out)):
        out[i] += column[i]
    for s in range(pivots):
        factor, move = factors[s, place], moves[s]
        for i in range(len(out)):
            out[i] -= factor * move[i]


@compiled
def _line(tableau: Array, factors: Array, moves: Array, pivots: int, row: int, alpha: Array) -> None:
    """One row as a combination `alpha` of the rows of the basis."""
    for k in range(len(alpha)):
        alpha[k] = tableau[k, row]
    for s in range(pivots):
        move, factor = moves[s, row], factors[s]
        for k in range(len(alpha)):
            alpha[k] -= move * factor[k]


@compiled
def _most_violated(excess: Array, weights: Array, tolerance: float) -> int:
    row, merit = -1, 0.0
    for i in range(len(excess)):
        violation = max(excess[i] - tolerance, 0.0)
        if violation * violation > merit * weights[i]:
            row, merit = i, violation * violation / weights[i]
    return row


@compiled
def _trial(
    tableau: Array,
    rows: Array,
    limits: Array,
    basis: Array,
    multipliers: Array,
    excess: Array,
    work: tuple[Array, Array, Array, Array],
    gain: float,
    least_gain: float,
    tolerance: float,
) -> tuple[float, bool]:
    """An upper bound on the gain, and whether it is reached. It stops early below `least_gain`.

    The bound is infinite if the trial is unbounded or runs into trouble, which `optimize` then sorts out.
    """
    factors, moves, alpha, weights = work
    weights[:] = 1.0
    gained, push, pivots = 0.0, 0.0, 0
    for _ in range(len(moves) + 100):
        pressure = 0.0
        for k in range(len(basis)):
            if limits[basis[k]] == np.inf and multipliers[k] > DUAL_TOLERANCE:
                pressure += multipliers[k]
        if pressure == 0.0 and gained < least_gain:
            return gained, False
        row = _most_violated(excess, weights, tolerance)
        if row < 0 and pressure == 0.0:
            return gained, True
        if pivots == len(moves):
            break
        change = moves[pivots]
        change[:] = 0.0
        if row < 0:  # Push the lifted rows outwards.
            for k in range(len(basis)):
                if limits[basis[k]] == np.inf and multipliers[k] > DUAL_TOLERANCE:
                    _add_column(tableau, factors, moves, pivots, k, change)
            room = np.inf
            for i in range(len(excess)):
                if change[i] > 1e-10 and -excess[i] < room * change[i]:
                    room = -excess[i] / change[i]
            if room == np.inf:
                break
            step = push = max(2.0 * push if push > 0.0 else gain / pressure, 2.0 * room, 1e-6)
            gained += step * pressure
        else:
            _line(tableau, factors, moves, pivots, row, alpha)
            place = ratio_test(alpha, multipliers, basis, limits)
            if place < 0:
                break
            _add_column(tableau, factors, moves, pivots, place, change)
            step = -excess[row] / alpha[place]
            gained += step * multipliers[place]
            scale = weights[row] / (alpha[place] * alpha[place])
            for i in range(len(weights)):  # Devex reference weights.
                weights[i] = max(weights[i], change[i] * change[i] * scale)
            _exchange(place, alpha, multipliers, factors[pivots])
            basis[place] = rows[row]
            pivots += 1
        for i in range(len(excess)):
            excess[i] += step * change[i]
    return np.inf, False


@compiled
def _exchange(place: int, alpha: Array, multipliers: Array, factor: Array) -> None:
    reciprocal = 1.0 / alpha[place]
    step = max(multipliers[place] * reciprocal, 0.0)
    for k in range(len(alpha)):
        multipliers[k] = max(multipliers[k] - step * alpha[k], 0.0)
        factor[k] = alpha[k] * reciprocal
    multipliers[place], factor[place] = step, 1.0 - reciprocal


@compiled
def try_lifting(
    rows: Array,
    tableau: Array,
    excess: Array,
    limits: Array,
    owners: Array,
    candidates: Array,
    basis: Array,
    multipliers: Array,
    z: Array,
    gain: float,
    tie: float,
    gains: Array,
    bases: Array,
    lane: Array,
    best: float,
) -> float:
    """For each candidate of the lane, lift the rows that it owns, and bound the gain. Returns the best gain.

    A trial stops once it is more than `tie` short of the best so far. `gain` is a guess of the gains.
    """
    n, count = len(z), len(rows)
    most_pivots = 2 * n + 20
    work = (np.empty((most_pivots, n)), np.empty((most_pivots, count)), np.empty(n), np.empty(count))
    own_limits, own_excess, own_multipliers = limits.copy(), np.empty(count), np.empty(n)
    tolerance = PRIMAL_TOLERANCE * largest_size(z) + 1e-15
    first_owned = count - len(owners)
    for t in lane:
        for k in range(n):
            bases[t, k], own_multipliers[k] = basis[k], multipliers[k]
        for i in range(count):
            own_excess[i] = excess[i]
        for i in range(len(owners)):
            is_lifted = owners[i] == candidates[t]
            own_limits[4 * n + i] = np.inf if is_lifted else limits[4 * n + i]
            if is_lifted:
                own_excess[first_owned + i] = -np.inf
        state = (bases[t], own_multipliers, own_excess)
        gains[t], is_reached = _trial(tableau, rows, own_limits, *state, work, gain, best - tie, tolerance)
        if is_reached:
            best = max(best, gains[t])
    return best
