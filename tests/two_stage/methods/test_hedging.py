import csv

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import thesis_lib as tl
from tests.sampling import half_of
from tests.two_stage.small_models import HEATING, Supply, newsvendor
from thesis_lib._engine.two_stage.scenario_problems import Copies
from thesis_lib._engine.two_stage.search import Search
from thesis_lib._engine.two_stage.settings import Settings

METHOD = "progressive_hedging"


def assert_solved(result, optimum):
    slack = 2e-7 * max(1, abs(optimum))
    assert result.status == "optimal"
    assert result.objective == pytest.approx(optimum, rel=2e-6, abs=2e-6)
    assert (result.history.lower_bound <= optimum + slack).all()
    assert (result.history.upper_bound >= optimum - slack).all()


@half_of(6)
@given(
    st.integers(0, 10_000), st.sampled_from([1, -1]), st.sampled_from([0, 0.3]), st.sampled_from([0.8, 50])
)
def test_bounds_enclose_the_extensive_optimum(seed, sense, curvature, cap):
    model = Supply(seed, curvature=curvature, cap=cap)
    assert_solved(model.problem(sense, sense).solve(METHOD), sense * model.optimum())


def test_hedging_alone_solves_a_linear_problem():
    problem = tl.read_smps(HEATING / "heating.cor").sample(20)
    result = problem.solve(METHOD)
    assert_solved(result, problem.solve("extensive").objective)
    assert set(result.history.phase) == {"hedging"}
    assert result.history.lower_bound[0] == pytest.approx(problem.value_of_information().value["WS"])


def test_the_lagrangian_bound_is_that_of_single_solves():
    demands, p, prices = np.array([10.0, 50, 80]), np.array([0.5, 0.3, 0.2]), np.array([[1], [-1], [-1.0]])
    copies = Copies(newsvendor(demands, p)[0]._model.program, Search(Settings()))
    orders = np.arange(101)
    by_hand = ((1 + prices) * orders - 3 * np.minimum(orders, demands[:, None])).min(axis=1)
    assert copies.lagrangian(prices)[0] == pytest.approx(p @ by_hand)


def test_exponential_cones_and_a_zero_probability():
    x, y, h = cp.Variable(2), cp.Variable(2), cp.Parameter(2)
    shifts, p = np.array([[0.0, 1], [1, 0], [-1, 0.5], [50, 50]]), np.array([0.2, 0.3, 0.5, 0])
    first = cp.Problem(cp.Minimize(cp.sum_squares(x - 2)))
    second = cp.Problem(cp.Minimize(cp.sum(cp.exp(y))), [y >= x + h])
    plain = cp.Problem(cp.Minimize(cp.sum_squares(x - 2) + (p @ np.exp(shifts)) @ cp.exp(x))).solve()
    assert_solved(tl.TwoStageProblem(first, second, {h: shifts}, p).solve(METHOD), plain)


@pytest.mark.parametrize(("unit", "price"), [(1e7, 1e-3), (1e9, 1e-3), (1e-3, 1e3)])
def test_the_bounds_hold_in_any_units(unit, price):
    demands = unit * np.random.default_rng(0).uniform(1, 2, (40, 2))
    x, y, d = cp.Variable(2, nonneg=True), cp.Variable(2, nonneg=True), cp.Parameter(2)
    second = cp.Problem(cp.Minimize(3 * price * cp.sum(y)), [x + y >= d])
    problem = tl.TwoStageProblem(cp.Problem(cp.Minimize(price * cp.sum(x))), second, {d: demands})
    best = np.quantile(demands, 2 / 3, axis=0, method="inverted_cdf")
    assert_solved(problem.solve(METHOD), price * (best + 3 * (demands - best).clip(0).mean(axis=0)).sum())


def test_a_scenario_that_is_unbounded_alone():
    x, y, q = cp.Variable(), cp.Variable(), cp.Parameter()
    second = cp.Problem(cp.Minimize(q * x + y), [y >= x - 1, y >= 1 - x])
    problem = tl.TwoStageProblem(cp.Problem(cp.Minimize(0 * x)), second, {q: [3.0, -2.0]})
    assert_solved(problem.solve(METHOD), 0.5)


@pytest.mark.parametrize(("status", "limits"), [("infeasible", [1.0, -1.0]), ("unbounded", [1.0, 2.0])])
def test_verdicts(status, limits):
    x, y, h = cp.Variable(nonneg=True), cp.Variable(), cp.Parameter()
    second = cp.Problem(cp.Minimize(y if status == "unbounded" else x), [x <= h, y <= x])
    result = tl.TwoStageProblem(cp.Problem(cp.Minimize(x)), second, {h: limits}).solve(METHOD)
    assert result.status == status
    assert status == "unbounded" or result.scenario == 1


def test_a_limit_leaves_true_bounds_whatever_the_workers():
    model = Supply(1, count=12)
    one, two = (model.problem().solve(METHOD, iteration_limit=3, workers=w, bunch_size=2) for w in (1, 2))
    assert (one.status, one.iterations) == ("iteration_limit", 3)
    assert one.lower_bound < model.optimum() < one.upper_bound < np.inf
    assert (one.lower_bound, one.upper_bound) == (two.lower_bound, two.upper_bound)


def test_a_stall_is_handed_over_and_reported():
    model = Supply(5)
    result = model.problem().solve(METHOD)
    assert_solved(result, model.optimum())
    assert "stalled" in result.notes[0]


def test_integrality_is_kept_or_refused():
    def problem(whole_order, whole_sales):
        x, y, d = cp.Variable(integer=whole_order), cp.Variable(integer=whole_sales), cp.Parameter()
        first = cp.Problem(cp.Minimize(x), [x >= 0, x <= 9])
        return tl.TwoStageProblem(first, cp.Problem(cp.Minimize(-3 * y), [y <= x, y <= d]), {d: [1.5, 3.5]})

    assert_solved(problem(True, False).solve(METHOD), 3 - 1.5 * (1.5 + 3))
    assert_solved(problem(True, True).solve(METHOD, relax=True), 3.5 - 1.5 * (1.5 + 3.5))
    with pytest.raises(tl.InputError, match="integer"):
        problem(False, True).solve(METHOD)


@pytest.mark.parametrize("stoch", ["lands-blocks", "bl42", "farmer", "chem", "pltexpa-2-16", "env-15"])
def test_public_instances(testsets, stoch, recwarn):
    with open(testsets / "smps" / "expected.csv") as file:
        row = next(row for row in csv.DictReader(file) if row["stoch"] == f"{stoch}.sto")
    problem = tl.read_smps(
        *(testsets / "smps" / row["folder"] / row[key] for key in ("core", "time", "stoch"))
    )
    assert_solved(problem.solve(METHOD), float(row["value"]))
