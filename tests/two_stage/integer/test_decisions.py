"""Early decisions, in-out cuts and the conic extensive form, against plain enumeration."""

import _thread
import threading
import time

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import thesis_lib as tl
from tests.sampling import half_of
from tests.two_stage.integer.switched_plants import Plants
from tests.two_stage.linear.programs import plain_cost, plain_optimum, problem_of, random_program
from thesis_lib._engine.two_stage.integer.primal_heuristic import primal_heuristic, representatives
from thesis_lib._engine.two_stage.search import Search
from thesis_lib._engine.two_stage.settings import Settings

SEEDS = st.integers(0, 10**6)


def true_cost(program, x):
    differences, probabilities = program.distribution.listed()
    later = [plain_cost(program, difference, x) for difference in differences]
    return program.first.offset + program.first.cost @ x + probabilities @ later


def congested_sites(seed, count=12, squared_cost=0.0):
    """The problem, and its optimum by trying every choice of sites."""
    rng = np.random.default_rng(seed)
    fixed, demands, mixing = rng.uniform(1, 6, 3), rng.uniform(1, 5, count), rng.uniform(0, 0.5, (3, 3))
    built, demand = cp.Variable(3, boolean=True), cp.Parameter()
    used, lost = cp.Variable(3, nonneg=True), cp.Variable(nonneg=True)
    first = fixed @ built + (squared_cost * cp.square(cp.sum(built)) if squared_cost else 0)
    cost = cp.quad_form(used, mixing @ mixing.T) + 0.2 * cp.square(lost) + 4 * lost
    second = cp.Problem(cp.Minimize(cost), [used <= 2 * built, cp.sum(used) + lost == demand])
    problem = tl.TwoStageProblem(cp.Problem(cp.Minimize(first)), second, {demand: demands})
    return problem, min(problem.evaluate(np.array(x)).attrs["expected"] for x in np.ndindex(2, 2, 2))


@settings(max_examples=4)
@given(SEEDS, st.sampled_from([0.0, 0.5]))
def test_conic_recourse_by_cuts_and_as_one_program(seed, squared_cost):
    problem, expected = congested_sites(seed, squared_cost=squared_cost)
    for method in ("auto", "extensive"):
        result = problem.solve(method)
        assert (result.status, result.objective) == ("optimal", pytest.approx(expected, rel=3e-6))
        assert result.lower_bound <= expected * (1 + 1e-6)


@pytest.mark.parametrize("method", ["auto", "extensive"])
def test_conic_models_without_an_optimum(method):
    n, y, demand = cp.Variable(integer=True), cp.Variable(), cp.Parameter()
    second = cp.Problem(cp.Minimize(cp.square(y)), [y >= demand - n])
    for rows, status in (([n >= 0.2, n <= 0.8], "infeasible"), ([n >= 0], "unbounded")):
        problem = tl.TwoStageProblem(cp.Problem(cp.Minimize(-n), rows), second, {demand: [1, 2]})
        assert problem.solve(method).status == status


@half_of(15)
@given(SEEDS, st.booleans(), st.sampled_from("xbm"))
def test_in_out_cuts_reach_the_optimum(seed, complete, integer):
    program = random_program(seed, 6, complete=complete, integer=integer, n1=6, spread=0.5)
    expected, result = plain_optimum(program), problem_of(program).solve(multicut=2)
    assert result.status == ("optimal" if expected < np.inf else "infeasible")
    assert expected == np.inf or result.objective == pytest.approx(expected, abs=1e-5 * max(1, abs(expected)))


def test_in_out_cuts_need_fewer_passes():
    problem = Plants(2.0, count=9, curved=True, scenarios=4).problem()
    moved, plain = problem.solve(multicut=2), problem.solve("trust_region", multicut=2)
    assert "in-out" in set(moved.history.phase) and "in-out" not in set(plain.history.phase)
    assert moved.objective == pytest.approx(plain.objective, rel=3e-6) and len(moved.history) < len(
        plain.history
    )


def test_a_rare_and_dear_scenario_stands_for_itself():
    costs = np.append(np.linspace(0, 1, 99), 500)[:, None]
    chosen, weights = representatives(costs, np.full(100, 0.01), 2, kept=np.array([3]))
    assert list(chosen) == [3, 49, 99] and weights == pytest.approx([0.01, 0.98, 0.01])


@settings(max_examples=8)
@given(SEEDS, st.booleans())
def test_the_primal_heuristic_offers_decisions_at_their_true_cost(seed, complete):
    program, search = random_program(seed, complete=complete, integer="m", spread=0.5), Search(Settings())
    primal_heuristic(problem_of(program)._model.program, search)
    assert search.lower == -np.inf and (search.incumbent is not None or not complete)
    if search.incumbent is not None:
        assert search.upper == pytest.approx(true_cost(program, search.incumbent), abs=1e-5)


def test_many_binaries_have_a_good_decision_after_a_few_passes():
    plants = Plants(2.0, count=45, curved=True, scenarios=30)
    result = plants.problem().solve(iteration_limit=3)
    assert set(result.history.phase) == {"scouting"} or result.status == "optimal"
    assert plants.cost(result.first_stage) == pytest.approx(result.objective, rel=1e-5)
    assert result.objective <= 1.005 * plants.optimum()


def test_binaries_of_single_scenarios_go_to_the_extensive_form():
    count, demand, which = 60, cp.Parameter(), cp.Parameter(60)
    stock, waived, spare = cp.Variable(), cp.Variable(count, boolean=True), cp.Variable(60, nonneg=True)
    first = cp.Problem(cp.Minimize(stock), [cp.sum(waived) <= 3])
    second = cp.Problem(cp.Minimize(cp.sum(spare)), [stock >= demand * (1 - which @ waived)])
    result = tl.TwoStageProblem(first, second, {demand: 1.0 + np.arange(count), which: np.eye(count)}).solve()
    assert result.objective == pytest.approx(57) and "single scenarios" in result.choices["reason"]


@pytest.mark.parametrize("workers", [1, 2])
def test_ctrl_c_is_heard_inside_the_program_of_a_scenario(workers):
    """Each scenario is a market split problem, on which branch and bound takes hours."""
    weights = np.random.default_rng(0).integers(0, 100, (6, 50))
    opened, taken, shift = cp.Variable(boolean=True), cp.Variable(50, boolean=True), cp.Parameter()
    missed = cp.norm1(weights @ taken - weights.sum(axis=1) // 2 - shift - opened)
    problem = tl.TwoStageProblem(
        cp.Problem(cp.Minimize(opened)), cp.Problem(cp.Minimize(missed)), {shift: [0, 1, 2]}
    )
    timer, started = threading.Timer(1.2, _thread.interrupt_main), time.monotonic()
    timer.start()
    try:
        result = problem.solve("benders", workers=workers, time_limit=120)
    finally:
        timer.cancel()
    assert result.status == "interrupted" and time.monotonic() - started < 60
