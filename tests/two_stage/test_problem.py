"""Statuses, limits, bad input and the tables of a `TwoStageProblem`."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import thesis_lib as tl
from thesis_lib._engine.solvers import clarabel
from thesis_lib.studies import examples

METHODS = ["auto", "benders", "level", "extensive"]
x, y, d = cp.Variable(name="x"), cp.Variable(name="y"), cp.Parameter(name="d")
FIRST = cp.Problem(cp.Minimize(cp.square(x)), [x >= 0, x <= 4])
SECOND = cp.Problem(cp.Minimize(cp.square(y)), [x + y == d])


def needing(data, probabilities=None, first=FIRST):
    """A problem in which x must come within 1 of d."""
    second = cp.Problem(SECOND.objective, [*SECOND.constraints, cp.abs(y) <= 1])
    return tl.TwoStageProblem(first, second, {d: data}, probabilities)


@pytest.mark.parametrize("method", METHODS)
def test_infeasibility_and_its_cause(method):
    result = needing([3.5, 9, 4]).solve(method)
    assert (result.status, result.scenario, result.objective) == ("infeasible", 1, np.inf)
    assert result.first_stage == {} and x.value is None
    result = needing([0, 4]).solve(method)
    assert (result.status, result.scenario) == ("infeasible", None)
    result = needing([1, 2], first=cp.Problem(FIRST.objective, [x >= 1, x <= 0])).solve(method)
    assert (result.status, result.scenario) == ("infeasible", None) and "first stage" in result.notes[-1]


@pytest.mark.parametrize("method", METHODS)
def test_unboundedness_and_its_cause(method):
    second = cp.Problem(cp.Minimize(d * y), [y >= cp.square(x)])
    result = tl.TwoStageProblem(FIRST, second, {d: [1, 2, -1]}).solve(method)
    assert (result.status, result.scenario, result.objective) == ("unbounded", 2, -np.inf)
    second = cp.Problem(cp.Minimize(cp.norm(cp.hstack([x, d]))))
    result = tl.TwoStageProblem(cp.Problem(cp.Minimize(2 * x)), second, {d: [1, 2]}).solve(method)
    assert (result.status, result.scenario) == ("unbounded", None)


@pytest.mark.parametrize("method", METHODS)
def test_infeasibility_outranks_an_unbounded_scenario(method):
    second = cp.Problem(cp.Minimize(d * y), [y >= cp.square(x), x >= d])
    assert tl.TwoStageProblem(FIRST, second, {d: [-1, 5]}).solve(method).status == "infeasible"


@pytest.mark.parametrize("method", METHODS)
def test_a_scenario_of_probability_zero_is_ignored(method):
    assert needing([1, 99], [1, 0]).solve(method).objective == pytest.approx(0.5, abs=2e-6)


def test_limits_leave_true_bounds_and_a_true_objective():
    problem, (optimum, _) = examples.example_1(30), examples.example_1_optimum(30)
    result = problem.solve("benders", iteration_limit=3)
    assert result.status == "iteration_limit" and result.iterations == 3
    assert -np.inf < result.lower_bound < optimum < result.upper_bound
    assert problem.evaluate(result.first_stage).attrs["expected"] == pytest.approx(result.objective)
    for method in METHODS:
        result = problem.solve(method, time_limit=0)
        assert (result.status, result.lower_bound, result.upper_bound) == ("time_limit", -np.inf, np.inf)


def test_ctrl_c_returns_the_best_so_far():
    def impatient(step):
        if step.iteration == 3:
            raise KeyboardInterrupt

    result = examples.example_1(30).solve("benders", callback=impatient)
    assert result.status == "interrupted" and result.objective == result.history.value.min()
    assert result.lower_bound < examples.example_1_optimum(30)[0]


def test_a_gap_of_zero_ends():
    result = examples.example_1(5).solve("level", gap=0)
    assert result.status in ("optimal", "iteration_limit") and result.gap < 1e-7


def test_wrong_multipliers_never_become_a_cut(monkeypatch):
    """Clarabel errs on no model at will, so the fault is planted in what it returns."""
    solve = clarabel.solve

    def careless(program, **options):
        outcome = solve(program, **options)
        return outcome if options.get("retry", True) else replace(outcome, z=1.5 * outcome.z)

    monkeypatch.setattr(clarabel, "solve", careless)
    result = examples.example_1(4).solve("benders")
    assert result.objective == pytest.approx(examples.example_1_optimum(4)[0], rel=1e-6)


def test_a_failure_that_retries_cannot_mend_names_the_scenario(monkeypatch):
    """Clarabel fails on no model at will, so the fault is planted in what it returns."""
    problem, solve = examples.example_1(3), clarabel.solve
    monkeypatch.setattr(
        clarabel, "solve", lambda *a, **k: replace(solve(*a, **k), status="failed", detail="NumericalError")
    )
    with pytest.raises(tl.SolverError, match="scenario 0.*NumericalError"):
        problem.evaluate({"x": [1, 1]})


@pytest.mark.parametrize("sign", [1, -1])
def test_value_of_information_against_formulas(sign):
    weight, p = cp.Parameter(nonneg=True), np.array([0.25, 0.75])
    w, demand = np.array([1.0, 3.0]), np.array([1.0, 3.0])
    sense = cp.Minimize if sign > 0 else cp.Maximize
    first = cp.Problem(sense(sign * cp.square(x)))
    second = cp.Problem(sense(sign * weight * cp.square(y)), SECOND.constraints)
    table = tl.TwoStageProblem(first, second, {weight: w, d: demand}, p).value_of_information()

    def cost(decision):
        return decision**2 + p @ (w * (demand - decision) ** 2)

    ws, ev = p @ (w * demand**2 / (1 + w)), (p @ w) * (p @ demand) ** 2 / (1 + p @ w)
    rp, eev = cost(p @ (w * demand) / (1 + p @ w)), cost((p @ w) * (p @ demand) / (1 + p @ w))
    expected = {"WS": sign * ws, "EV": sign * ev, "RP": sign * rp, "EEV": sign * eev}
    assert table.value.to_dict() == pytest.approx(expected | {"EVPI": rp - ws, "VSS": eev - rp}, abs=1e-5)


def test_a_mean_decision_that_fails_makes_vss_infinite():
    assert needing([1, 2.8]).value_of_information().value["VSS"] == np.inf


def test_evaluate_prices_each_scenario():
    table = needing([1, 2.5, 4]).evaluate({x: 2})
    np.testing.assert_allclose(table.total, [5, 4.25, np.inf], atol=1e-6)
    assert table.attrs["expected"] == np.inf


@pytest.mark.parametrize(
    ("decision", "message"),
    [
        ({"x": 9}, "violates"),
        ({"z": 1}, "are x"),
        ({"x": [1, 2]}, "shape"),
        ({"x": np.nan}, "NaN"),
        ("a", "numbers"),
    ],
)
def test_bad_decisions(decision, message):
    with pytest.raises(tl.InputError, match=message):
        needing([1, 2]).evaluate(decision)


def test_a_start_is_tried_first():
    result = examples.example_1(5).solve("benders", start={"x": [1, 1]}, iteration_limit=1)
    assert result.first_stage["x"].tolist() == [1, 1]


def test_fixed_parameters_are_read_at_each_solve():
    price = cp.Parameter(nonneg=True, value=1.0)
    problem = tl.TwoStageProblem(cp.Problem(cp.Minimize(price * cp.square(x))), SECOND, {d: [2.0]})
    assert problem.solve().objective == pytest.approx(2)
    price.value = 3.0
    assert problem.solve().objective == pytest.approx(3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"probabilities": [0.5, 0.6]}, "sum to 1.1"),
        ({"probabilities": [1.5, -0.5]}, "scenario 1"),
        ({"probabilities": [np.nan, 1]}, "scenario 0"),
        ({"probabilities": [1.0]}, "shape"),
        ({"scenarios": {d: [1, np.nan]}}, "scenario 1"),
        ({"scenarios": {d: np.ones((2, 3))}}, "shape"),
        ({"scenarios": None}, "must map"),
        ({"scenarios": {d: [1, 2], cp.Parameter(name="e"): [1, 2]}}, "e, which second_stage does not use"),
        ({"first_stage": cp.Problem(cp.Minimize(d * x))}, "appears in first_stage"),
        ({"first_stage": cp.Problem(cp.Minimize(cp.sqrt(x)))}, "first_stage.*not convex"),
        ({"first_stage": cp.Problem(cp.Minimize(0))}, "no Variable"),
        ({"first_stage": cp.Minimize(x)}, "cvxpy Problem"),
        ({"second_stage": cp.Problem(cp.Minimize(x * y), [y >= d])}, "second_stage.*not convex"),
        ({"second_stage": "y"}, "oracle"),
    ],
)
def test_bad_problems(changes, message):
    with pytest.raises(tl.InputError, match=message):
        tl.TwoStageProblem(
            **{"first_stage": FIRST, "second_stage": SECOND, "scenarios": {d: [1, 2]}} | changes
        )


@pytest.mark.parametrize(
    "options",
    [
        {"method": "simplex"},
        {"gap": -1},
        {"bunch_size": 0},
        {"multicut": 2.5},
        {"warm_start": "EV"},
        {"workers": 0},
    ],
    ids=str,
)
def test_bad_options(options):
    with pytest.raises(tl.InputError, match=next(iter(options))):
        needing([1, 2]).solve(**options)


def test_integrality_is_not_dropped_silently():
    n = cp.Variable(integer=True)
    problem = tl.TwoStageProblem(FIRST, cp.Problem(cp.Minimize(cp.exp(n)), [n >= d - x]), {d: [1, 2]})
    with pytest.raises(tl.InputError, match="integer"):
        problem.solve()
    assert problem.solve(relax=True).status == "optimal"


def test_displays_keep_names_as_text():
    odd = cp.Variable(name="<b>x</b>")
    problem = tl.TwoStageProblem(
        cp.Problem(cp.Minimize(odd**2)), cp.Problem(cp.Minimize((odd - d) ** 2)), {d: [1, 2]}
    )
    result = problem.solve("level")
    for shown in (problem, result):
        assert "&lt;b&gt;x" in shown._repr_html_() and "<b>x</b>" in repr(shown)
    assert len(result.plot().lines) == 3
