"""The clock of a solve: its time limit, Ctrl-C and progress bar."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from thesis_lib._base.progress import Progress


class Stopped(Exception):  # noqa: N818
    """A limit was reached. The argument is the status to report."""


class Clock:
    """Starts when it is made. The work calls `check` now and then, and gives `remaining` to each solver."""

    raises_interrupts = False  # Set by Report(stop_on_interrupt=True), which wants no unfinished result.

    def __init__(self, time_limit: float = math.inf, bar: Progress | None = None) -> None:
        self.started = time.monotonic()
        self.deadline = self.started + time_limit
        self.bar = bar or Progress("", "", show=False)
        self.stopped_by: str | None = None

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.started

    @property
    def remaining(self) -> float | None:
        """The seconds left, or None without a limit, as the solver adapters take them."""
        return None if self.deadline == math.inf else max(self.deadline - time.monotonic(), 0.0)

    def check(self) -> None:
        if time.monotonic() >= self.deadline:
            raise Stopped("time_limit")

    def share(self, fraction: float) -> "Clock":
        """A clock for a step that may take this much of the time left."""
        return Clock(fraction * (self.deadline - time.monotonic()))

    def expire(self) -> None:
        """Make the work on other threads stop at its next check."""
        self.deadline = -math.inf

    @contextmanager
    def running(self) -> Iterator[None]:
        """Show the bar. A limit or Ctrl-C ends the block quietly, and leaves its status in `stopped_by`."""
        try:
            with self.bar:
                yield
        except Stopped as stop:
            self.stopped_by = stop.args[0]
        except (KeyboardInterrupt, SystemError) as error:
            cause: BaseException | None = error
            while isinstance(cause, SystemError):  # numba wraps a Ctrl-C that comes while it returns.
                cause = cause.__cause__
            if not isinstance(cause, KeyboardInterrupt):
                raise
            if self.raises_interrupts:
                raise cause from None
            self.stopped_by = "interrupted"

    def __getstate__(self) -> dict[str, Any]:
        """A Dask worker on another machine shares only the time of day."""
        return {"due": time.time() + self.deadline - time.monotonic()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Clock.__init__(self, state["due"] - time.time())
