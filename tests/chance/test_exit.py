"""What every answer passes on its way out: the checks, their repair, and the limits."""

import signal
import threading
import time
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import thesis_lib as tl
from tests.chance.test_linear import portfolio
from thesis_lib._engine.chance import methods
from thesis_lib.algorithms.pooling import RelaxedSolution
from thesis_lib.studies.portfolio import sample_returns

y, other, a = cp.Variable(name="y"), cp.Variable(name="other"), cp.Parameter(name="a")
NEEDS = np.array([3.0, 9.0, 5.0, 7.0])
EVERY = {name: {"discard": 1} for name in ("auto", "pool_discard", "linearized", "big_m")}
EVERY |= {"extensive": {}, "cvar": {"epsilon": 0.25}}


def cover(objective=None, constraints=(), needs=NEEDS):
    return tl.ChanceProblem(
        cp.Minimize(y if objective is None else objective), constraints, [y >= a], {a: needs}
    )


def spoil(monkeypatch, name, change, times=np.inf):
    """Let a method go wrong after it has done its work, in so many runs."""
    method, runs = methods.METHODS[name], []

    def solve(run):
        method.solve(run)
        runs.append(run)
        if len(runs) <= times:
            change(run)

    monkeypatch.setitem(methods.METHODS, name, method._replace(solve=solve))


def shrink(run):
    run.path.steps[-1] = replace(run.path.steps[-1], z=0.9 * run.path.z)


@pytest.mark.parametrize("method", EVERY)
def test_a_decision_that_misses_a_scenario_is_not_optimal(monkeypatch, method):
    right = cover().solve(method, **EVERY[method])
    assert (right.status, right.max_violation) == ("optimal", pytest.approx(0, abs=1e-7))
    spoil(monkeypatch, method, shrink)
    result = cover().solve(method, **EVERY[method])
    assert (result.status, result.max_violation) == ("inaccurate", pytest.approx(0.1 * right.objective))
    assert "violates" in result.message
    assert result.violation_bound() is None


def test_a_fault_that_a_second_solve_mends_leaves_no_trace(monkeypatch):
    spoil(monkeypatch, "pool_discard", shrink, times=1)
    result = cover().solve()
    assert (result.status, result.objective, result.message) == ("optimal", 9, "")


def test_the_objective_is_that_of_the_decision(monkeypatch):
    def lower_the_epigraph(run):
        z = run.path.z.copy()
        z[1:] /= 2
        run.path.steps[-1] = replace(run.path.steps[-1], z=z)

    spoil(monkeypatch, "extensive", lower_the_epigraph)
    result = cover(cp.square(y)).solve("extensive")
    assert (result.status, result.objective) == ("inaccurate", pytest.approx(81))


@pytest.mark.parametrize("status", ["infeasible", "unbounded"])
def test_a_claim_without_a_certificate_is_not_passed_on(monkeypatch, status):
    def claim(run):
        run.path.status = status
        run.path.steps = [
            run.step(-1, RelaxedSolution(status, -np.inf, np.zeros(1), np.empty(0), -np.ones(1)))
        ]

    spoil(monkeypatch, "pool_discard", claim)
    assert cover().solve().status == "inaccurate"


@pytest.mark.parametrize("method", EVERY)
def test_a_far_bound_is_put_back_when_it_binds(method):
    result = cover(y - other, [other <= 1e13, other >= y]).solve(method, **EVERY[method])
    assert (result.status, other.value) == ("optimal", pytest.approx(1e13))


@pytest.mark.parametrize("method", ["pool_discard", "linearized", "extensive"])
def test_an_offset_does_not_loosen_the_tolerance(method):
    needs = 1e9 + np.random.default_rng(0).uniform(0, 1, 500)
    result = tl.ChanceProblem(cp.Minimize(y), [], [y + 1e9 >= a], {a: needs}).solve(method)
    assert result.objective == pytest.approx(needs.max() - 1e9, abs=1e-4)


def test_a_row_in_small_units_counts_beside_one_in_large_units():
    needs = cp.Parameter(2)
    problem = tl.ChanceProblem(
        cp.Minimize(y + other), [], [y >= needs[0], other >= needs[1]], {needs: [[1e-5, 1e9], [2e-5, 2e9]]}
    )
    problem.solve()
    assert problem.violation({needs: [[3e-5, 1e9], [1e-5, 1e9]]}).probability == 0.5


def test_a_solution_far_beyond_the_data_is_found():
    result = tl.ChanceProblem(cp.Minimize(y), [], [cp.log(y) >= a], {a: [24.0, 25.0]}).solve()
    assert (result.status, result.objective) == ("optimal", pytest.approx(np.exp(25), rel=1e-5))


def test_an_ignored_option_is_noted_and_a_confidence_is_questioned():
    assert cover().solve("cvar", epsilon=0.25, delta=1e-5, tuned=False).message.endswith("delta and tuned.")
    assert cover().solve("auto", discard=1, delta=1e-8).message == ""
    with pytest.warns(UserWarning, match="give 0.05"):
        cover(needs=np.arange(50.0)).solve(epsilon=0.2, beta=0.95)


LONG = {name: {"discard": 600} for name in ("auto", "pool_discard", "linearized", "big_m")}
LONG |= {"extensive": {}, "cvar": {"epsilon": 0.5}}


@pytest.mark.parametrize("method", LONG)
def test_ctrl_c_ends_a_long_solve(method):
    """Each of these takes many seconds if it is left alone. The key is pressed once the model is compiled."""
    problem = portfolio(sample_returns(400, 3000, 0)[:, 1:])
    compiling = problem.solve(method, **LONG[method], time_limit=0).seconds
    timer = threading.Timer(0.3 + 3 * compiling, signal.raise_signal, [2])
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        timer.start()
        result = problem.solve(method, **LONG[method])
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, before)
    assert result.status == "interrupted"


def test_the_limit_is_heard_inside_the_simplex(monkeypatch):
    from thesis_lib._engine.solvers.kernels import simplex

    problem = portfolio(sample_returns(60, 500, 0)[:, 1:])
    monkeypatch.setattr(simplex, "_WORK_BETWEEN_TICKS", 1)
    assert problem.solve().objective == pytest.approx(problem.solve("extensive").objective)
    optimize, calls = simplex.kernel.optimize, []

    def with_no_time_left(*state):
        status, pivots = optimize(*state)
        calls.append(status)
        if status == simplex.kernel.PAUSED:
            monkeypatch.setattr(time, "monotonic", lambda: np.inf)
        return status, pivots

    monkeypatch.setattr(simplex.kernel, "optimize", with_no_time_left)
    assert problem.solve(time_limit=1000).status == "time_limit"
    assert calls.index(simplex.kernel.PAUSED) == len(calls) - 1


@pytest.mark.parametrize(
    ("objective", "needs", "best"),
    [
        (cp.square(y - other), NEEDS, 0.0),
        (cp.square(y - 1e6), NEEDS + 1e6, 81.0),
        (cp.exp(y), NEEDS - 39, np.exp(-30)),
    ],
)
def test_an_objective_far_below_its_estimate_is_found(objective, needs, best):
    result = cover(objective, needs=needs).solve()
    assert (result.status, result.objective) == (
        "optimal",
        pytest.approx(best, rel=1e-5, abs=0 if best else 1e-12),
    )


def test_an_objective_that_grows_along_no_ray_is_not_optimal():
    assert cover(-cp.log(y)).solve().status == "inaccurate"
