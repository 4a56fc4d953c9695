"""A compiled dual simplex method for small dense programs whose rows come and go.

    minimize  cost @ z   subject to   row_i @ z <= limits[i]

A basis is a list of n rows that hold with equality; `inverse` is the inverse of their matrix, and their
multipliers are `-cost @ inverse`. Rows 0 to 4n - 1 are implicit: +z_j (upper bounds), -z_j (lower bounds),
and the two again as artificial pins. Row 4n + i is `columns[:, i]`.

A row whose limit is infinite is *lifted*. It never enters the basis, and while it is there with a positive
multiplier it is pushed outwards in growing steps, each followed by dual pivots. This one device removes a
scenario, starts from nothing and proves unboundedness, with no artificial box. Once no lifted row carries a
multiplier, the objective is a lower bound that only rises, so a trial in `trials_kernel` can stop
as soon as it cannot win.
"""

import numpy as np

from thesis_lib._engine.solvers.kernels.compiling import kernel

OPTIMAL, UNBOUNDED, PAUSED, FAILED = range(4)
PRIMAL_TOLERANCE = 2e-11  # Relative to the largest coordinate; rows and costs are scaled to about 1.
DUAL_TOLERANCE = 1e-11
PIVOT_TOLERANCE = 1e-9

# Infinite limits must keep their meaning, which the full fastmath would not promise.
compiled = kernel(fastmath={"reassoc", "contract", "nsz"}, error_model="numpy")
Array = np.ndarray


@compiled
def _products(columns: Array, z: Array, out: Array) -> None:
    """Every row times z. Variables at a bound make most directions sparse."""
    n = len(z)
    for j in range(n):
        out[j] = out[2 * n + j] = z[j]
        out[n + j] = out[3 * n + j] = -z[j]
    dense = out[4 * n :]
    dense[:] = 0.0
    for j in range(n):
        weight = z[j]
        if weight != 0.0:
            column = columns[j]
            for i in range(len(dense)):
                dense[i] += weight * column[i]


@compiled
def largest_size(values: Array) -> float:
    largest = 0.0
    for value in values:
        largest = max(largest, abs(value))
    return largest


@compiled
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@compiled
def _move(step: float, direction: Array, change: Array, z: Array, excess: Array) -> None:
    for j in range(len(z)):
        z[j] += step * direction[j]
    for i in range(len(excess)):
        excess[i] += step * change[i]


@compiled
def _express(columns: Array, row: int, inverse: Array, pinned_by: Array, alpha: Array) -> None:
    """The row as a combination `alpha` of the rows of the basis."""
    n = len(alpha)
    alpha[:] = 0.0
    for j in range(n):
        if row >= 4 * n:
            entry = columns[j, row - 4 * n]
        else:
            entry = (1.0 - 2.0 * (row // n % 2)) if j == row % n else 0.0
        if entry == 0.0:
            continue
        line = inverse[j]
        if pinned_by[j] >= 0:
            alpha[pinned_by[j]] += entry * line[pinned_by[j]]
        else:
            for k in range(n):
                alpha[k] += entry * line[k]


@compiled
def ratio_test(alpha: Array, multipliers: Array, basis: Array, limits: Array) -> int:
    """The place in the basis to give up, by the two passes of Harris; -1 if there is none."""
    tiny = PIVOT_TOLERANCE * largest_size(alpha)
    reach = np.inf
    for k in range(len(alpha)):
        if alpha[k] > tiny:
            reach = min(reach, (multipliers[k] + DUAL_TOLERANCE) / alpha[k])
    place, pivot = -1, tiny
    for k in range(len(alpha)):
        if abs(alpha[k]) > 1e3 * tiny and multipliers[k] <= DUAL_TOLERANCE and limits[basis[k]] == np.inf:
            size = 1e9 * abs(alpha[k])  # An idle lifted row goes first, and in either direction.
        else:
            size = alpha[k] if multipliers[k] <= reach * alpha[k] else 0.0
        if size > pivot:
            place, pivot = k, size
    return place


@compiled
def _exchange(
    row: int, place: int, alpha: Array, basis: Array, inverse: Array, multipliers: Array, pinned_by: Array
) -> None:
    n = len(basis)
    pivot = alpha[place]
    step = max(multipliers[place] / pivot, 0.0)
    for k in range(n):
        multipliers[k] = max(multipliers[k] - step * alpha[k], 0.0)
    multipliers[place] = step
    for j in range(n):
        line = inverse[j]
        factor = line[place] / pivot
        if factor != 0.0:
            for k in range(n):
                line[k] -= factor * alpha[k]
            line[place] = factor
    if basis[place] < 4 * n:
        pinned_by[basis[place] % n] = -1
    if row < 4 * n:
        pinned_by[row % n] = place
        inverse[row % n, :] = 0.0
        inverse[row % n, place] = 1.0 - 2.0 * (row // n % 2)
    basis[place] = row


@compiled
def _pins(basis: Array) -> Array:
    """For each variable, the place of the implicit row that fixes it, or -1."""
    n = len(basis)
    pinned_by = np.full(n, -1)
    for k in range(n):
        if basis[k] < 4 * n:
            pinned_by[basis[k] % n] = k
    return pinned_by


@compiled
def optimize(
    cost: Array,
    columns: Array,
    limits: Array,
    basis: Array,
    inverse: Array,
    multipliers: Array,
    z: Array,
    direction: Array,
    most_pivots: int,
) -> tuple[int, int]:
    """Pivot, in place, from a basis with nonnegative multipliers. Returns the status and the pivots made.

    If it is UNBOUNDED, `direction` is a ray from z. After `most_pivots` it is PAUSED, and can go on.
    """
    n, rows = len(z), len(limits)
    pinned_by = _pins(basis)
    excess, change, alpha, weights = np.empty(rows), np.empty(rows), np.empty(n), np.ones(rows)
    _products(columns, z, excess)
    for i in range(rows):
        excess[i] -= limits[i]
    push, pivots = 0.0, 0
    for _ in range(2000 + 20 * rows):
        if pivots >= most_pivots:
            return PAUSED, pivots
        pressure = 0.0
        for k in range(n):
            if limits[basis[k]] == np.inf:
                pressure += multipliers[k] if multipliers[k] > DUAL_TOLERANCE else 0.0
            else:
                excess[basis[k]] = 0.0

        tolerance = PRIMAL_TOLERANCE * largest_size(z) + 1e-15
        row, merit = -1, 0.0
        for i in range(rows):
            if excess[i] > tolerance and excess[i] * excess[i] > merit * weights[i]:
                row, merit = i, excess[i] * excess[i] / weights[i]

        if row >= 0:
            _express(columns, row, inverse, pinned_by, alpha)
            place = ratio_test(alpha, multipliers, basis, limits)
            blocked = place < 0
            if blocked:  # Only pushing a lifted row further can still satisfy this one.
                for k in range(n):
                    if limits[basis[k]] == np.inf and alpha[k] < (0.0 if place < 0 else alpha[place]):
                        place = k
                if place < 0 or -alpha[place] <= PIVOT_TOLERANCE * largest_size(alpha):
                    return FAILED, pivots
            for j in range(n):
                direction[j] = inverse[j, place]
            _products(columns, direction, change)
            _move(-excess[row] / alpha[place] * (2.0 if blocked else 1.0), direction, change, z, excess)
            if not blocked:
                scale = weights[row] / (alpha[place] * alpha[place])
                for i in range(rows):  # Devex reference weights.
                    weights[i] = max(weights[i], change[i] * change[i] * scale)
                _exchange(row, place, alpha, basis, inverse, multipliers, pinned_by)
                pivots += 1
        elif pressure > 0.0:
            direction[:] = 0.0
            for k in range(n):
                if limits[basis[k]] == np.inf and multipliers[k] > DUAL_TOLERANCE:
                    for j in range(n):
                        direction[j] += inverse[j, k]
            _products(columns, direction, change)
            length, room = largest_size(direction), np.inf
            for i in range(rows):
                if change[i] > 1e-12 * length:
                    room = min(room, -excess[i] / change[i])
            if room == np.inf:
                return UNBOUNDED, pivots
            push = max(2.0 * push, 2.0 * room, 1e-6 / length)
            _move(push, direction, change, z, excess)
        else:
            for k in range(n):  # A lifted row may be deleted next, so an artificial pin takes its place.
                if basis[k] >= 4 * n and limits[basis[k]] == np.inf:
                    free = 0
                    for j in range(n):
                        free = j if abs(inverse[j, k]) > abs(inverse[free, k]) else free
                    multipliers[k] = 0.0
                    _express(columns, 2 * n + free, inverse, pinned_by, alpha)
                    _exchange(2 * n + free, k, alpha, basis, inverse, multipliers, pinned_by)
            return OPTIMAL, pivots
    return FAILED, pivots


@compiled
def factorize(
    cost: Array, columns: Array, limits: Array, basis: Array, inverse: Array, multipliers: Array, z: Array
) -> bool:
    """Compute the inverse, the multipliers and z afresh. False if the multipliers are not nonnegative.

    Only the block of the dense rows and the free variables needs inverting. Lifted rows stay where z is.
    """
    n = len(basis)
    pinned_by = _pins(basis)
    free, places = np.flatnonzero(pinned_by < 0), np.flatnonzero(basis >= 4 * n)
    if len(free) != len(places):
        return False
    block, sides = np.empty((len(free), len(free))), np.zeros(n)
    coupling = np.zeros((len(free), n))
    inverse[:, :] = 0.0
    for j in range(n):
        k = pinned_by[j]
        if k >= 0:
            inverse[j, k] = 1.0 - 2.0 * (basis[k] // n % 2)
            sides[k] = inverse[j, k] * z[j]
    for a in range(len(places)):
        k = places[a]
        row = basis[k] - 4 * n
        coupling[a, k] = 1.0
        for b in range(len(free)):
            block[a, b] = columns[free[b], row]
        for j in range(n):
            sides[k] += columns[j, row] * z[j]
            if pinned_by[j] >= 0:
                coupling[a, pinned_by[j]] = -columns[j, row] * inverse[j, pinned_by[j]]
    if len(free):
        lines = np.linalg.inv(block) @ coupling
        for b in range(len(free)):
            for k in range(n):
                inverse[free[b], k] = lines[b, k]
    for k in range(n):
        if limits[basis[k]] < np.inf:
            sides[k] = limits[basis[k]]
    multipliers[:] = 0.0
    for j in range(n):
        z[j] = _dot(inverse[j], sides)
        for k in range(n):
            multipliers[k] -= cost[j] * inverse[j, k]
    noise = 1e-9 * max(largest_size(multipliers), 1.0)
    for k in range(n):
        if not multipliers[k] >= -noise:
            return False
        multipliers[k] = max(multipliers[k], 0.0)
    return True


@compiled
def keep_rows(
    columns: Array, limits: Array, owners: Array, keep: Array, basis: Array
) -> tuple[Array, Array, Array, Array]:
    """The same without the other dense rows, and the basis renumbered."""
    implicit, places = len(limits) - len(keep), np.flatnonzero(keep)
    new_columns, new_limits = np.empty((len(columns), len(places))), limits[: implicit + len(places)].copy()
    numbers = np.arange(len(limits))
    for i, place in enumerate(places):
        new_limits[implicit + i], numbers[implicit + place] = limits[implicit + place], implicit + i
    for j in range(len(columns)):
        source, target = columns[j], new_columns[j]
        for i, place in enumerate(places):
            target[i] = source[place]
    return new_columns, new_limits, owners[places], numbers[basis]
