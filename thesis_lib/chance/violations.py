"""Which scenarios a decision violates, in each group, and what that says of the probability."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from thesis_lib._engine.model.variables import Layout
from thesis_lib._engine.solvers.cones import Array
from thesis_lib.algorithms.protocols import Indices
from thesis_lib.chance.guarantees.formulas import clopper_pearson
from thesis_lib.chance.pools.slacks import EvaluatedSlacks, Scenarios, typical_of
from thesis_lib.chance.pools.tolerances import VIOLATION_TOLERANCE
from thesis_lib.chance.restating.reactions import Reactions
from thesis_lib.chance.statement import Statement


class _Interval(NamedTuple):
    probability: float
    low: float
    high: float


class Estimate(_Interval):
    """The share of scenarios violated, and the Clopper-Pearson interval for the probability.

    With named groups, these count the scenarios that violate any, and `groups` has an Estimate for each.
    """

    groups: dict[str, "Estimate"] = {}  # noqa: RUF012 (replaced, never changed)

    def __repr__(self) -> str:
        groups = f", groups={self.groups!r}" if self.groups else ""
        return f"{super().__repr__()[:-1]}{groups})"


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

    def estimate(self, decision: Array, confidence: float, probabilities: Array | None) -> Estimate:
        """With `probabilities` the scenarios are the distribution, and the interval is a point."""

        def of(violated: Any) -> Estimate:
            if probabilities is not None:
                return Estimate(*[float(probabilities @ violated)] * 3)
            count = int(violated.sum())
            return Estimate(count / self.count, *clopper_pearson(count, self.count, confidence))

        table, groups = self.violated(decision), self._statement.chance_groups
        jointly = of(table.any(axis=0))
        jointly.groups = {group.name: of(row) for group, row in zip(groups, table, strict=True) if group.name}
        return jointly
