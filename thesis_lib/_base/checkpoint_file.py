"""The file in which a solve of either family keeps its progress, so that the same call can continue it."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from thesis_lib._base import stored
from thesis_lib.errors import InputError

WRITING_SHARE = 0.05  # Of a solve's time.


class CheckpointFile:
    """A write is due once `pause` seconds have passed since the last, and twenty times what that took."""

    def __init__(self, path: stored.FilePath, kind: str, version: int, pause: float = 0.0) -> None:
        self.path, self._kind, self._version, self._pause = path, kind, version, pause
        self._next_write = 0.0

    def read(self) -> dict[str, Any] | None:
        """The content, or None if there is no file yet."""
        return stored.read(self.path, {self._kind: self._version}) if os.path.exists(self.path) else None

    @contextmanager
    def parsing(self) -> Iterator[None]:
        """A field that the block finds missing or malformed is reported as damage to the file."""
        try:
            yield
        except (AttributeError, LookupError, TypeError, ValueError):
            raise InputError(f"The checkpoint {self.path} is damaged. Delete it to start afresh.") from None

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._next_write

    @contextmanager
    def writing(self) -> Iterator[dict[str, Any]]:
        """The block fills in the content, which is then written atomically. Its time counts as writing."""
        started, content = time.monotonic(), dict[str, Any]()
        yield content
        stored.write_checkpoint(self.path, self._kind, self._version, content)
        self._next_write = started + max(self._pause, (time.monotonic() - started) / WRITING_SHARE)
