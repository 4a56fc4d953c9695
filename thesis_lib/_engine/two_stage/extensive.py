"""The extensive form (2.3.1): all scenarios in one program, for HiGHS or Clarabel.

HiGHS takes a linear one as it is, and Clarabel a conic one without integers. If its numbers could fool the
branch and bound of HiGHS, or did, or if it is conic with integers, it goes to `solvers.mixed`. That rounds
each solution, solves again for the rest, and branches where this costs more.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from thesis_lib._base.clock import Clock, Stopped
from thesis_lib._engine.model.program import Program
from thesis_lib._engine.solvers import clarabel
from thesis_lib._engine.solvers.cones import ConeProgram
from thesis_lib._engine.solvers.external import Solver
from thesis_lib._engine.solvers.linear import LinearProgram, conic_multipliers
from thesis_lib._engine.solvers.mixed import MixedProgram, without_squares
from thesis_lib._engine.two_stage.models.model import needs_a_model
from thesis_lib._engine.two_stage.oracles.passes import reactions
from thesis_lib._engine.two_stage.search import Search
from thesis_lib._engine.two_stage.settings import Settings
from thesis_lib.algorithms.protocols import Array
from thesis_lib.errors import SolverError

ACCEPTED_ERROR = 1e-6
# Branch and bound on all scenarios at once is slow to find each one's best reaction, though at a given
# decision that is a small program. So under integer recourse, this share of a time limit is kept for those.
FOR_REACTIONS = 0.25


def solve_extensive(program: Program, settings: Settings, search: Search) -> None:
    """Leaves the search without a status if the bounds are not within the gap."""
    if program.oracle is not None:
        raise needs_a_model('method="extensive"')
    search.choices["method"] = "extensive"
    search.choices.pop("cut_groups", None)
    if settings.solver is not None:
        return _in_users_solver(program, settings.solver, search)
    if not program.has_integers and (settings.by_clarabel or not program.is_linear):
        return _in_clarabel(program, search)
    if program.has_integer_recourse and search.clock.remaining is not None and not program.means:
        solve_whole(program, search, share=1 - FOR_REACTIONS)
        if search.status is None:
            _improve_reactions(program, search)
    if search.status is None:
        solve_whole(program, search)
    if search.status is None:
        raise Stopped("time_limit")


def solve_whole(program: Program, search: Search, share: float = 1.0, **options: Any) -> None:
    """A linear or integer program, within a `share` of the time left. `options` are those of HiGHS.

    Leaves no status if that share, or a limit among the options, ends it.
    """
    search.check_limits()
    clock, form = search.clock.share(share), program.extensive_form()
    options = {"threads": search.settings.workers} | options
    integer = program.integer_variables[program.variables_of(len(program.scenarios.possible))]
    try:
        if program.is_linear:
            linear = LinearProgram.of(form, integer)
            if not linear.has_big_m() and _in_highs(program, form, linear, search, clock, options):
                return
        elif form.P is not None:
            x = np.nan_to_num(_solved_by_clarabel(form, search).x)
            form = without_squares(form, float(np.clip(x @ (form.P @ x) / 2, 1e-2, 1e8)))
        _in_mixed(program, form, np.pad(integer, (0, len(form.c) - len(integer))), search, clock, options)
    finally:
        search.record("extensive", search.upper, search.incumbent)


def _improve_reactions(program: Program, search: Search) -> None:
    """Give the best decision its true cost. If there is none yet, take that of the mean scenario."""
    x, scenarios = search.incumbent, program.scenarios
    if x is None:
        with search.auxiliary() as mean:
            solve_whole(program.with_scenarios(scenarios.mean()), mean, share=0.4)
        if (x := mean.incumbent) is None:
            return
    answers = [block for _, block in reactions(program, x, scenarios.possible, search)]
    search.solves += len(scenarios.possible)
    costs = np.concatenate([block.values for block in answers])
    if np.isfinite(costs).all():
        value = program.cost(x) + float(scenarios.probabilities[scenarios.possible] @ costs)
        search.offer(x, value, np.vstack([block.y for block in answers]))
        search.record("reactions", value, x)


def _in_users_solver(program: Program, solver: Solver, search: Search) -> None:
    search.check_limits()
    search.choices["solver"], form = solver.name, program.extensive_form()
    integer = program.integer_variables[program.variables_of(len(program.scenarios.possible))]
    outcome = solver.solve(form, integer, search.tolerance, search.clock.remaining)
    if outcome.status in ("infeasible", "unbounded"):
        return search.conclude(outcome.status)
    if outcome.x is not None:
        _offer(program, outcome.x, form.objective(outcome.x), search)
        if outcome.bound is not None:
            search.raise_lower(outcome.bound)
        elif outcome.status == "optimal":
            search.raise_lower(search.upper)
            search.notes.append(solver.note_on_trust)
    search.record("extensive", search.upper, search.incumbent)
    if search.converged:
        return search.conclude("optimal")
    search.clock.check()
    raise SolverError(f"{solver.name} stopped before it had closed the gap.")


def _in_clarabel(program: Program, search: Search) -> None:
    search.check_limits()
    form = program.extensive_form()
    outcome = _solved_by_clarabel(form, search)
    if outcome.status in ("infeasible", "unbounded"):
        return search.conclude(outcome.status)
    if not outcome.is_solved(ACCEPTED_ERROR):
        raise SolverError(
            f'Clarabel could not solve the extensive form (it said: {outcome.detail}). Try method="level".'
        )
    lower, upper = outcome.bounds(form)
    _offer(program, outcome.x, upper, search)
    search.raise_lower(lower)
    search.multipliers = program.by_stage(outcome.z)
    search.record("extensive", upper, outcome.x[: program.size])
    if search.converged:
        search.conclude("optimal")


def _solved_by_clarabel(form: ConeProgram, search: Search) -> clarabel.ConeSolution:
    """Within the search's time. "unbounded" is returned only for a program shown to be feasible."""
    tolerance = search.settings.solver_tolerance
    solve = partial(
        clarabel.solve_interruptibly, clock=search.clock, tolerance=tolerance, accept=30 * tolerance
    )
    outcome = solve(form)
    if outcome.status == "unbounded":
        feasibility = solve(form.without_objective())
        return outcome if feasibility.is_solved(ACCEPTED_ERROR) else feasibility
    return outcome


def _in_highs(
    program: Program,
    conic: ConeProgram,
    form: LinearProgram,
    search: Search,
    clock: Clock,
    options: dict[str, Any],
) -> bool:
    """Whether the answer stands once its integers are rounded."""
    gap, scale = search.tolerance, form.cost_scale(program.scenarios.probabilities)
    highs = replace(form, cost=scale * form.cost, offset=scale * form.offset).to_highs(
        mip_rel_gap=gap, mip_abs_gap=scale * gap, primal_feasibility_tolerance=form.tolerance(), **options
    )
    x, y = search.incumbent, search.reactions
    if x is not None and highs.is_integer:  # HiGHS tries to complete as much as is known.
        highs.set_start(x if y is None or len(x) < program.first.shape[1] else np.append(x, y))
    status, is_sound = "interrupted", True
    try:
        status = highs.solve_interruptibly(clock.remaining)
    finally:
        if status not in ("infeasible", "unbounded") and highs.has_run:
            search.raise_lower(highs.dual_bound / scale)
            if highs.has_solution:
                point = form.rounded(highs.x)
                is_sound = point is not None
                if point is not None:
                    _offer(program, point, form.offset + float(form.cost @ point), search)
    if status == "infeasible" and x is not None and highs.is_integer:
        return False
    if status == "optimal" and not highs.is_integer:
        search.multipliers = program.by_stage(conic_multipliers(conic, highs) / scale)
    if is_sound and status != "time_limit":
        search.conclude(status)
    return is_sound


def _in_mixed(
    program: Program,
    form: ConeProgram,
    integer: np.ndarray,
    search: Search,
    clock: Clock,
    options: dict[str, Any],
) -> None:
    mixed, offset = MixedProgram(form, integer.astype(float), clock.remaining), form.offset
    if mixed.relax() == "unbounded":
        return _unbounded_if_feasible(form, integer, search, clock)
    # Its gap is relative to the objective without the offset.
    share = (
        max(1.0, abs(mixed.bound + offset)) / max(1.0, abs(mixed.bound)) if np.isfinite(mixed.bound) else 1
    )
    try:
        status = mixed.solve(
            gap=search.settings.gap * min(share, 1) / 2, cutoff=search.upper - offset, **options
        )
    finally:
        if mixed.x is not None:
            _offer(program, mixed.x, mixed.value + offset, search)
        search.raise_lower(min(mixed.bound + offset, search.upper))
    if status != "time_limit":
        search.conclude("infeasible" if search.incumbent is None else "optimal")


def _unbounded_if_feasible(form: ConeProgram, integer: np.ndarray, search: Search, clock: Clock) -> None:
    status = MixedProgram(form.without_objective(), integer.astype(float), clock.remaining).solve()
    if status != "time_limit":
        search.conclude("unbounded" if status == "optimal" else "infeasible")


def _offer(program: Program, point: Array, value: float, search: Search) -> None:
    first = program.first.shape[1]
    own = program.second.shape[1] - program.size
    count = len(program.scenarios.possible)
    search.offer(point[: program.size], value, point[first : first + count * own].reshape(count, own))
