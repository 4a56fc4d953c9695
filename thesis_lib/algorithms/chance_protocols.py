"""What pooling and discarding ask of the engine, which holds the model and the solvers.

The engine minimizes, in units of its own. Its vector z stands for the thesis's x. A scenario's constraint
g(x, xi) <= 0 may have several rows, and a *cut* is one row of one scenario, or a tangent to it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np


@dataclass(frozen=True, slots=True)
class Cuts:
    """Pairs of a scenario and a row. If they are linear, `planes @ (z, 1) <= 0` states them."""

    scenarios: np.ndarray
    rows: np.ndarray
    planes: np.ndarray | None

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, which: np.ndarray | slice) -> "Cuts":
        places = np.arange(len(self.rows))[which]
        planes = None if self.planes is None else self.planes.take(places, axis=0)
        return Cuts(self.scenarios[places], self.rows[places], planes)

    def __add__(self, other: "Cuts") -> "Cuts":
        planes = (
            None if self.planes is None or other.planes is None else np.vstack([self.planes, other.planes])
        )
        return Cuts(np.append(self.scenarios, other.scenarios), np.append(self.rows, other.rows), planes)


@dataclass(slots=True)
class Outcome:
    """The end of a solve: "optimal", "unbounded", "infeasible", "time_limit" or "failed"."""

    status: str
    value: float
    z: np.ndarray
    multipliers: np.ndarray  # One for each cut that was in the pool, which later only grows at its end.
    ray: np.ndarray | None = None  # Along which the objective falls for ever.
    vertex: Any = None  # A basis, from which the solver that made it can start again.
    detail: str = ""
    cuts: int = 0  # The size of the pool at the time.
    support: np.ndarray | None = None  # Filled in when it is first needed.


class Relaxation(Protocol):
    """Problem (4.3.1), or (4.3.4) with tangents: the objective, the set X and the cuts pooled so far."""

    cuts: Cuts

    def solve(self, without: int | None = None, start: Outcome | None = None) -> Outcome:
        """Solve with the cuts of all scenarios but `without`. `start` is an outcome on fewer cuts."""

    def add(self, cuts: Cuts) -> None:
        """Put these cuts at the end of the pool."""

    def keep(self, keep: np.ndarray, incumbent: Outcome | None) -> None:
        """Delete the cuts that the mask leaves out. `incumbent` must not rest on them, and stays valid."""

    def concentrate(self, outcome: Outcome) -> None:
        """Move the multipliers onto linearly independent cuts, so that ties do not inflate the support."""


class Separator(Protocol):
    """Computes the slacks (4.3.2), and turns the largest of them into cuts."""

    def cuts(self, outcome: Outcome, kept: np.ndarray, first: int | None) -> Cuts | None:
        """The cuts of the largest slacks, or None if no slack exceeds delta.

        Only the scenarios in the mask `kept` count, and of these only the `first` so many, if that is given.
        For an unbounded outcome, the slacks are those far along its ray.
        """

    def forget(self, cuts: Cuts) -> None:
        """These cuts have left the pool, and may be called for again."""


class Budget(Protocol):
    """What may still be removed. The thesis's budget is k scenarios, each with the weight 1."""

    @property
    def weights(self) -> np.ndarray:
        """What the removal of each scenario costs."""

    def affordable(self, candidates: np.ndarray) -> np.ndarray:
        """The candidates that fit, each on its own."""

    def after(self, removed: Sequence[int]) -> Self:
        """What is left once these scenarios are removed."""
