"""Which structure leads "auto" to which method, and that each way ends at the same optimum."""

import os

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import thesis_lib as tl
from thesis_lib._engine.solvers.interior import path
from thesis_lib.studies import examples


def newsvendor(products, count):
    """The problem, and its optimum: at a cost of 1 and a price of 2, the best order is the median demand."""
    demands = np.random.default_rng(0).gamma(4, 25, (count, products))
    order, sold, demand = cp.Variable(products, nonneg=True), cp.Variable(products), cp.Parameter(products)
    first = cp.Problem(cp.Minimize(cp.sum(order)))
    second = cp.Problem(cp.Maximize(2 * cp.sum(sold)), [sold <= order, sold <= demand])
    best = np.median(demands, axis=0)
    optimum = best.sum() - 2 * np.minimum(best, demands).sum() / count
    return tl.TwoStageProblem(first, second, {demand: demands}), optimum


def assert_solved(result, optimum, method, reason):
    assert result.status == "optimal" and result.objective == pytest.approx(optimum, rel=1e-6)
    assert result.choices["method"] == method and reason in result.choices["reason"]


@pytest.mark.parametrize(
    ("products", "count", "options", "method", "reason"),
    [
        (3, 10, {}, "extensive", "small"),
        (40, 100, {}, "interior_point", "sparse pattern"),
        (2, 3000, {}, "trust_region", "share bases"),
        (20, 600, {}, "interior_point", "cuts took more work"),
        (2, 3000, {"multicut": 5}, "trust_region", "multicut"),
        (2, 3000, {"gap": 1e-10}, "trust_region", "vertex"),
    ],
)
def test_linear_models(products, count, options, method, reason):
    problem, optimum = newsvendor(products, count)
    assert_solved(problem.solve(**options), optimum, method, reason)


def test_the_iterations_hardly_grow_with_the_number_of_parts():
    few, many = (newsvendor(products, 40)[0].solve("interior_point").iterations for products in (5, 500))
    assert many <= few + 10


def test_a_general_solver_follows_a_stall(monkeypatch):
    """No model with an optimum is sure to stall the solver, so a fault is planted: it takes no steps."""
    monkeypatch.setattr(path, "find_step", lambda *arguments: None)
    problem, optimum = newsvendor(40, 100)
    assert_solved(problem.solve(), optimum, "extensive", "stalled")


def test_a_general_solver_takes_a_dense_factor():
    """The factor of a random sparse matrix fills in."""
    rng = np.random.default_rng(0)
    A = sp.random_array((1000, 500), density=0.006, format="csr", rng=rng)
    x, y, b, data = cp.Variable(), cp.Variable(500), cp.Parameter(1000), rng.normal(size=(4, 1000))
    second = cp.Problem(cp.Minimize(cp.sum_squares(A @ y - b) + cp.sum_squares(y)))
    problem = tl.TwoStageProblem(cp.Problem(cp.Minimize(cp.square(x))), second, {b: data})
    optimum = np.trace(data @ np.linalg.solve(np.eye(1000) + (A @ A.T).toarray(), data.T)) / 4
    assert_solved(problem.solve(), optimum, "extensive", "dense")


@pytest.mark.skipif(not hasattr(os, "sysconf"), reason="the memory is read by sysconf")
def test_cuts_take_what_does_not_fit_in_memory(monkeypatch):
    """The operating system is made to report a machine with 100 kB."""
    problem, real = examples.example_1(500), os.sysconf
    pages = 100_000 // real("SC_PAGE_SIZE")
    monkeypatch.setattr(os, "sysconf", lambda name: pages if name == "SC_PHYS_PAGES" else real(name))
    assert_solved(problem.solve(), examples.example_1_optimum(500)[0], "level", "memory")


def test_a_checkpoint_keeps_the_method_that_wrote_it(tmp_path):
    problem, optimum = examples.example_1(500), examples.example_1_optimum(500)[0]
    assert_solved(problem.solve(checkpoint=tmp_path / "new.json"), optimum, "interior_point", "pattern")
    assert problem.solve(checkpoint=tmp_path / "new.json").iterations == 1
    problem.solve(checkpoint=tmp_path / "cuts.json", iteration_limit=1)
    assert_solved(problem.solve(checkpoint=tmp_path / "cuts.json"), optimum, "level", "checkpoint")


@pytest.mark.parametrize(
    "name",
    ["big_farmer", "capacity_expansion", "must_serve", "tracking", "wide_first_stage", "portfolio_log"],
)
def test_realistic_models(shared_model, name):
    model = shared_model(f"two_stage/{name}")
    result = tl.TwoStageProblem(**model.build(20, 1)).solve("interior_point")
    assert result.status == "optimal" and result.choices["method"] == "interior_point"
    assert result.objective == pytest.approx(model.extensive(20, 1).solve(cp.CLARABEL), rel=2e-6)
