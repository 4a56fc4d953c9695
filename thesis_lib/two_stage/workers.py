"""Running blocks of work on threads. The solvers release the GIL, so threads use all cores."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from thesis_lib.two_stage.search import Search

Block = TypeVar("Block")
Outcome = TypeVar("Outcome")


def in_parallel(task: Callable[[Block], Outcome], blocks: Sequence[Block], search: Search) -> list[Outcome]:
    """The outcomes in the order of the blocks. No block starts after the deadline, an error or Ctrl-C."""

    def timely(block: Block) -> Outcome:
        search.check_time()
        return task(block)

    def collected(outcomes: Iterable[Outcome]) -> list[Outcome]:
        done = []
        for outcome in outcomes:
            done.append(outcome)
            search.pulse()
        return done

    workers = min(search.settings.workers, len(blocks))
    if workers <= 1:
        return collected(map(timely, blocks))
    pool = ThreadPoolExecutor(workers)
    try:
        return collected(pool.map(timely, blocks))
    finally:
        pool.shutdown(cancel_futures=True)
