"""What the checks of one attempt found."""

import math
from dataclasses import dataclass

from thesis_lib.algorithms.protocols import Array
from thesis_lib.errors import SolverError


@dataclass(frozen=True)
class Finding:
    """`fault` is a sentence on the check that failed, or None.

    keeps_bound: whether the attempt's lower bound can be trusted.
    seen, cost: the sizes of the variables and of the objective in a solution; zero where unknown.
    error: what ended the method, if it did not conclude.
    """

    fault: str | None = None
    keeps_bound: bool = True
    seen: Array | None = None
    cost: float = 0.0
    error: SolverError | None = None


@dataclass(frozen=True)
class Earlier:
    """What the attempts before this one settle.

    cost: the best that was found in other units, which an equal cost now confirms.
    excuses_small_objective: whether a repair has been tried, so that a tiny objective is no longer suspect.
    """

    cost: float = math.inf
    excuses_small_objective: bool = False
