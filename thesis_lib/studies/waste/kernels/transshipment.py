"""Minimum-cost flow from many sources, directly or through depots, into a few sinks.

A source sends its supply to outlets. An outlet is a sink, which charges a fee, or a part of a depot, which
passes the flow on to sinks at a bulk cost. Each outlet has a capacity, and takes at most a given share of
any one source's supply.

The dual has one price per outlet. Given the prices, a source simply fills its cheapest outlets in turn. So
`solve` confines the prices to a box around a guess (the boxstep method of Marsten, Hogan and Blankenship).
Within the box most sources have no choice left, and the network simplex method decides the others. The
box is enforced by arcs that buy and sell flow at its faces. If none of them is used, the flow is optimal;
otherwise the box moves, and grows until it holds the optimum.

Sources come in blocks of neighbours, so that an outlet far from a block is dismissed in one comparison.
"""

from typing import NamedTuple

import numpy as np

from thesis_lib._engine.solvers.kernels.compiling import kernel
from thesis_lib.errors import SolverError
from thesis_lib.studies.waste.kernels.network_simplex import BASIC, EMPTY, FULL, Floats, Graph, Ints, optimize

WHOLE = 1 - 1e-10
"""Shares that add up to this much cover a source's supply."""

_ROUNDS, _GROWTH, _SHRINKAGE = 200, 2.0, 0.35
_FINITE = 1e300


class Costs(NamedTuple):
    """Unit costs, infinite where there is no way. Locations count the sinks first, then the depots."""

    direct: Floats  # by block, location and member of the block
    lowest: Floats  # by block and location
    highest: Floats
    bulk: Floats  # by depot and sink


class Outlets(NamedTuple):
    """The sinks, in order and with a share of 1, then the parts of depots."""

    location: Ints
    share: Floats
    capacity: Floats


class RankedOutlets(NamedTuple):
    """For source j, entries first[j] to first[j + 1] - 1 list outlets and their value, cost plus price.

    The source fills them by rising value up to entry marginal[j]. The rest are dearer, and in no order.
    """

    first: Ints
    marginal: Ints
    outlet: Ints
    value: Floats


class Flow(NamedTuple):
    """An optimal flow. `amount` goes with the entries of `choices`."""

    choices: RankedOutlets
    amount: Floats
    forwarded: tuple[Ints, Ints, Floats]  # depots, sinks and amounts, some of them zero
    direct_cost: float
    bulk_cost: float
    fee_cost: float
    scarcity: Floats  # the dual of each outlet's capacity


def solve(
    costs: Costs, outlets: Outlets, supply: Floats, fees: Floats, scarcity: Floats, radius: float
) -> Flow:
    """Start from the `scarcity` of a nearby solution, in a box of this `radius`. The sinks must suffice."""
    count, root = len(outlets.location), len(outlets.location) + len(costs.bulk)
    pivots, negligible = 0, 1e-11 * supply.sum()
    for attempt in range(_ROUNDS):
        price, onward = prices(costs.bulk, outlets.location, fees, scarcity)
        choices = rank_outlets(costs, outlets, supply, price, 2 * radius)
        graph, tree_arc, amount, entry = _restrict(
            costs.bulk, outlets, supply, fees, scarcity, price, onward, choices, radius
        )
        noise = 1e-12 * (choices.value.max(initial=0) + np.abs(price).max() + radius)
        found, steps = optimize(graph, tree_arc, root + 1, noise)
        if steps < 0:
            break
        pivots += steps
        scarcity = _scarcity(costs.bulk, outlets.location, fees, found[:count], noise)
        first, flow = graph.first, graph.flow
        sold, bought = flow[1 : 2 * count : 2], flow[first[root] : first[root + 1]]
        if sold.sum() + bought.sum() <= negligible:
            chosen, forwarded = slice(first[root + 1], first[-1]), slice(first[count], first[root])
            amount[entry[chosen]] = flow[chosen]
            return Flow(
                choices=choices,
                amount=amount,
                forwarded=(graph.tail[forwarded] - count, graph.head[forwarded], flow[forwarded]),
                direct_cost=(amount * (choices.value - price[choices.outlet])).sum(),
                bulk_cost=(flow[forwarded] * graph.cost[forwarded]).sum(),
                fee_cost=(flow[: 2 * len(fees) : 2] * fees).sum(),
                scarcity=scarcity,
            )
        # If only a few prices reached a face of the first box, the optimum is probably just beyond it.
        is_close = attempt == 0 and np.count_nonzero(sold + bought) <= count / 20
        radius *= _SHRINKAGE if is_close else _GROWTH
    raise SolverError(f"the flow solver did not settle in {pivots:,} pivots")


@kernel()
def prices(bulk: Floats, location: Ints, fees: Floats, scarcity: Floats) -> tuple[Floats, Floats]:
    """What a unit costs from each outlet on, and from the far side of each depot on."""
    depots, sinks = bulk.shape
    price, onward = np.empty(len(scarcity)), np.empty(depots)
    for sink in range(sinks):
        price[sink] = fees[sink] + scarcity[sink]
    for depot in range(depots):
        least = np.inf
        for sink in range(sinks):
            least = min(least, bulk[depot, sink] + price[sink])
        onward[depot] = least
    for outlet in range(sinks, len(price)):
        price[outlet] = onward[location[outlet] - sinks] + scarcity[outlet]
    return price, onward


@kernel()
def _scarcity(bulk: Floats, location: Ints, fees: Floats, price: Floats, noise: float) -> Floats:
    """The inverse of `prices`. An unused outlet may be priced below its cost, and is raised to it."""
    scarcity = np.zeros(len(price))
    for start, end in ((0, len(fees)), (len(fees), len(price))):  # A depot's cost follows from the sinks.
        cost = prices(bulk, location, fees, scarcity)[0]
        for outlet in range(start, end):
            if price[outlet] - cost[outlet] > noise:
                scarcity[outlet] = price[outlet] - cost[outlet]
    return scarcity


# The next two kernels filter by writing every candidate and advancing only past the good ones. A branch
# there would be mispredicted half of the time.


@kernel()
def _shortlists(costs: Costs, outlets: Outlets, price: Floats, margin: float) -> tuple[Ints, Ints]:
    """For each block, the outlets that some member might choose, and their number."""
    lowest, highest, location, share = costs.lowest, costs.highest, outlets.location, outlets.share
    blocks, count = len(lowest), len(price)
    shortlist, length = np.empty((blocks, count), np.int32), np.empty(blocks, np.int32)
    unlimited = np.empty(count)
    for outlet in range(count):
        unlimited[outlet] = price[outlet] if share[outlet] >= WHOLE else np.inf
    for block in range(blocks):
        ceiling, end = _FINITE, 0
        for outlet in range(count):
            ceiling = min(ceiling, highest[block, np.uint32(location[outlet])] + unlimited[outlet])
        for outlet in range(count):
            shortlist[block, np.uint32(end)] = outlet
            end += lowest[block, np.uint32(location[outlet])] + price[outlet] <= ceiling + margin
        length[block] = end
    return shortlist, length


@kernel()
def rank_outlets(
    costs: Costs, outlets: Outlets, supply: Floats, price: Floats, margin: float
) -> RankedOutlets:
    """List for each source the outlets that cost no more than `margin` above its marginal one.

    Each source has a selection sort that stops at that outlet.
    """
    direct, location, share = costs.direct, outlets.location, outlets.share
    shortlist, length = _shortlists(costs, outlets, price, margin)
    blocks, _, width = direct.shape
    first, marginal = np.zeros(len(supply) + 1, np.int32), np.zeros(len(supply), np.int32)
    size = width * length.sum() + 1
    outlet, value = np.empty(size, np.int32), np.empty(size)
    offer, candidate = np.empty(len(price)), np.empty(len(price), np.int32)
    end = 0
    for block in range(blocks):
        listed = length[block]
        for member in range(width):
            source, covered = block * width + member, 0.0
            if supply[source] > 0:
                for k in range(listed):
                    candidate[k] = shortlist[block, k]
                    at = np.uint32(candidate[k])
                    offer[k] = direct[block, np.uint32(location[at]), member] + price[at]
                while covered < WHOLE:
                    least, cheapest = np.inf, 0
                    for k in range(listed):
                        cheapest = k if offer[k] < least else cheapest
                        least = min(least, offer[k])
                    outlet[end], value[end], offer[cheapest] = candidate[cheapest], least, np.inf
                    covered, end = covered + share[candidate[cheapest]], end + 1
                marginal[source], limit = end - 1, least + margin
                for k in range(listed):
                    outlet[np.uint32(end)], value[np.uint32(end)] = candidate[k], offer[k]
                    end += offer[k] <= limit
            else:
                marginal[source] = end - 1
            first[source + 1] = end
    return RankedOutlets(first, marginal, outlet[:end], value[:end])


@kernel()
def _restrict(
    bulk: Floats,
    outlets: Outlets,
    supply: Floats,
    fees: Floats,
    scarcity: Floats,
    price: Floats,
    onward: Floats,
    choices: RankedOutlets,
    radius: float,
) -> tuple[Graph, Ints, Floats, Ints]:
    """The problem with prices confined to the box, and the basis that is optimal at the box's centre.

    Its nodes are the outlets, the depots, the root and the sources that still have a choice. Also returns
    the amount for each entry of `choices`, and the entry that each arc of a source stands for.
    """
    location, share, room = outlets
    listed, marginal, choice, value = choices
    count, (depots, sinks) = len(price), bulk.shape
    root, size = count + depots, 3 * count + depots * (sinks + 1) + listed[-1]
    first, tree_arc = np.zeros(root + 2 + len(supply), np.int32), np.zeros(root + 1 + len(supply), np.int32)
    tail, head, entry = np.empty(size, np.int32), np.empty(size, np.int32), np.empty(size, np.int32)
    cost, capacity, flow, state = np.empty(size), np.empty(size), np.empty(size), np.empty(size, np.int32)
    amount, load = np.zeros(listed[-1]), np.zeros(root + 1)

    def add_arc(node: int, to: int, unit_cost: float, most: float) -> int:
        arc = first[node + 1]
        tail[arc], head[arc], cost[arc], capacity[arc] = node, to, unit_cost, most
        flow[arc], state[arc], first[node + 1] = 0.0, EMPTY, arc + 1
        return arc

    def make_basic(node: int, arc: int, carried: float) -> None:
        tree_arc[node], state[arc], flow[arc] = arc, BASIC, carried

    def drain(outlet: int) -> None:
        """Pass an outlet's load on, and buy or sell at a face of the box what does not fit its price."""
        arc, excess = first[outlet], load[outlet] - room[outlet]
        if scarcity[outlet] == 0 and excess < 0:
            make_basic(outlet, arc, load[outlet])
        else:
            state[arc], flow[arc] = FULL, room[outlet]
            make_basic(outlet, arc + 1 if excess >= 0 else first[root] + outlet, abs(excess))
        load[head[arc]] += flow[arc]

    for outlet in range(count):
        first[outlet + 1] = first[outlet]
        if outlet < sinks:
            add_arc(outlet, root, fees[outlet], room[outlet])
        else:
            add_arc(outlet, count + location[outlet] - sinks, 0.0, room[outlet])
        add_arc(outlet, root, price[outlet] + radius, np.inf)
    for depot in range(depots):
        node = count + depot
        first[node + 1] = first[node]
        if onward[depot] == np.inf:
            make_basic(node, add_arc(node, root, 0.0, 0.0), 0.0)
            continue
        for sink in range(sinks):
            if bulk[depot, sink] + price[sink] <= onward[depot] + 2 * radius:
                arc = add_arc(node, sink, bulk[depot, sink], np.inf)
                if bulk[depot, sink] + price[sink] == onward[depot]:
                    tree_arc[node] = arc
    first[root + 1] = first[root]
    for outlet in range(count):
        add_arc(root, outlet, radius - price[outlet], np.inf)

    node = root + 1
    for source in range(len(supply)):
        start, last, end, left = listed[source], marginal[source], listed[source + 1], supply[source]
        if start == end:
            continue
        for k in range(start, last + 1):
            amount[k] = left if k == last else share[choice[k]] * supply[source]
            left -= amount[k]
            load[choice[k]] += amount[k]
        while value[start] < value[last] - 2 * radius:
            start += 1
        if end - start == 1:
            continue
        # A strongly feasible tree needs room on the basic arc. If no arc has any, there is no choice.
        full = last
        if share[choice[last]] < WHOLE and amount[last] >= share[choice[last]] * supply[source]:
            full = last = last + 1
            if last == end:
                continue
            for k in range(full, end):
                last = k if value[k] < value[last] else last
        first[node + 1] = first[node]
        for k in range(start, end):
            most = share[choice[k]] * supply[source] if share[choice[k]] < WHOLE else np.inf
            arc = add_arc(node, choice[k], value[k] - price[choice[k]], most)
            entry[arc], flow[arc], state[arc] = k, amount[k], FULL if k < full else EMPTY
        make_basic(node, first[node] + last - start, amount[last])
        node += 1

    for outlet in range(sinks, count):
        drain(outlet)
    for depot in range(count, root):
        make_basic(depot, tree_arc[depot], load[depot])
        load[head[tree_arc[depot]]] += load[depot]
    for sink in range(sinks):
        drain(sink)
    return Graph(first[: node + 1], tail, head, cost, capacity, flow, state), tree_arc[:node], amount, entry
