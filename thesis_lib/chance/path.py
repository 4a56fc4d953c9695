"""What a solve has found so far. Every method writes its answer into a `Path`."""

from dataclasses import dataclass, field, replace

import numpy as np

from thesis_lib._engine.solvers.cones import Array


@dataclass(frozen=True, slots=True)
class Step:
    """The solution after a removal. The first step is pooling alone, and has the scenario -1."""

    scenario: int
    z: Array | None  # None while the problem is infeasible, or once it is unbounded.
    support: np.ndarray
    violation: float  # On the validation scenarios, or NaN.
    seconds: float

    @classmethod
    def without_solution(cls, scenario: int, seconds: float) -> "Step":
        return cls(scenario, None, np.empty(0, np.intp), np.nan, seconds)


@dataclass
class Path:
    """The last step is the answer, and it holds in all scenarios but the `removed` ones."""

    steps: list[Step] = field(default_factory=list)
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

    def extend(self, scenarios: list[int], step: Step) -> None:
        """Add a row for each scenario. Those before the last repeat the solution so far."""
        waiting = [replace(self.steps[-1], scenario=scenario) for scenario in scenarios[:-1]]
        self.steps += [*waiting, step]
        self.removed += scenarios

    def end_on(self, removed: list[int], step: Step) -> None:
        """Make this the last solution. Rows are added until there is one for each removal."""
        steps = self.steps or [Step.without_solution(-1, step.seconds)]
        listed = {earlier.scenario for earlier in steps}
        missing = max(len(removed) + 1 - len(steps), 0)
        new = [scenario for scenario in removed if scenario not in listed][:missing]
        steps = steps + [replace(steps[-1], scenario=scenario) for scenario in new]
        steps[-1] = replace(step, scenario=steps[-1].scenario)
        self.steps, self.removed = steps, list(removed)

    def note(self, sentence: str) -> None:
        self.message = f"{self.message} {sentence}".strip()
