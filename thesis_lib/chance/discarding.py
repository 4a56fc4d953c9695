"""The loop of `algorithms.discarding` on a `Pool`, with each removal recorded in the run's path."""

from collections.abc import Iterator

from thesis_lib.algorithms import discarding
from thesis_lib.algorithms.chance_protocols import Outcome
from thesis_lib.algorithms.discarding import Removal
from thesis_lib.chance.budget import Budget
from thesis_lib.chance.pooling import Pool
from thesis_lib.chance.run import Run

Rule = discarding.Rule[Pool, Budget]


def removals(pool: Pool, incumbent: Outcome, budget: Budget, rule: Rule) -> Iterator[Removal]:
    """Each removal in turn, until the budget is spent or the rule finds none."""
    return discarding.removals(pool, incumbent, budget, rule, pool.gamma)


def discard(run: Run, incumbent: Outcome, budget: Budget, rule: Rule) -> Budget:
    """Extend the path while validation allows. Returns the part of the budget that it may allow."""
    path, following = run.path, removals(run.pool, incumbent, budget, rule)
    if run.validation:
        run.validation.start_screening()
    run.show_answer()
    while removal := next(following, None):
        scenarios, outcome = removal
        step = run.step(scenarios[-1], outcome)
        if step.violation > run.highest_violation:  # Fewer of these scenarios may still pass.
            allowed = [*path.removed, *scenarios[:-1]]
            budget = budget.at_most(budget.limits - budget.room(allowed))
            if len(scenarios) == 1:
                break
            following = removals(run.pool, run.pool.solve(path.removed), budget, rule)
            continue
        path.extend(scenarios, step)
        run.show_answer()
        if step.z is None:
            path.status = "unbounded"
            path.message = f"The objective is unbounded once scenario {step.scenario} is removed."
    return budget
