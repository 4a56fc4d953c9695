"""Every variant against a closed form and against extensive forms built in plain cvxpy."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

import thesis_lib as tl
from tests.sampling import half_of
from tests.two_stage.random_models import KINDS, RandomModel
from thesis_lib.studies import examples

VARIANTS = [
    {},
    {"method": "extensive"},
    {"method": "benders", "bunch_size": 1},
    {"method": "benders", "bunch_size": 7},
    {"method": "benders", "multicut": True},
    {"method": "benders", "multicut": True, "bunch_size": 5},
    {"method": "benders", "multicut": 3, "warm_start": "ev"},
    {"method": "benders", "warm_start": "ev"},
    {"method": "benders", "warm_start": "ws"},
    {"method": "level"},
    {"method": "level", "warm_start": "ev"},
    {"method": "level", "warm_start": "sample", "multicut": 2},
    {"warm_start": "sample"},
]


def assert_proves(result, optimum):
    slack = 2e-7 * max(1, abs(optimum))  # the reference's own accuracy
    assert result.status == "optimal" and result.gap <= 1e-6
    assert (result.history.lower_bound <= optimum + slack).all()
    assert (result.history.upper_bound >= optimum - slack).all()
    assert result.objective == pytest.approx(optimum, rel=1.2e-6, abs=1.2e-6)


@pytest.mark.parametrize("options", VARIANTS, ids=str)
def test_example_1_matches_its_closed_form(options):
    optimum, decision = examples.example_1_optimum(60)
    result = examples.example_1(60).solve(**options)
    assert_proves(result, optimum)
    np.testing.assert_allclose(result.first_stage["x"], decision, atol=5e-3)


def test_a_sample_leaves_few_passes_and_does_not_depend_on_the_workers():
    problem = examples.example_1(1500)
    one, two = (problem.solve(warm_start="sample", workers=workers) for workers in (1, 2))
    assert_proves(one, examples.example_1_optimum(1500)[0])
    assert one.choices["warm_start"] == "sample" and one.solves < 6 * 1500
    assert one.history.drop(columns="seconds").equals(two.history.drop(columns="seconds"))


def test_the_extensive_form_converges_where_plain_weights_fail():
    assert_proves(examples.example_1(600).solve("extensive"), examples.example_1_optimum(600)[0])


def test_example_2_matches_plain_cvxpy():
    first, _, _ = examples.example_2_stages(20)
    (x,), (q, h, T), y = first.variables(), examples.example_2_data(20), cp.Variable((20, 5))
    recourse = q[:, 0] @ cp.exp(y[:, 0]) + q[:, 1] @ y[:, 1] ** 4 + q[:, 2] @ (y[:, 2] - 2) ** 2
    recourse += q[:, 3] @ cp.abs(y[:, 3] + cp.multiply(q[:, 4], y[:, 4]))
    rows = [T[k] @ x - y[k] <= h[k] for k in range(20)]
    optimum = cp.Problem(cp.Minimize(first.objective.expr + recourse / 20), first.constraints + rows).solve()
    assert_proves(examples.example_2(20).solve("level"), optimum)


@pytest.mark.parametrize("complete", [True, False])
@pytest.mark.parametrize("kind", KINDS)
@half_of(8)
@given(
    seed=st.integers(0, 10_000),
    options=st.sampled_from(VARIANTS),
    maximize=st.booleans(),
    bounded=st.booleans(),
    money=st.sampled_from([1.0, 1e4]),
)
def test_random_models_match_their_extensive_form(kind, complete, seed, options, maximize, bounded, money):
    model = RandomModel(kind, seed, complete, maximize=maximize, bounded=bounded, money=money)
    status, optimum = model.extensive_form()
    result = model.problem().solve(**options, workers=1)
    assert result.status == status
    if status == "optimal":
        assert_proves(result, optimum)


@pytest.mark.parametrize("method", ["benders", "level"])
def test_an_ev_above_rp_cannot_mislead(method):
    """The cheaper of two suppliers is chosen after their prices are known, so averaging prices costs."""
    x, y, price = cp.Variable(), cp.Variable(2, nonneg=True), cp.Parameter(2)
    problem = tl.TwoStageProblem(
        cp.Problem(cp.Minimize(cp.exp(x)), [x >= 0, x <= 5]),
        cp.Problem(cp.Minimize(price @ y + cp.exp(-x)), [cp.sum(y) >= 5 - x]),
        {price: [[1.5, 9.0], [9.0, 1.5]]},
    )
    best = np.log(2)  # where exp(x) - exp(-x) = 1.5
    optimum = 2.5 + 1.5 * (5 - best)
    assert problem.value_of_information().value["EV"] > optimum + 5
    result = problem.solve(method, warm_start="ev")
    assert_proves(result, optimum)
    assert "EV cut was dropped" in result.notes[0]


@pytest.mark.parametrize("options", [{"method": "benders"}, {"method": "level"}, {"warm_start": "sample"}])
def test_an_optimum_on_a_curved_induced_boundary(options):
    x, y, radius = cp.Variable(2), cp.Variable(2), cp.Parameter()
    problem = tl.TwoStageProblem(
        cp.Problem(cp.Maximize(3 * x[0] + 4 * x[1])),
        cp.Problem(cp.Maximize(0), [y == x, cp.norm(y) <= radius]),
        {radius: np.linspace(3, 2, 40)},
    )
    assert_proves(problem.solve(**options), 10)


@pytest.mark.parametrize("method", ["auto", "benders", "level"])
@pytest.mark.parametrize("size", [1e-2, 1e3, 1e6])
def test_any_unit_of_quantity(method, size):
    x, y, demand = cp.Variable(nonneg=True), cp.Variable(), cp.Parameter()
    data = size * np.random.default_rng(0).uniform(1, 3, 30)
    problem = tl.TwoStageProblem(
        cp.Problem(cp.Minimize(cp.square(x))),
        cp.Problem(cp.Minimize(cp.square(y)), [x + y == demand]),
        {demand: data},
    )
    assert_proves(problem.solve(method), np.mean(data**2) - data.mean() ** 2 / 2)


def test_tiny_quantities_at_high_prices():
    def solved(unit, method):
        x, y, d = cp.Variable(2, nonneg=True), cp.Variable(2, nonneg=True), cp.Parameter(2)
        second = cp.Problem(cp.Minimize(3 * cp.sum(y) / unit + cp.sum_squares(y) / unit**2), [x + y >= d])
        data = unit * np.random.default_rng(0).uniform(1, 2, (40, 2))
        return tl.TwoStageProblem(cp.Problem(cp.Minimize(cp.sum(x) / unit)), second, {d: data}).solve(method)

    assert_proves(solved(1e-5, "level"), solved(1.0, "extensive").objective)


@pytest.mark.parametrize("method", ["extensive", "level"])
def test_first_stage_variables_of_any_shape(method):
    S, Z, t = cp.Variable((2, 2), PSD=True, name="S"), cp.Variable((2, 3), name="Z"), cp.Variable(name="t")
    target, shift = cp.Parameter((2, 2)), cp.Parameter((2, 3))
    rng = np.random.default_rng(0)
    targets, shifts = rng.normal(size=(5, 2, 2)), rng.normal(size=(5, 2, 3))
    now = cp.trace(S) / 10 + cp.sum_squares(Z) + cp.square(t)

    def later(target, shift):  # no Variable of its own
        return cp.norm(S - target, "fro") + cp.sum_squares(Z - shift) + shift[0, 1] * t

    optimum = cp.Problem(cp.Minimize(now + sum(map(later, targets, shifts)) / 5)).solve(cp.CLARABEL)
    stages = cp.Problem(cp.Minimize(now)), cp.Problem(cp.Minimize(later(target, shift)))
    result = tl.TwoStageProblem(*stages, {target: targets, shift: shifts}).solve(method)
    assert_proves(result, optimum)
    np.testing.assert_allclose(Z.value, shifts.mean(axis=0) / 2, atol=5e-3)
    assert result.first_stage["S"].shape == (2, 2) and result.first_stage["t"] == t.value


@pytest.mark.parametrize("constrained", [False, True])
def test_a_second_stage_without_variables_of_its_own(constrained):
    x, price = cp.Variable(), cp.Parameter()
    second = cp.Problem(cp.Minimize(-price * x), [x <= price] if constrained else [])
    problem = tl.TwoStageProblem(cp.Problem(cp.Minimize(x**2 / 2)), second, {price: [1.0, 5.0]})
    assert_proves(problem.solve("benders"), -2.5 if constrained else -4.5)


def test_a_cost_now_and_a_profit_later():
    x, sold, demand = cp.Variable(nonneg=True), cp.Variable(), cp.Parameter()
    second = cp.Problem(cp.Maximize(4 * cp.sqrt(sold)), [sold <= x, sold <= demand])
    problem = tl.TwoStageProblem(cp.Problem(cp.Minimize(x)), second, {demand: [9.0, 16.0]})
    assert_proves(problem.solve("benders"), -4)
    assert "minus" in repr(problem)


def test_an_unbounded_master_without_a_ray():
    x, y, price = cp.Variable(), cp.Variable(), cp.Parameter()
    problem = tl.TwoStageProblem(
        cp.Problem(cp.Maximize(cp.log(x))),
        cp.Problem(cp.Minimize(price * y), [y >= x]),
        {price: [0.01, 0.03]},
    )
    assert_proves(problem.solve("benders"), np.log(50) - 1)


@pytest.mark.parametrize("method", ["benders", "level"])
def test_a_recourse_that_grows_without_bound_at_its_edge(method):
    """Points on the edge give cuts a billion times steeper than those at the optimum."""
    x, y, d = cp.Variable(3), cp.Variable(3), cp.Parameter(3)
    data = np.random.default_rng(0).uniform(1, 50, (8, 3))
    second = cp.Problem(cp.Minimize(100 * cp.sum(cp.inv_pos(y))), [y <= x - d])
    problem = tl.TwoStageProblem(cp.Problem(cp.Minimize(cp.sum(x))), second, {d: data})

    def least(d):
        return minimize_scalar(lambda x: x + np.mean(100 / (x - d)), bounds=(d.max(), 99)).fun

    assert_proves(problem.solve(method), sum(map(least, data.T)))
