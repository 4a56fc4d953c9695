"""Conic programs with integer variables: HiGHS branches, and Clarabel supplies tangents to the cones.

HiGHS solves the integer program on a polyhedron around the cones, which gives a lower bound. Its integers
are then rounded and fixed, and the program that remains is solved as it is. That gives a true solution, and
tangents that keep the same integers from looking better than they are (outer approximation).

The same check catches a large M, which lets a binary of 1e-9 act as a 1. If HiGHS's value is better than that
of the rounded point, and tangents cannot mend that, we branch on the integer whose rounding matters most.
"""

import time
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from thesis_lib._engine.solvers import clarabel
from thesis_lib._engine.solvers.cones import Array, Cone, ConeProgram, is_polyhedral, rows_of
from thesis_lib._engine.solvers.highs import HighsModel, in_highs
from thesis_lib.errors import SolverError

Status = Literal["optimal", "infeasible", "unbounded", "time_limit"]
_TOLERANCE = 1e-9
_OPTIONS: dict[str, Any] = {
    "mip_feasibility_tolerance": _TOLERANCE,
    "small_matrix_value": 1e-12,
    "mip_heuristic_run_feasibility_jump": False,
}

_NEGLIGIBLE = 1e-9


@dataclass
class _Node:
    """A range for each integer, and a lower bound on the objective there."""

    lower: Array
    upper: Array
    bound: float


class MixedProgram:
    """A program with a linear objective, in which x[j] is a whole multiple of `steps[j]` if that is not 0.

    `x` is the best solution so far, with its `value`, and `bound` is a proven lower bound. They stay right
    after a limit or Ctrl-C. `multipliers` belong to `x`, in the program with its integers fixed.
    """

    def __init__(self, program: ConeProgram, steps: Array, time_limit: float | None = None) -> None:
        self._deadline = time.monotonic() + (np.inf if time_limit is None else time_limit)
        self._program, self._whole = program, np.flatnonzero(steps)
        self._units = np.where(steps > 0, steps, 1.0)
        self._is_linear = is_polyhedral(program.cones)
        self._outer = OuterApproximation(replace(program, A=program.A @ sp.diags_array(self._units)))
        self._cost = np.append(program.c * self._units, np.zeros(self._outer.extra_columns))
        self._cost_unit = float(np.abs(self._cost).max(initial=0) or 1.0)
        self._tried: set[bytes] = set()
        self._root: Status | None = None
        self.x: Array | None = None
        self.relaxed: Array | None = None  # The optimum without integrality, or a ray if that is unbounded.
        self.multipliers, self.relaxed_multipliers = np.zeros((2, len(program.b)))
        self.value, self.bound = np.inf, -np.inf

    def relax(self) -> Status:
        """Solve without integrality. "unbounded" says nothing of whether any integer point exists."""
        if self._root is None:
            self._root, self.relaxed, self.relaxed_multipliers = self._continuous(self._program)
            if self._root == "optimal" and self.relaxed is not None:
                self.bound = float(self._program.c @ self.relaxed)
            elif self._root == "infeasible":
                self.bound = np.inf
        return self._root

    def offer(self, x: Array) -> None:
        """Round and fix the integers of x, solve for the rest, and keep the solution if it is the best."""
        fixed = np.zeros(len(x))
        fixed[self._whole] = self._rounded(x) * self._units[self._whole]
        self._tried.add(self._rounded(x).tobytes())
        free = np.setdiff1d(np.arange(len(x)), self._whole)
        A, b, cones = self._program.A, self._program.b, self._program.cones
        rest = b - A @ fixed
        # A row of integers alone is checked here, against the size of its terms, and then set aside.
        is_equation = rows_of(cones, "zero")
        is_settled = (is_equation | rows_of(cones, "nonneg")) & (abs(A[:, free]).sum(axis=1) == 0)
        excess = np.where(is_equation, np.abs(rest), -rest) - 1e-12 * (abs(A) @ np.abs(fixed) + np.abs(b))
        if (excess[is_settled] > 0).any():
            return
        rest[is_settled] = np.where(is_equation[is_settled], 0.0, 1.0)
        program = ConeProgram(self._program.c[free], A[:, free], rest, cones)
        status, solution, multipliers = self._continuous(program, timed=False)
        if status == "optimal" and solution is not None:
            fixed[free] = solution
            if (value := float(self._program.c @ fixed)) < self.value:
                self.x, self.value, self.multipliers = fixed, value, multipliers * ~is_settled

    def round_off(self, which: np.ndarray, **options: Any) -> None:
        """Look for a solution in which `which` integers lie next to their values in the relaxation."""
        if self.relax() != "optimal" or self.relaxed is None:
            return
        counts, is_held = self._counts(self.relaxed), which[self._whole]
        lower = np.where(is_held, np.floor(counts + 1e-6), -np.inf)
        upper = np.where(is_held, np.ceil(counts - 1e-6), np.inf)
        highs = self._integer_program(_Node(lower, upper, self.bound), self.value, 1e-6, options)
        highs.solve_interruptibly(self._seconds_left())
        if highs.has_solution:
            self.offer(highs.x[: len(self._units)] * self._units)

    def solve(self, *, gap: float = 1e-9, cutoff: float = np.inf, **options: Any) -> Status:
        """Search until no solution is left that beats `cutoff` and `value` by more than the share `gap`.

        "infeasible" means that none beats the cutoff. `options` are those of HiGHS, and a limit among them
        ends the search as the time limit does.
        """
        if (status := self.relax()) != "optimal":
            return status
        assert self.relaxed is not None
        if np.abs(self._counts(self.relaxed) - self._rounded(self.relaxed)).max(initial=0) < 1e-6:
            self.offer(self.relaxed)
        waiting = [self._root_node(min(cutoff, self.value))]
        while True:
            best = min(cutoff, self.value)
            level = best - self._margin(best, gap)
            node = next((node for node in reversed(waiting) if node.bound < level), None)
            if node is None:
                return "optimal" if self.value < cutoff else "infeasible"
            highs = self._integer_program(node, level, gap, options)
            try:
                status = highs.solve_interruptibly(self._seconds_left())
            except KeyboardInterrupt:
                self._record_search(highs, "time_limit", node, level, waiting)
                raise
            self._record_search(highs, status, node, level, waiting)
            if status == "time_limit":
                return status

    def _record_search(
        self, highs: HighsModel, status: Status, node: _Node, level: float, nodes: list[_Node]
    ) -> None:
        """Take the bound and the solution of a search below `level`, and prepare the node's next search."""
        if status == "unbounded":
            raise SolverError("The integer program is unbounded, although its relaxation is not.")
        if highs.has_run:
            proven = np.inf if status == "infeasible" else highs.dual_bound * self._cost_unit
            node.bound = max(node.bound, min(proven, level))
        if highs.has_solution:
            point = highs.x[: len(self._units)] * self._units
            is_new = self._rounded(point).tobytes() not in self._tried
            if is_new:
                self.offer(point)
            if self._is_linear or not is_new:  # No new tangents keep HiGHS from this point.
                nodes += self._branch(node, point)
                node.bound = np.inf  # Its children stand for it. If it was one point, `offer` has its value.
        self.bound = min(self.value, *(other.bound for other in nodes))

    def _margin(self, value: float, gap: float) -> float:
        """How far below a value a bound may lie. The solvers' own accuracy sets the least margin."""
        accuracy = 2e-8 if self._is_linear else 2e-7
        return max(gap, accuracy) * abs(value) + 0.01 * accuracy * self._cost_unit if value < np.inf else 0.0

    def _counts(self, x: Array) -> Array:
        return (x / self._units)[self._whole]

    def _rounded(self, x: Array) -> Array:
        return np.round(self._counts(x)) + 0.0

    def _seconds_left(self) -> float | None:
        return None if self._deadline == np.inf else max(self._deadline - time.monotonic(), 0.0)

    def _continuous(self, program: ConeProgram, *, timed: bool = True) -> tuple[Status, Array | None, Array]:
        """The status, the solution or ray, and the multipliers."""
        seconds, none = self._seconds_left() if timed else None, np.zeros(len(program.b))
        if self._is_linear:
            if not len(program.c):
                return "optimal", np.empty(0), none
            highs = in_highs(program, tolerance=1e-10)
            is_large = program.A.nnz > 5000  # Enough for Ctrl-C to have to wait.
            status = highs.solve_interruptibly(seconds) if is_large else highs.solve(seconds)
            if status == "optimal":
                return status, highs.x, -highs.row_duals
            return status, highs.primal_ray() if status == "unbounded" else None, none
        if not len(program.c):  # Clarabel needs a column.
            program = replace(program, c=np.zeros(1), A=sp.csc_array((len(program.b), 1)))
            status, _, multipliers = self._continuous(program, timed=timed)
            return status, np.empty(0), multipliers
        solution = clarabel.solve(program, tolerance=1e-9, time_limit=seconds, accept=1e-7)
        if solution.status in ("optimal", "inaccurate", "infeasible"):
            self._outer.add_tangents(solution.z)
        if solution.is_solved(1e-6):
            return "optimal", solution.x, solution.z
        if solution.status in ("infeasible", "unbounded", "time_limit"):
            return solution.status, solution.x if solution.status == "unbounded" else None, none
        raise SolverError(f"Clarabel could not solve a part of the integer program ({solution.detail}).")

    def _root_node(self, cutoff: float) -> _Node:
        """The node whose bounds the integers must keep to beat the cutoff (reduced-cost fixing)."""
        lower, upper = np.full(len(self._units), -np.inf), np.full(len(self._units), np.inf)
        if self._is_linear and cutoff < np.inf:
            A, b, prices = sp.csr_array(self._program.A), self._program.b, self.relaxed_multipliers
            is_bound = (np.diff(A.indptr) == 1) & rows_of(self._program.cones, "nonneg") & (prices > 1e-9)
            columns, entries = A.indices[A.indptr[:-1][is_bound]], A.data[A.indptr[:-1][is_bound]]
            room = max(cutoff - self.bound, 0.0) + self._margin(cutoff, 0.0)
            ends = (b[is_bound] - room / prices[is_bound]) / entries / self._units[columns]
            np.maximum.at(lower, columns[entries > 0], np.ceil(ends[entries > 0] - 1e-6))
            np.minimum.at(upper, columns[entries < 0], np.floor(ends[entries < 0] + 1e-6))
        lower[lower < -1e9], upper[upper > 1e9] = -np.inf, np.inf
        return _Node(lower[self._whole], upper[self._whole], self.bound)

    def _integer_program(self, node: _Node, cutoff: float, gap: float, options: dict[str, Any]) -> HighsModel:
        outer, width = self._outer, len(self._cost)
        low, high = np.where(np.arange(width) < len(self._units), -np.inf, 0.0), np.full(width, np.inf)
        low[self._whole], high[self._whole] = node.lower, node.upper
        # One step of an integer must stand out from the tolerance, however many steps make up its value.
        largest = abs(outer.matrix).max(axis=1).toarray()
        scales = 1 / np.clip(largest, 1e-6, 1.0)
        matrix = sp.diags_array(scales) @ outer.matrix
        return HighsModel(
            self._cost / self._cost_unit,
            matrix,
            scales * outer.lower,
            scales * outer.upper,
            low,
            high,
            integer=np.isin(np.arange(width), self._whole),
            objective_bound=cutoff / self._cost_unit,
            mip_rel_gap=gap / 2,
            mip_abs_gap=_TOLERANCE,
            **_OPTIONS | options,
        )

    def _branch(self, node: _Node, point: Array) -> list[_Node]:
        """The ranges below, above and at the rounded value of the integer whose rounding moves a row most."""
        lower, upper, rounded = node.lower, node.upper, self._rounded(point)
        largest = abs(self._outer.matrix).max(axis=0).toarray()[self._whole]
        effect = np.where(lower < upper, (np.abs(self._counts(point) - rounded) + 1e-30) * largest, -1.0)
        if effect.max(initial=-1.0) < 0:
            return []
        j, nodes = effect.argmax(), []
        for low, high in ((lower[j], rounded[j] - 1), (rounded[j] + 1, upper[j]), (rounded[j], rounded[j])):
            if low <= high:
                nodes.append(_Node(lower.copy(), upper.copy(), node.bound))
                nodes[-1].lower[j], nodes[-1].upper[j] = low, high
        return nodes


class OuterApproximation:
    """`lower <= matrix @ (x, s) <= upper` holds for every x of the program, with suitable s >= 0.

    Every y in the dual cone gives the valid inequality y @ (b - A x) >= 0, a tangent. With the multipliers of
    an optimum, the polyhedron has the same optimal value, and with a certificate it is empty too. A
    second-order cone |v| <= t needs far fewer tangents once it is split into v_i^2 <= t s_i and sum(s) <= t,
    so it gets a new column s_i for each entry.
    """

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


def without_squares(program: ConeProgram, size: float) -> ConeProgram:
    """The program with a last column t >= x'Px / (2 size), which costs `size`.

    With P = F'F this is |(F x sqrt(2 / size), t - 1)| <= t + 1, and is well scaled if t is near one.
    """
    assert program.P is not None
    factor = _square_root(sp.csr_array(program.P)) * np.sqrt(2 / size)
    minus_t = -np.ones((2, 1))
    return ConeProgram(
        c=np.append(program.c, size),
        A=sp.block_array([[program.A, None], [None, sp.csr_array(minus_t)], [-factor, None]], format="csc"),
        b=np.concatenate([program.b, [1.0, -1.0], np.zeros(factor.shape[0])]),
        cones=(*program.cones, Cone("soc", 2 + factor.shape[0])),
        offset=program.offset,
    )


def _square_root(P: sp.csr_array) -> sp.csr_array:
    """F with F'F = P, from the diagonal blocks into which P falls apart."""
    labels = connected_components(P, directed=False)[1]
    sizes, diagonal = np.bincount(labels), P.diagonal()
    identity = sp.eye_array(len(labels), format="csr")
    alone = np.flatnonzero((sizes[labels] == 1) & (diagonal > 0))
    parts = [sp.diags_array(np.sqrt(diagonal[alone])) @ identity[alone]] if len(alone) else [identity[:0]]
    for label in np.flatnonzero(sizes > 1):
        block = np.flatnonzero(labels == label)
        values, vectors = np.linalg.eigh(P[block][:, block].toarray())
        parts.append(sp.csr_array((vectors * np.sqrt(values.clip(0))).T[values > 0]) @ identity[block])
    return sp.csr_array(sp.vstack(parts))
