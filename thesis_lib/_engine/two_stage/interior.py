"""The extensive form, solved by an interior-point method that eliminates each scenario on its own.

An iterate gives a decision once its rows hold, and a lower bound once its dual rows do. The method proves
neither infeasibility nor unboundedness: it then stalls, and the next method of the plan goes on.
"""

from contextlib import closing
from threading import Event

import numpy as np

from thesis_lib._base.clock import Clock
from thesis_lib._base.threads import Threads, interruptibly, one_blas_thread
from thesis_lib._engine.model.conic_oracle import family_of
from thesis_lib._engine.model.program import Program
from thesis_lib._engine.solvers.interior import path
from thesis_lib._engine.solvers.interior.analysis import TooDense
from thesis_lib._engine.solvers.interior.arrow import NO_BORDER, Arrow, Border
from thesis_lib._engine.solvers.interior.family import Family, is_supported
from thesis_lib._engine.solvers.interior.systems import LinkedSystem, can_start
from thesis_lib._engine.two_stage.checkpoint import Iterates
from thesis_lib._engine.two_stage.old_checkpoints import in_checkpoints_layout
from thesis_lib._engine.two_stage.search import GaveUp, Search, may_keep
from thesis_lib._engine.two_stage.settings import Settings
from thesis_lib.algorithms.protocols import Array
from thesis_lib.errors import InputError

# The relative residuals up to which an iterate counts as a decision, and as a lower bound.
PRIMAL_TOLERANCE, DUAL_TOLERANCE = 1e-8, 1e-7
# The last iterations are the fastest, so the method aims at this share of the gap.
AIM = 0.1
CORRECTIONS = 2
# A solve that is stopped before it has a decision takes so many more seconds and steps to reach one.
GRACE, GRACE_STEPS = 0.4, 12
# The multiplications that one factor may take, in all and for each number of all scenarios. Beyond that it
# has large dense blocks, for which a general solver's factor is better.
LEAST_OPERATIONS, MOST_OPERATIONS, OPERATIONS_EACH = 1e6, 1e8, 20


def obstacle(program: Program) -> str | None:
    """What keeps the interior-point method from a program, if anything does."""
    if program.oracle is not None:
        return "a recourse oracle"
    if program.has_integers:
        return "integer Variables"
    suits = all(map(is_supported, program.first.cones + program.second.cones))
    return None if suits else "power cones or large semidefinite ones"


def solve_interior(program: Program, settings: Settings, search: Search) -> None:
    if reason := obstacle(program):
        raise InputError(f'method="interior_point" does not solve a model with {reason}. Use method="auto".')
    search.choices["method"] = "interior_point"
    search.check_limits()
    if not can_start():
        raise GaveUp("the interior-point method needs numba's compiler, which is switched off")
    if search.settings.method == "auto" and not can_start(search.clock.remaining or np.inf):
        raise GaveUp("the interior-point method is not compiled yet, which a solve without a limit does")
    follow_path(program, search)
    if not search.converged:
        raise GaveUp("the interior-point method stalled")
    search.conclude("optimal")


def follow_path(program: Program, search: Search) -> None:
    """Leaves the multipliers of the last iterate in the search too, if they may be kept."""
    stated, program = program, in_checkpoints_layout(program, search)
    size = stated.size
    first, possible = program.first.constant, program.scenarios.possible
    vectors, weights = program.scenarios.vectors(possible), program.scenarios.probabilities[possible]
    offset = first.offset + float(weights @ program.second.offset(vectors)[:, 0])
    border = Border(*program.scaled_means(possible)) if program.means else NO_BORDER
    arrow = _analysed(Family.of(first), family_of(program.second, vectors), program.size, weights, border)
    del vectors
    with closing(Threads(search.settings.workers)) as threads, one_blas_thread():
        system = LinkedSystem(arrow, threads)
        follow, stop = _Follower(system, offset, size, search).follow, Event()
        if search.settings.callback is None:
            interruptibly(lambda: follow(stop), stop)
        else:  # The user's code stays on the user's thread.
            follow(stop)
    if program is stated and may_keep(len(possible) * program.second.shape[0]):
        early, late = system.multipliers()
        search.multipliers = early[: len(first.b)], late


def _analysed(first: Family, second: Family, size: int, probabilities: Array, border: Border) -> Arrow:
    numbers = second.count * len(second.constant) + len(first.constant)
    most = float(np.clip(OPERATIONS_EACH * numbers, LEAST_OPERATIONS, MOST_OPERATIONS))
    try:
        return Arrow.of(first, second, size, probabilities, most, border)
    except TooDense:
        raise GaveUp("the interior-point method's factor was too dense") from None


class _Follower:
    """Follows the central path, and tells the search what each iterate proves."""

    def __init__(self, system: LinkedSystem, offset: float, size: int, search: Search) -> None:
        self.system, self.offset, self.size, self.search = system, offset, size, search

    def follow(self, stop: Event) -> None:
        system, search, stall = self.system, self.search, _Stall()
        iterates, aim = Iterates(system, search), AIM * search.settings.gap
        with np.errstate(all="ignore"), iterates.kept():
            while np.isfinite((report := self._report()).lower):
                iterates.take_note()
                search.record(
                    "interior point", None if search.incumbent is None else search.upper, search.incumbent
                )
                if search.gap <= aim or stall.has_ended(report, is_enough=search.converged):
                    return
                if stop.is_set() or search.clock.remaining == 0:
                    self._reach_a_decision(report)
                    return search.clock.check()
                search.check_limits()
                size = max(system.cost, abs(report.upper + system.cost * self.offset))
                path.find_step(system, report.gap, aim / 10 * size, CORRECTIONS)

    def _report(self) -> path.Residuals:
        system, search, report = self.system, self.search, path.report(self.system)
        lower, upper = (bound / system.cost + self.offset for bound in (report.lower, report.upper))
        if np.isfinite(lower) and report.dual_error <= DUAL_TOLERANCE:
            search.raise_lower(lower)
        if -np.inf < upper < search.upper and report.primal_error <= PRIMAL_TOLERANCE:
            search.offer(system.first_stage()[: self.size], upper, system.second_stages())
        return report

    def _reach_a_decision(self, report: path.Residuals) -> None:
        """Steps that keep the gap are long, and a full one removes the residuals."""
        clock = Clock(GRACE)
        for _ in range(GRACE_STEPS):
            if self.search.incumbent is not None or clock.remaining == 0:
                return
            path.find_step(self.system, report.gap, report.gap, CORRECTIONS)
            report = self._report()


class _Stall:
    """Watches the distance between the bounds, which the residuals widen."""

    PATIENCE, FALL, BLOW_UP = 25, 0.7, 1e8

    def __init__(self) -> None:
        self.best, self.idle = np.inf, 0

    def has_ended(self, report: path.Residuals, is_enough: bool) -> bool:
        distance = report.upper - report.lower
        self.idle += 1
        if distance < self.FALL * self.best:
            self.best, self.idle = distance, 0
        return self.idle > (1 if is_enough else self.PATIENCE) or distance > self.BLOW_UP * self.best
