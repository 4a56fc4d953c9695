"""Before the first iteration: a family's numbers laid out for the compiled passes, and the first iterate.

That iterate is a full Newton step from a plain point, pushed back inside the cones. The step gives each slack
and multiplier its own size (Gertz, Nocedal and Sartenaer, 2004).
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from thesis_lib._engine.solvers.interior.analysis import factor_size, store_size
from thesis_lib._engine.solvers.interior.family import Family
from thesis_lib._engine.solvers.interior.layout import LANES, Array, Blocks, Pattern


def block_count(programs: int) -> int:
    return -(-programs // LANES)


def lay_out(pattern: Pattern, family: Family, factors: Array, first: int, end: int, column: int) -> Blocks:
    """The blocks from `first` to `end`, with their data times `factors`, at a `column` of the table.

    The family's last program fills the lanes that are left over.
    """
    sizes, own, count = pattern.sizes, factor_size(pattern), end - first
    programs = np.minimum(np.arange(first * LANES, end * LANES), family.count - 1)
    numbers = family.varying[:, programs].reshape(-1, count, LANES).swapaxes(0, 1)
    varying, data = _zeros(count, len(family.random)), _zeros(1, len(factors))
    np.multiply(numbers, factors[family.random, None], out=varying)
    data[0] = (factors * family.constant)[:, None]
    point, step, trial = (_zeros(count, 2 * sizes.nodes - sizes.equations) for _ in range(3))
    orders = pattern.matrices[:, 1].tolist()
    return Blocks(
        column,
        varying,
        point,
        step,
        trial,
        factor=_zeros(count, own),
        curved=_zeros(count, 4 * (sizes.nodes - sizes.inequalities) + sum(map(store_size, orders))),
        data=data,
        work=_zeros(1, 4 * max(orders, default=0) ** 2),
        sums=_zeros(1, 2 * sizes.shared + len(pattern.elimination.nodes) - own),
        positions=np.zeros(sizes.nodes, np.uint32),
    )


def by_program(array: Array) -> Array:
    """An array over (block, entry, lane) as one with a row for each program."""
    return array.swapaxes(1, 2).reshape(len(array) * LANES, -1)


def _zeros(count: int, entries: int) -> Array:
    """Each run of lanes fills one line of the processor's cache."""
    memory = np.zeros((count * entries + 1) * LANES)
    start = -(memory.ctypes.data // memory.itemsize) % LANES
    return memory[start : start + count * entries * LANES].reshape(count, entries, LANES)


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
