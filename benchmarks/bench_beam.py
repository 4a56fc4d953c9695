"""Chapter 5: the grid of individual chance constraints, and the whole notebook at the thesis's size."""

import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy.optimize import linprog

from benchmarks.harness import Results, best_time
from thesis_lib.studies import beam

NOTEBOOK = Path(__file__).parents[1] / "notebooks" / "05_beam_design.ipynb"
TRAINING, VALIDATION, STEPS, BASELINE_POINTS = 50_000, 100_000, 1001, 1000


def whole_chapter(results):
    def execute():
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-m", "papermill", NOTEBOOK, Path(folder) / NOTEBOOK.name]
            options = [
                "--cwd",
                NOTEBOOK.parent,
                "--no-progress-bar",
                "-p",
                "load_count",
                str(TRAINING + VALIDATION),
            ]
            settings = {"THESIS_LIB_FIGURES": folder, "THESIS_LIB_CACHE": "0", "THESIS_LIB_PROGRESS": "0"}
            subprocess.run(command + options, env=os.environ | settings, check=True, capture_output=True)

    _, seconds = best_time(execute, repeat=1)
    # The largest process among the finished children is the notebook's kernel.
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    case = "the notebook of chapter 5 at the thesis's size"
    results.add(case, ours=seconds, measured=f"{seconds:.0f} s", target="60 s", met=seconds <= 60)
    results.add("its peak memory", ours="", measured=f"{peak / 1e9:.2f} GB", target="2 GB", met=peak < 2e9)


def grid(results):
    demands = beam.RandomLoads().demands(beam.Beam(), TRAINING + VALIDATION, seed=0)
    training, validation = demands[:TRAINING], demands[TRAINING:]
    limits, levels = beam.Limits(), np.linspace(0, 0.05, STEPS)
    points = np.random.default_rng(0).choice(STEPS**2, BASELINE_POINTS, replace=False)

    def all_at_once():
        designs = beam.individual_designs(training, limits, levels[:, None], levels)
        return designs.cost, beam.count_failures(designs, validation)

    # The baseline gets its quantiles and logarithms for free.
    failing = np.floor(levels * TRAINING + 1e-7).astype(int)
    log_v, log_w = np.sort(training.logarithms(), axis=0)[::-1][failing].T
    test_v, test_w = np.ascontiguousarray((validation.logarithms() - limits.log_allowed).T)
    rows = np.array([[-1, -2, 0], [-1, -3, -1], [-1, 1, 0]])
    allowed, cost, bounds = (
        np.append(limits.log_allowed, np.log(limits.ratio)),
        limits.log_cost(),
        limits.log_bounds.T,
    )

    def one_by_one():
        costs, failures = [], []
        for i, j in zip(*np.divmod(points, STEPS), strict=True):
            y = linprog(cost, rows, allowed - [log_v[i], log_w[j], 0], bounds=bounds).x
            stress, deflection = 1e-9 - rows[:2] @ y
            costs.append(np.exp(y @ [1, 1, limits.cost_exponent]))
            failures.append(np.count_nonzero((test_v > stress) | (test_w > deflection)))
        return costs, failures

    (costs, failures), ours = best_time(all_at_once)
    (plain_costs, plain_failures), baseline = best_time(one_by_one)
    np.testing.assert_allclose(costs[points], plain_costs, rtol=1e-9)
    np.testing.assert_array_equal(failures[points], plain_failures)
    case = "1,001 × 1,001 grid with violation estimates (baseline scaled up from 1,000 points)"
    results.speedup(case, ours=ours, baseline=baseline * STEPS**2 / BASELINE_POINTS, target=1000)


if __name__ == "__main__":
    results = Results("beam")
    whole_chapter(results)
    grid(results)
