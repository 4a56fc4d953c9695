"""The path of Pool & Discard on disk. The pool is not stored: pooling rebuilds it in moments."""

from dataclasses import asdict
from typing import Any

import cvxpy as cp
import numpy as np

from thesis_lib._base import stored
from thesis_lib._base.checkpoint_file import CheckpointFile
from thesis_lib._engine.model.first_release import is_first_release
from thesis_lib._engine.solvers.cones import Array
from thesis_lib.chance.model import Model
from thesis_lib.chance.options import Options
from thesis_lib.chance.path import Path, Step
from thesis_lib.chance.pools.slacks import EvaluatedSlacks, Slacks
from thesis_lib.chance.released import arrays_of_version_1, arrays_of_version_2
from thesis_lib.chance.statement import Statement
from thesis_lib.errors import InputError

KIND, VERSION = "Pool & Discard checkpoint", 2


def is_of_version_1(file: stored.FilePath | None) -> bool:
    """Such a file knows its model as the first release compiled it."""
    record = None if file is None else CheckpointFile(file, KIND, VERSION).read()
    return record is not None and record["version"] == 1


class Checkpoint:
    """The file of `options.checkpoint`. The units of z may differ when the solve is continued."""

    def __init__(
        self, statement: Statement, model: Model, slacks: Slacks, options: Options, delta: float
    ) -> None:
        assert options.checkpoint is not None
        is_old = is_first_release()
        self._file = CheckpointFile(options.checkpoint, KIND, 1 if is_old else VERSION, pause=0.5)
        arrays = arrays_of_version_1(statement, model) if is_old else arrays_of_version_2(model)
        self._scales = model.column_scales
        self._unstated_scales = (
            arrays[-1] if is_old else self._scales
        )  # The first release did not store them.
        if isinstance(slacks, EvaluatedSlacks) and model.is_linearized:
            probe = np.cos(np.arange(len(model.cost))) ** 2 * (arrays[-1] if is_old else 1.0)
            arrays.append(_relative_values(slacks, model.layout.unpack(probe)))
        identity = {
            "objective or constraints": arrays,
            "scenarios": [*statement.scenarios.values(), model.theta],
            "validation scenarios": list((options.validation or {}).values()),
            "options": [np.array([options.removals, options.epsilon or 0, delta, options.gamma])],
        }
        self._identity = {name: stored.digest(parts) for name, parts in identity.items()}

    def load(self) -> Path:
        """The path so far, which is empty if there is no file yet. Refuses the file of another solve."""
        if (record := self._file.read()) is None:
            return Path()
        with self._file.parsing():
            differing = [
                name for name, digest in self._identity.items() if record["identity"][name] != digest
            ]
            if not differing:
                factors = np.array(record.get("scales", self._unstated_scales), float) / self._scales
                steps = [_restored(step, factors) for step in record["steps"]]
                return Path(steps, [int(scenario) for scenario in record["removed"]])
        raise InputError(
            f"The checkpoint {self._file.path} is from a solve with other {' and '.join(differing)}. "
            "Delete it, or name another file."
        )

    def save(self, path: Path, *, now: bool = False) -> None:
        if now or self._file.is_due:
            with self._file.writing() as content:
                content |= {"identity": self._identity, "scales": self._scales, "removed": path.removed}
                content["steps"] = list(map(asdict, path.steps))


def _relative_values(slacks: EvaluatedSlacks, values: dict[cp.Variable, Array]) -> Array:
    """Rows outside the compiled model are known by their values at some point, to six digits."""
    parts = slacks.parts(values, min(slacks.count, 100))
    sizes = slacks.term_sizes(values, parts, 1.0)
    relative = np.hstack(parts) / (np.maximum(sizes, 1e-6 * sizes.max()) + 1e-200)
    return np.where(np.isnan(relative), np.inf, relative).round(6)


def _restored(step: dict[str, Any], factors: Array) -> Step:
    return Step(
        scenario=int(step["scenario"]),
        z=None if step["z"] is None else factors * np.array(step["z"], float),
        support=np.array(step["support"], np.intp),
        violation=float(step["violation"]),
        seconds=float(step["seconds"]),
    )
