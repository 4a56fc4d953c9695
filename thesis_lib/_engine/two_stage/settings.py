"""The options of a solve, checked once."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from thesis_lib._base import checks
from thesis_lib._engine.solvers.external import Solver

WARM_STARTS = (None, "ev", "ws", "sample")
CUT_OPTIONS = ("warm_start", "bunch_size", "multicut", "start", "rounding", "checkpoint")


@dataclass(frozen=True)
class Settings:
    """See `TwoStageProblem.solve`. None leaves a choice to the method. `workers` counts local threads."""

    method: str = "auto"
    gap: float = 1e-6
    time_limit: float = np.inf
    iteration_limit: int | None = None
    workers: int = 1
    warm_start: str | None = None
    bunch_size: int | None = None
    multicut: bool | int | None = None
    start: tuple[NDArray[np.float64], ...] = ()
    rounding: Callable[[NDArray[np.float64]], Iterable[Any] | None] | None = None
    relax: bool = False
    progress: bool = False
    checkpoint: Path | None = None
    client: Any = None
    solver: Solver | None = None
    # The user's functions, adapted by `two_stage.steps`. Both take the search, and the rule also a proposal.
    callback: Callable[[Any], None] | None = None
    rule: Callable[[Any, NDArray[np.float64]], NDArray[np.float64]] | None = None
    # Set only by "auto": the estimated seconds after which cuts hand over, and the solver of a linear model.
    work_limit: float = np.inf
    by_clarabel: bool = False

    def __post_init__(self) -> None:
        checks.one_of("warm_start", self.warm_start, WARM_STARTS)
        object.__setattr__(self, "gap", checks.positive("gap", self.gap, or_zero=True))
        for name, least in (("iteration_limit", 0), ("bunch_size", 1), ("multicut", 1)):
            value = getattr(self, name)
            if name == "multicut" and isinstance(value, bool | np.bool_):
                object.__setattr__(self, name, bool(value))
            elif value is not None:
                object.__setattr__(self, name, checks.whole_number(name, value, least))

    @property
    def solver_tolerance(self) -> float:
        """For a conic solver. It leaves most of the gap to the decomposition."""
        return float(np.clip(self.gap / 1000, 1e-11, 1e-8))

    def given(self, *options: str) -> list[str]:
        """Those of the options that are not left to the method."""
        return [
            name for name in options if (self.start if name == "start" else getattr(self, name) is not None)
        ]

    def groups(self, bunches: int, default: int = 1) -> int:
        """How many thetas the master has, if there are this many bunches."""
        if self.multicut is None:
            return min(default, bunches)
        return bunches if self.multicut is True else min(max(int(self.multicut), 1), bunches)

    def auxiliary(self) -> "Settings":
        """The settings for a problem solved along the way, such as the expected value problem."""
        return Settings(gap=self.gap, workers=self.workers)
