"""The arrays that the method and its compiled passes share.

The unknowns of a program's Newton system are its nodes: first the columns w, of which the leading `shared`
ones are common to all programs, and then the rows. The rows are in the order equations, inequalities,
second-order, semidefinite and exponential cones. Those of the last three kinds are called curved.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Index = NDArray[np.uint32]  # unsigned, so that compiled code does not test for negative indices

LANES = 8

# The rows of the table with the passes' inputs and outputs. It has a column for each program.
# What a program is worth in sums over all, and the factor on its objective:
SHARE, PRICE = 0, 1
# The step to take, or to correct; the range into which a correction moves the products s z; the most by
# which it lowers one; and the weight that it gives to their present values:
PRIMAL_LENGTH, DUAL_LENGTH, LOW, HIGH, CAP, DAMPING = range(2, 8)
# Reports that add up: at a point, and about a step.
OBJECTIVE, GAP, PRIMAL_DRIFT, DUAL_DRIFT, DS_Z, S_DZ, DS_DZ = range(8, 15)
# Reports of which the largest counts: residuals, and 1 / the step length at which s or z leaves its cone.
PRIMAL_ERROR, DUAL_ERROR, PRIMAL_SHRINK, DUAL_SHRINK = range(15, 19)
TABLE_HEIGHT = 19


class Counts(NamedTuple):
    """Where each kind of node ends, and where each part of the data [c, b, A, P] starts."""

    shared: int
    columns: int
    equations: int
    inequalities: int
    second_order: int
    semidefinite: int
    nodes: int
    A: int
    curved_A: int
    P: int


class Elimination(NamedTuple):
    """The pattern of L D L'. Column j belongs to node `order[j]`, and the shared nodes come last.

    Its entries are those from `starts[j]`: the pivot, and then one in the row of each of `nodes`. It is
    updated by the earlier `columns` from `updates[j]` on, through their `entries` in its row.
    """

    order: Index
    starts: Index
    nodes: Index
    updates: Index
    columns: Index
    entries: Index


class Pattern(NamedTuple):
    """All that the programs have in common. A `place` is an entry of the factor.

    The tables have a row for each entry:
    `A` and `P` of (node, column, place), where P is a triangle;
    `R` of (node, node, slot), for the scaling R of the curved rows, with its values in slots;
    `RA` of (place, slot, entry of the data), for the terms of the product R A.
    """

    sizes: Counts
    elimination: Elimination
    pivots: Index  # the place of each node's diagonal
    cones: Index  # the first node of each second-order cone, and the end of the last
    matrices: Index  # (first node, order, first slot) for each semidefinite cone
    random: Index  # the entries of the data that differ between programs
    A: Index
    P: Index
    R: Index
    RA: Index


class Blocks(NamedTuple):
    """The numbers of some programs, as arrays over (block, entry, lane). Their columns of the table begin
    with block `first`.

    `point` holds (w, z, s). `step` is the best direction so far, and `trial` the one being found.
    `data`, `work`, `sums` and `positions` serve one block after another. `sums` collects, for the shared
    nodes, the gradient, the right-hand side and the Schur complement.
    """

    first: int
    varying: Array
    point: Array
    step: Array
    trial: Array
    factor: Array
    curved: Array
    data: Array
    work: Array
    sums: Array
    positions: Index


class Inflow(NamedTuple):
    """What the scenarios add to the first stage: their `sums`, with the nodes and places that take them."""

    sums: Array
    nodes: Index
    places: Index
