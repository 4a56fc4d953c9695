"""A status or a certificate claims only what is known, whatever the offset, the units and the tolerances."""

import warnings

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import thesis_lib as tl

DELAYS = np.random.default_rng(0).normal(1000, 60, (24_000, 2))


def schedule(origin, unit=1.0, kind="linear", count=4000):
    """Starts that must follow arrivals. Returns the problem, fresh scenarios, and the true risk."""
    start, arrival = cp.Variable(2), cp.Parameter(2)
    rows = {
        "linear": [start >= arrival],
        "conic": [cp.norm(cp.pos(arrival - start) + 0 * start) <= 0],
        "groups": {"first": [start[0] >= arrival[0]], "second": [start[1] >= arrival[1]]},
    }[kind]
    draws = unit * (origin + DELAYS)
    problem = tl.ChanceProblem(cp.Minimize(cp.sum(start)), [start >= 0], rows, {arrival: draws[:count]})

    def risks():
        return stats.norm.sf(start.value / unit - origin, 1000, 60)

    return problem, start, {arrival: draws[count:]}, risks


@pytest.mark.parametrize("kind", ["linear", "conic", "groups"])
@pytest.mark.parametrize(("origin", "unit"), [(0, 1), (1.7e9, 1), (1.7e9, 1e-9), (1.7e9, 1e3), (1e12, 1)])
def test_violation_counts_the_same_scenarios_at_any_offset(origin, unit, kind):
    problem, start, fresh, _ = schedule(origin, unit, kind)
    start.value = unit * (origin + np.array([1100.0, 1120.0]))
    expected = (DELAYS[4000:] > [1100, 1120]).any(axis=1).mean()
    assert problem.violation(fresh).probability == pytest.approx(expected, abs=2e-4)
    one_late = {parameter: start.value[None] + unit for parameter in fresh}
    assert problem.violation(one_late).probability == 1


@pytest.mark.parametrize("flaw", ["rare", "outliers"])
def test_the_spread_is_found_in_awkward_data(flaw):
    late = np.arange(5000) % 500 == 7
    data = 1.7e9 + 30.0 * late
    if flaw == "outliers":  # Missing times, recorded as 0.
        data = np.where(np.arange(5000) % 10 == 0, 0.0, data - np.random.default_rng(0).uniform(0, 20, 5000))
    start, arrival = cp.Variable(), cp.Parameter()
    problem = tl.ChanceProblem(cp.Minimize(start), [], [start >= arrival], {arrival: data})
    start.value = 1.7e9 + 5
    assert problem.violation({arrival: data}).probability == late.mean()


def test_noise_in_a_riskless_decision_is_no_violation():
    x, t, r = cp.Variable(3), cp.Variable(), cp.Parameter(2)
    returns = np.random.default_rng(0).normal(1, 0.1, (500, 2))
    problem = tl.ChanceProblem(cp.Maximize(t), [cp.sum(x) == 1], [t <= r @ x[:2] + x[2]], {r: returns})
    x.value, t.value = np.array([1e-11, 1e-11, 1.0]), 1 + 1e-10
    assert problem.violation({r: returns}).probability == 0


@pytest.mark.parametrize(("origin", "unit"), [(1.7e9, 1), (1.7e9, 1e-6), (1e7, 1e3)])
@pytest.mark.parametrize("method", ["pool_discard", "linearized", "auto"])
def test_an_offset_leaves_the_kept_scenarios_satisfied(method, origin, unit):
    problem, start, _, _ = schedule(origin, unit, count=500)
    result = problem.solve(method, discard=5)
    violated = (DELAYS[:500] > start.value / unit - origin + 0.01).any(axis=1)
    assert result.status == "optimal" and len(result.discarded) >= (4 if method == "auto" else 5)
    assert sorted(result.discarded) == np.flatnonzero(violated).tolist()


@pytest.mark.parametrize("kind", ["linear", "groups"])
def test_hold_out_certifies_the_true_risk_at_an_offset(kind):
    problem, _, _, risks = schedule(1.7e9, kind=kind, count=1500)
    result = problem.solve(epsilon=0.05, beta=1e-2, certificate="hold_out")
    risk = risks().max() if kind == "groups" else 1 - (1 - risks()).prod()
    assert result.certificate == "hold_out" and 0.01 < risk <= 0.05


@pytest.mark.parametrize("origin", [1.7e9, 1e12])
@pytest.mark.parametrize("method", ["pool_discard", "extensive"])
def test_a_solver_that_cannot_resolve_the_spread_earns_no_guarantee(method, origin):
    centre, radius, point = cp.Variable(2), cp.Variable(), cp.Parameter(2)
    points = origin + DELAYS[:200]
    rows = [cp.norm(centre - point) <= radius]
    result = tl.ChanceProblem(cp.Minimize(radius), [], rows, {point: points}).solve(method)
    miss = np.linalg.norm(points - centre.value, axis=1).max() - radius.value
    assert miss < 0.02 or result.violation_bound() is None
    assert miss < 2 or result.status == "inaccurate"


def test_recourse_on_data_with_a_large_offset_earns_no_guarantee():
    start, hurry, arrival = cp.Variable(), cp.Variable(bounds=[0, 10]), cp.Parameter(name="arrival")
    data = {arrival: 1.7e9 + DELAYS[:50, 0]}
    problem = tl.ChanceProblem(cp.Minimize(start), [], [start >= arrival - hurry], data, recourse=[hurry])
    assert "arrival" in problem.solve().guarantee()
    with pytest.warns(UserWarning, match="common offset"):
        problem.violation(data)


def portfolio(deviation, count=5000, index=None, **arguments):
    x, t, r = cp.Variable(10, nonneg=True), cp.Variable(), cp.Parameter(10)
    returns = pd.DataFrame(np.random.default_rng(0).normal(1.05, deviation, (count, 10)), index)
    return tl.ChanceProblem(cp.Maximize(t), [cp.sum(x) <= 1], [t <= r @ x], {r: returns}, **arguments)


def test_a_loose_delta_earns_no_certificate(tmp_path):
    with pytest.warns(UserWarning, match="smaller delta"):
        result = portfolio(0.001).solve(epsilon=0.01, delta=1e-3)
    result.save(tmp_path / "result.json")
    for one in (result, tl.load_result(tmp_path / "result.json")):
        assert (one.status, one.certificate, one.violation_bound()) == ("uncertified", None, None)
    unasked = portfolio(0.001).solve(delta=1e-2, tuned=False)
    assert unasked.status == "optimal" and unasked.guarantee().startswith(
        "No guarantee: the solution violates"
    )
    known = portfolio(0.001, probabilities=np.full(5000, 1 / 5000)).solve(delta=1e-2, tuned=False)
    assert known.guarantee().startswith("No guarantee: the solution violates")


def test_a_delta_that_is_small_against_the_spread_keeps_the_certificate():
    with warnings.catch_warnings(action="error"):
        assert portfolio(0.1).solve(epsilon=0.01, delta=1e-6).certificate == "theorem"


@pytest.mark.parametrize("certificate", ["theorem", "hold_out"])
def test_a_guarantee_states_its_assumptions(certificate, tmp_path):
    options = {"epsilon": 0.1, "beta": 0.01, "certificate": certificate}
    plain = portfolio(0.1, 400).solve(**options)
    assert (
        "independent" in plain.guarantee() and "nothing else in the model was estimated" in plain.guarantee()
    )
    assert "time series" not in plain.guarantee() + plain.message
    days = pd.date_range("2020-01-01", periods=400)
    for index in (days, days.to_period(), days.strftime("%Y-%m-%d")):
        dated = portfolio(0.1, 400, index).solve(**options)
        dated.save(tmp_path / "result.json")
        assert "time series" in dated.message
        assert "time series" in tl.load_result(tmp_path / "result.json").guarantee()


def test_an_open_gap_is_said_first_and_in_the_units_of_the_objective():
    result = portfolio(0.1, 300).solve("auto", discard=60)
    distance = f"better by up to {result.bound - result.objective:.3g} ({100 * result.gap:.3g}%)"
    assert result.status == "optimal" and result.gap > 1e-4
    assert result.message.startswith("Optimal for the scenarios kept") and distance in result.message
    assert (
        "optimal for the scenarios kept" in repr(result).splitlines()[1] and repr(result).count(distance) == 1
    )
    proven = schedule(0, count=100)[0].solve("auto", discard=3)
    assert proven.gap == 0 and "kept" not in repr(proven) + proven.message


def test_too_few_removals_for_feasibility_are_counted():
    stock, demand = cp.Variable(), cp.Parameter()
    problem = tl.ChanceProblem(
        cp.Minimize(stock), [stock <= 1090], [stock >= demand], {demand: DELAYS[:500, 0]}
    )
    result = problem.solve(epsilon=0.1)
    allowed = tl.chance.most_discards(500, 0.1, 1e-6, 1)
    assert result.status == "infeasible" and f"allowed {allowed} of the 500 scenarios" in result.message
