"""Realistic two-stage models against their extensive forms in vectorized cvxpy.

The models are in the folder `models/two_stage` beside the public test sets. Each time runs from the cvxpy
model to the answer, and each answer is checked against the baseline's and against the listed optimum.

    python -m benchmarks.bench_models                     the listed sizes
    python -m benchmarks.bench_models small large         from 10 scenarios up, and ten times the listed ones
    python -m benchmarks.bench_models hard                three harder integer models, for 30 s each
    python -m benchmarks.bench_models --only tracking     some models
"""

import argparse
import multiprocessing
import statistics
import warnings
from typing import NamedTuple

import thesis_lib as tl
from benchmarks.harness import Results, best_time, peak_resident, shared_model, testsets


class Case(NamedTuple):
    """`solver` is the faster one on the extensive form at this size."""

    scenarios: int
    optimum: float
    solver: str = "CLARABEL"
    is_integer: bool = False


CASES = {
    "farmer": Case(5000, -111_250.495),
    "big_farmer": Case(1000, -931_594.987),
    "capacity_expansion": Case(200, 4.49572378e9),
    "newsvendor": Case(2000, 1_320_081.17),
    "must_serve": Case(500, 11_165_595.1),
    "tracking": Case(500, 12_597.0276),
    "covering_sdp": Case(500, 58.4477841),
    "hedging_cvar": Case(2000, 64_445_949, "HIGHS"),
    "wide_first_stage": Case(50, 11_627.1762),
    "portfolio_log": Case(500, 14.0190622),
    "facility_location": Case(200, 11_764_728.8, "HIGHS", is_integer=True),
    "service_level": Case(200, 86_907.2119, "HIGHS", is_integer=True),
}
# The best value listed for each harder integer model, at 200 scenarios.
HARD = {"facility_congestion": 7_798_707.78, "unit_commitment_quadratic": 453_398.0, "fleet_sizing": -1806.72}
HARD_SECONDS = 30
SMALL_SIZES = (10, 30, 100, 300)
# Two answers that are each within the gap of the optimum.
AGREEMENT = 2e-6


def ours(model, scenarios, **options):
    return tl.TwoStageProblem(**model.build(scenarios, 0)).solve(progress=False, **options)


def extensive(model, scenarios, solver, **options):
    """The solved problem. Integer ones are solved to our gap, which is tighter than the default of HiGHS."""
    problem = model.extensive(scenarios, 0)
    if problem.is_mixed_integer():
        options = {"mip_rel_gap": 1e-6} | options
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem.solve(solver, **options)
    return problem


def timed(function, enough=1.0):
    """The best of three runs, or one run if that takes `enough` seconds."""
    value, seconds = best_time(function, 1)
    return value, seconds if seconds >= enough else min(seconds, best_time(function, 2)[1])


def check(result, *optima):
    assert result.status == "optimal", result.status
    for optimum in optima:
        assert abs(result.objective - optimum) <= AGREEMENT * abs(optimum), (result.objective, optimum)


def listed(results, names):
    ratios = []
    for name in names:
        model, case = shared_model("two_stage", name), CASES[name]
        result, seconds = timed(lambda: ours(model, case.scenarios))  # noqa: B023
        problem, baseline = timed(lambda: extensive(model, case.scenarios, case.solver))  # noqa: B023
        check(result, case.optimum, problem.value)
        ratios.append(baseline / seconds)
        label = f"{name}, {case.scenarios:,} scenarios: {result.choices['method']}"
        results.add(label, ours=seconds, baseline=baseline, measured=f"{ratios[-1]:.1f}×")
    mean = statistics.geometric_mean(ratios)
    results.add(
        f"geometric mean of {len(names)}", ours="", measured=f"{mean:.1f}×", target="4×", met=mean >= 4
    )


def small(results, names):
    """Against the faster of Clarabel and HiGHS at each size."""
    for name in names:
        model, case = shared_model("two_stage", name), CASES[name]
        solvers = ["HIGHS"] if case.is_integer else ["CLARABEL"] + ["HIGHS"] * model.extensive(10, 0).is_lp()
        for size in (size for size in SMALL_SIZES if size < case.scenarios):
            result, seconds = timed(lambda: ours(model, size))  # noqa: B023
            runs = [timed(lambda: extensive(model, size, solver), 0.3) for solver in solvers]  # noqa: B023
            problem, baseline = min(runs, key=lambda run: run[1])
            check(result, problem.value)
            allowed = 1.25 * baseline + 0.1
            results.add(
                f"{name}, {size} scenarios: {result.choices['method']}",
                ours=seconds,
                baseline=baseline,
                measured=f"{baseline / seconds:.2f}×",
                target=f"{allowed:.3g} s",
                met=seconds <= allowed,
            )


def _growth(name):
    """The seconds at the listed size and at ten times that, and the process's peak memory in GB."""
    model, size = shared_model("two_stage", name), CASES[name].scenarios
    ours(model, size)
    _, seconds = timed(lambda: ours(model, size))
    result, longer = best_time(lambda: ours(model, 10 * size), 1)
    check(result)
    return seconds, longer, peak_resident() / 2**30


def large(results, names):
    for name in (name for name in names if not CASES[name].is_integer):
        with multiprocessing.get_context("spawn").Pool(1) as process:
            seconds, longer, memory = process.apply(_growth, [name])
        results.add(
            f"{name}, {10 * CASES[name].scenarios:,} scenarios against a tenth of them",
            ours=longer,
            baseline=seconds,
            measured=f"{longer / seconds:.1f} times, {memory:.2f} GB",
            target="12 times, 4 GB",
            met=longer <= 12 * seconds and memory < 4,
        )


def hard(results, names):
    """Against the listed value, and against HiGHS in the same time if the model is linear."""
    for name in names:
        model, best = shared_model("two_stage", name), HARD[name]
        result, seconds = best_time(lambda: ours(model, 200, time_limit=HARD_SECONDS), 1)  # noqa: B023
        if model.extensive(2, 0).objective.expr.is_affine():
            best = min(best, extensive(model, 200, "HIGHS", time_limit=HARD_SECONDS).value)
        results.add(
            f"{name}, 200 scenarios: {result.status}",
            ours=seconds,
            baseline=f"{best:,.2f}",
            measured=f"{result.objective:,.2f}, bound {result.lower_bound:,.2f}",
            target="within 0.5%",
            met=result.objective <= best + 0.005 * abs(best),
        )


PARTS = {"listed": listed, "small": small, "large": large, "hard": hard}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}")
    parser.add_argument(
        "--only", nargs="+", choices=[*CASES, *HARD], default=[*CASES, *HARD], metavar="MODEL"
    )
    arguments = parser.parse_args()
    if testsets() is None or not (testsets().parent / "models").is_dir():
        return print("Skipped: there is no folder of models beside THESIS_LIB_TESTSETS.")
    ours(shared_model("two_stage", "tracking"), 500)  # loads the kernels
    results = Results("models")
    for part in arguments.parts or ["listed"]:
        if names := [name for name in arguments.only if (name in HARD) == (part == "hard")]:
            PARTS[part](results, names)


if __name__ == "__main__":
    main()
