"""Chance constraints with recourse: a scenario holds if some reaction satisfies its constraints.

The decisions that a scenario can react to form a convex set, which feasibility cuts bound from outside. So
the problem is solved on the cuts found so far, by any method. If every scenario that meets the cuts has a
reaction, the solution stands, and so does a bound. Otherwise there are new cuts to solve with.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import count

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from thesis_lib._base.clock import Clock
from thesis_lib._base.scenario_data import ScenarioData
from thesis_lib._engine.chance.answer import Answer, Solver, better_of, excusing
from thesis_lib._engine.chance.options import Options
from thesis_lib._engine.chance.slacks import VIOLATION_TOLERANCE, Values
from thesis_lib._engine.chance.statement import Statement
from thesis_lib._engine.chance.violations import ScenarioRecourse
from thesis_lib._engine.model.variables import Layout
from thesis_lib._engine.solvers.cones import Array
from thesis_lib.algorithms.protocols import Indices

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
            answer = self._until_no_new_cuts(statement, options.without_removals())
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
                final = self._until_no_new_cuts(excusing(statement, answer), options.without_removals())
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
                    reactions = ScenarioRecourse(group.reactions, statement.recourse, statement.scenarios)
                    kind = CommonCuts if reactions.is_fixed else OwnCuts
                    self._cuts[number] = kind(reactions, self._clock.check)

    def _until_no_new_cuts(self, statement: Statement, options: Options) -> Answer:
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


_NOISE = 1e-8  # A coefficient this far below its cut's largest would only mislead the scaling.
_MOST_NEW_CUTS = 40

Restated = tuple[cp.Expression, dict[cp.Parameter, Array]]


class FeasibilityCuts(ABC):
    """`tick` is called between solves, and may raise to stop the work."""

    def __init__(self, reactions: ScenarioRecourse, tick: Callable[[], None]) -> None:
        self.reactions, self._tick = reactions, tick

    def refine(self, values: Values) -> bool:
        """Add cuts if some scenario has no reaction although it meets the present ones. True if so."""
        x = self.reactions.point(values)
        return any(self._add(x, *missed) for missed in self._missed(x))

    def misses(self, values: Values) -> bool:
        """Whether there is such a scenario."""
        return next(self._missed(self.reactions.point(values)), None) is not None

    def _missed(self, x: Array) -> Iterator[tuple[Indices, Array]]:
        known = self._largest(x)
        order = np.argsort(-known, kind="stable")  # What the cuts miss is most likely near their edge.
        for batch in self._batches(order[known[order] <= 100 * VIOLATION_TOLERANCE]):
            planes = self.reactions.own_cuts(x, batch, self._tick)
            missed = planes @ np.append(x, 1.0) > np.maximum(known[batch], 0) + VIOLATION_TOLERANCE
            if missed.any():
                yield batch[missed], planes[missed]

    @abstractmethod
    def restated(self) -> Restated:
        """The cuts as rows g <= 0, and the scenarios of the new Parameters in them."""

    @abstractmethod
    def _largest(self, x: Array) -> Array:
        """The value of each scenario's highest cut."""

    @abstractmethod
    def _batches(self, scenarios: Indices) -> list[Indices]: ...

    @abstractmethod
    def _add(self, x: Array, scenarios: Indices, planes: Array) -> bool: ...

    def _vector(self) -> cp.Expression:
        """(x, 1) in the user's Variables."""
        layout = self.reactions.layout
        return cp.hstack([layout.expression() / self.reactions.scales, 1.0] if layout.size else [np.ones(1)])


class CommonCuts(FeasibilityCuts):
    """For fixed recourse. A row of `_cuts` is a matrix K of `ScenarioRecourse.common_cut`, flattened."""

    def __init__(self, reactions: ScenarioRecourse, tick: Callable[[], None]) -> None:
        super().__init__(reactions, tick)
        self._theta = np.column_stack([reactions.theta, np.ones(len(reactions.theta))])
        self._sizes = np.abs(self._theta).mean(axis=0)
        self._cuts = sp.csr_array((0, (reactions.layout.size + 1) * len(self._sizes)))

    def restated(self) -> Restated:
        width, sources = self._cuts.shape[1], len(self._sizes)
        cuts = self._cuts if self._cuts.shape[0] else sp.csr_array(([-1.0], ([0], [width - 1])))
        used = np.unique(cuts.indices)
        column, source = np.divmod(used, sources)
        is_random, vector = source < sources - 1, self._vector()
        is_side = column == vector.size - 1
        terms, order, data = [], [], {}
        for chosen in map(np.flatnonzero, (~is_random, is_random & is_side, is_random & ~is_side)):
            if len(chosen):
                term = vector[column[chosen]]
                if is_random[chosen[0]]:
                    factor = cp.Parameter(len(chosen))
                    data[factor] = self._theta[:, source[chosen]]
                    term = factor if is_side[chosen[0]] else cp.multiply(factor, term)
                terms.append(term)
                order.append(used[chosen])
        # One product, so that the scenarios keep their few numbers and do not get one for each cut.
        return cuts[:, np.concatenate(order)] @ cp.hstack(terms), data

    def _largest(self, x: Array) -> Array:
        return self._values(self._cuts, x, slice(None)).max(axis=1, initial=-np.inf)

    def _batches(self, scenarios: Indices) -> list[Indices]:
        """A few scenarios show cuts that serve all, so only the last check is a full one."""
        return np.split(scenarios, 100 * 4 ** np.arange(8))

    def _add(self, x: Array, scenarios: Indices, planes: Array) -> bool:
        shortfalls, count = planes @ np.append(x, 1.0), self._cuts.shape[0]
        while len(scenarios) and self._cuts.shape[0] < count + _MOST_NEW_CUTS:
            worst = int(shortfalls.argmax())
            cut = self._cleaned(self.reactions.common_cut(x, scenarios[worst]))
            left = self._values(cut, x, scenarios)[:, 0] < 0.8 * shortfalls
            if not left[worst]:  # Otherwise the shortfall was a solver's noise.
                self._cuts = sp.vstack([self._cuts, cut], format="csr")
            left[worst] = False
            scenarios, shortfalls = scenarios[left], shortfalls[left]
        return self._cuts.shape[0] > count

    def _cleaned(self, matrix: sp.csr_array) -> sp.csr_array:
        entries = matrix.tocoo()
        sizes = np.abs(entries.data) * self._sizes[entries.col]
        kept = sizes > _NOISE * sizes.max(initial=0)
        places = (entries.row.astype(np.intp) * len(self._sizes) + entries.col)[kept]
        return sp.csr_array((entries.data[kept], (0 * places, places)), shape=(1, self._cuts.shape[1]))

    def _values(self, cuts: sp.csr_array, x: Array, scenarios: Indices | slice) -> Array:
        weights = cuts @ sp.kron(np.append(x, 1.0)[:, None], sp.eye_array(len(self._sizes)), format="csr")
        return self._theta[scenarios] @ weights.toarray().T


class OwnCuts(FeasibilityCuts):
    """For random recourse. Row j holds the j-th cut of each scenario, or -1 <= 0 if it has fewer."""

    def __init__(self, reactions: ScenarioRecourse, tick: Callable[[], None]) -> None:
        super().__init__(reactions, tick)
        count = len(reactions.theta)
        self._empty = np.tile(np.append(np.zeros(reactions.layout.size), -1.0), (count, 1, 1))
        self._planes, self._counts = self._empty.copy(), np.zeros(count, np.intp)

    def restated(self) -> Restated:
        planes = cp.Parameter(self._planes.shape[1:])
        return planes @ self._vector(), {planes: self._planes.copy()}

    def _largest(self, x: Array) -> Array:
        return (self._planes @ np.append(x, 1.0)).max(axis=1)

    def _batches(self, scenarios: Indices) -> list[Indices]:
        return [scenarios]

    def _add(self, x: Array, scenarios: Indices, planes: Array) -> bool:
        if self._counts[scenarios].max() == self._planes.shape[1]:
            self._planes = np.concatenate([self._planes, self._empty], axis=1)
        is_real = np.abs(planes) > _NOISE * np.abs(planes).max(axis=1, keepdims=True)
        self._planes[scenarios, self._counts[scenarios]] = planes * is_real
        self._counts[scenarios] += 1
        return bool((self._largest(x)[scenarios] > VIOLATION_TOLERANCE / 2).any())
