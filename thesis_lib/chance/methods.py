"""The table of methods, and the only place that chooses among them.

A method is a function that takes a `Run` and writes its answer into `run.path`. To add one, write that
function in a file of its own and give it a line in `METHODS`.
"""

from collections.abc import Callable
from typing import NamedTuple

from thesis_lib.chance.auto import solve_auto, solve_big_m
from thesis_lib.chance.cvar import solve_cvar
from thesis_lib.chance.extensive import solve_extensive
from thesis_lib.chance.pool_discard import pool_and_discard
from thesis_lib.chance.run import Run


class ChanceMethod(NamedTuple):
    solve: Callable[[Run], None]
    accepts: tuple[str, ...]  # Beside `validation`, `time_limit` and `progress`, which all methods take.
    uses_tangents: bool = False


_REMOVAL = ("discard", "epsilon", "beta", "delta", "gamma", "tuned", "gap")
_GREEDY = (*_REMOVAL, "workers", "checkpoint")
METHODS = {
    "auto": ChanceMethod(solve_auto, _GREEDY),
    "pool_discard": ChanceMethod(pool_and_discard, _GREEDY),
    "linearized": ChanceMethod(pool_and_discard, _GREEDY, uses_tangents=True),
    "extensive": ChanceMethod(solve_extensive, ("beta", "gamma")),
    "big_m": ChanceMethod(solve_big_m, _REMOVAL),
    "cvar": ChanceMethod(solve_cvar, ("epsilon",)),
}
