"""`ChanceProblem` as a user meets it: the four ways to solve, statuses, limits and errors."""

import subprocess
import sys
import time

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import thesis_lib as tl
from thesis_lib.chance import most_discards
from thesis_lib.studies.portfolio import exact_violation, sample_returns

x, t, r = cp.Variable(4, nonneg=True, name="x"), cp.Variable(name="t"), cp.Parameter(4, name="r")
y, a = cp.Variable(name="y"), cp.Parameter(name="a")
RETURNS = sample_returns(5, 3000, 0)[:, 1:]


def portfolio(returns=RETURNS):
    return tl.ChanceProblem(cp.Maximize(t), [cp.sum(x) <= 1], [t <= r @ x], {r: returns})


def test_a_solve_fills_in_the_variables_and_the_path():
    result = portfolio().solve(discard=20)
    assert (result.status, len(result.path), len(result.trade_off)) == ("optimal", 20, 21)
    assert result.objective == t.value == result.values(t)[-1] == result.path["objective"].iloc[-1]
    assert result.trade_off["objective"].is_monotonic_increasing
    assert sorted(result.discarded) == np.flatnonzero(RETURNS @ x.value < t.value - 1e-9).tolist()
    assert sorted(result.support) == np.flatnonzero(abs(RETURNS @ x.value - t.value) < 1e-9).tolist()


def test_epsilon_and_beta_remove_what_the_theorem_allows():
    result = portfolio().solve(epsilon=0.05, beta=1e-4)
    assert len(result.discarded) == most_discards(3000, 0.05, 1e-4, 5) > 0
    assert result.violation_bound() == 0.05
    assert "at most 0.05 " in result.guarantee()
    assert exact_violation(np.append(0, x.value), t.value) < 0.05


def test_scenarios_put_back_are_replaced_when_the_theorem_sets_k():
    weights, returns = cp.Variable(30, nonneg=True), cp.Parameter(30)
    problem = tl.ChanceProblem(
        cp.Maximize(t),
        [cp.sum(weights) <= 1],
        [t <= returns @ weights],
        {returns: sample_returns(30, 20_000, 0)},
    )
    result, k = problem.solve(epsilon=0.04), most_discards(20_000, 0.04, 1e-6, 31)
    assert len(problem.solve(discard=k).discarded) < len(result.discarded) == k < len(result.path)
    assert result.violation_bound() == 0.04


def test_validation_stops_before_the_violation_passes_epsilon():
    held_out = sample_returns(5, 20_000, 1)[:, 1:]
    problem = portfolio()
    result = problem.solve(epsilon=0.02, validation={r: held_out})
    share = np.mean(held_out @ x.value < t.value)
    estimate = problem.violation({r: held_out}, confidence=0.99)
    assert estimate.low < estimate.probability == share == result.path["violation"].iloc[-1] <= 0.02
    assert (
        problem.solve(discard=len(result.path) + 1, validation={r: held_out}).path["violation"].iloc[-1]
        > 0.02
    )
    # A number of removals that was not fixed beforehand earns a weaker guarantee.
    assert result.violation_bound() > problem.solve(discard=len(result.path)).violation_bound()
    assert "validation" in result.plot().get_xlabel()
    with pytest.warns(UserWarning, match="more scenarios"):
        assert portfolio(RETURNS[:20]).solve(epsilon=0.001, validation={r: held_out}).path.empty


def test_no_guarantee_without_its_assumptions():
    few, tail = portfolio(RETURNS[:4]).solve(), portfolio().solve("cvar", epsilon=0.1)
    for result in (few, tail, portfolio().solve(time_limit=0)):
        assert result.violation_bound() is None
        assert result.guarantee().startswith("No guarantee")


@pytest.mark.parametrize("method", ["pool_discard", "linearized", "extensive", "big_m", "cvar"])
@pytest.mark.parametrize("curved", [False, True])
def test_unbounded_and_infeasible_problems(method, curved):
    base, epsilon = [cp.square(t) <= 1] if curved else [], 0.1 if method == "cvar" else None
    unbounded = tl.ChanceProblem(cp.Maximize(y), base, [a * y >= -1], {a: [1.0, 2.0]}).solve(
        method, epsilon=epsilon
    )
    assert (unbounded.status, unbounded.objective, y.value) == ("unbounded", np.inf, None)
    # The objective has a free direction here too, but there is no feasible point to follow it from.
    clash = tl.ChanceProblem(cp.Maximize(y), base, [t == a], {a: [0.0, 0.5]}).solve(method, epsilon=epsilon)
    assert (clash.status, clash.objective) == ("infeasible", -np.inf)


def test_one_rare_scenario_bounds_the_problem():
    problem = tl.ChanceProblem(cp.Maximize(y), [], [a * y <= 1], {a: np.append(-np.ones(50_000), 0.25)})
    assert problem.solve().objective == pytest.approx(4)
    assert problem.solve(discard=1).status == "unbounded"


@pytest.mark.parametrize("method", ["pool_discard", "linearized", "big_m"])
def test_infeasible_until_scenarios_are_removed(method):
    demand = [3.0, 50.0, 1.0, 4.0, 20.0, 2.0]
    problem = tl.ChanceProblem(cp.Minimize(y), [y <= 10], [y >= a], {a: demand})
    assert problem.solve(method, discard=1).status == "infeasible"
    result = problem.solve(method, discard=3)
    assert (result.objective, sorted(result.discarded)) == (pytest.approx(3), [1, 3, 4])


def test_the_cause_of_infeasibility_is_named():
    short = tl.ChanceProblem(cp.Minimize(y), [y <= 0], [y >= a], {a: [1, 2, 3]})
    assert "greedy removal" in short.solve(discard=1).message
    hopeless = tl.ChanceProblem(cp.Minimize(y), [y <= 0, y >= 1], [y >= a], {a: [1, 2, 3]})
    assert "even without" in hopeless.solve(discard=1).message


def test_a_random_equality():
    result = tl.ChanceProblem(cp.Minimize(y), [], [y == a], {a: [2.0, 2.0, 7.0, 2.0]}).solve(discard=1)
    assert (result.objective, result.discarded.tolist()) == (pytest.approx(2), [2])


def test_tied_scenarios_go_together_or_are_put_back():
    problem = tl.ChanceProblem(cp.Minimize(y), [], [y >= a], {a: [5, 5, 5, 1, 2]})
    stuck, through = problem.solve(discard=2), problem.solve(discard=3)
    assert (stuck.objective, len(stuck.discarded), len(stuck.put_back)) == (5, 0, 2)
    assert (through.objective, sorted(through.discarded)) == (2, [0, 1, 2])


def test_frames_and_single_precision():
    single = RETURNS.astype(np.float32)
    expected = portfolio(single.astype(float)).solve(discard=5).objective
    for data in (single, pd.DataFrame(single), pd.DataFrame(single).astype("Float64"), single.tolist()):
        assert portfolio(data).solve(discard=5).objective == pytest.approx(expected, abs=1e-12)


def test_fixed_parameters_are_read_at_each_solve():
    budget = cp.Parameter(value=1.0)
    problem = tl.ChanceProblem(cp.Maximize(t), [cp.sum(x) <= budget], [t <= r @ x], {r: RETURNS})
    before = problem.solve().objective
    budget.value = 2.0
    assert problem.solve().objective == pytest.approx(2 * before)


def test_an_interruption_returns_the_removals_so_far():
    def press_ctrl_c(step):
        if len(step.removed) == 5:
            raise KeyboardInterrupt

    expected = portfolio().solve(discard=5)
    result = portfolio().solve(discard=100, callback=press_ctrl_c)
    assert (result.status, result.objective, t.value) == (
        "interrupted",
        expected.objective,
        expected.objective,
    )


def test_a_killed_solve_continues_to_the_same_answer(tmp_path):
    file, data = tmp_path / "run.json", tmp_path / "returns.npy"
    np.save(data, RETURNS)
    script = (
        "import sys, numpy as np, cvxpy as cp, thesis_lib as tl\n"
        "x, t, r = cp.Variable(4, nonneg=True), cp.Variable(), cp.Parameter(4)\n"
        "problem = tl.ChanceProblem(cp.Maximize(t), [cp.sum(x) <= 1], "
        "[t <= r @ x], {r: np.load(sys.argv[1])})\n"
        "problem.solve(discard=1200, tuned=False, checkpoint=sys.argv[2])"
    )
    with subprocess.Popen([sys.executable, "-c", script, data, file]) as process:
        while process.poll() is None and not (file.exists() and file.stat().st_size > 2000):
            time.sleep(0.01)
        process.kill()
    stopped = portfolio().solve(discard=1200, checkpoint=file, time_limit=0)
    assert (stopped.status, len(stopped.path) > 0) == ("time_limit", True)
    result, expected = portfolio().solve(discard=1200, checkpoint=file), portfolio().solve(discard=1200)
    assert result.path["scenario"].tolist() == expected.path["scenario"].tolist()
    with pytest.raises(tl.InputError, match="run.json is from a solve with other .*scenarios"):
        portfolio(RETURNS[::-1]).solve(discard=1200, checkpoint=file)
    file.write_text(file.read_text()[:-50])
    with pytest.raises(tl.InputError, match="damaged"):
        portfolio().solve(discard=1200, checkpoint=file)


@pytest.mark.parametrize("name", ["result.json", "result.csv"])
def test_a_result_loads_as_it_was_saved(tmp_path, name):
    result = portfolio().solve(discard=4)
    result.save(tmp_path / name)
    loaded = tl.load_result(tmp_path / name)
    assert (repr(loaded), loaded.guarantee()) == (repr(result), result.guarantee())
    pd.testing.assert_frame_equal(loaded.trade_off, result.trade_off)
    assert np.array_equal(loaded.values("x"), result.values(x))


def test_names_stay_text():
    named = cp.Variable(name="<b>$y$</b>")
    assert "&lt;b&gt;" in tl.ChanceProblem(cp.Minimize(named), [], [named >= a], {a: [1]})._repr_html_()


def spoiled(value):
    returns = RETURNS.copy()
    returns[17, 2] = value
    return returns


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: portfolio(spoiled(np.nan)), r"scenarios\[r\] is nan in scenario 17, position 2"),
        (
            lambda: portfolio(pd.DataFrame(spoiled(np.inf), columns=list("abcd"))),
            "inf in scenario 17.*column c",
        ),
        (lambda: portfolio(RETURNS.T), "Transpose"),
        (lambda: portfolio(RETURNS[:0]), "no scenarios"),
        (lambda: portfolio(pd.DataFrame({"day": ["Monday"]})), "'day' is not numeric"),
        (lambda: tl.ChanceProblem(cp.Maximize(t), [], [t <= r @ x + a], {r: RETURNS}), "a has neither"),
        (lambda: tl.ChanceProblem(cp.Maximize(t), [], [t <= r @ x + a], {r: RETURNS, a: [1]}), "same number"),
        (lambda: tl.ChanceProblem(cp.Maximize(t), [], [t <= cp.square(r @ x)], {r: RETURNS}), "not convex"),
        (lambda: tl.ChanceProblem(cp.Maximize(t**2), [], [t <= a], {a: [1]}), "not convex"),
        (lambda: tl.ChanceProblem(cp.Maximize(t), [], [True], {a: [1]}), r"chance_constraints\[0\]"),
        (lambda: portfolio().solve(discard=3000), "smaller than the number of scenarios"),
        (lambda: portfolio().solve(discard=-1), "whole number"),
        (lambda: portfolio().solve(epsilon=1), "between 0 and 1"),
        (lambda: portfolio().solve(epsilon=0.001), "Bring at least"),
        (lambda: portfolio().solve(epsilon=0.1, discard=3), "Give one"),
        (lambda: portfolio().solve("extensive", discard=3), "keeps every scenario"),
        (lambda: portfolio().solve("cvar"), "takes epsilon"),
        (lambda: portfolio().solve("fast"), "Choose one of"),
        (lambda: portfolio().solve(validation={a: [1]}), "same keys"),
        (lambda: portfolio().solve(workers=0), "workers"),
    ],
)
def test_bad_input_is_named(attempt, message):
    with pytest.raises(tl.InputError, match=message):
        attempt()
