"""The rule that a user passes to `solve`."""

import numpy as np

from thesis_lib.algorithms.chance_protocols import Outcome
from thesis_lib.algorithms.discarding import Removal
from thesis_lib.chance.budget import Budget
from thesis_lib.chance.pooling import Pool
from thesis_lib.chance.run import Run
from thesis_lib.chance.steps import Numbering
from thesis_lib.errors import InputError


def own_rule(run: Run, pool: Pool, incumbent: Outcome, support: np.ndarray, budget: Budget) -> Removal:
    """The user's choice need not be a support scenario, but it must fit the budget."""
    step = run.as_shown(incumbent.z, pool.relaxation.cuts, support, is_feasible=True)
    scenario = run.options.functions.choice(step)
    if not len(budget.affordable(np.array([scenario]))):
        raise InputError(
            f"rule returned {Numbering(run.statement).named([scenario])[0]}, whose removal exceeds what is "
            "left of discard or epsilon. Every scenario in step.support fits."
        )
    return [scenario], pool.solve([*pool.removed, scenario])
