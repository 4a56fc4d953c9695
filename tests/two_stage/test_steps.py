"""`callback=` and `rule=`: what they see, and that nothing they do spoils the bounds."""

import threading

import cvxpy as cp
import numpy as np
import pytest

import thesis_lib as tl

DEMANDS = np.array([2.0, 5, 7, 11])


def bakery(sense=1, tonne=1.0, euro=1.0, curvature=0.0, must_serve=False):
    """Bake at 1 before the demand is known, and buy the shortfall at 3. Returns the recourse function too."""
    bake, buy = cp.Variable(name="bake", nonneg=True), cp.Variable(nonneg=True)
    demand, kind = cp.Parameter(), cp.Minimize if sense > 0 else cp.Maximize
    cost = 3 * buy / tonne + (curvature * cp.square(buy / tonne) if curvature else 0)
    rows = [bake + buy >= demand, *([buy <= 2 * tonne] if must_serve else [])]
    problem = tl.TwoStageProblem(
        cp.Problem(kind(sense * euro * bake / tonne), [bake <= 10 * tonne]),
        cp.Problem(kind(sense * euro * cost), rows),
        {demand: tonne * DEMANDS},
    )

    def recourse(x):
        short = np.maximum(DEMANDS - x / tonne, 0)
        return sense * euro * np.mean(3 * short + curvature * short**2)

    return problem, recourse


@pytest.mark.parametrize("curvature", [0.0, 0.5])
@pytest.mark.parametrize(("sense", "tonne", "euro"), [(1, 1.0, 1.0), (-1, 1e6, 1e7), (-1, 1e-4, 1e3)])
def test_steps_are_in_the_users_units_and_signs(sense, tonne, euro, curvature):
    (problem, recourse), steps = bakery(sense, tonne, euro, curvature), []
    result = problem.solve("benders", callback=steps.append)
    assert [step.iteration for step in steps] == list(result.history.iteration)
    assert [step.value for step in steps] == pytest.approx(list(result.history.value))
    assert steps[-1].first_stage == result.first_stage
    for step in steps:
        x, (cut,) = step.point["bake"], step.cuts
        assert step.lower_bound - 1e-6 * euro <= result.objective <= step.upper_bound + 1e-6 * euro
        assert step.value == pytest.approx(sense * euro * x / tonne + recourse(x))
        assert cut.at(step.point) == pytest.approx(recourse(x), abs=1e-5 * euro)
        for other in tonne * np.arange(11.0):
            assert sense * (recourse(other) - cut.at({"bake": other})) >= -1e-5 * euro


@pytest.mark.parametrize("sense", [1, -1])
def test_feasibility_cuts_are_positive_only_outside(sense):
    steps = []
    bakery(sense, 1e5, must_serve=True)[0].solve("benders", callback=steps.append)
    found = [(step, cut) for step in steps for cut in step.cuts if cut.group is None]
    assert found and all(cut.at(step.point) > 0 for step, cut in found)
    assert all(cut.at({"bake": 9.001e5}) < 0 for _, cut in found)


def test_the_slope_of_a_symmetric_variable_counts_each_entry_once():
    X, y, h = cp.Variable((2, 2), symmetric=True, name="X"), cp.Variable(), cp.Parameter()
    first = cp.Problem(cp.Minimize(cp.trace(X)), [X >= 1, X <= 2])
    steps, second = [], cp.Problem(cp.Minimize(y), [y >= h * cp.sum(X)])
    tl.TwoStageProblem(first, second, {h: [1, 3]}).solve("benders", callback=steps.append)
    np.testing.assert_allclose(steps[0].cuts[0].slope["X"], np.full((2, 2), 2.0))


@pytest.mark.parametrize("method", ["benders", "level", "progressive_hedging", "interior_point"])
def test_true_stops_with_the_best_so_far(method):
    problem, steps, threads = bakery(curvature=0.5)[0], [], set()

    def stop(step):
        steps.append(step)
        threads.add(threading.current_thread())
        return np.bool_(step.iteration >= 2 and step.upper_bound < np.inf)

    result = problem.solve(method, callback=stop)
    assert (result.status, result.iterations) == ("interrupted", len(steps))
    assert result.first_stage == steps[-1].first_stage and threads == {threading.current_thread()}
    assert result.lower_bound - 1e-6 <= problem.solve().objective <= result.upper_bound + 1e-6


def test_only_true_stops():
    assert bakery()[0].solve("benders", callback=lambda step: [step]).status == "optimal"


@pytest.mark.parametrize("argument", ["callback", "rule"])
@pytest.mark.parametrize("error", [ZeroDivisionError("mine"), tl.SolverError("scenario 1")])
def test_the_users_exception_arrives_unchanged(argument, error):
    def fail(step):
        raise error

    with pytest.raises(type(error)) as caught:
        bakery()[0].solve(**{argument: fail})
    assert caught.value is error


@pytest.mark.parametrize("rule", [lambda step: step.proposal, lambda step: None])
@pytest.mark.parametrize("curvature", [0.0, 0.5])
def test_the_proposal_as_a_rule_is_plain_benders(rule, curvature):
    problem = bakery(-1, 1e6, curvature=curvature)[0]
    plain, ruled = problem.solve("benders"), problem.solve("benders", rule=rule)
    assert ruled.history.drop(columns="seconds").equals(plain.history.drop(columns="seconds"))


def halfway(step):
    return {"bake": (step.proposal["bake"] + (step.first_stage or step.proposal)["bake"]) / 2}


RULES = {
    "halfway": halfway,
    "stuck": lambda step: step.first_stage or None,
    "outside": lambda step: [11e6],  # It would beat the optimum.
    "negative": lambda step: {"bake": -5e6},
}


@pytest.mark.parametrize("rule", RULES)
def test_any_rule_leaves_true_bounds(rule):
    problem = bakery(tonne=1e6, curvature=4.0)[0]
    optimum, result = problem.solve("extensive").objective, problem.solve(rule=RULES[rule])
    assert result.status == "optimal" and result.objective == pytest.approx(optimum, rel=2e-6)
    assert (result.history.lower_bound <= optimum + 1e-6).all()
    assert (result.history.upper_bound >= optimum - 1e-6).all()
    assert ("rule" in set(result.history.phase)) == (rule == "halfway")
    assert bool(result.notes) == (rule in ("outside", "negative"))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"callback": 3}, "callback must be a function"),
        ({"rule": halfway, "method": "level"}, "rule picks the next point"),
        ({"rule": lambda step: [1, 2]}, "The point that rule returned"),
        ({"rule": lambda step: {"bake": np.nan}}, "NaN"),
    ],
)
def test_misuse_is_named(options, words):
    with pytest.raises(tl.InputError, match=words):
        bakery()[0].solve(**options)
