"""The loop of `algorithms.discarding` for a `Run`: a first solution, and then each removal in its path.

If the scenarios cannot all hold, the first solution needs removals already. Two searches choose those
removals. One runs the discarding loop on the largest violation, until it reaches zero. The other minimizes
the sum of the violations and removes the largest, in shrinking batches (after Chinneck, 1996); it also works
where all scenarios tie, as for a classifier of overlapping classes.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain

import numpy as np
import scipy.sparse as sp

from thesis_lib._base.ranking import largest
from thesis_lib._engine.chance.options import RemovalBudget
from thesis_lib._engine.chance.pool import Pool
from thesis_lib._engine.chance.relaxations import solve_program
from thesis_lib._engine.chance.removal_rules import Greedy
from thesis_lib._engine.chance.run import Run
from thesis_lib._engine.chance.scaled_model import ScaledModel
from thesis_lib._engine.chance.slacks import Slacks, slacks_of
from thesis_lib._engine.model.cone_programs import with_columns
from thesis_lib._engine.solvers.cones import Array
from thesis_lib.algorithms import discarding
from thesis_lib.algorithms.discarding import Removal
from thesis_lib.algorithms.pooling import RelaxedSolution

PoolRule = discarding.RemovalRule[Pool, RemovalBudget]
_MOST_BATCHES = 60
_NOISE = 1e-7


def removals(
    pool: Pool, incumbent: RelaxedSolution, budget: RemovalBudget, rule: PoolRule
) -> Iterator[Removal]:
    """Each removal in turn, until the budget is spent or the rule finds none."""
    return discarding.removals(pool, incumbent, budget, rule, pool.gamma)


def discard(run: Run, incumbent: RelaxedSolution, budget: RemovalBudget, rule: PoolRule) -> RemovalBudget:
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


def first_solution(run: Run, *, greedily: bool) -> RelaxedSolution | None:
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


def _remove_until_feasible(run: Run, greedily: bool) -> RelaxedSolution | None:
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


def _by_largest_violation(run: Run, budget: RemovalBudget) -> Iterator[list[int]]:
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


def _by_total_violation(run: Run, budget: RemovalBudget) -> Iterator[list[int]]:
    """Sets whose removal seems to leave a solution."""
    model = run.statement.scaled(run.clock) if run.model.is_linearized else run.model
    slacks = slacks_of(run.statement, model)
    pooled = np.zeros((slacks.count, len(model.row_scales)), bool)
    is_removable = np.isin(np.arange(slacks.count), budget.affordable(np.arange(slacks.count)))
    removed: list[int] = []
    for _ in range(_MOST_BATCHES):
        prices = np.where(is_removable, 1.0, 1e3)
        prices[removed] = 0.0
        excess = _least_excess(model, slacks, prices, pooled, run.time_left)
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


def _least_excess(
    model: ScaledModel, slacks: Slacks, prices: Array, pooled: np.ndarray, time_left: Callable[[], float]
) -> Array | None:
    """Each scenario's violation s_i at the point of least total violation, or None if none is found.

        minimize  sum_i price_i s_i   subject to   the base constraints,   g_j(z, theta_i) <= s_i,   s >= 0.

    The mask `pooled` of pairs of a scenario and a row grows by those that turn out to be violated.
    """
    while True:
        scenarios, rows = np.nonzero(pooled & (prices > 0)[:, None])
        outcome, allowed = _solve_on(model, scenarios, rows, prices, time_left())
        if outcome.status != "optimal":
            time_left()
            return None
        scan = slacks.scan(outcome.z, slacks.count)
        scales = scan.sizes * model.row_scales
        values = scan.slacks * scales
        missing = np.where(pooled, -np.inf, values - allowed[:, None] - _NOISE * scales)
        worst = np.where(prices > 0, missing.max(axis=1), -np.inf)
        if worst.max() <= 0:
            return np.where(scan.slacks > _NOISE, values, 0.0).max(axis=1)
        chosen = largest(worst, min(int(np.count_nonzero(worst > 0)), len(rows) + 200))
        pooled[chosen, missing[chosen].argmax(axis=1)] = True


def _solve_on(
    model: ScaledModel, scenarios: np.ndarray, rows: np.ndarray, prices: Array, seconds: float
) -> tuple[RelaxedSolution, Array]:
    """The solution on these pairs, and each scenario's s."""
    program, heads = model.program_on(scenarios, rows)
    members, member = np.unique(scenarios, return_inverse=True)
    height, width = program.A.shape
    allowance = sp.csc_array((-np.ones(len(heads)), (heads, member)), (height, len(members)))
    extended = with_columns(replace(program, c=np.zeros(width)), allowance, prices[members])
    outcome = solve_program(extended, time_limit=seconds)
    allowed = np.zeros(len(prices))
    allowed[members] = outcome.z[width:]
    outcome.z = outcome.z[: len(model.cost)]
    return outcome, allowed
