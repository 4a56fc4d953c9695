"""The oracle of a linear second stage, whose scenarios share optimal bases. Integrality is ignored.

Each scenario goes the cheapest way that works:

1. a basis that served many scenarios before is tested against all that are open, on arrays;
2. one open scenario is solved by HiGHS and its basis is tested likewise, as long as that pays;
3. the rest are solved by HiGHS in threads, each from the basis that it ended with last time.

What pays is judged by counts of work and never by the clock, and scenarios are dealt to lanes regardless of
the number of threads. So the answer depends neither on the load nor on ``workers``.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np

from thesis_lib._base.threads import one_blas_thread
from thesis_lib._engine.model.conic_oracle import Answers
from thesis_lib._engine.model.program import Program
from thesis_lib._engine.two_stage.oracles.basis import Basis, StandardForm
from thesis_lib._engine.two_stage.oracles.linear_stage import LinearBatch, ScenarioSolver, SecondStage
from thesis_lib._engine.two_stage.search import Search
from thesis_lib.algorithms.bunching import FEASIBILITY_CUTS
from thesis_lib.algorithms.protocols import Array, Indices, RecourseValues

_MAX_LANES = 16  # a lane costs a HiGHS model and a cold start
_ROUND = 2048  # scenarios dealt to the lanes at a time, so that Ctrl-C does not wait long
_MAX_BASES = 2000
_MEMORY = 200_000_000  # bytes for the scenarios' own bases, and as many for the shared ones
_ENOUGH_INFEASIBLE = 4  # per lane; more feasibility cuts at one x mostly repeat these

# Work, in rough nanoseconds.
_SOLVE, _SOLVE_PER_VARIABLE = 120_000, 400
_FACTORIZE, _TEST, _TEST_PER_NUMBER = 400_000, 50_000, 1.5

_BLOCK_NUMBERS, _LONGEST_BLOCK = 8_000_000, 65_536
_CLUSTER_BLOCKS = 32
_LOOSEST_TOLERANCE = 1e-5


class _Sweep:
    """The solutions of a batch so far: the costs of y, and the duals ``duals[which[s]]``.

    A cost is +inf if infeasible, -inf if unbounded, and NaN for the scenarios that are still `open`. ``y``
    has a row for each scenario, and columns only if they were asked for.
    """

    def __init__(self, batch: LinearBatch, columns: int) -> None:
        count = len(batch.scenarios)
        self.batch, self.y, self.work = batch, np.zeros((count, columns)), 0.0
        self.values, self.which = np.full(count, np.nan), np.zeros(count, dtype=np.intp)
        self._duals, self._size = [np.zeros((1, len(batch.shift)))], 1
        self.open_count = count
        self._test_only(slice(None))

    @property
    def open(self) -> Indices:
        return np.flatnonzero(np.isnan(self.values))

    @property
    def duals(self) -> Array:
        return np.concatenate(self._duals)

    def record(self, scenarios: Any, values: Any, duals: Array) -> None:
        self.values[scenarios] = values
        self.which[scenarios] = self._size + np.arange(len(duals))
        self._duals.append(duals)
        self._size += len(duals)
        self.open_count -= len(scenarios)

    def try_basis(self, basis: Basis) -> tuple[int, float]:
        """Settle the open scenarios that the basis fits. Returns their number and the work done."""
        fit, numbers = basis.fit(self.batch.shift, self._changes, self._least, self._most)
        is_new = np.isnan(self.values[self._tested[fit.hits]])
        if len(settled := self._tested[fit.hits[is_new]]):
            self.record(settled, fit.values[is_new], fit.duals if len(fit.duals) == 1 else fit.duals[is_new])
            if self.y.size:
                self.y[settled] = basis.solutions(self.batch.shift, self._changes, fit)[is_new]
            if 0 < self.open_count < 0.7 * len(self._tested):  # Solved scenarios are cleared out in bulk.
                self._test_only(self.open)
        work = _TEST + _TEST_PER_NUMBER * numbers
        self.work += work
        return len(settled), work

    def _test_only(self, scenarios: Any) -> None:
        self._tested, self._changes = (
            np.arange(len(self.values))[scenarios],
            self.batch.changes.take(scenarios),
        )
        self._least, self._most = self._changes.shifts.min(axis=0), self._changes.shifts.max(axis=0)


class Sweeper:
    """Keeps the HiGHS models and the bases from one x to the next. Ignores the integrality of y."""

    def __init__(self, stage: SecondStage, count: int) -> None:
        self.stage = stage
        self.tolerance = 0.0  # on rows and bounds; set by the first batch
        m, n = stage.program.matrix.shape
        self._form = StandardForm(stage)
        self._solvers: dict[int, ScenarioSolver] = {}
        self._own_bases: dict[int, Any] = {}
        self._keeps_own_bases = count * (m + n + 400) <= _MEMORY
        self._solve_work = _SOLVE + _SOLVE_PER_VARIABLE * (m + n)
        random_size = len(stage.rows) + 3 * len(stage.columns)
        self._basis_work = _FACTORIZE + 20 * m * random_size
        self._max_bases = min(_MAX_BASES, _MEMORY // (8 * (m + n + 1) * (random_size + 20)))
        self._profits: dict[Basis, float] = {}
        is_small = len(self._form.entry_rows) * len(stage.columns) <= 500 and self._max_bases > 0
        self._patience = 0.03 if is_small else 0.0  # the share of a sweep to risk on step 2
        self._rng, self._x = np.random.default_rng(0), np.zeros(0)

    def loosen(self) -> None:
        """Allow ten times the violation of rows and bounds."""
        self.tolerance *= 10
        self._solvers.clear()

    def solve(self, batch: LinearBatch, search: Search, primal: bool) -> _Sweep:
        """``primal`` keeps y. Without it, this may stop early once some scenarios are infeasible."""
        if not np.array_equal(batch.x, self._x):
            # Keep the bases that saved more work than their tests took, the best first.
            ranked = sorted(self._profits.items(), key=lambda item: -item[1])
            self._x, self._profits = batch.x, {basis: 0.0 for basis, profit in ranked if profit > 0}
        self.tolerance = self.tolerance or self.stage.program.tolerance(batch.changes.shifts)
        sweep = _Sweep(batch, primal * len(self.stage.program.cost))
        for basis in self._profits:
            if sweep.open_count:
                search.clock.check()
                settled, work = sweep.try_basis(basis)
                self._profits[basis] += settled * self._solve_work - work
        self._discover_bases(sweep, search)
        if not primal:
            search.spend(sweep.work + sweep.open_count * self._solve_work)
        self._solve_each(sweep, search, complete=primal)
        return sweep

    def feasibility_cuts(self, batch: LinearBatch, failed: Indices) -> dict[int, tuple[float, Array]]:
        """Problem (2.3.4): the least total violation, and its slope.

        It is solved for some of the scenarios that failed, and for those that look worst by the same duals.
        Without the latter, a solve that is stopped early has a feasible decision less often.
        """
        cuts: dict[int, tuple[float, Array]] = {}
        for s in failed[:: max(1, math.ceil(len(failed) / FEASIBILITY_CUTS))].tolist():
            cuts[s], duals = self._feasibility_cut(batch, s)
            worst = np.argmax(batch.changes.shifts @ duals[self.stage.rows]).item()
            if worst not in cuts and (cut := self._feasibility_cut(batch, worst)[0])[0] > cuts[s][0]:
                cuts[worst] = cut
        return cuts

    def _feasibility_cut(self, batch: LinearBatch, s: int) -> tuple[tuple[float, Array], Array]:
        if self._phase_one.solve(batch, s) == "optimal":
            violation, duals = self._phase_one.model.objective, self._phase_one.model.row_duals
        else:  # bounds contradict each other, whatever x is
            violation, duals = 1.0, np.zeros(len(batch.shift))
        slopes = self.stage.slopes(batch.differences[[s]], duals[None], np.zeros(1, np.intp), cost=0.0)
        return (violation, slopes[0]), duals

    @cached_property
    def _phase_one(self) -> ScenarioSolver:
        return ScenarioSolver.phase_one(self.stage)

    def _discover_bases(self, sweep: _Sweep, search: Search) -> None:
        batch = sweep.batch
        budget = credit = self._patience * len(batch.scenarios) * self._solve_work
        if credit < self._basis_work:
            return
        for s in self._rng.permutation(sweep.open):
            if credit < 0 or not sweep.open_count:
                break
            if not np.isnan(sweep.values[s]):
                continue
            search.clock.check()
            value, duals = self._solve_one(0, batch, s, sweep.y)
            model = self._solvers[0].model
            if not np.isfinite(value) or (basic := model.basic_variables()) is None:
                break
            sweep.record([s], value, duals[None])
            sweep.work += self._solve_work + self._basis_work
            basis = Basis(self._form, model, basic, batch.shift, batch.changes.take(s), self.tolerance / 10)
            settled, work = sweep.try_basis(basis)
            profit = settled * self._solve_work - work
            if profit > 0 and len(self._profits) < self._max_bases:
                self._profits[basis] = profit
            credit = min(credit + profit - self._basis_work, max(budget, 10 * self._basis_work))

    def _solve_each(self, sweep: _Sweep, search: Search, complete: bool) -> None:
        batch, todo = sweep.batch, sweep.open
        values, duals = np.full(len(todo), np.nan), np.zeros((len(todo), len(batch.shift)))

        def work(task: tuple[int, Indices]) -> None:
            lane, infeasible = task[0], 0
            for k in task[1]:
                search.clock.check()
                values[k], duals[k] = self._solve_one(lane, batch, todo[k], sweep.y)
                infeasible += values[k] == np.inf
                if infeasible >= _ENOUGH_INFEASIBLE and not complete:
                    return

        for start in range(0, len(todo), _ROUND):
            part = np.arange(start, min(start + _ROUND, len(todo)))
            search.map(work, list(enumerate(np.array_split(part, _lane_count(len(part))))))
            if not complete and np.inf in values[part]:
                break
        sweep.record(todo, values, duals)

    def _solve_one(self, lane: int, batch: LinearBatch, s: int, y: Array) -> tuple[float, Array]:
        if lane not in self._solvers:
            self._solvers[lane] = ScenarioSolver.relaxation(self.stage, self.tolerance)
        solver, scenario = self._solvers[lane], batch.scenarios[s]
        basis = self._own_bases.get(scenario)
        status = solver.solve(batch, s, basis)
        if status != "optimal":
            return (np.inf if status == "infeasible" else -np.inf), np.zeros(len(batch.shift))
        if y.size:
            y[s] = solver.model.x
        if self._keeps_own_bases and (basis is None or solver.model.iterations):
            self._own_bases[scenario] = solver.model.get_basis()
        return solver.model.objective, solver.model.row_duals


def _lane_count(scenarios: int) -> int:
    """A power of two, so that lanes divide evenly among the usual numbers of cores."""
    return min(_MAX_LANES, 1 << max(int(np.sqrt(scenarios / 4)).bit_length() - 1, 0))


class SimplexOracle:
    """It keeps its HiGHS models and bases from one x to the next, so it takes one block at a time.

    A cluster's workers take blocks side by side, so there each block has models and bases of its own.

    Its answers have multipliers only `with_multipliers`, since the bounds must then stay rows.
    """

    has_own_threads = True

    def __init__(self, program: Program, search: Search, with_multipliers: bool = False) -> None:
        self.stage = SecondStage(program.second, program.size, keeps_rows=with_multipliers)
        self.scenarios, self.search, self._with_multipliers = program.scenarios, search, with_multipliers
        self.scenario_count, self._count = program.scenarios.count, len(program.scenarios.possible)
        self.numbers = np.arange(self.scenario_count)  # in the whole problem
        self._is_on_cluster = search.settings.client is not None
        longest = min(_LONGEST_BLOCK, _BLOCK_NUMBERS // self.stage.numbers + 1)
        blocks = max(math.ceil(self._count / longest), _CLUSTER_BLOCKS * self._is_on_cluster)
        self.block_size = math.ceil(self._count / blocks)
        self._kept: dict[int, Sweeper] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kept": {}, "search": self.search.settings.auxiliary()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, search=Search(state["search"]))

    def subset(self, scenarios: Indices) -> "SimplexOracle":
        part = copy(self)
        part.scenarios, part.numbers = self.scenarios.subset(scenarios), self.numbers[scenarios]
        part.scenario_count = len(scenarios)
        return part

    def solve(self, x: Array, scenarios: Indices) -> RecourseValues:
        """Of the infeasible scenarios only a few get a cut. The others are reported as unsolved."""
        with self._sweeper(scenarios) as sweeper:
            batch = self._batch(x, scenarios)
            while True:
                answers = self._answers(batch, sweeper, primal=False)
                cuts = sweeper.feasibility_cuts(batch, np.flatnonzero(answers.values == np.inf))
                violation = max((violation for violation, _ in cuts.values()), default=np.inf)
                if not violation <= sweeper.tolerance < _LOOSEST_TOLERANCE:
                    break
                sweeper.loosen()  # x is on the edge, and no cut could move the master off it
        values, slopes, intercepts = answers.values, answers.slopes, answers.intercepts
        if cuts:
            values[values == np.inf] = np.nan
        for s, (violation, slope) in cuts.items():
            values[s], slopes[s], intercepts[s] = np.inf, slope, violation - slope @ x
        return RecourseValues(values, slopes, intercepts)

    def react(self, x: Array, scenarios: Indices) -> Answers:
        with self._sweeper(scenarios) as sweeper:
            answers = self._answers(self._batch(x, scenarios), sweeper, primal=True)
            # The best decision is often on the edge of a scenario's feasible set, and a hair beyond it.
            if len(failed := np.flatnonzero(answers.values == np.inf)):
                lenient = Sweeper(self.stage, len(failed))
                lenient.tolerance = 10 * sweeper.tolerance
                answers.put(failed, self._answers(self._batch(x, scenarios[failed]), lenient, primal=True))
        return answers

    @contextmanager
    def _sweeper(self, scenarios: Indices) -> Iterator[Sweeper]:
        """It is taken out while in use, so that a call which is cut short leaves nothing half done."""
        block = int(scenarios[0]) if self._is_on_cluster else 0
        sweeper = self._kept.pop(block, None) or Sweeper(self.stage, self._count)
        with one_blas_thread():
            yield sweeper
        self._kept[block] = sweeper

    def _batch(self, x: Array, scenarios: Indices) -> LinearBatch:
        is_a_run = scenarios[-1] - scenarios[0] == len(scenarios) - 1 and (np.diff(scenarios) == 1).all()
        chosen = slice(scenarios[0], scenarios[-1] + 1) if is_a_run else scenarios  # A slice copies nothing.
        return self.stage.at(x, self.numbers[chosen], self.scenarios.vectors(chosen))

    def _answers(self, batch: LinearBatch, sweeper: Sweeper, primal: bool) -> Answers:
        found = sweeper.solve(batch, self.search, primal)
        values = found.values + batch.direct_costs
        slopes = self.stage.slopes(batch.differences, found.duals, found.which)
        z = -found.duals[found.which] if self._with_multipliers else np.empty((len(values), 0))
        return Answers(values, slopes, values - slopes @ batch.x, np.zeros(len(values)), found.y, z)
