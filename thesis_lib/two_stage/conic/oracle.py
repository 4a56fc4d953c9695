"""The recourse of a conic template, solved in bunches by Clarabel.

With w = (x, y), scenario k is

    Q_k(x) = min_y { w'Pw / 2 + c'w + d  :  b - Aw in K }.

For a solution v = (x, y) with multipliers z, weak duality gives a cut at every u:

    Q_k(u) >= d - b'z - v'Pv / 2 + (c + Pv + A'z)_x @ u.

It rests on (c + Pv + A'z)_y = 0, which is checked scenario by scenario, whatever the solver reports.
A bunch (2.5.1) is one block-diagonal program with equal weights, so that each block keeps its own scale
and its own multipliers. A scenario that fails the check is solved again alone.

Where a solve finds no solution, the conic form of (2.3.4) measures by how much the scenario fails:
min { t >= 0 : b - Aw + t e in K }, with e inside K and each equation split in two. The same formula
then gives a feasibility cut.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from thesis_lib.errors import SolverError
from thesis_lib.solvers import clarabel
from thesis_lib.solvers.cones import Cone, ConeProgram, interior_point, rows_of
from thesis_lib.solvers.template import AffineMap, Batch, MatrixMap, Template
from thesis_lib.two_stage.protocols import Array, Indices, RecourseValues

# A scenario that misses feasibility by less than this, relative to its right-hand side, is feasible.
FEASIBILITY_TOLERANCE = 1e-8
# The largest relative residual or duality gap from which a cut is made.
ACCEPTED_ERROR = 1e-6


@dataclass(frozen=True)
class _Answers:
    """Values and cuts under construction, and the relative error of the solve behind each."""

    values: Array
    slopes: Array
    intercepts: Array
    errors: Array

    @staticmethod
    def blank(count: int, size: int) -> "_Answers":
        return _Answers(np.zeros(count), np.zeros((count, size)), np.zeros(count), np.full(count, np.inf))

    def put(self, rows: Indices, other: "_Answers") -> None:
        for name in ("values", "slopes", "intercepts", "errors"):
            getattr(self, name)[rows] = getattr(other, name)


class _Sum:
    """Adds up entries by label, for each row of an array."""

    def __init__(self, labels: Indices, size: int) -> None:
        self.matrix = sp.csr_array(
            (np.ones(len(labels)), (labels, np.arange(len(labels)))), (size, len(labels))
        )

    def __call__(self, entries: Array) -> Array:
        return (self.matrix @ entries.T).T


class ConicOracle:
    """Q_k for the scenarios of a template whose first `size` columns are x."""

    def __init__(self, template: Template, size: int, bunch_size: int = 1, tolerance: float = 1e-9) -> None:
        self.template, self.size = template, size
        self.bunch_size, self.tolerance = bunch_size, tolerance
        self.scenario_count = template.lifted.count
        m, n = template.shape
        self.block_size = bunch_size * max(1, 4000 // ((m + n) * bunch_size))
        self._by_row, self._by_column = _Sum(template.A.rows, m), _Sum(template.A.columns, n)
        self._by_P_row = _Sum(template.P.rows, n)
        self._A_y = np.flatnonzero(template.A.columns >= size)
        self._P_y = np.flatnonzero((template.P.columns >= size) & (template.P.rows >= size))

    def solve(self, x: Array, scenarios: Indices) -> RecourseValues:
        answers = self._in_bunches(x, scenarios)
        doubtful = np.flatnonzero(answers.errors > ACCEPTED_ERROR)
        if len(doubtful):
            answers.put(doubtful, self._with_care(x, scenarios[doubtful]))
        return RecourseValues(answers.values, answers.slopes, answers.intercepts)

    def violations(self, x: Array, scenarios: Indices) -> RecourseValues:
        """The least t of each scenario, with a cut on it."""
        elastic = self._elastic
        answers = elastic._in_bunches(x, scenarios)
        for i in np.flatnonzero(answers.errors > ACCEPTED_ERROR):
            alone, outcome = elastic._alone(x, scenarios[[i]])
            if alone.errors[0] > ACCEPTED_ERROR:
                raise _failure(scenarios[i], outcome)
            answers.put(np.array([i]), alone)
        return RecourseValues(answers.values, answers.slopes, answers.intercepts)

    def recourse(self, x: Array, scenario: int) -> Array | None:
        """The optimal (x, y) of one scenario, or None if it has none."""
        scenarios = np.array([scenario])
        if not np.isfinite(self.solve(x, scenarios).values[0]):
            return None
        for shift in self._shifts(x, scenarios, self.violations(x, scenarios).values[0]):
            outcome = self._alone(x, scenarios, shift)[1]
            if outcome.is_solved(ACCEPTED_ERROR):
                return np.concatenate([x, outcome.x])
        raise _failure(scenario, outcome)

    def _in_bunches(self, x: Array, scenarios: Indices) -> _Answers:
        """A first attempt at each scenario. The errors tell which have succeeded."""
        batch = self.template.fill(scenarios)
        c, b = self._fixed(batch, x)
        y, z, s = np.zeros_like(c), np.zeros_like(b), np.zeros_like(b)
        solved = np.zeros(len(scenarios), dtype=bool)
        for start in range(0, len(scenarios), self.bunch_size):
            part = slice(start, start + self.bunch_size)
            program = self._program(c[part], batch.A[part], b[part], batch.P[part])
            outcome = clarabel.solve(program, tolerance=self.tolerance, retry=False)
            if outcome.status in ("optimal", "inaccurate"):
                solved[part] = True
                for whole, piece in ((y, outcome.x), (z, outcome.z), (s, outcome.s)):
                    whole[part] = piece.reshape(whole[part].shape)
        answers = self._answers(batch, x, y, z, s)
        answers.errors[~solved] = np.inf
        return answers

    def _with_care(self, x: Array, scenarios: Indices) -> _Answers:
        """Sort out scenarios that are infeasible, unbounded, barely feasible or merely in bad company."""
        measured = self.violations(x, scenarios)
        assert measured.intercepts is not None
        answers = _Answers(
            np.full(len(scenarios), np.inf), measured.slopes, measured.intercepts, np.zeros(len(scenarios))
        )
        proven = measured.intercepts + measured.slopes @ x
        feasible = np.flatnonzero(proven <= self._allowance(x, scenarios))
        if len(feasible):
            answers.put(feasible, self._in_bunches(x, scenarios[feasible]))
        for i in np.flatnonzero(answers.errors > ACCEPTED_ERROR):
            answers.put(np.array([i]), self._feasible_alone(x, scenarios[[i]], measured.values[i]))
        return answers

    def _feasible_alone(self, x: Array, scenario: Indices, violation: float) -> _Answers:
        for shift in self._shifts(x, scenario, violation):
            answers, outcome = self._alone(x, scenario, shift)
            if answers.errors[0] <= ACCEPTED_ERROR:
                return answers
            if outcome.status == "unbounded":
                return replace(_Answers.blank(1, self.size), values=np.array([-np.inf]))
        raise _failure(scenario[0], outcome)

    def _shifts(self, x: Array, scenario: Indices, violation: float) -> list[float]:
        """On the edge of feasibility there is no interior. Widening the cones by a hair makes one."""
        allowance = self._allowance(x, scenario)[0]
        return [0.0, *(max(violation, 0.0) + factor * allowance for factor in (0.1, 1.0, 10.0, 100.0))]

    def _allowance(self, x: Array, scenarios: Indices) -> Array:
        batch = self.template.fill(scenarios)
        moved = self._fixed(batch, x)[1] - batch.b
        return FEASIBILITY_TOLERANCE * (1 + _largest(moved))

    def _alone(
        self, x: Array, scenario: Indices, shift: float = 0.0
    ) -> tuple[_Answers, clarabel.ConeSolution]:
        """One scenario with all retries. A shift of b leaves the multipliers, and so the cut, valid."""
        batch = self.template.fill(scenario)
        c, b = self._fixed(batch, x)
        program = self._program(c, batch.A, b, batch.P)
        if shift:
            spread, cones = _split_equations(program.cones)
            wider = spread @ program.b + shift * interior_point(cones)
            program = replace(program, A=(spread @ program.A).tocsc(), b=wider, cones=cones)
        outcome = clarabel.solve(program, tolerance=self.tolerance)
        if outcome.status not in ("optimal", "inaccurate"):
            return _Answers.blank(1, self.size), outcome
        z = spread.T @ outcome.z if shift else outcome.z
        s = b[0] - self._program(c, batch.A, b, batch.P).A @ outcome.x if shift else outcome.s
        return self._answers(
            batch, x, outcome.x[None], z[None], s[None], outcome.error if shift else None
        ), outcome

    def _fixed(self, batch: Batch, x: Array) -> tuple[Array, Array]:
        """The costs of y and the right-hand sides, once x is fixed."""
        w = np.pad(x, (0, self.template.shape[1] - self.size))
        c = batch.c + self._by_P_row(batch.P * w[self.template.P.columns])
        return c[:, self.size :], batch.b - self._by_row(batch.A * w[self.template.A.columns])

    def _program(self, c: Array, A: Array, b: Array, P: Array) -> ConeProgram:
        count, n = c.shape
        matrix = self._block_diagonal(self.template.A, self._A_y, A, 0, b.shape[1])
        squares = (
            self._block_diagonal(self.template.P, self._P_y, P, self.size, n) if len(self._P_y) else None
        )
        return ConeProgram(c.ravel(), matrix, b.ravel(), self.template.cones * count, 0.0, squares)

    def _block_diagonal(
        self, pattern: MatrixMap, kept: Indices, data: Array, top: int, m: int
    ) -> sp.csc_array:
        count, n = len(data), self.template.shape[1] - self.size
        heights = np.bincount(pattern.columns[kept] - self.size, minlength=n)
        rows = pattern.rows[kept] - top + m * np.arange(count)[:, None]
        starts = np.concatenate([[0], np.cumsum(np.tile(heights, count))])
        return sp.csc_array((data[:, kept].ravel(), rows.ravel(), starts), shape=(count * m, count * n))

    def _answers(
        self, batch: Batch, x: Array, y: Array, z: Array, s: Array, gap: float | None = None
    ) -> _Answers:
        """The values and cuts of the module's docstring, and the residuals on which they rest."""
        A, P = self.template.A, self.template.P
        w = np.hstack([np.broadcast_to(x, (len(y), self.size)), y])
        Pw, Aw = self._by_P_row(batch.P * w[:, P.columns]), self._by_row(batch.A * w[:, A.columns])
        pull = batch.A * z[:, A.rows]
        gradient = batch.c + Pw + self._by_column(pull)
        slopes, residual = gradient[:, : self.size], gradient[:, self.size :]
        half_square = _dot(w, Pw) / 2
        values = _dot(batch.c, w) + half_square + batch.offset
        drift = _dot(residual, y)
        intercepts = batch.offset - _dot(batch.b, z) - half_square + np.minimum(drift, 0)

        magnitude = np.abs(values - batch.offset)
        scale = np.maximum(np.maximum(magnitude, np.median(magnitude)), 1.0)
        gaps = np.abs(values - intercepts - slopes @ x) / scale if gap is None else np.full(len(y), gap)
        dual = _largest(residual) / (1 + _largest(batch.c + Pw) + _largest(pull))
        primal = _largest(Aw + s - batch.b) / (1 + _largest(batch.b) + _largest(Aw))
        errors = np.nan_to_num(np.max([gaps, np.abs(drift) / scale, dual, primal], axis=0), nan=np.inf)
        return _Answers(values, np.ascontiguousarray(slopes), intercepts, errors)

    @cached_property
    def _elastic(self) -> "ConicOracle":
        return ConicOracle(_elastic_template(self.template), self.size, self.bunch_size, self.tolerance)


def _elastic_template(template: Template) -> Template:
    """min t over b - Aw + t e in K and t >= 0, with t as the last column."""
    spread, cones = _split_equations(template.cones)
    (m, n), width = (spread.shape[0], template.shape[1]), template.b.linear.shape[1]

    def constant(values: Array) -> AffineMap:
        return AffineMap(values, sp.csr_array((len(values), width)))

    def mapped(matrix: sp.sparray, source: AffineMap, extra: Array) -> AffineMap:
        linear = sp.vstack([matrix @ source.linear, constant(extra).linear], format="csr")
        return AffineMap(np.concatenate([matrix @ source.constant, extra]), linear)

    copies = sp.coo_array(spread.tocsc()[:, template.A.rows])  # new row by old entry
    pick = sp.csr_array(
        (copies.data, (np.arange(copies.nnz), copies.col)), (copies.nnz, len(template.A.rows))
    )
    e = np.append(interior_point(cones), 1.0)
    rows = np.concatenate([copies.row, np.flatnonzero(e)])
    columns = np.concatenate([template.A.columns[copies.col], np.full(np.count_nonzero(e), n)])
    A = MatrixMap(rows, columns, mapped(pick, template.A.entries, -e[e != 0]))
    assert len(e) == m + 1
    return replace(
        template,
        c=constant(np.append(np.zeros(n), 1.0)),
        A=A[np.lexsort((rows, columns))],
        b=mapped(spread, template.b, np.zeros(1)),
        offset=constant(np.zeros(1)),
        P=template.P[np.empty(0, np.intp)],
        cones=(*cones, Cone("nonneg", 1)),
    )


def _split_equations(cones: tuple[Cone, ...]) -> tuple[sp.csr_array, tuple[Cone, ...]]:
    """The matrix that appends each equation's negative, and the cones with inequalities for both."""
    equations = rows_of(cones, "zero")
    identity = sp.eye_array(len(equations), format="csr")
    spread = sp.vstack([identity, -identity[np.flatnonzero(equations)]], format="csr")
    kept = [Cone("nonneg", cone.size) if cone.kind == "zero" else cone for cone in cones]
    return spread, (*kept, Cone("nonneg", int(equations.sum())))


def _dot(left: Array, right: Array) -> Array:
    return np.einsum("ki,ki->k", left, right)


def _largest(rows: Array) -> Array:
    return np.abs(rows).max(axis=1, initial=0.0)


def _failure(scenario: int, outcome: clarabel.ConeSolution) -> SolverError:
    return SolverError(
        f"Clarabel could not solve scenario {scenario} accurately (it said: {outcome.detail}). "
        "Rescale the second stage so that its numbers are of similar size, and bound the first stage."
    )
