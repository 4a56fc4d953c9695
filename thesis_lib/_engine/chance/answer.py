"""The answer to a `Statement`, in the user's units, and the ways in which a restated solve amends one."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from thesis_lib._base.clock import Stopped
from thesis_lib._engine.chance.options import Options
from thesis_lib._engine.chance.statement import Statement
from thesis_lib._engine.chance.violations import Violations
from thesis_lib._engine.model.variables import Layout
from thesis_lib._engine.solvers.cones import Array


def relative_distance(objective: float, bound: float) -> float:
    """The most that a better removal could gain, as a share of the objective."""
    if bound == objective:
        return 0.0
    distance = abs(objective - bound)
    return distance / abs(objective) if 0 < abs(objective) < np.inf else distance * np.inf


@dataclass(frozen=True, eq=False)
class Answer:
    """Fields that a `ChanceResult` has too mean the same as there."""

    status: str
    objective: float
    bound: float
    max_violation: float
    discarded: np.ndarray
    put_back: np.ndarray
    support: np.ndarray
    trade_off: pd.DataFrame
    decisions: dict[cp.Variable, Array]  # Each Variable's value at each row of `trade_off`, or NaN.
    engine: str
    iterations: int
    seconds: float
    message: str
    withheld: str  # The premise of a certificate that the answer does not meet.
    support_rank: int | None  # If the options ask for it.
    duals: Callable[[Any, int], Any] | None  # What finds a part of a constraint's `dual_value`.
    by_group: dict[str, np.ndarray] = field(default_factory=dict)  # What each named group discards.

    @property
    def gap(self) -> float:
        return relative_distance(self.objective, self.bound)

    def values_at(self, row: int) -> dict[cp.Variable, Array]:
        return {variable: values[row] for variable, values in self.decisions.items()}

    def vectors(self, layout: Layout) -> Array:
        """The decision at each row of the trade-off, in the order of `layout`."""
        padded = np.zeros((len(self.trade_off), layout.size + 1))
        for variable in layout.variables:
            padded[:, layout.columns(variable)] = self.decisions[variable]
        return padded[:, :-1]

    def discarded_by_group(self, statement: Statement) -> list[np.ndarray]:
        return [self.by_group.get(group.name, self.discarded) for group in statement.chance_groups]

    def pass_on_stop(self) -> None:
        """What stopped one solve stops those around it."""
        if self.status in ("time_limit", "interrupted"):
            raise Stopped(self.status)

    def with_decisions(self, statement: Statement, vectors: Array) -> "Answer":
        """With these decisions in its rows, valued by the statement's own objective."""
        layout, objectives = Layout(statement.variables), self.trade_off["objective"].to_numpy(copy=True)
        for row in np.flatnonzero(np.isfinite(vectors).all(axis=1)):
            is_repeated = row > 0 and np.array_equal(vectors[row], vectors[row - 1])
            objectives[row] = (
                objectives[row - 1] if is_repeated else statement.value(layout.unpack(vectors[row]))
            )
        return replace(
            self,
            objective=float(objectives[-1]) if np.isfinite(self.objective) else self.objective,
            trade_off=self.trade_off.assign(objective=objectives),
            decisions=by_variable(layout, vectors),
        )

    def with_only(self, rows: list[int]) -> "Answer":
        """With only these rows of its trade-off."""
        decisions = {variable: values[rows] for variable, values in self.decisions.items()}
        return replace(self, trade_off=self.trade_off.iloc[rows].reset_index(drop=True), decisions=decisions)

    def with_discarded(self, statement: Statement, by_group: list[np.ndarray]) -> "Answer":
        """With these scenarios discarded from each group of chance constraints."""
        jointly = np.array(list(dict.fromkeys(i for own in by_group for i in own.tolist())), np.intp)
        groups = zip(statement.chance_groups, by_group, strict=True)
        return replace(
            self,
            discarded=jointly,
            put_back=np.setdiff1d(np.append(self.put_back, self.discarded), jointly),
            by_group={group.name: own for group, own in groups if group.name},
        )

    def without_bound(self) -> "Answer":
        """For a solve whose model was not quite the user's."""
        return replace(self, bound=np.nan)

    def without_solution(self, status: str) -> "Answer":
        """For a solve that was stopped before its decision had been checked."""
        nothing, last = np.empty(0, np.intp), self.with_only([-1])
        return replace(
            last,
            status=status,
            objective=np.nan,
            max_violation=np.nan,
            discarded=nothing,
            put_back=nothing,
            support=nothing,
            trade_off=last.trade_off.assign(removals=0, scenario=-1, objective=np.nan),
            decisions={variable: np.nan * values for variable, values in last.decisions.items()},
            by_group=dict.fromkeys(self.by_group, nothing),
        )

    def ending_on(self, final: "Answer", statement: Statement) -> "Answer":
        """With the solution of `final`, which was made for the scenarios that this answer keeps."""
        violations = Violations(statement, statement.scenarios)
        vectors = self.vectors(violations.layout)
        vectors[-1] = final.vectors(violations.layout)[-1]
        removed = enumerate(self.discarded_by_group(statement))
        still = [own[violations.violated(vectors[-1], own)[group]] for group, own in removed]
        return replace(
            self.with_decisions(statement, vectors).with_discarded(statement, still),
            support=final.support,
            max_violation=final.max_violation,
            withheld=final.withheld,
            duals=final.duals,
        )


# A way to solve. One that restates the problem calls another.
Solver = Callable[[Statement, Options], Answer]


def by_variable(layout: Layout, vectors: Array) -> dict[cp.Variable, Array]:
    """The inverse of `Answer.vectors`."""
    return {variable: layout.values_of(variable, vectors) for variable in layout.variables}


def better_of(earlier: Answer, later: Answer, statement: Statement) -> Answer:
    """Of two answers to one problem, that with the better objective, with the tighter of their bounds.

    A tie goes to the later one.
    """
    sign = statement.sign
    old, new = (np.inf if np.isnan(one.objective) else sign * one.objective for one in (earlier, later))
    bound = np.minimum(np.fmax(sign * earlier.bound, sign * later.bound), min(old, new))
    return replace(earlier if old < new else later, bound=float(sign * bound))


def excusing(statement: Statement, answer: Answer) -> Statement:
    """The statement without the scenarios that the answer discards."""
    return replace(statement, excused=answer.discarded_by_group(statement))
