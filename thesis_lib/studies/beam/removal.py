"""The joint chance constraint (5.4.2) by scenario removal, as a `ChanceProblem`."""

import cvxpy as cp
import numpy as np

from thesis_lib.chance import ChanceProblem
from thesis_lib.errors import SolverError
from thesis_lib.studies.beam.design import RESISTANCE, Designs, Limits, require_feasible
from thesis_lib.studies.beam.elements import Demands


def removal_designs(demands: Demands, limits: Limits, discard: int) -> Designs:
    """The designs after 0, 1, ..., `discard` greedy removals of a load from (5.4.5) to (5.4.9).

    The path ends sooner if the design no longer depends on any load.
    """
    require_feasible(demands, limits)
    y, log_demand = cp.Variable(3), cp.Parameter(2)
    lower, upper = limits.log_bounds
    result = ChanceProblem(
        objective=cp.Minimize(limits.log_cost() @ y),
        constraints=[y[1] - y[0] <= np.log(limits.ratio), lower <= y, y <= upper],
        chance_constraints=[log_demand <= RESISTANCE @ y + limits.log_allowed],
        scenarios={log_demand: demands.logarithms()},
    ).solve(discard=discard)
    if result.status not in ("optimal", "interrupted"):
        raise SolverError(f"Scenario removal ended as {result.status}, although some beam meets every load.")
    return Designs(result.values(y), limits)
