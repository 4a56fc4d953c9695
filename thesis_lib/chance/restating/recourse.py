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
from thesis_lib.chance.answer import Answer, Solver, better_of, excusing
from thesis_lib.chance.options import Options
from thesis_lib.chance.restating.cuts import CommonCuts, FeasibilityCuts, OwnCuts
from thesis_lib.chance.restating.reactions import Reactions
from thesis_lib.chance.statement import Statement

_MOST_ROUNDS = 12  # Of a heuristic removal, which may never choose the same scenarios twice.
_CHECKED_REACTIONS = 10_000  # Spent on the rows of the trade-off before the last.


class RecourseSolver:
    """Keeps its cuts for as long as it is asked about the same scenarios."""

    def __init__(self, solve: Solver, clock: Clock) -> None:
        self._solve, self._clock = solve, clock
        self._scenarios: object = None
        self._cuts: dict[int, FeasibilityCuts] = {}
        self._latest: Answer | None = None  # These two remain when a limit or Ctrl-C ends the work.
        self._best: Answer | None = None

    def __call__(self, statement: Statement, options: Options) -> Answer:
        if not statement.recourse:
            return self._solve(statement, options)
        self._prepare(statement)
        self._best = None
        with self._clock.running():
            answer = self._settled(statement, options.without_removals())
            if not options.removals or answer.status == "unbounded":
                return answer
            self._best = answer.without_bound()
            return self._with_removals(self._best, statement, options)
        status = self._clock.stopped_by or "time_limit"
        if self._best is not None and np.isfinite(self._best.objective):
            # It is optimal for the scenarios that it keeps, and "auto" claims no more than that.
            has_ended = status == "time_limit" and options.is_patient and not options.is_exact
            return replace(self._best, status="optimal" if has_ended else status)
        if self._latest is None:
            raise KeyboardInterrupt  # It came before the first model had been compiled.
        return (self._best or self._latest.without_bound()).without_solution(status)

    def _with_removals(self, best: Answer, statement: Statement, options: Options) -> Answer:
        """Choose the removals on the cuts, and add cuts, until a choice needs none or is good enough."""
        for rounds in count(1):
            answer = self._on_cuts(statement, options)
            # Fewer cuts allow more decisions, so the bound holds even if the solution does not.
            unchecked = answer.without_solution(answer.status)
            self._best = best = better_of(unchecked, best, statement)
            self._clock.check()
            if not self._learns_from(answer, statement, options):
                best = better_of(best, self._with_checked_rows(answer, statement), statement)
                return replace(best, status=answer.status) if options.is_exact else best
            if np.isfinite(answer.objective):
                # Cuts are found far more cheaply while the choice of scenarios stays as it is.
                final = self._settled(excusing(statement, answer), options.without_removals())
                if final.status == "optimal":
                    found = answer.with_only([-1]).ending_on(final, statement)
                    self._best = best = better_of(best, replace(found, status="optimal"), statement)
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

    def _settled(self, statement: Statement, options: Options) -> Answer:
        while self._learns_from(answer := self._on_cuts(statement, options), statement, options):
            pass
        return answer

    def _on_cuts(self, statement: Statement, options: Options) -> Answer:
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
            self._latest.pass_on_stop()
        return self._latest

    def _learns_from(self, answer: Answer, statement: Statement, options: Options) -> bool:
        """Whether the answer gives new cuts. An unbounded one is asked for them in growing boxes."""
        if answer.status != "unbounded":
            return self._refined(answer)
        sizes = [cuts.reactions.scales.max(initial=1.0) for cuts in self._cuts.values()]
        x = Layout(statement.variables).expression()
        for radius in max(sizes) * np.array([1e1, 1e3, 1e6]):
            boxed = replace(statement, constraints=[*statement.constraints, cp.abs(x) <= radius])
            answer = self._on_cuts(boxed, options)
            answer.pass_on_stop()
            if self._refined(answer):
                return True
        return False

    def _refined(self, answer: Answer) -> bool:
        if not np.isfinite(answer.trade_off["objective"].iloc[-1]):
            return False
        return sum(cuts.refine(answer.values_at(-1)) for cuts in self._cuts.values()) > 0

    def _with_checked_rows(self, answer: Answer, statement: Statement) -> Answer:
        """The earlier rows of the trade-off rest on the cuts too. Those that pass a check are kept."""
        last = len(answer.trade_off) - 1
        checked = min(last, max(_CHECKED_REACTIONS // statement.count, 2))
        rows = np.linspace(0, last, checked, endpoint=False).astype(int).tolist()
        passed = [
            row
            for row in rows
            if np.isfinite(answer.trade_off["objective"].iloc[row])
            and not any(cuts.misses(answer.values_at(row)) for cuts in self._cuts.values())
        ]
        return answer.with_only([*passed, last])
