"""Checkpoints, from which a killed solve continues.

A method of cuts keeps a journal of the points evaluated and their cuts. The same call runs the loop again and
finds each evaluation in the journal, so it retraces its steps and then goes on as if it had never stopped. If
its steps stray from the journal's, or solving the masters again takes long, the remaining cuts go straight
into the master. The file is in the user's units.

The interior-point method keeps its last iterate, as little-endian floats in Base64. An iterate of a model
that was scaled or laid out otherwise is left unused, since only its digest tells what its numbers mean.
"""

import base64
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from thesis_lib._base import stored
from thesis_lib._base.checkpoint_file import CheckpointFile
from thesis_lib._engine.solvers.interior.systems import LinkedSystem
from thesis_lib._engine.two_stage.models.model import Model
from thesis_lib._engine.two_stage.search import Search
from thesis_lib._engine.two_stage.settings import Settings
from thesis_lib.algorithms.protocols import (
    Array,
    Bounds,
    Cuts,
    Evaluation,
    Master,
    Proposal,
    Recourse,
    Rule,
    Verdict,
    Wrapper,
)
from thesis_lib.errors import InputError

KIND, VERSION = "two-stage checkpoint", 1

# The options that shape the cuts. The gap, the limits and the workers may change between calls.
SHAPING = ("method", "warm_start", "bunch_size", "multicut", "relax")
RETRACING_SECONDS = 10.0


@dataclass(frozen=True)
class _Entry:
    x: Array
    lower: float
    evaluation: Evaluation
    solves: int

    def times(self, columns: Array, cost: float) -> "_Entry":
        """In other units. They are powers of two, so the way back gives the same numbers."""
        value, cuts = self.evaluation.value, self.evaluation.cuts
        cuts = Cuts(cuts.groups, cost * cuts.intercepts, cost * cuts.slopes / columns)
        evaluation = Evaluation(None if value is None else cost * value, cuts, self.evaluation.blamed)
        return _Entry(columns * self.x, cost * self.lower, evaluation, self.solves)


def checked_record(model: Model, settings: Settings) -> dict[str, Any]:
    """The content of the checkpoint, which is empty if there is none yet. Refuses another problem's."""
    path = settings.checkpoint
    assert path is not None
    own = {"problem": model.fingerprint(), "options": {name: getattr(settings, name) for name in SHAPING}}
    if (record := CheckpointFile(path, KIND, VERSION).read()) is None:
        return own | {
            "description": "; ".join(f"{k}: {v}" for k, v in model.describe().items()),
            "entries": [],
        }
    if record.get("problem") != own["problem"]:
        raise InputError(
            f"The checkpoint {path} belongs to a different problem ({record.get('description')}): the model "
            "or its data differ. Delete it, or name another file."
        )
    for name in SHAPING:
        if (then := record.get("options", {}).get(name)) != getattr(settings, name):
            raise InputError(
                f"The checkpoint {path} was written with {name}={then!r}. Pass the same, or use another file."
            )
    return record


class Journal(Wrapper):
    """Stands in for both the rule and the recourse."""

    def __init__(self, size: int, rule: Rule, recourse: Recourse, search: Search) -> None:
        super().__init__(rule)
        assert search.settings.checkpoint is not None and search.checkpoint is not None
        self.file = CheckpointFile(search.settings.checkpoint, KIND, VERSION)
        self.recourse, self.groups = recourse, recourse.groups
        self.record, self.search = search.checkpoint, search
        self.columns, self.cost = search.units.columns[:size], search.units.cost
        with self.file.parsing():
            self.entries = [
                _entry(entry, size).times(1 / self.columns, 1 / self.cost) for entry in self.record["entries"]
            ]
            self.lower, self.upper = (
                float(self.record.get(k, v)) / self.cost for k, v in (("lower", "-inf"), ("upper", "inf"))
            )
            self.incumbent = (
                np.array(self.record.get("incumbent") or np.zeros(size), float).reshape(size) / self.columns
            )
        if self.record.setdefault("groups", self.groups) != self.groups:
            raise InputError(
                f"The checkpoint {self.file.path} groups the cuts differently. Name another file."
            )
        self.waiting = deque(self.entries)
        self.retrace_until = 0.0

    @contextmanager
    def kept(self) -> Iterator[None]:
        """Write the journal at the start, which tests the path, and however the loop ends."""
        search = self.search
        self.retrace_until = time.monotonic() + min(RETRACING_SECONDS, (search.clock.remaining or np.inf) / 4)
        if self.entries:
            search.notes.append(f"The first {len(self.entries)} iterations came from the checkpoint.")
        else:
            self._write()
        try:
            yield
        finally:
            if search.status is None:
                self._restore()
                self._write()
            elif search.status == "optimal" and not self.waiting:
                self._write()

    def propose(self, master: Master, bounds: Bounds) -> Proposal | Verdict:
        if not self.waiting:
            if self.file.is_due:
                self._write()
        elif time.monotonic() > self.retrace_until:
            return Proposal(self.waiting[0].x, bound=self.waiting[0].lower, phase="checkpoint")
        return self.inner.propose(master, bounds)

    def evaluate(self, proposal: Proposal) -> Evaluation:
        search = self.search
        if self.waiting and np.array_equal(proposal.x, self.waiting[0].x):
            entry = self.waiting.popleft()
            search.solves += entry.solves
            return entry.evaluation
        self.retrace_until, before = 0.0, search.solves
        evaluation = self.recourse.evaluate(proposal)
        kept = replace(evaluation, reactions=None)
        self.entries.append(_Entry(proposal.x, search.lower, kept, search.solves - before))
        return evaluation

    def _restore(self) -> None:
        """A call that stops before the end of the journal still reports the best that is known."""
        self.search.raise_lower(self.lower)
        self.search.offer(self.incumbent, self.upper)

    def _write(self) -> None:
        search = self.search
        self.lower = max(self.lower, search.lower)
        if search.incumbent is not None and search.upper < self.upper:
            self.incumbent, self.upper = search.incumbent, search.upper
        state = {
            "lower": self.cost * self.lower,
            "upper": self.cost * self.upper,
            "incumbent": self.columns * self.incumbent,
        }
        with self.file.writing() as content:
            content |= self.record | state
            content["entries"] = [_plain(entry.times(self.columns, self.cost)) for entry in self.entries]


def _plain(entry: _Entry) -> dict[str, Any]:
    content = asdict(entry)
    del content["evaluation"]["reactions"]
    return content


def _entry(entry: dict[str, Any], size: int) -> _Entry:
    evaluation = entry["evaluation"]
    groups, intercepts, slopes = (evaluation["cuts"][name] for name in ("groups", "intercepts", "slopes"))
    cuts = Cuts(
        np.array(groups, np.intp), np.array(intercepts, float), np.array(slopes, float).reshape(-1, size)
    )
    value = None if evaluation["value"] is None else float(evaluation["value"])
    x = np.array(entry["x"], float).reshape(size)
    return _Entry(
        x, float(entry["lower"]), Evaluation(value, cuts, tuple(evaluation["blamed"])), int(entry["solves"])
    )


class Iterates:
    """Without a checkpoint, this only sets the first iterate."""

    def __init__(self, system: LinkedSystem, search: Search) -> None:
        self.system, self.search, self.record = system, search, search.checkpoint
        self.digest = "" if self.record is None else stored.digest(system.identity())
        self.point: Array | None = None
        self.file = CheckpointFile(search.settings.checkpoint or "", KIND, VERSION)
        self.count = 0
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
            if self.file.is_due:
                self._write()

    def _resume(self) -> bool:
        saved = None if self.record is None else self.record.get("iterate")
        if saved is None:
            return False
        with self.file.parsing():
            self.layout = saved.get("layout", "matrices")
            if saved["digest"] != self.digest:
                self.search.notes.append(
                    "The checkpoint's iterate is in other units, so the method began anew."
                )
                return False
            self.count = int(saved["count"])
            self.system.set_point(np.frombuffer(base64.b64decode(saved["point"], validate=True), "<f8"))
        self.search.notes.append(f"The first {self.count} iterations came from the checkpoint.")
        return True

    def _write(self) -> None:
        if self.record is None or self.point is None:
            return
        with self.file.writing() as content:
            text = base64.b64encode(self.point.astype("<f8").tobytes()).decode()
            iterate = {"digest": self.digest, "layout": self.layout, "count": self.count, "point": text}
            content |= self.record | {"iterate": iterate}
