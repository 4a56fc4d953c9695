"""The reactions to a given decision, where measures in the first stage tie the scenarios together."""

from dataclasses import replace

from thesis_lib._engine.model.diagnosis.table import why_infeasible
from thesis_lib._engine.two_stage.models.measured_model import MeasuredModel
from thesis_lib._engine.two_stage.models.model import DECISION_TOLERANCE
from thesis_lib._engine.two_stage.responses import OptimalResponses, optimal_responses
from thesis_lib._engine.two_stage.settings import Settings
from thesis_lib._engine.two_stage.solving import solved
from thesis_lib.algorithms.protocols import Array
from thesis_lib.errors import InputError, SolverError


def joint_reactions(
    model: MeasuredModel, x: Array, settings: Settings
) -> tuple[MeasuredModel, OptimalResponses, float]:
    """The problem that is left once x is decided, its solution, and its cost.

    An optimal decision often meets its limits with no room at all. So if it fails, it may move by the
    tolerance that all given decisions have.
    """
    settings = replace(settings, relax=settings.relax or not model.program.has_integer_recourse)
    for share in (0.0, DECISION_TOLERANCE):
        search = solved(rest := model.at(x, share), settings)
        if search.status == "interrupted":
            raise KeyboardInterrupt
        if search.status == "optimal":
            return rest, optimal_responses(rest, search, settings), search.upper
    if search.status == "infeasible":
        found = why_infeasible(
            model.at(x, 0.0).named(), "The limits in first_stage", progress=settings.progress
        )
        cause = "" if found is None else found.attrs["message"]
        raise InputError(f"The decision cannot meet the problem's constraints on these scenarios. {cause}")
    raise SolverError(f"The search for the decision's reactions ended with the status {search.status!r}.")
