"""`method="auto"` and `method="big_m"`: a heuristic removal, and then the search for the best one.

The path is greedy where its trials are affordable, and goes in batches otherwise. Its end is improved by
exchanges, and `Proof` bounds what any removal could gain. Effort is estimated from the model's size and not
timed, so an answer can be repeated.
"""

from dataclasses import replace

import numpy as np

from thesis_lib.chance.best.proof import Proof
from thesis_lib.chance.best.random_search import RandomSearch
from thesis_lib.chance.best.search import Search
from thesis_lib.chance.discarding import discard
from thesis_lib.chance.feasibility import first_solution
from thesis_lib.chance.path import Path
from thesis_lib.chance.rules.batches import Batches
from thesis_lib.chance.rules.greedy import Greedy
from thesis_lib.chance.run import Run

# In the estimated seconds of `Pool.effort`.
_GREEDY_EFFORT = 2.0
_EXCHANGE_EFFORT = 0.5


def solve_auto(run: Run) -> None:
    if not run.options.removals:
        first_solution(run, greedily=False)
        return
    proof = Proof(run)
    needs_path = run.validation or run.checkpoint  # These look at every step.
    if proof.is_quick and not needs_path:
        _pool_once(run)
    elif run.model.is_integer and not needs_path and not run.model.is_linearized:
        _discard_on_relaxation(run, proof)
    else:
        _discard_and_exchange(run)
    proof.close_gap()


def solve_big_m(run: Run) -> None:
    """The best removal (Kůdela 2019, equation 4.2.7), which is "auto" with a gap of 0.

    The best set is not found one scenario at a time, so it has no path.
    """
    run.engine, run.highest_violation = "exact search", np.inf
    try:
        solve_auto(run)
    finally:
        run.path.steps = [replace(step, scenario=-1) for step in run.path.steps[-1:]]


def _pool_once(run: Run) -> None:
    outcome = run.solve_without([])
    run.path.steps.append(run.step(-1, outcome))
    run.path.status = outcome.status


def _discard_on_relaxation(run: Run, proof: Proof) -> None:
    """Choose the removals without integrality, since an integer program for each step costs too much."""
    _pool_once(run)
    if run.path.status == "unbounded":
        return
    relaxed = Run(run.statement, run.model.continuous(), replace(run.options, workers=1), run.clock)
    _discard_and_exchange(relaxed)
    proof.search.attempt(relaxed.path.removed)
    if run.path.status == "infeasible":
        run.path = Path()
        _discard_and_exchange(run)


def _discard_and_exchange(run: Run) -> None:
    incumbent = first_solution(run, greedily=False)
    if incumbent is None:
        return
    most = run.highest_violation * run.statement.count
    steps = min(run.options.removals, most) - len(run.path.removed)
    is_greedy = steps * run.pool.trials_effort(len(run.pool.support(incumbent))) <= _GREEDY_EFFORT
    rule: type[Greedy | Batches] = Greedy if is_greedy else Batches
    budget = run.budget if is_greedy else run.budget.at_most(most)
    budget = discard(run, incumbent, budget, rule(persistent=True))
    if run.path.status != "optimal":
        return
    search = Search(run, budget)
    local = RandomSearch(search, run.pool, rule())
    with search.stage(np.inf):
        local.descend(run.path.removed)
    with search.stage(_EXCHANGE_EFFORT):
        local.exchange(min(4 * len(run.path.removed), 60))
