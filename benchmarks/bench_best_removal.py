"""The best removal and its bound, against integer programs written by hand for HiGHS."""

import argparse
import time

import cvxpy as cp
import numpy as np
import scipy.io
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, milp

import thesis_lib as tl
from benchmarks.harness import Results, best_time, peak_allocation, shared_model, testsets

PUBLISHED_OPTIMA = {1: 45_264_019, 2: 43_015_581}
SIDES = ["transport", "hydro", "hydro_tight", "discrete_capacity", "expected_cost", "staffing"]
INTEGERS = ["knapsack", "var_cardinality"]
OTHERS = ["dcopf30", "dcopf118", "var_portfolio", "rare_losses", "svm", "ellipsoid"]


def transport(costs, supplies, demands, k):
    ship, demand = cp.Variable(costs.shape, nonneg=True), cp.Parameter(costs.shape[1])
    return tl.ChanceProblem(
        cp.Minimize(cp.sum(cp.multiply(costs, ship))),
        [cp.sum(ship, axis=1) <= supplies],
        [cp.sum(ship, axis=0) >= demand],
        {demand: demands},
    ).solve("auto", discard=k, progress=False)


def mixing_by_hand(costs, supplies, demands, k):
    """The extended formulation of Luedtke, Ahmed and Nemhauser on sparse arrays. Its columns are x, z, w."""
    (suppliers, customers), n = costs.shape, costs.size
    order = np.argsort(-demands, axis=0)[: k + 1]
    heights = np.take_along_axis(demands, order, axis=0)
    used, z = np.unique(order[:k], return_inverse=True)
    w = n + len(used) + np.arange(k * customers).reshape(k, customers)
    column = sp.eye_array(w.max() + 1, format="csr")
    drops = sp.csr_array(
        ((heights[:-1] - heights[1:]).ravel(), (np.tile(np.arange(customers), k), w.ravel())),
    )
    received = sp.kron(np.ones((1, suppliers)), sp.eye_array(customers)) @ column[:n]
    is_z = np.isin(np.arange(column.shape[0]), n + np.arange(len(used)))
    constraints = [
        LinearConstraint(sp.kron(sp.eye_array(suppliers), np.ones((1, customers))) @ column[:n], ub=supplies),
        LinearConstraint(received + drops, lb=heights[0]),
        LinearConstraint(column[w[1:].ravel()] - column[w[:-1].ravel()], ub=0),
        LinearConstraint(column[w.ravel()] - column[n + z.ravel()], ub=0),
        LinearConstraint(is_z.astype(float), ub=k),
    ]
    upper = np.where(np.arange(len(is_z)) < n, np.inf, 1.0)
    cost = np.pad(costs.ravel(), (0, len(is_z) - n))
    options = {"mip_rel_gap": 1e-9}
    return milp(cost, constraints=constraints, integrality=is_z, bounds=Bounds(0, upper), options=options).fun


def published(results, arguments):
    for number, optimum in PUBLISHED_OPTIMA.items():
        data = scipy.io.loadmat(testsets() / "transport" / f"indtrans40-100-2000-{number}.mat")
        instance = [
            array.astype(float) for array in (data["C"], data["theta"][:, 0], data["train_samples"][:1000])
        ]
        result, ours = best_time(lambda instance=instance: transport(*instance, 50))
        value, baseline = best_time(lambda instance=instance: mixing_by_hand(*instance, 50))
        assert np.allclose([result.objective, result.bound, value], optimum, rtol=1e-8, atol=0)
        results.add(
            f"published transport {number}, 1,000 scenarios, k = 50, proven",
            ours=ours,
            baseline=baseline,
            measured=f"{ours / baseline:.2f} times",
            target="at most 2 times",
            met=ours <= 2 * baseline,
        )


def solved(name, count, **options):
    """The result, once the model's own check has counted its violations."""
    model = shared_model("chance", name)
    arguments = model.build(count, 0)
    k = len(next(iter(arguments["scenarios"].values()))) // 20
    started = time.perf_counter()
    result = tl.ChanceProblem(**arguments).solve("auto", discard=k, progress=False, **options)
    seconds = time.perf_counter() - started
    assert result.status == "unbounded" or model.violations(arguments) <= k
    return result, seconds


def described(result):
    if result.status != "optimal":
        return result.status
    return f"{result.objective:.8g}, bound {result.bound:.8g}, gap {result.gap:.3%}"


def small(results, arguments):
    """A gap of at most 0.5% proves the target. With a wider one, a longer search is the judge."""
    for name in arguments.only or SIDES + INTEGERS + OTHERS:
        result, seconds = solved(name, 500)
        reference, distance = "", result.gap
        if result.gap > 0.005:
            longer, _ = solved(name, 500, gap=0.0, time_limit=arguments.patience)
            reference = f"after {arguments.patience:g} s: {described(longer)}"
            distance = abs(result.objective / longer.objective - 1)
            if distance <= 0.005 < longer.gap:
                distance = None
        results.add(
            f"{name}, 500 scenarios, k = 25",
            ours=seconds,
            baseline=reference,
            measured=described(result),
            target="the best is not proven" if distance is None else "within 0.5% of the best",
            met=None if distance is None else distance <= 0.005,
        )


def large(results, arguments):
    for name in arguments.only or SIDES + INTEGERS:
        (_, quarter), (result, seconds) = solved(name, 2500), solved(name, 10_000)
        measured = f"{described(result)}; {seconds / quarter:.1f} times the time of 2,500"
        if arguments.memory:
            peaks = [peak_allocation(lambda name=name, n=n: solved(name, n)) for n in (2500, 10_000)]
            measured += f"; {peaks[1] / 1e6:.0f} MB against {peaks[0] / 1e6:.0f} MB"
        results.add(
            f"{name}, 10,000 scenarios, 5%",
            ours=seconds,
            baseline=quarter,
            measured=measured,
            target="an answer",
            met=result.status == "optimal",
        )


PARTS = {"published": published, "small": small, "large": large}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}")
    parser.add_argument("--only", nargs="+", choices=SIDES + INTEGERS + OTHERS, metavar="MODEL")
    parser.add_argument("--patience", type=float, default=15, help="seconds for the longer search")
    parser.add_argument("--memory", action="store_true", help="solve the large models again for their memory")
    arguments = parser.parse_args()
    if testsets() is None or not (testsets().parent / "models").is_dir():
        return print("Skipped: there is no folder of models beside THESIS_LIB_TESTSETS.")
    solved("discrete_capacity", 100)  # This loads the kernels.
    results = Results("best_removal")
    for part in arguments.parts or PARTS:
        PARTS[part](results, arguments)


if __name__ == "__main__":
    main()
