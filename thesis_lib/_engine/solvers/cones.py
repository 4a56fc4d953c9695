"""The conic form that templates produce and solver adapters consume.

minimize  x'Px / 2 + c'x + offset   subject to   b - Ax in K,

where K is a product of cones in any order. The multipliers z lie in the dual cone, and at an optimum
Px + c + A'z = 0 and the value is -x'Px / 2 - b'z + offset.
"""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

Array = NDArray[np.float64]


class Cone(NamedTuple):
    """A cone over `size` consecutive rows. `powers` are the exponents of the two power cones."""

    kind: Literal["zero", "nonneg", "soc", "psd", "exp", "power", "genpower"]
    size: int
    powers: tuple[float, ...] = ()


@dataclass(frozen=True)
class ConeProgram:
    """The data of one program. P, if there is one, is symmetric and stored in full."""

    c: Array
    A: sp.csc_array
    b: Array
    cones: tuple[Cone, ...]
    offset: float = 0.0
    P: sp.csc_array | None = None

    def objective(self, x: Array) -> float:
        return float(self.c @ x + self.offset + (0.0 if self.P is None else x @ (self.P @ x) / 2))

    def without_objective(self) -> "ConeProgram":
        return replace(self, c=np.zeros_like(self.c), P=None)


def rows_of(cones: tuple[Cone, ...], kind: str) -> NDArray[np.bool_]:
    """Which rows belong to cones of one kind."""
    return np.repeat(np.array([cone.kind == kind for cone in cones], bool), [cone.size for cone in cones])


def linear_rows(cones: tuple[Cone, ...]) -> NDArray[np.bool_]:
    """The equations and the inequalities."""
    return rows_of(cones, "zero") | rows_of(cones, "nonneg")


def column_bounds(A: sp.csr_array, b: Array) -> tuple[Array, Array]:
    """The lower and upper bounds on x that the rows of A x <= b with a single entry state."""
    rows = np.flatnonzero(np.diff(A.indptr) == 1)
    columns, entries = A.indices[A.indptr[rows]], A.data[A.indptr[rows]]
    lower, upper = np.full(A.shape[1], -np.inf), np.full(A.shape[1], np.inf)
    for tighten, bound, side in ((np.maximum, lower, entries < 0), (np.minimum, upper, entries > 0)):
        tighten.at(bound, columns[side], b[rows[side]] / entries[side] + 0.0)
    return lower, upper


def is_polyhedral(cones: tuple[Cone, ...]) -> bool:
    return all(cone.kind in ("zero", "nonneg") for cone in cones)


def interior_point(cones: tuple[Cone, ...]) -> Array:
    """A point of order one in the relative interior of K."""
    return np.concatenate([np.empty(0), *map(_interior_point, cones)])


def _interior_point(cone: Cone) -> Array:
    point = np.zeros(cone.size)
    if cone.kind == "nonneg":
        point[:] = 1
    elif cone.kind == "soc":
        point[0] = 1
    elif cone.kind == "psd":  # the identity, as its upper triangle by columns
        point[np.cumsum(np.arange(1, matrix_order(cone) + 1)) - 1] = 1
    elif cone.kind == "exp":
        point[:] = -1, 1, 1
    elif cone.kind in ("power", "genpower"):
        point[:-1] = 1
    return point


def matrix_order(cone: Cone) -> int:
    """The n of a semidefinite cone over n (n + 1) / 2 rows."""
    return int(np.sqrt(2 * cone.size))
