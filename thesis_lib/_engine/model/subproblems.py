"""Scenarios of a conic stage at a fixed x: their programs, and the cuts from their solutions.

With w = (x, y), scenario k is

    Q_k(x) = min_y { w'Pw / 2 + c'w + d  :  b - Aw in K }.

For a solution w with multipliers z, weak duality gives a cut at every u:

    Q_k(u) >= d - b'z - w'Pw / 2 + (c + Pw + A'z)_x @ u.

It rests on (c + Pw + A'z)_y = 0, which is checked scenario by scenario, whatever the solver reports. What
is left of that residual lowers the cut, and what is left of the primal one raises the value.

The feasibility problem (2.3.4) is, in conic form,

    minimize t   subject to   b - Aw + t e in K,   t >= 0,

with e inside K and each equation split into two inequalities. It always has a strictly feasible point,
so it has multipliers even where the scenario itself has no certificate of infeasibility.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp

from thesis_lib._engine.model.stage import AffineMap, Indices, MatrixMap, Stage
from thesis_lib._engine.solvers.cones import Array, Cone, ConeProgram, interior_point, rows_of
from thesis_lib.algorithms.protocols import RecourseValues


@dataclass(frozen=True)
class Answers(RecourseValues):
    """Values and cuts, with the relative error of the solve behind each, its solution and its multipliers."""

    intercepts: Array = field()
    errors: Array
    y: Array
    z: Array

    def put(self, rows: Indices, other: "Answers") -> None:
        for name in ("values", "slopes", "intercepts", "errors", "y", "z"):
            getattr(self, name)[rows] = getattr(other, name)


class _Sum:
    """Adds up the entries of each row of an array by their labels."""

    def __init__(self, labels: Indices, size: int) -> None:
        entries = np.arange(len(labels))
        self.matrix = sp.csr_array((np.ones(len(labels)), (labels, entries)), (size, len(labels)))

    def __call__(self, entries: Array) -> Array:
        return (self.matrix @ entries.T).T


class _BlockDiagonal:
    """Copies of the y part of a pattern along a diagonal. `top` is the first row of that part."""

    def __init__(self, pattern: MatrixMap, top: int, left: int, shape: tuple[int, int]) -> None:
        self.kept = np.flatnonzero((pattern.columns >= left) & (pattern.rows >= top))
        self.m, self.n = shape[0] - top, shape[1] - left
        self.rows = pattern.rows[self.kept] - top
        self.pattern = self.rows, pattern.columns[self.kept] - left
        self.heights = np.bincount(self.pattern[1], minlength=self.n)

    def __call__(self, entries: Array) -> sp.csc_array:
        count = len(entries)
        rows = self.rows + self.m * np.arange(count)[:, None]
        starts = np.concatenate([[0], np.cumsum(np.tile(self.heights, count))])
        shape = count * self.m, count * self.n
        return sp.csc_array((entries[:, self.kept].ravel(), rows.ravel(), starts), shape=shape)


class Structure:
    """What all scenarios share, for a stage whose first `size` columns are x."""

    def __init__(self, stage: Stage, size: int) -> None:
        self.stage, self.size = stage, size
        m, n = stage.shape
        self.by_row, self.by_column = _Sum(stage.A.rows, m), _Sum(stage.A.columns, n)
        self.by_P_row = _Sum(stage.P.rows, n)
        self.A = _BlockDiagonal(stage.A, 0, size, (m, n))
        self.P = _BlockDiagonal(stage.P, size, size, (n, n))


class Subproblems:
    """The scenarios with these `vectors`, at a point x.

    `c` and `b` are their costs of y and right-hand sides, a row each.
    """

    def __init__(self, structure: Structure, x: Array, vectors: Array) -> None:
        self.structure, self.x = structure, x
        self.data = structure.stage.at(vectors)
        Pw, self.Ax = self._products(np.pad(x, (0, structure.A.n))[None])
        self.c, self.b = (self.data.c + Pw)[:, len(x) :], self.data.b - self.Ax

    def bunch(self, part: slice = slice(None)) -> ConeProgram:
        """Problem (2.5.1), but with equal weights, so that each block keeps its own scale and multipliers."""
        structure, c = self.structure, self.c[part]
        P = structure.P(self.data.P[part]) if len(structure.P.kept) else None
        cones = structure.stage.cones * len(c)
        return ConeProgram(c.ravel(), structure.A(self.data.A[part]), self.b[part].ravel(), cones, 0.0, P)

    def answers(self, y: Array, z: Array, s: Array | None, floor: float = 1.0) -> Answers:
        """The values and cuts. Without the slacks s, only the cuts' validity is checked.

        Errors in a value are relative to its size, or to `floor` if that is larger.
        """
        data, size = self.data, len(self.x)
        w = np.hstack([np.broadcast_to(self.x, (len(y), size)), y])
        Pw, Aw = self._products(w)
        pull = data.A * z[:, self.structure.stage.A.rows]
        gradient = data.c + Pw + self.structure.by_column(pull)
        slopes, residual = gradient[:, :size].copy(), gradient[:, size:]
        half_square, drift = _dot(w, Pw) / 2, _dot(residual, y)
        values = _dot(data.c, w) + half_square + data.offset
        intercepts = data.offset - _dot(data.b, z) - half_square + np.minimum(drift, 0)

        # The solver's own objective leaves out the constants and the terms in x alone.
        magnitude = np.maximum(np.abs(values - data.offset), np.abs(_dot(self.c, y)))
        scale = np.maximum(magnitude, max(np.median(magnitude), floor))
        errors = [np.abs(drift) / scale, largest(residual) / (1 + largest(data.c + Pw) + largest(pull))]
        if s is None:
            values = np.maximum(values, intercepts + slopes @ self.x)
        else:
            excess = Aw + s - data.b
            values += np.maximum(_dot(z, excess), 0)
            errors.append(largest(excess) / (1 + largest(data.b) + largest(Aw)))
            errors.append(np.abs(values - intercepts - slopes @ self.x) / scale)
        return Answers(values, slopes, intercepts, np.nan_to_num(np.max(errors, axis=0), nan=np.inf), y, z)

    def slacks(self, y: Array) -> Array:
        """b - Aw."""
        return self.data.b - self._products(np.hstack([np.broadcast_to(self.x, (len(y), len(self.x))), y]))[1]

    def _products(self, w: Array) -> tuple[Array, Array]:
        structure, stage = self.structure, self.structure.stage
        Pw = structure.by_P_row(self.data.P * w[:, stage.P.columns])
        return Pw, structure.by_row(self.data.A * w[:, stage.A.columns])


def largest(rows: Array) -> Array:
    return np.abs(rows).max(axis=1, initial=0.0)


def _dot(left: Array, right: Array) -> Array:
    return np.einsum("ki,ki->k", left, right)


def elastic_stage(stage: Stage) -> Stage:
    """The feasibility problem of each scenario, with t as the last column."""
    split, n = stage.with_rows_mapped(*_split_equations(stage.cones)), stage.shape[1]
    e = np.append(interior_point(split.cones), 1.0)
    return Stage(
        c=AffineMap.fixed(np.append(np.zeros(n), 1.0), stage.width),
        A=split.A.plus(np.arange(len(e)), np.full(len(e), n), -e),
        b=split.b.extended([0.0]),
        offset=AffineMap.fixed([0.0], stage.width),
        P=stage.P[np.empty(0, np.intp)],
        cones=(*split.cones, Cone("nonneg", 1)),
        integer=np.append(stage.integer, False),
    )


def widened(program: ConeProgram, t: float) -> tuple[ConeProgram, sp.csr_array]:
    """The program with t fixed, and the matrix that takes its multipliers back to the original rows."""
    spread, cones = _split_equations(program.cones)
    b = spread @ program.b + t * interior_point(cones)
    return replace(program, A=(spread @ program.A).tocsc(), b=b, cones=cones), spread.T


def _split_equations(cones: tuple[Cone, ...]) -> tuple[sp.csr_array, tuple[Cone, ...]]:
    """The matrix that appends each equation's negative, and the cones with inequalities for both."""
    equations = rows_of(cones, "zero")
    identity = sp.eye_array(len(equations), format="csr")
    spread = sp.vstack([identity, -identity[np.flatnonzero(equations)]], format="csr")
    kept = [Cone("nonneg", cone.size) if cone.kind == "zero" else cone for cone in cones]
    return spread, (*kept, Cone("nonneg", int(equations.sum())))
