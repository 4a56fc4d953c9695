"""All scenarios in one program (Kůdela 2019, equation 4.2.1): the reference for small samples."""

import numpy as np

from thesis_lib._engine.solvers.cones import is_polyhedral
from thesis_lib.chance.model import Model
from thesis_lib.chance.pools.integer import solve_integer
from thesis_lib.chance.pools.relaxations import Outcome, solve_program
from thesis_lib.chance.run import Run


def solve_extensive(run: Run) -> None:
    run.engine = "HiGHS" if is_polyhedral(sum(run.model.blocks.cones, run.model.cones)) else "Clarabel"
    run.answer_with(lambda model: _solve(model, run.options.gamma, run.time_left()))


def _solve(model: Model, gamma: float, seconds: float) -> Outcome:
    cuts = model.all_cuts(dense=False)
    if model.is_integer:
        outcome = solve_integer(*model.program(cuts), model.steps, seconds)
    else:
        outcome = solve_program(*model.program(cuts), time_limit=seconds)
    weights = np.bincount(cuts.scenarios[: len(outcome.multipliers)], outcome.multipliers)
    outcome.z = outcome.z[: len(model.cost)]
    outcome.support = np.flatnonzero(weights > gamma * weights.max(initial=0))
    return outcome
