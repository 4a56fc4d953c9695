"""Chance constraints with recourse: a scenario holds if some reaction satisfies its constraints.

The decisions that a scenario can react to form a convex set, which feasibility cuts bound from outside. So
the problem is solved on the cuts found so far, by any method. If every scenario that meets the cuts has a
reaction, the solution stands, and so does a bound. Otherwise there are new cuts to solve with.
"""

from dataclasses import replace
from itertools import count

import cvxpy as cp
import numpy as np

from thesis_lib._base.clock import Clock
from thesis_lib._base.scenario_data import ScenarioData
from thesis_lib._engine.model.variables import Layout
from thesis_lib.chance.options import Options
from thesis_lib.chance.restating import results
from thesis_lib.chance.restating.cuts import CommonCuts, FeasibilityCuts, OwnCuts
from thesis_lib.chance.restating.reactions import Reactions
from thesis_lib.chance.result import ChanceResult
from thesis_lib.chance.statement import Statement

_MOST_ROUNDS = 12  # Of a heuristic removal, which may never choose the same scenarios twice.
_CHECKED_REACTIONS = 10_000  # Spent on the rows of the trade-off before the last.


class RecourseSolver:
    """Keeps its cuts for as long as it is asked about the same scenarios."""

    def __init__(self, solve: results.Solver, clock: Clock) -> None:
        self._solve, self._clock = solve, clock
        self._scenarios: object = None
        self._cuts: dict[int, FeasibilityCuts] = {}
        self._latest: ChanceResult | None = None  # These two remain when a limit or Ctrl-C ends the work.
        self._best: ChanceResult | None = None

    def __call__(self, statement: Statement, options: Options) -> ChanceResult:
        if not statement.recourse:
            return self._solve(statement, options)
        self._prepare(statement)
        self._best = None
        with self._clock.running():
            result = self._settled(statement, options.without_removals())
            if not options.removals or result.status == "unbounded":
                return result
            self._best = result._without_bound()
            return self._with_removals(self._best, statement, options)
        status = self._clock.stopped_by or "time_limit"
        if self._best is not None and np.isfinite(self._best.objective):
            # It is optimal for the scenarios that it keeps, and "auto" claims no more than that.
            has_ended = status == "time_limit" and options.is_patient and not options.is_exact
            return replace(self._best, status="optimal" if has_ended else status)
        if self._latest is None:
            raise KeyboardInterrupt  # It came before the first model had been compiled.
        return results.without_solution(self._best or self._latest._without_bound(), status)

    def _with_removals(self, best: ChanceResult, statement: Statement, options: Options) -> ChanceResult:
        """Choose the removals on the cuts, and add cuts, until a choice needs none or is good enough."""
        for rounds in count(1):
            result = self._on_cuts(statement, options)
            # Fewer cuts allow more decisions, so the bound holds even if the solution does not.
            unchecked = results.without_solution(result, result.status)
            self._best = best = results.better_of(unchecked, best, statement)
            self._clock.check()
            if not self._learns_from(result, statement, options):
                best = results.better_of(best, self._with_checked_rows(result, statement), statement)
                return replace(best, status=result.status) if options.is_exact else best
            if np.isfinite(result.objective):
                # Cuts are found far more cheaply while the choice of scenarios stays as it is.
                final = self._settled(results.excusing(statement, result), options.without_removals())
                if final.status == "optimal":
                    found = results.ending_on(results.with_rows(result, [-1]), final, statement)
                    self._best = best = results.better_of(best, replace(found, status="optimal"), statement)
            is_spent = rounds >= _MOST_ROUNDS and not options.is_patient
            if best.status == "optimal" and (is_spent or best.gap <= (options.gap or 0.0)):
                break
        return best

    def _prepare(self, statement: Statement) -> None:
        if statement.scenarios is not self._scenarios:
            self._scenarios = statement.scenarios
            for number, group in enumerate(statement.groups):
                if group.reactions:
                    reactions = Reactions(group.reactions, statement.recourse, statement.scenarios)
                    kind = CommonCuts if reactions.is_fixed else OwnCuts
                    self._cuts[number] = kind(reactions, self._clock.check)

    def _settled(self, statement: Statement, options: Options) -> ChanceResult:
        while self._learns_from(result := self._on_cuts(statement, options), statement, options):
            pass
        return result

    def _on_cuts(self, statement: Statement, options: Options) -> ChanceResult:
        rows, row_groups, data = list(statement.rows), list(statement.row_groups), dict(statement.scenarios)
        for group, cuts in self._cuts.items():
            row, added = cuts.restated()
            rows.append(row)
            row_groups.append(group)
            data |= added
        relaxed = replace(statement, rows=rows, row_groups=row_groups, scenarios=ScenarioData(data))
        self._latest = self._solve(relaxed, options)
        # A search for removals ends a little before its time limit, which leaves time to check its answer.
        if self._latest.status == "interrupted" or not options.is_patient or not options.removals:
            results.pass_on_stop(self._latest)
        return self._latest

    def _learns_from(self, result: ChanceResult, statement: Statement, options: Options) -> bool:
        """Whether the result gives new cuts. An unbounded one is asked for them in growing boxes."""
        if result.status != "unbounded":
            return self._refined(result, statement)
        sizes = [cuts.reactions.scales.max(initial=1.0) for cuts in self._cuts.values()]
        x = Layout(statement.variables).expression()
        for radius in max(sizes) * np.array([1e1, 1e3, 1e6]):
            boxed = replace(statement, constraints=[*statement.constraints, cp.abs(x) <= radius])
            result = self._on_cuts(boxed, options)
            results.pass_on_stop(result)
            if self._refined(result, statement):
                return True
        return False

    def _refined(self, result: ChanceResult, statement: Statement) -> bool:
        if not np.isfinite(result.trade_off["objective"].iloc[-1]):
            return False
        values = {variable: result.values(variable)[-1] for variable in statement.seen_variables}
        return sum(cuts.refine(values) for cuts in self._cuts.values()) > 0

    def _with_checked_rows(self, result: ChanceResult, statement: Statement) -> ChanceResult:
        """The earlier rows of the trade-off rest on the cuts too. Those that pass a check are kept."""
        last = len(result.trade_off) - 1
        checked = min(last, max(_CHECKED_REACTIONS // statement.count, 2))
        rows = np.linspace(0, last, checked, endpoint=False).astype(int).tolist()
        values = [{v: result.values(v)[row] for v in statement.seen_variables} for row in rows]
        passed = [
            row
            for row, at in zip(rows, values, strict=True)
            if np.isfinite(result.trade_off["objective"].iloc[row])
            and not any(cuts.misses(at) for cuts in self._cuts.values())
        ]
        return results.with_rows(result, [*passed, last])
