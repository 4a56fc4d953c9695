"""How often designs fail, and designs by individual and joint chance constraints (thesis 5.4 and 5.5).

A design fails under a load whose v_M or w_M exceeds its capacity. Rank the designs' capacities, and count
the loads in each cell of the grid that the ranks form. The two-dimensional cumulative sum of those counts
then gives every design's number of survived loads by one look-up, in place of a scan of all loads.
"""

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from thesis_lib._base import checks
from thesis_lib.chance import ChanceProblem
from thesis_lib.errors import InputError, SolverError
from thesis_lib.studies.beam.design import (
    RESISTANCE,
    TOLERANCE,
    Designs,
    Limits,
    cheapest_designs,
    require_feasible,
)
from thesis_lib.studies.beam.elements import Demands

_LARGEST_TABLE = 8_000_000


def individual_designs(
    demands: Demands,
    limits: Limits,
    stress_levels: ArrayLike,
    deflection_levels: ArrayLike,
    *,
    ties: str = "reserve",
) -> Designs:
    """Solve (5.4.16) to (5.4.20) for each pair of levels (epsilon_1, epsilon_2).

    The levels are broadcast against each other and flattened, so a column and a row give a grid. At level
    epsilon a limit may fail under floor(epsilon S) of the S loads. Of equally cheap designs, `ties="reserve"`
    takes the one with most in reserve, and "midway" the middle one, much as an interior-point solver does.
    """
    checks.one_of("ties", ties, ("reserve", "midway"))
    ordered = np.sort(demands.logarithms(), axis=0)[::-1]
    quantiles = []
    for column, levels in enumerate((stress_levels, deflection_levels)):
        levels = np.asarray(levels, dtype=float)
        if not np.all((levels >= 0) & (levels < 1)):
            raise InputError("A level is a probability of failure; give values from 0 up to, but below, 1.")
        # The allowance keeps a product such as 0.29 * 100 from being rounded down to 28.
        failing = np.minimum((levels * len(demands) + 1e-7).astype(int), len(demands) - 1)
        quantiles.append(ordered[failing, column])
    log_demands = np.stack(np.broadcast_arrays(*quantiles)).reshape(2, -1).T
    designs = cheapest_designs(log_demands, limits)
    if ties == "reserve":
        return designs
    leanest = cheapest_designs(log_demands, limits, reserve=-1)
    return Designs((designs.logarithms + leanest.logarithms) / 2, limits)


def count_failures(designs: Designs, demands: Demands) -> np.ndarray:
    """For each design, the number of loads under which it breaks a limit; all of them if it is NaN."""
    capacity = designs.log_capacity + TOLERANCE
    capacity[np.isnan(capacity)] = -np.inf
    return _count_exceeding(demands.logarithms(), capacity)


def _count_exceeding(loads: np.ndarray, capacity: np.ndarray) -> np.ndarray:
    # A load within the least capacity of all fails no design.
    loads = loads[(loads[:, 0] > capacity[:, 0].min()) | (loads[:, 1] > capacity[:, 1].min())]
    (load_rows, rows), (load_columns, columns) = (_ranks(loads[:, j], capacity[:, j]) for j in range(2))
    shape = (rows.max() + 2, columns.max() + 2)
    if shape[0] * shape[1] > _LARGEST_TABLE:
        return np.concatenate([_count_exceeding(loads, half) for half in np.array_split(capacity, 2)])
    survived = np.zeros(shape, dtype=np.int64)
    np.add.at(survived, (load_rows, load_columns), 1)
    np.cumsum(survived, axis=0, out=survived)
    np.cumsum(survived, axis=1, out=survived)
    return len(loads) - survived[rows, columns]


def _ranks(demand: np.ndarray, capacity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Small integers that compare as `demand <= capacity` does."""
    ordered = np.sort(demand)
    met = np.searchsorted(ordered, capacity, side="right")
    occurs = np.bincount(met, minlength=len(demand) + 1) > 0
    smaller_counts: np.ndarray = np.cumsum(occurs) - occurs
    return smaller_counts[np.searchsorted(ordered, demand, side="right")], smaller_counts[met]


def removal_designs(demands: Demands, limits: Limits, discard: int) -> Designs:
    """The designs after 0, 1, ..., `discard` greedy removals of a load from (5.4.5) to (5.4.9).

    This is the joint chance constraint (5.4.2), as a `ChanceProblem`. The path ends sooner if the design
    no longer depends on any load.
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
