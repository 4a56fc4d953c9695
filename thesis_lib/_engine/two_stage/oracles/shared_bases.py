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


class SweepResult:
    """Costs of y (+inf if infeasible, -inf if unbounded, NaN if not solved) and duals ``duals[which[s]]``.

    ``y`` has a row for each scenario, and columns only if they were asked for.
    """

    def __init__(self, count: int, rows: int, columns: int) -> None:
        self.y = np.zeros((count, columns))
        self.values, self.which = np.full(count, np.nan), np.zeros(count, dtype=np.intp)
        self._duals, self._size = [np.zeros((1, rows))], 1

    def record(self, scenarios: Any, values: Any, duals: Array) -> None:
        self.values[scenarios] = values
        self.which[scenarios] = self._size + np.arange(len(duals))
        self._duals.append(duals)
        self._size += len(duals)

    @property
    def duals(self) -> Array:
        return np.concatenate(self._duals)


class _Open:
    """The scenarios without a solution yet. Solved ones are cleared out in bulk."""

    def __init__(self, batch: LinearBatch, solutions: SweepResult) -> None:
        self.shift, self.changes, self.solutions = batch.shift, batch.changes, solutions
        self.index = np.arange(len(batch.scenarios))
        self.count, self.work = len(self.index), 0.0
        self.least, self.most = self.changes.shifts.min(axis=0), self.changes.shifts.max(axis=0)

    def scenarios(self) -> Indices:
        return self.index[np.isnan(self.solutions.values[self.index])]

    def try_basis(self, basis: Basis) -> tuple[int, float]:
        """Settle the scenarios that the basis fits. Returns their number and the work done."""
        fit, numbers = basis.fit(self.shift, self.changes, self.least, self.most)
        hits, values, duals, _ = fit
        new = np.isnan(self.solutions.values[self.index[hits]])
        settled = int(new.sum())
        if settled:
            self.solutions.record(
                self.index[hits[new]], values[new], duals if len(duals) == 1 else duals[new]
            )
            if self.solutions.y.size:
                self.solutions.y[self.index[hits[new]]] = basis.solutions(self.shift, self.changes, fit)[new]
            self.count -= settled
            if 0 < self.count < 0.7 * len(self.index):
                keep = np.flatnonzero(np.isnan(self.solutions.values[self.index]))
                self.index, self.changes = self.index[keep], self.changes.take(keep)
                self.least, self.most = self.changes.shifts.min(axis=0), self.changes.shifts.max(axis=0)
        work = _TEST + _TEST_PER_NUMBER * numbers
        self.work += work
        return settled, work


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

    def _begin(self) -> None:
        """Before a new x: keep the bases that saved more work than their tests took, the best first."""
        ranked = sorted(self._profits.items(), key=lambda item: -item[1])
        self._profits = {basis: 0.0 for basis, profit in ranked if profit > 0}

    def loosen(self) -> None:
        """Allow ten times the violation of rows and bounds."""
        self.tolerance *= 10
        self._solvers.clear()

    def solve(self, batch: LinearBatch, search: Search, primal: bool) -> SweepResult:
        """``primal`` keeps y. Without it, this may stop early once some scenarios are infeasible."""
        if not np.array_equal(batch.x, self._x):
            self._x = batch.x
            self._begin()
        self.tolerance = self.tolerance or self.stage.program.tolerance(batch.changes.shifts)
        solutions = SweepResult(len(batch.scenarios), len(batch.shift), primal * len(self.stage.program.cost))
        rest = _Open(batch, solutions)
        for basis in self._profits:
            if rest.count:
                search.clock.check()
                settled, work = rest.try_basis(basis)
                self._profits[basis] += settled * self._solve_work - work
        self._discover_bases(batch, rest, search)
        if not primal:
            search.spend(rest.work + rest.count * self._solve_work)
        self._solve_each(batch, rest.scenarios(), solutions, search, complete=primal)
        return solutions

    def _discover_bases(self, batch: LinearBatch, rest: _Open, search: Search) -> None:
        budget = credit = self._patience * len(batch.scenarios) * self._solve_work
        if credit < self._basis_work or not rest.count:
            return
        total = 0.0
        for s in self._rng.permutation(rest.scenarios()):
            if credit < 0 or not rest.count:
                break
            if not np.isnan(rest.solutions.values[s]):
                continue
            search.clock.check()
            value, duals = self._solve_one(0, batch, s, rest.solutions.y)
            model = self._solvers[0].model
            if not np.isfinite(value) or (basic := model.basic_variables()) is None:
                break
            rest.solutions.record([s], value, duals[None])
            rest.count -= 1
            rest.work += self._solve_work + self._basis_work
            basis = Basis(self._form, model, basic, batch.shift, batch.changes.take(s), self.tolerance / 10)
            settled, work = rest.try_basis(basis)
            profit = settled * self._solve_work - work
            if profit > 0 and len(self._profits) < self._max_bases:
                self._profits[basis] = profit
            total += profit - self._basis_work
            credit = min(credit + profit - self._basis_work, max(budget, 10 * self._basis_work))
        if total < 0 and not self._profits:
            self._patience /= 2

    def _solve_each(
        self, batch: LinearBatch, todo: Indices, solutions: SweepResult, search: Search, complete: bool
    ) -> None:
        values, duals = np.full(len(todo), np.nan), np.zeros((len(todo), len(batch.shift)))

        def work(task: tuple[int, Indices]) -> None:
            lane, infeasible = task[0], 0
            for k in task[1]:
                search.clock.check()
                values[k], duals[k] = self._solve_one(lane, batch, todo[k], solutions.y)
                infeasible += values[k] == np.inf
                if infeasible >= _ENOUGH_INFEASIBLE and not complete:
                    return

        for start in range(0, len(todo), _ROUND):
            part = np.arange(start, min(start + _ROUND, len(todo)))
            search.map(work, list(enumerate(np.array_split(part, _lane_count(len(part))))))
            if not complete and np.inf in values[part]:
                break
        solutions.record(todo, values, duals)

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
        self._with_multipliers = with_multipliers
        self.stage, self.scenarios, self.search = (
            SecondStage(program.second, program.size, keeps_rows=with_multipliers),
            program.scenarios,
            search,
        )
        self.scenario_count, self._count = program.scenarios.count, len(program.scenarios.possible)
        self.numbers = np.arange(self.scenario_count)  # in the whole problem
        self._is_on_cluster = search.settings.client is not None
        longest = min(_LONGEST_BLOCK, _BLOCK_NUMBERS // self.stage.numbers + 1)
        blocks = max(math.ceil(self._count / longest), _CLUSTER_BLOCKS * self._is_on_cluster)
        self.block_size = math.ceil(self._count / blocks)
        self._kept: dict[int, tuple[Sweeper, _FeasibilityCuts]] = {}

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
        with self._solvers(scenarios) as (sweeper, feasibility):
            batch = self._batch(x, scenarios)
            while True:
                answers = self._answers(batch, sweeper, primal=False)
                cuts = feasibility.deep_cuts(batch, np.flatnonzero(answers.values == np.inf))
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
        with self._solvers(scenarios) as (sweeper, _):
            answers = self._answers(self._batch(x, scenarios), sweeper, primal=True)
            # The best decision is often on the edge of a scenario's feasible set, and a hair beyond it.
            if len(failed := np.flatnonzero(answers.values == np.inf)):
                lenient = Sweeper(self.stage, len(failed))
                lenient.tolerance = 10 * sweeper.tolerance
                answers.put(failed, self._answers(self._batch(x, scenarios[failed]), lenient, primal=True))
        return answers

    @contextmanager
    def _solvers(self, scenarios: Indices) -> Iterator[tuple[Sweeper, "_FeasibilityCuts"]]:
        """They are taken out while in use, so that a call which is cut short leaves nothing half done."""
        block = int(scenarios[0]) if self._is_on_cluster else 0
        solvers = self._kept.pop(block, None) or (
            Sweeper(self.stage, self._count),
            _FeasibilityCuts(self.stage),
        )
        with one_blas_thread():
            yield solvers
        self._kept[block] = solvers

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


class _FeasibilityCuts:
    """Problem (2.3.4). The least total violation of a scenario's rows is convex in x, and must be zero."""

    def __init__(self, stage: SecondStage) -> None:
        self.stage = stage

    def deep_cuts(self, batch: LinearBatch, failed: Indices) -> dict[int, tuple[float, Array]]:
        """Violations and slopes: of some that failed, and of those that look worst by the same duals."""
        cuts: dict[int, tuple[float, Array]] = {}
        for s in failed[:: max(1, math.ceil(len(failed) / FEASIBILITY_CUTS))].tolist():
            cuts[s], duals = self._cut(batch, s)
            worst = np.argmax(batch.changes.shifts @ duals[self.stage.rows]).item()
            if worst not in cuts and (cut := self._cut(batch, worst)[0])[0] > cuts[s][0]:
                cuts[worst] = cut
        return cuts

    @cached_property
    def _solver(self) -> ScenarioSolver:
        return ScenarioSolver.phase_one(self.stage)

    def _cut(self, batch: LinearBatch, s: int) -> tuple[tuple[float, Array], Array]:
        if self._solver.solve(batch, s) == "optimal":
            violation, duals = self._solver.model.objective, self._solver.model.row_duals
        else:  # bounds contradict each other, whatever x is
            violation, duals = 1.0, np.zeros(len(batch.shift))
        slopes = self.stage.slopes(batch.differences[[s]], duals[None], np.zeros(1, np.intp), cost=0.0)
        return (violation, slopes[0]), duals
