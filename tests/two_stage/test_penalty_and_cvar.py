import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import thesis_lib as tl
from tests.sampling import half_of
from tests.two_stage.small_models import HEATING, Supply, newsvendor

SEEDS, SENSES = st.integers(0, 10_000), st.sampled_from([1, -1])
METHODS = st.sampled_from(["auto", "benders", "level"])


def close(value):
    return pytest.approx(value, rel=5e-6, abs=5e-6)


@half_of(10)
@given(SEEDS, SENSES, SENSES, st.sampled_from([0, 0.3]), st.sampled_from([2.0, 40.0]), METHODS)
def test_penalty_matches_the_extensive_form(seed, first, second, curvature, penalty, method):
    model = Supply(seed, curvature=curvature, cap=0.3)
    result = model.problem(first, second).penalized(penalty).solve(method)
    assert first * result.objective == close(model.optimum(penalty))


@half_of(10)
@given(SEEDS, SENSES, SENSES, st.sampled_from([0, 0.3]), st.sampled_from([0.3, 1.0]), METHODS)
def test_cvar_matches_the_extensive_form(seed, first, second, curvature, weight, method):
    model = Supply(seed, curvature=curvature)
    result = model.problem(first, second).mean_cvar(0.7, weight).solve(method)
    assert first * result.objective == close(model.optimum(alpha=0.7, weight=weight))


@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize("method", ["extensive", "benders"])
def test_smps_problems_match_the_extensive_form(tmp_path, sense, method):
    model = Supply(3, cap=0.3)
    problem = model.smps(tmp_path, sense)
    assert problem.solve(method).status == "infeasible"
    soft = problem.penalized(9)
    assert sense * soft.solve(method).objective == close(model.optimum(9))
    averse = soft.mean_cvar(0.6, 0.4).solve(method)
    assert sense * averse.objective == close(model.optimum(9, 0.6, 0.4))


@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize("form", ["cvxpy", "smps"])
def test_cvar_is_the_mean_of_the_worst_outcomes(tmp_path, form, sense):
    model = Supply(5, count=10)
    model.p = np.full(10, 0.1)
    problem = model.problem(sense, sense) if form == "cvxpy" else model.smps(tmp_path, sense)
    result = problem.mean_cvar(0.75, 1).solve()
    decision = dict(result.first_stage)
    threshold = decision.pop("cvar_threshold")
    outcomes = problem.evaluate(decision)
    worst = np.sort(sense * outcomes.total)[::-1]
    assert sense * result.objective == close(worst[:3] @ [0.4, 0.4, 0.2])
    assert sense * (threshold + outcomes.first_stage[0]) == close(worst[2])


def test_a_large_penalty_changes_nothing_for_independent_factors():
    for stoch in ("heating.sto", "heating-continuous.sto"):
        problem = tl.read_smps(HEATING / "heating.cor", stoch=HEATING / stoch)
        soft = problem.penalized(1e5)
        assert soft.sample(30).solve().objective == close(problem.sample(30).solve().objective)


@pytest.mark.parametrize(
    ("constraint", "violation"),
    [
        (lambda t: cp.SOC(t, cp.Constant([3.0, 4.0])), 5),
        (lambda t: cp.NonNeg(t - 2), 2),
        (lambda t: cp.Zero(t - 2), 2),
        (lambda t: cp.bmat([[t, 3], [3, t]]) >> 0, 3),
        (lambda t: cp.PowCone3D(t, t, cp.Constant(2.0), 0.5), 2),
        (lambda t: cp.ExpCone(t + 1, t, t), 1),
        (lambda t: cp.square(t - 2) <= 1, 3),
    ],
)
def test_each_kind_of_constraint_is_relaxed(constraint, violation):
    x, t = cp.Variable(nonneg=True), cp.Parameter()
    stages = cp.Problem(cp.Minimize(x), [x <= 0]), cp.Problem(cp.Minimize(0), [constraint(x + t)])
    assert tl.TwoStageProblem(*stages, {t: [0.0]}).penalized(10).solve().objective == close(10 * violation)


def test_no_weight_is_the_mean():
    problem = newsvendor([10, 50, 80])[0]
    assert problem.mean_cvar(weight=0).solve().objective == close(problem.solve().objective)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda p: p.penalized(0), "penalty"),
        (lambda p: p.penalized(np.inf), "finite"),
        (lambda p: p.mean_cvar(alpha=95), "alpha"),
        (lambda p: p.mean_cvar(weight=2), "weight"),
        (lambda p: p.mean_cvar().mean_cvar(), "already"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(tl.InputError, match=message):
        change(newsvendor([10, 50])[0])
