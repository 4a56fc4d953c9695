"""Models far from one, each with an optimum that is known without the library."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

import thesis_lib as tl
from tests.sampling import EVERY_CASE, half_of, pairs
from tests.two_stage.units.other_units import Restated

METHODS = ["auto", "benders", "level", "trust_region", "regularized", "progressive_hedging", "extensive"]
NEED = np.random.default_rng(5).uniform(2, 9, 24)
CASES = {}


def case(build):
    CASES[build.__name__] = build
    return build


def least(cost, low=0, high=12):
    return minimize_scalar(cost, bounds=(low, high), method="bounded", options={"xatol": 1e-11}).fun


def stocking(now, later, early=lambda x: [], late=lambda x, short: [], need=NEED):
    """Stock x at the cost now(x), and pay later(short) for what is missing."""
    x, short, d = cp.Variable(nonneg=True, name="x"), cp.Variable(nonneg=True), cp.Parameter()
    second = cp.Problem(cp.Minimize(later(short)), [x + short >= d, *late(x, short)])
    return tl.TwoStageProblem(cp.Problem(cp.Minimize(now(x)), early(x)), second, {d: need})


def missing(x):
    return np.maximum(NEED - x, 0)


QUADRATIC, LINEAR = (
    least(lambda x: x + np.mean(missing(x) ** 2)),
    min(x + 3 * missing(x).mean() for x in NEED),
)


@case
def fourth_power_of_millions():
    problem = stocking(lambda x: x / 1e6, lambda s: 1e-24 * s**4, need=1e6 * NEED)
    return problem, least(lambda x: x + np.mean(missing(x) ** 4))


@case
def tiny_objective():
    return stocking(lambda x: 1e-9 * x, lambda s: 1e-9 * s**2), 1e-9 * QUADRATIC


@case
def steep_exponential():
    return stocking(lambda x: 1e9 * x, lambda s: cp.exp(12 + 2 * s)), least(
        lambda x: 1e9 * x + np.mean(np.exp(12 + 2 * missing(x)))
    )


@case
def loose_limits_on_atoms():
    early, late = lambda x: [cp.square(x) <= 1e18], lambda x, s: [cp.norm(cp.hstack([x, s])) <= 1e12]
    return stocking(lambda x: x, lambda s: s**2, early, late), QUADRATIC


@case
def a_large_limit_that_binds():
    x, idle, short, d = cp.Variable(nonneg=True), cp.Variable(), cp.Variable(nonneg=True), cp.Parameter()
    first = cp.Problem(cp.Minimize(x - idle), [idle <= 1e8, idle >= x])
    second = cp.Problem(cp.Minimize(3 * short), [x + short >= d])
    return tl.TwoStageProblem(first, second, {d: NEED}), LINEAR - 1e8


@case
def a_large_limit_that_binds_later():
    x, sold, d = cp.Variable(nonneg=True), cp.Variable(), cp.Parameter()
    second = cp.Problem(cp.Minimize(cp.square(x - d) - sold), [sold >= x, sold <= 1e7])
    return tl.TwoStageProblem(cp.Problem(cp.Minimize(0 * x)), second, {d: NEED}), NEED.var() - 1e7


@case
def a_floor_of_next_to_nothing():
    held, growth = cp.Variable(), cp.Parameter()
    first = cp.Problem(cp.Maximize(0), [held >= 1e-9, held <= 1e7])
    second = cp.Problem(cp.Maximize(cp.sqrt(growth * held)))
    return tl.TwoStageProblem(first, second, {growth: NEED}), np.sqrt(1e7 * NEED).mean()


@case
def a_limit_that_is_absent_in_some_scenarios():
    x, short, d, most = cp.Variable(nonneg=True), cp.Variable(nonneg=True), cp.Parameter(), cp.Parameter()
    second = cp.Problem(cp.Minimize(short**2), [x + short >= d, short <= most])
    data = {d: NEED, most: np.where(np.arange(24) % 3, 1e12, 20)}
    return tl.TwoStageProblem(cp.Problem(cp.Minimize(x)), second, data), QUADRATIC


@case
def prohibitive_penalty():
    return stocking(lambda x: 2 * x, lambda s: 1e9 * s), 2 * NEED.max()


@case
def prohibitive_penalty_inside_an_atom():
    x, d = cp.Variable(nonneg=True), cp.Parameter()
    second = cp.Problem(cp.Minimize(1e8 * cp.pos(d - x)))
    return tl.TwoStageProblem(cp.Problem(cp.Minimize(2 * x)), second, {d: NEED}), 2 * NEED.max()


@case
def prohibitive_penalty_beside_a_square():
    return stocking(lambda x: cp.square(x), lambda s: 1e8 * s), NEED.max() ** 2


@case
def a_penalty_that_must_be_paid():
    return stocking(lambda x: x, lambda s: 1e9 * s, lambda x: [x <= 5]), 5 + 1e9 * missing(5).mean()


@case
def a_rare_disaster():
    need = np.where(np.arange(24) == 7, 1e7, 0.0)
    return stocking(lambda x: x, lambda s: s**2 / 1e5, need=need), least(
        lambda x: x + (1e7 - x) ** 2 / 24e5, high=1e7
    )


@case
def tiny_coefficient():
    euros, short, d = cp.Variable(nonneg=True), cp.Variable(nonneg=True), cp.Parameter()
    second = cp.Problem(cp.Minimize(3e11 * short), [1e-11 * euros + short >= d])
    return tl.TwoStageProblem(cp.Problem(cp.Minimize(euros)), second, {d: NEED}), 1e11 * LINEAR


@case
def mean_cvar_in_billions():
    problem = stocking(lambda x: x, lambda s: s**2 / 1e9, need=1e9 * NEED).mean_cvar(0.75, 0.5)
    return problem, 1e9 * least(
        lambda x: x + (np.mean(missing(x) ** 2) + np.sort(missing(x) ** 2)[-6:].mean()) / 2
    )


def methods_in_turn():
    """Each case under "auto", and under one of the others, or two in a full run."""
    others, count = itertools.cycle(METHODS[1:]), 2 if EVERY_CASE else 1
    return [(name, method) for name in CASES for method in ("auto", *itertools.islice(others, count))]


@pytest.mark.parametrize(("name", "method"), methods_in_turn())
def test_the_optimum_is_found(name, method):
    problem, optimum = CASES[name]()
    result = problem.solve(method, time_limit=30)
    assert (result.status, result.objective) == ("optimal", pytest.approx(optimum, rel=3e-6, abs=0))
    assert result.lower_bound - 3e-6 * abs(optimum) <= optimum <= result.upper_bound + 3e-6 * abs(optimum)


@pytest.mark.parametrize("name", ["fourth_power_of_millions", "tiny_coefficient"])
def test_what_is_asked_afterwards_is_in_the_same_units(name):
    problem, optimum = CASES[name]()
    assert problem.evaluate(problem.solve()).attrs["expected"] == pytest.approx(optimum, rel=1e-5)
    table = problem.value_of_information().value
    assert table.WS < table.RP == pytest.approx(optimum, rel=1e-5)
    estimate = problem.estimate(24, replications=2)
    assert estimate.sample_optimum == pytest.approx(optimum, rel=1e-5)


@pytest.mark.parametrize(
    ("units", "method"),
    pairs([(1e9, 1e9), (1e-5, 1.0), (1.0, 1e-9), (1e10, 1.0)], ["auto", "benders", "level"]),
)
def test_an_oracle_in_other_units(units, method):
    unit, money = units

    class Shortfall:
        scenario_count = len(NEED)

        def solve(self, x, scenarios):
            short = missing(x[0] / unit)[scenarios]
            return tl.RecourseValues(money * short**2, -2 * money / unit * short[:, None])

    x = cp.Variable(nonneg=True)
    result = tl.TwoStageProblem(
        cp.Problem(cp.Minimize(money / unit * x), [x <= 1e3 * unit]), Shortfall()
    ).solve(method)
    assert (result.status, result.objective) == ("optimal", pytest.approx(money * QUADRATIC, rel=3e-6, abs=0))


@half_of(30)
@given(st.integers(0, 10**6))
@example(1987)  # The pilot sees a fourth power far smaller than the other scenarios have it.
def test_random_models_in_random_units(seed):
    verdict, line = Restated(seed).outcome()
    assert verdict == "solved", line
