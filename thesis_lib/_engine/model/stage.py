"""One stage of a model: a conic program whose numbers are affine in a vector, which each scenario supplies.

    minimize  w'Pw / 2 + c'w + offset   subject to   b - Aw in K,   w[integer] whole

All scenarios share the cones K and the sparsity patterns of A and P. A bound on a variable is a row with one
entry. A stage that is the same in all scenarios, such as the first, depends on a vector of length zero.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from thesis_lib._engine.solvers.cones import Array, Cone, ConeProgram, is_polyhedral, linear_rows
from thesis_lib.algorithms.protocols import Indices

Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class AffineMap:
    """entries = constant + linear @ vector."""

    constant: Array
    linear: sp.csr_array

    @classmethod
    def fixed(cls, constant: Any, width: int) -> "AffineMap":
        """Entries that do not depend on the vector, whose length is `width`."""
        return cls(np.asarray(constant, float), sp.csr_array((len(constant), width)))

    def __call__(self, vectors: Array) -> Array:
        """One row of entries per row of `vectors`; a read-only view if nothing is random."""
        if not self.linear.nnz:
            return np.broadcast_to(self.constant, (len(vectors), len(self.constant)))
        return np.add((self.linear @ vectors.T).T, self.constant, order="C")

    def __getitem__(self, entries: Any) -> "AffineMap":
        if not self.linear.nnz:
            return AffineMap.fixed(self.constant[entries], self.linear.shape[1])
        return AffineMap(self.constant[entries], self.linear[entries])

    @property
    def random(self) -> Mask:
        """Which entries depend on the scenario."""
        return np.diff(self.linear.indptr) > 0

    def times(self, factors: Array) -> "AffineMap":
        """Entry by entry."""
        linear = self.linear
        data = linear.data * np.repeat(factors, np.diff(linear.indptr))
        return AffineMap(
            factors * self.constant, sp.csr_array((data, linear.indices, linear.indptr), linear.shape)
        )

    def mapped(self, matrix: sp.sparray) -> "AffineMap":
        """matrix @ entries."""
        if not self.linear.nnz:
            return AffineMap.fixed(matrix @ self.constant, self.linear.shape[1])
        return AffineMap(matrix @ self.constant, sp.csr_array(matrix @ self.linear))

    def extended(self, constants: Any) -> "AffineMap":
        """With further entries that are not random."""
        linear = self.linear
        starts = np.pad(linear.indptr, (0, len(constants)), mode="edge")
        longer = sp.csr_array((linear.data, linear.indices, starts), (len(starts) - 1, linear.shape[1]))
        return AffineMap(np.append(self.constant, constants), longer)


@dataclass(frozen=True)
class MatrixMap:
    """A sparse matrix whose entry i sits at (rows[i], columns[i]), sorted by column and then by row."""

    rows: Indices
    columns: Indices
    entries: AffineMap

    @classmethod
    def summed(cls, rows: Any, columns: Any, entries: AffineMap) -> "MatrixMap":
        """From entries in any order. Those in one place are added, and dropped if they cancel."""
        height, count = int(np.max(rows, initial=0)) + 1, len(rows)
        keys = np.asarray(columns, np.intp) * height + rows
        order = np.argsort(keys, kind="stable")
        starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        sums = entries.mapped(
            sp.csr_array((np.ones(count), order, np.append(starts, count)), (len(starts), count))
        )
        places, is_entry = keys[order[starts]], (sums.constant != 0) | sums.random
        matrix = cls(places % height, places // height, sums)
        return matrix if is_entry.all() else matrix[np.flatnonzero(is_entry)]

    def __getitem__(self, entries: Any) -> "MatrixMap":
        return MatrixMap(self.rows[entries], self.columns[entries], self.entries[entries])

    def mapped(self, matrix: sp.sparray) -> "MatrixMap":
        """matrix @ self."""
        copies = sp.coo_array(sp.csc_array(matrix)[:, self.rows])  # new row by old entry
        return MatrixMap.summed(
            copies.row, self.columns[copies.col], self.entries[copies.col].times(copies.data)
        )

    def plus(self, rows: Any, columns: Any, values: Array) -> "MatrixMap":
        """With these fixed values added."""
        places = np.append(self.rows, rows), np.append(self.columns, columns)
        return MatrixMap.summed(*places, self.entries.extended(values))


class Batch(NamedTuple):
    """The numbers of k scenarios, one a row. A and P hold the entries of the stage's patterns."""

    c: Array
    A: Array
    b: Array
    offset: Array
    P: Array


@dataclass(frozen=True)
class Stage:
    """See the module's docstring. Methods that take `vectors` get a row for each scenario."""

    c: AffineMap
    A: MatrixMap
    b: AffineMap
    offset: AffineMap
    P: MatrixMap
    cones: tuple[Cone, ...]
    integer: Mask

    @classmethod
    def of(cls, program: ConeProgram) -> "Stage":
        """A stage without random numbers or integers."""

        def fixed(matrix: sp.sparray | None) -> MatrixMap:
            coo = sp.coo_array((1, 1) if matrix is None else matrix)
            return MatrixMap.summed(coo.row, coo.col, AffineMap.fixed(coo.data, 0))

        c, b, offset = (AffineMap.fixed(part, 0) for part in (program.c, program.b, [program.offset]))
        return cls(
            c, fixed(program.A), b, offset, fixed(program.P), program.cones, np.zeros(len(program.c), bool)
        )

    @classmethod
    def empty(cls, columns: int) -> "Stage":
        """No rows and no costs."""
        return cls.of(ConeProgram(np.zeros(columns), sp.csc_array((0, columns)), np.zeros(0), ()))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.b.constant), len(self.c.constant)

    @property
    def width(self) -> int:
        """The length of a scenario's vector."""
        return self.c.linear.shape[1]

    @property
    def random_count(self) -> int:
        """How many numbers outside P depend on the scenario."""
        return sum(int(part.random.sum()) for part in (self.A.entries, self.b, self.c, self.offset))

    @property
    def is_linear(self) -> bool:
        return is_polyhedral(self.cones) and not len(self.P.rows)

    @cached_property
    def constant(self) -> ConeProgram:
        """The program without its random parts."""
        return self.program(np.zeros(self.width))

    def bound_rows(self, shared: int = 0) -> Mask:
        """The rows that only limit one column beyond the first `shared`, and equally in all scenarios."""
        A, is_linear = self.A, linear_rows(self.cones)
        is_entry = A.entries.constant != 0
        is_bound = is_linear & (np.bincount(A.rows[is_entry], minlength=len(is_linear)) == 1) & ~self.b.random
        is_bound[A.rows[A.entries.random | (A.columns < shared)]] = False
        return is_bound

    def at(self, vectors: Array) -> Batch:
        parts = self.c, self.A.entries, self.b, self.offset, self.P.entries
        c, A, b, offset, P = (part(vectors) for part in parts)
        return Batch(c, A, b, offset[:, 0], P)

    def program(self, vector: Array) -> ConeProgram:
        """The conic program of one scenario."""
        return self.stacked(vector.reshape(1, self.width))

    def stacked(self, vectors: Array, shared: int = 0, weights: Array | None = None) -> ConeProgram:
        """One program for several scenarios, minimizing the weighted sum of their objectives.

        The first `shared` columns are common to all. The others, and the rows, repeat for each in turn.
        """
        batch = self.at(vectors)
        count, (m, n) = len(vectors), self.shape
        w = np.ones(count) if weights is None else weights
        block = np.arange(count)[:, None]
        width = shared + count * (n - shared)

        def placed(columns: Indices) -> Indices:
            return np.where(columns < shared, columns, columns + block * (n - shared)).ravel()

        rows = (self.A.rows + block * m).ravel()
        A = sp.csc_array((batch.A.ravel(), (rows, placed(self.A.columns))), shape=(count * m, width))
        c = np.concatenate([w @ batch.c[:, :shared], (w[:, None] * batch.c[:, shared:]).ravel()])
        P = None
        if len(self.P.rows):
            where = placed(self.P.rows), placed(self.P.columns)
            P = sp.csc_array(((w[:, None] * batch.P).ravel(), where), shape=(width, width))
        return ConeProgram(c, A, batch.b.flatten(), self.cones * count, float(w @ batch.offset), P)

    def with_known(self, is_known: Mask, values: Array) -> "Stage":
        """The stage of a shorter vector, once some entries of this one's vector have these values."""

        def numbers(old: AffineMap) -> AffineMap:
            return AffineMap(old.constant + old.linear[:, is_known] @ values, old.linear[:, ~is_known])

        def matrix(old: MatrixMap) -> MatrixMap:
            return MatrixMap.summed(old.rows, old.columns, numbers(old.entries))

        c, b, offset = map(numbers, (self.c, self.b, self.offset))
        return replace(self, c=c, A=matrix(self.A), b=b, offset=offset, P=matrix(self.P))

    def with_rows_mapped(self, matrix: sp.sparray, cones: tuple[Cone, ...]) -> "Stage":
        """The stage whose rows are matrix @ (b - Aw), in other cones."""
        return replace(self, A=self.A.mapped(matrix), b=self.b.mapped(matrix), cones=cones)

    def joined(self, other: "Stage", shared: int, weight: float = 1.0) -> "Stage":
        """This stage and one without random numbers, whose objective counts `weight` times.

        They share their first `shared` columns. The other's rows and its further columns come last.
        """
        (height, width), A, P = self.shape, other.A, other.P
        place = np.append(np.arange(shared), width + np.arange(other.shape[1] - shared))
        c = self.c.extended(np.zeros(len(place) - shared))
        c.constant[place] += weight * other.c.constant
        integer = np.pad(self.integer, (0, len(place) - shared))
        integer[place] |= other.integer
        return Stage(
            c=c,
            A=self.A.plus(height + A.rows, place[A.columns], A.entries.constant),
            b=self.b.extended(other.b.constant),
            offset=replace(self.offset, constant=self.offset.constant + weight * other.offset.constant),
            P=self.P.plus(place[P.rows], place[P.columns], weight * P.entries.constant),
            cones=self.cones + other.cones,
            integer=integer,
        )
