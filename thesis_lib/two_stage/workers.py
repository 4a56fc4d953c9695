"""Blocks of work on the threads of a search."""

from collections.abc import Callable, Sequence

from thesis_lib._threads import Item, Outcome, in_order
from thesis_lib.two_stage.search import Search


def in_parallel(task: Callable[[Item], Outcome], blocks: Sequence[Item], search: Search) -> list[Outcome]:
    """The outcomes in the order of the blocks. No block starts after the deadline, an error or Ctrl-C."""

    def timely(block: Item) -> Outcome:
        search.check_time()
        return task(block)

    return list(in_order(timely, blocks, search.settings.workers))
