"""The interior-point method against extensive forms that are built without the library."""

import _thread
import itertools
import json
import time

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import thesis_lib as tl
from tests.two_stage.linear.programs import plain_optimum, problem_of, random_program
from tests.two_stage.random_models import KINDS, RandomModel
from thesis_lib._engine.solvers.interior import path, systems
from thesis_lib.studies import examples

SEEDS = st.integers(0, 10_000)


def assert_agrees(result, status, optimum):
    assert result.status == status
    if status == "optimal":
        slack = 1e-7 * max(1.0, abs(optimum))
        assert result.choices["method"] == "interior_point"
        assert result.lower_bound - slack <= optimum <= result.upper_bound + slack
        assert result.gap <= 1e-6


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=5)
@given(seed=SEEDS, complete=st.booleans(), bounded=st.booleans(), money=st.sampled_from([1.0, 1e5]))
def test_conic_models(kind, seed, complete, bounded, money):
    model = RandomModel(kind, seed, complete, count=11, maximize=seed % 2, bounded=bounded, money=money)
    assert_agrees(model.problem().solve("interior_point"), *model.extensive_form())


@settings(max_examples=20)
@given(seed=SEEDS, complete=st.booleans(), count=st.integers(1, 20))
def test_matrices_with_every_kind_of_randomness(seed, complete, count):
    program = random_program(seed, count, complete=complete)
    optimum = plain_optimum(program)
    status = {np.inf: "infeasible", -np.inf: "unbounded"}.get(optimum, "optimal")
    assert_agrees(problem_of(program).solve("interior_point"), status, optimum)


def stock_problem(demands, price=3.0, most=np.inf):
    """Each of several goods is stocked at a cost of 1, and must cover its demand or else sells the rest."""
    stock, sold = cp.Variable(demands.shape[1], bounds=[0, most], name="stock"), cp.Variable(demands.shape[1])
    demand = cp.Parameter(demands.shape[1])
    first = cp.Problem(cp.Minimize(cp.sum(stock)))
    second = cp.Problem(cp.Maximize(price * cp.sum(sold)), [sold >= 0, sold + demand <= stock])
    return tl.TwoStageProblem(first, second, {demand: demands})


def test_another_method_tells_why_there_is_no_optimum():
    demands = np.random.default_rng(0).uniform(0, 1, (30, 3))
    demands[17, 1] = 5
    infeasible = stock_problem(demands, most=2).solve("interior_point")
    assert (infeasible.status, infeasible.scenario) == ("infeasible", 17)
    assert stock_problem(demands).solve("interior_point").status == "unbounded"
    assert_agrees(stock_problem(demands, price=0).solve("interior_point"), "optimal", demands.max(0).sum())


@settings(max_examples=4)
@given(seed=SEEDS)
def test_a_wide_first_stage_with_few_sums(seed):
    rng = np.random.default_rng(seed)
    serves, cost = rng.uniform(0.5, 1.5, (5, 30)) * (rng.random((5, 30)) < 0.2), rng.uniform(1, 2, 30)
    demands, yields = rng.uniform(0, 100, (9, 5)), rng.uniform(0, 1, 9)
    made, demand, share = cp.Variable(30, nonneg=True), cp.Parameter(5), cp.Parameter()

    def penalty(demand, share):
        missing = demand - serves @ made - share * made[0]
        return 8 * cp.sum(cp.pos(missing)) + 0.1 * cp.sum_squares(missing)

    whole = cp.Problem(cp.Minimize(cost @ made + sum(map(penalty, demands, yields)) / 9))
    stages = cp.Problem(cp.Minimize(cost @ made)), cp.Problem(cp.Minimize(penalty(demand, share)))
    problem = tl.TwoStageProblem(*stages, {demand: demands, share: yields})
    assert_agrees(problem.solve("interior_point"), "optimal", whole.solve(cp.CLARABEL))


def test_the_number_of_threads_changes_nothing():
    problem = examples.example_1(10_000)  # Large enough for the work to be shared.
    one, three = (problem.solve("interior_point", workers=count) for count in (1, 3))
    assert one.objective == three.objective and (one.first_stage["x"] == three.first_stage["x"]).all()
    assert_agrees(one, "optimal", examples.example_1_optimum(10_000)[0])


@pytest.fixture
def linear():
    program = random_program(5, count=40)
    return problem_of(program), plain_optimum(program)


def assert_stops_and_resumes(linear, file, status, **options):
    """The options stop the solve after its third iteration."""
    problem, optimum = linear
    stopped = problem.solve("interior_point", checkpoint=file, **options)
    assert stopped.status == status and stopped.lower_bound <= optimum <= stopped.upper_bound
    assert status == "iteration_limit" or stopped.upper_bound < np.inf

    resumed, whole = problem.solve("interior_point", checkpoint=file), problem.solve("interior_point")
    assert resumed.objective == whole.objective and resumed.iterations <= whole.iterations - 2
    assert "came from the checkpoint" in resumed.notes[0]


def test_an_iteration_limit_leaves_true_bounds_and_a_checkpoint(tmp_path, linear):
    assert_stops_and_resumes(linear, tmp_path / "iterate.json", "iteration_limit", iteration_limit=3)


def test_a_time_limit_leaves_a_decision_and_a_checkpoint(tmp_path, linear, let_seconds_pass):
    options = {"time_limit": 250, "callback": lambda step: let_seconds_pass(100)}
    assert_stops_and_resumes(linear, tmp_path / "iterate.json", "time_limit", **options)


@pytest.mark.usefixtures("let_seconds_pass")
def test_ctrl_c_leaves_a_decision_and_a_checkpoint(tmp_path, linear, monkeypatch):
    """A callback would move the solve to the main thread, so Ctrl-C is pressed from the solver's step."""
    find_step, steps = path.find_step, itertools.count(1)

    def impatient(system, *arguments):
        find_step(system, *arguments)
        if isinstance(system, systems.LinkedSystem) and next(steps) == 2:
            _thread.interrupt_main()
            time.sleep(0.5)  # until the main thread has heard it

    monkeypatch.setattr(path, "find_step", impatient)
    assert_stops_and_resumes(linear, tmp_path / "iterate.json", "interrupted")


def test_a_damaged_iterate_is_refused(tmp_path, linear):
    problem, file = linear[0], tmp_path / "iterate.json"
    problem.solve("interior_point", checkpoint=file, iteration_limit=2)
    record = json.loads(file.read_text())
    record["iterate"]["point"] = record["iterate"]["point"][64:]
    file.write_text(json.dumps(record))
    with pytest.raises(tl.InputError, match="damaged"):
        problem.solve("interior_point", checkpoint=file)


def test_integers_are_refused_unless_relaxed():
    problem = problem_of(random_program(1, integer="x"))
    with pytest.raises(tl.InputError, match="integer Variables"):
        problem.solve("interior_point")
    relaxed = problem.solve("interior_point", relax=True)
    assert_agrees(relaxed, "optimal", plain_optimum(random_program(1)))


@pytest.mark.parametrize(
    ("cost", "rows", "optimum"),
    [
        (lambda x, y, d: d * x, lambda x, y, d: [], -2.25),  # nothing to decide later
        (lambda x, y, d: y, lambda x, y, d: [y >= d], 3.0),  # no link
        (lambda x, y, d: cp.square(y), lambda x, y, d: [y + x == d], 6.5),  # no inequality
        (
            lambda x, y, d: y,
            lambda x, y, d: [y == d - x, 2 * y == 2 * d - 2 * x],
            2.75,
        ),  # a repeated equation
        (lambda x, y, d: y, lambda x, y, d: [y >= d * x, y <= d * x], -2.25),  # no interior
    ],
)
def test_degenerate_shapes(cost, rows, optimum):
    x, y, d = cp.Variable(), cp.Variable(), cp.Parameter()
    stages = cp.Problem(cp.Minimize(cp.square(x))), cp.Problem(cp.Minimize(cost(x, y, d)), rows(x, y, d))
    result = tl.TwoStageProblem(*stages, {d: np.arange(1.0, 6.0)}).solve("interior_point")
    assert_agrees(result, "optimal", optimum)
