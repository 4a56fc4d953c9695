"""Which notebooks may share the machine."""

import os
from collections.abc import Callable
from concurrent.futures import Future, ProcessPoolExecutor, as_completed
from pathlib import Path

import nbformat

from thesis_lib._base.checks import worker_count

COMPARES_TIMES = "compares-times"  # the tag of a cell with a verdict that rests on the clock
MOST_AT_ONCE = 4
ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1"}  # Its threads spin, and slow each other down on busy cores.


def side_by_side(notebooks: list[Path]) -> int:
    """How many of these notebooks the machine can run at a time."""
    return min(len(notebooks), worker_count(None), MOST_AT_ONCE)


def run_each(task: Callable[[Path], object], notebooks: list[Path], profile: str) -> None:
    """A notebook runs alone if a verdict rests on its times, or if they are to be published."""
    together = [notebook for notebook in notebooks if profile == "quick" and not _compares_times(notebook)]
    if side_by_side(together) > 1:
        _in_processes(task, together)
        notebooks = [notebook for notebook in notebooks if notebook not in together]
    for notebook in notebooks:
        task(notebook)


def _in_processes(task: Callable[[Path], object], notebooks: list[Path]) -> None:
    """After a failure or Ctrl-C, the notebooks that have not started are left out."""
    waiting, width = list(notebooks), side_by_side(notebooks)
    with ProcessPoolExecutor(width, initializer=_use_one_thread) as pool:
        running: set[Future[object]] = set()
        while waiting or running:
            while waiting and len(running) < width:
                running.add(pool.submit(task, waiting.pop(0)))
            finished = next(as_completed(running))
            running.remove(finished)
            finished.result()


def _use_one_thread() -> None:
    os.environ.update(ONE_THREAD)


def _compares_times(notebook: Path) -> bool:
    cells = nbformat.read(notebook, as_version=4).cells
    return any(COMPARES_TIMES in cell.metadata.get("tags", []) for cell in cells)
