import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from thesis_lib.studies.waste.flow_oracle import FlowOracle, shortest_paths
from thesis_lib.studies.waste.kernels.depot_cuts import _fill_knapsacks

KINDS = st.fixed_dictionaries(dict.fromkeys(["ties", "tight", "islands", "varying"], st.booleans()))
SEEDS = st.integers(0, 10**6)


def whole_plan(instance, rng):
    sizes = len(instance.stations)
    return np.eye(sizes + 1)[rng.integers(sizes + 1, size=len(instance.sites)), :sizes]


def fractional_plan(instance, rng):
    weights = rng.dirichlet(np.ones(3)) if rng.random() < 0.5 else [0.25, 0.25, 0.5]
    return sum(weight * whole_plan(instance, rng) for weight in weights)


def plain_flow_cost(instance, share, scenario):
    """The kernel's twin: the reduced problem as one linear program, with a variable for each whole route."""
    km, bulk_km = shortest_paths(instance)
    plants, rate = len(instance.plants), instance.cost_per_tonne_km
    supply = instance.waste_by_scenario[scenario if instance.production is not None else 0]
    options = list(zip(*np.nonzero(share), strict=True))
    routes = [(j, -1, p, km[j, p]) for j in range(len(km)) for p in range(plants)] + [
        (j, o, p, km[j, plants + i] + bulk_km[i, p] / instance.bulk_factor)
        for j, (o, (i, _)), p in itertools.product(range(len(km)), enumerate(options), range(plants))
    ]
    source, option, plant, length = np.array([route for route in routes if route[3] < np.inf]).T
    rows = [(plant == p, capacity) for p, capacity in enumerate(instance.plants)]
    for o, (i, t) in enumerate(options):
        rows.append((option == o, share[i, t] * instance.stations["capacity"][t]))
        rows += [((option == o) & (source == j), share[i, t] * supply[j]) for j in range(len(km))]
    cost = rate * length + instance.fees.to_numpy()[scenario, plant.astype(int)]
    return linprog(cost, *zip(*rows, strict=True), source == np.arange(len(km))[:, None], supply).fun


@settings(max_examples=60)
@given(seed=SEEDS, places=st.integers(2, 45), kind=KINDS, weight=st.sampled_from([0, 4]))
def test_whole_plans_cost_what_the_arc_model_says(plain, seed, places, kind, weight):
    instance, rng = plain.region(seed, places, 2, **kind), np.random.default_rng(seed)
    oracle = FlowOracle(instance, weight)
    for built in (whole_plan(instance, rng), whole_plan(instance, rng)):  # a cold start and a restart
        recourse = instance.weights @ oracle.solve(built.ravel(), np.arange(2)).values
        total = recourse + built.sum(axis=0) @ instance.stations["cost"]
        assert total == pytest.approx(plain.optimum(instance, weight, built), rel=1e-8, abs=1e-6)


@settings(max_examples=60)
@given(seed=SEEDS, places=st.integers(2, 36), kind=KINDS)
def test_fractional_plans_cost_what_the_plain_twin_says(plain, seed, places, kind):
    instance, rng = plain.region(seed, places, 2, **kind), np.random.default_rng(seed)
    oracle = FlowOracle(instance)
    for share in (fractional_plan(instance, rng), fractional_plan(instance, rng)):
        value = oracle.solve(share.ravel(), np.array([1])).values[0]
        assert value == pytest.approx(plain_flow_cost(instance, share, 1), rel=1e-8, abs=1e-6)


@settings(max_examples=60)
@given(seed=SEEDS, places=st.integers(2, 300), kind=KINDS)
def test_every_cut_touches_at_its_own_point_and_lies_below_at_the_others(plain, seed, places, kind):
    instance, rng = plain.region(seed, places, 1, **kind), np.random.default_rng(seed)
    oracle = FlowOracle(instance)
    points = np.array([make(instance, rng).ravel() for make in [whole_plan, fractional_plan] * 5])
    answers = [oracle.solve(x, np.array([0])) for x in points]
    values = np.array([answer.values[0] for answer in answers])
    heights = np.array([answer.intercepts[0] + points @ answer.slopes[0] for answer in answers])
    np.testing.assert_allclose(heights.diagonal(), values, rtol=1e-8, atol=1e-6)
    assert (heights <= values * (1 + 1e-9) + 1e-6).all()


@given(
    items=st.lists(st.tuples(st.floats(1e-3, 50), st.floats(0.1, 9)), min_size=1, max_size=80),
    sizes=st.lists(st.floats(0, 300), min_size=1, max_size=4),
)
def test_knapsacks_match_a_full_sort(items, sizes):
    gain, weight = np.array(items).T.copy()
    sizes, value = np.sort(sizes), np.zeros(len(sizes))
    _fill_knapsacks(gain, weight, sizes, value, np.zeros(len(sizes)))
    order = np.argsort(-gain)
    expected = np.interp(sizes, np.r_[0, weight[order].cumsum()], np.r_[0, (gain * weight)[order].cumsum()])
    np.testing.assert_allclose(value, expected, atol=1e-9)
