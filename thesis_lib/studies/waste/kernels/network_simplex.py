"""The primal network simplex method for graphs with few hubs and many sources.

It minimizes sum(cost * flow) subject to 0 <= flow <= capacity and the balance at every node. Nodes below
`hubs` are hubs, the last hub is the root, and the others are sources, whose arcs all lead to hubs.

A basis is a spanning tree. The price of a node is the cost of sending a unit along the tree to the root, and
an arc's reduced cost is cost + price[head] - price[tail]. Nearly all sources are leaves of the tree, and a
leaf's price follows from its parent's. So leaves are left out of the lists of children, and a pivot takes
time in proportion to the number of hubs, however many sources there are.

Ties in the ratio test keep the tree strongly feasible (Cunningham's rule), which prevents cycling.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from thesis_lib._engine.solvers.kernels.compiling import kernel

Floats = NDArray[np.float64]
Ints = NDArray[np.int32]

EMPTY, BASIC, FULL = 1, 0, -1
"""The state of an arc, which is also the direction in which its flow can move."""

NONE = -1
_PRICING_BLOCK = 100


class Graph(NamedTuple):
    """Arcs and their flows. The arcs that leave node v are first[v] to first[v + 1] - 1."""

    first: Ints
    tail: Ints
    head: Ints
    cost: Floats
    capacity: Floats
    flow: Floats
    state: Ints


@kernel()
def optimize(graph: Graph, tree_arc: Ints, hubs: int, tolerance: float) -> tuple[Floats, int]:
    """Improve a feasible flow in place, from the basis that joins each node to its parent by `tree_arc`.

    Returns the prices of the hubs and the number of pivots, which is negative if they did not come to an end.
    """
    first, tail, head, cost, capacity, flow, state = graph
    nodes, root = len(tree_arc), hubs - 1
    parent, child = np.full(nodes, NONE, np.int32), np.full(nodes, NONE, np.int32)
    after, before = np.full(nodes, NONE, np.int32), np.full(nodes, NONE, np.int32)
    visited, price = np.full(nodes, NONE, np.int64), np.zeros(nodes)
    arcs = np.int64(first[nodes])
    origin, extra = tail[:arcs].astype(np.uint32), cost[:arcs].copy()

    # The steps are closures because numba inlines those, and spares them the reference counts of arrays.
    def list_as_child(node: int) -> None:
        sibling = child[parent[node]]
        child[parent[node]], before[node], after[node] = node, NONE, sibling
        if sibling != NONE:
            before[sibling] = node

    def unlist(node: int) -> None:
        if before[node] == NONE:
            child[parent[node]] = after[node]
        else:
            after[before[node]] = after[node]
        if after[node] != NONE:
            before[after[node]] = before[node]

    def attach(node: int, new_parent: int) -> None:
        parent[node] = new_parent
        if new_parent >= hubs and child[new_parent] == NONE:
            list_as_child(new_parent)
        if node < hubs or child[node] != NONE:
            list_as_child(node)

    def detach(node: int) -> None:
        if node < hubs or child[node] != NONE:
            unlist(node)
        if parent[node] >= hubs and child[parent[node]] == NONE:
            unlist(parent[node])

    def next_in_subtree(node: int, top: int) -> int:
        """The listed node that follows in preorder, or `top` again after the last."""
        following = child[np.uint32(node)]
        while following == NONE and node != top:
            following, node = after[np.uint32(node)], parent[np.uint32(node)]
        return top if following == NONE else following

    def shift_prices(top: int, change: float) -> None:
        price[top] += change
        node = next_in_subtree(top, top)
        while node != top:
            price[np.uint32(node)] += change
            node = next_in_subtree(node, top)

    def rebase(source: int) -> None:
        """Express a source's arcs relative to its parent, so that pricing needs only the prices of hubs."""
        for arc in range(first[source], first[source + 1]):
            origin[arc], extra[arc] = parent[source], cost[arc] - cost[tree_arc[source]]

    def find_entering(start: int) -> tuple[int, int]:
        """The best arc of the next block that has a profitable one, and the arc at which to go on."""
        best, entering, seen = -tolerance, NONE, 0
        while entering == NONE and seen < arcs:
            stop: Any = min(start + _PRICING_BLOCK, arcs)
            # Unsigned indices spare numba the test for negative ones, in the loop that takes most time.
            for arc in range(np.uint32(start), np.uint32(stop)):
                gain = state[arc] * (extra[arc] + price[np.uint32(head[arc])] - price[origin[arc]])
                if gain < best:
                    best, entering = gain, np.int64(arc)  # type: ignore[assignment]
            seen, start = seen + stop - start, stop % arcs
        return entering, start

    def find_apex(start: int, end: int, stamp: int) -> int:
        while start != NONE:
            visited[start] = stamp
            start = parent[start]
        while visited[end] != stamp:
            end = parent[end]
        return end

    def ratio_test(entering: int, start: int, end: int, apex: int) -> tuple[float, int, bool]:
        """Flow goes from the apex to `start`, over to `end` and up again. The last tightest arc leaves."""
        step, leaving, above_start = capacity[entering], NONE, False
        while start != apex:
            arc = tree_arc[start]
            room = flow[arc] if tail[arc] == start else capacity[arc] - flow[arc]
            if room < step:
                step, leaving, above_start = room, start, True
            start = parent[start]
        while end != apex:
            arc = tree_arc[end]
            room = capacity[arc] - flow[arc] if tail[arc] == end else flow[arc]
            if room <= step:
                step, leaving, above_start = room, end, False
            end = parent[end]
        return max(step, 0.0), leaving, above_start

    def push_up(node: int, apex: int, amount: float) -> None:
        while node != apex:
            arc = tree_arc[node]
            flow[arc] += amount if tail[arc] == node else -amount
            node = parent[node]

    def rehang(node: int, new_parent: int, arc: int, last: int) -> None:
        """Hang `node` from a new parent, and turn its old path upside down as far as `last`."""
        while new_parent != last:
            old_parent, old_arc = parent[node], tree_arc[node]
            detach(node)
            attach(node, new_parent)
            tree_arc[node] = arc
            if node >= hubs:
                rebase(node)
            node, new_parent, arc = old_parent, node, old_arc

    for node in range(nodes - 1, -1, -1):
        if node != root:
            attach(node, tail[tree_arc[node]] + head[tree_arc[node]] - node)
        if node >= hubs:
            rebase(node)
    node = next_in_subtree(root, root)
    while node != root:
        arc = tree_arc[node]
        price[node] = price[parent[node]] + (cost[arc] if tail[arc] == node else -cost[arc])
        node = next_in_subtree(node, root)
    cursor = 0
    for pivots in range(1000 + 200 * arcs):
        entering, cursor = find_entering(cursor)
        if entering == NONE:
            return price[:hubs].copy(), pivots
        direction = state[entering]
        start, end = (
            (tail[entering], head[entering]) if direction == EMPTY else (head[entering], tail[entering])
        )
        apex = find_apex(start, end, pivots)
        step, leaving, above_start = ratio_test(entering, start, end, apex)
        flow[entering] += direction * step
        push_up(start, apex, -step)
        push_up(end, apex, step)
        if leaving == NONE:
            state[entering] = -direction
            continue
        emptied = (tail[tree_arc[leaving]] == leaving) == above_start
        state[tree_arc[leaving]], state[entering] = EMPTY if emptied else FULL, BASIC
        lower, upper = (start, end) if above_start else (end, start)
        reduced_cost = extra[entering] + price[head[entering]] - price[origin[entering]]
        rehang(lower, upper, entering, leaving)
        shift_prices(lower, reduced_cost if lower == tail[entering] else -reduced_cost)
    return price[:hubs].copy(), -1
