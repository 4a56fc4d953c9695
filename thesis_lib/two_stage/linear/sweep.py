"""Solving the second stage of many scenarios at one x.

Each scenario goes the cheapest way that works:

1. a basis that served many scenarios before is tested against all that are open, on arrays;
2. one open scenario is solved by HiGHS and its basis is tested likewise, as long as that pays;
3. the rest are solved by HiGHS in threads, each from the basis that it ended with last time.

What pays is judged by counts of work and never by the clock, and scenarios are dealt to lanes regardless of
the number of threads. So the answer depends neither on the load nor on ``workers``.
"""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from threading import Event
from typing import Any

import numpy as np
from numpy.typing import NDArray

from thesis_lib.two_stage.linear.bases import Basis, StandardForm
from thesis_lib.two_stage.linear.distribution import Array
from thesis_lib.two_stage.linear.second_stage import Changes, ScenarioSolver, SecondStage

Index = NDArray[np.intp]

MAX_LANES = 16
_LANE_SIZE = 12  # a lane costs a HiGHS model and a cold start
_MAX_BASES = 2000
_MEMORY = 200_000_000  # bytes for the scenarios' own bases, and as many for the shared ones
_ENOUGH_INFEASIBLE = 4  # per lane; more feasibility cuts at one x mostly repeat these

# Work, in rough nanoseconds.
_SOLVE, _SOLVE_PER_VARIABLE = 120_000, 400
_FACTORIZE, _TEST, _TEST_PER_NUMBER = 400_000, 50_000, 1.5


def in_lanes(work: Callable[[int, Event], None], lanes: int, workers: int, deadline: float) -> None:
    """Call ``work(lane, stop)`` for each lane. ``stop`` is set on an error or Ctrl-C, and should be heeded."""
    stop = Event()
    if min(workers, lanes) <= 1:
        for lane in range(lanes):
            work(lane, stop)
    else:
        with ThreadPoolExecutor(min(workers, lanes)) as pool:
            try:
                list(pool.map(work, range(lanes), [stop] * lanes))
            finally:
                stop.set()
    if time.perf_counter() > deadline:
        raise TimeoutError


class Solutions:
    """Costs of y (+inf if infeasible, -inf if unbounded, NaN if not solved) and duals ``duals[which[s]]``."""

    def __init__(self, count: int, rows: int) -> None:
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
    """The scenarios without a solution yet, in a fixed random order. Solved ones are cleared out in bulk."""

    def __init__(self, changes: Changes, solutions: Solutions) -> None:
        self.changes, self.solutions = changes, solutions
        self.index = np.arange(len(changes.shifts))
        self.count = len(self.index)
        self.least, self.most = changes.shifts.min(axis=0), changes.shifts.max(axis=0)

    def scenarios(self) -> Index:
        return self.index[np.isnan(self.solutions.values[self.index])]

    def try_basis(self, basis: Basis, shift: Array) -> tuple[int, float]:
        """Settle the scenarios that the basis fits. Returns their number and the work done."""
        (hits, values, duals), numbers = basis.fit(shift, self.changes, self.least, self.most)
        new = np.isnan(self.solutions.values[self.index[hits]])
        settled = int(new.sum())
        if settled:
            self.solutions.record(
                self.index[hits[new]], values[new], duals if len(duals) == 1 else duals[new]
            )
            self.count -= settled
            if 0 < self.count < 0.7 * len(self.index):
                keep = np.flatnonzero(np.isnan(self.solutions.values[self.index]))
                self.index, self.changes = self.index[keep], self.changes.take(keep)
                self.least, self.most = self.changes.shifts.min(axis=0), self.changes.shifts.max(axis=0)
        return settled, _TEST + _TEST_PER_NUMBER * numbers


class Sweeper:
    """Keeps the HiGHS models and the bases from one x to the next. Ignores the integrality of y."""

    def __init__(self, stage: SecondStage, count: int, workers: int, share_bases: bool = True) -> None:
        self.stage, self.workers = stage, workers
        self.solves = 0
        m, n = stage.program.matrix.shape
        self._form = StandardForm(stage)
        self._solvers: dict[int, ScenarioSolver] = {}
        self._own_bases: dict[int, Any] = {}
        self._keeps_own_bases = count * (m + n + 400) <= _MEMORY
        self._solve_work = _SOLVE + _SOLVE_PER_VARIABLE * (m + n)
        random_size = len(stage.rows) + 3 * len(stage.columns)
        self._basis_work = _FACTORIZE + 20 * m * random_size
        self._max_bases = min(_MAX_BASES, _MEMORY // (8 * (m + n) * (random_size + 20)))
        self._profits: dict[Basis, float] = {}
        is_small = len(self._form.entry_rows) * len(stage.columns) <= 500 and self._max_bases > 0
        self._patience = 0.03 if share_bases and is_small else 0.0  # the share of a sweep to risk on step 2
        self._rng = np.random.default_rng(0)

    def begin(self) -> None:
        """Before a new x: keep the bases that saved more work than their tests took, the best first."""
        ranked = sorted(self._profits.items(), key=lambda item: -item[1])[: self._max_bases]
        self._profits = {basis: 0.0 for basis, profit in ranked if profit > 0}

    def solve(
        self, shift: Array, changes: Changes, names: Index, deadline: float, complete: bool
    ) -> Solutions:
        """Solve the scenarios ``names``. Unless ``complete``, may stop early once some are infeasible."""
        solutions = Solutions(len(names), len(shift))
        rest = _Open(changes, solutions)
        for basis in self._profits:
            if rest.count:
                settled, work = rest.try_basis(basis, shift)
                self._profits[basis] += settled * self._solve_work - work
        self._discover_bases(shift, changes, names, rest, deadline)
        self._solve_each(shift, changes, names, rest.scenarios(), solutions, deadline, complete)
        return solutions

    def _discover_bases(
        self, shift: Array, changes: Changes, names: Index, rest: _Open, deadline: float
    ) -> None:
        allowance = credit = self._patience * len(names) * self._solve_work
        if credit < self._basis_work or not rest.count:
            return
        total = 0.0
        for s in self._rng.permutation(rest.scenarios()):
            if credit < 0 or not rest.count or time.perf_counter() > deadline:
                break
            if not np.isnan(rest.solutions.values[s]):
                continue
            value, duals = self._solve_one(0, shift, changes.take(s), names[s], deadline)
            model = self._solvers[0].model
            if not np.isfinite(value) or (basic := model.basic_variables()) is None:
                break
            self.solves += 1
            rest.solutions.record([s], value, duals[None])
            rest.count -= 1
            basis = Basis(self._form, model, basic, shift, changes.take(s))
            settled, work = rest.try_basis(basis, shift)
            profit = settled * self._solve_work - work
            if profit > 0 and len(self._profits) < self._max_bases:
                self._profits[basis] = profit
            total += profit - self._basis_work
            credit = min(credit + profit - self._basis_work, max(allowance, 10 * self._basis_work))
        if total < 0 and not self._profits:
            self._patience /= 2

    def _solve_each(
        self,
        shift: Array,
        changes: Changes,
        names: Index,
        todo: Index,
        solutions: Solutions,
        deadline: float,
        complete: bool,
    ) -> None:
        values, duals = np.full(len(todo), np.nan), np.zeros((len(todo), len(shift)))
        lanes = np.array_split(np.arange(len(todo)), lane_count(len(todo)))

        def work(lane: int, stop: Event) -> None:
            infeasible = 0
            for k in lanes[lane]:
                if stop.is_set() or time.perf_counter() > deadline:
                    return
                values[k], duals[k] = self._solve_one(
                    lane, shift, changes.take(todo[k]), names[todo[k]], deadline
                )
                infeasible += values[k] == np.inf
                if infeasible >= _ENOUGH_INFEASIBLE and not complete:
                    return

        in_lanes(work, len(lanes), self.workers, deadline)
        self.solves += int(np.count_nonzero(~np.isnan(values)))
        solutions.record(todo, values, duals)

    def _solve_one(
        self, lane: int, shift: Array, change: Changes, name: int, deadline: float
    ) -> tuple[float, Array]:
        if lane not in self._solvers:
            self._solvers[lane] = ScenarioSolver.relaxation(self.stage)
        solver, basis = self._solvers[lane], self._own_bases.get(name)
        status = solver.solve(shift, change, name, basis)
        if status != "optimal":
            return (np.inf if status == "infeasible" else -np.inf), np.zeros(len(shift))
        if self._keeps_own_bases and (basis is None or solver.model.iterations):
            self._own_bases[name] = solver.model.get_basis()
        return solver.model.objective, solver.model.row_duals


def lane_count(scenarios: int) -> int:
    """A power of two, so that lanes divide evenly among the usual numbers of cores."""
    return min(MAX_LANES, 1 << max(int(np.sqrt(scenarios / _LANE_SIZE * 2)).bit_length() - 1, 0))
