"""A solve from its checked options to its verified answer.

`solve_plain` solves problem (4.2.4): one joint chance constraint, with a budget of removals. Any other model
is restated as that, in the order that `restating_solver` gives.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from thesis_lib._base.clock import Clock
from thesis_lib._engine.chance.answer import Answer, Solver, better_of, by_variable
from thesis_lib._engine.chance.extensions import solve_expectation, solve_groups, solve_with_margin
from thesis_lib._engine.chance.methods import METHODS
from thesis_lib._engine.chance.multipliers import duals_of
from thesis_lib._engine.chance.options import Options
from thesis_lib._engine.chance.recourse import RecourseSolver
from thesis_lib._engine.chance.removal_path import PathStep
from thesis_lib._engine.chance.run import Run
from thesis_lib._engine.chance.statement import Statement
from thesis_lib._engine.chance.verification import verified
from thesis_lib._engine.chance.violations import Violations


def solved(statement: Statement, options: Options) -> Answer:
    """The answer in the user's units. A limit or Ctrl-C leaves the best so far."""
    if not statement.extensions:
        return solve_plain(statement, options)
    clock = Clock(options.time_limit)
    solve = restating_solver(clock)
    has_quicker_pass = statement.recourse or (statement.has_random_objective and not options.has_functions)
    if options.is_patient and options.removals and has_quicker_pass:
        answer = _in_two_passes(solve, statement, options)
    else:
        answer = solve(statement, options)
    if options.validation:
        judge = Violations(statement, options.validation)
        vectors = answer.vectors(judge.layout)
        is_solved = np.isfinite(vectors).all(axis=1)
        shares = [judge.violated(x).any(axis=0).mean() for x in vectors[is_solved]]
        answer.trade_off.loc[is_solved, "violation"] = shares
    return replace(answer, seconds=clock.seconds)


def solve_plain(statement: Statement, options: Options) -> Answer:
    """Compile and scale the model, run the method, and verify its answer."""
    clock, method, statement = Clock(options.time_limit), METHODS[options.method], statement.flattened()
    model = statement.scaled(
        clock, may_set_aside=True, linearized=method.uses_tangents or statement.has_black_box
    )
    run = Run(statement, model, options, clock)
    run.carry_out(method.solve)
    return _answer_of(verified(run, method.solve))


def restating_solver(clock: Clock) -> Solver:
    """Takes out the expectation, the recourse, a margin and the groups in turn, all on one clock."""

    def in_time(statement: Statement, options: Options) -> Answer:
        seconds = np.inf if clock.remaining is None else clock.remaining
        return solve_plain(statement, replace(options, time_limit=seconds, validation=None))

    without_recourse = partial(solve_with_margin, partial(solve_groups, in_time))
    return partial(solve_expectation, RecourseSolver(without_recourse, clock))


def _in_two_passes(solve: Solver, statement: Statement, options: Options) -> Answer:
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


def _answer_of(run: Run) -> Answer:
    model, path, layout = run.model, run.path, run.model.layout
    steps = path.steps or [PathStep.without_solution(-1, 0.0)]
    points = np.array([np.full(len(model.cost), np.nan) if step.z is None else step.z for step in steps])
    objectives = model.cost_scale * (points @ model.cost) + model.offset
    if not np.isnan(path.objective):
        objectives[-1] = path.objective
    infinite = {"infeasible": np.inf, "unbounded": -np.inf}.get(path.status)
    ever_removed = [*path.put_back, *(step.scenario for step in steps[1:])]
    trade_off = {
        "removals": np.arange(len(steps)) if len(steps) > 1 else [len(path.removed) + len(path.put_back)],
        "scenario": [step.scenario for step in steps],
        "objective": objectives,
        "violation": [step.violation for step in steps],
        "seconds": [step.seconds for step in steps],
    }
    return Answer(
        status=path.status,
        objective=float(objectives[-1] if infinite is None else infinite * np.sign(model.cost_scale)),
        bound=float(_bound_of(run, objectives[-1])),
        max_violation=path.max_violation,
        discarded=np.array(path.removed, np.intp),
        put_back=np.setdiff1d(ever_removed, path.removed).astype(np.intp),
        support=np.sort(steps[-1].support),
        trade_off=pd.DataFrame(trade_off),
        decisions=by_variable(layout, (points * model.column_scales)[:, : layout.size]),
        engine=run.engine,
        iterations=run.pool.iterations,
        seconds=run.clock.seconds,
        message=path.message,
        withheld=_unmet_premise(run),
        support_rank=run.statement.support_rank(model) if run.options.wants_rank else None,
        duals=duals_of(run),
    )


def _bound_of(run: Run, objective: float) -> float:
    """In the user's units. Without removals there is no choice, and the answer is its own bound."""
    model, path = run.model, run.path
    bound = path.bound
    if run.options.method == "cvar":
        return np.nan
    if not run.options.removals and path.status in ("optimal", "infeasible"):
        bound = np.inf
    if path.z is not None and bound >= model.cost @ path.z:
        return objective
    bound = model.cost_scale * bound + model.offset
    return objective if (bound - objective) * model.cost_scale > 0 else bound


def _unmet_premise(run: Run) -> str:
    """Every statement about the risk takes it that the kept scenarios hold."""
    if not run.path.missed:
        return ""
    is_own = run.options.delta is not None
    return (
        f"the solution violates {run.path.missed:,} of the scenarios that were kept, by up to "
        f"{run.path.max_violation:.3g}. "
        + ("Give a smaller delta." if is_own else "If the data have a large common offset, subtract it.")
    )
