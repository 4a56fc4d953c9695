"""Solving the second stage of many scenarios at one x.

Each scenario goes the cheapest way that works:

1. a basis that served many scenarios before is tested against all that are open, on arrays;
2. one open scenario is solved by HiGHS and its basis is tested likewise, as long as that pays;
3. the rest are solved by HiGHS in threads, each from the basis that it ended with last time.

What pays is judged by counts of work and never by the clock, and scenarios are dealt to lanes regardless of
the number of threads. So the answer depends neither on the load nor on ``workers``.
"""

from typing import Any

import numpy as np

from thesis_lib._engine.two_stage.oracles.bases import Basis, StandardForm
from thesis_lib._engine.two_stage.oracles.linear_stage import LinearBatch, ScenarioSolver, SecondStage
from thesis_lib._engine.two_stage.search import Search
from thesis_lib.algorithms.protocols import Array, Indices

_MAX_LANES = 16  # a lane costs a HiGHS model and a cold start
_ROUND = 2048  # scenarios dealt to the lanes at a time, so that Ctrl-C does not wait long
_MAX_BASES = 2000
_MEMORY = 200_000_000  # bytes for the scenarios' own bases, and as many for the shared ones
_ENOUGH_INFEASIBLE = 4  # per lane; more feasibility cuts at one x mostly repeat these

# Work, in rough nanoseconds.
_SOLVE, _SOLVE_PER_VARIABLE = 120_000, 400
_FACTORIZE, _TEST, _TEST_PER_NUMBER = 400_000, 50_000, 1.5


class Solutions:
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

    def __init__(self, batch: LinearBatch, solutions: Solutions) -> None:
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

    def solve(self, batch: LinearBatch, search: Search, primal: bool) -> Solutions:
        """``primal`` keeps y. Without it, this may stop early once some scenarios are infeasible."""
        if not np.array_equal(batch.x, self._x):
            self._x = batch.x
            self._begin()
        self.tolerance = self.tolerance or self.stage.program.tolerance(batch.changes.shifts)
        solutions = Solutions(len(batch.scenarios), len(batch.shift), primal * len(self.stage.program.cost))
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
        self, batch: LinearBatch, todo: Indices, solutions: Solutions, search: Search, complete: bool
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
