"""The recourse of a conic stage, solved in bunches by Clarabel or by the compiled method.

A scenario whose solution fails the checks of `subproblems` goes to the feasibility problem, which either
gives a feasibility cut or shows that it is feasible. It is then solved again in a smaller bunch, alone with
other settings, and at last with its cones widened by a hair.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from thesis_lib._engine.model.scenarios import Scenarios
from thesis_lib._engine.model.stage import Indices, Stage
from thesis_lib._engine.model.subproblems import (
    Answers,
    Structure,
    Subproblems,
    elastic_stage,
    largest,
    widened,
)
from thesis_lib._engine.solvers import clarabel
from thesis_lib._engine.solvers.cones import Array
from thesis_lib._engine.solvers.interior.family import Family, Places, is_supported
from thesis_lib._engine.solvers.interior.ordering import TooDense
from thesis_lib._engine.solvers.interior.separate import SeparatePrograms
from thesis_lib._engine.solvers.interior.systems import can_start
from thesis_lib.algorithms.bunching import runs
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
