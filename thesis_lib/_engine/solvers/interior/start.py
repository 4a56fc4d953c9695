"""The first iterate: a full Newton step from a plain point, pushed back inside the cones.

The step gives each slack and multiplier its own size (Gertz, Nocedal and Sartenaer, 2004).
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from thesis_lib._engine.solvers.interior.layout import Array, Blocks, Pattern


def set_plain_point(pattern: Pattern, blocks: Blocks) -> None:
    """w = 0 and s z = 1, with the slack of a far bound as large as it is."""
    sizes, (z, s) = pattern.sizes, _split(pattern, blocks.point)
    data = blocks.data[0].copy()
    data[pattern.random] = blocks.varying[0].mean(axis=1, keepdims=True)
    linear = slice(sizes.equations, sizes.inequalities)
    s[:, linear] = np.maximum(data[linear], 1.0)
    z[:, linear] = 1 / s[:1, linear]
    s[:, pattern.cones[:-1]] = z[:, pattern.cones[:-1]] = 1.0
    for _, diagonal, _ in _matrices(pattern):
        s[:, diagonal] = z[:, diagonal] = 1.0
    exponential = slice(sizes.semidefinite, sizes.nodes)
    s[:, exponential] = np.where(
        _is_constant(pattern)[exponential] & (data[exponential] > 0), data[exponential], 1.0
    )
    z[:, sizes.semidefinite :: 3] = 1.0
    _align_exponential(pattern, z, s)


def mean_moves(pattern: Pattern, blocks: Blocks) -> Array:
    """For each program, the mean distance by which the step in `trial` moves s and z."""
    rows = slice(pattern.sizes.equations, pattern.sizes.nodes)
    dz, ds = _split(pattern, blocks.trial)
    return np.array([np.abs(part[:, rows]).sum(axis=1) / max(rows.stop - rows.start, 1) for part in (ds, dz)])


def step_inside(pattern: Pattern, blocks: Blocks, primal: Array, dual: Array) -> None:
    """Take the step in `trial`, and leave s and z inside their cones by these margins."""
    sizes, (z, s) = pattern.sizes, _split(pattern, blocks.point)
    blocks.point[:] += blocks.trial
    linear, exponential = slice(sizes.equations, sizes.inequalities), slice(sizes.semidefinite, sizes.nodes)
    for values, margin in ((s, primal), (z, dual)):
        np.abs(values[:, linear], out=values[:, linear])
        values[:, linear] += margin
        for first, end in zip(pattern.cones.tolist(), pattern.cones[1:].tolist(), strict=False):
            tail = np.sqrt(np.square(values[:, first + 1 : end]).sum(axis=1, keepdims=True))
            values[:, [first]] = tail + np.abs(values[:, [first]] - tail) + margin
        for rows, diagonal, row_sums in _matrices(pattern):  # A dominant diagonal is inside.
            values[:, diagonal] = row_sums @ np.abs(values[:, rows]) + margin
    moves = ~_is_constant(pattern)[exponential]
    s[:, exponential] = np.abs(s[:, exponential]) + primal * (moves | (s[:, exponential] <= 0))
    z[:, exponential] = np.abs(z[:, exponential]) + dual
    _align_exponential(pattern, z, s)


def _split(pattern: Pattern, array: Array) -> tuple[Array, Array]:
    """(w, z) and s, both indexed by node."""
    sizes = pattern.sizes
    return array[:, : sizes.nodes], array[:, sizes.nodes - sizes.equations :]


def _matrices(pattern: Pattern) -> Iterator[tuple[slice, NDArray[np.intp], Array]]:
    """For each semidefinite cone: its nodes, those of its diagonal, and the map to its matrix's row sums."""
    for first, order, _ in pattern.matrices.tolist():
        j, i = np.tril_indices(order)
        sums = np.where(i == j, 0.5, 0.5**0.5) * (np.eye(order)[:, i] + np.eye(order)[:, j])
        yield slice(first, first + len(i)), first + np.flatnonzero(i == j), sums


def _is_constant(pattern: Pattern) -> NDArray[np.bool_]:
    """Which nodes are a logarithm's arguments that no column enters."""
    constant = np.bincount(pattern.A[:, 0], minlength=pattern.sizes.nodes) == 0
    constant[pattern.sizes.semidefinite :: 3] = False
    return constant[:, None]


def _align_exponential(pattern: Pattern, z: Array, s: Array) -> None:
    """Make z the multiple z_0 of the gradient."""
    first = pattern.sizes.semidefinite
    ratio = s[:, first + 1 :: 3] / s[:, first + 2 :: 3]
    z[:, first + 1 :: 3], z[:, first + 2 :: 3] = -z[:, first::3] * (np.log(ratio) + 1), z[:, first::3] * ratio
