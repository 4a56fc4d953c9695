"""The work that is done once for a whole family: the pattern of its Newton system and of the factor.

The nodes are eliminated in a minimum-degree order that leaves the shared ones for last. These count in the
degrees, which keeps the Schur complement cheap. Parts of a scenario that no row connects never meet in the
elimination, so each adds only a block on the few shared nodes that it touches.

There is no pivoting, so the order must also keep pivots from being tiny. That is the job of `Waits`.
"""

import heapq
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy import sparse

from thesis_lib._engine.solvers.cones import matrix_order
from thesis_lib._engine.solvers.interior.family import KINDS, Family, Indices, Places, matches
from thesis_lib._engine.solvers.interior.layout import Counts, Elimination, Index, Pattern

_NONE = np.zeros(0, np.intp)


class TooDense(Exception):  # noqa: N818
    """The factor would take more operations than were allowed."""


class Waits(NamedTuple):
    """A node with an `empty` diagonal waits for any neighbour. A node waits for all that are `awaited`."""

    empty: list[bool]
    awaited: dict[int, set[int]]


def analyse(
    family: Family, shared: int = 0, inflow: Places | None = None, most_operations: float = np.inf
) -> tuple[Pattern, Index]:
    """The pattern of a family in kernel order, and the places of the `inflow`, which is added to P."""
    inflow = inflow or Places(_NONE, _NONE)
    sizes = _sizes(family, shared)
    A, straight = Places(family.A.rows + sizes.columns, family.A.columns), sizes.curved_A - sizes.A
    cones = sizes.inequalities + np.cumsum([0, *(cone.size for cone in family.cones if cone.kind == "soc")])
    matrices = _matrices(family, sizes)
    R = _scaling_pattern(sizes, cones, matrices)
    RA, slots, entries = _product(R, A)

    parts = A.at(np.arange(straight)), RA, family.P, inflow
    rows, columns = (np.concatenate(part) for part in zip(*parts, strict=True))
    waits = _waits(sizes, A, rows[rows == columns], matrices)
    order, below = minimum_degree(_graph(rows, columns, sizes.nodes), shared, waits, most_operations)
    elimination = _elimination(order, below, shared)

    places = _places(elimination, rows, columns)
    in_A, in_RA, in_P, in_inflow = np.split(places, np.cumsum([len(part.rows) for part in parts[:-1]]))
    pattern = Pattern(
        sizes,
        elimination,
        pivots=elimination.starts[np.argsort(elimination.order, kind="stable")],
        cones=_index(cones),
        matrices=_index(matrices),
        random=_index(family.random),
        A=_table(*A, np.pad(in_A, (0, len(A.rows) - straight))),
        P=_table(*family.P, in_P),
        R=_table(*R.T),
        RA=_table(in_RA, slots, sizes.A + entries),
    )
    return pattern, _index(in_inflow)


def factor_size(pattern: Pattern) -> int:
    """The entries of a program's own columns of the factor. Those of the Schur complement follow."""
    return int(pattern.elimination.starts[pattern.sizes.nodes - pattern.sizes.shared])


def schur_places(pattern: Pattern) -> Places:
    """The pattern of the Schur complement's lower triangle, in the order in which it is summed."""
    e, shared = pattern.elimination, pattern.sizes.shared
    lengths = np.diff(e.starts[len(e.order) - shared :])
    return Places(e.nodes[factor_size(pattern) :].astype(np.intp), np.repeat(np.arange(shared), lengths))


def operations(pattern: Pattern) -> int:
    """The multiplications of one factorization."""
    e = pattern.elimination
    return int((e.starts[e.columns + 1] - e.entries).sum())


def _sizes(family: Family, shared: int) -> Counts:
    heights = [sum(cone.size for cone in family.cones if cone.kind == kind) for kind in KINDS]
    ends = (family.columns + np.cumsum(heights)).tolist()
    straight = int(np.searchsorted(family.A.rows, heights[0] + heights[1]))
    A = ends[-1]
    return Counts(shared, family.columns, *ends, A, A + straight, A + len(family.A.rows))  # type: ignore


def store_size(order: int) -> int:
    """The numbers that `semidefinite` keeps for a cone of matrices of this order."""
    return (order * (order + 1) // 2) ** 2 + 2 * order**2 + order


def _matrices(family: Family, sizes: Counts) -> Indices:
    """Their stores follow the four parts of `curved`."""
    node, slot, rows = sizes.second_order, sizes.inequalities + 4 * (sizes.nodes - sizes.inequalities), []
    for cone in (cone for cone in family.cones if cone.kind == "psd"):
        rows.append((node, matrix_order(cone), slot))
        node, slot = node + cone.size, slot + store_size(matrix_order(cone))
    return np.array(rows, dtype=np.intp).reshape(-1, 3)


def _scaling_pattern(sizes: Counts, cones: Indices, matrices: Indices) -> Indices:
    """(node, node, slot) for each entry of R. Slot i is `head[i]` of `curved`, and `side` follows `head`."""
    side, entries = sizes.nodes - sizes.inequalities, []
    for r, end in zip(cones.tolist(), cones[1:].tolist(), strict=False):
        entries += [(r, i, i) for i in range(r, end)]
        entries += [entry for i in range(r + 1, end) for entry in ((i, i, side + r), (i, r, side + i))]
    for r, order, slot in matrices.tolist():
        rows = order * (order + 1) // 2
        entries += [(r + entry // rows, r + entry % rows, slot + entry) for entry in range(rows**2)]
    for r in range(sizes.semidefinite, sizes.nodes, 3):
        entries += [(r, i, i) for i in range(r, r + 3)] + [(r + 1, i, side + i) for i in (r + 1, r + 2)]
    return np.array(entries, dtype=np.intp).reshape(-1, 3)


def _product(R: Indices, A: Places) -> tuple[Places, Indices, Indices]:
    """For each term of R A: where it goes, its slot of R, and its entry of A."""
    of_R, of_A = matches(R[:, 1], A.rows)
    return Places(R[of_R, 0], A.columns[of_A]), R[of_R, 2], of_A


def _waits(sizes: Counts, A: Places, squared: Indices, matrices: Indices) -> Waits:
    """Columns without a square and equations start with an empty diagonal.

    Most entries of R may vanish, so such a column also waits for the rows in which it has an entry of A, if
    they are curved, and for the whole of a semidefinite cone.
    """
    empty = np.arange(sizes.nodes) < sizes.equations
    empty[squared] = False
    cones = [range(first, first + order * (order + 1) // 2) for first, order, _ in matrices.tolist()]
    cone_of = {row: cone for cone in cones for row in cone}
    awaited: dict[int, set[int]] = {}
    rows, columns = A.at((A.rows >= sizes.inequalities) & empty[A.columns])
    for row, column in zip(rows.tolist(), columns.tolist(), strict=True):
        awaited.setdefault(column, set()).update(cone_of.get(row, [row]))
    return Waits(empty.tolist(), awaited)


def _graph(rows: Indices, columns: Indices, nodes: int) -> sparse.csr_array:
    apart = rows != columns
    ends = np.append(rows[apart], columns[apart]), np.append(columns[apart], rows[apart])
    return sparse.csr_array((np.ones(len(ends[0]), bool), ends), shape=(nodes, nodes))


def _elimination(order: list[int], below: list[set[int]], shared: int) -> Elimination:
    count, nodes = len(order), np.array(order, dtype=np.intp)
    lengths = np.array([len(near) for near in below], dtype=np.intp)
    rows = np.argsort(nodes, kind="stable")[np.fromiter(chain(*below), np.intp, lengths.sum())]
    keys = np.append(np.repeat(np.arange(count), lengths) * count + rows, np.arange(count) * (count + 1))
    columns, rows = np.divmod(np.sort(keys), count)
    entries = np.flatnonzero((rows > columns) & (columns < count - shared))
    entries = entries[np.argsort(rows[entries], kind="stable")]
    starts, updates = (np.searchsorted(part, np.arange(count + 1)) for part in (columns, rows[entries]))
    return Elimination(*map(_index, (nodes, starts, nodes[rows], updates, columns[entries], entries)))


def _places(e: Elimination, rows: Indices, columns: Indices) -> Indices:
    count, rank = len(e.order), np.argsort(e.order, kind="stable")
    keys = np.repeat(np.arange(count), np.diff(e.starts)) * count + rank[e.nodes]
    first, second = rank[rows], rank[columns]
    return np.searchsorted(keys, np.minimum(first, second) * count + np.maximum(first, second))


def _index(values: Indices) -> Index:
    return np.ascontiguousarray(values, dtype=np.uint32)


def _table(*columns: Indices) -> Index:
    return _index(np.column_stack(columns))


def minimum_degree(
    graph: sparse.csr_array, shared: int, waits: Waits, most_operations: float
) -> tuple[list[int], list[set[int]]]:
    """The order, and for each of its nodes the later ones in its column of the factor."""
    indices, starts = graph.indices.tolist(), graph.indptr.tolist()
    neighbours = [set(indices[start:end]) for start, end in zip(starts, starts[1:], strict=False)]
    order, operations = [], 0
    for node in _pivots(neighbours, shared, waits):
        order.append(node)
        degree = len(neighbours[node])
        operations += degree**2 // 2
        if operations + degree**3 // 6 > most_operations:  # Its neighbours are about to form a dense block.
            raise TooDense
    last = [{other for other in neighbours[node] if other > node} for node in range(shared)]
    return [*order, *range(shared)], [*(neighbours[node] for node in order), *last]


def _pivots(neighbours: list[set[int]], shared: int, waits: Waits) -> Iterator[int]:
    """Eliminates each node that it yields, whose set then stays as it is."""
    count, awaited = len(neighbours), waits.awaited
    degrees = [len(near) + count * empty for near, empty in zip(neighbours, waits.empty, strict=True)]
    queue = [(degrees[node], node) for node in range(shared, count)]
    heapq.heapify(queue)
    clique: set[int] = set()
    while queue:
        degree, node = heapq.heappop(queue)
        if degree != degrees[node]:
            continue
        degrees[node] = -1
        yield node
        is_new = node not in clique or len(neighbours[node]) >= len(clique)  # or else part of the last one
        clique = neighbours[node]
        for other in clique:
            near = neighbours[other]
            if is_new:
                near |= clique
                near.discard(other)
            near.discard(node)
            degree = len(near)
            if other in awaited and not near.isdisjoint(awaited[other]):
                degree += count
            if other >= shared and degrees[other] != degree:
                degrees[other] = degree
                heapq.heappush(queue, (degree, other))
