"""The point of least total violation:

    minimize  sum_i price_i s_i   subject to   the base constraints,   g_j(z, theta_i) <= s_i,   s >= 0.

Rows are pooled as they turn out to be violated.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from thesis_lib._base.ranking import largest
from thesis_lib._engine.model.cone_programs import with_columns
from thesis_lib._engine.solvers.cones import Array
from thesis_lib.algorithms.chance_protocols import Outcome
from thesis_lib.chance.model import Model
from thesis_lib.chance.pools.relaxations import solve_program
from thesis_lib.chance.pools.slacks import Slacks

_NOISE = 1e-7


def least_excess(
    model: Model, slacks: Slacks, prices: Array, pooled: np.ndarray, time_left: Callable[[], float]
) -> Array | None:
    """Each scenario's violation at that point, or None if none is found. `pooled` marks pairs, and grows."""
    while True:
        scenarios, rows = np.nonzero(pooled & (prices > 0)[:, None])
        outcome, allowed = _solve_on(model, scenarios, rows, prices, time_left())
        if outcome.status != "optimal":
            time_left()
            return None
        scan = slacks.scan(outcome.z, slacks.count)
        scales = scan.sizes * model.row_scales
        values = scan.slacks * scales
        missing = np.where(pooled, -np.inf, values - allowed[:, None] - _NOISE * scales)
        worst = np.where(prices > 0, missing.max(axis=1), -np.inf)
        if worst.max() <= 0:
            return np.where(scan.slacks > _NOISE, values, 0.0).max(axis=1)
        chosen = largest(worst, min(int(np.count_nonzero(worst > 0)), len(rows) + 200))
        pooled[chosen, missing[chosen].argmax(axis=1)] = True


def _solve_on(
    model: Model, scenarios: np.ndarray, rows: np.ndarray, prices: Array, seconds: float
) -> tuple[Outcome, Array]:
    """The solution on these pairs, and each scenario's s."""
    program, heads = model.program_on(scenarios, rows)
    members, member = np.unique(scenarios, return_inverse=True)
    height, width = program.A.shape
    allowance = sp.csc_array((-np.ones(len(heads)), (heads, member)), (height, len(members)))
    extended = with_columns(replace(program, c=np.zeros(width)), allowance, prices[members])
    outcome = solve_program(extended, time_limit=seconds)
    allowed = np.zeros(len(prices))
    allowed[members] = outcome.z[width:]
    outcome.z = outcome.z[: len(model.cost)]
    return outcome, allowed
