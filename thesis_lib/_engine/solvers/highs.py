"""The one adapter for HiGHS: a model that stays in the solver between changes.

    minimize    offset + cost @ x
    subject to  row_lower <= matrix @ x <= row_upper,   lower <= x <= upper,   x[integer] whole

Duals are derivatives of the optimal value: positive at a lower bound, negative at an upper one, and
``column_duals = cost - matrix.T @ row_duals`` for a linear program. HiGHS releases the interpreter lock
while it solves, so models in different threads run side by side.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import copy
from typing import Any, Literal

import highspy
import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from thesis_lib._base.background import BackgroundSolve
from thesis_lib._base.clock import Clock
from thesis_lib._engine.solvers.cones import Array, ConeProgram, rows_of
from thesis_lib.errors import SolverError

Status = Literal["optimal", "infeasible", "unbounded", "time_limit"]

_STATUS: dict[Any, Status] = {
    highspy.HighsModelStatus.kOptimal: "optimal",
    highspy.HighsModelStatus.kInfeasible: "infeasible",
    highspy.HighsModelStatus.kUnbounded: "unbounded",
    highspy.HighsModelStatus.kTimeLimit: "time_limit",
    highspy.HighsModelStatus.kInterrupt: "time_limit",
    highspy.HighsModelStatus.kSolutionLimit: "time_limit",  # A limit on the nodes.
}
# The settings of a second try, from a cold start, when a solve ends without a status.
_CAUTIOUS = {"presolve": "on", "primal_feasibility_tolerance": 1e-7, "dual_feasibility_tolerance": 1e-7}


def _new_solver() -> Any:
    """The bare solver, without highspy's modelling layer, whose type stubs lack much of it."""
    return highspy._core._Highs()


def _solver_with(program: Any, options: Any) -> Any:
    highs = _new_solver()
    highs.passOptions(options)
    highs.passModel(program)
    return highs


def _on_its_threads(highs: Any, call: Callable[[], Any]) -> Any:
    """Make a call that solves, and leave HiGHS's scheduler free for the user's own models.

    The first solve on a thread starts a scheduler there, with as many threads as its option says. HiGHS then
    refuses every other number on that thread, except 0. So ours is shut down after each solve, which costs
    microseconds, and if the user's program has started one of another size, the solve uses that.
    """
    answer = call()
    if (answer[0] if isinstance(answer, tuple) else answer) != highspy.HighsStatus.kError:
        highs.resetGlobalScheduler(True)
        return answer
    threads = highs.getOptionValue("threads")[1]
    highs.setOptionValue("threads", 0)
    try:
        return call()
    finally:
        highs.setOptionValue("threads", threads)


def _indices(values: ArrayLike) -> NDArray[np.int32]:
    return np.asarray(values, dtype=np.int32)


def _filled(values: ArrayLike, size: int) -> Array:
    array = np.asarray(values, dtype=np.float64)
    return array if array.shape == (size,) else np.full(size, array)


class _Incumbent:
    """The best solution and bound that branch and bound has reported. They outlast an abandoned solve."""

    def __init__(self, columns: int) -> None:
        self.objective, self.bound, self.x = np.inf, -np.inf, np.zeros(columns)

    @contextmanager
    def following(self, highs: Any) -> Iterator[None]:
        kinds = highspy.cb.HighsCallbackType
        with_bound, with_solution = kinds.kCallbackMipInterrupt, kinds.kCallbackMipImprovingSolution
        is_following = True

        def note(kind: Any, message: str, progress: Any, answer: Any, data: Any) -> None:
            bound, objective, x = progress.mip_dual_bound, self.objective, self.x
            if int(kind) == int(with_solution):
                objective, x = progress.objective_function_value, np.array(progress.mip_solution)
            if is_following:
                self.bound, self.objective, self.x = bound, objective, x

        highs.setCallback(note, None)
        highs.startCallback(with_bound)
        highs.startCallback(with_solution)
        try:
            yield
        finally:
            is_following = False
            highs.stopCallback(with_bound)
            highs.stopCallback(with_solution)


class HighsModel:
    """A linear or mixed-integer program. A solve after a change starts from the last basis.

    A scalar may stand for any vector of bounds, and ``np.inf`` for no bound. ``tolerance`` is the primal and
    dual feasibility tolerance. Further keywords are options of HiGHS, such as ``presolve="off"`` or
    ``mip_rel_gap=1e-6``. HiGHS uses one thread unless ``threads`` says otherwise.
    """

    def __init__(
        self,
        cost: ArrayLike,
        matrix: Any,
        row_lower: ArrayLike,
        row_upper: ArrayLike,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        *,
        integer: ArrayLike | None = None,
        offset: float = 0.0,
        tolerance: float | None = None,
        threads: int = 1,
        **options: Any,
    ) -> None:
        self._highs = self._running = _new_solver()
        self._abandoned: _Incumbent | None = None  # What the last solve left, if it was abandoned.
        self._solution: Any = None
        self._model_status: Any = None
        self.set_options(output_flag=False, threads=threads, **options)
        if tolerance is not None:
            self.set_options(primal_feasibility_tolerance=tolerance, dual_feasibility_tolerance=tolerance)
        matrix = sparse.csc_array(matrix, dtype=np.float64)
        matrix.sum_duplicates()
        m, n = matrix.shape
        whole = np.zeros(n, np.int32) if integer is None else _indices(integer)
        self.is_integer = bool(whole.any())
        columnwise, minimize = 1, 1
        status = self._highs.passModel(
            *(n, m, matrix.nnz, columnwise, minimize, offset),
            *(_filled(cost, n), _filled(lower, n), _filled(upper, n)),
            *(_filled(row_lower, m), _filled(row_upper, m)),
            *(_indices(matrix.indptr), _indices(matrix.indices), matrix.data, whole),
        )
        self._check(status, "the model")

    @staticmethod
    def _check(status: Any, what: str) -> None:
        if status == highspy.HighsStatus.kError:
            raise SolverError(f"HiGHS refused {what}. Look for numbers that are huge or not finite.")

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        return self._highs.getNumRow(), self._highs.getNumCol()

    def set_options(self, **options: Any) -> None:
        for name, value in options.items():
            if self._highs.setOptionValue(name, value) == highspy.HighsStatus.kError:
                raise SolverError(f"HiGHS refused the option {name}={value!r}.")

    # Changes

    def add_rows(self, matrix: Any, lower: ArrayLike, upper: ArrayLike = np.inf) -> None:
        """Append rows. ``matrix`` is dense or sparse, and may leave out the last columns."""
        rows = sparse.csr_array(matrix, dtype=np.float64)
        m = rows.shape[0]
        entries = rows.nnz, _indices(rows.indptr[:-1]), _indices(rows.indices), rows.data
        self._check(self._highs.addRows(m, _filled(lower, m), _filled(upper, m), *entries), "new rows")

    def delete_rows(self, rows: ArrayLike) -> None:
        """Delete rows; the later ones move up. The basis survives if the deleted rows were slack."""
        index = np.sort(_indices(rows))
        self._check(self._highs.deleteRows(len(index), index), "to delete rows")

    def add_columns(self, cost: ArrayLike, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf) -> None:
        """Append continuous columns that appear in no row yet."""
        n = np.size(cost)
        entries = 0, np.zeros(n, np.int32), np.zeros(0, np.int32), np.zeros(0)
        status = self._highs.addCols(n, _filled(cost, n), _filled(lower, n), _filled(upper, n), *entries)
        self._check(status, "new columns")

    def set_row_bounds(self, rows: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> None:
        index = _indices(rows)
        m = len(index)
        status = self._highs.changeRowsBounds(m, index, _filled(lower, m), _filled(upper, m))
        self._check(status, "row bounds")

    def set_bounds(self, columns: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> None:
        index = _indices(columns)
        n = len(index)
        self._check(self._highs.changeColsBounds(n, index, _filled(lower, n), _filled(upper, n)), "bounds")

    def set_costs(self, columns: ArrayLike, cost: ArrayLike) -> None:
        index = _indices(columns)
        self._check(self._highs.changeColsCost(len(index), index, _filled(cost, len(index))), "costs")

    def set_entries(self, rows: ArrayLike, columns: ArrayLike, values: ArrayLike) -> None:
        """Overwrite single entries of the matrix."""
        for entry in zip(*(np.asarray(a).tolist() for a in (rows, columns, values)), strict=True):
            self._highs.changeCoeff(*entry)

    def set_integer(self, integer: ArrayLike) -> None:
        """Say for the leading columns which are whole numbers; all false gives the relaxation."""
        whole = np.asarray(integer, dtype=np.uint8)
        status = self._highs.changeColsIntegrality(len(whole), np.arange(len(whole), dtype=np.int32), whole)
        self._check(status, "the integrality")
        self.is_integer = bool(whole.any())

    def set_start(self, x: ArrayLike) -> None:
        """Offer values of the leading columns to the next integer solve."""
        values = np.asarray(x, dtype=np.float64)
        self._highs.setSolution(len(values), np.arange(len(values), dtype=np.int32), values)

    def get_basis(self) -> Any:
        """The current basis, as an opaque object for ``set_basis``."""
        return self._highs.getBasis()

    def set_basis(self, basis: Any) -> None:
        self._check(self._highs.setBasis(basis), "the basis")

    # Solving

    def solve(self, time_limit: float | None = None) -> Status:
        """Solve, if need be a second time. Raises SolverError if neither try gives a status."""
        # The simplex method counts its limit over all solves of a model, branch and bound over this one.
        spent = 0.0 if self.is_integer else self._highs.getRunTime()
        self.set_options(time_limit=np.inf if time_limit is None else spent + max(time_limit, 0.0))
        status = self._run() or self._run_cautiously()
        if status is None:
            name = self._highs.modelStatusToString(self._model_status)
            raise SolverError(f"HiGHS ended with the status '{name}'.")
        return status

    def solve_interruptibly(self, time_limit: float | None = None, clock: Clock | None = None) -> Status:
        """For long solves. Ctrl-C ends the solve as a time limit would, and is then raised.

        Only the main thread receives Ctrl-C. A solve on another one stops when its `clock` expires.
        """
        deadline = time.monotonic() + (np.inf if time_limit is None else time_limit)
        program, options = self._highs.getLp(), self._highs.getOptions()
        twin, incumbent = copy(self), _Incumbent(self.shape[1])  # The twin shares the solver.
        solve = BackgroundSolve(lambda: twin.solve(time_limit), twin._stop)
        try:
            with incumbent.following(self._highs):
                status = solve.outcome(
                    lambda: time.monotonic() >= deadline or (clock is not None and clock.remaining == 0)
                )
        finally:
            self._solution = None
            if solve.has_ended:
                self._model_status, self._abandoned = twin._model_status, None
            else:  # The solver stays with its thread, and the model goes on in a new one, without a basis.
                self._highs = self._running = _solver_with(program, options)
                self._model_status, self._abandoned = highspy.HighsModelStatus.kTimeLimit, incumbent
        return status or "time_limit"

    def _stop(self) -> None:
        """HiGHS reads its time limit in presolve and in a dive too, where it calls no interrupt callback."""
        self._running.setOptionValue("time_limit", 0.0)

    def _run(self) -> Status | None:
        self._solution, self._abandoned, self._running = None, None, self._highs
        _on_its_threads(self._highs, self._highs.run)
        self._model_status = self._highs.getModelStatus()
        status = _STATUS.get(self._model_status)
        if status is None and self._model_status == highspy.HighsModelStatus.kUnboundedOrInfeasible:
            return self._unbounded_or_infeasible()
        if status is None and self._model_status == highspy.HighsModelStatus.kModelEmpty:
            lp = self._highs.getLp()
            holds = np.all(np.array(lp.row_lower_) <= 1e-9) and np.all(np.array(lp.row_upper_) >= -1e-9)
            return "optimal" if holds else "infeasible"
        return status

    def _run_cautiously(self) -> Status | None:
        before = {name: self._highs.getOptionValue(name)[1] for name in _CAUTIOUS}
        self._highs.clearSolver()
        self.set_options(**_CAUTIOUS)
        try:
            return self._run()
        finally:
            self.set_options(**before)

    def _unbounded_or_infeasible(self) -> Status | None:
        """Tell the two apart on a copy without an objective, which cannot be unbounded."""
        lp = self._highs.getLp()
        lp.col_cost_ = np.zeros(lp.num_col_)
        self._running = feasibility = _solver_with(lp, self._highs.getOptions())
        _on_its_threads(feasibility, feasibility.run)
        status = _STATUS.get(feasibility.getModelStatus())
        return "unbounded" if status == "optimal" else status

    # Results of the last solve

    def _values(self, name: str) -> Array:
        if self._solution is None:
            self._solution = self._highs.getSolution()
        return np.array(getattr(self._solution, name), dtype=np.float64)

    @property
    def objective(self) -> float:
        return self._abandoned.objective if self._abandoned else self._highs.getObjectiveValue()

    @property
    def dual_bound(self) -> float:
        """A proven lower bound on the optimal value, also after a time limit."""
        if self.is_integer:
            return self._abandoned.bound if self._abandoned else self._highs.getInfoValue("mip_dual_bound")[1]
        return self.objective if _STATUS.get(self._model_status) == "optimal" else -np.inf

    @property
    def has_run(self) -> bool:
        return self._model_status is not None

    @property
    def has_solution(self) -> bool:
        """Whether ``x`` is feasible, which is worth asking after a time limit."""
        if self._abandoned:
            return self._abandoned.objective < np.inf
        return self._highs.getInfoValue("primal_solution_status")[1] == int(highspy.kSolutionStatusFeasible)

    @property
    def x(self) -> Array:
        return self._abandoned.x.copy() if self._abandoned else self._values("col_value")

    @property
    def row_values(self) -> Array:
        return self._values("row_value")

    @property
    def row_duals(self) -> Array:
        return self._values("row_dual")

    @property
    def column_duals(self) -> Array:
        return self._values("col_dual")

    @property
    def iterations(self) -> int:
        """Simplex iterations of the last solve."""
        return self._highs.getInfoValue("simplex_iteration_count")[1]

    def basic_variables(self) -> NDArray[np.int64] | None:
        """The basic variables, if there is a basis: column j as j, row i as the number of columns plus i."""
        if self._highs.getNumNz() == 0:  # HiGHS solves these without a basis, and crashes if asked for one
            return None
        status, basic = self._highs.getBasicVariables()
        if status == highspy.HighsStatus.kError:
            return None
        return np.where(basic >= 0, basic, self._highs.getNumCol() - 1 - basic).astype(np.int64)

    def primal_ray(self) -> Array | None:
        """A direction in which the cost of an unbounded linear program falls for ever, if HiGHS has one."""
        if self._highs.getNumNz() == 0:
            lp = self._highs.getLp()
            cost = np.array(lp.col_cost_)
            return -np.sign(cost) * np.isinf(np.where(cost > 0, lp.col_lower_, lp.col_upper_))
        _, found, ray = _on_its_threads(self._highs, self._highs.getPrimalRay)
        return np.array(ray) if found else None


def in_highs(program: ConeProgram, tolerance: float = 1e-9, **options: Any) -> HighsModel:
    """A polyhedral program with all its rows as rows, so that its multipliers are `-row_duals`."""
    lower = np.where(rows_of(program.cones, "zero"), program.b, -np.inf)
    options = {"tolerance": tolerance, "small_matrix_value": 1e-12} | options
    return HighsModel(program.c, program.A, lower, program.b, **options)
