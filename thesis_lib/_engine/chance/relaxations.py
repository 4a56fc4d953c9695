"""Step 1 of pooling: the relaxed problem (4.3.1), which holds the base constraints and the cuts so far.

`ConicRelaxation` builds each program afresh, for Clarabel or HiGHS, and takes any continuous model. Two
subclasses keep a linear program in a solver and start from its last basis, and one takes integer variables.
`relaxation_for` picks among them.
"""

from collections.abc import Callable
from contextlib import suppress
from copy import copy
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import nnls

from thesis_lib._base.clock import Stopped
from thesis_lib._engine.chance.scaled_model import ScaledModel
from thesis_lib._engine.solvers import clarabel
from thesis_lib._engine.solvers.cones import Array, ConeProgram, column_bounds, is_polyhedral, rows_of
from thesis_lib._engine.solvers.highs import HighsModel, in_highs
from thesis_lib._engine.solvers.mixed import MixedProgram
from thesis_lib.algorithms.discarding import Trials
from thesis_lib.algorithms.pooling import RelaxedSolution, ScenarioCuts
from thesis_lib.errors import SolverError

ParallelMap = Callable[..., list[Any]]
if TYPE_CHECKING:
    from thesis_lib._engine.solvers.kernels.simplex import Vertex
_COMPILATION = 60.0  # Seconds that leave room for it on a busy machine.
_SMALL = 200  # Up to so many columns, dense algebra wins however sparse the rows are.
_DENSE_LIMIT = 6_000_000  # Beyond this many entries in the dense matrices, HiGHS's sparse algebra is better.

_NONE, _NO_ROWS = np.empty(0), np.empty(0, np.intp)

LARGE = 20_000  # Entries of a program that may take long enough to be worth a thread that waits for Ctrl-C.

# These pay off in a long search, and take most of the time of a short one.
SHORT_SEARCH = {
    "mip_allow_restart": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
}


class ConicRelaxation:
    cuts_per_support = 3  # The size of a good pool: an interior-point method pays dearly for each row.

    def __init__(self, model: ScaledModel, time_left: Callable[[], float] = lambda: np.inf) -> None:
        """`time_left` gives the seconds that a solve may take, and raises `Stopped` if there are none."""
        self.model, self._time_left = model, time_left
        self.cuts = model.no_cuts()
        self._assembled: tuple[ScenarioCuts, ConeProgram, np.ndarray] | None = None

    @property
    def name(self) -> str:
        return "HiGHS" if self.model.is_polyhedral else "Clarabel"

    def add(self, cuts: ScenarioCuts) -> None:
        self.cuts += cuts

    def keep(self, keep: np.ndarray, incumbent: RelaxedSolution | None) -> None:
        """Delete the other cuts. `incumbent` stays valid, for the cuts that it rests on are kept."""
        if incumbent is not None:
            incumbent.multipliers = incumbent.multipliers[keep[: len(incumbent.multipliers)]]
        self.cuts = self.cuts[keep]

    def rests_on(self, outcome: RelaxedSolution) -> np.ndarray:
        """The places of the cuts that an outcome needs."""
        return np.flatnonzero(outcome.multipliers > 0)

    def solve(self, without: int | None = None, start: RelaxedSolution | None = None) -> RelaxedSolution:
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

    def concentrate(self, outcome: RelaxedSolution) -> None:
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

    def prices(self, outcome: RelaxedSolution, places: np.ndarray) -> Array:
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

    def _solve_on(self, used: np.ndarray) -> RelaxedSolution:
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

    def trials(
        self, incumbent: RelaxedSolution, candidates: np.ndarray, tie: float, parallel: ParallelMap
    ) -> Trials:
        """Solve without each candidate. The pool lacks most scenarios, so the values are lower bounds."""
        outcomes = parallel(self.solve, candidates)
        return np.array([outcome.value for outcome in outcomes]), outcomes.__getitem__


class HighsRelaxation(ConicRelaxation):
    """A linear program that HiGHS re-solves from its last basis."""

    def __init__(self, model: ScaledModel, time_left: Callable[[], float]) -> None:
        super().__init__(model, time_left)
        self._highs = in_highs(model.base_program(), tolerance=1e-10, presolve="off")
        self._top = self._highs.shape[0]
        self._is_large = len(model.base.row) + 10 * len(model.cost) > LARGE

    def add(self, cuts: ScenarioCuts) -> None:
        assert cuts.planes is not None
        super().add(cuts)
        self._highs.add_rows(cuts.planes[:, :-1], -np.inf, -cuts.planes[:, -1])

    def keep(self, keep: np.ndarray, incumbent: RelaxedSolution | None) -> None:
        super().keep(keep, incumbent)
        self._highs.delete_rows(self._top + np.flatnonzero(~keep))

    def solve(self, without: int | None = None, start: RelaxedSolution | None = None) -> RelaxedSolution:
        assert self.cuts.planes is not None
        seconds, lifted = self._time_left(), np.flatnonzero(self.cuts.scenarios == without)
        self._highs.set_row_bounds(self._top + lifted, -np.inf, np.inf)
        outcome = highs_outcome(self._highs, self._top + np.arange(len(self.cuts)), seconds, self._is_large)
        self._highs.set_row_bounds(self._top + lifted, -np.inf, -self.cuts.planes[lifted, -1])
        if outcome.status == "time_limit":
            raise Stopped("time_limit")
        outcome.cuts = len(self.cuts)
        return outcome

    def effort(self) -> float:
        return super().effort() / 4

    def trials(
        self, incumbent: RelaxedSolution, candidates: np.ndarray, tie: float, parallel: ParallelMap
    ) -> Trials:
        return super().trials(incumbent, candidates, tie, lambda solve, items: list(map(solve, items)))


class SimplexRelaxation(ConicRelaxation):
    """A linear program for the compiled simplex. HiGHS takes any solve that does not pass its checks."""

    name = "compiled simplex"
    cuts_per_support = 7

    def __init__(self, model: ScaledModel, time_left: Callable[[], float]) -> None:
        from thesis_lib._engine.solvers.kernels.simplex import DenseSimplex  # Loads numba.

        super().__init__(model, time_left)
        base = model.base_program()
        equal = np.flatnonzero(rows_of(base.cones, "zero"))
        A, b = sp.vstack([base.A, -base.A.tocsr()[equal]], format="csr"), np.append(base.b, -base.b[equal])
        A.eliminate_zeros()
        single = np.diff(A.indptr) == 1
        self._top, self._gain = int((~single).sum()), 0.0
        self._base = np.ones(self._top, bool)
        self._simplex = DenseSimplex(model.cost, *column_bounds(A, b), time_left)
        self._simplex.add_rows(A[~single].toarray(), b[~single], np.full(self._top, -1))

    def add(self, cuts: ScenarioCuts) -> None:
        assert cuts.planes is not None
        super().add(cuts)
        self._simplex.add_rows(cuts.planes[:, :-1], -cuts.planes[:, -1], cuts.scenarios)

    def keep(self, keep: np.ndarray, incumbent: RelaxedSolution | None) -> None:
        super().keep(keep, incumbent)
        self._simplex.keep_rows(np.concatenate((self._base, keep)), incumbent.vertex if incumbent else None)

    def rests_on(self, outcome: RelaxedSolution) -> np.ndarray:
        if outcome.vertex is None:
            return super().rests_on(outcome)
        rows = self._simplex.rows_in_basis(outcome.vertex) - self._top
        return rows[rows >= 0]

    def solve(self, without: int | None = None, start: RelaxedSolution | None = None) -> RelaxedSolution:
        return self._solve_from(None if start is None else start.vertex, without)

    def trials(
        self, incumbent: RelaxedSolution, candidates: np.ndarray, tie: float, parallel: ParallelMap
    ) -> Trials:
        if incumbent.vertex is None:
            return super().trials(incumbent, candidates, tie, parallel)
        bounds, stopped_at = self._simplex.try_lifting(
            incumbent.vertex, candidates, 2 * self._gain, tie, parallel
        )
        if (lowest := bounds[bounds.argmin()]) > -np.inf:
            self._gain = 0.8 * self._gain + 0.2 * (incumbent.value - lowest)
        return bounds, lambda t: self._solve_from(stopped_at(t), candidates[t])

    def prices(self, outcome: RelaxedSolution, places: np.ndarray) -> Array:
        assert self.cuts.planes is not None
        if outcome.vertex is None:
            return super().prices(outcome, places)
        # The simplex divides each row by its length.
        lengths = np.abs(self.cuts.planes[places, :-1]).max(axis=1, initial=1e-300)
        return outcome.multipliers[places] / lengths

    def effort(self) -> float:
        return 1e-4 + 20 * self.trial_effort()

    def trial_effort(self) -> float:
        n = len(self.model.cost)
        return 3e-6 + 5e-10 * n * (n + self._top + len(self.cuts))

    def _solve_from(self, start: "Vertex | None", without: int | None) -> RelaxedSolution:
        vertex = self._simplex.solve(start, without)
        if vertex.status == "failed":
            return super().solve(without)
        is_optimal = vertex.ray is None
        multipliers = self._simplex.row_multipliers(vertex)[self._top :] if is_optimal else np.empty(0)
        return RelaxedSolution(
            vertex.status, vertex.value, vertex.z, multipliers, vertex.ray, vertex, cuts=len(self.cuts)
        )


class IntegerRelaxation(ConicRelaxation):
    """An integer program has no multipliers, so two continuous programs lend theirs.

    They are the one without integrality, and the one with the integers fixed at the solution. They rank the
    scenarios well, but a row with a multiplier need not be tight, and its scenario's removal need not gain.
    """

    cuts_per_support = 20  # A row that has to be pooled again costs a whole search.

    _last: Array | None = None  # The latest solution, which is the first guess of the next search.

    @property
    def name(self) -> str:
        return "HiGHS" if self.model.is_polyhedral else "HiGHS on tangents"

    def trials(
        self, incumbent: RelaxedSolution, candidates: np.ndarray, tie: float, parallel: ParallelMap
    ) -> Trials:
        """Only one candidate gets an integer program: the one that gains most in the two continuous ones."""
        values = [self._continuous_values(candidate, incumbent.z) for candidate in candidates]
        bounds = np.where(np.arange(len(candidates)) == np.argmin(values), -np.inf, np.inf)
        return bounds, lambda t: self.solve(candidates[t])

    def _solve_on(self, used: np.ndarray) -> RelaxedSolution:
        program, rows = self.model.program(self.cuts[used])
        outcome = solve_integer(program, rows, self.model.integer, self._time_left(), self._last)
        if outcome.status == "optimal":
            self._last = outcome.z[: len(self.model.cost)]
        return outcome

    def _continuous_values(self, without: int, z: Array) -> float:
        program, rows = self.model.program(self.cuts[self.cuts.scenarios != without])
        extra = len(program.c) - len(z)
        fixed = MixedProgram(program, np.pad(1.0 * self.model.integer, (0, extra)), self._time_left())
        fixed.offer(np.pad(z, (0, extra)))
        return solve_program(program, rows).value + min(fixed.value, float(self.model.cost @ z))


def relaxation_for(model: ScaledModel, time_left: Callable[[], float], *, tuned: bool) -> ConicRelaxation:
    if model.is_integer:
        return IntegerRelaxation(model, time_left)
    if not model.is_linear:
        return ConicRelaxation(model, time_left)
    if tuned and _suits_dense_algebra(model) and _has_time_for_the_kernel(time_left):
        return SimplexRelaxation(model, time_left)
    return HighsRelaxation(model, time_left)


def _suits_dense_algebra(model: ScaledModel) -> bool:
    columns = len(model.cost)
    rows_beyond_bounds = np.count_nonzero(np.bincount(model.base.row) > 2)
    in_rows = len(model.blocks.terms.row) / max(len(model.row_scales), 1)
    is_sparse = columns > _SMALL and not model.is_linearized and in_rows < columns / 10
    return not is_sparse and bool(columns * (columns + rows_beyond_bounds) <= _DENSE_LIMIT)


def _has_time_for_the_kernel(time_left: Callable[[], float]) -> bool:
    """Nothing can stop the first compilation of the simplex, so a short limit goes without it."""
    try:
        seconds = time_left()
    except Stopped:
        return False
    from thesis_lib._engine.solvers.kernels.simplex import is_ready  # Loads numba.

    return is_ready(may_compile=seconds >= _COMPILATION)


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
        slacks, multipliers = (program.b - program.A @ solution.x)[rows], by_cut(solution.z, rows)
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
        return RelaxedSolution(status, highs.objective, highs.x, by_cut(highs.row_duals, rows))
    ray = highs.primal_ray() if status == "unbounded" else None
    return RelaxedSolution(status, -np.inf, np.zeros(highs.shape[1]), _NONE, ray)


def by_cut(duals: Array, rows: np.ndarray) -> Array:
    """A cut may bind through any row of its block, as sqrt(x - xi) does through x >= xi."""
    return np.maximum.reduceat(np.abs(duals), rows) if len(rows) else _NONE
