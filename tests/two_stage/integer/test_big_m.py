"""A big M, wherever it stands, changes neither the optimum nor the truth of what is reported."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import thesis_lib as tl
from tests.sampling import half_of
from tests.two_stage.integer.switched_plants import Plants
from tests.two_stage.linear.programs import plain_optimum, problem_of, random_program
from thesis_lib._engine.model.matrices import LinearTwoStage
from thesis_lib._engine.two_stage.integer.big_m import BigMs

METHODS = ["auto", "benders", "level", "trust_region", "regularized", "extensive"]
# What limits the output: that it is of no use, that it costs money, or nothing at all.
LIMITS = {"use": {}, "cost": {"surplus": 0.2}, "nothing": {"surplus": 0.0, "making": 0.0}}


def check(plants, method):
    result, optimum = plants.problem().solve(method), plants.optimum()
    assert (result.status, result.objective) == ("optimal", pytest.approx(optimum, rel=3e-6))
    assert result.lower_bound <= optimum * (1 + 1e-6)
    assert plants.cost(result.first_stage) == pytest.approx(result.objective, rel=3e-6)
    assert set(np.ravel(result.first_stage.get("switch", 0))) <= {0, 1}
    return result


@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=4)
@given(
    st.sampled_from([1e3, 1e6, 1e9, 1e12]),
    st.sampled_from(["link", "first", "recourse"]),
    st.booleans(),
    st.booleans(),
    st.sampled_from(list(LIMITS)),
    st.sampled_from([1e-3, 1.0, 1e4]),
    st.integers(0, 1000),
)
def test_few_binaries(method, big_m, place, flipped, curved, limit, unit, seed):
    curved = curved and place != "recourse"
    check(
        Plants(big_m, place, 3, flipped, curved, unit=unit, scenarios=5, seed=seed, **LIMITS[limit]), method
    )


@pytest.mark.parametrize("limit", LIMITS)
@pytest.mark.parametrize(
    ("place", "curved"), [("link", False), ("first", False), ("link", True), ("recourse", False)]
)
def test_many_binaries(place, curved, limit):
    check(Plants(1e12, place, 45, place == "first", curved, scenarios=3, **LIMITS[limit]), "auto")


def test_cuts_go_on_if_a_small_m_can_be_proven_and_else_say_why_not():
    assert check(Plants(1e12), "benders").choices["method"] == "benders"
    result = check(Plants(1e12, count=8, **LIMITS["nothing"]), "benders")
    assert result.choices["method"] == "extensive"
    assert "assumes" in result.notes[0] and "too much for cuts" in result.notes[1]


@pytest.mark.parametrize("method", METHODS)
def test_an_m_that_binds_is_kept(method):
    """Nothing else limits the sales, which are a million times the demand at home."""
    opened, sold, bought = cp.Variable(boolean=True), cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    demand = cp.Parameter()
    second = cp.Problem(
        cp.Minimize(5 * bought - 1e-3 * sold), [sold <= 1e6 * opened, bought + sold >= demand]
    )
    result = tl.TwoStageProblem(cp.Problem(cp.Minimize(700 * opened)), second, {demand: [1, 2]}).solve(method)
    assert (result.status, result.objective) == ("optimal", pytest.approx(-300))


def test_the_relaxation_keeps_m_as_written():
    plants = Plants(1e3)
    expected = (plants.fixed * plants.demands.max(axis=0) / 1e3 + plants.demands.mean(axis=0)).sum()
    assert plants.problem().solve(relax=True).objective == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("place", ["link", "recourse"])
def test_a_given_decision_gets_its_true_cost(place):
    plants = Plants(1e12, place, flipped=True, curved=place == "link", **LIMITS["cost"])
    decision = {"switch": np.array([1.0, 0, 1])} if place == "link" else {"permit": 1.0}
    assert plants.problem().evaluate(decision).attrs["expected"] == pytest.approx(
        plants.cost(decision), rel=1e-5
    )


def test_a_capacity_beside_a_dear_slack_is_no_big_m(testsets):
    result = tl.read_smps(testsets / "smps" / "sslp_5_25_50").solve()
    assert result.choices["recourse"] == "integer L-shaped" and not result.notes


def with_switches(program, rng, big_m):
    """More rows, in each of which one or two binaries switch off a limit on some other variables."""
    second, n1 = program.second, program.first_size
    rows, limits = np.zeros((3, len(second.cost))), rng.uniform(-1, 2, 3)
    for i, row in enumerate(rows):
        row[n1 + rng.choice(len(row) - n1, 2)] = rng.choice([-1.0, 1.0, 2.0], 2)
        switches = rng.choice(n1, rng.integers(1, 3), replace=False)
        row[switches] = big_m * rng.choice([-1, 1], len(switches))
        limits[i] += row[switches].clip(0).sum()
    sides = {
        "row_lower": np.append(second.row_lower, [-np.inf] * 3),
        "row_upper": np.append(second.row_upper, limits),
    }
    return replace(
        program, second=replace(second, matrix=sparse.vstack([second.matrix, rows], format="csr"), **sides)
    )


@half_of(30)
@given(st.integers(0, 10**6), st.booleans(), st.sampled_from(["b", "by"]), st.booleans())
def test_tightening_keeps_the_optimum(seed, complete, integer, with_cutoff):
    plain = random_program(seed, 3, complete=complete, integer=integer, spread=0.5)
    program = with_switches(plain, np.random.default_rng(seed), 2e4)
    expected = plain_optimum(program)
    before = BigMs(problem_of(program)._model.program)
    after = before.tightened(cutoff=expected if with_cutoff else np.inf)
    assert plain_optimum(LinearTwoStage.of(after.program)) == pytest.approx(expected, abs=1e-4)
    assert complete or expected == np.inf or after.largest < before.largest / 100
