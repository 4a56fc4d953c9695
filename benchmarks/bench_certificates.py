"""How much of the risk budget the certificates spend, and how often they fail.

python -m benchmarks.bench_certificates                  everything
python -m benchmarks.bench_certificates portfolio        one part: models, portfolio or simulation
python -m benchmarks.bench_certificates hydro knapsack   some of the models beside the public test sets
"""

import sys

import cvxpy as cp
import numpy as np
from scipy import stats

import thesis_lib as tl
from benchmarks.harness import Results, best_time, shared_model, testsets
from thesis_lib.studies.portfolio import exact_optimum, exact_violation, sample_returns

EPSILON, BETA, SCENARIOS, FRESH = 0.05, 1e-6, 20_000, 200_000
SMOOTH = ("transport", "hydro", "hydro_tight", "expected_cost", "dcopf30", "dcopf118", "svm", "ellipsoid")
OTHERS = ("discrete_capacity", "rare_losses", "var_portfolio", "knapsack", "staffing", "var_cardinality")


def risk_used(results, name):
    """The risk is counted by the model's own NumPy code, on scenarios of other seeds."""
    model = shared_model("chance", name)
    arguments = model.build(SCENARIOS, 0)
    problem = tl.ChanceProblem(**arguments)
    result, seconds = best_time(lambda: problem.solve("auto", epsilon=EPSILON, beta=BETA, progress=False), 1)
    shares, has_all_days = [], len(next(iter(arguments["scenarios"].values()))) < SCENARIOS
    for seed in range(1, 1 + FRESH // SCENARIOS):
        fresh = model.build(SCENARIOS, seed)["scenarios"]
        shares.append(model.violations(arguments | {"scenarios": fresh}) / len(next(iter(fresh.values()))))
    risk, least = np.mean(shares), 0.7 * EPSILON if name in SMOOTH else 0.0
    results.add(
        f"`{name}`, by {result.certificate}: objective {result.objective:,.6g}",
        ours=seconds,
        measured=f"risk {risk:.2%}" + (", on the days that it saw" if has_all_days else ""),
        target=f"{least:.1%} to {EPSILON:.0%}",
        met=least <= risk <= EPSILON and result.violation_bound() == EPSILON,
    )


def portfolio(returns):
    n = returns.shape[1]
    x, t, r = cp.Variable(n, nonneg=True), cp.Variable(), cp.Parameter(n)
    return tl.ChanceProblem(cp.Maximize(t), [cp.sum(x) <= 1], [t <= r @ x], {r: returns}), x, t, r


def gaussian_portfolio(results):
    """The true risk and the true optimum are known, by (4.4.2). Means of three samples."""
    for certificate in ("theorem", "hold_out"):
        found = []
        for seed in range(3):
            problem, x, t, _ = portfolio(sample_returns(100, 10_000, seed))
            result = problem.solve(
                "auto", epsilon=EPSILON, beta=BETA, certificate=certificate, progress=False
            )
            loss = exact_optimum(100, EPSILON) - result.objective
            found.append((result.seconds, exact_violation(x.value, t.value), loss))
        seconds, risk, loss = np.mean(found, axis=0)
        case = f"100 assets, 10,000 scenarios, by {certificate}"
        results.add(case, ours=seconds, measured=f"risk {risk:.2%}, loss {loss:.4f}")


def simulation(results, runs=100, epsilon=0.1, beta=0.2, size=1000):
    """How often the true risk exceeds what was promised, on portfolios of three assets."""
    half, most = size // 2, stats.binom.ppf(0.99, runs, beta)
    risks = {"theorem": [], "hold_out": [], "validation, with no margin": []}
    outside = 0
    for seed in range(runs):
        returns = sample_returns(4, size, seed)
        returns[:, 0] = 0.0  # The first asset is cash, which would allow a portfolio with no risk at all.
        problem, x, t, _ = portfolio(returns)
        for certificate in ("theorem", "hold_out"):
            problem.solve(epsilon=epsilon, beta=beta, certificate=certificate)
            risks[certificate].append(exact_violation(x.value, t.value))
        low, high = tl.chance.risk_interval(len(problem.solve().support), size, beta)
        outside += not low <= exact_violation(x.value, t.value) <= high
        problem, x, t, r = portfolio(returns[:half])
        problem.solve(epsilon=epsilon, validation={r: returns[half:]})
        risks["validation, with no margin"].append(exact_violation(x.value, t.value))
    failures = {name: np.count_nonzero(np.array(own) > epsilon) for name, own in risks.items()}
    for name, count in (failures | {"wait-and-judge": outside}).items():
        is_certificate = not name.startswith("validation")
        results.add(
            f"{runs} samples at β = {beta}: {name}",
            ours=f"mean risk {np.mean(risks[name]):.1%}" if name in risks else "",
            measured=f"fails in {count / runs:.1%}",
            target=f"{'at most' if is_certificate else 'more than'} {most / runs:.1%}",
            met=(count <= most) == is_certificate,
        )


def main(wanted):
    results = Results("certificates")
    for name in (*SMOOTH, *OTHERS) if testsets() else ():
        if not wanted or wanted & {name, "models"}:
            risk_used(results, name)
    for name, part in (("portfolio", gaussian_portfolio), ("simulation", simulation)):
        if not wanted or name in wanted:
            part(results)


if __name__ == "__main__":
    main(set(sys.argv[1:]))
