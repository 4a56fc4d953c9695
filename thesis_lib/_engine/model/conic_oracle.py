"""The recourse of a conic stage: its scenarios at a fixed x, solved by Clarabel or by the compiled method.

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

A scenario whose solution fails the checks goes to the feasibility problem, which either
gives a feasibility cut or shows that it is feasible. It is then solved again in a smaller bunch, alone with
other settings, and at last with its cones widened by a hair.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy import sparse

from thesis_lib._engine.model.scenarios import Scenarios
from thesis_lib._engine.model.stage import AffineMap, MatrixMap, Stage
from thesis_lib._engine.solvers import clarabel
from thesis_lib._engine.solvers.cones import Array, Cone, ConeProgram, interior_point, rows_of
from thesis_lib._engine.solvers.interior.analysis import TooDense
from thesis_lib._engine.solvers.interior.family import Family, Places, is_supported
from thesis_lib._engine.solvers.interior.path import SeparatePrograms
from thesis_lib._engine.solvers.interior.systems import can_start
from thesis_lib.algorithms.bunching import runs
from thesis_lib.algorithms.protocols import Indices, RecourseValues
from thesis_lib.errors import SolverError

# A scenario that misses feasibility by less than this, relative to the terms in x, counts as feasible.
FEASIBILITY_TOLERANCE = 1e-8
# The largest relative residual or duality gap from which a cut is made.
ACCEPTED_ERROR = 1e-6
# When every retry has failed, a solve this rough still serves, with its value and cut moved well apart.
ROUGH_ERROR = 1e-4
# Rows plus columns of a bunch. Larger ones save no more set-up, and need more interior-point iterations.
BUNCH_DIMENSION = 700
# Rows plus columns of all scenarios from which the compiled kernel repays the time to load it.
COMPILED_DIMENSION = 50_000
# Rows plus columns of a block: enough to spread the cost of the array operations, few enough to share out.
BLOCK_DIMENSION, COMPILED_BLOCK_DIMENSION = 4000, 60_000

# Multiplications of one scenario's factor, beyond which eight of them no longer fit the processor's cache.
MOST_OPERATIONS = 2_000_000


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


class ConicOracle:
    """Q_k for the scenarios of a stage whose first `size` columns are x.

    By default the compiled method takes them if they are many, and if the `time_limit` of the solve leaves
    time to compile it. Otherwise Clarabel does, in bunches.
    """

    def __init__(
        self,
        stage: Stage,
        scenarios: Scenarios,
        size: int,
        *,
        bunch_size: int | None = None,
        tolerance: float = 1e-9,
        compiled: bool | None = None,
        time_limit: float = np.inf,
    ) -> None:
        structure = self.structure = Structure(stage, size)
        self.scenarios, self.scenario_count, self.tolerance = scenarios, scenarios.count, tolerance
        self.numbers = np.arange(scenarios.count)  # for messages
        count, dimension = len(scenarios.possible), max(sum(stage.shape) - size, 1)
        self.bunch_size = max(1, min(bunch_size or BUNCH_DIMENSION // dimension, count))
        if compiled is None:
            compiled = (
                bunch_size is None and count * dimension >= COMPILED_DIMENSION and can_start(time_limit)
            )
        self._solver = compiled_solver(structure) if compiled else None
        self.compiled = self._solver is not None
        block = COMPILED_BLOCK_DIMENSION if self.compiled else BLOCK_DIMENSION
        self.block_size = self.bunch_size * max(1, block // (sum(stage.shape) * self.bunch_size))

    def subset(self, scenarios: Indices) -> "ConicOracle":
        part = self._like(self.structure.stage, self.scenarios.subset(scenarios), self.tolerance)
        part.numbers = self.numbers[scenarios]
        return part

    def solve(self, x: Array, scenarios: Indices) -> Answers:
        answers = self._first_attempt(x, scenarios)
        doubtful = _doubtful(answers)
        if len(doubtful):
            answers.put(doubtful, self._classify_and_retry(x, scenarios[doubtful]))
        return answers

    react = solve  # Every solve yields the reactions too.

    def violations(self, x: Array, scenarios: Indices) -> Answers:
        """The least t of each scenario's feasibility problem, with a cut on it."""
        answers = self._elastic._first_attempt(x, scenarios)
        self._elastic._retry_doubtful(x, scenarios, answers, np.zeros(len(scenarios)))
        return answers

    def _first_attempt(self, x: Array, scenarios: Indices) -> Answers:
        """The errors tell which scenarios have succeeded."""
        if self._solver is None:
            return self._in_bunches(x, scenarios, self.bunch_size)
        problems = self._subproblems(x, scenarios)
        y, z, s, solved = self._solver.solve(varying_numbers(problems), self.tolerance)
        answers = problems.answers(y, z, s)
        answers.errors[~solved] = np.inf
        if 0 < len(few := _doubtful(answers)) <= self.bunch_size:  # many would suggest infeasibility
            answers.put(few, self._in_bunches(x, scenarios[few], self.bunch_size))
        return answers

    def _in_bunches(self, x: Array, scenarios: Indices, bunch_size: int) -> Answers:
        problems = self._subproblems(x, scenarios)
        y, z, s = (np.zeros(like.shape) for like in (problems.c, problems.b, problems.b))
        solved = np.zeros(len(scenarios), dtype=bool)
        for part in runs(len(scenarios), bunch_size):
            outcome = clarabel.solve_in_units(problems.bunch(part), tolerance=self.tolerance, retry=False)
            if outcome.status in ("optimal", "inaccurate"):
                solved[part] = True
                for whole, piece in ((y, outcome.x), (z, outcome.z), (s, outcome.s)):
                    whole[part] = piece.reshape(whole[part].shape)
        answers = problems.answers(y, z, s)
        answers.errors[~solved] = np.inf
        return answers

    def _classify_and_retry(self, x: Array, scenarios: Indices) -> Answers:
        """Sort out scenarios that are infeasible, unbounded, barely feasible or merely in bad company."""
        answers = self.violations(x, scenarios)
        answers = replace(
            answers, y=answers.y[:, :-1], z=answers.z[:, : self.structure.stage.shape[0]]
        )  # without t
        violations = answers.values.copy()
        allowance = _allowance(self._subproblems(x, scenarios))
        infeasible = answers.intercepts + answers.slopes @ x > allowance
        answers.values[infeasible] = np.inf
        answers.errors[~infeasible] = np.inf
        self._retry_doubtful(x, scenarios, answers, violations)
        return answers

    def _retry_doubtful(self, x: Array, scenarios: Indices, answers: Answers, violations: Array) -> None:
        """Replace the doubtful answers, which belong to feasible scenarios."""
        for bunch_size in sorted({max(1, self.bunch_size // 4), 1}, reverse=True):
            if len(rest := _doubtful(answers)):
                answers.put(rest, self._in_bunches(x, scenarios[rest], bunch_size))
        for i in _doubtful(answers):
            answers.put(np.array([i]), self._alone(x, scenarios[i], violations[i]))

    def _alone(self, x: Array, scenario: int, violation: float) -> Answers:
        """The answer for a feasible scenario, by any means."""
        problem = self._subproblems(x, np.array([scenario]))
        floor, rough = 1.0, []
        for outcome, z, s in self._attempts(problem, violation):
            if outcome.status == "unbounded":
                zero = np.zeros(1)
                return Answers(zero - np.inf, np.zeros((1, len(x))), zero, zero, outcome.x[None], z[None])
            if outcome.is_solved(ACCEPTED_ERROR):
                answers = problem.answers(outcome.x[None], z[None], s, floor)
                if not len(_doubtful(answers)):
                    return answers
                rough.append(answers)
            floor = max(1.0, largest(problem.c)[0] / 100)  # a value near zero is only as exact as its terms
        best = min(rough, key=lambda answers: answers.errors[0], default=None)
        if best is not None and best.errors[0] <= ROUGH_ERROR:
            margin = 10 * best.errors * np.maximum(np.abs(best.values), floor)
            return replace(
                best, values=best.values + margin, intercepts=best.intercepts - margin, errors=0 * margin
            )
        raise SolverError(
            f"Clarabel could not solve scenario {self.numbers[scenario]} accurately "
            f"(it said: {outcome.detail}). "
            "Its residuals stayed too large. Check that its optimum is attained, and bound the first stage."
        )

    def _attempts(
        self, problem: Subproblems, violation: float
    ) -> Iterator[tuple[clarabel.ConeSolution, Array, Array | None]]:
        """Outcomes with their multipliers and slacks.

        On the edge of feasibility there is no interior, and perhaps no multiplier. Widening the cones
        makes both, and since that changes b alone, the cut still holds for the scenario as it was.
        """
        program = problem.bunch()
        coarse = largest(problem.b)[0] / 100
        for tolerance, unit in (
            (self.tolerance, None),
            (self.tolerance / 1000, None),
            (self.tolerance, coarse),
        ):
            outcome = clarabel.solve_in_units(program, tolerance=tolerance, unit=unit)
            yield outcome, outcome.z, outcome.s[None]
        for factor in (0.1, 1.0, 10.0, 100.0):
            wider, back = widened(program, max(violation, 0.0) + factor * _allowance(problem)[0])
            outcome = clarabel.solve_in_units(wider, tolerance=self.tolerance, unit=coarse)
            yield outcome, back @ outcome.z, None

    def _subproblems(self, x: Array, scenarios: Indices) -> Subproblems:
        return Subproblems(self.structure, x, self.scenarios.vectors(scenarios))

    @cached_property
    def _elastic(self) -> "ConicOracle":
        return self._like(elastic_stage(self.structure.stage), self.scenarios, min(self.tolerance, 1e-9))

    def _like(self, stage: Stage, scenarios: Scenarios, tolerance: float) -> "ConicOracle":
        size, bunch_size = self.structure.size, self.bunch_size
        other = ConicOracle(
            stage, scenarios, size, bunch_size=bunch_size, tolerance=tolerance, compiled=self.compiled
        )
        other.numbers = self.numbers
        return other


def _allowance(problems: Subproblems) -> Array:
    return FEASIBILITY_TOLERANCE * (1 + largest(problems.Ax))


def _doubtful(answers: Answers) -> Indices:
    return np.flatnonzero(answers.errors > ACCEPTED_ERROR)


def family_of(stage: Stage, vectors: Array) -> Family:
    """The programs of the scenarios with these parameter vectors, without their offsets."""
    A, P = stage.A, stage.P
    parts = stage.c, stage.b, A.entries, P.entries
    constant = np.concatenate([part.constant for part in parts])
    random = np.flatnonzero(np.concatenate([part.random for part in parts]))
    varying = sparse.vstack([part.linear for part in parts], format="csr")[random] @ vectors.T
    varying += constant[random, None]
    places = Places(A.rows, A.columns), Places(P.rows, P.columns)
    return Family(stage.cones, stage.shape[1], *places, constant, random, varying)


def compiled_solver(structure: Structure) -> SeparatePrograms | None:
    """A solver for the scenarios at any x, if the method suits them. It takes their `varying_numbers`."""
    stage, A, P = structure.stage, structure.A, structure.P
    if not (A.n and A.m) or not all(map(is_supported, stage.cones)):
        return None
    matrices = stage.A.entries[A.kept], stage.P.entries[P.kept]
    constant = np.concatenate([np.zeros(A.n + A.m), *(part.constant for part in matrices)])
    random = np.flatnonzero(np.concatenate([np.ones(A.n + A.m), *(part.random for part in matrices)]))
    places = Places(*A.pattern), Places(*P.pattern)
    example = Family(stage.cones, A.n, *places, constant, random, np.zeros((len(random), 1)))
    try:
        return SeparatePrograms(example, MOST_OPERATIONS)
    except TooDense:
        return None


def varying_numbers(problems: Subproblems) -> Array:
    """c, b and the random entries of A and P, with a column for each scenario."""
    structure, data = problems.structure, problems.data
    in_A = structure.A.kept[structure.stage.A.entries.random[structure.A.kept]]
    in_P = structure.P.kept[structure.stage.P.entries.random[structure.P.kept]]
    return np.hstack([problems.c, problems.b, data.A[:, in_A], data.P[:, in_P]]).T
