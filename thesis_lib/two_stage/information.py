"""What knowing the scenario is worth, and what planning for it is worth (section 2.4.1 of the thesis).

For a minimization WS <= RP <= EEV. EVPI = RP - WS and VSS = EEV - RP, with the signs reversed for a
maximization, so that neither is ever negative. EV itself can lie on either side of RP.
"""

import numpy as np
import pandas as pd

from thesis_lib._base.progress import Progress
from thesis_lib._engine.two_stage.methods import solve
from thesis_lib._engine.two_stage.models.model import Model
from thesis_lib._engine.two_stage.search import Search
from thesis_lib._engine.two_stage.solving import recourse_costs, scaled_near, solve_and_verify
from thesis_lib._engine.two_stage.starts import wait_and_see
from thesis_lib.algorithms.protocols import Array
from thesis_lib.errors import InputError, SolverError

MEANINGS = {
    "WS": "wait and see: each scenario known before deciding",
    "EV": "the optimum if the data were at their means",
    "RP": "recourse problem: the best single decision for all scenarios",
    "EEV": "expected result of the decision made for the means",
    "EVPI": "expected value of perfect information",
    "VSS": "value of the stochastic solution",
}


def expectation(probabilities: Array, costs: Array) -> float:
    """Infinite if a possible scenario is infeasible, whatever the others cost."""
    possible = probabilities > 0
    return np.inf if (costs[possible] == np.inf).any() else float(probabilities[possible] @ costs[possible])


def value_of_information(model: Model, recourse_problem: Search) -> pd.DataFrame:
    """The table, given the finished search for RP."""
    status, settings = recourse_problem.status, recourse_problem.settings.auxiliary()
    if status in ("infeasible", "unbounded"):
        raise InputError(f"The problem is {status}, so it has no EVPI or VSS. Call diagnose() to see why.")
    if status != "optimal":
        raise SolverError(f"The recourse problem ended with the status {status!r}. Ask for a wider gap.")
    search, mean = Search(settings), Search(settings)
    with Progress("EV, WS and EEV", "problems", 3, show=recourse_problem.settings.progress) as bar:
        solve_and_verify(model.expected_value(), mean)
        bar.count += 1
        scaled = scaled_near(model.program, recourse_problem.incumbent, search.clock)
        ws = scaled.units.cost * wait_and_see(scaled, solve, search)[0]
        rp, eev = recourse_problem.upper, np.nan
        bar.count += 1
        if mean.incumbent is not None:
            recourse = recourse_costs(model.program, mean.incumbent, search)
            eev = model.first_stage.cost(mean.incumbent) + expectation(
                model.program.scenarios.probabilities, recourse
            )
    sign = model.first_stage.sign
    values = [sign * ws, sign * mean.upper, sign * rp, sign * eev, *np.maximum([rp - ws, eev - rp], 0.0)]
    return pd.DataFrame({"value": values, "meaning": list(MEANINGS.values())}, index=list(MEANINGS))
