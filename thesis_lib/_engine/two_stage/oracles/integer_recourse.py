"""The integer programs of single scenarios, solved to solutions whose integers are exact."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from thesis_lib._base.clock import Stopped
from thesis_lib._engine.model.cone_programs import with_fixed, with_rows
from thesis_lib._engine.model.conic_oracle import Answers
from thesis_lib._engine.model.program import Program
from thesis_lib._engine.solvers.cones import ConeProgram, rows_of
from thesis_lib._engine.solvers.highs import Status
from thesis_lib._engine.solvers.linear import LinearProgram
from thesis_lib._engine.solvers.mixed import MixedProgram, without_squares
from thesis_lib._engine.two_stage.oracles.linear_stage import LinearBatch, SecondStage
from thesis_lib._engine.two_stage.search import Search
from thesis_lib.algorithms.protocols import Array, Indices

# On small programs HiGHS spends most of its time in these.
_LEAN = {
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_allow_restart": False,
    "mip_detect_symmetry": False,
}
_DEAF_SECONDS = 0.5  # Listening for Ctrl-C slows a small program, so it starts once a solve takes this long.

# The status, a lower bound, and the cost of the solution y if there is one.
_Outcome = tuple[Status, float, float, Array | None]


class IntegerOracle:
    """It makes no cuts. The `intercepts` of its answers are lower bounds on the values, at x alone."""

    has_own_threads, block_size = True, 256

    def __init__(self, program: Program, search: Search) -> None:
        self.program, self.search = program, search
        self.stage = SecondStage(program.second, program.size) if program.second.is_linear else None
        self._has_big_m = self.stage is not None and self.stage.program.has_big_m()
        self._is_slow = False

    def react(self, x: Array, scenarios: Indices, gap: float = 1e-9) -> Answers:
        """The bounds are within the absolute `gap`, or both infinite. Without an optimum y is NaN."""
        vectors = self.program.scenarios.vectors(scenarios)
        batch = None if self.stage is None else self.stage.at(x, scenarios, vectors)

        def solve(s: int) -> tuple[float, float, Array]:
            found = None if batch is None else self._in_highs(batch, s, gap)
            status, lower, upper, y = found or self._carefully(x, vectors[s])
            if status == "time_limit":
                raise Stopped(status)
            if y is None:
                value = np.inf if status == "infeasible" else -np.inf
                return value, value, np.full(self.program.second.shape[1] - len(x), np.nan)
            return min(lower, upper), upper, y

        lower, upper, y = map(np.array, zip(*self.search.map(solve, range(len(scenarios))), strict=True))
        return Answers(upper, np.zeros((len(y), len(x))), lower, np.zeros(len(y)), y, np.empty((len(y), 0)))

    def _carefully(self, x: Array, vector: Array) -> _Outcome:
        """For cones, and for big Ms that could fool HiGHS."""
        stage, integer = self.program.second, self.program.second.integer[len(x) :]
        program = _with_room(with_fixed(stage.program(vector), np.arange(len(x)), x), integer)
        program = program if program.P is None else without_squares(program, 1.0)
        steps = np.pad(integer.astype(float), (0, len(program.c) - len(integer)))
        mixed = MixedProgram(program, steps, self.search.clock.remaining)
        status = mixed.solve()
        y = None if mixed.x is None else mixed.x[: len(integer)]
        return status, mixed.bound + program.offset, mixed.value + program.offset, y

    def _in_highs(self, batch: LinearBatch, s: int, gap: float) -> _Outcome | None:
        """None if HiGHS cannot be trusted with the program, or if rounding its solution breaks a row."""
        program, clock = self._linear_program(batch, s), self.search.clock
        if program.has_big_m() if batch.changes.entries.size else self._has_big_m:
            return None
        highs = program.to_highs(mip_rel_gap=0.0, mip_abs_gap=gap, **_LEAN)
        remaining = np.inf if clock.remaining is None else clock.remaining
        status = "time_limit" if self._is_slow else highs.solve(min(remaining, _DEAF_SECONDS))
        if status == "time_limit":
            clock.check()
            self._is_slow, highs = True, program.to_highs(mip_rel_gap=0.0, mip_abs_gap=gap, **_LEAN)
            status = highs.solve_interruptibly(clock.remaining, clock)
        if status != "optimal":
            return status, np.nan, np.nan, None
        y, direct = program.rounded(highs.x), batch.direct_costs[s]
        return None if y is None else (status, highs.dual_bound + direct, program.cost @ y + direct, y)

    def _linear_program(self, batch: LinearBatch, s: int) -> LinearProgram:
        assert self.stage is not None
        stage, core, changes = self.stage, self.stage.program, batch.changes.take(s)
        shift, cost, matrix = batch.shift.copy(), core.cost.copy(), core.matrix
        shift[stage.rows] += changes.shifts
        cost[stage.columns] += changes.costs
        if len(changes.entries):
            places = stage.entry_rows, stage.entry_columns
            matrix = matrix + sparse.csr_array((changes.entries, places), shape=matrix.shape)
        lower, upper = core.row_lower + shift, core.row_upper + shift
        return replace(core, cost=cost, matrix=matrix, row_lower=lower, row_upper=upper)


def _with_room(program: ConeProgram, integer: np.ndarray) -> ConeProgram:
    """Rows of integers alone get a hair of room, so that a capacity of 2.9999999999 still allows three."""
    is_equation, A = rows_of(program.cones, "zero"), sparse.csr_array(program.A)
    is_whole = (is_equation | rows_of(program.cones, "nonneg")) & (abs(A[:, ~integer]).sum(axis=1) == 0)
    hair, both = 1e-8 * (1 + np.abs(program.b)), is_whole & is_equation
    rest = replace(program, A=sparse.csc_array(A * ~is_whole[:, None]), b=program.b * ~is_whole)
    limits = np.append((program.b + hair)[is_whole], (hair - program.b)[both])
    return with_rows(rest, sparse.vstack([A[is_whole], -A[both]]), limits)
