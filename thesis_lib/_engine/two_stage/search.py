"""The state of one solve: proven bounds, the best decision, the limits and the log.

Every method writes here as it goes, so a limit or Ctrl-C at any moment leaves a true account.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from thesis_lib._base.clock import Clock, Stopped
from thesis_lib._base.progress import Progress
from thesis_lib._base.threads import Item, Outcome, in_order
from thesis_lib._engine.model.program import Program
from thesis_lib._engine.model.units.scaling import Units
from thesis_lib._engine.two_stage.settings import Settings
from thesis_lib.algorithms.protocols import Array, Cuts, relative_gap

BLAME = {
    "infeasible": "No first-stage decision suits this scenario.",
    "unbounded": "The second stage is unbounded.",
}
UNSUITABLE_TOGETHER = "No first-stage decision suits all scenarios."
EMPTY_FIRST_STAGE = "The first stage's own constraints cannot be met."


def may_keep(numbers: int) -> bool:
    """Whether so many reactions or multipliers may stay in memory: 200 MB of each."""
    return numbers <= 25_000_000


class Stalled(Exception):  # noqa: N818
    """A method can get no further with its solvers' accuracy. The argument says so in a sentence."""


class GaveUp(Exception):  # noqa: N818
    """A method leaves the problem to the next one of the plan. The argument says why."""


class Search:
    """The `Bounds` of the algorithms. All values are costs; `sign` and `units` turn them into the user's."""

    def __init__(self, settings: Settings, sign: float = 1.0, clock: Clock | None = None) -> None:
        self.settings = settings
        self.sign, self.units = sign, Units.ones(0)
        self.lower, self.upper = -np.inf, np.inf
        self.incumbent: Array | None = None
        self.reactions: Array | None = None  # to the incumbent, a row for each possible scenario, if kept
        self.multipliers: tuple[Array, Array] | None = None  # of the extensive form, as `by_stage` has them
        self.last_attempt: tuple[Program, Search] | None = None  # in its own units, if it found the decision
        self.oracle: Any = None  # the one that made the cuts, whose bases can give the reactions cheaply
        self.latest: tuple[Array | None, Cuts | None] = None, None  # the last point tried, and its cuts
        self.work_left = np.inf  # estimated seconds, for a method that "auto" only tries
        self.violation = np.nan  # the incumbent's largest, once it has been checked
        self.blamed: set[int] = set()  # the scenarios behind feasibility cuts
        self.checkpoint: dict[str, Any] | None = None  # the content of its file
        self.status: str | None = None
        self.scenario: int | None = None  # the one to blame for "infeasible" or "unbounded"
        self.solves = 0  # of single scenarios
        self.choices: dict[str, Any] = {}
        self.notes: list[str] = []
        self.history: list[dict[str, Any]] = []
        self.clock = clock or Clock(settings.time_limit)
        self.bar = Progress("Solving", "iterations", show=settings.progress)

    @property
    def gap(self) -> float:
        return relative_gap(self.lower, self.upper)

    @property
    def tolerance(self) -> float:
        return self.settings.gap

    @property
    def converged(self) -> bool:
        return self.gap <= self.tolerance

    @property
    def iterations(self) -> int:
        return len(self.history)

    @property
    def decision(self) -> Array:
        """The incumbent in the user's units."""
        assert self.incumbent is not None
        return self.incumbent * self.units.columns[: len(self.incumbent)]

    def raise_lower(self, bound: float) -> None:
        """Take note of a proven lower bound."""
        self.lower = max(self.lower, float(bound))

    def offer(self, x: Array, value: float, reactions: Array | None = None) -> None:
        """Take note of a feasible decision and its true cost."""
        if value < self.upper:
            self.incumbent, self.upper, self.reactions = x.copy(), float(value), reactions
            if self.lower > value + 1e-4 * max(1.0, abs(value)):
                self.notes.append("A decision contradicted an earlier lower bound, which was withdrawn.")
                self.lower = -np.inf

    def conclude(self, status: str, note: str | None = None, scenario: int | None = None) -> None:
        self.status, self.scenario = status, scenario
        if note:
            self.notes.append(note)
        if status in ("infeasible", "unbounded"):
            self.lower = self.upper = np.inf if status == "infeasible" else -np.inf
            self.incumbent = None

    def withdraw(self) -> None:
        """Take back a verdict of "infeasible" or "unbounded"."""
        self.status, self.scenario, self.lower, self.upper = None, None, -np.inf, np.inf
        self.notes = [note for note in self.notes if note not in (*BLAME.values(), UNSUITABLE_TOGETHER)]

    def blame(self, scenarios: NDArray[np.intp]) -> None:
        """Name the first of these scenarios, each of which is infeasible or unbounded on its own."""
        if len(scenarios) and self.status is not None:
            self.notes = [note for note in self.notes if note != UNSUITABLE_TOGETHER]
            self.conclude(self.status, BLAME[self.status], int(scenarios[0]))

    def check_limits(self) -> None:
        self.clock.check()
        limit = self.settings.iteration_limit
        if limit is not None and len(self.history) >= limit:
            raise Stopped("iteration_limit")

    def spend(self, nanoseconds: float) -> None:
        """Count estimated work, before it is done if possible."""
        self.work_left -= 1e-9 * nanoseconds
        if self.work_left < 0:
            raise GaveUp("cuts took more work than estimated")

    def map(self, task: Callable[[Item], Outcome], blocks: Sequence[Item]) -> list[Outcome]:
        """The outcomes of the blocks, from this search's threads and within its time."""
        return list(in_order(task, blocks, self.settings.workers, self.clock))

    def record(
        self, phase: str, value: float | None, x: Array | None = None, cuts: Cuts | None = None
    ) -> None:
        """Log an iteration, and show it to the callback. It tried x, where the objective is `value`."""
        self.history.append({"phase": phase, "value": np.nan if value is None else value})
        self.amend()
        self.bar.count += 1
        self.latest = x, cuts
        if self.settings.callback is not None:
            self.settings.callback(self)

    def amend(self) -> None:
        """Bring the last iteration's row up to date."""
        if self.history:
            lower = min(self.lower, self.upper)
            self.history[-1].update(
                lower=lower, upper=self.upper, solves=self.solves, seconds=self.clock.seconds
            )
            low, high = sorted(self.sign * self.units.cost * bound for bound in (lower, self.upper))
            self.bar.remark = f"bounds [{low:.7g}, {high:.7g}], gap {self.gap:.1e}"

    @contextmanager
    def auxiliary(self, settings: Settings | None = None) -> Iterator["Search"]:
        """A search for another problem, such as a subsample, that shares only the clock and work count."""
        other = Search(settings or self.settings.auxiliary(), clock=self.clock)
        try:
            yield other
        finally:
            self.solves += other.solves

    @contextmanager
    def running(self) -> Iterator[None]:
        """Turn limits and Ctrl-C into a status."""
        with self.clock.running(), self.bar:
            yield
        if self.clock.stopped_by and self.status != "optimal":
            self.status = self.clock.stopped_by
        self.amend()

    def in_units(self, units: Units, settings: Settings) -> "Search":
        """An attempt at the same problem in other units, whose outcome `take` brings back."""
        limit = settings.iteration_limit
        settings = replace(
            settings,
            start=tuple(x / units.columns[: len(x)] for x in settings.start),
            iteration_limit=None if limit is None else max(limit - len(self.history), 0),
        )
        attempt = Search(settings, self.sign, self.clock)
        attempt.units, attempt.bar = units, self.bar
        attempt.checkpoint = self.checkpoint if settings.checkpoint else None
        return attempt

    def take(self, program: Program, attempt: "Search", keeps_bound: bool) -> None:
        """Add an attempt's work, and its decision if that is the best."""
        cost = attempt.units.cost
        attempt.amend()
        for row in attempt.history:
            in_our_units = {name: cost * row[name] for name in ("value", "lower", "upper")}
            self.history.append(row | in_our_units | {"solves": self.solves + row["solves"]})
        self.solves, self.choices = self.solves + attempt.solves, attempt.choices
        self.notes += [note for note in attempt.notes if note not in self.notes]
        if attempt.incumbent is not None and cost * attempt.upper < self.upper:
            self.last_attempt = None if attempt.status != "optimal" or not keeps_bound else (program, attempt)
            self.incumbent = attempt.decision
            self.upper = cost * attempt.upper
            self.violation = attempt.violation
            if program.means and attempt.reactions is not None:  # The decision alone does not tell them.
                self.reactions = attempt.reactions * attempt.units.columns[program.first.shape[1] :]
        if keeps_bound:
            self.lower = max(cost * attempt.lower, -np.inf if attempt.status == "optimal" else self.lower)
        self.status = None
        if attempt.status is not None:
            self.conclude(attempt.status, scenario=attempt.scenario)


# How a method solves another program along the way, such as a sample.
Solve = Callable[[Program, Search], None]
