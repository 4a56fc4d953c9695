"""Pool & Discard against section 4.3 of the thesis written plainly, and "auto" on realistic models.

python -m benchmarks.bench_chance               everything
python -m benchmarks.bench_chance power svm     some of: compilation, portfolio, pooling, nonlinear, power,
                                                growth, or one model of the last
"""

import os
import subprocess
import sys
import tempfile
from functools import partial

import cvxpy as cp
import highspy
import numpy as np

import thesis_lib as tl
from benchmarks.harness import Results, best_time, peak_allocation, shared_model, testsets
from thesis_lib.studies.portfolio import sample_returns

DELTA, GAMMA = 1e-9, 1e-7
MODELS = ("transport", "hydro", "hydro_tight", "discrete_capacity", "expected_cost", "dcopf30", "dcopf118")
MODELS += ("var_portfolio", "rare_losses", "svm", "ellipsoid", "knapsack", "staffing", "var_cardinality")
MEMORY = ("transport", "dcopf30", "ellipsoid")  # Tracing takes a second, slower solve.


def portfolio(returns, **options):
    n = returns.shape[1]
    x, t, r = cp.Variable(n, nonneg=True), cp.Variable(), cp.Parameter(n)
    problem = tl.ChanceProblem(cp.Maximize(t), [cp.sum(x) <= 1], [t <= r @ x], {r: returns})
    return problem.solve(progress=False, **options)


def plain_portfolio(returns, k):
    """One hot-started HiGHS model, and a full scan after each solve. The pool is shared by all trials."""
    n, infinity = returns.shape[1], highspy.kHighsInf
    highs, columns = highspy.Highs(), np.arange(n + 1, dtype=np.int32)
    for name, value in {
        "output_flag": False,
        "presolve": "off",
        "primal_feasibility_tolerance": DELTA,
    }.items():
        highs.setOptionValue(name, value)
    highs.addVars(n + 1, np.append(np.zeros(n), -infinity), np.append(np.ones(n), returns.max()))
    highs.changeColCost(n, -1.0)
    highs.addRow(-infinity, 1.0, n, columns[:n], np.ones(n))
    pool, removed = [], []

    def pooling(ignored):
        while True:
            highs.run()
            solution = highs.getSolution()
            z = np.array(solution.col_value)
            values = returns @ z[:n]
            values[ignored] = np.inf
            worst = int(values.argmin())
            if z[n] - values[worst] <= DELTA or worst in pool:
                return z[n], np.array(solution.row_dual[1:]), values - z[n]
            highs.addRow(-infinity, 0.0, n + 1, columns, np.append(-returns[worst], 1.0))
            pool.append(worst)

    value, duals, slacks = pooling(removed)
    for _ in range(k):
        trials = {}
        for place in np.flatnonzero(-duals > GAMMA).tolist():
            highs.changeRowBounds(1 + place, -infinity, infinity)
            trials[place] = pooling([*removed, pool[place]])[0]
            highs.changeRowBounds(1 + place, -infinity, 0.0)
        best = max(trials, key=trials.get)
        removed.append(pool[best])
        highs.changeRowBounds(1 + best, -infinity, infinity)
        value, duals, slacks = pooling(removed)
        support = np.count_nonzero(duals)
        if len(pool) > 3 * support:  # The fastest pool size that we found for this baseline.
            stale = np.sort(np.argsort(slacks[pool])[2 * support :]).astype(np.int32)
            highs.deleteRows(len(stale), 1 + stale)
            pool[:], duals = np.delete(pool, stale).tolist(), np.delete(duals, stale)
    return value, removed


def quadratic(samples, k):
    x, xi = cp.Variable(samples.shape[2], nonneg=True), cp.Parameter(samples.shape[1:])
    problem = tl.ChanceProblem(
        cp.Minimize(-cp.sum(x)), [], [cp.square(xi) @ cp.square(x) <= 100], {xi: samples}
    )
    return problem.solve(discard=k, progress=False)


def plain_quadratic(samples, k):
    """A loop of cvxpy solves, each with the pooled scenarios as one vectorized constraint."""
    squares, x = samples**2, cp.Variable(samples.shape[2], nonneg=True)

    def pooling(pool, ignored):
        while True:
            rows = np.vstack(squares[pool]) @ cp.square(x) <= 100
            problem = cp.Problem(cp.Minimize(-cp.sum(x)), [rows])
            problem.solve(cp.CLARABEL)
            slacks = (squares.reshape(-1, x.size) @ x.value**2).reshape(len(squares), -1).max(axis=1) - 100
            slacks[ignored] = -np.inf
            if slacks.max() <= 1e-6 or slacks.argmax() in pool:
                return problem.value, pool, rows.dual_value.reshape(len(pool), -1).max(axis=1)
            pool = [*pool, int(slacks.argmax())]

    removed, (value, pool, duals) = [], pooling([0], [])
    for _ in range(k):
        support = [i for i, dual in zip(pool, duals, strict=True) if dual > 1e-5]
        trials = {i: pooling([j for j in pool if j != i], [*removed, i]) for i in support}
        removed.append(min(trials, key=lambda i: trials[i][0]))
        value, pool, duals = trials[removed[-1]]
    return value, removed


def compilation(results):
    script = (
        "import time; from benchmarks.bench_chance import *; start = time.perf_counter(); "
        "portfolio(sample_returns(5, 100, 0), discard=2); print(time.perf_counter() - start)"
    )
    with tempfile.TemporaryDirectory() as cache:
        for case in ("first solve ever, which compiles the simplex", "first solve of a later process"):
            environment = os.environ | {"NUMBA_CACHE_DIR": cache}
            results.add(
                case, ours=float(subprocess.check_output([sys.executable, "-c", script], env=environment))
            )


def discarding(results, n, count, k, target):
    returns = sample_returns(n, count, 0)
    result, ours = best_time(lambda: portfolio(returns, discard=k))
    (value, removed), plain = best_time(lambda: plain_portfolio(returns, k), repeat=1)
    assert abs(value - result.objective) < 1e-8, (value, result.objective)
    assert set(removed) == set(result.path["scenario"])
    results.speedup(f"4.4, n = {n}, S = {count:,}, k = {k:,}", ours=ours, baseline=plain, target=target)


def pooling(results):
    large, x = sample_returns(30, 1_000_000, 0), np.full(30, 1 / 30)
    small = large[:100_000].copy()
    product = best_time(lambda: large @ x, repeat=7)[1]
    times = [best_time(lambda data=data: portfolio(data), repeat=7)[1] for data in (small, large)]
    peaks = [peak_allocation(lambda data=data: portfolio(data)) for data in (small, large)]
    megabytes = [f"{size / 1e6:.1f} MB" for size in (*peaks, large.nbytes)]
    for case, ours, baseline, ratio, most in (
        ("pooling, n = 30, S = 1,000,000, against one product", times[1], product, times[1] / product, 10),
        ("its extra memory, against the data", megabytes[1], megabytes[2], peaks[1] / large.nbytes, 0.5),
        ("its time, against S = 100,000", times[1], times[0], times[1] / times[0], 12),
        ("its extra memory, against S = 100,000", megabytes[1], megabytes[0], peaks[1] / peaks[0], 12),
    ):
        results.add(
            case, ours=ours, baseline=baseline, measured=f"{ratio:.2f}", target=f"≤ {most}", met=ratio <= most
        )


def nonlinear(results):
    samples = np.random.default_rng(0).standard_normal((10_000, 10, 10))
    result, ours = best_time(lambda: quadratic(samples, 1000), repeat=1)
    start = best_time(lambda: plain_quadratic(samples, 0), repeat=1)[1]
    (value, _), plain = best_time(lambda: plain_quadratic(samples, 30), repeat=1)
    assert abs(value - result.trade_off["objective"][30]) < 1e-5
    case = "4.6, n = m = 10, S = 10,000, k = 1,000, per removal"
    results.speedup(case, ours=ours / 1000, baseline=(plain - start) / 30, target=15)


def cvar(results):
    returns = sample_returns(30, 100_000, 0)
    ours = best_time(lambda: portfolio(returns, method="cvar", epsilon=0.01))[1]
    results.add("CVaR, n = 30, S = 100,000, epsilon = 0.01", ours=ours)


def built(name, count):
    """The arguments of a model beside the public test sets, and its own count of violated scenarios."""
    model = shared_model("chance", name)
    arguments = model.build(count, 0)
    return arguments, lambda: model.violations(arguments)


def power(results):
    """The objectives to beat are those of plain removal in batches by multipliers."""
    for name, plain in (("dcopf30", 26_923.6), ("dcopf118", 92_205.5)):
        arguments, violations = built(name, 2000)
        problem = tl.ChanceProblem(**arguments)
        alone = best_time(lambda problem=problem: problem.solve(progress=False))[1]
        result, ours = best_time(
            lambda problem=problem: problem.solve("auto", discard=100, progress=False), 1
        )
        assert result.status == "optimal" and violations() <= 100
        results.add(
            f"`{name}`, S = 2,000, k = 100, against pooling alone",
            ours=ours,
            baseline=alone,
            measured=f"objective {result.objective:,.1f}",
            target=f"≤ {10 * alone + 2:.1f} s, ≤ {plain:,.1f}",
            met=ours <= 10 * alone + 2 and result.objective <= plain,
        )


def growth(results, names=MODELS):
    """Four times the scenarios, with 5% removed. The real prices have fewer than 10,000 days."""
    for name in names:
        found = []
        for count in (2500, 10_000):
            arguments, violations = built(name, count)
            k = len(next(iter(arguments["scenarios"].values()))) // 20
            solve = partial(tl.ChanceProblem(**arguments).solve, "auto", discard=k, progress=False)
            result, seconds = best_time(solve, 1)
            assert result.status == "unbounded" or violations() <= k
            found.append((seconds, peak_allocation(solve) if name in MEMORY else np.nan))
        time, memory = np.divide(found[1], found[0])
        used = f", {found[1][1] / 1e6:.0f} MB, {memory:.1f}× the memory" if name in MEMORY else ""
        results.add(
            f"`{name}`, 10,000 scenarios against 2,500: {result.status}, {result.objective:,.6g}",
            ours=found[1][0],
            baseline=found[0][0],
            measured=f"{time:.1f}× the time{used}",
            target="≤ 6×",
            met=time <= 6 and not memory > 6,
        )


if __name__ == "__main__":
    results = Results("chance")
    parts = sys.argv[1:] or ["compilation", "portfolio", "pooling", "nonlinear", "power", "growth"]
    if "compilation" in parts:
        compilation(results)
    portfolio(sample_returns(5, 100, 0), discard=2)
    if "portfolio" in parts:
        discarding(results, 30, 100_000, 1000, target=80)
        discarding(results, 300, 2154, 21, target=8)
    if "pooling" in parts:
        pooling(results)
        cvar(results)
    if "nonlinear" in parts:
        nonlinear(results)
    if "power" in parts and testsets():
        power(results)
    if testsets():
        growth(results, [name for name in MODELS if name in parts or "growth" in parts])
