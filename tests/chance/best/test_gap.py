"""`result.bound`, `result.gap` and `gap=` as a user meets them."""

import os
import signal
import threading
from itertools import combinations

import cvxpy as cp
import numpy as np
import pytest
import scipy.io

import thesis_lib as tl
from thesis_lib.studies.portfolio import sample_returns


def portfolio(assets, count, seed=0):
    x, t, r = cp.Variable(assets, nonneg=True), cp.Variable(), cp.Parameter(assets)
    returns = sample_returns(assets, count, seed)
    return tl.ChanceProblem(cp.Maximize(t - 1), [cp.sum(x) <= 1], [t <= r @ x], {r: returns})


def test_greedy_removal_claims_no_bound_until_a_gap_is_asked_for():
    problem = portfolio(10, 40, seed=3)
    greedy, best = problem.solve(discard=4), problem.solve("big_m", discard=4)
    assert (greedy.bound, greedy.gap, best.gap) == (np.inf, np.inf, 0.0)
    for method in ("pool_discard", "linearized", "auto"):
        result = problem.solve(method, discard=4, gap=0.05)
        assert result.status == "optimal"
        assert result.gap <= 0.05
        assert greedy.objective - 1e-9 <= result.objective <= best.objective + 1e-9 <= result.bound + 2e-9


def test_without_removals_the_answer_is_its_own_bound():
    for method in ("auto", "pool_discard", "extensive", "big_m"):
        result = portfolio(3, 30).solve(method)
        assert (result.bound, result.gap) == (result.objective, 0.0)


def test_the_bound_is_shown_and_stored(tmp_path):
    result = portfolio(10, 200).solve("auto", discard=10, gap=1.0)
    assert 0 < result.gap <= 1
    assert f"{result.bound:.6g} (gap" in repr(result)
    result.save(tmp_path / "result.json")
    assert tl.load_result(tmp_path / "result.json").bound == result.bound


def test_under_validation_the_bound_is_for_as_many_removals_as_were_made():
    x, a = cp.Variable(), cp.Parameter()
    problem = tl.ChanceProblem(cp.Maximize(x), [], [x <= a], {a: np.arange(100.0)})
    result = problem.solve("auto", epsilon=0.1, validation={a: np.arange(100.0) + 0.5})
    assert (result.objective, result.bound) == (pytest.approx(10), pytest.approx(10))


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"discard": 2, "gap": -1}, "gap"),
        ({"method": "cvar", "epsilon": 0.1, "gap": 0.1}, "no gap to close"),
        (
            {"method": "auto", "epsilon": 0.3, "beta": 0.1, "certificate": "hold_out", "gap": 0.1},
            "fixed number",
        ),
    ],
)
def test_a_gap_that_has_no_meaning_is_refused(options, complaint):
    with pytest.raises(tl.InputError, match=complaint):
        portfolio(3, 200).solve(**options)


def test_a_time_limit_ends_the_proof_and_keeps_what_was_found():
    result = portfolio(30, 400).solve("big_m", discard=30, time_limit=1.0)
    assert result.status == "time_limit"
    assert result.gap > 0
    assert not result.objective > result.bound


def test_ctrl_c_in_the_exact_search_keeps_the_answer_and_the_bound():
    """The proof would take very long. The key is pressed well after a default solve would have ended."""
    problem = portfolio(20, 200)
    greedy, default = problem.solve(discard=20), problem.solve("auto", discard=20)
    key = threading.Timer(1.5 * default.seconds, os.kill, (os.getpid(), signal.SIGINT))
    key.start()
    try:
        result = problem.solve("big_m", discard=20, time_limit=120)
    finally:
        key.cancel()
    assert result.status == "interrupted"
    assert len(result.discarded) == 20
    assert greedy.objective - 1e-9 <= result.objective < result.bound < np.inf


def test_a_removal_that_leaves_no_bound_on_the_objective_is_found():
    x, loss = cp.Variable(2, nonneg=True), cp.Parameter(2)
    losses = np.c_[np.arange(1.0, 21), np.r_[0.1, 0.1, np.zeros(18)]]
    problem = tl.ChanceProblem(cp.Maximize(x[0] + 1e-3 * x[1]), [], [loss @ x <= 1], {loss: losses})
    assert problem.solve("big_m", discard=1).status == "optimal"
    assert problem.solve("big_m", discard=2).status == "unbounded"


@pytest.mark.parametrize("instance", [(1, 45_264_019), (2, 43_015_581)])
def test_the_published_transport_instances_are_solved_and_proven(testsets, instance):
    data = scipy.io.loadmat(testsets / "transport" / f"indtrans40-100-2000-{instance[0]}.mat")
    ship, demand = cp.Variable((40, 100), nonneg=True), cp.Parameter(100)
    result = tl.ChanceProblem(
        cp.Minimize(cp.sum(cp.multiply(data["C"], ship))),
        [cp.sum(ship, axis=1) <= data["theta"].ravel()],
        [cp.sum(ship, axis=0) >= demand],
        {demand: data["train_samples"][:1000]},
    ).solve("auto", discard=50)
    assert (result.objective, result.gap) == (pytest.approx(instance[1], rel=1e-9), 0.0)


@pytest.mark.parametrize("method", ["auto", "big_m", "linearized"])
@pytest.mark.parametrize("place", ["constant", "data", "variable"])
def test_a_large_offset_hides_no_better_removal(method, place):
    needs, offset = np.random.default_rng(0).uniform(0, 10, (12, 3)).round(1), 3.4e9
    best = min(np.delete(needs, gone, axis=0).max(axis=0).sum() for gone in combinations(range(12), 3))
    x, fee, need = cp.Variable(3), cp.Variable(), cp.Parameter(3)
    result = tl.ChanceProblem(
        cp.Minimize(cp.sum(x) + fee + offset * (place == "constant")),
        [fee == offset * (place == "variable")],
        [x >= need],
        {need: needs + offset / 3 * (place == "data")},
    ).solve(method, discard=3, gap=0 if method == "linearized" else None)
    assert result.bound - offset <= best + 1e-4
    assert best - 1e-4 <= result.objective - offset < needs.max(axis=0).sum() - 1
    assert (result.gap == 0) == (place == "constant") == ("offset" not in result.message)
