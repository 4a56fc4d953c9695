"""The exact reduction of the second stage, (3.2.2) to (3.2.4), by shortest paths.

Roads have no capacity, so waste takes a shortest path to a plant or to a station. Transport in bulk is no
dearer than regular transport, so nothing is gained by moving waste on from the plant at which a bulk arc
ends. What remains is a flow problem from the places, through the stations, into the plants.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import dijkstra

from thesis_lib.studies.waste.instance import Instance, road_graph
from thesis_lib.studies.waste.kernels.transshipment import Costs

BLOCK = 16


def shortest_paths(instance: Instance) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Kilometres from each place to the plants and then the sites, and from each site to the plants.

    They are infinite where there is no way, and from a site to a plant in the same place.
    """
    plants, sites = instance.positions(instance.plants.index), instance.positions(instance.sites)
    graph = road_graph(instance.places.index, instance.roads)
    km = dijkstra(graph, directed=False, indices=np.r_[plants, sites]).T
    return km, np.where(sites[:, None] == plants, np.inf, km[sites, : len(plants)])


class Sources:
    """Places arranged in blocks of neighbours, as the flow kernel wants them.

    Attributes:
        place: The place in each slot. A block that is not full repeats a place, and `real` is false there.
        spacing: The typical difference in cost between neighbours, which sets the size of the kernel's box.
    """

    def __init__(
        self, direct: NDArray[np.float64], bulk: NDArray[np.float64], places: NDArray[np.intp]
    ) -> None:
        reached = np.isfinite(direct[places])
        part = reached.argmax(axis=1)
        groups = [group for k in np.unique(part) for group in _split(direct, places[part == k])]
        self.place = np.array([np.resize(group, BLOCK) for group in groups], dtype=np.intp).ravel()
        self.real = (np.arange(BLOCK) < np.array([len(group) for group in groups])[:, None]).ravel()
        blocked = np.ascontiguousarray(direct[self.place].reshape(-1, BLOCK, direct.shape[1]).swapaxes(1, 2))
        self.costs = Costs(blocked, blocked.min(axis=2), blocked.max(axis=2), np.ascontiguousarray(bulk))
        finite = np.isfinite(self.costs.lowest)
        spread = self.costs.highest[finite] - self.costs.lowest[finite]
        self.spacing = float(spread.mean() / np.sqrt(BLOCK)) if spread.any() else 1.0

    def supply(self, waste: NDArray[np.float64]) -> NDArray[np.float64]:
        return waste[self.place] * self.real

    def coarsened(self, waste: NDArray[np.float64]) -> "Sources":
        """Each block as one source, at the average cost of its waste."""
        weight = (self.supply(waste) + 1e-9).reshape(-1, 1, BLOCK)
        direct = (self.costs.direct * weight).sum(axis=2) / weight.sum(axis=2)
        return Sources(direct, self.costs.bulk, np.arange(len(direct)))


def _split(direct: NDArray[np.float64], places: NDArray[np.intp]) -> list[NDArray[np.intp]]:
    """Halve connected places again and again, by their distance to the location that best divides them."""
    if len(places) <= BLOCK:
        return [places]
    costs = direct[places][:, np.isfinite(direct[places[0]])]
    ranked = places[costs[:, costs.std(axis=0).argmax()].argsort(kind="stable")]
    middle = BLOCK * -(-len(places) // (2 * BLOCK))
    return _split(direct, ranked[:middle]) + _split(direct, ranked[middle:])
