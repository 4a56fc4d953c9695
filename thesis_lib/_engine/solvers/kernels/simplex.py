"""A linear program that is solved again and again, from the last basis, as rows are added and lifted.

The pivoting is in `simplex_kernel`. Whatever is returned as a solution has been checked with a freshly
computed inverse; if that check fails, the status is "failed" and the caller turns to HiGHS.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from thesis_lib._engine.solvers.kernels import simplex_kernel as kernel
from thesis_lib._engine.solvers.kernels import trials_kernel
from thesis_lib._engine.solvers.kernels.compiling import can_compile, is_compiled

_LANE_LENGTH = 24
_WORK_BETWEEN_TICKS = 10**9


def is_ready(may_compile: bool = False) -> bool:
    """Whether the machine code is in memory or on disk, or else may be made."""
    if may_compile:
        return can_compile()
    return is_compiled(kernel.optimize) and is_compiled(trials_kernel.try_lifting)


@dataclass(slots=True)
class Vertex:
    """A basis and its point. Only one that `DenseSimplex.solve` returned has an inverse and multipliers."""

    status: str
    value: float
    basis: np.ndarray
    z: np.ndarray
    inverse: np.ndarray | None = None
    multipliers: np.ndarray | None = None
    ray: np.ndarray | None = None


class DenseSimplex:
    """Minimize cost @ z over lower <= z <= upper and the rows that are added. Scale the data to about 1."""

    def __init__(
        self,
        cost: np.ndarray,
        lower: np.ndarray,
        upper: np.ndarray,
        tick: Callable[[], object] = lambda: None,
    ) -> None:
        """`tick` is called a few times a second during long work, and may raise to stop it."""
        self._tick = tick
        self._cost, self._n = np.ascontiguousarray(cost, dtype=float), len(cost)
        self._implicit = 4 * self._n
        self._columns = np.empty((self._n, 0))
        self._limits = np.concatenate([upper, -lower, np.full(2 * self._n, np.inf)])
        self._owners = np.empty(0, dtype=np.int64)

    def add_rows(self, matrix: np.ndarray, limits: np.ndarray, owners: np.ndarray) -> None:
        """Append matrix @ z <= limits. Rows with the same owner are lifted together."""
        lengths = np.abs(matrix).max(axis=1, initial=0.0)
        lengths[lengths == 0] = 1.0
        self._columns = np.ascontiguousarray(np.hstack([self._columns, matrix.T / lengths]))
        self._limits = np.concatenate([self._limits, limits / lengths])
        self._owners = np.concatenate([self._owners, owners])

    def keep_rows(self, keep: np.ndarray, vertex: Vertex | None) -> None:
        """Delete the other rows, and renumber the basis of `vertex`, which must hold none of them."""
        basis = np.empty(0, np.int64) if vertex is None else vertex.basis
        kept = kernel.keep_rows(self._columns, self._limits, self._owners, keep, basis)
        self._columns, self._limits, self._owners, basis = kept
        if vertex is not None:
            vertex.basis = basis

    def row_multipliers(self, vertex: Vertex) -> np.ndarray:
        multipliers = np.zeros(len(self._limits))
        multipliers[vertex.basis] = vertex.multipliers
        return multipliers[self._implicit :]

    def rows_in_basis(self, vertex: Vertex) -> np.ndarray:
        return vertex.basis[vertex.basis >= self._implicit] - self._implicit

    def solve(self, start: Vertex | None = None, without: int | None = None) -> Vertex:
        """Optimize from `start`, with the rows of the owner `without` lifted."""
        n, limits = self._n, self._limits if without is None else self._limits_without(without)
        basis, z = self._first_basis() if start is None else (start.basis.copy(), start.z.copy())
        inverse, multipliers, ray = np.empty((n, n)), np.empty(n), np.empty(n)
        state = (self._cost, self._columns, limits, basis, inverse, multipliers, z)
        for _ in range(5):  # Normally twice: to pivot, and to find nothing left to do after refactorizing.
            try:
                if not kernel.factorize(*state):
                    break
            except np.linalg.LinAlgError:
                break
            status, pivots = self._optimize(state, ray)
            if status == kernel.FAILED:
                break
            if pivots == 0 and status == kernel.UNBOUNDED:
                return Vertex("unbounded", -np.inf, basis, z, ray=ray)
            if pivots == 0:
                return Vertex("optimal", float(self._cost @ z), basis, z, inverse, multipliers)
        return Vertex("failed", -np.inf, basis, z)

    def try_lifting(
        self,
        start: Vertex,
        candidates: np.ndarray,
        gain: float,
        tie: float,
        parallel_map: Callable[..., list],
    ) -> tuple[np.ndarray, Callable[[int], Vertex]]:
        """Lower bounds on the optimum without each candidate, and a way to get where each trial stopped.

        The first candidate sets the value to beat. The others run in lanes that do not talk to each other and
        depend on the candidates alone, so the outcome is the same on any number of threads.
        """
        count = len(candidates)
        gains, bases = np.empty(count), np.empty((count, self._n), np.int64)
        assert start.inverse is not None and start.multipliers is not None
        tableau = trials_kernel.tableau_at(self._columns, self._limits, start.inverse, start.z)
        problem = (*tableau, self._limits, self._owners, candidates)
        state = (start.basis, start.multipliers, start.z)
        run = partial(trials_kernel.try_lifting, *problem, *state, gain, tie, gains, bases)
        if count * self._columns.size < 1e7:  # Less work than waking a thread is worth.
            run(np.arange(count), -np.inf)
        else:
            best = run(np.arange(1), -np.inf)
            lanes = 2 * -(-count // (2 * _LANE_LENGTH))
            parallel_map(lambda first: run(np.arange(1 + first, count, lanes), best), range(lanes))

        def stopped_at(t: int) -> Vertex:
            return (
                Vertex("stopped", start.value - gains[t], bases[t], start.z) if gains[t] < np.inf else start
            )

        return start.value - gains, stopped_at

    def _optimize(self, state: tuple[np.ndarray, ...], ray: np.ndarray) -> tuple[int, int]:
        stretch, total = max(_WORK_BETWEEN_TICKS // (self._n * len(self._limits)), 20), 0
        while total < 2000 + 20 * len(self._limits):
            status, pivots = kernel.optimize(*state, ray, stretch)
            total += pivots
            if status != kernel.PAUSED:
                return status, total
            self._tick()
        return kernel.FAILED, total

    def _limits_without(self, owner: int) -> np.ndarray:
        limits = self._limits.copy()
        limits[self._implicit :][self._owners == owner] = np.inf
        return limits

    def _first_basis(self) -> tuple[np.ndarray, np.ndarray]:
        """Each variable at the bound that its cost presses on. An infinite bound is a lifted row at 0."""
        n = self._n
        at_lower = (self._cost > 0) | ((self._cost == 0) & np.isfinite(self._limits[n : 2 * n]))
        return np.arange(n) + n * at_lower, np.zeros(n)
