"""Reading and amending the result of a restated problem."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from thesis_lib._base.clock import Stopped
from thesis_lib._engine.model.variables import Layout
from thesis_lib._engine.solvers.cones import Array
from thesis_lib.chance.options import Options
from thesis_lib.chance.result import ChanceResult
from thesis_lib.chance.statement import Statement
from thesis_lib.chance.violations import Violations

Solver = Callable[[Statement, Options], ChanceResult]


def pass_on_stop(result: ChanceResult) -> None:
    """What stopped one solve stops those around it."""
    if result.status in ("time_limit", "interrupted"):
        raise Stopped(result.status)


def decisions_of(result: ChanceResult, layout: Layout) -> Array:
    """The decision at each row of the trade-off, in the order of `layout`."""
    padded = np.zeros((len(result.trade_off), layout.size + 1))
    for variable in layout.variables:
        padded[:, layout.columns(variable)] = result.values(variable)
    return padded[:, :-1]


def with_decisions(result: ChanceResult, statement: Statement, decisions: Array) -> ChanceResult:
    """The result with these decisions in its rows, valued by the statement's own objective."""
    layout, padded = Layout(statement.variables), np.pad(decisions, [(0, 0), (0, 1)])
    names = {v.id: result._names[v.id] for v in layout.variables if v.id in result._names}
    objectives = result.trade_off["objective"].to_numpy(copy=True)
    for row in np.flatnonzero(np.isfinite(decisions).all(axis=1)):
        is_repeated = row > 0 and np.array_equal(decisions[row], decisions[row - 1])
        objectives[row] = (
            objectives[row - 1] if is_repeated else statement.value(layout.unpack(decisions[row]))
        )
    return replace(
        result,
        objective=float(objectives[-1]) if np.isfinite(result.objective) else result.objective,
        trade_off=result.trade_off.assign(objective=objectives),
        _decisions={names[v.id]: padded[:, layout.columns(v)] for v in layout.variables if v.id in names},
        _names=names,
    )


def with_rows(result: ChanceResult, rows: list[int]) -> ChanceResult:
    """The result with only some rows of its trade-off."""
    return replace(
        result,
        trade_off=result.trade_off.iloc[rows].reset_index(drop=True),
        _decisions={name: values[rows] for name, values in result._decisions.items()},
    )


def with_discarded(result: ChanceResult, statement: Statement, by_group: list[np.ndarray]) -> ChanceResult:
    """The result with these scenarios discarded from each group of chance constraints."""
    jointly = np.array(list(dict.fromkeys(i for own in by_group for i in own.tolist())), np.intp)
    groups = zip(statement.chance_groups, by_group, strict=True)
    return replace(
        result,
        discarded=jointly,
        put_back=np.setdiff1d(np.append(result.put_back, result.discarded), jointly),
        _by_group={group.name: own for group, own in groups if group.name},
    )


def without_solution(result: ChanceResult, status: str) -> ChanceResult:
    """For a solve that was stopped before its decision had been checked."""
    nothing, last = np.empty(0, np.intp), with_rows(result, [-1])
    return replace(
        last,
        status=status,
        objective=np.nan,
        max_violation=np.nan,
        discarded=nothing,
        put_back=nothing,
        support=nothing,
        trade_off=last.trade_off.assign(removals=0, scenario=-1, objective=np.nan),
        _decisions={name: np.nan * values for name, values in last._decisions.items()},
        _by_group=dict.fromkeys(result._by_group, nothing),
    )


def better_of(earlier: ChanceResult, later: ChanceResult, statement: Statement) -> ChanceResult:
    """Of two results for one problem, that with the better objective, with the tighter of their bounds.

    A tie goes to the later one.
    """
    sign = statement.sign
    old, new = (np.inf if np.isnan(one.objective) else sign * one.objective for one in (earlier, later))
    bound = np.minimum(np.fmax(sign * earlier.bound, sign * later.bound), min(old, new))
    return replace(earlier if old < new else later, bound=float(sign * bound))


def excusing(statement: Statement, result: ChanceResult) -> Statement:
    """The statement without the scenarios that the result discards."""
    return replace(statement, excused=discarded_by_group(result, statement))


def discarded_by_group(result: ChanceResult, statement: Statement) -> list[np.ndarray]:
    return [result._by_group.get(group.name, result.discarded) for group in statement.chance_groups]


def ending_on(result: ChanceResult, final: ChanceResult, statement: Statement) -> ChanceResult:
    """The result with the solution of `final`, which was made for the scenarios that it keeps."""
    violations = Violations(statement, statement.scenarios)
    decisions = decisions_of(result, violations.layout)
    decisions[-1] = decisions_of(final, violations.layout)[-1]
    removed = enumerate(discarded_by_group(result, statement))
    still = [own[violations.violated(decisions[-1], own)[group]] for group, own in removed]
    result = with_discarded(with_decisions(result, statement, decisions), statement, still)
    result = replace(result, _sample=replace(result._sample, withheld=final._sample.withheld))
    return replace(result, support=final.support, max_violation=final.max_violation, _duals=final._duals)
