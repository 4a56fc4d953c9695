"""Lagrangian bounds for the flow problem of `transshipment`, as functions of the depots that are built.

Take any sink prices pi = fee + lambda with lambda >= 0, and source prices v_j no higher than the cheapest
direct way, min_p (c_jp + pi_p). A unit of source j that passes depot i then gains
g_ij = v_j - c_ji - min_p (b_ip + pi_p), and a depot of capacity k can gain at most the value of a knapsack,

    K_i(k) = max { sum_j g_ij x_j : 0 <= x_j <= r_j, sum_j x_j <= k }.

So whatever is built, the cost is at least r'v - q'lambda - sum of K_i(k) over the depots built.
Ordinary LP duality has k max_j g_ij in place of K_i(k) for a closed depot: it values the whole capacity at
the gain of the single best source, which is why its cuts are weak.
"""

import numpy as np

from thesis_lib._engine.solvers.kernels.compiling import kernel
from thesis_lib.studies.waste.kernels.network_simplex import Floats
from thesis_lib.studies.waste.kernels.transshipment import (
    WHOLE,
    Costs,
    Outlets,
    RankedOutlets,
    prices,
    rank_outlets,
)


def lagrangian_cut(
    costs: Costs,
    outlets: Outlets,
    supply: Floats,
    fees: Floats,
    scarcity: Floats,
    sizes: Floats,
    reach: float,
) -> tuple[float, Floats, Floats]:
    """The constant r'v - q'lambda, then K and its slope in k for each depot and each of the rising `sizes`.

    The bound holds for any `scarcity`, and is tight at `outlets` for the optimal one.
    """
    sinks = len(fees)
    price, onward = prices(costs.bulk, outlets.location, fees, scarcity)
    worth = _source_prices(rank_outlets(costs, outlets, supply, price, reach), outlets.share, sinks, reach)
    constant = (supply * worth)[supply > 0].sum() - (outlets.capacity * scarcity)[:sinks].sum()
    return constant, *_knapsacks(costs.direct, costs.lowest, onward, worth, supply, sizes)


@kernel()
def _source_prices(choices: RankedOutlets, share: Floats, sinks: int, reach: float) -> Floats:
    """The prices v, and a very low one for a source without supply.

    If depots take exactly all of a source's supply, every v between its last outlet and the next is optimal.
    The lowest would make a cut by which closing those depots costs nothing. The highest would make closed
    depots look too good. So v rises towards the next outlet, but by `reach` at most.
    """
    first, marginal, outlet, value = choices
    worth = np.empty(len(marginal))
    for source in range(len(marginal)):
        last, covered = marginal[source], 0.0
        for k in range(first[source], last + 1):
            covered += share[outlet[k]]
        if covered == 0:
            worth[source] = -1e300
        elif outlet[last] < sinks or covered > 2 - WHOLE:
            worth[source] = value[last]
        else:
            worth[source] = value[last] + reach
            for k in range(last + 1, first[source + 1]):
                worth[source] = min(worth[source], value[k])
    return worth


@kernel()
def _knapsacks(
    direct: Floats, lowest: Floats, onward: Floats, worth: Floats, supply: Floats, sizes: Floats
) -> tuple[Floats, Floats]:
    """Collect the sources that would gain by each depot, and fill its knapsacks with them."""
    blocks, locations, width = direct.shape
    depots, top = len(onward), np.empty(blocks)
    for block in range(blocks):
        top[block] = worth[block * width : (block + 1) * width].max()
    value, slope = np.zeros((depots, len(sizes))), np.zeros((depots, len(sizes)))
    gain, weight = np.empty(len(supply) + 1), np.empty(len(supply) + 1)
    for depot in range(depots):
        location, items = locations - depots + depot, 0
        for block in range(blocks):
            if lowest[block, location] + onward[depot] < top[block]:
                for member in range(width):
                    source = block * width + member
                    gain[items] = worth[source] - direct[block, location, member] - onward[depot]
                    weight[items] = supply[source]
                    items += gain[items] > 0
        _fill_knapsacks(gain[:items], weight[:items], sizes, value[depot], slope[depot])
    return value, slope


@kernel()
def _fill_knapsacks(gain: Floats, weight: Floats, sizes: Floats, value: Floats, slope: Floats) -> None:
    """Take the items by falling gain. The slope is the gain of the first that does not fit."""
    size, used, total = 0, 0.0, 0.0
    for item in np.argsort(-gain):
        while used + weight[item] > sizes[size]:
            value[size], slope[size] = total + (sizes[size] - used) * gain[item], gain[item]
            size += 1
            if size == len(sizes):
                return
        used, total = used + weight[item], total + weight[item] * gain[item]
    for larger in range(size, len(sizes)):
        value[larger] = total
