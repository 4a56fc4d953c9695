"""The extensive form (2.3.1): all scenarios in one program, for HiGHS or Clarabel."""

from dataclasses import replace

import numpy as np

from thesis_lib._base.clock import Stopped
from thesis_lib.errors import SolverError
from thesis_lib.solvers.cones import ConeProgram
from thesis_lib.two_stage.auto import is_continuous
from thesis_lib.two_stage.conic.extensive import ACCEPTED_ERROR, solve_program
from thesis_lib.two_stage.conic.model import ConicModel
from thesis_lib.two_stage.drivers.integer import solve_extensive_in_integers
from thesis_lib.two_stage.linear.conversion import as_cone_program
from thesis_lib.two_stage.linear.model import LinearModel
from thesis_lib.two_stage.protocols import Model
from thesis_lib.two_stage.search import Search
from thesis_lib.two_stage.settings import Settings
from thesis_lib.two_stage.stages.oracle_model import needs_a_model


def solve_extensive(model: Model, settings: Settings, search: Search) -> None:
    search.choices["method"] = "extensive"
    search.choices.pop("cut_groups", None)
    if isinstance(model, LinearModel | ConicModel) and not is_continuous(model, settings):
        solve_extensive_in_integers(model, search)
    elif isinstance(model, LinearModel) and settings.by_clarabel:
        _in_clarabel(model, as_cone_program(model.program.extensive_form()), model.program.first_size, search)
    elif isinstance(model, LinearModel):
        _in_highs(model, search)
    elif isinstance(model, ConicModel):
        program = model.extensive_form(model.active, model.probabilities[model.active])
        _in_clarabel(model, program, len(model.first_stage.program.c), search)
    else:
        raise needs_a_model('method="extensive"')


def _in_clarabel(model: Model, program: ConeProgram, first_columns: int, search: Search) -> None:
    """Leaves the search without a status if the bounds are not within the gap."""
    search.check_limits()
    outcome = solve_program(program, search)
    if outcome.status in ("infeasible", "unbounded"):
        return search.conclude(outcome.status)
    if not outcome.is_solved(ACCEPTED_ERROR):
        raise SolverError(
            f'Clarabel could not solve the extensive form (it said: {outcome.detail}). Try method="level".'
        )
    lower, upper = outcome.bounds(program)
    reactions = outcome.x[first_columns:].reshape(np.count_nonzero(model.probabilities), -1)
    search.offer(outcome.x[: model.first_stage.size], upper, reactions)
    search.raise_lower(lower)
    search.record("extensive", upper)
    if search.converged:
        search.conclude("optimal")


def _in_highs(model: LinearModel, search: Search) -> None:
    search.check_limits()
    program = model.program.extensive_form().relaxed()
    scale = program.cost_scale(model.probabilities)
    highs = replace(program, cost=scale * program.cost, offset=scale * program.offset).to_highs(
        primal_feasibility_tolerance=program.tolerance(), threads=search.settings.workers
    )
    status = "interrupted"
    try:
        status = highs.solve_interruptibly(search.clock.remaining)
    finally:
        if status not in ("infeasible", "unbounded") and highs.has_solution:
            x = highs.x + 0.0
            reactions = x[model.program.first_size :].reshape(np.count_nonzero(model.probabilities), -1)
            search.offer(x[: model.first_stage.size], highs.objective / scale, reactions)
        if status not in ("infeasible", "unbounded") and highs.has_run:
            search.raise_lower(highs.dual_bound / scale)
            search.record("extensive", search.upper)
    if status == "time_limit":
        raise Stopped(status)
    search.conclude(status)
