"""The state of a search for the best removal: the best answer, the proven bound, and the effort allowed.

Values are those of the compiled model, so lower is better. Both ends of the gap are kept in the run's path,
where a limit or Ctrl-C finds them.
"""

import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property

import numpy as np

from thesis_lib._engine.chance.options import RemovalBudget
from thesis_lib._engine.chance.run import Run
from thesis_lib._engine.solvers.cones import Array, ConeProgram
from thesis_lib.algorithms.pooling import RelaxedSolution
from thesis_lib.errors import SolverError

NOISE = 1e-7  # Of a relative slack.


class WorkLimitReached(Exception):  # noqa: N818
    """A stage of the search has used its share. The next stage may begin."""


def effort_of(program: ConeProgram) -> float:
    """Roughly the seconds of a solve, on the scale of `Pool.effort`."""
    return 7e-4 + 2e-6 * program.A.nnz


class RemovalSearch:
    """It is done once the bound is within the share `gap` of the objective."""

    def __init__(self, run: Run, budget: RemovalBudget, gap: float = 0.0) -> None:
        self.run, self.model, self.gap = run, run.model, gap
        self.budget = budget
        self.failure: SolverError | None = None
        self._accuracy = 2e-8 if self.model.is_polyhedral and not self.model.is_linearized else 4e-7
        self._deadline, self._last_effort = np.inf, np.inf
        self._is_adopted = False

    @cached_property
    def duplicates(self) -> np.ndarray:
        """For each scenario, the first one with the same data in the same group. They go or stay together."""
        tables = [data.reshape(len(data), -1) for data in self.run.statement.scenarios.values()]
        keys = np.ascontiguousarray(np.column_stack([*tables, self.budget.groups]) + 0.0)
        records = keys.view(f"V{keys.itemsize * keys.shape[1]}").ravel()
        _, firsts, kinds = np.unique(records, return_index=True, return_inverse=True)
        return firsts[kinds]

    # The two ends of the gap

    @property
    def value(self) -> float:
        path = self.run.path
        if path.status == "unbounded":
            return -np.inf
        return np.inf if path.z is None else float(self.model.cost @ path.z)

    @property
    def point(self) -> Array:
        """A point by which to rank the scenarios: the best solution, or any if there is none."""
        z = self.run.path.z
        return np.zeros(len(self.model.cost)) if z is None else z

    @property
    def bound(self) -> float:
        return self.run.path.bound

    def level(self, gap: float | None = None) -> float:
        """The value that a removal must fall below to be worth finding."""
        if not np.isfinite(value := self.value):
            return value
        size = abs(value + self.model.offset / self.model.cost_scale) + 1e-300
        # A little less than is asked for, so that rounding never takes the reported gap beyond it.
        wanted = (1 - 1e-6) * (self.gap if gap is None else gap) * size
        return value - max(wanted, self.resolution)

    @property
    def resolution(self) -> float:
        """The least difference from the best value that the solvers can tell."""
        return self._accuracy * max(abs(self.value), 1e-3)

    @property
    def is_dominated_by_offset(self) -> bool:
        """Whether the scenarios move the objective so little that a better removal may go unnoticed.

        The objective's constant term is no part of the value, but an offset in the data or a variable is.
        """
        return bool(
            np.isfinite(self.value) and 0 < self.run.objective_spread < 100 * self._accuracy * abs(self.value)
        )

    def is_within(self, gap: float | None = None) -> bool:
        return self.bound >= self.level(gap)

    def prove(self, bound: float) -> None:
        """Note a lower bound. One that the solvers cannot tell from the best value closes the gap."""
        bound = max(self.bound, bound)
        self.run.path.bound = self.value if bound >= self.level(0.0) else bound
        if np.isfinite(self.value) and np.isfinite(bound):
            objective, limit = self.model.cost_scale * np.array([self.value, self.bound]) + self.model.offset
            self.run.clock.bar.remark = f"objective {objective:.6g}, bound {limit:.6g}"

    def attempt(self, removed: Iterable[int]) -> RelaxedSolution:
        """Solve without these scenarios. If the budget allows that and it gains, it becomes the answer."""
        removed = [int(scenario) for scenario in removed]
        outcome = self.run.solve_without(removed)
        self.offer(removed, outcome)
        return outcome

    def offer(self, removed: list[int], outcome: RelaxedSolution) -> None:
        """Take the latest outcome of the run's pool if it gains, and if validation has no objection."""
        run = self.run
        if outcome.status == "infeasible" or not self._is_better(outcome.value, removed):
            return
        if run.path.z is None or not run.step(-1, outcome).violation > run.highest_violation:
            self._end_on(removed, outcome)

    def adopt(self, z: Array, removed: list[int] | None = None) -> bool:
        """Take a point that was not found by pooling, if it gains. By default it removes what it violates."""
        if removed is None:
            removed = np.flatnonzero(self.slacks_at(z).max(axis=1) > self.run.pool.noise).tolist()
        value = float(self.model.cost @ z)
        if not self._is_better(value, removed):
            return False
        self._end_on(removed, RelaxedSolution("optimal", value, z, np.empty(0), support=np.empty(0, np.intp)))
        self._is_adopted = True
        return True

    def make_optimal(self) -> None:
        """Make an adopted point optimal for the scenarios kept, as the guarantees assume."""
        if self._is_adopted:
            removed = self.run.path.removed
            if (outcome := self.run.solve_without(removed)).status != "infeasible":
                self._end_on(removed, outcome)
            self._is_adopted = False

    def slacks_at(self, z: Array) -> Array:
        """Rounded, so that the rows that bind tie exactly, and rank alike on every processor."""
        slacks = self.run.slacks
        self._last_effort -= slacks.effort()
        return slacks.scan(z, slacks.count).slacks.round(11)

    def _is_better(self, value: float, removed: list[int]) -> bool:
        return value < self.level(0.0) and self.budget.allows(removed)

    def _end_on(self, removed: list[int], outcome: RelaxedSolution) -> None:
        path = self.run.path
        if path.z is None:
            path.message = ""
        self.run.end_on(removed, outcome)
        path.status, self._is_adopted = outcome.status, False
        if outcome.status == "unbounded":
            path.message = f"The objective is unbounded once {len(removed):,} scenarios are removed."
        self.prove(self.bound)

    # Effort is in the estimated seconds of `Pool.effort`, so a stage ends at the same place each time.

    @contextmanager
    def stage(self, effort: float, seconds: float = np.inf) -> Iterator[None]:
        """The block ends quietly at either limit. So it does if a solver fails, for the answer stands."""
        clock = self.run.clock
        # The last twentieth of a time limit is kept for `make_optimal`.
        reserve = 0.0 if clock.remaining is None else (clock.deadline - clock.started) / 20
        self._deadline = min(time.monotonic() + seconds, clock.deadline - reserve)
        self._last_effort, self.failure = self.run.pool.effort + effort, None
        try:
            with suppress(WorkLimitReached):
                yield
        except SolverError as error:
            self.failure = error
        self.make_optimal()

    def spend(self, effort: float) -> None:
        """Count work that the run's pool did not do."""
        self._last_effort -= effort
        self.check()

    def check(self) -> None:
        """End the stage if its effort or its time is spent."""
        if self.effort_left <= 0 or time.monotonic() >= self._deadline:
            raise WorkLimitReached

    def require(self, effort: float) -> None:
        """End the stage now, if work that is of no use unless it is finished would exceed the allowance."""
        if effort > min(self.effort_left, self.seconds_left()):
            raise WorkLimitReached

    @property
    def effort_left(self) -> float:
        return self._last_effort - self.run.pool.effort

    def seconds_left(self) -> float:
        """The seconds that a solver may take. Ends the stage if there are none."""
        self.check()
        return max(self._deadline - time.monotonic(), 0.0)
