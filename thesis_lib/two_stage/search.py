"""The state of one solve: proven bounds, the best decision, the limits and the log.

Every method writes here as it goes, so a limit or Ctrl-C at any moment leaves a true account.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from thesis_lib import _interrupts
from thesis_lib._progress import Progress
from thesis_lib.two_stage.settings import Settings

BLAME = {
    "infeasible": "No first-stage decision suits this scenario.",
    "unbounded": "The second stage is unbounded.",
}
UNSUITABLE_TOGETHER = "No first-stage decision suits all scenarios."
EMPTY_FIRST_STAGE = "The first stage's own constraints cannot be met."


class Stopped(Exception):  # noqa: N818
    """A limit was reached. The argument is the status to report."""


def relative_gap(lower: float, upper: float) -> float:
    """(upper - lower) / max(1, |upper|), which is an absolute gap for objectives near zero."""
    if not (np.isfinite(lower) and np.isfinite(upper)):
        return np.inf
    return max(upper - lower, 0.0) / max(1.0, abs(upper))


class Search:
    """All values are those of the minimization; `sign` turns them into the user's."""

    def __init__(self, settings: Settings, sign: float = 1.0) -> None:
        self.settings = settings
        self.sign = sign
        self.lower, self.upper = -np.inf, np.inf
        self.incumbent: NDArray[np.float64] | None = None
        self.status: str | None = None
        self.scenario: int | None = None  # the one to blame for "infeasible" or "unbounded"
        self.solves = 0  # of single scenarios
        self.choices: dict[str, Any] = {}
        self.notes: list[str] = []
        self.history: list[dict[str, Any]] = []
        self.started = time.monotonic()
        self.deadline = self.started + settings.time_limit
        self._bar = Progress("Solving", "iterations", show=settings.progress)

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.started

    @property
    def remaining(self) -> float | None:
        """The seconds left, in the form that the solver adapters take."""
        return None if self.deadline == np.inf else max(self.deadline - time.monotonic(), 0.0)

    @property
    def gap(self) -> float:
        return relative_gap(self.lower, self.upper)

    @property
    def converged(self) -> bool:
        return self.gap <= self.settings.gap

    def raise_lower(self, bound: float) -> None:
        """Take note of a proven lower bound."""
        self.lower = max(self.lower, float(bound))

    def offer(self, x: NDArray[np.float64], value: float) -> None:
        """Take note of a feasible decision and its true cost."""
        if value < self.upper:
            self.incumbent, self.upper = x.copy(), float(value)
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

    def blame(self, scenarios: NDArray[np.intp]) -> None:
        """Name the first of these scenarios, each of which is infeasible or unbounded on its own."""
        if len(scenarios) and self.status is not None:
            self.notes = [note for note in self.notes if note != UNSUITABLE_TOGETHER]
            self.conclude(self.status, BLAME[self.status], int(scenarios[0]))

    def check_time(self) -> None:
        if time.monotonic() >= self.deadline:
            raise Stopped("time_limit")

    def check_limits(self) -> None:
        self.check_time()
        limit = self.settings.iteration_limit
        if limit is not None and len(self.history) >= limit:
            raise Stopped("iteration_limit")

    def record(self, phase: str, value: float | None = None) -> None:
        """Log an iteration. `value` is the objective at the point that it tried."""
        self.history.append({"phase": phase, "value": np.nan if value is None else value})
        self.amend()
        self._bar.count += 1

    def amend(self) -> None:
        """Bring the last iteration's row up to date."""
        if self.history:
            lower = min(self.lower, self.upper)
            self.history[-1].update(lower=lower, upper=self.upper, solves=self.solves, seconds=self.seconds)
            low, high = sorted([self.sign * lower, self.sign * self.upper])
            self._bar.remark = f"bounds [{low:.7g}, {high:.7g}], gap {self.gap:.1e}"

    @contextmanager
    def auxiliary(self, settings: Settings | None = None) -> Iterator["Search"]:
        """A search for another problem, such as a subsample, that shares only the clock and work count."""
        other = Search(settings or self.settings.auxiliary())
        other.deadline = self.deadline
        try:
            yield other
        finally:
            self.solves += other.solves

    @contextmanager
    def running(self) -> Iterator[None]:
        """Turn limits and Ctrl-C into a status."""
        try:
            with self._bar:
                yield
        except Stopped as stop:
            self.status = "optimal" if self.converged else stop.args[0]
        except KeyboardInterrupt:
            self.status = _interrupts.status()
        finally:
            self.amend()
