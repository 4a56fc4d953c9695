"""The extensive form, solved by an interior-point method that eliminates each scenario on its own.

An iterate gives a decision once its rows hold, and a lower bound once its dual rows do. The method proves
neither infeasibility nor unboundedness: it then stalls, and the next method of the plan goes on.
"""

from contextlib import closing
from threading import Event

import numpy as np

from thesis_lib._base.clock import Clock
from thesis_lib._base.threads import Threads, interruptibly, one_blas_thread
from thesis_lib.errors import InputError
from thesis_lib.solvers.interior import path
from thesis_lib.solvers.interior.arrow import Arrow
from thesis_lib.solvers.interior.ordering import TooDense
from thesis_lib.solvers.interior.systems import Tied, can_start
from thesis_lib.two_stage.allowance import HandedOver
from thesis_lib.two_stage.drivers.families import Stages, obstacle, stages_of
from thesis_lib.two_stage.drivers.iterates import Iterates
from thesis_lib.two_stage.protocols import Model
from thesis_lib.two_stage.search import Search
from thesis_lib.two_stage.settings import Settings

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


def solve_interior(model: Model, settings: Settings, search: Search) -> None:
    if reason := obstacle(model, settings):
        raise InputError(f'method="interior_point" does not solve a model with {reason}. Use method="auto".')
    search.choices["method"] = "interior_point"
    search.check_limits()
    if search.settings.method == "auto" and can_start() and not can_start(search.clock.remaining or np.inf):
        raise HandedOver("the interior-point method is not compiled yet, which a solve without a limit does")
    followed(stages_of(model), search, model.first_stage.size)
    if not search.converged:
        raise HandedOver("the interior-point method stalled")
    search.conclude("optimal")


def followed(stages: Stages, search: Search, size: int) -> Tied:
    """The system at its last iterate. The search is offered its first `size` columns as decisions."""
    if not can_start():
        raise HandedOver("the interior-point method needs numba's compiler, which is switched off")
    arrow = _analysed(stages)
    with closing(Threads(search.settings.workers)) as threads, one_blas_thread():
        system = Tied(arrow, threads)
        follower, stop = _Follower(system, stages.offset, size, search), Event()
        interruptibly(lambda: follower.follow(stop), stop)
    return system


def _analysed(stages: Stages) -> Arrow:
    numbers = stages.second.count * len(stages.second.constant) + len(stages.first.constant)
    most = float(np.clip(OPERATIONS_EACH * numbers, LEAST_OPERATIONS, MOST_OPERATIONS))
    try:
        return Arrow.of(stages.first, stages.second, stages.size, stages.probabilities, most)
    except TooDense:
        raise HandedOver("the interior-point method's factor was too dense") from None


class _Follower:
    """Follows the central path, and tells the search what each iterate proves."""

    def __init__(self, system: Tied, offset: float, size: int, search: Search) -> None:
        self.system, self.offset, self.size, self.search = system, offset, size, search

    def follow(self, stop: Event) -> None:
        system, search, headway = self.system, self.search, _Headway()
        iterates, aim = Iterates(system, search), AIM * search.settings.gap
        with np.errstate(all="ignore"), iterates.kept():
            while np.isfinite((report := self._report()).lower):
                iterates.take_note()
                search.record("interior point", search.upper if search.incumbent is not None else None)
                if search.gap <= aim or headway.has_ended(report, is_enough=search.converged):
                    return
                if stop.is_set() or search.clock.remaining == 0:
                    self._reach_a_decision(report)
                    return search.clock.check()
                search.check_limits()
                size = max(system.cost, abs(report.upper + system.cost * self.offset))
                path.find_step(system, report.gap, aim / 10 * size, CORRECTIONS)

    def _report(self) -> path.Report:
        system, search, report = self.system, self.search, path.report(self.system)
        lower, upper = (bound / system.cost + self.offset for bound in (report.lower, report.upper))
        if np.isfinite(lower) and report.dual_error <= DUAL_TOLERANCE:
            search.raise_lower(lower)
        if -np.inf < upper < search.upper and report.primal_error <= PRIMAL_TOLERANCE:
            search.offer(system.first_stage()[: self.size], upper, system.second_stages())
        return report

    def _reach_a_decision(self, report: path.Report) -> None:
        """Steps that keep the gap are long, and a full one removes the residuals."""
        clock = Clock(GRACE)
        for _ in range(GRACE_STEPS):
            if self.search.incumbent is not None or clock.remaining == 0:
                return
            path.find_step(self.system, report.gap, report.gap, CORRECTIONS)
            report = self._report()


class _Headway:
    """Watches the distance between the bounds, which the residuals widen."""

    PATIENCE, FALL, BLOW_UP = 25, 0.7, 1e8

    def __init__(self) -> None:
        self.best, self.idle = np.inf, 0

    def has_ended(self, report: path.Report, is_enough: bool) -> bool:
        distance = report.upper - report.lower
        self.idle += 1
        if distance < self.FALL * self.best:
            self.best, self.idle = distance, 0
        return self.idle > (1 if is_enough else self.PATIENCE) or distance > self.BLOW_UP * self.best
