"""Reactions and prices of badly scaled models, against their closed forms."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import thesis_lib as tl

DEMAND = np.random.default_rng(0).uniform(0.5, 1.5, 12)


@pytest.mark.parametrize("wealth", [1e-3, 1e9])
def test_the_price_of_wealth_under_log_utility(wealth):
    held, spent, growth = cp.Variable(2, nonneg=True), cp.Variable(), cp.Parameter(2)
    invested, afforded = cp.sum(held) == wealth, spent <= growth @ held
    returns = np.column_stack([np.ones(12), DEMAND])
    first, second = cp.Problem(cp.Maximize(0), [invested]), cp.Problem(cp.Maximize(cp.log(spent)), [afforded])
    problem = tl.TwoStageProblem(first, second, {growth: returns})
    problem.solve()
    later = problem.recourse()
    assert_allclose(later.value(spent), returns @ held.value, rtol=1e-6)
    assert_allclose(later.dual(afforded), 1 / (returns @ held.value), rtol=1e-4)
    assert invested.dual_value * wealth == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize(("power", "unit"), [(1, 1.0), (2, 1.0), (2, 1e8), (3, 1e-3), (3, 1e6)])
def test_shortfall_under_bounds_that_never_bind(power, unit):
    stock, short, demand = cp.Variable(nonneg=True), cp.Variable(nonneg=True), cp.Parameter()
    limits, rows = (
        [stock <= 0.7 * unit, stock <= 1e14 * unit],
        [short >= demand - stock, short <= 1e14 * unit],
    )
    second = cp.Problem(cp.Minimize(2e4 / unit**power * short**power), rows)
    first = cp.Problem(cp.Minimize(1e3 / unit * stock), limits)
    problem = tl.TwoStageProblem(first, second, {demand: unit * DEMAND})
    problem.solve()
    for level in (0.0, 0.7):
        later, missing = problem.recourse([level * unit]), np.maximum(DEMAND - level, 0)
        prices = 2e4 * power * missing ** (power - 1) * (missing > 0)
        assert_allclose(later.value(short)[missing > 0] / unit, missing[missing > 0], atol=1e-5)
        assert_allclose(later.value(short) / unit, missing, atol=2e-3)
        assert_allclose(later.dual(rows[0]) * unit, prices, rtol=1e-3, atol=0.1)
        assert_allclose(later.dual(rows[1]) * unit, 0, atol=1e-6)
    assert [limit.dual_value * unit for limit in limits] == pytest.approx(
        [prices.mean() - 1e3, 0], rel=1e-4, abs=1e-6
    )


def test_a_bound_that_only_a_rare_scenario_reaches():
    stock, sold, price = cp.Variable(nonneg=True), cp.Variable(nonneg=True), cp.Parameter()
    market, prices = sold <= 1e9, np.where(np.arange(50) == 7, 2.0, -1.0)
    second = cp.Problem(cp.Maximize(price * sold), [sold >= 1 - stock, market])
    later = tl.TwoStageProblem(cp.Problem(cp.Minimize(stock)), second, {price: prices}).recourse([0.25])
    assert_allclose(later.value(sold), np.where(prices > 0, 1e9, 0.75))
    assert_allclose(later.dual(market), prices.clip(0))


def test_a_big_m_and_a_large_penalty():
    built, made, bought = cp.Variable(boolean=True), cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    demand = cp.Parameter()
    rows = [made <= 1e8 * built, made + bought >= demand]
    second = cp.Problem(cp.Minimize(made + 1e9 * bought), rows)
    problem = tl.TwoStageProblem(cp.Problem(cp.Minimize(200 * built)), second, {demand: DEMAND})
    for is_built, price in ((1, 1), (0, 1e9)):
        later = problem.recourse([is_built])
        assert_allclose(later.value(made), is_built * DEMAND, atol=1e-9)
        assert_allclose(later.dual(rows[1]), price)
