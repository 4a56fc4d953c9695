"""Which scenarios a decision violates, in each group."""

from collections.abc import Callable

import numpy as np

from thesis_lib._engine.model.variables import Layout
from thesis_lib._engine.solvers.cones import Array
from thesis_lib.algorithms.protocols import Indices
from thesis_lib.chance.pools.slacks import EvaluatedSlacks, typical_of
from thesis_lib.chance.pools.tolerances import VIOLATION_TOLERANCE, has_large_offset
from thesis_lib.chance.restating.reactions import Reactions
from thesis_lib.chance.statement import Scenarios, Statement, is_random


class Violations:
    """Judges decisions on some scenarios. A decision is a vector in the order of `layout`."""

    def __init__(
        self, statement: Statement, scenarios: Scenarios, tick: Callable[[], None] = lambda: None
    ) -> None:
        self._statement, self._scenarios, self._tick = statement, scenarios, tick
        self.layout, self.count = Layout(statement.variables), len(next(iter(scenarios.values())))
        self._typical = typical_of(statement.scenarios)
        self._reactions = {
            number: Reactions(group.reactions, statement.recourse, scenarios)
            for number, group in enumerate(statement.groups)
            if group.reactions
        }

    def slacks(self, group: int, decision: Array, among: Indices | None = None) -> Array:
        """Relative slacks (scenarios, rows). The last row of a group with recourse is its shortfall."""
        parts = []
        if rows := self._statement.rows_in(group):
            chosen = slice(None) if among is None else among
            scenarios = {parameter: data[chosen] for parameter, data in self._scenarios.items()}
            slacks = EvaluatedSlacks(self.layout, 1.0, rows, scenarios, typical=self._typical)
            parts.append(slacks.scan(decision).slacks)
        if reactions := self._reactions.get(group):
            x = reactions.point(self.layout.unpack(decision))
            planes = reactions.own_cuts(x, np.arange(self.count) if among is None else among, self._tick)
            terms = planes * np.append(x, 1.0)
            parts.append((terms.sum(axis=1) / np.abs(terms).sum(axis=1).clip(1))[:, None])
        return np.hstack(parts)

    def violated(self, decision: Array, among: Indices | None = None) -> np.ndarray:
        """A table (groups of chance constraints, scenarios), for all scenarios or those `among` them."""
        groups = range(len(self._statement.chance_groups))
        table = np.zeros((len(groups), self.count if among is None else len(among)), bool)
        for group in groups if table.size else ():
            table[group] = (self.slacks(group, decision, among) > VIOLATION_TOLERANCE).any(axis=1)
        return table

    def worst_of_robust(self, decision: Array) -> Indices:
        """For each violated row that must hold in every scenario, the scenario that violates it most."""
        if not self._statement.groups[-1].is_robust:
            return np.empty(0, np.intp)
        slacks = self.slacks(len(self._statement.groups) - 1, decision)
        return np.unique(slacks.argmax(axis=0)[slacks.max(axis=0) > VIOLATION_TOLERANCE])


def recourse_obstacle(statement: Statement) -> str:
    """Why a solver cannot tell which scenarios have a reaction, or ""."""
    parts = [part for group in statement.groups for part in group.reactions]
    for parameter, data in statement.scenarios.items():
        if any(is_random(part, {parameter: data}) for part in parts) and has_large_offset(data):
            return (
                f"the scenarios of {parameter.name()} differ by too little of their size for a solver to "
                "tell which have a recourse. Subtract their common offset."
            )
    return ""
