"""Replications: independent tasks, each of which solves one sample and prices one decision.

Samples are drawn and compiled by the caller, in a fixed order. A task holds only compiled models, so it
gives the same answer on any thread or Dask worker, and a user's sampler never has to leave its process.
"""

import time
from collections import deque
from collections.abc import Generator, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from thesis_lib.two_stage.information import expectation
from thesis_lib.two_stage.passes import scenario_values
from thesis_lib.two_stage.protocols import Array, Model
from thesis_lib.two_stage.search import Search, Stopped
from thesis_lib.two_stage.settings import Settings
from thesis_lib.two_stage.solving import run


class Outcome(NamedTuple):
    """All values are costs.

    optimum: a proven lower bound on the sample's optimum.
    paired, fresh: the decision's mean cost on that sample, and on an independent one.
    failures: in how many scenarios of the two the decision has no recourse. A single one makes its
        expected cost infinite.
    """

    optimum: float
    paired: float
    fresh: float
    failures: int


@dataclass
class Replication:
    """`deadline` is a time of day, since a worker on another machine shares no other clock."""

    sample: Model
    evaluation: Model
    decision: Array
    settings: Settings
    deadline: float
    search: Search | None = None

    def run(self) -> Outcome:
        """Raises `Stopped` after the deadline."""
        search = self.search = Search(self.settings)
        search.deadline = search.started + self.deadline - time.time()
        (paired, here), (fresh, there) = (self._price(m, search) for m in (self.sample, self.evaluation))
        solve_sample(self.sample, search)
        if failures := here + there:
            return Outcome(search.lower, np.inf, np.inf, failures)
        return Outcome(min(search.lower, paired), paired, fresh, 0)

    def cancel(self) -> None:
        self.deadline = -np.inf
        if self.search is not None:
            self.search.deadline = -np.inf

    def _price(self, model: Model, search: Search) -> tuple[float, int]:
        recourse = scenario_values(model.oracle(self.settings), self.decision, search)
        cost = model.first_stage.cost(self.decision) + expectation(model.probabilities, recourse)
        return cost, int((recourse == np.inf).sum())


def solve_sample(model: Model, search: Search) -> None:
    """A solve that stalls short of its gap will do, since only its proven bound is used."""
    with search.running():
        run(model, search)
    if search.status == "time_limit":
        raise Stopped("time_limit")
    if search.status == "interrupted":
        raise KeyboardInterrupt


def outcomes(tasks: Iterable[Replication], threads: int, client: Any) -> Generator[Outcome, None, None]:
    """The outcomes in order. Only a few more tasks than workers exist at a time, which bounds the memory."""
    pool = ThreadPoolExecutor(threads)
    width = threads if client is None else max(sum(client.nthreads().values()), 1)
    pending: deque[tuple[Replication, Any]] = deque()

    def oldest() -> Outcome:
        outcome = pending[0][1].result()
        pending.popleft()
        return outcome

    try:
        for task in tasks:
            future = pool.submit(task.run) if client is None else client.submit(task.run, pure=False)
            pending.append((task, future))
            if len(pending) >= 2 * width:
                yield oldest()
        while pending:
            yield oldest()
    finally:
        for task, future in pending:
            future.cancel()
            task.cancel()
        pool.shutdown(wait=False)
