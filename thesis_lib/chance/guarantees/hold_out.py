"""The decisions that the hold-out certificate tests, from cautious to bold.

They are made from the training scenarios alone: first with tightened constraints if those scenarios are few,
then with more and more of them removed, and between two solutions along the line that joins them. A decision
is made only when its turn comes, but no test has any bearing on what it is.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from thesis_lib._base.clock import Clock
from thesis_lib._engine.chance.answer import Answer, Solver
from thesis_lib._engine.chance.options import Margin, Options
from thesis_lib._engine.chance.solving import restating_solver
from thesis_lib._engine.chance.statement import Statement
from thesis_lib._engine.chance.violations import Violations
from thesis_lib._engine.solvers.cones import Array
from thesis_lib.chance.guarantees.certification import HoldOut
from thesis_lib.errors import SolverError

_SPLIT_SEED = 20190612  # The split is shuffled, in case the scenarios come sorted, and always the same.
_MARGINS = (0.5, 1.0, 2.0, 4.0)  # In standard deviations of a row.
# The training scenarios to remove, as multiples of the share of violations that the test allows.
_BOLDNESS = (0.0, 0.4, 0.7, 0.9, 1.1, 1.35)
_BOLDNESS_OF_INTEGERS = (0.0, 0.3, 0.5, 0.65, 0.78, 0.9, 1.0, 1.12, 1.3)  # These have no line between them.
_CVAR_FACTOR = 2.7  # The CVaR at a level is exceeded about 1 / e times as often.
_STEPS_BETWEEN = 16


@dataclass(frozen=True)
class _Candidate:
    decision: Array
    source: Answer  # The nearest solve.
    removals: int
    violated: np.ndarray  # (groups, test scenarios)
    seconds: float


def solve_by_hold_out(
    statement: Statement, options: Options, split: HoldOut
) -> tuple[Answer, HoldOut | None]:
    """The best decision that passes the test, with the split that certifies it; or else one without."""
    clock = Clock(options.time_limit)
    solve = restating_solver(clock)
    tests = np.sort(np.random.default_rng(_SPLIT_SEED).permutation(split.size)[: split.set_aside])
    while True:
        sequence = _Sequence(solve, statement, options, clock, split, tests)
        passed = sequence.passed()
        if not passed:
            break
        values = [statement.sign * statement.value(sequence.layout.unpack(c.decision)) for c in passed]
        passed = passed[: int(np.nanargmin(values)) + 1]  # All are certified at once, so take the best.
        if not len(broken := sequence.judge().worst_of_robust(passed[-1].decision)):
            return replace(sequence.certified(passed), seconds=clock.seconds), split
        if clock.stopped_by:
            break
        tests = np.delete(tests, broken)
        split = replace(split, moved=split.set_aside - len(tests))
    return replace(sequence.uncertified(), seconds=clock.seconds), None


class _Sequence:
    def __init__(
        self,
        solve: Solver,
        statement: Statement,
        options: Options,
        clock: Clock,
        split: HoldOut,
        tests: np.ndarray,
    ) -> None:
        self._solve, self._statement, self._options, self._clock = solve, statement, options, clock
        self._split, self._tests, self._others = split, tests, np.setdiff1d(np.arange(split.size), tests)
        self._training = statement.on(self._others)
        self._test = Violations(statement, statement.on(tests).scenarios, clock.check)
        self.layout = self._test.layout
        self._solved: list[Answer] = []
        self._failed: _Candidate | None = None
        self._error: SolverError | None = None
        self._shares = split.allowed.clip(0) / split.tests  # Of violations that pass, in each group.

    def passed(self) -> list[_Candidate]:
        """The decisions before the first failure. A limit ends the sequence, and they stay certified."""
        passed = []
        with self._clock.running():
            for candidate in self._candidates():
                if (candidate.violated.sum(axis=1) > self._split.allowed).any():
                    self._failed = candidate
                    break
                passed.append(candidate)
        return passed

    def judge(self) -> Violations:
        """Of the test scenarios, whatever the clock says."""
        return Violations(self._statement, self._statement.on(self._tests).scenarios)

    # The sequence

    def _solves(self) -> Iterator[Answer]:
        for number, settings in enumerate(self._settings()):
            answer = self._attempt(settings)
            if answer is not None:
                if answer.status == "unbounded":
                    return
                if number == 0 and answer.status == "optimal":
                    yield from reversed(self._tightened(answer))
                yield answer
                answer.pass_on_stop()
        if self._error and not any(np.isfinite(answer.objective) for answer in self._solved):
            raise self._error

    def _settings(self) -> Iterator[Options]:
        count, options = self._training.count, self._options
        shares = self._shares * (_CVAR_FACTOR if options.method == "cvar" else 1.0)
        earlier = None
        for boldness in _BOLDNESS_OF_INTEGERS if self._statement.is_integer else _BOLDNESS:
            settings = options.for_candidate(np.minimum(boldness * shares, 1 - 1 / count), count)
            if earlier is None or (settings.limits, settings.epsilon) != (earlier.limits, earlier.epsilon):
                yield settings
            earlier = settings

    def _tightened(self, pooled: Answer) -> list[Answer]:
        """Ever more cautious solves, if a solution for all training scenarios might fail the test.

        Its risk is near s / count for s support scenarios, with a standard deviation near sqrt(s) / count.
        """
        count, solves = self._training.count, list[Answer]()
        support = 1 + (self._split.rank if self._statement.is_integer else len(pooled.support))
        if support + 4 * np.sqrt(support) < 0.7 * self._shares.min() * count:
            return solves
        at = pooled.values_at(-1)
        for deviations in _MARGINS:
            answer = self._attempt(
                self._options.for_candidate(0 * self._shares, count, Margin(deviations, at))
            )
            if answer is not None:
                answer.pass_on_stop()
            if answer is None or answer.status != "optimal":
                break
            solves.append(answer)
        return solves

    def _attempt(self, settings: Options) -> Answer | None:
        """A solve that fails leaves a hole in the sequence, which does the certificate no harm."""
        try:
            answer = self._solve(self._training, settings)
        except SolverError as error:
            self._error = error
            return None
        self._solved.append(answer)
        # An inaccurate solution may miss a constraint that the test does not look at.
        return None if answer.status == "inaccurate" else answer

    def _candidates(self) -> Iterator[_Candidate]:
        previous = None
        for answer in self._solves():
            decisions = answer.vectors(self.layout)
            solved = np.flatnonzero(np.isfinite(answer.trade_off["objective"]))
            # If the training scenarios cannot all hold, the first solution of a path is the most cautious.
            for row in (*solved[: previous is None], *solved[-1:]):
                x, removals = decisions[row], int(answer.trade_off["removals"].iloc[row])
                if previous is None or not np.array_equal(x, previous.decision):
                    candidate = _Candidate(x, answer, removals, self._test.violated(x), self._clock.seconds)
                    yield from self._between(previous, candidate) if previous else ()
                    yield (previous := candidate)

    def _between(self, first: _Candidate, last: _Candidate) -> Iterator[_Candidate]:
        """By convexity, the line keeps the constraints, and every scenario that holds at both its ends."""
        step, whole = last.decision - first.decision, self.layout.integer
        if np.abs(step[whole]).max(initial=0) > 1e-9:
            return
        doubtful = np.flatnonzero((first.violated | last.violated).any(axis=0))
        for share in np.arange(1, _STEPS_BETWEEN) / _STEPS_BETWEEN:
            x, violated = first.decision + share * step, np.zeros_like(first.violated)
            violated[:, doubtful] = self._test.violated(x, doubtful)
            removals = round(first.removals + share * (last.removals - first.removals))
            source = first.source if share < 0.5 else last.source
            yield _Candidate(x, source, removals, violated, self._clock.seconds)

    # The answer

    def certified(self, passed: list[_Candidate]) -> Answer:
        status = self._clock.stopped_by or "optimal"
        is_unbounded = self._failed is None and self._solved[-1].status == "unbounded"
        message = "With more removals the objective is unbounded, so the sequence ended." * is_unbounded
        return replace(self._answer(passed), status=status, message=message)

    def uncertified(self) -> Answer:
        if self._clock.stopped_by:
            if not self._solved:
                raise KeyboardInterrupt  # It came before the first model had been compiled.
            return self._solved[-1].without_solution(self._clock.stopped_by)
        if self._failed is not None:
            counts, allowed = self._failed.violated.sum(axis=1), self._split.allowed
            worst = int((counts - allowed).argmax())
            answer = self._answer([self._failed])
            reason = (
                f"Even the most cautious decision violates {counts[worst]:,} of {self._split.tests:,} test "
                f"scenarios, where {max(allowed[worst], 0):,} would pass."
            )
        else:  # The training scenarios gave no decision at all, and the whole sample tells why.
            shares = np.array(list(self._split.epsilons.values())) * (self._solved[-1].status != "unbounded")
            answer = self._solve(self._statement, self._options.for_candidate(shares, self._split.size))
            if answer.status != "optimal":
                return answer
            reason = f"On the training scenarios the problem is {self._solved[-1].status}."
        message = f"{reason} Bring more scenarios, or raise epsilon."
        warnings.warn(f"The decision is not certified. {message}", stacklevel=5)
        return replace(answer, status="uncertified", message=message)

    def _answer(self, candidates: list[_Candidate]) -> Answer:
        statement, last = self._statement, candidates[-1]
        violated = np.zeros((len(last.violated), statement.count), bool)
        violated[:, self._tests] = last.violated
        violated[:, self._others] = Violations(statement, self._training.scenarios).violated(last.decision)
        trade_off = {
            "removals": [candidate.removals for candidate in candidates],
            "scenario": -1,
            "objective": np.nan,
            "violation": [candidate.violated.any(axis=0).mean() for candidate in candidates],
            "seconds": [candidate.seconds for candidate in candidates],
        }
        answer = replace(
            last.source.without_bound(),
            discarded=np.empty(0, np.intp),
            put_back=np.empty(0, np.intp),
            support=self._others[last.source.support],
            trade_off=pd.DataFrame(trade_off),
            # No point between two solutions misses a convex constraint by more than they do.
            max_violation=max(candidate.source.max_violation for candidate in candidates),
            iterations=sum(solved.iterations for solved in self._solved),
        )
        answer = answer.with_discarded(statement, list(map(np.flatnonzero, violated)))
        return answer.with_decisions(statement, np.array([c.decision for c in candidates]))
