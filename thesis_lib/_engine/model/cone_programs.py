"""Editing a conic program, and solving it once by whichever solver suits it."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from thesis_lib._base.clock import Clock
from thesis_lib._engine.model.stage import Mask
from thesis_lib._engine.solvers import clarabel
from thesis_lib._engine.solvers.cones import Array, Cone, ConeProgram, interior_point, is_polyhedral
from thesis_lib._engine.solvers.highs import HighsModel, in_highs
from thesis_lib._engine.solvers.mixed import MixedProgram
from thesis_lib.errors import SolverError

# Rows plus columns beyond which the simplex method is too slow, and Ctrl-C must be heard within a solve.
SIMPLEX_DIMENSION, LONG_DIMENSION = 60_000, 5_000
TOLERANCE, ACCEPTED_ERROR = 1e-10, 1e-6


class Solved(NamedTuple):
    """`z` holds the multipliers, and is None for an integer program. Both mean nothing unless optimal."""

    status: str
    x: Array
    z: Array | None


def solved(program: ConeProgram, integer: Mask | None = None, gap: float = 1e-9) -> Solved:
    """The status is "optimal", "infeasible" or "unbounded"; anything else raises SolverError."""
    if integer is not None and integer.any():
        mixed = MixedProgram(program, integer.astype(float))
        status = mixed.solve(gap=gap)
        return Solved(status, np.zeros(len(program.c)) if mixed.x is None else mixed.x, None)
    if _suits_simplex(program):
        return _by_highs(in_highs(program))
    outcome = clarabel.solve_interruptibly(program, Clock(), tolerance=TOLERANCE, accept=1e-8)
    if outcome.status in ("infeasible", "unbounded"):
        return Solved(outcome.status, outcome.x, None)
    if not outcome.is_solved(ACCEPTED_ERROR):
        raise SolverError(f"Clarabel could not solve an auxiliary program (it said: {outcome.detail}).")
    return Solved("optimal", outcome.x, outcome.z)


class Switchable:
    """A program with further nonnegative columns, of which each solve uses some.

    A linear one stays in HiGHS, so that a solve starts from the last basis.
    """

    def __init__(self, program: ConeProgram, columns: sp.csc_array) -> None:
        self.program, self.columns = program, columns
        self._highs: HighsModel | None = None
        self._optional = len(program.c) + np.arange(columns.shape[1])
        if _suits_simplex(program):
            A = sp.hstack([program.A, columns], format="csc")
            self._highs = in_highs(replace(program, c=np.pad(program.c, (0, columns.shape[1])), A=A))

    def solved(self, used: Any, cost: Any, integer: Mask | None = None, gap: float = 1e-9) -> Solved:
        """`x` ends with the columns that are used. `z` begins with the program's own rows."""
        n = len(self.program.c)
        if self._highs is None or (integer is not None and integer.any()):
            whole = None if integer is None else np.pad(integer, (0, n + len(used) - len(integer)))
            return solved(with_columns(self.program, self.columns[:, used], cost), whole, gap)
        self._highs.set_bounds(self._optional, 0.0, np.where(np.isin(self._optional - n, used), np.inf, 0.0))
        self._highs.set_costs(self._optional[used], cost)
        solution = _by_highs(self._highs)
        return solution._replace(x=np.append(solution.x[:n], solution.x[self._optional[used]]))


def _suits_simplex(program: ConeProgram) -> bool:
    return is_polyhedral(program.cones) and program.P is None and sum(program.A.shape) <= SIMPLEX_DIMENSION


def _by_highs(model: HighsModel) -> Solved:
    status = model.solve_interruptibly() if sum(model.shape) > LONG_DIMENSION else model.solve()
    return Solved(status, model.x, -model.row_duals)


def joined(first: ConeProgram, second: ConeProgram, size: int) -> ConeProgram:
    """Two programs that share their first `size` columns. The other columns of `second` come last."""
    n1, height = len(first.c), len(first.b)
    place = np.append(np.arange(size), n1 + np.arange(len(second.c) - size))
    c = np.append(first.c, second.c[size:])
    c[:size] += second.c[:size]

    def summed(top: Any, bottom: Any, rows: np.ndarray, shape: tuple[int, int]) -> sp.csc_array:
        top, bottom = (sp.coo_array((1, 1) if part is None else part) for part in (top, bottom))
        places = np.append(top.row, rows[bottom.row]), np.append(top.col, place[bottom.col])
        matrix = sp.csc_array((np.append(top.data, bottom.data), places), shape)
        matrix.eliminate_zeros()
        return matrix

    b = np.append(first.b, second.b)
    A = summed(first.A, second.A, np.arange(height, len(b)), (len(b), len(c)))
    P = None if first.P is None and second.P is None else summed(first.P, second.P, place, (len(c), len(c)))
    return ConeProgram(c, A, b, first.cones + second.cones, first.offset + second.offset, P)


def with_fixed(program: ConeProgram, columns: Any, values: Any) -> ConeProgram:
    """The program in the other columns, once these have their values."""
    x = np.zeros(len(program.c))
    x[columns] = values
    free = np.delete(np.arange(len(x)), columns)
    P = None if program.P is None else program.P[free][:, free]
    return ConeProgram(
        c=(program.c if program.P is None else program.c + program.P @ x)[free],
        A=program.A[:, free],
        b=program.b - program.A @ x,
        cones=program.cones,
        offset=program.objective(x),
        P=P if P is not None and P.nnz else None,
    )


def with_rows(program: ConeProgram, rows: sp.sparray, b: Any, kind: Any = "nonneg") -> ConeProgram:
    """The program with rows @ x <= b as well, or == b for the kind "zero"."""
    count = rows.shape[0]
    A, b = sp.vstack([program.A, rows], format="csc"), np.append(program.b, np.broadcast_to(b, count))
    return replace(program, A=A, b=b, cones=(*program.cones, Cone(kind, count)))


def with_free_columns(program: ConeProgram, count: int) -> ConeProgram:
    """The program with further columns, which have no costs and no entries."""
    n = len(program.c) + count

    def padded(matrix: sp.sparray, height: int) -> sp.csc_array:
        matrix = sp.csc_array(matrix)
        starts = np.pad(matrix.indptr, (0, count), mode="edge")
        return sp.csc_array((matrix.data, matrix.indices, starts), shape=(height, n))

    P = None if program.P is None else padded(program.P, n)
    return replace(program, c=np.pad(program.c, (0, count)), A=padded(program.A, len(program.b)), P=P)


def with_columns(program: ConeProgram, columns: sp.sparray, cost: Any) -> ConeProgram:
    """The program with further columns, whose variables are nonnegative."""
    n, count = len(program.c), columns.shape[1]
    wider = replace(with_free_columns(program, count), A=sp.hstack([program.A, columns], format="csc"))
    wider.c[n:] = cost
    return with_rows(wider, -sp.eye_array(count, n + count, k=n), 0.0) if count else wider


def least_shift(program: ConeProgram) -> ConeProgram:
    """Minimize t >= 0 with b + t e - A x in K, for e inside K. Its multipliers are Farkas's certificate."""
    return with_columns(
        program.without_objective(), sp.csc_array(-interior_point(program.cones)[:, None]), 1.0
    )
