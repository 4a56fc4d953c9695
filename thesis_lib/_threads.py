"""Threads around the solvers, which release the interpreter lock."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager
from functools import cache
from threading import Event
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_thread_pools = cache(ThreadpoolController)


def one_blas_thread() -> AbstractContextManager[Any]:
    """For work with threads of its own, against which the idle threads of BLAS would spin."""
    return _thread_pools().limit(limits=1, user_api="blas")


def in_order(task: Callable[[Item], Outcome], items: Sequence[Item], threads: int) -> Iterator[Outcome]:
    """`map` on threads. No item starts after an error or Ctrl-C."""
    if min(threads, len(items)) <= 1:
        yield from map(task, items)
        return
    pool = ThreadPoolExecutor(threads)
    try:
        yield from pool.map(task, items)
    finally:
        pool.shutdown(cancel_futures=True)


def interruptibly(solve: Callable[[], Outcome], stop: Event) -> Outcome:
    """Solve on another thread, because Python sees Ctrl-C only between its own instructions.

    `solve` must watch `stop`. Ctrl-C sets it, and is raised once the solve has ended.
    """
    with ThreadPoolExecutor(1) as pool:
        try:
            running = pool.submit(solve)
            while not running.done():
                wait([running], timeout=0.1)  # An endless wait is deaf to Ctrl-C on some systems.
            return running.result()
        finally:
            stop.set()
