"""Every method against an extensive form that shares no code with it."""

import _thread
import threading
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.sampling import half_of
from tests.two_stage.linear.programs import plain_cost, plain_optimum, problem_of, random_program
from thesis_lib import InputError, TwoStageProblem

METHODS = ["auto", "benders", "level", "trust_region", "regularized", "extensive"]
SEEDS = st.integers(0, 10**6)
GROUPS = st.sampled_from([None, False, 3, True])


def check(program, method, **options):
    expected, problem = plain_optimum(program), problem_of(program)
    result = problem.solve(method, **options)
    assert result.status == {np.inf: "infeasible", -np.inf: "unbounded"}.get(expected, "optimal")
    if np.isfinite(expected):
        slack = 1e-6 * max(1, abs(expected))
        assert result.objective == pytest.approx(expected, abs=3 * slack)
        assert (result.history.lower_bound <= expected + 2 * slack).all()
        assert problem.evaluate(result.first_stage).attrs["expected"] == pytest.approx(
            result.objective, abs=slack
        )
    return result


@pytest.mark.parametrize("method", METHODS)
@half_of(12)
@given(SEEDS, st.booleans(), GROUPS, st.sampled_from([None, "ev", "ws", "sample"]))
def test_continuous(method, seed, complete, multicut, warm_start):
    program = random_program(seed, complete=complete, spread=0.5)
    check(program, method, multicut=multicut, warm_start=warm_start)


@half_of(25)
@given(SEEDS, st.booleans(), GROUPS, st.sampled_from(METHODS), st.sampled_from("xbm"))
def test_integer_first_stage(seed, complete, multicut, method, integer):
    check(random_program(seed, complete=complete, integer=integer, spread=0.5), method, multicut=multicut)


@pytest.mark.parametrize("complete", [True, False])
def test_a_master_with_too_many_nodes_is_still_solved(complete):
    """Plain branching needs billions of nodes to learn that 17 and a half items cannot be taken."""
    taken, short, need = cp.Variable(35, boolean=True), cp.Variable(nonneg=True), cp.Parameter()
    first = cp.Problem(cp.Minimize(-cp.sum(taken)), [2 * cp.sum(taken) <= 35])
    rows = [taken[0] + taken[1] + short >= need, short <= (5 if complete else 1)]
    problem = TwoStageProblem(first, cp.Problem(cp.Minimize(3 * short), rows), {need: [1.0, 3.0]})
    result = problem.solve("trust_region", time_limit=100)
    assert (result.status, result.objective) == ("optimal", pytest.approx(-17 + 1.5))
    assert (result.history.lower_bound <= -15.5 + 1e-5).all()
    assert problem.evaluate(result.first_stage).attrs["expected"] == pytest.approx(result.objective)


@half_of(15)
@given(SEEDS, st.booleans(), GROUPS, st.sampled_from(METHODS))
def test_integer_recourse(seed, complete, multicut, method):
    program = random_program(seed, 4, complete=complete, integer="by", spread=0.5)
    check(program, method, multicut=multicut)


@half_of(20)
@given(SEEDS, st.sampled_from(METHODS))
def test_a_first_stage_without_bounds(seed, method):
    program = random_program(seed, 6)
    free = replace(program.first, lower=np.full(4, -np.inf), upper=np.full(4, np.inf))
    check(replace(program, first=free), method)


def test_integer_recourse_without_binary_links_is_never_relaxed_silently():
    program = random_program(3, 4, integer="my")
    result = check(program, "auto")
    assert result.choices["method"] == "extensive" and "not binary" in result.notes[0]
    with pytest.raises(InputError, match="not binary"):
        problem_of(program).solve("benders")
    relaxed = replace(program, first=program.first.relaxed(), second=program.second.relaxed())
    assert problem_of(program).solve("benders", relax=True).objective == pytest.approx(plain_optimum(relaxed))
    assert plain_optimum(relaxed) < result.objective - 1e-3


@pytest.mark.parametrize("factor", [1e-3, 1e8])
@pytest.mark.parametrize("method", METHODS)
def test_the_currency_does_not_matter(method, factor):
    program = random_program(5, kinds=["rhs", "technology"])
    first, second = (
        replace(s, cost=factor * s.cost, offset=factor * s.offset) for s in (program.first, program.second)
    )
    result = problem_of(replace(program, first=first, second=second)).solve(method)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(factor * plain_optimum(program), rel=2e-6, abs=1e-6)


def test_the_number_of_workers_changes_nothing():
    problem = problem_of(random_program(2, 100))
    one, three = (problem.solve("trust_region", workers=n) for n in (1, 3))
    assert one.first_stage == three.first_stage and list(one.history.value) == list(three.history.value)


@pytest.mark.parametrize("method", ["auto", "benders", "extensive"])
def test_the_scenario_to_blame_and_zero_probability(method):
    program = random_program(0, 5, kinds=["rhs"], complete=False, spread=0.1)
    differences, probabilities = program.distribution.listed()
    rest = program.with_scenarios(np.delete(differences, 3, axis=0))
    differences[3] = 1000
    result = problem_of(program).solve(method)
    assert (result.status, result.scenario) == ("infeasible", 3)
    ignored = problem_of(program.with_scenarios(differences, np.array([1, 1, 1, 0, 1]) / 4)).solve(method)
    assert ignored.status == "optimal" and ignored.objective == pytest.approx(plain_optimum(rest))


@pytest.mark.parametrize("integer", ["", "b", "by"])
@pytest.mark.parametrize("method", ["benders", "extensive"])
def test_an_unbounded_scenario(method, integer):
    program = random_program(0, 3, kinds=["constant"], integer=integer)
    program = replace(program, random_columns=np.array([10])).with_scenarios(
        np.array([[0.0], [-99.0], [0.0]])
    )
    result = problem_of(program).solve(method)
    assert (result.status, result.scenario) == ("unbounded", 1)


@pytest.mark.parametrize("integer", ["", "x", "by"])
def test_limits_leave_true_bounds(integer):
    program = random_program(7, 6, integer=integer)
    expected, problem = plain_optimum(program), problem_of(program)
    for limit in range(6):
        result = problem.solve("benders", iteration_limit=limit)
        assert (
            result.iterations <= limit and result.lower_bound - 1e-6 <= expected <= result.upper_bound + 1e-6
        )
    for method in ("trust_region", "extensive"):
        assert problem.solve(method, time_limit=0).status == "time_limit"


@pytest.mark.parametrize("integer", ["", "by"])
def test_the_value_of_information(integer):
    program = random_program(4, 5, integer=integer)
    differences, probabilities = program.distribution.listed()
    table = problem_of(program).value_of_information().value
    alone = [plain_optimum(program.with_scenarios(row[None])) for row in differences]
    mean = program.with_scenarios((probabilities @ differences)[None])
    x = np.array(list(problem_of(mean).solve().first_stage.values()))
    later = probabilities @ [plain_cost(program, row, x) for row in differences]
    assert table["WS"] == pytest.approx(probabilities @ alone)
    assert table["EV"] == pytest.approx(plain_optimum(mean))
    assert table["EEV"] == pytest.approx(program.first.cost @ x + program.first.offset + later)


@pytest.mark.parametrize("integer", ["", "x", "by"])
def test_a_checkpoint_continues_to_the_optimum(tmp_path, integer):
    program, path = random_program(7, 6, integer=integer), tmp_path / "search.json"
    assert (
        problem_of(program).solve("benders", iteration_limit=1, checkpoint=path).status == "iteration_limit"
    )
    assert "came from the checkpoint" in check(program, "benders", checkpoint=path).notes[0]
    with pytest.raises(InputError, match="different problem"):
        problem_of(random_program(8, 6, integer=integer)).solve("benders", checkpoint=path)


def test_the_oracle_serves_a_cluster():
    distributed = pytest.importorskip("distributed")
    program = random_program(3, 70)
    with distributed.Client(
        processes=False, n_workers=1, threads_per_worker=2, dashboard_address=None
    ) as client:
        assert "workers" in check(program, "auto", workers=client).choices


def test_ctrl_c_stops_the_extensive_form_with_true_bounds():
    problem = problem_of(random_program(1, 300, integer="my", n2=12))
    timer = threading.Timer(0.5, _thread.interrupt_main)
    timer.start()
    try:
        result = problem.solve("extensive", time_limit=60)
    finally:
        timer.cancel()
    assert result.status == "interrupted" and result.lower_bound < result.upper_bound
