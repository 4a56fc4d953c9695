"""Conic programs (see `cones`) that differ only in some of their numbers."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from thesis_lib._engine.solvers.cones import Array, Cone, ConeProgram, matrix_order

Indices = NDArray[np.intp]
KINDS = ("zero", "nonneg", "soc", "psd", "exp")
LARGEST_MATRIX = 12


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
