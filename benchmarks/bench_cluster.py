"""The waste study on Dask against threads, with an estimate for 100 workers: docs/benchmarks/cluster.md."""

import math
import pickle
from unittest.mock import patch

import numpy as np
from distributed import Client, LocalCluster

import thesis_lib as tl
from benchmarks.harness import Results, best_time
from thesis_lib._engine.model.scenarios import Scenarios
from thesis_lib._engine.two_stage.oracles import cluster
from thesis_lib._engine.two_stage.oracles.passes import ScenarioPass
from thesis_lib._engine.two_stage.oracles.users import CheckedOracle
from thesis_lib._engine.two_stage.search import Search
from thesis_lib._engine.two_stage.settings import Settings
from thesis_lib.algorithms.protocols import Proposal
from thesis_lib.studies import waste
from thesis_lib.studies.waste.flow_oracle import FlowOracle

WORKERS, MANY, ROUNDS, GAP = 2, 100, 3, 5e-4


def timed_plan(instance, workers):
    """The plan, and the seconds of each pass over the scenarios."""
    passes, evaluate = [], ScenarioPass.evaluate

    def timed(*arguments):
        evaluation, seconds = best_time(lambda: evaluate(*arguments), 1)
        passes.append(seconds)
        return evaluation

    with patch.object(ScenarioPass, "evaluate", timed):
        return waste.plan(instance, GAP, workers=workers, progress=False), passes


def compared(instance, client):
    """For threads and then Dask, each as the best of rounds taken in turn: passes, iterations, whole call."""
    runs = [[timed_plan(instance, workers) for workers in (WORKERS, client)] for _ in range(ROUNDS)]
    for (here, _), (there, _) in runs:
        assert here.status == "optimal" and here.history.value.equals(there.history.value)
    return [
        (
            np.min([passes for _, passes in side], axis=0),
            np.min([np.diff(plan.history.seconds) for plan, _ in side], axis=0),
            min(plan.seconds for plan, _ in side),
        )
        for side in zip(*runs, strict=True)
    ]


def exchange_seconds(client, scenarios, size):
    """A pass that solves nothing, in as many tasks as MANY workers get, with cuts of the real size."""

    class Idle:
        scenario_count, block_size = scenarios, FlowOracle.block_size

        def solve(self, x, scenarios):
            return tl.RecourseValues(np.zeros(len(scenarios)), np.ones((len(scenarios), len(x))))

    equal = Scenarios.equally_likely((), scenarios)
    recourse = ScenarioPass(CheckedOracle(Idle(), 1.0), equal, 1, Search(Settings()), client)
    with patch.object(cluster, "TASKS_PER_THREAD", cluster.TASKS_PER_THREAD * MANY // WORKERS):
        return best_time(lambda: recourse.evaluate(Proposal(np.zeros(size))), 5)[1]


def sending(client, instance):
    """The seconds and megabytes of one worker's share, when there are MANY."""
    part = FlowOracle(instance).subset(np.arange(len(instance.fees) // MANY))
    address = next(iter(client.nthreads()))
    seconds = best_time(lambda: client.scatter(part, workers=[address], hash=False), 5)[1]
    return seconds, len(pickle.dumps(part)) / 1e6


def main():
    results, instance = Results("cluster"), waste.czech_instance()
    count, size = len(instance.fees), len(instance.sites) * len(instance.stations)
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=WORKERS, **options) as local, Client(local) as client:
        for workers in (WORKERS, client):  # loads the kernels in every process
            waste.plan(instance.head(8), 0.5, workers=workers, progress=False)
        (passes, iterations, whole), (far_passes, far_iterations, far_whole) = compared(instance, client)
        exchange, (send, megabytes) = exchange_seconds(client, count, size), sending(client, instance)

    for case, ours, baseline, target in (
        (
            f"an iteration, mean of {len(iterations)} after the first",
            far_iterations.mean(),
            iterations.mean(),
            0.1,
        ),
        ("the first pass, which sends the data", far_passes[0], passes[0], None),
        ("the whole call", far_whole, whole, None),
    ):
        overhead = ours / baseline - 1
        goal = {} if target is None else {"target": f"under {target:.0%}", "met": overhead < target}
        results.add(case, ours=ours, baseline=baseline, measured=f"{overhead:+.1%}", **goal)

    blocks = math.ceil(count / FlowOracle.block_size)
    solving = WORKERS * passes[1:].mean() / blocks * math.ceil(blocks / MANY)
    master = iterations.mean() - passes[1:].mean()
    outside = far_whole - far_passes[0] - far_iterations.sum()
    total = MANY * send + outside + len(passes) * (solving + exchange) + len(iterations) * master
    for case, seconds in (
        ("solving the busiest worker's blocks, each pass", solving),
        ("tasks out and cuts back, each pass", exchange),
        ("the master, each iteration", master),
        (f"sending {megabytes:.0f} MB to each worker, once", MANY * send),
        ("shortest paths, start, last bound and table of outcomes, once", outside),
        (f"the whole call, of {len(passes)} passes", total),
    ):
        results.add(f"estimate for {MANY} workers: {case}", ours=seconds)


if __name__ == "__main__":
    main()
