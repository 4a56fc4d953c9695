"""The methods of `ChanceProblem.solve`, and their table.

A method is a function that takes a `Run` and writes its answer into `run.path`. To add one, write that
function and give it a line in `METHODS`.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from thesis_lib._engine.chance.best.best_removal import BestRemoval
from thesis_lib._engine.chance.best.local_search import RandomSearch
from thesis_lib._engine.chance.best.search_state import RemovalSearch
from thesis_lib._engine.chance.cvar import solve_cvar
from thesis_lib._engine.chance.relaxations import by_cut, solve_integer, solve_program
from thesis_lib._engine.chance.removal_path import RemovalPath
from thesis_lib._engine.chance.removal_rules import Batches, Greedy
from thesis_lib._engine.chance.removing import PoolRule, discard, first_solution
from thesis_lib._engine.chance.run import Run
from thesis_lib._engine.chance.scaled_model import ScaledModel
from thesis_lib._engine.solvers.cones import ConeProgram
from thesis_lib._engine.solvers.external import Solver
from thesis_lib.algorithms.pooling import RelaxedSolution
from thesis_lib.algorithms.protocols import relative_gap
from thesis_lib.errors import SolverError

# In the estimated seconds of `Pool.effort`.
_GREEDY_EFFORT = 2.0
_EXCHANGE_EFFORT = 0.5

_SOLVERS_GAP = 1e-6  # How near to its bound the answer of the user's solver must be.


def pool_and_discard(run: Run) -> None:
    """Pool & Discard as the thesis has it (Kůdela 2019, section 4.3): pooling, then greedy removal."""
    incumbent = first_solution(run, greedily=True)
    if run.path.status == "infeasible" and run.options.removals:
        incumbent = BestRemoval(run).find_any()
    if incumbent is not None:
        discard(run, incumbent, run.budget, _rule_of(run))
        if run.options.counts_violated:
            _replace_those_put_back(run)
    if run.options.is_exact and run.options.removals:
        BestRemoval(run).close_gap()


def _rule_of(run: Run) -> PoolRule:
    return Greedy(persistent=True) if run.options.rule is None else partial(run.options.rule, run)


def _replace_those_put_back(run: Run) -> None:
    """A k from Theorem 4.2.12 counts violated scenarios, so others take the places of those that hold."""
    path = run.path
    while path.status == "optimal" and len(violated := run.discarded()) < len(path.removed):
        path.removed = violated
        before = run.pool.solve(violated)
        discard(run, before, run.budget, _rule_of(run))
        gain = 0.0 if path.z is None else before.value - float(run.model.cost @ path.z)
        if len(run.discarded()) <= len(violated) and gain <= 1e-8 * max(abs(before.value), 1e-3):
            return


def solve_auto(run: Run) -> None:
    """A heuristic removal, and then the search for the best one.

    The path is greedy where its trials are affordable, and goes in batches otherwise. Its end is improved by
    exchanges, and `BestRemoval` bounds what any removal could gain. Effort is estimated from the model's size
    and not timed, so an answer can be repeated.
    """
    if not run.options.removals:
        first_solution(run, greedily=False)
        return
    best = BestRemoval(run)
    needs_path = run.validation or run.checkpoint  # These look at every step.
    if best.is_quick and not needs_path:
        _pool_once(run)
        if best.search.is_dominated_by_offset:  # The integer program would see no gain, but trials do.
            _discard_and_exchange(run)
    elif run.model.is_integer and not needs_path and not run.model.is_linearized:
        _discard_on_relaxation(run, best)
    else:
        _discard_and_exchange(run)
    best.close_gap()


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


def _discard_on_relaxation(run: Run, best: BestRemoval) -> None:
    """Choose the removals without integrality, since an integer program for each step costs too much."""
    _pool_once(run)
    if run.path.status == "unbounded":
        return
    relaxed = Run(run.statement, run.model.continuous(), replace(run.options, workers=1), run.clock)
    _discard_and_exchange(relaxed)
    best.search.attempt(relaxed.path.removed)
    if run.path.status == "infeasible":
        run.path = RemovalPath()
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
    search = RemovalSearch(run, budget)
    local = RandomSearch(search, run.pool, rule())
    with search.stage(np.inf):
        local.descend(run.path.removed)
    with search.stage(_EXCHANGE_EFFORT):
        local.exchange(min(4 * len(run.path.removed), 60))


def solve_extensive(run: Run) -> None:
    """All scenarios in one program (Kůdela 2019, equation 4.2.1): the reference for small samples."""
    run.engine = "HiGHS" if run.model.is_polyhedral else "Clarabel"
    run.answer_with(partial(_solve_all_rows, run))


def _solve_all_rows(run: Run, model: ScaledModel) -> RelaxedSolution:
    gamma, seconds = run.options.gamma, run.time_left()
    applies = (
        np.ones((len(model.theta), len(model.row_scales)), bool) if model.exempt is None else ~model.exempt
    )
    scenarios, rows = np.nonzero(applies)
    if run.options.solver is not None:
        outcome = _in_users_solver(run, run.options.solver, *model.program_on(scenarios, rows))
    elif model.is_integer:
        outcome = solve_integer(*model.program_on(scenarios, rows), model.integer, seconds)
    else:
        outcome = solve_program(*model.program_on(scenarios, rows), time_limit=seconds)
    weights = np.bincount(scenarios[: len(outcome.multipliers)], outcome.multipliers)
    outcome.z = outcome.z[: len(model.cost)]
    outcome.support = np.flatnonzero(weights > gamma * weights.max(initial=0))
    return outcome


def _in_users_solver(run: Run, solver: Solver, program: ConeProgram, rows: np.ndarray) -> RelaxedSolution:
    """The cuts begin at `rows`. Without multipliers, each that is tight counts as support."""
    run.engine, width = solver.name, len(program.c)
    integer = np.pad(run.model.integer, (0, width - len(run.model.integer)))
    status, x, bound, z = solver.solve(program, integer, _SOLVERS_GAP, run.time_left())
    if status in ("infeasible", "unbounded"):
        return RelaxedSolution(status, -np.inf, np.zeros(width), np.empty(0))
    value = np.inf if x is None else program.objective(x)
    if x is None or status != "optimal" or (bound is not None and relative_gap(bound, value) > _SOLVERS_GAP):
        run.clock.check()
        raise SolverError(f"{solver.name} stopped short of the optimum. Tighten its solver_options.")
    if bound is None:
        run.path.note(solver.note_on_trust)
    is_tight = np.abs(program.b - program.A @ x)[rows] <= _SOLVERS_GAP
    return RelaxedSolution(status, value, x, 1.0 * is_tight if z is None else by_cut(z, rows))


class ChanceMethod(NamedTuple):
    solve: Callable[[Run], None]
    accepts: tuple[str, ...]  # Beside `validation`, `time_limit` and `progress`, which all methods take.
    uses_tangents: bool = False


_REMOVAL = ("discard", "epsilon", "beta", "delta", "gamma", "tuned", "gap")
_GREEDY = (*_REMOVAL, "workers", "checkpoint")
METHODS = {
    "auto": ChanceMethod(solve_auto, _GREEDY),
    "pool_discard": ChanceMethod(pool_and_discard, _GREEDY),
    "linearized": ChanceMethod(pool_and_discard, _GREEDY, uses_tangents=True),
    "extensive": ChanceMethod(solve_extensive, ("beta", "gamma")),
    "big_m": ChanceMethod(solve_big_m, _REMOVAL),
    "cvar": ChanceMethod(solve_cvar, ("epsilon",)),
}
