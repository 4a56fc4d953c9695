"""The order in which a model is restated. Each layer solves its problem by calling the one below it."""

from dataclasses import replace
from functools import partial

import numpy as np

from thesis_lib._base.clock import Clock
from thesis_lib._engine.model.variables import Layout
from thesis_lib.chance.guarantees.sequence import solve_by_hold_out
from thesis_lib.chance.options import Options
from thesis_lib.chance.restating.expectation import solve_expectation
from thesis_lib.chance.restating.groups import solve_groups
from thesis_lib.chance.restating.margins import solve_with_margin
from thesis_lib.chance.restating.recourse import RecourseSolver
from thesis_lib.chance.restating.results import Solver, better_of, decisions_of
from thesis_lib.chance.result import ChanceResult
from thesis_lib.chance.statement import Statement
from thesis_lib.chance.violations import Violations


def solve_restated(solve_plain: Solver, statement: Statement, options: Options) -> ChanceResult:
    """`solve_plain` solves problem (4.2.4): one joint chance constraint, with a budget of removals."""
    clock = Clock(options.time_limit)

    def in_time(plain: Statement, own: Options) -> ChanceResult:
        seconds = np.inf if clock.remaining is None else clock.remaining
        return solve_plain(plain, replace(own, time_limit=seconds, validation=None))

    solve: Solver = partial(solve_groups, in_time)
    solve = partial(solve_with_margin, solve)
    solve = RecourseSolver(solve, clock)
    solve = partial(solve_expectation, solve)
    has_quicker_pass = statement.recourse or (
        statement.has_random_objective and not options.functions.are_given
    )
    if options.hold_out:
        result = solve_by_hold_out(solve, statement, options, clock)
    elif options.is_patient and options.removals and has_quicker_pass:
        result = _in_two_passes(solve, statement, options)
    else:
        result = solve(statement, options)

    layout = Layout(statement.variables)
    decisions = decisions_of(result, layout)
    is_solved = np.array([np.isfinite(decision).all() for decision in decisions])
    if options.validation and not options.hold_out:
        judge = Violations(statement, options.validation)
        shares = [judge.violated(x).any(axis=0).mean() for x in decisions[is_solved]]
        result.trade_off.loc[is_solved, "violation"] = shares
    layout.assign(decisions[-1] if is_solved[-1] else None)
    Layout(statement.recourse).assign(None)  # They have a value for each scenario, and so no single one.
    # The cuts of a recourse, or the solve without removals, know less of the sample than the options do.
    sample = replace(options.sample, variables=result._sample.variables, withheld=result._sample.withheld)
    return replace(result, method=options.method, seconds=clock.seconds, _sample=sample)


def _in_two_passes(solve: Solver, statement: Statement, options: Options) -> ChanceResult:
    """A modest effort first, and then the exact search for the time that is left.

    With recourse or a random objective, the exact search may have no good answer until it ends.
    """
    first = solve(statement, replace(options, is_first_pass=True))
    if first.status in ("time_limit", "interrupted", "unbounded") or first.gap <= (options.gap or 0.0):
        return first
    second = solve(statement, options)
    best = better_of(first, second, statement)
    if options.is_exact or second.status == "interrupted":
        return replace(best, status=second.status, message=second.message)
    return best
