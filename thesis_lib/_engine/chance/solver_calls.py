"""One solve of a program with cuts, by HiGHS or Clarabel, which gives a multiplier for each cut."""

from collections.abc import Callable

import numpy as np

from thesis_lib._engine.solvers import clarabel
from thesis_lib._engine.solvers.cones import Array, ConeProgram, is_polyhedral
from thesis_lib._engine.solvers.highs import HighsModel, in_highs
from thesis_lib._engine.solvers.mixed import MixedProgram
from thesis_lib.algorithms.pooling import RelaxedSolution
from thesis_lib.errors import SolverError

_NONE, _NO_ROWS = np.empty(0), np.empty(0, np.intp)

LARGE = 20_000  # Entries of a program that may take long enough to be worth a thread that waits for Ctrl-C.

# These pay off in a long search, and take most of the time of a short one.
SHORT_SEARCH = {
    "mip_allow_restart": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
}


def solve_program(
    program: ConeProgram,
    rows: np.ndarray = _NO_ROWS,
    *,
    time_limit: float | None = None,
    interior: bool = False,
    is_over: Callable[[], bool] = lambda: False,
) -> RelaxedSolution:
    """Solve by HiGHS if it is linear, unless `interior`. The cuts begin at `rows`, and end the program.

    A large solve hears Ctrl-C, and asks `is_over` whether another thread has heard it.
    """
    if is_polyhedral(program.cones) and not interior:
        return highs_outcome(
            in_highs(program, tolerance=1e-10), rows, time_limit, is_large=program.A.nnz > LARGE
        )
    solution = clarabel.solve(program, tolerance=1e-9, time_limit=time_limit, stop=is_over)
    if solution.is_solved(1e-7):
        # An interior point gives every row a small multiplier. Only one far below its slack is surely noise.
        slacks, multipliers = (program.b - program.A @ solution.x)[rows], _by_cut(solution.z, rows)
        return RelaxedSolution(
            "optimal", solution.objective, solution.x, multipliers * (multipliers > 1e-3 * slacks)
        )
    status = "failed" if solution.status == "inaccurate" else solution.status
    # When the objective falls for ever but along no straight line, the last iterate still shows the way.
    ray = solution.x if status in ("unbounded", "failed") and 0 < np.abs(solution.x).max() < np.inf else None
    return RelaxedSolution(
        status, -np.inf, np.zeros(len(program.c)), _NONE, ray, detail=f"Clarabel: {solution.detail}"
    )


def solve_integer(
    program: ConeProgram, rows: np.ndarray, integer: np.ndarray, seconds: float, guess: Array | None = None
) -> RelaxedSolution:
    """The twin of `solve_program`. The mask `integer` belongs to the first columns, and so does a `guess`."""
    width = len(program.c)
    mixed = MixedProgram(program, np.pad(1.0 * integer, (0, width - len(integer))), seconds)
    if guess is not None and mixed.relax() == "optimal":
        mixed.offer(np.pad(guess, (0, width - len(guess))))
    status = mixed.solve(**SHORT_SEARCH)
    if status != "optimal" or mixed.x is None:
        ray = mixed.relaxed if status == "unbounded" else None
        return RelaxedSolution(status, -np.inf, np.zeros(width), np.empty(0), ray)
    prices = np.abs(mixed.relaxed_multipliers) + np.abs(mixed.multipliers)
    multipliers = np.maximum.reduceat(prices, rows) if len(rows) else np.empty(0)
    slacks = np.abs(program.b - program.A @ mixed.x)[rows]
    multipliers *= multipliers > 1e-6 * multipliers.max(initial=0) + 1e-8
    if len(rows) and not multipliers.any():  # A cut may still bar a better integer point.
        multipliers[slacks.argmin()] = 1.0
    return RelaxedSolution("optimal", mixed.value, mixed.x, multipliers)


def highs_outcome(
    highs: HighsModel, rows: np.ndarray, time_limit: float | None, is_large: bool
) -> RelaxedSolution:
    seconds = None if time_limit == np.inf else time_limit
    try:
        status = highs.solve_interruptibly(seconds) if is_large else highs.solve(seconds)
    except SolverError as error:
        return RelaxedSolution("failed", -np.inf, np.zeros(highs.shape[1]), _NONE, detail=str(error))
    if status == "optimal":
        return RelaxedSolution(status, highs.objective, highs.x, _by_cut(highs.row_duals, rows))
    ray = highs.primal_ray() if status == "unbounded" else None
    return RelaxedSolution(status, -np.inf, np.zeros(highs.shape[1]), _NONE, ray)


def _by_cut(duals: Array, rows: np.ndarray) -> Array:
    """A cut may bind through any row of its block, as sqrt(x - xi) does through x >= xi."""
    return np.maximum.reduceat(np.abs(duals), rows) if len(rows) else _NONE
