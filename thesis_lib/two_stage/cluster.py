"""Blocks of scenarios on the workers of a Dask cluster.

The oracle and its blocks are sent to each worker once. A worker keeps getting the same blocks, so its
solvers stay warm, and only the decision and the summed cuts travel. When a worker is lost, the blocks are
dealt out again among those that remain.
"""

import time
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from typing import Any

from thesis_lib.errors import SolverError
from thesis_lib.two_stage.protocols import Array, RecourseOracle
from thesis_lib.two_stage.search import Search

Task = Callable[[RecourseOracle, Any, Array], Any]

ATTEMPTS = 4
POLL_SECONDS = 0.25
# How long to wait for a cluster without workers, as after a restart.
PATIENCE_SECONDS = 120.0
# Tasks for each thread and pass. They bound the work that goes on after a time limit.
TASKS_PER_THREAD = 2


def is_client(workers: Any) -> bool:
    """Whether this is a `dask.distributed.Client`. Dask itself is imported only by those who have one."""
    return all(hasattr(workers, name) for name in ("submit", "scatter", "nthreads"))


class _Held:
    """What a worker keeps."""

    def __init__(self, oracle: RecourseOracle, blocks: Sequence[Any]) -> None:
        self.oracle, self.blocks = oracle, blocks


def _run(held: _Held, task: Task, share: range, x: Array) -> list[Any]:
    return [task(held.oracle, held.blocks[i], x) for i in share]


class Cluster:
    def __init__(self, client: Any, oracle: RecourseOracle, blocks: Sequence[Any]) -> None:
        self.client, self.held = client, _Held(oracle, blocks)
        self.copies: dict[str, Any] = {}  # by the worker's address

    def map(self, task: Task, x: Array, search: Search) -> list[Any]:
        """task(oracle, block, x) for every block, in order."""
        from distributed import KilledWorker

        for _ in range(ATTEMPTS):
            try:
                outcomes = self._attempt(task, x, search)
            except (CancelledError, KilledWorker, _WorkerLostError):
                continue
            return [outcomes[i] for i in range(len(self.held.blocks))]
        raise SolverError(f"Dask lost workers {ATTEMPTS} times in one pass. Look at their logs and memory.")

    def _attempt(self, task: Task, x: Array, search: Search) -> dict[int, Any]:
        from distributed import wait

        seats = self._seats(search) * TASKS_PER_THREAD
        running = {}
        for position, address in enumerate(seats):
            share = range(position, len(self.held.blocks), len(seats))
            if share:
                key = f"scenarios-{uuid.uuid4().hex}"
                future = self.client.submit(
                    _run, self.copies[address], task, share, x, key=key, workers=[address]
                )
                running[future] = share
        try:
            while not all(future.done() for future in running):
                try:
                    wait(list(running), timeout=POLL_SECONDS)
                except TimeoutError:
                    search.check_time()
                    if not set(seats) <= set(self.client.nthreads()):
                        raise _WorkerLostError from None
            shares = zip(running.values(), self.client.gather(list(running)), strict=True)
            return {
                i: outcome for share, results in shares for i, outcome in zip(share, results, strict=True)
            }
        finally:
            if unfinished := [future for future in running if not future.done()]:
                self.client.cancel(unfinished)

    def _seats(self, search: Search) -> list[str]:
        """An address for each thread of the cluster, whose workers all hold a copy by then."""
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not (threads := self.client.nthreads()):
            search.check_time()
            if time.monotonic() > deadline:
                raise SolverError("The Dask cluster has no workers. Start some, or leave `workers` out.")
            time.sleep(POLL_SECONDS)
        self.copies = {
            a: copy for a, copy in self.copies.items() if a in threads and copy.status == "finished"
        }
        for address in threads.keys() - self.copies.keys():
            try:
                self.copies[address] = self.client.scatter(self.held, workers=[address], hash=False)
            except OSError as error:  # the worker has just gone
                raise _WorkerLostError from error
        return [address for address in sorted(threads) for _ in range(threads[address])]


class _WorkerLostError(Exception):
    pass
