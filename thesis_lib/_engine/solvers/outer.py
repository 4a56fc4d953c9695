"""A polyhedron around a conic program, made of tangents to its cones.

Every y in the dual cone gives the valid inequality y @ (b - A x) >= 0. With the multipliers of an optimum,
the polyhedron has the same optimal value, and with a certificate it is empty too. A second-order cone
|v| <= t needs far fewer tangents once it is split into v_i^2 <= t s_i and sum(s) <= t, so it gets a new
column s_i for each entry.
"""

import numpy as np
import scipy.sparse as sp

from thesis_lib._engine.solvers.cones import Array, Cone, ConeProgram, rows_of

_NEGLIGIBLE = 1e-9


class OuterApproximation:
    """`lower <= matrix @ (x, s) <= upper` holds for every x of the program, with suitable s >= 0."""

    def __init__(self, program: ConeProgram) -> None:
        starts = np.cumsum([0, *(cone.size for cone in program.cones)]).tolist()
        height = starts[-1]
        is_equation = rows_of(program.cones, "zero")
        is_linear = is_equation | rows_of(program.cones, "nonneg")
        self._curved = [
            (cone, np.arange(start, start + cone.size))
            for cone, start in zip(program.cones, starts, strict=False)
            if cone.kind not in ("zero", "nonneg")
        ]
        is_split = rows_of(program.cones, "soc")
        is_split[[rows[0] for _, rows in self._curved]] = False
        self.extra_columns = int(is_split.sum())
        # A tangent is a combination of the slacks (b - A x, s), which these two state.
        self._share_of = height + np.cumsum(is_split) - 1
        self._A = sp.block_diag([program.A, -sp.eye_array(self.extra_columns)], format="csr")
        self._b = np.append(program.b, np.zeros(self.extra_columns))
        self.matrix, self.upper = self._A[np.flatnonzero(is_linear)], program.b[is_linear]
        self.lower = np.where(is_equation[is_linear], self.upper, -np.inf)
        self._add([self._sum_of_shares(rows) for cone, rows in self._curved if cone.kind == "soc"])

    def add_tangents(self, multipliers: Array) -> None:
        """`multipliers` has an entry for each row of the program, and lies in the dual cone."""
        self._add([t for cone, rows in self._curved for t in self._tangents(cone, rows, multipliers[rows])])

    def _tangents(self, cone: Cone, rows: np.ndarray, y: Array) -> list[tuple[np.ndarray, Array]]:
        if cone.kind == "soc":
            return self._split_tangents(rows, -y[1:])
        return [(rows, y / np.abs(y).max())] if y.any() else []

    def _split_tangents(self, rows: np.ndarray, direction: Array) -> list[tuple[np.ndarray, Array]]:
        """s_i >= 2 u_i v_i - u_i^2 t for the unit vector u. Together they say u @ v <= t."""
        unit = direction / (np.linalg.norm(direction) or 1.0)
        return [
            (np.array([self._share_of[row], row, rows[0]]), np.array([1.0, -2 * u, u * u]))
            for row, u in zip(rows[1:], unit, strict=True)
            if u * u > _NEGLIGIBLE
        ]

    def _sum_of_shares(self, rows: np.ndarray) -> tuple[np.ndarray, Array]:
        return np.append(rows[0], self._share_of[rows[1:]]), np.append(1.0, -np.ones(len(rows) - 1))

    def _add(self, combinations: list[tuple[np.ndarray, Array]]) -> None:
        if not combinations:
            return
        places, weights = zip(*combinations, strict=True)
        ends = np.cumsum([0, *map(len, places)])
        mixture = sp.csr_array(
            (np.concatenate(weights), np.concatenate(places), ends), shape=(len(places), len(self._b))
        )
        self.matrix = sp.vstack([self.matrix, mixture @ self._A], format="csr")
        self.upper = np.append(self.upper, mixture @ self._b)
        self.lower = np.append(self.lower, np.full(len(places), -np.inf))
