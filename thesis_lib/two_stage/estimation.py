"""The multiple replications procedure of Mak, Morton and Wood.

For a minimization, the optimum v_N of a sample of N scenarios is too low on average, and no decision x
is better than the optimum v:

    E v_N  <=  v  <=  E F(x, xi).

1. Fix a decision x, by solving one sample unless the user gives it.
2. In each replication solve a new sample for v_N, price x on that same sample, and price x on another.
3. The replications are independent, so Student's t gives an interval for each mean.

The gap is estimated from the price and the optimum on the same sample, whose noise largely cancels.

The interval on the optimal value runs from the far end of the sample optimum's interval to the far end
of the decision's. Each end fails with probability (1 - confidence) / 2 at most, so both hold together
at the stated confidence. The bound on the gap is one-sided, since a gap is never negative.
"""

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from thesis_lib._base import checks, display, style
from thesis_lib._base.clock import Clock, Stopped
from thesis_lib._base.progress import Progress
from thesis_lib._base.stored import Result
from thesis_lib._base.threads import ahead, in_order
from thesis_lib._engine.two_stage.models.model import Model
from thesis_lib._engine.two_stage.search import Search
from thesis_lib._engine.two_stage.settings import Settings
from thesis_lib._engine.two_stage.solving import recourse_costs, solve_and_verify
from thesis_lib.algorithms.protocols import Array
from thesis_lib.two_stage.information import expectation
from thesis_lib.two_stage.result import decision_rows, restored_decision
from thesis_lib.two_stage.sampling import SampleSource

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


def mean_and_margin(values: Array, level: float) -> tuple[float, float]:
    """The mean, and the distance beyond it that the true mean stays within with probability `level`."""
    if len(values) == 0:
        return np.nan, np.inf
    if np.isinf(values).any():
        return np.inf if values.max() == np.inf else -np.inf, np.inf
    if len(values) == 1:
        return float(values[0]), np.inf
    error = values.std(ddof=1) / np.sqrt(len(values))
    return float(values.mean()), float(stdtrit(len(values) - 1, level) * error)


def interval_of(outcomes: Sequence[Replicated], sign: float, confidence: float) -> tuple[float, float]:
    """The interval on the optimal value, in the user's sense."""
    optima, _, fresh, _ = np.reshape(outcomes, (-1, 4)).T
    (low, below), (high, above) = (mean_and_margin(v, (1 + confidence) / 2) for v in (optima, fresh))
    low, high = -np.inf if below == np.inf else low - below, np.inf if above == np.inf else high + above
    return min(sign * low, sign * high), max(sign * low, sign * high)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SamplingResult(Result):
    """The outcome of `TwoStageProblem.estimate`, in the sense (minimize or maximize) of the first stage.

    status: "estimated", "infeasible", "unbounded", "time_limit" or "interrupted". After the last two, the
        intervals rest on the replications that finished.
    lower_bound, upper_bound: a confidence interval on the optimal value.
    first_stage: the decision by name; empty if there is none.
    objective, objective_margin: the decision's expected objective, give or take the margin.
    sample_optimum, sample_optimum_margin: likewise the expected optimum of a sample, which is optimistic.
    optimality_gap, optimality_gap_bound: how much worse than optimal the decision is, in the objective's
        units: an estimate that errs upwards, and an upper confidence bound.
    replications: a row for each, with its `sample_optimum`, the decision's `gap` on that sample, and the
        decision's `objective` on an independent one.
    """

    _TITLE = "Sampling result"
    _KIND, _VERSION = "sampling result", 1

    status: str
    confidence: float
    lower_bound: float
    upper_bound: float
    first_stage: dict[str, Any]
    objective: float
    objective_margin: float
    sample_optimum: float
    sample_optimum_margin: float
    optimality_gap: float
    optimality_gap_bound: float
    replications: pd.DataFrame
    choices: dict[str, Any]
    notes: tuple[str, ...]
    seconds: float

    @classmethod
    def _of(cls, outcomes: Sequence[Replicated], sign: float, *, confidence: float, **others: Any) -> Self:
        optima, paired, fresh, _ = np.reshape(outcomes, (-1, 4)).T
        gaps = np.subtract(paired, optima, out=np.zeros(len(optima)), where=paired != optima)
        objective, optimum = (mean_and_margin(v, (1 + confidence) / 2) for v in (fresh, optima))
        gap, gap_margin = mean_and_margin(gaps, confidence)
        lower, upper = interval_of(outcomes, sign, confidence)
        table = pd.DataFrame({"sample_optimum": sign * optima, "gap": gaps, "objective": sign * fresh})
        return cls(
            confidence=confidence,
            lower_bound=lower,
            upper_bound=upper,
            objective=sign * objective[0],
            objective_margin=objective[1],
            sample_optimum=sign * optimum[0],
            sample_optimum_margin=optimum[1],
            optimality_gap=gap,
            optimality_gap_bound=gap + gap_margin if len(gaps) else np.inf,
            replications=table.rename_axis("replication"),
            **others,
        )

    def plot(self, ax: Any = None) -> Any:
        """Draw the replications and the interval on the optimal value, and return the axes."""
        ax = ax or style.new_axes()
        rows = self.replications.replace([np.inf, -np.inf], np.nan)
        if np.isfinite([self.lower_bound, self.upper_bound]).all():
            label = f"optimal value, {100 * self.confidence:g}% interval"
            ax.axhspan(self.lower_bound, self.upper_bound, color=style.GREY, alpha=0.25, lw=0, label=label)
        ax.plot(rows.index, rows.sample_optimum, "o", color=style.BLUE, label="optimum of a sample")
        ax.plot(rows.index, rows.objective, "s", color=style.VERMILION, label="decision on a new sample")
        ax.set(xlabel="replication", ylabel="objective")
        ax.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)
        return ax

    @classmethod
    def _restored(cls, record: dict[str, Any]) -> Self:
        columns = {name: np.array(column, float) for name, column in record["replications"].items()}
        table = pd.DataFrame(columns).rename_axis("replication")
        return cls(**cls._scalars(record), **restored_decision(record), replications=table)

    def _summary(self) -> dict[str, object]:
        rows: dict[str, object] = {"status": self.status}
        if len(self.replications):
            rows |= {
                "confidence": f"{100 * self.confidence:g}%",
                "optimal value": f"[{_digits(self.lower_bound)}, {_digits(self.upper_bound)}]",
                "decision's objective": _give_or_take(self.objective, self.objective_margin),
                "optimum of a sample": _give_or_take(self.sample_optimum, self.sample_optimum_margin),
                "decision's gap": f"at most {_digits(self.optimality_gap_bound, 3)}",
            }
        rows |= decision_rows(self.first_stage, self.choices)
        rows["work"] = f"{len(self.replications):,} replications"
        rows["time"] = display.seconds(self.seconds)
        if self.notes:
            rows["notes"] = " ".join(self.notes)
        return rows


def _give_or_take(mean: float, margin: float) -> str:
    return f"{_digits(mean)} ± {_digits(margin, 3)}" if np.isfinite(mean) else f"{mean}"


def _digits(value: float, least: int = 7) -> str:
    return f"{value:,.0f}" if 10 ** (least - 1) <= abs(value) < 1e15 else f"{value:,.{least}g}"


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
