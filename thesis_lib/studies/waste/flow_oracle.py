"""The second stage as a recourse oracle, of the kind that any user can give to `TwoStageProblem`.

Roads have no capacity, so waste takes a shortest path to a plant or to a station. Transport in bulk is no
dearer than regular transport, so nothing is gained by moving waste on from the plant at which a bulk arc
ends. What remains is a flow problem from the places, through the stations, into the plants.
This reduction of (3.2.2) to (3.2.4) is exact.

The oracle is defined for fractional d too. Option t at site i then acts as a station of its own, with
capacity k_t d_it, that takes at most the share d_it of any place's waste. For whole d the shares bind
nothing, and the value is that of (3.2.2) to (3.2.4). For fractional d it is a convex function above the
model's own relaxation, and the knapsack cuts of `kernels.depot_cuts` are its tangents.
"""

from copy import copy

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import dijkstra

from thesis_lib._base.stored import digest
from thesis_lib.algorithms.protocols import Array, Indices, RecourseValues
from thesis_lib.errors import SolverError
from thesis_lib.studies.waste.instance import Instance, road_graph
from thesis_lib.studies.waste.kernels import transshipment
from thesis_lib.studies.waste.kernels.depot_cuts import lagrangian_cut
from thesis_lib.studies.waste.kernels.transshipment import Costs, Flow, Outlets

REGULAR_LOAD, BULK_LOAD = 10.0, 24.0
"""The tonnes that a vehicle carries (section 3.3.2)."""

_COLD_BOX = 3.0  # the radius for a first solve, in spacings; a restart has 1. It affects only the time.

BLOCK = 16  # neighbouring places


class FlowOracle:
    """The cost of transport and fees, given d as a vector with the sizes of each site side by side.

    Each scenario restarts from its own last prices, or at first from those of a coarse problem in which a
    block of places is one source. So the order of scenarios and the number of threads change nothing.

    Attributes:
        rates: The cost of a tonne-kilometre in regular and in bulk transport, with the weight on distance.
    """

    block_size = 4

    def __init__(self, instance: Instance, distance_weight: float = 0.0) -> None:
        self.rates = (
            instance.cost_per_tonne_km + distance_weight / REGULAR_LOAD,
            instance.cost_per_tonne_km / instance.bulk_factor + distance_weight / BULK_LOAD,
        )
        self.scenario_count = len(instance.fees)
        self._numbers = np.arange(self.scenario_count)  # for messages
        km, bulk_km = shortest_paths(instance)
        self._waste = instance.waste_by_scenario
        usual = self._waste.mean(axis=0)
        self.sources = Sources(self.rates[0] * km, self.rates[1] * bulk_km, np.flatnonzero(usual))
        self._coarse = self.sources.coarsened(usual)
        self._fees = np.array(instance.fees[instance.plants.index], dtype=np.float64, order="C")
        self._plant_capacity = instance.plants.to_numpy(np.float64)
        self._sizes, yearly = instance.stations[["capacity", "cost"]].to_numpy(np.float64).T
        self._rising = self._sizes.argsort(kind="stable")
        self._useful = np.outer(np.isfinite(bulk_km).any(axis=1), self._sizes > 0)
        # A cut shows that a station pays once its sources are priced its cost per tonne above it.
        self._reach = float(np.median(yearly / np.where(self._sizes > 0, self._sizes, np.inf)))

        self._is_warm = np.zeros(self.scenario_count, dtype=bool)
        self._plant_scarcity = np.zeros(self._fees.shape)
        self._station_scarcity = np.zeros((self.scenario_count, *self._useful.shape), dtype=np.float32)

    @property
    def fingerprint(self) -> str:
        costs = self.sources.costs
        return digest([costs.direct, costs.bulk, self._waste, self._fees, self._plant_capacity, self._sizes])

    def subset(self, scenarios: Indices) -> "FlowOracle":
        """The same roads with some of the scenarios, and their last prices."""
        part = copy(self)
        part.scenario_count = len(scenarios)
        for name in ("_numbers", "_fees", "_is_warm", "_plant_scarcity", "_station_scarcity"):
            setattr(part, name, getattr(self, name)[scenarios])
        if len(self._waste) > 1:
            part._waste = self._waste[scenarios]
        return part

    def solve(self, x: Array, scenarios: Indices) -> RecourseValues:
        built, outlets = self.outlets(x)
        values, intercepts = np.empty(len(scenarios)), np.empty(len(scenarios))
        slopes = np.empty((len(scenarios), *built.shape))
        scarcity, sizes = np.empty(built.shape), self._sizes[self._rising]
        for row, scenario in enumerate(scenarios):
            flow = self.route(built, outlets, scenario)
            values[row] = flow.direct_cost + flow.bulk_cost + flow.fee_cost
            supply, fees = self._supply(scenario), self._fees[scenario]
            intercepts[row], gains, scarcity[:, self._rising] = lagrangian_cut(
                self.sources.costs, outlets, supply, fees, flow.scarcity, sizes, self._reach
            )
            slopes[row][:, self._rising] = -gains
            self._station_scarcity[scenario][~built] = scarcity[~built]
        return RecourseValues(values, slopes.reshape(len(scenarios), -1), intercepts)

    def outlets(self, x: Array) -> tuple[NDArray[np.bool_], Outlets]:
        """Which options are at least partly built, and the plants and those options as outlets."""
        share = np.minimum(x.reshape(self._useful.shape), 1)
        built = (share > 1e-9) & self._useful
        site, size = np.nonzero(built)
        plants = len(self._plant_capacity)
        return built, Outlets(
            location=np.r_[np.arange(plants), plants + site].astype(np.int32),
            share=np.r_[np.ones(plants), share[built]],
            capacity=np.r_[self._plant_capacity, self._sizes[size] * share[built]],
        )

    def route(self, built: NDArray[np.bool_], outlets: Outlets, scenario: int) -> Flow:
        """The cheapest flow of one scenario."""
        supply, fees = self._supply(scenario), self._fees[scenario]
        try:
            if self._is_warm[scenario]:
                guess = np.concatenate(
                    [self._plant_scarcity[scenario], self._station_scarcity[scenario][built]]
                )
                radius = self.sources.spacing
            else:
                guess, radius = self._coarse_scarcity(outlets, supply, fees), _COLD_BOX * self.sources.spacing
            flow = transshipment.solve(self.sources.costs, outlets, supply, fees, guess, radius)
        except SolverError as error:
            raise SolverError(f"In scenario {self._numbers[scenario]}, {error}.") from None
        self._plant_scarcity[scenario] = flow.scarcity[: len(fees)]
        self._station_scarcity[scenario][built] = flow.scarcity[len(fees) :]
        self._is_warm[scenario] = True
        return flow

    def _coarse_scarcity(self, outlets: Outlets, supply: Array, fees: Array) -> Array:
        """Solve with each block as one source, from the prices that would hold if transport were free."""
        by_fee = fees.argsort(kind="stable")
        marginal = np.searchsorted(self._plant_capacity[by_fee].cumsum()[:-1], supply.sum())
        guess = np.zeros(len(outlets.location))
        guess[: len(fees)] = np.maximum(fees[by_fee[marginal]] - fees, 0)
        coarse = self._coarse
        merged = coarse.supply(supply.reshape(-1, BLOCK).sum(axis=1))
        return transshipment.solve(
            coarse.costs, outlets, merged, fees, guess, _COLD_BOX * coarse.spacing
        ).scarcity

    def _supply(self, scenario: int) -> Array:
        return self.sources.supply(self._waste[scenario if len(self._waste) > 1 else 0])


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
