"""Why a two-stage problem is infeasible or unbounded."""

from dataclasses import replace

import numpy as np

from thesis_lib._engine.model.diagnosis.table import (
    Diagnosis,
    nothing_found,
    unexplained,
    when_feasible,
    why_infeasible,
    why_unbounded,
)
from thesis_lib._engine.two_stage.models.cvxpy_model import OracleModel
from thesis_lib._engine.two_stage.models.model import Model
from thesis_lib._engine.two_stage.settings import Settings
from thesis_lib._engine.two_stage.solving import solved
from thesis_lib.errors import SolverError

ROUGH_GAP = 0.01  # Any finite bound on the relaxation shows that the problem is bounded.


def diagnosis(model: Model, settings: Settings) -> Diagnosis:
    """Elastic programs settle feasibility. Only a feasible problem is solved, to see if it is bounded."""
    written = model.named()
    found = why_infeasible(written, "The first stage's own constraints", progress=settings.progress)
    if found is not None:
        return found
    try:
        search = solved(model, replace(settings, relax=True, gap=ROUGH_GAP))
    except SolverError:
        if isinstance(model, OracleModel):
            raise
        return when_feasible(written, "failed")
    status = str(search.status)
    blamed = np.array([] if search.scenario is None else [search.scenario], np.intp)
    if isinstance(model, OracleModel) and status in ("infeasible", "unbounded"):
        cause = "unbounded" if status == "unbounded" else "scenario" if len(blamed) else "conflict"
        message = " ".join([*search.notes, "The constraints are inside the oracle, so none can be named."])
        return unexplained(written, cause, blamed, "the oracle", np.nan, message)
    if isinstance(model, OracleModel) and status != "interrupted":
        return nothing_found(status)
    if status == "unbounded" and len(blamed):
        return why_unbounded(written, blamed, decision_is_fixed=True)
    return when_feasible(written, status)
