"""Small random regions, and the arc model (3.2.1) to (3.2.7) written out with nothing of the library's."""

import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, milp

from thesis_lib.studies import waste
from thesis_lib.studies.waste.flow_oracle import FlowOracle


def random_region(seed, places=12, scenarios=3, *, ties=False, tight=False, islands=False, varying=False):
    """`ties` uses few distinct numbers, `tight` leaves no spare capacity, `islands` cuts the roads."""
    rng = np.random.default_rng(seed)

    def amounts(high, size):
        return rng.integers(0, 4, size) * round(high / 4, 0) if ties else rng.uniform(0, high, size)

    ids = pd.Index([f"p{k}" for k in range(places)], name="id")
    ends = np.array([(k, rng.integers(max(k - 3, 0), k)) for k in range(1, places)])
    ends = np.vstack([ends, rng.integers(places, size=(places // 3, 2))])
    part = (np.arange(places) >= places // 2) & islands
    if islands:
        ends = np.vstack([ends, [(k, k - 1) for k in range(1, places)]])
        ends = ends[part[ends[:, 0]] == part[ends[:, 1]]]
    produced = amounts(100, places) * (rng.random(places) < 0.85) + 25 * (np.arange(places) == 0)
    production = produced * rng.uniform(0.5, 1.5, (scenarios, places)) if varying else produced[None]
    plants = np.unique([0, places - 1, *rng.integers(places, size=2)])
    capacity = rng.uniform(0.1, 1, len(plants))
    for side in np.unique(part):
        here, needed = part[plants] == side, production[:, part == side].sum(axis=1).max()
        capacity[here] *= needed * (1 if tight else 1.5) / capacity[here].sum()
    return waste.Instance(
        places=pd.DataFrame(
            {"name": ids, "lat": 49 + rng.random(places), "lon": 15 + rng.random(places), "waste": produced},
            ids,
        ),
        plants=pd.Series(capacity, ids[plants]),
        sites=ids[rng.permutation(places)[:5]],
        stations=pd.DataFrame({"capacity": amounts(40 * places, 3), "cost": amounts(30 * places, 3)}),
        fees=pd.DataFrame(amounts(40, (scenarios, len(plants))), columns=ids[plants]),
        roads=pd.DataFrame({"from": ids[ends[:, 0]], "to": ids[ends[:, 1]], "km": amounts(40, len(ends))}),
        cost_per_tonne_km=0.5,
        bulk_factor=rng.choice([1, 3, 3, 8]),
        probabilities=rng.dirichlet(np.ones(scenarios)) if seed % 2 else None,
        production=pd.DataFrame(production, columns=ids) if varying else None,
    )


def plan_until_ctrl_c(instance):
    """Ctrl-C comes as the first flow is about to be solved, on whatever path the plan gets there."""

    def press(frame, event, argument):
        if event == "call" and frame.f_code is FlowOracle.solve.__code__:
            raise KeyboardInterrupt

    previous = sys.getprofile()
    sys.setprofile(press)
    try:
        return waste.plan(instance, workers=1)
    finally:
        sys.setprofile(previous)


def arc_optimum(instance, distance_weight=0.0, built=None):
    """The optimum of the extensive form, with the stations fixed if `built` is given."""
    n, at = len(instance.places), instance.places.index.get_indexer
    start, end, km = at(instance.roads["from"]), at(instance.roads["to"]), instance.roads["km"].to_numpy()
    plants, sites = at(instance.plants.index), at(instance.sites)
    shortest = np.where(np.eye(n), 0, np.inf)
    np.minimum.at(shortest, (np.r_[start, end], np.r_[end, start]), np.r_[km, km])
    for via in range(n):
        shortest = np.minimum(shortest, shortest[:, [via]] + shortest[via])
    site, plant = np.nonzero(np.isfinite(shortest[np.ix_(sites, plants)]) & (sites[:, None] != plants))

    node = np.eye(n)
    a1 = node[:, np.r_[start, end]] - node[:, np.r_[end, start]]
    a2 = node[:, sites[site]] - node[:, plants[plant]]
    c1 = np.r_[km, km] * (instance.cost_per_tonne_km + distance_weight / 10)
    c2 = shortest[sites[site], plants[plant]] * (
        instance.cost_per_tonne_km / instance.bulk_factor + distance_weight / 24
    )
    balance = np.hstack([a1, a2, node[:, plants]])
    leaving = np.hstack(
        [np.zeros((len(sites), len(c1))), np.eye(len(sites))[:, site], np.zeros((len(sites), len(plants)))]
    )
    k, e = instance.stations["capacity"].to_numpy(), instance.stations["cost"].to_numpy()
    count, choices = len(instance.fees), len(sites) * len(k)
    each, per_site = sp.eye_array(count), sp.eye_array(len(sites))
    matrix = sp.block_array(
        [
            [None, sp.kron(each, balance)],
            [sp.kron(np.ones((count, 1)), sp.kron(per_site, -k[None])), sp.kron(each, leaving)],
            [sp.kron(per_site, np.ones((1, len(k)))), None],
        ]
    )
    r = (
        np.tile(instance.places["waste"], count)
        if instance.production is None
        else np.ravel(instance.production)
    )
    p = np.full(count, 1 / count) if instance.probabilities is None else instance.probabilities
    fees = instance.fees.to_numpy()
    cost = np.concatenate([np.tile(e, len(sites)), *(p[s] * np.r_[c1, c2, fees[s]] for s in range(count))])
    upper = np.r_[
        np.ones(choices), np.tile(np.r_[np.full(len(c1) + len(c2), np.inf), instance.plants], count)
    ]
    lower = np.zeros(len(cost))
    if built is not None:
        lower[:choices] = upper[:choices] = np.ravel(built)
    limits = np.r_[np.zeros(count * len(sites)), np.ones(len(sites))]
    result = milp(
        cost,
        constraints=LinearConstraint(matrix, np.r_[r, np.full(len(limits), -np.inf)], np.r_[r, limits]),
        bounds=Bounds(lower, upper),
        integrality=np.arange(len(cost)) < choices,
        options={"mip_rel_gap": 1e-9},
    )
    assert result.success
    return result.fun


@pytest.fixture(scope="session")
def plain():
    return SimpleNamespace(region=random_region, optimum=arc_optimum)
