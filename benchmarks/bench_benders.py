"""Generalized Benders decomposition on the two examples of chapter 2.

Every time includes building the model. The large instance runs in processes of its own, for peak memory.
"""

import multiprocessing
import time
import warnings
from functools import partial

import cvxpy as cp
import numpy as np

from benchmarks.harness import Results, best_time, peak_resident
from thesis_lib._engine.two_stage.oracles.passes import oracle_for
from thesis_lib._engine.two_stage.search import Search
from thesis_lib._engine.two_stage.settings import Settings
from thesis_lib.studies import examples

GAP = 1e-6
TEXTBOOK_SCENARIOS = 500
# Clarabel's defaults, and the settings with which it gets furthest on many exponential cones.
PATIENT = {"min_switch_step_length": 1e-3, "max_iter": 600}


def ours(example, count, workers=None):
    problem = examples.example_1(count) if example == 1 else examples.example_2(count)
    result = problem.solve(gap=GAP, workers=workers, progress=False)
    assert result.status == "optimal"
    return result.objective


def scenario_data(example, count):
    """q, T and h of the constraints T x - y <= h."""
    if example == 2:
        q, h, T = examples.example_2_data(count)
        return q, T, h
    q, shifts = examples.example_1_data(count)
    return q, np.broadcast_to(np.eye(2), (count, 2, 2)), -shifts


def first_stage(example):
    first = (examples.example_1_stages if example == 1 else examples.example_2_stages)(1)[0]
    return first.variables()[0], first.objective.expr, first.constraints


def textbook(example, count):
    """Section 2.3.2 with one solve of a parametrized (DPP) cvxpy problem per scenario."""
    q, T, h = scenario_data(example, count)
    x, cost, constraints = first_stage(example)
    y, weights, limit = cp.Variable(x.size), cp.Parameter(x.size, nonneg=True), cp.Parameter(x.size)
    objective = weights[0] * cp.exp(y[0]) + weights[1] * y[1] ** 4
    if example == 2:
        objective += weights[2] * (y[2] - 2) ** 2 + cp.abs(weights[3] * y[3] + weights[4] * y[4])
        q[:, 4] *= q[:, 3]
    link = -y <= limit
    subproblem = cp.Problem(cp.Minimize(objective), [link])
    theta, upper = cp.Variable(nonneg=True), np.inf  # both examples have nonnegative recourse
    while True:
        lower = cp.Problem(cp.Minimize(cost + theta), constraints).solve(cp.CLARABEL)
        if upper - lower <= GAP * abs(lower):
            return upper
        value, slope = 0.0, 0.0
        for k in range(count):
            weights.value, limit.value = q[k], h[k] - T[k] @ x.value
            value += subproblem.solve(cp.CLARABEL) / count
            slope += link.dual_value @ T[k] / count
        upper = min(upper, cost.value + value)
        constraints = [*constraints, theta >= value + slope @ (x - x.value)]


def extensive(example, count, scale, settings):
    """The vectorized extensive form with its objective times `scale`. NaN if Clarabel fails."""
    q, T, h = scenario_data(example, count)
    x, cost, constraints = first_stage(example)
    y = cp.Variable((count, x.size))
    recourse = q[:, 0] @ cp.exp(y[:, 0]) + q[:, 1] @ y[:, 1] ** 4
    if example == 2:
        recourse += q[:, 2] @ (y[:, 2] - 2) ** 2 + q[:, 3] @ cp.abs(y[:, 3] + cp.multiply(q[:, 4], y[:, 4]))
    link = T.reshape(-1, x.size) @ x - cp.vec(y, order="C") <= h.ravel()
    problem = cp.Problem(cp.Minimize(scale * (cost + recourse / count)), [*constraints, link])
    try:
        return problem.solve(cp.CLARABEL, **settings) / scale
    except cp.SolverError:
        return np.nan


def best_extensive(example, count, optimum):
    """The seconds of the fastest attempt that is right to ten times the gap, else of the fastest at all."""
    attempts = []
    for scale, settings in ((1, {}), (count**0.5, {}), (count, {}), (count, PATIENT)):
        value, seconds = best_time(lambda a=scale, b=settings: extensive(example, count, a, b), repeat=1)
        attempts.append((not abs(value - optimum) <= 10 * GAP * optimum, seconds))
        print(f"  extensive form times {scale:.0f} {settings}: {value:.6f} in {seconds:.1f} s", flush=True)
    failed, seconds = min(attempts)
    return seconds, " (no attempt succeeded)" if failed else ""


def measured(function, *arguments):
    warnings.simplefilter("ignore")
    start = time.perf_counter()
    value = function(*arguments)
    return value, time.perf_counter() - start, peak_resident() / 2**20


def in_own_process(function, *arguments):
    """The value, the seconds and the peak megabytes."""
    with multiprocessing.get_context("forkserver").Pool(1) as pool:
        return pool.apply(measured, (function, *arguments))


def large_instance(results, count=60_000):
    optimum, case = examples.example_1_optimum(count)[0], f"example 1, K = {count:,}"
    value, seconds, memory = in_own_process(ours, 1, count, 2)
    error = abs(value - optimum) / optimum
    results.add(
        f"{case}: objective against the closed form",
        ours=f"{value:.6f}",
        baseline=f"{optimum:.6f}",
        measured=f"{error:.0e}",
        target=f"{GAP:.0e}",
        met=error <= GAP,
    )
    theirs, their_seconds, their_memory = in_own_process(extensive, 1, count, count, {})
    outcome = "fails" if np.isnan(theirs) else f"gives {theirs:.6f}"
    results.speedup(
        f"{case}: extensive form, which {outcome}", ours=seconds, baseline=their_seconds, target=6
    )
    results.add(
        f"{case}: peak memory",
        ours=f"{memory:,.0f} MB",
        baseline=f"{their_memory:,.0f} MB",
        measured=f"{memory / their_memory:.2f}",
        target="0.5",
        met=memory <= their_memory / 2,
    )
    for example in (1, 2):
        (one, slow), (two, fast) = (best_time(partial(ours, example, count, workers)) for workers in (1, 2))
        assert one == two
        case = f"example {example}, K = {count:,}: two workers against one"
        results.speedup(case, ours=fast, baseline=slow, target=1.6)


def kernel(results, count=6000):
    """One pass on one thread, which is what the compiled interior-point method is for."""
    for number, problem in enumerate((examples.example_1(count), examples.example_2(count)), start=1):
        program, scenarios = problem._model.program, np.arange(count)
        x = problem.solve(progress=False).first_stage["x"]
        compiled = oracle_for(program, Search(Settings()))
        bunched = oracle_for(program, Search(Settings(bunch_size=compiled.bunch_size)))
        fast, slow = (best_time(partial(o.solve, x, scenarios), repeat=2)[1] for o in (compiled, bunched))
        case = f"example {number}, one pass over {count:,}: compiled kernel against Clarabel in bunches"
        results.add(case, ours=fast, baseline=slow, measured=f"{slow / fast:.1f}×")


def main():
    warnings.simplefilter("ignore")
    results = Results("benders")
    kernel(results)  # first, so that numba has compiled it
    large_instance(results)
    for example, count in ((1, 6000), (2, 7500)):
        case = f"example {example}, K = {count:,}"
        optimum, seconds = best_time(lambda e=example, k=count: ours(e, k))
        value, slow = best_time(lambda e=example: textbook(e, TEXTBOOK_SCENARIOS), repeat=1)
        assert abs(value - ours(example, TEXTBOOK_SCENARIOS)) <= 3 * GAP * value
        results.speedup(
            f"{case}: textbook GBD", ours=seconds, baseline=slow * count / TEXTBOOK_SCENARIOS, target=20
        )
        baseline, remark = best_extensive(example, count, optimum)
        results.speedup(f"{case}: extensive form{remark}", ours=seconds, baseline=baseline, target=1)


if __name__ == "__main__":
    main()
