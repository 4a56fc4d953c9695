"""The scenario problems of progressive hedging, each with a copy of the first stage.

F_k(x) = f(x) + Q_k(x), infinite outside the first stage's set. Small problems are solved in bunches, as
one block-diagonal program, on all workers.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from thesis_lib._engine.model.program import Program
from thesis_lib._engine.solvers import clarabel
from thesis_lib._engine.solvers.cones import ConeProgram
from thesis_lib._engine.two_stage.extensive import ACCEPTED_ERROR
from thesis_lib._engine.two_stage.search import Search
from thesis_lib.algorithms.bunching import runs
from thesis_lib.algorithms.protocols import Array

# Rows plus columns of a bunch.
BUNCH_DIMENSION = 1500


class Copies:
    """The `ScenarioProblems` of a program. Only the scenarios that can occur have a copy."""

    def __init__(self, program: Program, search: Search) -> None:
        self.size, self.search = program.size, search
        stage, possible = program.wait_and_see().second, program.scenarios.possible
        weights = program.scenarios.probabilities[possible]
        self.probabilities, self._width = weights / weights.sum(), stage.shape[1]
        self._bunches: list[tuple[slice, ConeProgram, Array]] = []
        for run in runs(
            len(possible), search.settings.bunch_size or max(1, BUNCH_DIMENSION // sum(stage.shape))
        ):
            search.clock.check()
            # This weight makes the mean of the F_k the objective, even if the probabilities miss one.
            vectors = program.scenarios.vectors(possible[run])
            bunch = stage.stacked(vectors, weights=np.full(len(vectors), weights.sum()))
            squares = sp.csc_array((len(bunch.c),) * 2) if bunch.P is None else bunch.P
            offsets = weights.sum() * stage.offset(vectors)[:, 0]
            self._bunches.append((run, replace(bunch, offset=0.0, P=squares), offsets))

    def prox(self, centres: Array, rho: float) -> Array | None:
        def solve(bunch: tuple[slice, Any, Array]) -> Array | None:
            # The origin moves to the centres, so that the solver's relative tolerance is one on F_k.
            run, plain, _ = bunch
            shift, curvature = self._spread(centres[run]), self._spread(np.full_like(centres[run], rho))
            P = sp.csc_array(plain.P + sp.diags_array(curvature))
            outcome = self._solved(
                replace(plain, c=plain.c + plain.P @ shift, b=plain.b - plain.A @ shift, P=P)
            )
            return self._copies(outcome.x + shift) if outcome.is_solved(100 * ACCEPTED_ERROR) else None

        return self._gathered(self.search.map(solve, self._bunches))

    def lagrangian(self, w: Array) -> tuple[float, Array | None]:
        def solve(bunch: tuple[slice, Any, Array]) -> tuple[float, Array | None]:
            run, plain, offsets = bunch
            p = self.probabilities[run]
            scale = np.repeat(p / p.max(), self._width)
            P = sp.csc_array(sp.diags_array(scale) @ plain.P) if plain.P.nnz else None
            program = replace(plain, c=scale * (plain.c + self._spread(w[run])), P=P)
            outcome = self._solved(program)
            if outcome.status != "optimal":
                return -np.inf, None
            return p.max() * _proven_bound(program, outcome) + p @ offsets, self._copies(outcome.x)

        bounds, minimizers = zip(*self.search.map(solve, self._bunches), strict=True)
        return float(sum(bounds)), self._gathered(list(minimizers))

    def _spread(self, copies: Array) -> Array:
        """A vector for all columns of a bunch, which is zero outside the copies of x."""
        return np.pad(copies, [(0, 0), (0, self._width - self.size)]).ravel()

    def _copies(self, columns: Array) -> Array:
        return columns.reshape(-1, self._width)[:, : self.size]

    def _solved(self, program: ConeProgram) -> clarabel.ConeSolution:
        tolerance, seconds = self.search.settings.solver_tolerance, self.search.clock.remaining
        return clarabel.solve(program, tolerance=tolerance, time_limit=seconds, accept=ACCEPTED_ERROR)

    def _gathered(self, parts: list[Array | None]) -> Array | None:
        self.search.clock.check()
        self.search.solves += len(self.probabilities)
        solved = [part for part in parts if part is not None]
        return np.concatenate(solved) if len(solved) == len(parts) else None


def _proven_bound(program: ConeProgram, outcome: clarabel.ConeSolution) -> float:
    """The dual objective, less what each of its residuals could be worth at the size of the solution.

    Clarabel's tolerances are relative, so with large quantities it accepts residuals that matter.
    """
    x = outcome.x
    residuals = program.c + outcome.z @ program.A + (0.0 if program.P is None else program.P @ x)
    return min(outcome.dual_objective, outcome.objective) - float(np.abs(residuals).sum() * np.abs(x).max())
