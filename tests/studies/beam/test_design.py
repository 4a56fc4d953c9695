from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog

from thesis_lib import InputError
from thesis_lib.studies import beam
from thesis_lib.studies.beam.design import cheapest_designs


@pytest.fixture(scope="module")
def demands():
    return beam.RandomLoads().demands(beam.Beam(1000, 50), 2000, seed=0)


def linear_program(v, w, limits):
    """(5.2.23) to (5.2.27) as printed."""
    return linprog(
        [1, 1, limits.cost_exponent],
        [[-1, -2, 0], [-1, -3, -1], [-1, 1, 0]],
        np.log([limits.stress / v, 1000 * limits.deflection / w, limits.ratio]),
        bounds=np.log([limits.width, limits.height, limits.modulus]),
    )


def scan(designs, demands):
    a, b, e = np.exp(designs.logarithms).T[:, :, None]
    stressed = demands.stress / (a * b**2) > designs.limits.stress * (1 + 1e-9)
    deflected = demands.deflection / (1000 * e * a * b**3) > designs.limits.deflection * (1 + 1e-9)
    return (stressed | deflected).sum(axis=1)


@settings(max_examples=150, derandomize=True, deadline=None)
@given(
    log_v=st.floats(10, 19),
    log_w=st.floats(20, 31),
    exponent=st.sampled_from([-1, 0, 0.2, 1 / 3, 0.5, 0.7, 1, 2]),
    ratio=st.sampled_from([0.3, 1, 5, 20]),
    modulus=st.sampled_from([(190, 220), (200, 200), (10, 400)]),
)
def test_designs_solve_the_linear_program(log_v, log_w, exponent, ratio, modulus):
    limits = beam.Limits(cost_exponent=exponent, ratio=ratio, modulus=modulus)
    load = beam.Demands(np.exp(log_v), np.exp(log_w))
    reference = linear_program(np.exp(log_v), np.exp(log_w), limits)
    if reference.status == 2:
        assert np.isnan(cheapest_designs(load.logarithms(), limits).cost[0])
        with pytest.raises(InputError, match="No beam meets these limits"):
            beam.design_for(load, limits)
    else:
        design = beam.design_for(load, limits)
        assert np.log(design.cost[0]) == pytest.approx(reference.fun, abs=1e-8)
        assert scan(design, load) == 0


@pytest.mark.parametrize("demand", [1e4, 1.2e5, 3e6, 1.2e7, 5e7, 1.19e8])
def test_appendix_a_solves_the_geometric_program(demand):
    a, b = cp.Variable(pos=True), cp.Variable(pos=True)
    constraints = [demand / 120 / (a * b**2) <= 1, a >= 10, a <= 100, b >= 10, b <= 100]
    cp.Problem(cp.Minimize(a * b), constraints).solve(gp=True, solver="HIGHS")
    assert_allclose(beam.stress_only_design(demand, beam.Limits()), [a.value, b.value], rtol=1e-6)


def test_robust_design_takes_the_least_stressed_of_the_tied_optima():
    design = beam.design_for(beam.worst_case_demands(1000, 15000), beam.Limits())
    width = (15000 * 1000**3 / 16 / (190e3 * 0.5 * 5**3)) ** 0.25
    assert_allclose(design.frame().iloc[0], [width, 5 * width, 190, np.sqrt(190) * 5 * width**2])
    stiffer = beam.design_for(beam.worst_case_demands(1000, 15000), beam.Limits(modulus=(200, 220)))
    assert_allclose(stiffer.cost, design.cost)
    assert stiffer.log_capacity[0, 0] < design.log_capacity[0, 0]


def test_individual_levels_count_the_loads_that_may_fail():
    loads = beam.Demands(np.linspace(1e6, 1e7, 100), np.ones(100))
    designs = beam.individual_designs(loads, beam.Limits(), [0, 0.005, 0.01, 0.29, 0.999], 0)
    assert_array_equal(beam.count_failures(designs, loads), [0, 0, 1, 29, 99])


@pytest.mark.parametrize("exponent", [0.2, 0.5])
def test_grid_equals_one_program_and_one_scan_per_point(demands, exponent):
    limits, levels = beam.Limits(cost_exponent=exponent), np.linspace(0, 0.2, 6)
    designs = beam.individual_designs(demands[:1000], limits, levels[:, None], levels)
    v, w = (np.sort(d[:1000])[::-1][:201:40] for d in (demands.stress, demands.deflection))
    assert_allclose(np.log(designs.cost), [linear_program(i, j, limits).fun for i in v for j in w])
    repeated = demands[np.random.default_rng(0).integers(2000, size=3000)]
    assert_array_equal(beam.count_failures(designs, repeated), scan(designs, repeated))


def test_thousands_of_designs_that_all_differ_are_counted_as_by_a_scan():
    """Their ranks form a grid of over ten million cells, which is counted in parts."""
    rng, limits = np.random.default_rng(0), beam.Limits()
    designs = beam.Designs(rng.uniform(*limits.log_bounds, (5000, 3)), limits)
    loads = beam.Demands(*np.exp(designs.log_capacity + rng.normal(0, 1e-6, (5000, 2))).T)
    assert_array_equal(beam.count_failures(designs, loads), scan(designs, loads))


def test_a_grid_point_without_a_design_fails_under_every_load(demands):
    limits = beam.Limits(width=(10, 15.5))
    designs = beam.individual_designs(demands, limits, [0, 0.3], [0, 0.3])
    assert_array_equal(np.isnan(designs.cost), [True, False])
    assert beam.count_failures(designs, demands)[0] == len(demands)


def test_impossible_limits_are_explained():
    worst = beam.worst_case_demands(1000, 15000)
    with pytest.raises(InputError, match=r"100 x 100 mm .* has a stress of 13.33 MPa where 10 is allowed\."):
        beam.design_for(worst, beam.Limits(stress=10))
    with pytest.raises(InputError, match="deflection of 0.04261 mm where 0.01"):
        beam.design_for(worst, beam.Limits(deflection=0.01))
    with pytest.raises(InputError, match="largest section"):
        beam.stress_only_design(1e9, beam.Limits())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"stress": 0}, "stress limit is 0.*MPa"),
        ({"modulus": (220, 190)}, "lowest first"),
        ({"width": (0, 10)}, "lowest width"),
        ({"cost_exponent": float("nan")}, "cost_exponent"),
        ({"ratio": 0.01}, "No beam meets"),
    ],
)
def test_bad_limits(change, message):
    with pytest.raises(InputError, match=message):
        replace(beam.Limits(), **change)


def test_midway_designs_cost_the_same_and_fail_more_often(demands):
    best, midway = (
        beam.individual_designs(demands, beam.Limits(), 0.2, 0.01, ties=ties)
        for ties in ("reserve", "midway")
    )
    assert_allclose(midway.cost, best.cost)
    assert beam.count_failures(best, demands) < beam.count_failures(midway, demands) <= 0.21 * len(demands)


@pytest.mark.parametrize("limits", [beam.Limits(), beam.Limits(cost_exponent=0.2), beam.Limits(stress=105)])
def test_scenario_removal_follows_the_greedy_rule_of_section_5_4(demands, limits):
    kept, expected = demands, [beam.design_for(demands, limits)]
    for _ in range(60):
        others = (np.arange(len(kept)) != worst for worst in kept.logarithms().argmax(axis=0))
        kept = min(
            (kept[rest] for rest in others),
            key=lambda trial: beam.design_for(trial, limits).logarithms[0] @ limits.log_cost(),
        )
        expected.append(beam.design_for(kept, limits))
    found = beam.removal_designs(demands, limits, discard=60)
    assert_allclose(found.logarithms, [design.logarithms[0] for design in expected], atol=1e-8)


def test_removal_stops_when_the_smallest_section_bears_every_load(demands):
    designs = beam.removal_designs(demands, beam.Limits(width=(50, 100), height=(90, 100)), discard=5)
    assert_allclose(designs.frame().iloc[:, :3], [[50, 90, 190]])
