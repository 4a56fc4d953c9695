"""The oracle of a linear second stage, whose scenarios share optimal bases. Integrality is ignored."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np

from thesis_lib._base.threads import one_blas_thread
from thesis_lib._engine.model.program import Program
from thesis_lib._engine.model.subproblems.bunch import Answers
from thesis_lib._engine.two_stage.oracles.linear_stage import LinearBatch, ScenarioSolver, SecondStage
from thesis_lib._engine.two_stage.oracles.sweep import Sweeper
from thesis_lib._engine.two_stage.search import Search
from thesis_lib.algorithms.bunching import FEASIBILITY_CUTS
from thesis_lib.algorithms.protocols import Array, Indices, RecourseValues

_BLOCK_NUMBERS, _LONGEST_BLOCK = 8_000_000, 65_536
_CLUSTER_BLOCKS = 32
_LOOSEST_TOLERANCE = 1e-5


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
