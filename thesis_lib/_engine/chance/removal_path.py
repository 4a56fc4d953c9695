"""What a solve has found so far: the path of removals, into which every method writes, and its checkpoint.

The checkpoint holds the path and not the pool, since pooling rebuilds that in moments.
"""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

import cvxpy as cp
import numpy as np

from thesis_lib._base import stored
from thesis_lib._base.checkpoint_file import CheckpointFile
from thesis_lib._engine.chance.old_checkpoints import arrays_of_version_1, arrays_of_version_2
from thesis_lib._engine.chance.options import Options
from thesis_lib._engine.chance.scaled_model import ScaledModel
from thesis_lib._engine.chance.slacks import EvaluatedSlacks, Slacks
from thesis_lib._engine.chance.statement import Statement
from thesis_lib._engine.model.first_release import is_first_release
from thesis_lib._engine.solvers.cones import Array
from thesis_lib.errors import InputError

KIND, VERSION = "Pool & Discard checkpoint", 2


@dataclass(frozen=True, slots=True)
class PathStep:
    """The solution after a removal. The first step is pooling alone, and has the scenario -1."""

    scenario: int
    z: Array | None  # None while the problem is infeasible, or once it is unbounded.
    support: np.ndarray
    violation: float  # On the validation scenarios, or NaN.
    seconds: float

    @classmethod
    def without_solution(cls, scenario: int, seconds: float) -> "PathStep":
        return cls(scenario, None, np.empty(0, np.intp), np.nan, seconds)


@dataclass
class RemovalPath:
    """The last step is the answer, and it holds in all scenarios but the `removed` ones."""

    steps: list[PathStep] = field(default_factory=list)
    removed: list[int] = field(default_factory=list)
    # The check of the answer fills in these four.
    put_back: list[int] = field(default_factory=list)
    max_violation: float = np.nan
    missed: int = 0  # Kept scenarios that the answer violates by more than a certificate allows.
    objective: float = np.nan  # The user's own, if the model's differs.
    status: str = "optimal"
    message: str = ""
    bound: float = -np.inf  # Proven for `cost @ z` under every removal that the budget allows.

    @property
    def z(self) -> Array | None:
        return self.steps[-1].z if self.steps else None

    def extend(self, scenarios: list[int], step: PathStep) -> None:
        """Add a row for each scenario. Those before the last repeat the solution so far."""
        waiting = [replace(self.steps[-1], scenario=scenario) for scenario in scenarios[:-1]]
        self.steps += [*waiting, step]
        self.removed += scenarios

    def end_on(self, removed: list[int], step: PathStep) -> None:
        """Make this the last solution. Rows are added until there is one for each removal."""
        steps = self.steps or [PathStep.without_solution(-1, step.seconds)]
        listed = {earlier.scenario for earlier in steps}
        missing = max(len(removed) + 1 - len(steps), 0)
        new = [scenario for scenario in removed if scenario not in listed][:missing]
        steps = steps + [replace(steps[-1], scenario=scenario) for scenario in new]
        steps[-1] = replace(step, scenario=steps[-1].scenario)
        self.steps, self.removed = steps, list(removed)

    def note(self, sentence: str) -> None:
        self.message = f"{self.message} {sentence}".strip()


def is_of_version_1(file: stored.FilePath | None) -> bool:
    """Such a file knows its model as the first release compiled it."""
    record = None if file is None else CheckpointFile(file, KIND, VERSION).read()
    return record is not None and record["version"] == 1


class PathCheckpoint:
    """The file of `options.checkpoint`. The units of z may differ when the solve is continued."""

    def __init__(
        self, statement: Statement, model: ScaledModel, slacks: Slacks, options: Options, delta: float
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

    def load(self) -> RemovalPath:
        """The path so far, which is empty if there is no file yet. Refuses the file of another solve."""
        if (record := self._file.read()) is None:
            return RemovalPath()
        with self._file.parsing():
            differing = [
                name for name, digest in self._identity.items() if record["identity"][name] != digest
            ]
            if not differing:
                factors = np.array(record.get("scales", self._unstated_scales), float) / self._scales
                steps = [_restored(step, factors) for step in record["steps"]]
                return RemovalPath(steps, [int(scenario) for scenario in record["removed"]])
        raise InputError(
            f"The checkpoint {self._file.path} is from a solve with other {' and '.join(differing)}. "
            "Delete it, or name another file."
        )

    def save(self, path: RemovalPath, *, now: bool = False) -> None:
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


def _restored(step: dict[str, Any], factors: Array) -> PathStep:
    return PathStep(
        scenario=int(step["scenario"]),
        z=None if step["z"] is None else factors * np.array(step["z"], float),
        support=np.array(step["support"], np.intp),
        violation=float(step["violation"]),
        seconds=float(step["seconds"]),
    )
