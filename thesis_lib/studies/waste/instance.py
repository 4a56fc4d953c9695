"""The data of a planning problem, in the planner's units: tonnes a year, kilometres and money a year."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from thesis_lib._base.checks import positive, whole_number
from thesis_lib._base.display import Summarized, abridged
from thesis_lib.errors import InputError

MAX_PAIRS = 50_000_000
"""The most places times (plants + sites): the distances between them are held in memory."""


class Shortfall(InputError):
    """A part of the road network has more waste than its plants can take. No station can mend that.

    `stranded` is the row of a place that reaches no plant at all, if that is the cause.
    """

    def __init__(self, cause: str, stranded: int | None = None) -> None:
        super().__init__(f"There is no feasible plan: {cause}")
        self.cause, self.stranded = cause, stranded


@dataclass(frozen=True, eq=False, repr=False)
class Instance(Summarized):
    """A region to plan for. `read_instance` and `czech_instance` make one; `dataclasses.replace` varies it.

    Attributes:
        places: By id, the name, lat, lon and waste (r in the thesis) of every node of the road network.
        plants: By place id, the capacity q of each plant.
        sites: The ids of the places where a station may be built.
        stations: The capacity k and the yearly cost e of each size of station.
        fees: The fee f per tonne: a row for each scenario, a column for each plant id.
        roads: Two-way roads: from, to and km.
        cost_per_tonne_km: The cost of regular transport.
        bulk_factor: How many times cheaper transport from a station is.
        probabilities: Of the scenarios. None makes them equal.
        production: Waste by scenario, a column for each place id. Other places keep their `waste`.
        outline: The lat and lon of a border, for maps.
        notes: What a reader of the results should know about the data.
    """

    _TITLE = "Waste instance"

    places: pd.DataFrame
    plants: pd.Series
    sites: pd.Index
    stations: pd.DataFrame
    fees: pd.DataFrame
    roads: pd.DataFrame
    cost_per_tonne_km: float
    bulk_factor: float = 3.0
    probabilities: NDArray[np.float64] | None = None
    production: pd.DataFrame | None = None
    outline: pd.DataFrame | None = None
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if math.isinf(positive("cost_per_tonne_km", self.cost_per_tonne_km)):
            raise InputError("cost_per_tonne_km must be finite.")
        if not 1 <= positive("bulk_factor", self.bulk_factor) < math.inf:
            raise InputError(
                f"bulk_factor={self.bulk_factor!r} must be finite and at least 1. "
                "It divides the cost of transport from a station: 3 means a third of the cost."
            )
        check_size(len(self.places), len(self.plants) + len(self.sites))
        self._check_ids()
        self._check_amounts()
        self._check_capacity()

    @property
    def weights(self) -> NDArray[np.float64]:
        """The probability of each scenario."""
        given = np.ones(len(self.fees)) if self.probabilities is None else np.asarray(self.probabilities)
        return given / given.sum()

    @cached_property
    def waste_by_scenario(self) -> NDArray[np.float64]:
        """Tonnes by scenario and place, with a single row if production does not vary."""
        waste = self.places["waste"].to_numpy(float)[None]
        if self.production is not None:
            waste = np.repeat(waste, len(self.production), axis=0)
            waste[:, self.positions(self.production.columns)] = self.production.to_numpy(float)
        return waste

    def positions(self, ids: pd.Index | pd.Series) -> NDArray[np.intp]:
        """The rows of `places` that have these ids."""
        return self.places.index.get_indexer(ids)

    def head(self, scenarios: int) -> "Instance":
        """The same region with only its first scenarios."""
        kept = slice(whole_number("scenarios", scenarios, 1))
        weights = None if self.probabilities is None else self.weights[kept] / self.weights[kept].sum()
        production = None if self.production is None else self.production.iloc[kept]
        return replace(self, fees=self.fees.iloc[kept], probabilities=weights, production=production)

    def averaged(self) -> "Instance":
        """The expected value problem: one scenario, with the mean fees and production."""
        fees, production = (
            None if table is None else (self.weights @ table).to_frame().T
            for table in (self.fees, self.production)
        )
        return replace(self, fees=fees, probabilities=None, production=production)

    def _check_ids(self) -> None:
        varying = pd.Index([]) if self.production is None else self.production.columns
        lists = {"places": self.places.index, "plants": self.plants.index, "sites": self.sites}
        for name, ids in (lists | {"fees": self.fees.columns, "production": varying}).items():
            if ids.has_duplicates:
                raise InputError(
                    f"{name} repeats the ids {abridged(ids[ids.duplicated()])}. Keep one of each."
                )
        ends = pd.Index(self.roads[["from", "to"]].to_numpy().ravel())
        for name, ids in (lists | {"roads": ends, "production": varying}).items():
            if len(unknown := ids.difference(self.places.index, sort=False)):
                raise InputError(
                    f"{name} has ids that are not in places: {abridged(unknown)}. Add them there."
                )
        if len(unpriced := self.plants.index.difference(self.fees.columns)):
            raise InputError(f"fees has no column for the plants {abridged(unpriced)}. Add one for each.")

    def _check_amounts(self) -> None:
        for name in ("places", "plants", "sites", "stations", "fees"):
            if len(getattr(self, name)) == 0:
                raise InputError(f"{name} is empty. Give at least one.")
        amounts = {
            "The waste of places": self.places["waste"],
            "The capacity of plants": self.plants,
            "The capacity and cost of stations": self.stations[["capacity", "cost"]],
            "The km of roads": self.roads["km"],
            "production": self.production,
            "probabilities": self.probabilities,
        }
        for name, values in amounts.items():
            if values is not None and not np.all(
                np.isfinite(array := np.asarray(values, float)) & (array >= 0)
            ):
                raise InputError(f"{name} must be finite and not negative.")
        if not np.isfinite(self.fees[self.plants.index].to_numpy(float)).all():
            raise InputError("fees must be finite. Give every plant a fee in every scenario.")
        for name, rows in (("production", self.production), ("probabilities", self.probabilities)):
            if rows is not None and len(rows) != len(self.fees):
                raise InputError(
                    f"{name} has {len(rows)} scenarios and fees has {len(self.fees)}. Match them."
                )
        if self.probabilities is not None and abs(np.sum(self.probabilities) - 1) > 1e-3:
            raise InputError(f"probabilities sum to {np.sum(self.probabilities):g}. Make them sum to 1.")

    def _check_capacity(self) -> None:
        if not self.waste_by_scenario.any():
            raise InputError("No place has any waste, so there is nothing to plan. Check the column 'waste'.")
        ids = self.places.index
        count, part = connected_components(road_graph(ids, self.roads), directed=False)
        plant_part = part[self.positions(self.plants.index)]
        capacity = np.bincount(plant_part, self.plants.to_numpy(float), count)
        for scenario, tonnes in enumerate(self.waste_by_scenario):
            waste = np.bincount(part, tonnes, count)
            if not len(short := np.flatnonzero(waste > capacity * (1 + 1e-12))):
                continue
            worst = min(short, key=lambda k: k in plant_part)
            row = int(np.flatnonzero((part == worst) & (tonnes > 0))[0])
            if worst not in plant_part:
                raise Shortfall(
                    f"the place {ids[row]!r} has waste but reaches no plant. Add a road that leads to one.",
                    row,
                )
            where = "in total" if count == 1 else f"on the roads that {ids[row]!r} reaches"
            when = f" in scenario {scenario + 1}" if len(self.waste_by_scenario) > 1 else ""
            raise Shortfall(
                f"the plants' capacity {where}, {capacity[worst]:,.10g} t, is below the waste{when}, "
                f"{waste[worst]:,.10g} t. Add capacity (a landfill with a high fee will do), "
                "or check the units."
            )

    def _summary(self) -> dict[str, object]:
        waste = self.waste_by_scenario.sum(axis=1)
        return {
            "places": f"{len(self.places):,}",
            "two-way roads": f"{len(self.roads):,}",
            "waste": f"{self.weights @ np.broadcast_to(waste, len(self.fees)):,.0f} t a year"
            + (", varying by scenario" if self.production is not None else ""),
            "plants": f"{len(self.plants):,}, for {self.plants.sum():,.0f} t a year",
            "sites": f"{len(self.sites):,}, with {len(self.stations)} sizes of station",
            "scenarios": f"{len(self.fees):,}",
            "transport": f"{self.cost_per_tonne_km:g} per t and km, {self.bulk_factor:g} times less in bulk",
        } | ({"notes": " ".join(self.notes)} if self.notes else {})


def check_size(places: int, locations: int) -> None:
    if places * locations > MAX_PAIRS:
        raise InputError(
            f"{places:,} places times {locations:,} plants and sites is over the limit of "
            f"{MAX_PAIRS:,} pairs. Merge small places, or offer fewer sites."
        )


def road_graph(ids: pd.Index, roads: pd.DataFrame) -> csr_array:
    """Kilometres between adjacent places, in the upper triangle. Of parallel roads the shortest counts."""
    ends = np.sort([ids.get_indexer(roads["from"]), ids.get_indexer(roads["to"])], axis=0)
    km = roads["km"].to_numpy(float)
    order = km.argsort(kind="stable")
    shortest = order[np.unique(ends[0, order] * len(ids) + ends[1, order], return_index=True)[1]]
    return csr_array((km[shortest], tuple(ends[:, shortest].astype(np.int32))), shape=(len(ids), len(ids)))
