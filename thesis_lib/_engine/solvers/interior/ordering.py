"""A minimum-degree order of elimination that leaves the shared nodes for last.

They count in the degrees, which keeps the Schur complement cheap. Parts of a scenario that no row connects
never meet in the elimination, so each adds only a block on the few shared nodes that it touches.

There is no pivoting, so the order must also keep pivots from being tiny. That is the job of `Waits`.
"""

import heapq
from collections.abc import Iterator
from typing import NamedTuple

from scipy import sparse


class TooDense(Exception):  # noqa: N818
    """The factor would take more operations than were allowed."""


class Waits(NamedTuple):
    """A node with an `empty` diagonal waits for any neighbour. A node waits for all that are `awaited`."""

    empty: list[bool]
    awaited: dict[int, set[int]]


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
