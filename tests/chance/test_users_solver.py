"""The programs of "extensive" and "big_m" in a solver of the user's choice."""

import cvxpy as cp
import numpy as np
import pytest

import thesis_lib as tl


def packing(integer=False, conic=False, size=3):
    x, a = cp.Variable(size, nonneg=True, integer=integer), cp.Parameter(size)
    load = a @ x + (cp.norm(x) if conic else 0)
    data = np.random.default_rng(1).uniform(0.5, 2, (25, size))
    return tl.ChanceProblem(cp.Maximize(np.linspace(4, 5, size) @ x), [], [load <= 50], {a: data}), x, a


@pytest.mark.parametrize(
    ("solver", "options"), [("SCIPY", {}), ("HIGHS", {"integer": True}), ("CLARABEL", {"conic": True})]
)
def test_the_extensive_form_has_the_same_answer(solver, options):
    problem, *_ = packing(**options)
    ours, theirs = problem.solve("extensive"), problem.solve("extensive", solver=solver)
    assert (theirs.status, theirs.engine) == ("optimal", solver)
    assert theirs.objective == pytest.approx(ours.objective, rel=1e-6)
    assert "integer" in options or list(theirs.support) == list(ours.support)


@pytest.mark.parametrize("solver", sorted({"HIGHS", "SCIP", "SCIPY"} & set(cp.installed_solvers())))
def test_the_best_removal_is_the_same(solver):
    problem, *_ = packing(size=8)
    ours, theirs = problem.solve("big_m", discard=4), problem.solve("big_m", discard=4, solver=solver)
    assert (theirs.status, theirs.engine) == ("optimal", f"exact search with {solver}")
    assert theirs.objective == pytest.approx(ours.objective, rel=1e-7)
    assert theirs.bound == pytest.approx(theirs.objective, rel=1e-6)


def test_verdicts_and_coarse_answers_are_checked():
    problem, x, a = packing(conic=True)
    with pytest.raises(tl.SolverError, match="short of the optimum"):
        problem.solve("extensive", solver="CLARABEL", solver_options={"tol_gap_rel": 0.1, "tol_feas": 0.1})
    with pytest.raises(tl.InputError, match="'extensive' or 'big_m'"):
        problem.solve(solver="HIGHS")
    for row, status in ((a @ x <= -1, "infeasible"), (a @ x >= 1, "unbounded")):
        other = tl.ChanceProblem(cp.Maximize(cp.sum(x)), [], [row], {a: np.ones((2, 3))})
        assert other.solve("extensive", solver="HIGHS").status == status
