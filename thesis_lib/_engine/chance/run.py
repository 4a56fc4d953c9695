"""What a method works with during one solve: the model, the options, the clock, a pool and the path."""

from collections.abc import Callable, Iterable
from contextlib import closing, nullcontext
from functools import cached_property
from typing import Any

import numpy as np

from thesis_lib._base.clock import Clock
from thesis_lib._base.progress import Progress
from thesis_lib._base.threads import Threads, one_blas_thread
from thesis_lib._engine.chance.options import Options
from thesis_lib._engine.chance.pool import Pool
from thesis_lib._engine.chance.relaxations import ConicRelaxation, relaxation_for
from thesis_lib._engine.chance.removal_path import PathCheckpoint, PathStep, RemovalPath
from thesis_lib._engine.chance.scaled_model import ScaledModel
from thesis_lib._engine.chance.separation import separator_for
from thesis_lib._engine.chance.slacks import VIOLATION_TOLERANCE, slacks_of
from thesis_lib._engine.chance.statement import Statement
from thesis_lib._engine.solvers.cones import Array
from thesis_lib.algorithms import discarding
from thesis_lib.algorithms.pooling import RelaxedSolution
from thesis_lib.errors import SolverError


class Run:
    """One attempt at a solve, in one set of units. A repair makes another, on the same clock."""

    def __init__(self, statement: Statement, model: ScaledModel, options: Options, clock: Clock) -> None:
        self.statement, self.model, self.options, self.clock = statement, model, options, clock
        usual_delta = 1e-7 if self.model.is_linearized and not statement.is_affine else 1e-9
        self.delta = usual_delta if options.delta is None else options.delta
        self.threads = Threads(options.workers)
        self.pool = self.new_pool(statement, self.model)
        self.slacks, self.engine = self.pool.separator.slacks, self.pool.relaxation.name
        self.validation = slacks_of(statement, self.model, options.validation) if options.validation else None
        self.budget = options.budget(statement)
        self.highest_violation = options.epsilon if self.validation and options.epsilon else np.inf
        self.checkpoint = (
            PathCheckpoint(statement, model, self.slacks, options, self.delta) if options.checkpoint else None
        )
        self.path = self.checkpoint.load() if self.checkpoint else RemovalPath()
        self._callback: Callable[..., None] | None = None  # Only a run that is being carried out has one.
        self._shown, self._cuts = self.path.z, self.pool.relaxation.cuts
        self.objective_spread = 0.0  # At the first solution, if the search for the best removal needs it.
        self._wants_spread = options.seeks_best and options.removals > 0
        self.error: SolverError | None = None
        self.ray: Array | None = None  # These two prove an unbounded problem.
        self.feasible_point: Array | None = None

    def carry_out(self, method: Callable[["Run"], None]) -> None:
        """The time limit and Ctrl-C leave their status in the path, and a failure stays in `error`."""
        options = self.options
        activity, self._callback = "Removing" if options.removals else "Solving", options.callback
        total = options.removals if options.removals and self.highest_violation == np.inf else None
        self.clock.bar = Progress(activity, "scenarios", total, show=options.progress)
        with (
            self.clock.running(),
            closing(self.threads),
            one_blas_thread() if options.removals else nullcontext(),
        ):
            try:
                if not self.clock.stopped_by:
                    method(self)
                    self.show_answer()
            except SolverError as error:
                self.error = error
        self._callback = None
        if self.clock.stopped_by:
            self.path.status = self.clock.stopped_by
        if self.checkpoint:
            self.checkpoint.save(self.path, now=True)

    def time_left(self) -> float:
        """The seconds that a solver may take. Ends the run if there are none."""
        self.clock.check()
        return np.inf if self.clock.remaining is None else self.clock.remaining

    def new_pool(self, statement: Statement, model: ScaledModel) -> Pool:
        return self._pool_on(
            relaxation_for(model, self.time_left, tuned=self.options.tuned), statement, self._tick
        )

    def solve_without(self, removed: list[int]) -> RelaxedSolution:
        """Pool, and confirm an unbounded direction by finding a feasible point."""
        is_step_0 = not self.pool.iterations  # The callback sees the iterations of no later pooling.
        outcome = self.pool.solve(removed, observe=self._show_iterate if is_step_0 else None)
        if outcome.status == "optimal" and self._wants_spread:
            self._wants_spread = False
            self.objective_spread = self.pool.objective_spread(outcome)
        if outcome.status == "unbounded":
            check = self.new_pool(self.statement, self.model.without_objective()).solve(removed)
            return check if check.status == "infeasible" else outcome
        return outcome

    def answer_with(self, solve: Callable[[ScaledModel], RelaxedSolution]) -> None:
        """Record the outcome of a method that makes one solve, with an unbounded direction confirmed."""
        outcome = solve(self.model)
        if outcome.status == "unbounded":
            check = solve(self.model.without_objective())
            self.feasible_point = check.z
            outcome = outcome if check.status == "optimal" else check
        if outcome.status == "failed":
            raise SolverError(
                f"method={self.options.method!r} failed ({outcome.detail}). Try 'pool_discard'."
            )
        self.path.status = outcome.status
        self.path.steps.append(self.step(-1, outcome))

    def step(self, scenario: int, outcome: RelaxedSolution) -> PathStep:
        """The record of an outcome, which the progress bar shows too."""
        if outcome.status != "optimal":
            self.ray = outcome.ray
            return PathStep.without_solution(scenario, self.clock.seconds)
        violation = np.nan
        if self.validation:
            violated = self.validation.scan(outcome.z).violated(VIOLATION_TOLERANCE)
            violation = len(violated) / self.validation.count
        self._cuts = self.pool.relaxation.cuts
        self.clock.bar.count = len(self.path.removed) + (scenario >= 0)
        self.clock.bar.remark = f"objective {self.model.objective(outcome.z):.6g}"
        return PathStep(scenario, outcome.z, self.pool.support(outcome), violation, self.clock.seconds)

    def end_on(self, removed: list[int], outcome: RelaxedSolution) -> None:
        """Make the pool's latest outcome, without these scenarios, the answer."""
        self.path.end_on([int(scenario) for scenario in removed], self.step(-1, outcome))

    def discarded(self) -> list[int]:
        """The removed scenarios that the answer does violate, as Assumption 4.2.11 wants of them all."""
        z, removed = self.path.z, self.path.removed
        return removed if z is None else self.violated(z, removed)

    def violated(self, z: Array, removed: list[int]) -> list[int]:
        """Those of the removed scenarios that cannot be put back without changing the solution z."""
        if not removed:
            return []
        worst = self.slacks.scan(z, self.slacks.count).slacks.max(axis=1)
        return discarding.violated(worst, removed, self.delta)

    def show_answer(self) -> None:
        """Give the path's answer to the user's callback, if it is new."""
        if self._callback and self.path.z is not None and self.path.z is not self._shown:
            self._shown = self.path.z
            self._callback(self, self.path.z, self._cuts, self.path.steps[-1].support, is_feasible=True)

    def _show_iterate(self, outcome: RelaxedSolution) -> None:
        if self._callback:
            cuts = self.pool.relaxation.cuts[: outcome.cuts]
            z = outcome.z if outcome.status == "optimal" else None
            self._callback(self, z, cuts, self.pool.support(outcome), is_feasible=False)

    @cached_property
    def spare_pool(self) -> Pool:
        """For the questions of the user's functions, which may come after the time limit."""
        simplex = self.engine == "compiled simplex"
        relaxation = relaxation_for(self.model, lambda: np.inf, tuned=simplex)
        return self._pool_on(relaxation, self.statement, tick=lambda: None)

    def _pool_on(self, relaxation: ConicRelaxation, statement: Statement, tick: Callable[[], None]) -> Pool:
        gamma, tuned = self.options.gamma, self.options.tuned
        separator = separator_for(statement, relaxation.model, self.delta, tuned=tuned)
        return Pool(relaxation, separator, gamma=gamma, tuned=tuned, parallel=self._map, tick=tick)

    def _map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        def in_time(item: Any) -> Any:
            self.clock.check()
            return function(item)

        try:
            return list(self.threads.map(in_time, items))
        except KeyboardInterrupt:
            self.clock.expire()  # This stops the solves on the other threads.
            raise

    def _tick(self) -> None:
        self.show_answer()
        if self.checkpoint:
            self.checkpoint.save(self.path)
        self.clock.check()
