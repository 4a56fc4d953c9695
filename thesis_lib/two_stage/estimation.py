"""The multiple replications procedure of Mak, Morton and Wood.

For a minimization, the optimum v_N of a sample of N scenarios is too low on average, and no decision x
is better than the optimum v:

    E v_N  <=  v  <=  E F(x, xi).

1. Fix a decision x, by solving one sample unless the user gives it.
2. In each replication solve a new sample for v_N, price x on that same sample, and price x on another.
3. The replications are independent, so Student's t gives an interval for each mean (see `sampling_result`).

The gap is estimated from the price and the optimum on the same sample, whose noise largely cancels.
"""

from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from thesis_lib._base import checks
from thesis_lib._base.clock import Clock, Stopped
from thesis_lib._base.progress import Progress
from thesis_lib._base.threads import ahead, in_order
from thesis_lib._engine.two_stage.models.model import Model
from thesis_lib._engine.two_stage.search import Search
from thesis_lib._engine.two_stage.settings import Settings
from thesis_lib._engine.two_stage.solving import recourse_costs, solve_and_verify
from thesis_lib.algorithms.protocols import Array
from thesis_lib.two_stage.information import expectation
from thesis_lib.two_stage.sampling import SampleSource
from thesis_lib.two_stage.sampling_result import SamplingResult, interval_of

NOTES = {
    "infeasible": "A sample is infeasible, and so is the problem. sample(n).diagnose() tells why, and "
    "penalized() puts a price on violations.",
    "unbounded": "A sample is unbounded. A larger one may not be; otherwise bound the Variables.",
}


class Replicated(NamedTuple):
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


def _replication(sample: Model, evaluation: Model, x: Array, settings: Settings, clock: Clock) -> Replicated:
    """Solve one sample and price the decision x. Raises `Stopped` after the deadline.

    Samples are drawn and compiled by the caller, in a fixed order. So a replication gives the same answer on
    any thread or Dask worker, and a user's sampler never has to leave its process.
    """
    search, costs, failures = Search(settings, clock=clock), [], 0
    for model in (sample, evaluation):
        recourse = recourse_costs(model.program, x, search)
        costs.append(model.first_stage.cost(x) + expectation(model.program.scenarios.probabilities, recourse))
        failures += int((recourse == np.inf).sum())
    _solve_sample(sample, search)
    paired, fresh = (np.inf, np.inf) if failures else costs
    return Replicated(min(search.lower, paired), paired, fresh, failures)


def _solve_sample(model: Model, search: Search) -> None:
    """A solve that stalls short of its gap will do, since only its proven bound is used."""
    try:
        solve_and_verify(model, search)
    except Stopped:
        search.clock.check()


def _in_parallel(
    tasks: Iterable[Callable[[], Replicated]], threads: int, client: Any, clock: Clock
) -> Generator[Replicated, None, None]:
    if client is None:
        return in_order(lambda task: task(), tasks, threads, clock)
    workers = max(sum(client.nthreads().values()), 1)
    return ahead(lambda task: client.submit(task, pure=False), tasks, 2 * workers)


class Estimation:
    def __init__(
        self,
        source: SampleSource,
        settings: Settings,
        sample_size: int,
        replications: int,
        evaluation_size: int | None,
        confidence: float,
    ) -> None:
        self.source, self.first_stage, self.settings = source, source.model.first_stage, settings
        self.sample_size = checks.whole_number("sample_size", sample_size, 1)
        self.replications = checks.whole_number("replications", replications, 2)
        fresh = 5 * self.sample_size if evaluation_size is None else evaluation_size
        self.evaluation_size = checks.whole_number("evaluation_size", fresh, 1)
        self.confidence = checks.probability("confidence", confidence)
        self.clock = Clock(settings.time_limit)
        self.status = "estimated"
        self.decision: Array | None = None
        self.done: list[Replicated] = []

    def run(self, decision: Array | None, rng: np.random.Generator) -> SamplingResult:
        self.decision = decision
        for_decision, for_replications = rng.spawn(2)
        with self.clock.running():
            if decision is None:
                self._decide(for_decision)
            if self.decision is not None:
                self._replicate(self.decision, for_replications)
        self.status = self.clock.stopped_by or self.status
        self.first_stage.assign(self.decision)
        return self._result()

    def _decide(self, rng: np.random.Generator) -> None:
        """Step 1."""
        search = Search(replace(self.settings, client=None), self.first_stage.sign, self.clock)
        try:
            with search.bar:
                _solve_sample(self.source.draw(self.sample_size, rng), search)
        finally:
            self.decision = search.incumbent
        if search.incumbent is None:
            self.status = search.status or "iteration_limit"

    def _replicate(self, decision: Array, rng: np.random.Generator) -> None:
        """Step 2."""
        settings = self.settings
        bar = Progress("Sampling", "replications", self.replications, show=settings.progress)
        results = _in_parallel(self._tasks(decision, rng), settings.workers, settings.client, self.clock)
        with bar, closing(results):
            for outcome in results:
                if outcome.optimum == np.inf:
                    self.status, self.decision, self.done = "infeasible", None, []
                    return
                self.done.append(outcome)
                low, high = interval_of(self.done, self.first_stage.sign, self.confidence)
                bar.count, bar.remark = len(self.done), f"optimum in [{low:.7g}, {high:.7g}]"

    def _tasks(self, decision: Array, rng: np.random.Generator) -> Iterator[Callable[[], Replicated]]:
        alone = Settings(method=self.settings.method, gap=self.settings.gap)
        for _ in range(self.replications):
            sizes = self.sample_size, self.evaluation_size
            sample, evaluation = map(self.source.draw, sizes, rng.spawn(2))
            yield partial(_replication, sample, evaluation, decision, alone, self.clock)

    def _result(self) -> SamplingResult:
        """Step 3."""
        notes = [NOTES[self.status]] if self.status in NOTES else []
        if failures := sum(outcome.failures for outcome in self.done):
            tried = len(self.done) * (self.sample_size + self.evaluation_size)
            notes.append(
                f"The decision has no feasible recourse in {failures:,} of {tried:,} scenarios, so its "
                "expected objective is infinite. penalized() puts a price on violations."
            )
        if any(outcome.optimum == -np.inf for outcome in self.done):
            notes.append(NOTES["unbounded"])
        return SamplingResult._of(
            self.done,
            self.first_stage.sign,
            status=self.status,
            confidence=self.confidence,
            first_stage={} if self.decision is None else self.first_stage.named(self.decision),
            choices={
                "sampling": self.source.scheme,
                "sample_size": self.sample_size,
                "evaluation_size": self.evaluation_size,
                "method": self.settings.method,
            },
            notes=tuple(notes),
            seconds=self.clock.seconds,
        )
