"""The path of Pool & Discard on disk. The pool is not stored: pooling rebuilds it in moments."""

import os
import time
from dataclasses import asdict

import numpy as np

from thesis_lib._base import stored
from thesis_lib._engine.solvers.cones import Array
from thesis_lib.chance.model import Model
from thesis_lib.chance.options import Options
from thesis_lib.chance.path import Path, Step
from thesis_lib.chance.pools.slacks import EvaluatedSlacks, Slacks
from thesis_lib.chance.statement import Statement
from thesis_lib.errors import InputError

KIND, VERSION = "Pool & Discard checkpoint", 2


def is_of_version_1(file: stored.FilePath | None) -> bool:
    """Such a file holds the digests and points of a model in other units, and is continued in those."""
    return file is not None and os.path.exists(file) and stored.read(file, {KIND: VERSION})["version"] == 1


def identity_of(
    statement: Statement, model: Model, slacks: Slacks, options: Options, delta: float
) -> dict[str, list[np.ndarray]]:
    """Each thing that must be the same to continue, with arrays that stand for it."""
    system = model.system
    program = [system.cost, *system.terms, system.integer, model.columns]
    probe = np.cos(np.arange(len(model.cost))) ** 2
    if statement.is_as_released:
        program = [model.cost, *model.base, *model.blocks.terms, model.column_scales]
        probe *= model.column_scales
    if model.is_linearized:  # Rows outside the model are known by their values.
        assert isinstance(slacks, EvaluatedSlacks)
        values = model.layout.unpack(probe)
        parts = slacks.parts(values, min(slacks.count, 100))
        sizes = slacks.term_sizes(values, parts, 1.0)
        relative = np.hstack(parts) / (np.maximum(sizes, 1e-6 * sizes.max()) + 1e-200)
        program.append(np.where(np.isnan(relative), np.inf, relative).round(6))
    return {
        "objective or constraints": program,
        "scenarios": [*statement.scenarios.values(), model.theta],
        "validation scenarios": list((options.validation or {}).values()),
        "options": [np.array([options.removals, options.epsilon or 0, delta, options.gamma])],
    }


class Checkpoint:
    def __init__(
        self, file: stored.FilePath, identity: dict[str, list[np.ndarray]], scales: Array, is_old: bool
    ) -> None:
        """`scales` are the units of z, which may differ when the solve is continued."""
        self._scales = scales
        self._file, self._due, self._version = file, 0.0, 1 if is_old else VERSION
        self._identity = {name: stored.digest(arrays) for name, arrays in identity.items()}

    def load(self) -> Path:
        if not os.path.exists(self._file):
            return Path()
        record = stored.read(self._file, {KIND: VERSION})
        try:
            differing = [
                name for name, digest in self._identity.items() if record["identity"][name] != digest
            ]
            factors = 1.0 if differing else np.array(record.get("scales", self._scales), float) / self._scales
            steps = [
                Step(
                    scenario=int(step["scenario"]),
                    z=None if step["z"] is None else factors * np.array(step["z"], float),
                    support=np.array(step["support"], np.intp),
                    violation=float(step["violation"]),
                    seconds=float(step["seconds"]),
                )
                for step in record["steps"]
            ]
            path = Path(steps, [int(scenario) for scenario in record["removed"]])
        except (LookupError, TypeError, ValueError):
            raise InputError(f"The checkpoint {self._file} is damaged. Delete it to start again.") from None
        if differing:
            raise InputError(
                f"The checkpoint {self._file} is from a solve with other {' and '.join(differing)}. "
                "Delete it, or name another file."
            )
        return path

    def save(self, path: Path, *, now: bool = False) -> None:
        """Save if it is due: at most twice a second, and using at most a twentieth of the time."""
        start = time.monotonic()
        if now or start >= self._due:
            content = {
                "identity": self._identity,
                "scales": self._scales,
                "removed": path.removed,
                "steps": list(map(asdict, path.steps)),
            }
            stored.write_checkpoint(self._file, KIND, self._version, content)
            self._due = start + max(0.5, 20 * (time.monotonic() - start))
