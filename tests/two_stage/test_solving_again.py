"""A problem that is solved again, with other Parameters or scenarios, against one that is built afresh."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import thesis_lib as tl

COSTS = {
    "linear": lambda short, price, fee: price * cp.sum(short) + fee * short[0],
    "product": lambda short, price, fee: price * cp.sum_squares(short - fee),
    "quotient": lambda short, price, fee: cp.norm(short) / price + cp.abs(fee) * cp.sum(short),
    "exponent": lambda short, price, fee: cp.sum(cp.power(short, price)) + fee,
    "form": lambda short, price, fee: cp.quad_form(short, price * np.eye(2)) + fee * short[1],
}


class Store:
    def __init__(self, kind, demands, values=None):
        self.price, self.fee, self.room = cp.Parameter(nonneg=True), cp.Parameter(), cp.Parameter(2)
        stock, short, self.demand = cp.Variable(2, nonneg=True), cp.Variable(2, nonneg=True), cp.Parameter(2)
        self.serve, self.space = stock + short >= self.demand, stock <= self.room
        self.set(values or (None, None, None))
        self.problem = tl.TwoStageProblem(
            cp.Problem(cp.Minimize(self.price * cp.norm(stock - self.fee) / 8 + cp.sum(stock)), [self.space]),
            cp.Problem(cp.Minimize(COSTS[kind](short, self.price, self.fee)), [self.serve, short <= 1e6]),
            {self.demand: demands},
        )

    def set(self, values):
        self.price.value, self.fee.value, self.room.value = values


def drawn(rng):
    scale = rng.choice([1, 1, 300])
    values = rng.choice([2.0, 3.0, 4.0]), rng.choice([-0.5, 0, 0.5]), scale * rng.uniform(1, 3, 2)
    return values, scale * rng.uniform(rng.choice([-1, 1]), 3, (rng.integers(1, 9), 2))


@pytest.mark.parametrize("kind", COSTS)
@settings(max_examples=2)
@given(st.integers(0, 10**6))
def test_a_sweep_and_a_backtest_match_fresh_problems(kind, seed):
    rng = np.random.default_rng(seed)
    values, demands = drawn(rng)
    store = Store(kind, demands, values)
    for _ in range(4):
        values, demands = drawn(rng)
        store.set(values)
        problem, fresh = store.problem.with_scenarios({store.demand: demands}), Store(kind, demands, values)
        result, wanted = problem.solve(), fresh.problem.solve()
        assert result.status == "optimal"
        assert result.objective == pytest.approx(wanted.objective, rel=3e-6, abs=3e-6)
        prices = np.append(problem.recourse().dual(store.serve).mean(axis=0), store.space.dual_value)
        others = np.append(fresh.problem.recourse().dual(fresh.serve).mean(axis=0), fresh.space.dual_value)
        np.testing.assert_allclose(prices, others, rtol=0.01, atol=0.01 * np.abs(others).max() + 0.01)


def test_cvxpy_compiles_only_until_it_has_seen_what_changes(monkeypatch):
    rng, calls, compile_ = np.random.default_rng(0), [], cp.Problem.get_problem_data
    store = Store("linear", rng.uniform(1, 3, (5, 2)), (2.0, 0.1, np.ones(2)))
    store.set((3.0, -0.1, np.full(2, 2.0)))
    store.problem.solve()
    monkeypatch.setattr(cp.Problem, "get_problem_data", lambda *a, **k: calls.append(1) or compile_(*a, **k))
    for _ in range(4):
        values, demands = drawn(rng)
        store.set(values)
        assert store.problem.with_scenarios({store.demand: demands}).solve().status == "optimal"
    assert not calls


def test_new_data_that_break_convexity_are_refused():
    x, y, weight = cp.Variable(), cp.Variable(), cp.Parameter()
    stages = cp.Problem(cp.Minimize(cp.abs(x))), cp.Problem(cp.Minimize(weight * cp.square(y)), [y >= 1 - x])
    problem = tl.TwoStageProblem(*stages, {weight: [1, 2]})
    with pytest.raises(tl.InputError, match="not convex"):
        problem.with_scenarios({weight: [1, -2]})


def test_other_scenarios_bring_their_labels_and_leave_the_first_problem_alone():
    store = Store("linear", pd.DataFrame({"a": [1.0, 2], "b": [5.0, 6]}), (4.0, 0.0, np.full(2, 9.0)))
    before = store.problem.solve().objective
    table = pd.DataFrame({"b": [7.0, 7, 8], "a": [1.0, 1, 2]}, list("xyz"))
    other = store.problem.with_scenarios({store.demand: table}, {"z": 1, "y": 0, "x": 0})
    assert list(other.solve().first_stage.values())[0] == pytest.approx([2, 8], abs=1e-4)
    assert list(other.recourse().status.index) == list("xyz")
    assert store.problem.solve().objective == pytest.approx(before)


def test_a_parameter_needs_no_value_until_the_solve():
    demands, values = np.array([[1.0, 2], [3, 1]]), (2.0, 0.5, np.ones(2))
    store = Store("linear", demands)
    assert store.problem.scenario_count == 2 and "neither a value" in repr(store.problem)
    with pytest.raises(tl.InputError, match="neither a value nor scenarios"):
        store.problem.solve()
    store.set(values)
    assert store.problem.solve().objective == Store("linear", demands, values).problem.solve().objective


def test_a_checkpoint_does_not_depend_on_earlier_solves(tmp_path):
    demands, values = np.array([[1.0, 2], [3, 1]]), (2.0, 0.5, np.ones(2))
    used, options = Store("product", demands, (3.0, 0.1, np.ones(2))), {"checkpoint": tmp_path / "cuts.json"}
    used.set(values)
    used.problem.solve("level", iteration_limit=2, **options)
    assert (
        "first 2 iterations" in Store("product", demands, values).problem.solve("level", **options).notes[0]
    )


def test_a_start_does_not_change_the_method():
    problem = Store("linear", np.ones((3, 2)), (2.0, 0.5, np.ones(2))).problem
    assert problem.solve(start=[0, 0]).choices["method"] == problem.solve().choices["method"]
