"""The checkpoint of the interior-point method, which is its last iterate.

It shares the file of `checkpoint`, as little-endian floats in Base64. An iterate of a model that was scaled
or laid out otherwise is left unused, since only its digest tells what its numbers mean.
"""

import base64
import time
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from thesis_lib._base import stored
from thesis_lib._engine.solvers.interior.systems import Tied
from thesis_lib._engine.two_stage import checkpoint
from thesis_lib._engine.two_stage.search import Search
from thesis_lib.algorithms.protocols import Array
from thesis_lib.errors import InputError


class Iterates:
    """Without a checkpoint, this only sets the first iterate."""

    def __init__(self, system: Tied, search: Search) -> None:
        self.system, self.search, self.record = system, search, search.checkpoint
        self.digest = "" if self.record is None else stored.digest(system.identity())
        self.point: Array | None = None
        self.count, self.next_write = 0, 0.0
        self.layout = "stages"

    @contextmanager
    def kept(self) -> Iterator[None]:
        """Begin or resume, and write the last iterate however the block ends."""
        if not self._resume():
            self.system.begin()
        try:
            yield
        finally:
            self._write()

    def take_note(self) -> None:
        """Copy the iterate, which Ctrl-C could catch in the middle of a step."""
        if self.record is not None:
            self.count += self.point is not None
            self.point = self.system.point()
            if time.monotonic() >= self.next_write:
                self._write()

    def _resume(self) -> bool:
        saved = None if self.record is None else self.record.get("iterate")
        if saved is None:
            return False
        try:
            self.layout = saved.get("layout", "matrices")
            if saved["digest"] != self.digest:
                self.search.notes.append(
                    "The checkpoint's iterate is in other units, so the method began anew."
                )
                return False
            self.count = int(saved["count"])
            self.system.set_point(np.frombuffer(base64.b64decode(saved["point"], validate=True), "<f8"))
        except (AttributeError, LookupError, TypeError, ValueError):
            path = self.search.settings.checkpoint
            raise InputError(f"The checkpoint {path} is damaged. Delete it to start afresh.") from None
        self.search.notes.append(f"The first {self.count} iterations came from the checkpoint.")
        return True

    def _write(self) -> None:
        path, started = self.search.settings.checkpoint, time.monotonic()
        if self.record is None or path is None or self.point is None:
            return
        text = base64.b64encode(self.point.astype("<f8").tobytes()).decode()
        iterate = {"digest": self.digest, "layout": self.layout, "count": self.count, "point": text}
        stored.write_checkpoint(path, checkpoint.KIND, checkpoint.VERSION, self.record | {"iterate": iterate})
        self.next_write = started + (time.monotonic() - started) / checkpoint.WRITING_SHARE
