"""The relaxed problem (4.3.1) of a model with integer variables.

An integer program has no multipliers. Two continuous programs lend theirs: the one without integrality, and
the one with the integers fixed at the solution. They rank the scenarios well, but a row with a multiplier
need not be tight, and the removal of its scenario need not gain.
"""

import numpy as np

from thesis_lib._engine.solvers.cones import Array, ConeProgram
from thesis_lib._engine.solvers.mixed import MixedProgram
from thesis_lib.algorithms.chance_protocols import Outcome
from thesis_lib.algorithms.discarding import Trials
from thesis_lib.chance.pools.relaxations import ParallelMap, Relaxation, solve_program

# These pay off in a long search, and take most of the time of a short one.
SHORT_SEARCH = {
    "mip_allow_restart": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
}


def solve_integer(
    program: ConeProgram, rows: np.ndarray, integer: np.ndarray, seconds: float, guess: Array | None = None
) -> Outcome:
    """The twin of `solve_program`. The mask `integer` belongs to the first columns, and so does a `guess`."""
    width = len(program.c)
    mixed = MixedProgram(program, np.pad(1.0 * integer, (0, width - len(integer))), seconds)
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

    _last: Array | None = None  # The latest solution, which is the first guess of the next search.

    @property
    def name(self) -> str:
        return "HiGHS" if self.model.is_polyhedral else "HiGHS on tangents"

    def trials(self, incumbent: Outcome, candidates: np.ndarray, tie: float, parallel: ParallelMap) -> Trials:
        """Only one candidate gets an integer program: the one that gains most in the two continuous ones."""
        values = [self._continuous_values(candidate, incumbent.z) for candidate in candidates]
        bounds = np.where(np.arange(len(candidates)) == np.argmin(values), -np.inf, np.inf)
        return bounds, lambda t: self.solve(candidates[t])

    def _solve_on(self, used: np.ndarray) -> Outcome:
        program, rows = self.model.program(self.cuts[used])
        outcome = solve_integer(program, rows, self.model.integer, self._time_left(), self._last)
        if outcome.status == "optimal":
            self._last = outcome.z[: len(self.model.cost)]
        return outcome

    def _continuous_values(self, without: int, z: Array) -> float:
        program, rows = self.model.program(self.cuts[self.cuts.scenarios != without])
        extra = len(program.c) - len(z)
        fixed = MixedProgram(program, np.pad(1.0 * self.model.integer, (0, extra)), self._time_left())
        fixed.offer(np.pad(z, (0, extra)))
        return solve_program(program, rows).value + min(fixed.value, float(self.model.cost @ z))
