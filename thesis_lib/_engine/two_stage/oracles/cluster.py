"""Blocks of scenarios on the workers of a Dask cluster.

Each worker is sent its share of the blocks once, with an oracle for their scenarios alone. It keeps them, so
its solvers stay warm, and only the decision and the summed cuts travel. The blocks of a lost worker go to the
others. When an idle worker joins, all are dealt out again.
"""

import time
import uuid
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from typing import Any, NamedTuple

import numpy as np

from thesis_lib._base.memory import keep_scratch_memory
from thesis_lib._engine.two_stage.search import Search
from thesis_lib.algorithms.protocols import Array, Indices, RecourseOracle, RecourseValues
from thesis_lib.errors import SolverError

Task = Callable[[RecourseOracle, Any, Array], Any]

ATTEMPTS = 4
POLL_SECONDS = 0.25
# How long to wait for a cluster without workers, as after a restart.
PATIENCE_SECONDS = 120.0
# Tasks for each thread and pass. They bound the work that goes on after a time limit.
TASKS_PER_THREAD = 2


class Share:
    """What a worker keeps: some blocks by their numbers, and an oracle for their scenarios."""

    def __init__(self, oracle: Any, blocks: dict[int, Any]) -> None:
        self.blocks, self.scenario_count = blocks, oracle.scenario_count
        scenarios = np.sort(np.concatenate([block.scenarios for block in blocks.values()]))
        part = oracle.subset(scenarios)
        self._oracle = oracle if part is None else part
        self._scenarios: Indices | None = None if part is None else scenarios

    def solve(self, x: Array, scenarios: Indices) -> RecourseValues:
        own = scenarios if self._scenarios is None else self._scenarios.searchsorted(scenarios)
        return self._oracle.solve(x, own)


class _Holding(NamedTuple):
    """The client's record of a share."""

    address: str
    numbers: list[int]
    share: Any  # a future


class _WorkerLostError(Exception):
    pass


def _run(share: Share, task: Task, numbers: list[int], x: Array) -> dict[int, Any]:
    keep_scratch_memory()
    return {number: task(share, share.blocks[number], x) for number in numbers}


class Cluster:
    def __init__(self, client: Any, oracle: RecourseOracle, blocks: Sequence[Any]) -> None:
        self.client, self.oracle, self.blocks = client, oracle, blocks
        self.holdings: list[_Holding] = []

    def map(self, task: Task, x: Array, search: Search) -> list[Any]:
        """task(oracle, block, x) for every block, in order."""
        from distributed import KilledWorker

        for _ in range(ATTEMPTS):
            try:
                outcomes = self._attempt(task, x, search)
            except (CancelledError, KilledWorker, _WorkerLostError):
                continue
            return [outcomes[number] for number in range(len(self.blocks))]
        raise SolverError(f"Dask lost workers {ATTEMPTS} times in one pass. Look at their logs and memory.")

    def _attempt(self, task: Task, x: Array, search: Search) -> dict[int, Any]:
        threads, running = self._workers(search), []
        self._deal(threads)
        try:
            for address, numbers, share in self.holdings:
                count = min(TASKS_PER_THREAD * threads[address], len(numbers))
                for part in (numbers[first::count] for first in range(count)):
                    key = f"scenarios-{uuid.uuid4().hex}"
                    running.append(self.client.submit(_run, share, task, part, x, key=key, workers=[address]))
            while waiting := [future for future in running if not future.done()]:
                try:
                    waiting[0].exception(POLL_SECONDS)  # distributed.wait would need a default client.
                except TimeoutError:
                    search.clock.check()
                    if not {holding.address for holding in self.holdings} <= set(self.client.nthreads()):
                        raise _WorkerLostError from None
            return {n: outcome for found in self.client.gather(running) for n, outcome in found.items()}
        finally:
            if unfinished := [future for future in running if not future.done()]:
                self.client.cancel(unfinished)

    def _workers(self, search: Search) -> dict[str, int]:
        """The number of threads by address."""
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not (threads := self.client.nthreads()):
            search.clock.check()
            if time.monotonic() > deadline:
                raise SolverError("The Dask cluster has no workers. Start some, or leave `workers` out.")
            time.sleep(POLL_SECONDS)
        return dict(sorted(threads.items()))

    def _deal(self, threads: dict[str, int]) -> None:
        """See that every block is on a worker. Each goes to the one with the fewest for its threads."""
        self.holdings = [h for h in self.holdings if h.address in threads and h.share.status == "finished"]
        load = Counter(holding.address for holding in self.holdings for _ in holding.numbers)
        can_spread = len(load) < len(threads) and any(load[address] > threads[address] for address in load)
        if can_spread and load.total() == len(self.blocks):
            self.holdings, load = [], Counter()
        held = {number for holding in self.holdings for number in holding.numbers}
        dealt: dict[str, list[int]] = {}
        for number in sorted(set(range(len(self.blocks))) - held):
            address = min(threads, key=lambda address: (load[address] + 1) / threads[address])
            dealt.setdefault(address, []).append(number)
            load[address] += 1
        for address, numbers in dealt.items():
            share = Share(self.oracle, {number: self.blocks[number] for number in numbers})
            try:
                future = self.client.scatter(share, workers=[address], hash=False)
            except OSError as error:  # the worker has just gone
                raise _WorkerLostError from error
            self.holdings.append(_Holding(address, numbers, future))
