"""Relaxations of a linear model, which stay in a solver and start from its last basis."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from thesis_lib._base.clock import Stopped
from thesis_lib._engine.solvers.cones import Array, column_bounds, rows_of
from thesis_lib.algorithms.chance_protocols import Cuts, Outcome
from thesis_lib.algorithms.discarding import Trials
from thesis_lib.chance.model import Model
from thesis_lib.chance.pools.relaxations import LARGE, ParallelMap, Relaxation, highs_outcome, linear_program

if TYPE_CHECKING:
    from thesis_lib._engine.solvers.kernels.simplex import Vertex


class HighsRelaxation(Relaxation):
    """A linear program that HiGHS re-solves from its last basis."""

    def __init__(self, model: Model, time_left: Callable[[], float]) -> None:
        super().__init__(model, time_left)
        self._highs = linear_program(model.base_program(), presolve="off")
        self._top = self._highs.shape[0]
        self._is_large = len(model.base.row) + 10 * len(model.cost) > LARGE

    def add(self, cuts: Cuts) -> None:
        assert cuts.planes is not None
        super().add(cuts)
        self._highs.add_rows(cuts.planes[:, :-1], -np.inf, -cuts.planes[:, -1])

    def keep(self, keep: np.ndarray, incumbent: Outcome | None) -> None:
        super().keep(keep, incumbent)
        self._highs.delete_rows(self._top + np.flatnonzero(~keep))

    def solve(self, without: int | None = None, start: Outcome | None = None) -> Outcome:
        assert self.cuts.planes is not None
        seconds, lifted = self._time_left(), np.flatnonzero(self.cuts.scenarios == without)
        self._highs.set_row_bounds(self._top + lifted, -np.inf, np.inf)
        outcome = highs_outcome(self._highs, self._top + np.arange(len(self.cuts)), seconds, self._is_large)
        self._highs.set_row_bounds(self._top + lifted, -np.inf, -self.cuts.planes[lifted, -1])
        if outcome.status == "time_limit":
            raise Stopped("time_limit")
        outcome.cuts = len(self.cuts)
        return outcome

    def effort(self) -> float:
        return super().effort() / 4

    def trials(self, incumbent: Outcome, candidates: np.ndarray, tie: float, parallel: ParallelMap) -> Trials:
        return super().trials(incumbent, candidates, tie, lambda solve, items: list(map(solve, items)))


class SimplexRelaxation(Relaxation):
    """A linear program for the compiled simplex. HiGHS takes any solve that does not pass its checks."""

    name = "compiled simplex"
    cuts_per_support = 7

    def __init__(self, model: Model, time_left: Callable[[], float]) -> None:
        from thesis_lib._engine.solvers.kernels.simplex import DenseSimplex  # Loads numba.

        super().__init__(model, time_left)
        base = model.base_program()
        equal = np.flatnonzero(rows_of(base.cones, "zero"))
        A, b = sp.vstack([base.A, -base.A.tocsr()[equal]], format="csr"), np.append(base.b, -base.b[equal])
        A.eliminate_zeros()
        single = np.diff(A.indptr) == 1
        self._top, self._gain = int((~single).sum()), 0.0
        self._base = np.ones(self._top, bool)
        self._simplex = DenseSimplex(model.cost, *column_bounds(A, b), time_left)
        self._simplex.add_rows(A[~single].toarray(), b[~single], np.full(self._top, -1))

    def add(self, cuts: Cuts) -> None:
        assert cuts.planes is not None
        super().add(cuts)
        self._simplex.add_rows(cuts.planes[:, :-1], -cuts.planes[:, -1], cuts.scenarios)

    def keep(self, keep: np.ndarray, incumbent: Outcome | None) -> None:
        super().keep(keep, incumbent)
        self._simplex.keep_rows(np.concatenate((self._base, keep)), incumbent.vertex if incumbent else None)

    def rests_on(self, outcome: Outcome) -> np.ndarray:
        if outcome.vertex is None:
            return super().rests_on(outcome)
        rows = self._simplex.rows_in_basis(outcome.vertex) - self._top
        return rows[rows >= 0]

    def solve(self, without: int | None = None, start: Outcome | None = None) -> Outcome:
        return self._solve_from(None if start is None else start.vertex, without)

    def trials(self, incumbent: Outcome, candidates: np.ndarray, tie: float, parallel: ParallelMap) -> Trials:
        if incumbent.vertex is None:
            return super().trials(incumbent, candidates, tie, parallel)
        bounds, stopped_at = self._simplex.try_lifting(
            incumbent.vertex, candidates, 2 * self._gain, tie, parallel
        )
        if (lowest := bounds[bounds.argmin()]) > -np.inf:
            self._gain = 0.8 * self._gain + 0.2 * (incumbent.value - lowest)
        return bounds, lambda t: self._solve_from(stopped_at(t), candidates[t])

    def prices(self, outcome: Outcome, places: np.ndarray) -> Array:
        assert self.cuts.planes is not None
        if outcome.vertex is None:
            return super().prices(outcome, places)
        # The simplex divides each row by its length.
        lengths = np.abs(self.cuts.planes[places, :-1]).max(axis=1, initial=1e-300)
        return outcome.multipliers[places] / lengths

    def effort(self) -> float:
        return 1e-4 + 20 * self.trial_effort()

    def trial_effort(self) -> float:
        n = len(self.model.cost)
        return 3e-6 + 5e-10 * n * (n + self._top + len(self.cuts))

    def _solve_from(self, start: "Vertex | None", without: int | None) -> Outcome:
        vertex = self._simplex.solve(start, without)
        if vertex.status == "failed":
            return super().solve(without)
        is_optimal = vertex.ray is None
        multipliers = self._simplex.row_multipliers(vertex)[self._top :] if is_optimal else np.empty(0)
        return Outcome(
            vertex.status, vertex.value, vertex.z, multipliers, vertex.ray, vertex, cuts=len(self.cuts)
        )
