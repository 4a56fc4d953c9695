"""What a given choice of stations leads to: costs, distance and flows, scenario by scenario."""

from collections.abc import Hashable, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import dijkstra

from thesis_lib._base import checks
from thesis_lib._base.progress import Progress
from thesis_lib._base.threads import in_order
from thesis_lib.algorithms.protocols import Array
from thesis_lib.errors import InputError
from thesis_lib.studies.waste.flow_oracle import BULK_LOAD, REGULAR_LOAD, FlowOracle
from thesis_lib.studies.waste.instance import Instance, road_graph

Stations: TypeAlias = pd.DataFrame | pd.Series | Mapping[Hashable, float]


def evaluate(
    instance: Instance, stations: Stations | None = None, *, workers: int | None = None, progress: bool = True
) -> pd.DataFrame:
    """The outcome of building `stations`, or nothing, when waste then takes its cheapest way.

    `stations` gives a capacity by site id; the `stations` table of a plan serves too. The result has a row
    for each scenario: its `probability`, the costs `stations`, `transport` and `fees`, their sum `cost`,
    and the `km` driven by full vehicles of 10 t and, from stations, 24 t.
    """
    built = decision(instance, {} if stations is None else stations)
    return simulate(instance, FlowOracle(instance), built, checks.worker_count(workers), progress)[0]


def decision(instance: Instance, stations: Stations) -> Array:
    """The matrix d of (3.2.7), from capacities by site id."""
    capacities = stations["capacity"] if isinstance(stations, pd.DataFrame) else stations
    sizes, costs = instance.stations[["capacity", "cost"]].to_numpy(float).T
    built = np.zeros((len(instance.sites), len(sizes)))
    for site, capacity in capacities.items():
        if site not in instance.sites:
            raise InputError(f"{site!r} is not among the sites. Use an id from instance.sites.")
        if capacity not in sizes:
            raise InputError(f"The station at {site!r} has capacity {capacity}. Use one of {sizes.tolist()}.")
        if built[row := instance.sites.get_loc(site)].any():
            raise InputError(f"There are two stations at {site!r}. Keep one.")
        built[row, np.where(sizes == capacity, costs, np.inf).argmin()] = 1
    return built


def simulate(
    instance: Instance, oracle: FlowOracle, built: Array, workers: int, progress: bool
) -> tuple[pd.DataFrame, Array]:
    """The table of `evaluate`, and the tonnes that pass each site in each scenario."""
    used, outlets = oracle.outlets(built)

    def measure(scenario: int) -> Array:
        flow = oracle.route(used, outlets, scenario)
        site, _, tonnes = flow.forwarded
        totals = flow.direct_cost / oracle.rates[0], flow.bulk_cost / oracle.rates[1], flow.fee_cost
        return np.r_[totals, np.bincount(site, tonnes, len(built))]

    measured = np.empty((oracle.scenario_count, 3 + len(built)))
    with Progress("Routing", "scenarios", len(measured), show=progress) as bar:
        for row in in_order(measure, range(len(measured)), workers):
            measured[bar.count] = row
            bar.count += 1
    regular, bulk, fees = measured[:, :3].T
    table = pd.DataFrame({"probability": instance.weights}).rename_axis("scenario")
    table["stations"] = built.sum(axis=0) @ instance.stations["cost"].to_numpy(float)
    table["transport"] = instance.cost_per_tonne_km * (regular + bulk / instance.bulk_factor)
    table["fees"] = fees
    table["cost"] = table["stations"] + table["transport"] + table["fees"]
    table["km"] = regular / REGULAR_LOAD + bulk / BULK_LOAD
    return table, measured[:, 3:]


def arc_flows(instance: Instance, oracle: FlowOracle, built: Array, scenario: int) -> pd.DataFrame:
    """The flows x_1 on roads and x_2 on bulk arcs: from, to, tonnes, and whether they are in bulk."""
    used, outlets = oracle.outlets(built)
    flow = oracle.route(used, outlets, scenario)
    ids, moved = instance.places.index, flow.amount > 1e-9
    at = oracle.sources.place.repeat(np.diff(flow.choices.first))[moved]
    location, tonnes = outlets.location[flow.choices.outlet[moved]], flow.amount[moved]
    ends = instance.positions(instance.plants.index.append(instance.sites))
    towards = dijkstra(
        road_graph(ids, instance.roads), directed=False, indices=ends, return_predecessors=True
    )[1]
    steps = []
    while len(at):
        following = towards[location, at]
        on = following >= 0
        steps.append(pd.DataFrame({"from": at[on], "to": following[on], "tonnes": tonnes[on], "bulk": False}))
        at, location, tonnes = following[on], location[on], tonnes[on]
    site, plant, tonnes = flow.forwarded
    bulk = pd.DataFrame(
        {"from": ends[len(instance.plants) + site], "to": ends[plant], "tonnes": tonnes, "bulk": True}
    )
    table = pd.concat([*steps, bulk[tonnes > 1e-9]]).groupby(["bulk", "from", "to"], as_index=False).sum()
    table["from"], table["to"] = ids[table["from"]], ids[table["to"]]
    return table[["from", "to", "tonnes", "bulk"]]
