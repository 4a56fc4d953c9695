"""A family's numbers and iterates, laid out for the compiled passes."""

import numpy as np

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
