"""The relaxed problem (4.3.1) of a model with integer variables.

An integer program has no multipliers. Two continuous programs lend theirs: the one without integrality, and
the one with the integers fixed at the solution. They rank the scenarios well, but a row with a multiplier
need not be tight, and the removal of its scenario need not gain.
"""

from collections.abc import Callable

import numpy as np

from thesis_lib._base.clock import Stopped
from thesis_lib._engine.solvers.cones import Array, ConeProgram, is_polyhedral
from thesis_lib._engine.solvers.mixed import MixedProgram
from thesis_lib.chance.model import Model
from thesis_lib.chance.pools.relaxations import Outcome, ParallelMap, Relaxation, Trials, solve_program

# These pay off in a long search, and take most of the time of a short one.
SHORT_SEARCH = {
    "mip_allow_restart": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
}


def solve_integer(
    program: ConeProgram, rows: np.ndarray, steps: Array, seconds: float, guess: Array | None = None
) -> Outcome:
    """The twin of `solve_program`. `steps` belongs to the first columns, and so does a `guess`."""
    width = len(program.c)
    mixed = MixedProgram(program, np.pad(steps, (0, width - len(steps))), seconds)
    if guess is not None and mixed.relax() == "optimal":
        mixed.offer(np.pad(guess, (0, width - len(guess))))
    status = mixed.solve(**SHORT_SEARCH)
    if status != "optimal" or mixed.x is None:
        ray = mixed.relaxed if status == "unbounded" else None
        return Outcome(status, -np.inf, np.zeros(width), np.empty(0), ray)
    prices = np.abs(mixed.relaxed_multipliers) + np.abs(mixed.multipliers)
    multipliers = np.maximum.reduceat(prices, rows) if len(rows) else np.empty(0)
    slacks = np.abs(program.b - program.A @ mixed.x)[rows]
    multipliers *= multipliers > 1e-6 * multipliers.max(initial=0) + 1e-8
    if len(rows) and not multipliers.any():  # A cut may still bar a better integer point.
        multipliers[slacks.argmin()] = 1.0
    return Outcome("optimal", mixed.value, mixed.x, multipliers)


class IntegerRelaxation(Relaxation):
    cuts_per_support = 20  # A row that has to be pooled again costs a whole search.

    def __init__(self, model: Model, time_left: Callable[[], float]) -> None:
        super().__init__(model)
        is_linear = is_polyhedral(sum(model.blocks.cones, model.cones))
        self.name = "HiGHS" if is_linear else "HiGHS on tangents"
        self._time_left = time_left
        self._last: Array | None = None

    def solve(self, without: int | None = None, start: Outcome | None = None) -> Outcome:
        used, n = self.cuts.scenarios != without, len(self.model.cost)
        program, rows = self.model.program(self.cuts[used])
        outcome = solve_integer(program, rows, self.model.steps, self._time_left(), self._last)
        if outcome.status == "time_limit":
            raise Stopped("time_limit")
        outcome.z, outcome.ray = outcome.z[:n], None if outcome.ray is None else outcome.ray[:n]
        if outcome.status == "optimal":
            self._last, multipliers = outcome.z, np.zeros(len(used))
            multipliers[used] = outcome.multipliers
            outcome.multipliers = multipliers
        outcome.cuts = len(used)
        return outcome

    def trials(self, incumbent: Outcome, candidates: np.ndarray, tie: float, parallel: ParallelMap) -> Trials:
        """Only one candidate gets an integer program: the one that gains most in the two continuous ones."""
        values = [self._continuous_values(candidate, incumbent.z) for candidate in candidates]
        bounds = np.where(np.arange(len(candidates)) == np.argmin(values), -np.inf, np.inf)
        return bounds, lambda t: self.solve(candidates[t])

    def _continuous_values(self, without: int, z: Array) -> float:
        program, rows = self.model.program(self.cuts[self.cuts.scenarios != without])
        extra = len(program.c) - len(z)
        fixed = MixedProgram(program, np.pad(self.model.steps, (0, extra)), self._time_left())
        fixed.offer(np.pad(z, (0, extra)))
        return solve_program(program, rows).value + min(fixed.value, float(self.model.cost @ z))
