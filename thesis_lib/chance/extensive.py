"""All scenarios in one program (Kůdela 2019, equation 4.2.1): the reference for small samples."""

import numpy as np

from thesis_lib.algorithms.chance_protocols import Outcome
from thesis_lib.chance.model import Model
from thesis_lib.chance.pools.integer import solve_integer
from thesis_lib.chance.pools.relaxations import solve_program
from thesis_lib.chance.run import Run


def solve_extensive(run: Run) -> None:
    run.engine = "HiGHS" if run.model.is_polyhedral else "Clarabel"
    run.answer_with(lambda model: _solve(model, run.options.gamma, run.time_left()))


def _solve(model: Model, gamma: float, seconds: float) -> Outcome:
    applies = (
        np.ones((len(model.theta), len(model.row_scales)), bool) if model.exempt is None else ~model.exempt
    )
    scenarios, rows = np.nonzero(applies)
    if model.is_integer:
        outcome = solve_integer(*model.program_on(scenarios, rows), model.integer, seconds)
    else:
        outcome = solve_program(*model.program_on(scenarios, rows), time_limit=seconds)
    weights = np.bincount(scenarios[: len(outcome.multipliers)], outcome.multipliers)
    outcome.z = outcome.z[: len(model.cost)]
    outcome.support = np.flatnonzero(weights > gamma * weights.max(initial=0))
    return outcome
