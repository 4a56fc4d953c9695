"""Threads around the solvers, which release the interpreter lock."""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sized
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, closing, contextmanager
from functools import cache
from itertools import islice
from threading import Event, Lock
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from thesis_lib._base.clock import Clock

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_thread_pools = cache(ThreadpoolController)
_limits_blas = Lock()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """For work with threads of its own, against which the idle threads of BLAS would spin.

    The limit may hold for the whole process, and only the thread that set it can lift it. So of solves that
    overlap, the first sets and lifts it, and the others leave it alone.
    """
    with ExitStack() as stack:
        if _limits_blas.acquire(blocking=False):
            stack.callback(_limits_blas.release)
            stack.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
        yield


class Threads:
    """A map whose outcomes come in the order of the items. Keep one for work that maps many times."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._pool = ThreadPoolExecutor(count)

    def map(self, task: Callable[[Item], Outcome], items: Iterable[Item]) -> Iterator[Outcome]:
        """Items that are not yet listed are drawn only a little ahead of the work."""
        width = len(items) if isinstance(items, Sized) else 2 * self.count
        if min(self.count, width) <= 1:
            return map(task, items)
        return ahead(lambda item: self._pool.submit(task, item), items, width)

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)


def in_order(
    task: Callable[[Item], Outcome], items: Iterable[Item], threads: int, clock: Clock | None = None
) -> Generator[Outcome, None, None]:
    """One map, on threads of its own. No item starts after the clock's deadline, an error or Ctrl-C.

    Ctrl-C makes the clock expire, which stops the items that are running.
    """
    watched = clock or Clock()

    def timely(item: Item) -> Outcome:
        watched.check()
        return task(item)

    with closing(Threads(threads)) as pool:
        try:
            yield from pool.map(timely, items)
        except KeyboardInterrupt:
            watched.expire()
            raise


def ahead(submit: Callable[[Item], Any], items: Iterable[Item], width: int) -> Generator[Any, None, None]:
    """The results of the futures that `submit` makes. At most `width` of them exist at a time."""
    pending: deque[Any] = deque()
    waiting = iter(items)
    try:
        while True:
            for item in islice(waiting, width - len(pending)):
                pending.append(submit(item))
            if not pending:
                return
            yield _awaited(pending[0])
            pending.popleft()
    finally:
        for future in pending:
            future.cancel()


def _awaited(future: Any) -> Any:
    while isinstance(future, Future) and not future.done():
        wait([future], timeout=0.1)  # On some systems, Ctrl-C cannot end an endless wait.
    return future.result()


def interruptibly(solve: Callable[[], Outcome], stop: Event) -> Outcome:
    """Solve on another thread, because Python sees Ctrl-C only between its own instructions.

    `solve` must watch `stop`. Ctrl-C sets it, and is raised once the solve has ended.
    """
    with ThreadPoolExecutor(1) as pool:
        try:
            return _awaited(pool.submit(solve))
        finally:
            stop.set()
