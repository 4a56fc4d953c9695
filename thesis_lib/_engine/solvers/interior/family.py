"""Conic programs (see `cones`) that differ only in some of their numbers, and their equilibration.

The first iterate and the tolerances assume numbers near one. The scales that bring them there minimize the
squared logarithms of the entries of [A b; c 0] (Curtis and Reid, 1972). The result does not depend on the
units in which the program came.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import lsqr

from thesis_lib._engine.solvers.cones import Array, Cone, ConeProgram, matrix_order

Indices = NDArray[np.intp]
KINDS = ("zero", "nonneg", "soc", "psd", "exp")
LARGEST_MATRIX = 12

# A bound on one column says little about its size, for it may be far from binding.
BOUND_WEIGHT = 0.3


class Places(NamedTuple):
    rows: Indices
    columns: Indices

    def at(self, entries: NDArray[np.intp] | NDArray[np.bool_]) -> "Places":
        return Places(self.rows[entries], self.columns[entries])


@dataclass(frozen=True)
class Family:
    """The data of a program are c, b, the entries of A and those of P, end to end.

    They equal `constant`, except that entry `random[i]` of program k is `varying[i, k]`.
    """

    cones: tuple[Cone, ...]
    columns: int
    A: Places
    P: Places
    constant: Array
    random: Indices
    varying: Array

    @classmethod
    def of(cls, program: ConeProgram) -> "Family":
        """A family of one."""
        A, P = (sparse.coo_array((1, 1) if part is None else part) for part in (program.A, program.P))
        in_A, in_P = (Places(part.row.astype(np.intp), part.col.astype(np.intp)) for part in (A, P))
        data = np.concatenate([program.c, program.b, A.data, P.data])
        return cls(program.cones, len(program.c), in_A, in_P, data, np.zeros(0, np.intp), np.zeros((0, 1)))

    @property
    def rows(self) -> int:
        return len(self.constant) - self.columns - len(self.A.rows) - len(self.P.rows)

    @property
    def count(self) -> int:
        return self.varying.shape[1]

    def split(self, data: NDArray) -> list[NDArray]:
        """The parts c, b, A and P of anything that is laid out as the data are."""
        return np.split(data, np.cumsum([self.columns, self.rows, len(self.A.rows)]))

    def positions(self) -> list[Indices]:
        """Where c, b, A and P are in the data."""
        return self.split(np.arange(len(self.constant)))

    def is_random(self) -> NDArray[np.bool_]:
        return np.bincount(self.random, minlength=len(self.constant)) > 0

    def mean(self, weights: Array) -> Array:
        data = self.constant.copy()
        data[self.random] = self.varying @ weights
        return data

    def magnitudes(self) -> Array:
        """The mean absolute value of each entry, over at most a few hundred programs."""
        data = np.abs(self.constant)
        data[self.random] = np.abs(self.varying[:, :: 1 + self.count // 256]).mean(axis=1)
        return data

    def picked(self, entries: Indices, added: Array | None = None, **structure: object) -> "Family":
        """A family of another `structure`, whose data are some `entries` of these and the `added` ones."""
        constant = self.constant if added is None else np.append(self.constant, added)
        row = np.full(len(constant), -1)
        row[self.random] = np.arange(len(self.random))
        random = np.flatnonzero(row[entries] >= 0)
        random = random[np.argsort(row[entries[random]], kind="stable")]
        rows = row[entries[random]]
        varying = self.varying if np.array_equal(rows, np.arange(len(self.random))) else self.varying[rows]
        numbers = {"constant": constant[entries], "random": random}
        return replace(self, **numbers, varying=varying, **structure)  # type: ignore[arg-type]

    def factors(self, rows: Array, columns: Array, cost: float) -> Array:
        """What multiplies the data, in kernel order, if the rows and the objective are multiplied and
        w = `columns` w'. The first row of each exponential cone is negated too, as the kernels want it."""
        rows = rows * self.signs()
        A, P = rows[self.A.rows] * columns[self.A.columns], columns[self.P.rows] * columns[self.P.columns]
        return np.concatenate([cost * columns, rows, A, cost * P])

    def signs(self) -> Array:
        signs = np.ones(self.rows)
        signs[self.rows - sum(cone.size for cone in self.cones if cone.kind == "exp") :: 3] = -1
        return signs

    def in_kernel_order(self) -> tuple["Family", Indices]:
        """With the cones sorted by kind, A by row, and P cut to a triangle. Also where each row came from.

        The arguments of an exponential cone's logarithm are repeated as inequalities, for their barriers.
        """
        sizes = [cone.size for cone in self.cones]
        ranks = np.repeat(np.array([KINDS.index(cone.kind) for cone in self.cones], dtype=np.intp), sizes)
        arguments = np.flatnonzero(ranks == KINDS.index("exp")).reshape(-1, 3)[:, 1:].ravel()
        arguments = np.intersect1d(arguments, self.A.rows)
        ranks = np.append(ranks, np.full(len(arguments), KINDS.index("nonneg")))
        source = np.append(np.arange(self.rows), arguments)[np.argsort(ranks, kind="stable")]
        cones = [cone for cone in (*self.cones, Cone("nonneg", len(arguments))) if cone.size]

        rows, entries = matches(source, self.A.rows)
        triangle, (c, b, in_A, in_P) = self.P.rows >= self.P.columns, self.positions()
        family = self.picked(
            np.concatenate([c, b[source], in_A[entries], in_P[triangle]]),
            cones=tuple(sorted(cones, key=lambda cone: KINDS.index(cone.kind))),
            A=Places(rows, self.A.columns[entries]),
            P=self.P.at(triangle),
        )
        return family, source


def is_supported(cone: Cone) -> bool:
    """The scaling of a larger matrix is too dense, and power cones are rare, since cvxpy avoids them."""
    return cone.kind in KINDS and (cone.kind != "psd" or matrix_order(cone) <= LARGEST_MATRIX)


def matches(left: Indices, right: Indices) -> tuple[Indices, Indices]:
    """All pairs (i, j) with left[i] == right[j], in the order of i."""
    order = np.argsort(right, kind="stable")
    first, last = np.searchsorted(right[order], left), np.searchsorted(right[order], left, side="right")
    i = np.repeat(np.arange(len(left)), last - first)
    return i, order[np.arange(len(i)) + (last - np.cumsum(last - first))[i]]


class Scales(NamedTuple):
    """The arguments of `Family.factors`."""

    rows: Array
    columns: Array
    cost: float


def equilibrated(*families: tuple[Family, Indices]) -> list[Scales]:
    """Scales for families in kernel order. Columns with the same label, in whichever family, share theirs."""
    cost = max(labels.max(initial=-1) for _, labels in families) + 1
    equations, of_rows, count = [], [], cost + 1
    for family, labels in families:
        of_rows.append(count + _row_groups(family))
        count += family.rows
        equations.append(_equations(family, of_rows[-1], labels, cost))
    unknowns, magnitudes, weights = (np.concatenate(part) for part in zip(*equations, strict=True))
    seen = magnitudes > 1e-13 * np.median(magnitudes[magnitudes > 0]) if magnitudes.any() else magnitudes > 0
    unknowns, weights, sizes = unknowns[seen], weights[seen], np.log2(magnitudes[seen])
    equation, place = np.nonzero(unknowns >= 0)
    matrix = sparse.csr_array((weights[equation], (equation, unknowns[equation, place])), (len(sizes), count))
    lengths = np.sqrt(np.bincount(matrix.indices, matrix.data**2, count)) + 1e-9
    matrix.data /= lengths[matrix.indices]
    scales = 2.0 ** np.round(lsqr(matrix, -weights * sizes, atol=1e-4, btol=1e-4, iter_lim=60)[0] / lengths)
    return [
        Scales(scales[rows], scales[labels], scales[cost])
        for rows, (_, labels) in zip(of_rows, families, strict=True)
    ]


def _row_groups(family: Family) -> Indices:
    """The rows of a curved cone keep its shape only if they have one scale, that of the first."""
    groups, start = np.arange(family.rows), 0
    for cone in family.cones:
        if cone.kind in ("soc", "psd", "exp"):
            groups[start : start + cone.size] = start
        start += cone.size
    return groups


def _equations(family: Family, rows: Indices, columns: Indices, cost: int) -> tuple[Indices, Array, Array]:
    """For each entry of the data: the up to three scales that multiply it, its magnitude, and its weight."""
    A, P = family.A, family.P
    scales: list[tuple[Indices | int, ...]] = [
        (np.full(family.columns, cost), columns, -1),
        (rows, -1, -1),
        (rows[A.rows], columns[A.columns], -1),
        (cost, columns[P.rows], columns[P.columns]),
    ]
    unknowns = np.concatenate([np.column_stack(np.broadcast_arrays(*part)) for part in scales])
    weights = np.ones(len(unknowns))
    family.split(weights)[1][np.bincount(A.rows, minlength=family.rows) == 1] = BOUND_WEIGHT
    return unknowns, family.magnitudes(), weights
