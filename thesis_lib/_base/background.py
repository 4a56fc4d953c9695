"""A solve on a thread of its own, so that a time limit and Ctrl-C hold while the solver checks neither.

HiGHS and Clarabel can spend minutes in presolve or in one factorization. A thread cannot be killed, so the
caller asks the solver to stop, and goes on without it if it does not. The abandoned thread ends at the
solver's next check, and a process that exits waits only briefly for that.
"""

import atexit
import ctypes
import signal
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextvars import copy_context
from typing import Generic, TypeVar

Outcome = TypeVar("Outcome")

PATIENCE = 0.3  # Seconds for which a solver that was asked to stop may still hand in its result.
_PATIENCE_AT_EXIT = 2.0
_POLLING = 0.05  # Seconds between two looks at the limits.


class BackgroundSolve(threading.Thread, Generic[Outcome]):
    """`stop` asks `solve` to end, from another thread. `solve` must change nothing that the caller reads."""

    def __init__(self, solve: Callable[[], Outcome], stop: Callable[[], None]) -> None:
        super().__init__(daemon=True)
        self._solve, self._ask_to_stop = solve, stop
        self._callers_context = copy_context()
        self._future: Future[Outcome] = Future()

    def run(self) -> None:
        try:
            self._future.set_result(self._callers_context.run(self._solve))
        except BaseException as error:
            self._future.set_exception(error)

    @property
    def has_ended(self) -> bool:
        return self._future.done()

    def outcome(self, is_over: Callable[[], bool]) -> Outcome | None:
        """Solve until `is_over()`, or until Ctrl-C, which is raised. An abandoned solve gives None."""
        try:
            self.start()
            while not self.has_ended and not is_over():
                wait([self._future], _POLLING)
        finally:
            self.stop()
        return self._future.result() if self.has_ended else None

    def stop(self, patience: float = PATIENCE) -> None:
        deadline = time.monotonic() + patience
        while not self.has_ended and time.monotonic() < deadline:
            self._ask_to_stop()
            wait([self._future], _POLLING)


@atexit.register
def _keep_abandoned_solves_from_aborting() -> None:
    """Python before 3.14 ends a thread that returns from a solver while the interpreter shuts down.

    On Linux that unwinds the solver's C++ or Rust frames, which abort the process. With `pause` as the
    handler of the abort, the thread sleeps instead, and the process exits with its own status.
    """
    solves = [thread for thread in threading.enumerate() if isinstance(thread, BackgroundSolve)]
    for solve in solves:
        solve.stop(_PATIENCE_AT_EXIT / len(solves))
    if sys.platform == "linux" and not all(solve.has_ended for solve in solves):
        libc = ctypes.CDLL(None)
        libc.signal(signal.SIGABRT, libc.pause)
