"""The public SMPS instances: every expected answer, the time against the peers, and a million scenarios.

python -m benchmarks.bench_linear [--cap SECONDS] [--peers NAME ...] [--only STOCH ...]
"""

import argparse
import csv
import json
import statistics
import subprocess
import sys
import threading
import time
import warnings
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np

import thesis_lib as tl
from benchmarks.harness import Results, testsets
from thesis_lib._engine.two_stage.oracles.linear_stage import SecondStage
from thesis_lib.formats.smps.reader import read_instance

PACKAGES = {"HiGHS": ["highspy"], "SCIP": ["pyscipopt"], "mpi-sppy": ["mpisppy", "mpi4py"]}
RIVALS = ("HiGHS", "SCIP")  # the targets are set against the faster of these
HOT_SOLVES = 100_000


class Run(NamedTuple):
    """`outcome` is "solved", "capped", "failed" or "wrong". A capped run has the cap as its seconds."""

    outcome: str
    seconds: float
    objective: float | None = None
    bytes: int = 0

    def __str__(self):
        return {"solved": f"{self.seconds:.3g} s", "capped": f"> {self.seconds:g} s"}.get(
            self.outcome, self.outcome
        )


def run(solver, files, cap):
    command = [sys.executable, "-m", "benchmarks.linear_peers", solver, *files]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as process:
        for line in process.stdout:
            if line.strip() == "ready":
                break
        start, timer = time.perf_counter(), threading.Timer(cap, process.kill)
        timer.start()
        answers = [json.loads(line) for line in process.stdout if line.startswith('{"objective"')]
        timer.cancel()
    if answers and answers[0]["objective"] is not None:
        return Run("solved", **answers[0])
    return Run("capped", cap) if time.perf_counter() - start >= cap else Run("failed", np.inf)


def judged(outcome, value, tolerance):
    is_off = outcome.outcome == "solved" and abs(outcome.objective - value) > tolerance * max(1, abs(value))
    return outcome._replace(outcome="wrong") if is_off else outcome


def compare(results, name, files, row, peers, cap):
    """One instance. Returns our run and the faster rival's, which is None if neither has an answer."""
    value = float(row["value"]) if row["value"] else run("HiGHS", files, 300).objective
    ours = judged(run("ours", files, 300), value, 1e-6)
    if read_instance(*files).program.has_integer_recourse:  # which mpi-sppy's L-shaped method would relax
        peers = [peer for peer in peers if peer != "mpi-sppy"]
    others = {peer: judged(run(peer, files, cap), value, 1e-4) for peer in peers}
    rivals = [
        other for peer, other in others.items() if peer in RIVALS and other.outcome in ("solved", "capped")
    ]
    best = min(rivals, key=lambda other: other.seconds, default=None)
    ratio = f"{'> ' * (best.outcome == 'capped')}{best.seconds / ours.seconds:.3g}×" if best else ""
    baseline = ", ".join(f"{peer} {other}" for peer, other in others.items())
    met = ours.outcome == "solved"
    results.add(
        name, ours=str(ours), baseline=baseline, measured=ratio, target=f"value {value:.10g}", met=met
    )
    return ours, best


def summarize(results, pairs):
    slow = [(ours, best) for ours, best in pairs if best and best.seconds > 1]
    if not slow:
        return
    ratios = [best.seconds / ours.seconds for ours, best in slow]
    mean, at_least = (
        statistics.geometric_mean(ratios),
        "> " * any(best.outcome == "capped" for _, best in slow),
    )
    case = f"geometric mean of the {len(slow)} instances on which the faster peer needs over a second"
    results.add(case, ours="", measured=f"{at_least}{mean:.3g}×", target="5×", met=mean >= 5)
    least = min(ratios)
    results.add(
        "the least of those ratios", ours="", measured=f"{least:.3g}×", target="1/1.5", met=least >= 1 / 1.5
    )


def refusal(results, name, files, row):
    reason = row["expect"].removeprefix("refused: ").removesuffix(" section")
    try:
        tl.read_smps(*files)
        message = ""
    except tl.InputError as error:
        message = str(error)
    results.add(name, ours="refused" if message else "read", target=row["expect"], met=reason in message)


def million(results, name, files, row):
    """The baseline changes only the random rows, solves from the last basis, and reads only the cost."""
    ours = run("ours", files, 300)
    problem, program = tl.read_smps(*files), read_instance(*files).program
    decision = problem.solve(progress=False).first_stage
    x, differences = np.array(list(decision.values())), program.distribution.listed()[0]
    chosen = np.arange(HOT_SOLVES) * (
        len(differences) // HOT_SOLVES
    )  # in order, so that neighbours are alike
    stage = SecondStage(program.program().second, len(x))
    batch, core = stage.at(x, chosen, differences[chosen]), stage.program
    model = core.to_highs(presolve="off")
    lower, upper = core.row_lower + batch.shift, core.row_upper + batch.shift
    model.set_row_bounds(np.arange(len(lower)), lower, upper)
    rows, costs = stage.rows.astype(np.int32), []
    bounds = list(zip(lower[rows] + batch.changes.shifts, upper[rows] + batch.changes.shifts, strict=True))
    start = time.perf_counter()
    for low, high in bounds:
        model.set_row_bounds(rows, low, high)
        model.solve()
        costs.append(model.objective)
    baseline = time.perf_counter() - start
    np.testing.assert_allclose(
        problem.evaluate(decision).second_stage[chosen], costs + batch.direct_costs, atol=1e-6
    )

    results.speedup(
        f"{name}, against {HOT_SOLVES:,} hot solves", ours=ours.seconds, baseline=baseline, target=1
    )
    results.add(
        "its peak memory", ours="", measured=f"{ours.bytes / 1e9:.2f} GB", target="1 GB", met=ours.bytes < 1e9
    )
    results.add(f"its exact optimum, and the sampled estimate {row['value']}", ours=f"{ours.objective:.7g}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cap", type=float, default=300.0, help="seconds for each run of a peer")
    parser.add_argument("--peers", nargs="*", choices=PACKAGES, default=list(PACKAGES))
    parser.add_argument("--only", nargs="*", help="stoch files without their extension, or folders")
    options = parser.parse_args()
    if testsets() is None:
        return print("Skipped: THESIS_LIB_TESTSETS does not name the folder of the public test sets.")
    warnings.filterwarnings("ignore", ".*used as written")
    peers = [peer for peer in options.peers if all(map(find_spec, PACKAGES[peer]))]
    for peer in set(options.peers) - set(peers):
        print(f"{peer} is not installed, and is left out.")
    results, pairs = Results("linear"), []
    with open(testsets() / "smps" / "expected.csv") as file:
        rows = list(csv.DictReader(file))
    for row in rows:
        files = [str(testsets() / "smps" / row["folder"] / row[kind]) for kind in ("core", "time", "stoch")]
        name = row["stoch"].rpartition(".")[0]
        if options.only and not {name, row["folder"]} & set(options.only):
            continue
        if row["expect"].startswith("refused"):
            refusal(results, row["folder"], files, row)
        elif row["expect"] != "estimate":
            pairs.append(compare(results, name, files, row, peers, options.cap))
        elif read_instance(*files).program.distribution.can_be_listed:
            million(results, row["folder"], files, row)
    summarize(results, pairs)


if __name__ == "__main__":
    main()
