"""The methods for a conic model, and what "auto" chooses among them."""

from typing import TYPE_CHECKING

import numpy as np

from thesis_lib.errors import InputError, SolverError
from thesis_lib.solvers import clarabel
from thesis_lib.two_stage.conic.extensive import ACCEPTED_ERROR, solve_program, wait_and_see_solutions
from thesis_lib.two_stage.conic.master import ConicMaster
from thesis_lib.two_stage.decomposition import decompose
from thesis_lib.two_stage.linear import dispatch
from thesis_lib.two_stage.passes import ScenarioPass, scenario_values
from thesis_lib.two_stage.protocols import FirstStage, Stabilization
from thesis_lib.two_stage.search import Search
from thesis_lib.two_stage.settings import Settings
from thesis_lib.two_stage.stabilization import Level, Retreat, Unstabilized

if TYPE_CHECKING:
    from thesis_lib.two_stage.conic.model import ConicModel


def solve(model: "ConicModel", settings: Settings, search: Search) -> None:
    if not settings.relax:
        refuse_integer_recourse(model)
        refuse_integer_first_stage(model.first_stage)
    if settings.method == "extensive":
        _extensive(model, search)
    else:
        _decomposed(model, settings, search)
    if search.status in ("infeasible", "unbounded") and search.scenario is None:
        _find_the_cause(model, settings, search)


def stabilization_for(method: str) -> Stabilization:
    if method in ("trust_region", "regularized"):
        return Retreat(dispatch.stabilization(method))
    return Retreat(Unstabilized() if method == "benders" else Level())


def refuse_integer_recourse(model: "ConicModel") -> None:
    if model.has_integer_recourse:
        raise InputError(
            "second_stage has integer Variables in a nonlinear model, which neither HiGHS nor Clarabel "
            "solves. Make both stages linear, or pass relax=True to drop the integrality."
        )


def refuse_integer_first_stage(first_stage: FirstStage) -> None:
    if first_stage.integer.any():
        raise InputError(
            "first_stage has integer Variables, so its master problem must be linear. Move its nonlinear "
            'terms and constraints to second_stage, and use a method other than "extensive".'
        )


def _decomposed(model: "ConicModel", settings: Settings, search: Search) -> None:
    method = "level" if settings.method == "auto" else settings.method
    oracle = model.oracle(settings)
    bunches = -(-len(model.active) // (settings.bunch_size or 1))
    recourse = ScenarioPass(oracle, model.probabilities, settings.groups(bunches))
    first = model.first_stage
    master = ConicMaster(first.program, first.size, recourse.groups)
    search.choices.update(method=method, bunch_size=oracle.bunch_size)
    decompose(model, master, recourse, stabilization_for(method), settings, search)


def _extensive(model: "ConicModel", search: Search) -> None:
    search.choices["method"] = "extensive"
    search.check_limits()
    program = model.extensive_form(model.active, model.probabilities[model.active])
    outcome = solve_program(program, search, scale=len(model.active))
    if outcome.status in ("infeasible", "unbounded"):
        return search.conclude(outcome.status)
    if not outcome.is_solved(ACCEPTED_ERROR):
        raise SolverError(
            f'Clarabel could not solve the extensive form (it said: {outcome.detail}). Try method="auto".'
        )
    search.offer(outcome.x[: model.first_stage.size], outcome.objective)
    search.raise_lower(min(outcome.objective, outcome.dual_objective))
    search.record("extensive", outcome.objective)
    if search.converged:
        search.conclude("optimal")
    else:
        search.conclude("iteration_limit", "The gap asked for is below the accuracy that Clarabel reached.")


def _find_the_cause(model: "ConicModel", settings: Settings, search: Search) -> None:
    """Name the first stage, or a scenario that is infeasible or unbounded on its own."""
    first, status = model.first_stage, search.status
    assert status is not None
    if status == "infeasible":
        if clarabel.solve(first.program).status == "infeasible":
            return search.conclude(status, "The first stage's own constraints cannot be met.")
        values, _ = wait_and_see_solutions(first.program, model.template, first.size, model.active, search)
        guilty, note = model.active[values == np.inf], "No first-stage decision suits this scenario."
    else:
        program = model.extensive_form(model.active, model.probabilities[model.active])
        x = clarabel.solve(program.without_objective()).x[: first.size]
        values = scenario_values(model.oracle(settings), x, search)[model.active]
        guilty, note = model.active[values == -np.inf], "The second stage is unbounded."
    if len(guilty):
        search.notes = [kept for kept in search.notes if not kept.startswith("No first-stage decision")]
        search.conclude(status, note, int(guilty[0]))
