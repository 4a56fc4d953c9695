"""The multiple replications procedure of Mak, Morton and Wood.

For a minimization, the optimum v_N of a sample of N scenarios is too low on average, and no decision x
is better than the optimum v:

    E v_N  <=  v  <=  E F(x, xi).

1. Fix a decision x, by solving one sample unless the user gives it.
2. In each replication solve a new sample for v_N, price x on that same sample, and price x on another.
3. The replications are independent, so Student's t gives an interval for each mean (see `sampling_result`).

The gap is estimated from the price and the optimum on the same sample, whose noise largely cancels.
"""

from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from thesis_lib._base import checks
from thesis_lib._base.clock import Clock, Stopped
from thesis_lib._base.progress import Progress
from thesis_lib._base.threads import ahead, in_order
from thesis_lib._engine.two_stage.models.model import Model, NamedFirstStage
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


@dataclass(frozen=True)
class SampleSizes:
    sample_size: int
    replications: int
    evaluation_size: int
    confidence: float

    @classmethod
    def checked(
        cls, size: int, replications: int, evaluation_size: int | None, confidence: float
    ) -> "SampleSizes":
        size = checks.whole_number("sample_size", size, 1)
        fresh = 5 * size if evaluation_size is None else evaluation_size
        return cls(
            size,
            checks.whole_number("replications", replications, 2),
            checks.whole_number("evaluation_size", fresh, 1),
            checks.probability("confidence", confidence),
        )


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


@dataclass
class Replication:
    """Solves one sample and prices one decision.

    Samples are drawn and compiled by the caller, in a fixed order. So a replication gives the same answer on
    any thread or Dask worker, and a user's sampler never has to leave its process.
    """

    sample: Model
    evaluation: Model
    decision: Array
    settings: Settings
    clock: Clock

    def run(self) -> Replicated:
        """Raises `Stopped` after the deadline."""
        search = Search(self.settings, clock=self.clock)
        (paired, here), (fresh, there) = (self._price(m, search) for m in (self.sample, self.evaluation))
        _solve_sample(self.sample, search)
        if failures := here + there:
            return Replicated(search.lower, np.inf, np.inf, failures)
        return Replicated(min(search.lower, paired), paired, fresh, 0)

    def _price(self, model: Model, search: Search) -> tuple[float, int]:
        recourse = recourse_costs(model.program, self.decision, search)
        cost = model.first_stage.cost(self.decision) + expectation(
            model.program.scenarios.probabilities, recourse
        )
        return cost, int((recourse == np.inf).sum())


def _solve_sample(model: Model, search: Search) -> None:
    """A solve that stalls short of its gap will do, since only its proven bound is used."""
    try:
        solve_and_verify(model, search)
    except Stopped:
        search.clock.check()


def _in_parallel(
    tasks: Iterable[Replication], threads: int, client: Any, clock: Clock
) -> Generator[Replicated, None, None]:
    if client is None:
        return in_order(Replication.run, tasks, threads, clock)
    workers = max(sum(client.nthreads().values()), 1)
    return ahead(lambda task: client.submit(task.run, pure=False), tasks, 2 * workers)


class Estimation:
    def __init__(
        self, source: SampleSource, first_stage: NamedFirstStage, plan: SampleSizes, settings: Settings
    ) -> None:
        self.source, self.first_stage, self.plan, self.settings = source, first_stage, plan, settings
        self.clock = Clock(settings.time_limit)
        self.status = "estimated"
        self.decision: Array | None = None
        self.done: list[Replicated] = []

    def run(self, decision: Array | None, rng: np.random.Generator) -> SamplingResult:
        for_decision, for_replications = rng.spawn(2)
        with self.clock.running():
            self.decision = self._decide(for_decision) if decision is None else decision
            if self.decision is not None:
                self._replicate(self.decision, for_replications)
        self.status = self.clock.stopped_by or self.status
        self.first_stage.assign(self.decision)
        return self._result()

    def _decide(self, rng: np.random.Generator) -> Array | None:
        """Step 1."""
        search = Search(replace(self.settings, client=None), self.first_stage.sign, self.clock)
        try:
            with search.bar:
                _solve_sample(self.source.draw(self.plan.sample_size, rng), search)
        finally:
            self.decision = search.incumbent
        if search.incumbent is None:
            self.status = search.status or "iteration_limit"
        return search.incumbent

    def _replicate(self, decision: Array, rng: np.random.Generator) -> None:
        """Step 2."""
        plan, settings = self.plan, self.settings
        bar = Progress("Sampling", "replications", plan.replications, show=settings.progress)
        results = _in_parallel(self._tasks(decision, rng), settings.workers, settings.client, self.clock)
        with bar, closing(results):
            for outcome in results:
                if outcome.optimum == np.inf:
                    self.status, self.decision, self.done = "infeasible", None, []
                    return
                self.done.append(outcome)
                low, high = interval_of(self.done, self.first_stage.sign, plan.confidence)
                bar.count, bar.remark = len(self.done), f"optimum in [{low:.7g}, {high:.7g}]"

    def _tasks(self, decision: Array, rng: np.random.Generator) -> Iterator[Replication]:
        alone = Settings(method=self.settings.method, gap=self.settings.gap)
        for _ in range(self.plan.replications):
            sizes = self.plan.sample_size, self.plan.evaluation_size
            sample, evaluation = map(self.source.draw, sizes, rng.spawn(2))
            yield Replication(sample, evaluation, decision, alone, self.clock)

    def _result(self) -> SamplingResult:
        """Step 3."""
        plan, notes = self.plan, [NOTES[self.status]] if self.status in NOTES else []
        if failures := sum(outcome.failures for outcome in self.done):
            tried = len(self.done) * (plan.sample_size + plan.evaluation_size)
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
            confidence=plan.confidence,
            first_stage={} if self.decision is None else self.first_stage.named(self.decision),
            choices={
                "sampling": self.source.scheme,
                "sample_size": plan.sample_size,
                "evaluation_size": plan.evaluation_size,
                "method": self.settings.method,
            },
            notes=tuple(notes),
            seconds=self.clock.seconds,
        )
