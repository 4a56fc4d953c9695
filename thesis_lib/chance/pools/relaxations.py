"""The relaxed problem (4.3.1): the base constraints and the cuts pooled so far.

`Relaxation` builds each program afresh, for Clarabel or HiGHS, and takes any model. Its subclasses in
`linear` keep a linear program in a solver between changes.
"""

from collections.abc import Callable
from contextlib import suppress
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import nnls

from thesis_lib._base.clock import Stopped
from thesis_lib._engine.solvers import clarabel
from thesis_lib._engine.solvers.cones import Array, ConeProgram, is_polyhedral, rows_of
from thesis_lib._engine.solvers.highs import HighsModel
from thesis_lib.algorithms.chance_protocols import Cuts, Outcome
from thesis_lib.algorithms.discarding import Trials
from thesis_lib.chance.model import Model
from thesis_lib.errors import SolverError

ParallelMap = Callable[..., list[Any]]
_NONE, _NO_ROWS = np.empty(0), np.empty(0, np.intp)
LARGE = 20_000  # Entries of a program that may take long enough to be worth a thread that waits for Ctrl-C.


def linear_program(program: ConeProgram, **options: Any) -> HighsModel:
    lower = np.where(rows_of(program.cones, "zero"), program.b, -np.inf)
    return HighsModel(program.c, program.A, lower, program.b, tolerance=1e-10, **options)


def solve_program(
    program: ConeProgram,
    rows: np.ndarray = _NO_ROWS,
    *,
    time_limit: float | None = None,
    interior: bool = False,
    is_over: Callable[[], bool] = lambda: False,
) -> Outcome:
    """Solve by HiGHS if it is linear, unless `interior`. The cuts begin at `rows`, and end the program.

    A large solve hears Ctrl-C, and asks `is_over` whether another thread has heard it.
    """
    if is_polyhedral(program.cones) and not interior:
        return highs_outcome(linear_program(program), rows, time_limit, is_large=program.A.nnz > LARGE)
    solution = clarabel.solve(program, tolerance=1e-9, time_limit=time_limit, stop=is_over)
    if solution.is_solved(1e-7):
        # An interior point gives every row a small multiplier. Only one far below its slack is surely noise.
        slacks, multipliers = (program.b - program.A @ solution.x)[rows], _by_cut(solution.z, rows)
        return Outcome("optimal", solution.objective, solution.x, multipliers * (multipliers > 1e-3 * slacks))
    status = "failed" if solution.status == "inaccurate" else solution.status
    # When the objective falls for ever but along no straight line, the last iterate still shows the way.
    ray = solution.x if status in ("unbounded", "failed") and 0 < np.abs(solution.x).max() < np.inf else None
    return Outcome(
        status, -np.inf, np.zeros(len(program.c)), _NONE, ray, detail=f"Clarabel: {solution.detail}"
    )


def _by_cut(duals: Array, rows: np.ndarray) -> Array:
    """A cut may bind through any row of its block, as sqrt(x - xi) does through x >= xi."""
    return np.maximum.reduceat(np.abs(duals), rows) if len(rows) else _NONE


def highs_outcome(highs: HighsModel, rows: np.ndarray, time_limit: float | None, is_large: bool) -> Outcome:
    seconds = None if time_limit == np.inf else time_limit
    try:
        status = highs.solve_interruptibly(seconds) if is_large else highs.solve(seconds)
    except SolverError as error:
        return Outcome("failed", -np.inf, np.zeros(highs.shape[1]), _NONE, detail=str(error))
    if status == "optimal":
        return Outcome(status, highs.objective, highs.x, _by_cut(highs.row_duals, rows))
    ray = highs.primal_ray() if status == "unbounded" else None
    return Outcome(status, -np.inf, np.zeros(highs.shape[1]), _NONE, ray)


class Relaxation:
    cuts_per_support = 3  # The size of a good pool: an interior-point method pays dearly for each row.

    def __init__(self, model: Model, time_left: Callable[[], float] = lambda: np.inf) -> None:
        """`time_left` gives the seconds that a solve may take, and raises `Stopped` if there are none."""
        self.model, self._time_left = model, time_left
        self.cuts = model.no_cuts()
        self._assembled: tuple[Cuts, ConeProgram, np.ndarray] | None = None

    @property
    def name(self) -> str:
        return "HiGHS" if self.model.is_polyhedral else "Clarabel"

    def add(self, cuts: Cuts) -> None:
        self.cuts += cuts

    def keep(self, keep: np.ndarray, incumbent: Outcome | None) -> None:
        """Delete the other cuts. `incumbent` stays valid, for the cuts that it rests on are kept."""
        if incumbent is not None:
            incumbent.multipliers = incumbent.multipliers[keep[: len(incumbent.multipliers)]]
        self.cuts = self.cuts[keep]

    def rests_on(self, outcome: Outcome) -> np.ndarray:
        """The places of the cuts that an outcome needs."""
        return np.flatnonzero(outcome.multipliers > 0)

    def solve(self, without: int | None = None, start: Outcome | None = None) -> Outcome:
        """Solve with the cuts of all scenarios but `without`. `start` is an outcome on fewer cuts."""
        used = self.cuts.scenarios != without
        outcome = self._solve_on(used)
        if outcome.status == "time_limit":
            raise Stopped("time_limit")
        n = len(self.model.cost)
        outcome.z, outcome.ray = outcome.z[:n], None if outcome.ray is None else outcome.ray[:n]
        if outcome.status == "optimal":
            multipliers = np.zeros(len(used))
            multipliers[used] = outcome.multipliers
            outcome.multipliers = multipliers
        outcome.cuts = len(used)
        return outcome

    def concentrate(self, outcome: Outcome) -> None:
        """Move the multipliers onto linearly independent cuts, as a vertex has them.

        An interior point spreads them over all cuts that tie, which may be one for every scenario.
        """
        if self.name != "Clarabel" or self.cuts.planes is None or np.count_nonzero(outcome.multipliers) < 2:
            return
        places = np.flatnonzero(outcome.multipliers)
        planes = self.cuts.planes[places].T
        if np.linalg.matrix_rank(planes, tol=1e-9 * np.abs(planes).max()) < len(places):
            with suppress(RuntimeError):  # Too many iterations leave the multipliers as they are.
                outcome.multipliers[places] = nnls(planes, planes @ outcome.multipliers[places])[0]

    def prices(self, outcome: Outcome, places: np.ndarray) -> Array:
        """The multipliers of some cuts, for each unit of their planes."""
        return outcome.multipliers[places]

    def effort(self) -> float:
        """Roughly the seconds of a solve."""
        model, cuts = self.model, len(self.cuts)
        width = min(len(model.blocks.terms.row) / max(len(model.row_scales), 1), 20 * len(model.cost))
        entries = len(model.base.row) + cuts * (len(model.cost) if model.is_linearized else width)
        seconds = 7e-4 + 2e-6 * entries + 1e-5 * cuts
        return 100 * seconds if model.is_integer else seconds

    def trial_effort(self) -> float:
        return self.effort()

    def _solve_on(self, used: np.ndarray) -> Outcome:
        """The outcome for a mask of the cuts, with a multiplier for each cut that is used."""
        outcome = solve_program(*self._program(used), time_limit=self._time_left(), is_over=self._is_over)
        if outcome.status == "optimal" and self.cuts.planes is not None:
            outcome.multipliers = outcome.multipliers[used]
        return outcome

    def _is_over(self) -> bool:
        try:
            return self._time_left() <= 0
        except Stopped:
            return True

    def _program(self, used: np.ndarray) -> tuple[ConeProgram, np.ndarray]:
        if self.cuts.planes is None:
            return self.model.program(self.cuts[used])
        # Linear cuts are assembled once for all trials, and one that is left out becomes 0 <= 1.
        if self._assembled is None or self._assembled[0] is not self.cuts:
            self._assembled = (self.cuts, *self.model.program(self.cuts))
        _, program, rows = self._assembled
        present, A = np.ones(len(program.b), bool), copy(program.A)
        present[rows] = used
        A.data = A.data * present[A.indices]
        return replace(program, A=A, b=np.where(present, program.b, 1.0)), rows

    def trials(self, incumbent: Outcome, candidates: np.ndarray, tie: float, parallel: ParallelMap) -> Trials:
        """Solve without each candidate. The pool lacks most scenarios, so the values are lower bounds."""
        outcomes = parallel(self.solve, candidates)
        return np.array([outcome.value for outcome in outcomes]), outcomes.__getitem__
