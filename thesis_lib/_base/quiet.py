"""Silencing the warnings of one thread.

`warnings.catch_warnings` saves and restores the filters of the whole process. When two threads overlap in
it, the last to leave restores the other's changes, and they stay for good.
"""

import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any


class _PatternOfOneThread(threading.local):
    """Stands for the pattern of a filter's message. It matches nothing on a thread that has not set it."""

    pattern = "(?!)"
    match: Any = re.compile(pattern).match


@contextmanager
def without_warnings(message: str = "") -> Iterator[None]:
    """Ignore the warnings of this thread that start with `message`. Other threads keep theirs."""
    pattern = _PatternOfOneThread()
    pattern.match = re.compile(re.escape(message)).match
    filters: Any = warnings.filters
    filters.insert(0, rule := ("ignore", pattern, Warning, None, 0))
    try:
        yield
    finally:
        del pattern.match  # Another thread may hold a copy of the filters.
        with suppress(ValueError):
            filters.remove(rule)
