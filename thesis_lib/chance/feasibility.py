"""Step 0 of discarding: a first solution, after removals if the scenarios cannot all hold.

Two searches choose those removals. One runs the discarding loop on the largest violation, until it reaches
zero. The other minimizes the sum of the violations and removes the largest, in shrinking batches (after
Chinneck, 1996); it also works where all scenarios tie, as for a classifier of overlapping classes.
"""

import warnings
from collections.abc import Iterator
from itertools import chain

import numpy as np

from thesis_lib.algorithms.chance_protocols import Outcome
from thesis_lib.chance.budget import Budget
from thesis_lib.chance.discarding import removals
from thesis_lib.chance.pools.excess import least_excess
from thesis_lib.chance.pools.slacks import slacks_of
from thesis_lib.chance.rules.greedy import Greedy
from thesis_lib.chance.run import Run

_MOST_BATCHES = 60


def first_solution(run: Run, *, greedily: bool) -> Outcome | None:
    """The solution from which to discard. If there is none, the path says why."""
    path = run.path
    outcome = run.solve_without(path.removed)
    if outcome.status == "infeasible" and run.options.removals:
        outcome = _remove_until_feasible(run, greedily) or outcome
    elif not path.steps:
        path.steps.append(run.step(-1, outcome))
    if outcome.status != "optimal":
        path.status = outcome.status
        return None
    if path.steps[-1].violation > run.highest_violation:
        path.message = (
            f"The first solution already violates {path.steps[-1].violation:.2%} of the validation "
            f"scenarios, more than epsilon={run.highest_violation:g}. Bring more scenarios."
        )
        warnings.warn(path.message, stacklevel=5)
        return None
    return outcome


def _remove_until_feasible(run: Run, greedily: bool) -> Outcome | None:
    path, count = run.path, run.statement.count
    if run.pool.solve(range(len(run.pool.kept))).status == "infeasible":
        path.message = "The constraints cannot be met even without the chance constraints."
        return None
    if run.statement.has_black_box:
        path.message = (
            "The scenarios cannot all hold. Removal might help, but a BlackBox needs a feasible start."
        )
        return None
    budget = run.budget.at_most(np.floor(run.highest_violation * count))
    searches = [_by_largest_violation(run, budget), _by_total_violation(run, budget)]
    for removed in chain(*(searches if greedily else reversed(searches))):
        outcome = run.solve_without(removed)
        if outcome.status != "infeasible":
            run.end_on(removed, outcome)
            path.message = f"The problem was infeasible until {len(removed):,} scenarios had been removed."
            return outcome
    path.message = (
        f"The scenarios cannot all hold, and no removal of up to {budget.limits.sum():,g} was found that "
        "changes that. Allow more removals; method='big_m' finds one or proves that there is none."
    )
    return None


def _by_largest_violation(run: Run, budget: Budget) -> Iterator[list[int]]:
    """Sets whose removal seems to leave a solution."""
    scales = (run.statement.scaled(run.clock) if run.model.is_linearized else run.model).row_scales
    usual = np.median(scales)
    is_alike = np.abs(np.log2(scales / usual)) <= 5  # Rows that seem to share a unit are compared in it.
    elastic = run.statement.elastic(1 / np.where(is_alike, usual, scales))
    model = elastic.scaled(run.clock, may_set_aside=True, linearized=run.model.is_linearized)
    pool = run.new_pool(elastic, model)
    removed: list[int] = []
    for scenarios, relaxed in removals(pool, pool.solve(), budget, Greedy()):
        removed = removed + scenarios
        if pool.model.objective(relaxed.z) < 1e-6:
            yield removed


def _by_total_violation(run: Run, budget: Budget) -> Iterator[list[int]]:
    """Sets whose removal seems to leave a solution."""
    model = run.statement.scaled(run.clock) if run.model.is_linearized else run.model
    slacks = slacks_of(run.statement, model)
    pooled = np.zeros((slacks.count, len(model.row_scales)), bool)
    is_removable = np.isin(np.arange(slacks.count), budget.affordable(np.arange(slacks.count)))
    removed: list[int] = []
    for _ in range(_MOST_BATCHES):
        prices = np.where(is_removable, 1.0, 1e3)
        prices[removed] = 0.0
        excess = least_excess(model, slacks, prices, pooled, run.time_left)
        if excess is None:
            return
        if not excess[prices > 0].any():
            yield [scenario for scenario in removed if excess[scenario] > 0]
            yield removed
            return
        removed = [scenario for scenario in removed if excess[scenario] > 0]
        worst = np.argsort(-excess * (prices == 1), kind="stable")[: np.count_nonzero(excess[prices == 1])]
        batch = budget.after(removed).first_of(worst)
        if not batch:
            return
        removed += batch[: len(batch) // 3 + 1]
