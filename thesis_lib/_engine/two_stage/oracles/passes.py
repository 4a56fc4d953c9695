"""The pass over the scenarios at one decision: block by block, on threads or on a Dask cluster."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from thesis_lib._base.progress import Progress
from thesis_lib._base.threads import in_order
from thesis_lib._engine.model.conic_oracle import Answers, ConicOracle
from thesis_lib._engine.model.program import Program
from thesis_lib._engine.model.scenarios import Scenarios
from thesis_lib._engine.two_stage.oracles.cluster import Cluster
from thesis_lib._engine.two_stage.oracles.integer_recourse import IntegerOracle
from thesis_lib._engine.two_stage.oracles.shared_bases import SimplexOracle
from thesis_lib._engine.two_stage.oracles.users import CheckedOracle
from thesis_lib._engine.two_stage.search import Search, may_keep
from thesis_lib.algorithms import bunching
from thesis_lib.algorithms.protocols import (
    Array,
    Evaluation,
    Indices,
    Proposal,
    RecourseOracle,
    RecourseValues,
)


class Oracle(Protocol):
    """A `RecourseOracle` that is asked for `block_size` scenarios at a time."""

    scenario_count: int
    block_size: int

    def solve(self, x: Array, scenarios: Indices) -> RecourseValues:
        """For cuts. Once a scenario is infeasible, others may be left unsolved, as NaN."""

    def react(self, x: Array, scenarios: Indices) -> Any:
        """The `Answers` of all scenarios, with their solutions y. Infeasible ones need no cut."""


def oracle_for(program: Program, search: Search, with_multipliers: bool = False) -> Oracle:
    """The oracle that suits the second stage, with its integrality ignored."""
    settings = search.settings
    if isinstance(program.oracle, CheckedOracle):
        return program.oracle.in_units(program.units[: program.size])
    if program.is_linear:
        return SimplexOracle(program, search, with_multipliers)
    return ConicOracle(
        program.second,
        program.scenarios,
        program.size,
        bunch_size=settings.bunch_size,
        tolerance=settings.solver_tolerance,
        time_limit=settings.time_limit,
    )


def _blockwise(
    oracle: Any, task: Callable[[Any], Any], blocks: Iterable[Any], search: Search
) -> Iterator[Any]:
    threads = 1 if getattr(oracle, "has_own_threads", False) else search.settings.workers
    return in_order(task, blocks, threads, search.clock)


def reactions(
    program: Program, x: Array, scenarios: Indices, search: Search, oracle: Oracle | None = None
) -> Iterator[tuple[Indices, Answers]]:
    """Blocks of the scenarios with their exact answers at x. Each is made only shortly before it is read."""
    solver = oracle or (
        IntegerOracle(program, search) if program.has_integer_recourse else oracle_for(program, search)
    )
    blocks = (scenarios[run] for run in bunching.runs(len(scenarios), solver.block_size))
    return _blockwise(solver, lambda block: (block, solver.react(x, block)), blocks, search)


def scenario_values(
    program: Program, x: Array, search: Search, scenarios: Indices | None = None, bar: Progress | None = None
) -> Array:
    """Q_k(x), by default for every scenario."""
    scenarios = np.arange(program.scenarios.count) if scenarios is None else scenarios
    search.solves += len(scenarios)
    values = []
    for block, answers in reactions(program, x, scenarios, search):
        values.append(answers.values)
        if bar is not None:
            bar.count = int(block[-1]) + 1
    return np.concatenate(values)


class ScenarioPass:
    """The `Recourse` of an oracle. `groups` is their number, or the group of each possible scenario.

    `values` are those of the possible scenarios in the last pass, unless that ran on a cluster.
    """

    def __init__(
        self, oracle: Oracle, scenarios: Scenarios, groups: int | Indices, search: Search, client: Any = None
    ) -> None:
        possible = scenarios.possible
        self.labels = (
            groups if isinstance(groups, np.ndarray) else bunching.equal_groups(len(possible), groups)
        )
        self.oracle, self.search, self.groups = oracle, search, int(self.labels.max()) + 1
        self.bunches = bunching.bunches(
            possible, scenarios.probabilities[possible], self.labels, oracle.block_size
        )
        self.values = np.zeros(0)
        self._cluster = None if client is None else Cluster(client, oracle, self.bunches)

    def evaluate(self, proposal: Proposal) -> Evaluation:
        x, search = proposal.x, self.search
        if self._cluster is not None:
            search.choices["workers"] = "Dask"
            search.solves += len(self.labels)
            return bunching.evaluation(self._cluster.map(_summed, x, search), x)
        sums, values, kept = zip(
            *_blockwise(self.oracle, partial(self._solved, x), self.bunches, search), strict=True
        )
        self.values = np.concatenate(values)
        search.solves += int(np.count_nonzero(~np.isnan(self.values)))
        return replace(bunching.evaluation(sums, x), reactions=None if kept[0] is None else np.vstack(kept))

    def _solved(self, x: Array, bunch: bunching.Bunch) -> tuple[bunching.BunchSum, Array, Array | None]:
        answer = self.oracle.solve(x, bunch.scenarios)
        y = (
            answer.y
            if isinstance(answer, Answers) and may_keep(len(self.labels) * answer.y.shape[1])
            else None
        )
        return bunching.bunch_sum(bunch, answer, x), answer.values, y


def _summed(oracle: RecourseOracle, bunch: bunching.Bunch, x: Array) -> bunching.BunchSum:
    """On a cluster only the sums travel."""
    return bunching.bunch_sum(bunch, oracle.solve(x, bunch.scenarios), x)
