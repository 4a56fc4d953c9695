"""The CVaR approximation (Kůdela 2019, equation 4.5.11) on a sample, with only the tail in the problem.

    tau + sum_i s_i / (epsilon S) <= 0,     g_j(x, xi_i) <= tau + s_i,     s >= 0.

A scenario below the quantile tau has s_i = 0 and can be left out. So the problem is solved on a guess of the
tail, which grows until no scenario outside it exceeds tau. The guess comes from a tenth of the sample.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from thesis_lib._base.ranking import largest
from thesis_lib._engine.chance.relaxations import solve_integer, solve_program
from thesis_lib._engine.chance.run import Run
from thesis_lib._engine.chance.scaled_model import ScaledModel
from thesis_lib._engine.chance.slacks import Slacks
from thesis_lib._engine.solvers.cones import Array, Cone, ConeProgram
from thesis_lib.algorithms.pooling import RelaxedSolution


def solve_cvar(run: Run) -> None:
    epsilon = run.options.epsilon
    if not run.model.is_integer:
        run.engine = "Clarabel"
    assert epsilon is not None
    run.answer_with(lambda model: _solve_tail(model, run.slacks, epsilon, run.slacks.count, run.time_left))


def _solve_tail(
    model: ScaledModel, slacks: Slacks, epsilon: float, count: int, time_left: Callable[[], float]
) -> RelaxedSolution:
    """The solution for the first `count` scenarios. Its support is the tail."""
    tail = min(count, int(1.2 * epsilon * count) + 2 * len(model.cost) + 20)
    pooled = np.zeros((count, len(model.row_scales)), bool)
    guess = _solve_tail(model, slacks, epsilon, count // 10, time_left) if count >= 2000 else None
    if guess is not None and guess.status == "optimal":
        scan = slacks.scan(guess.z, count)
        _add_worst(pooled, scan.slacks * scan.sizes, tail)
    else:
        pooled[:tail] = True
    while True:
        scenarios, rows = np.nonzero(pooled)
        outcome, level = _solve_on(model, scenarios, rows, epsilon * count, count, time_left())
        if outcome.status == "optimal":
            scan = slacks.scan(outcome.z, count)
            values = scan.slacks * scan.sizes
            missing = (values > level[:, None] + 1e-9 * scan.sizes) & ~pooled
            if not missing.any():
                weights = np.bincount(scenarios, outcome.multipliers)
                outcome.support = np.flatnonzero(weights > 1e-6 * weights.max(initial=0))
                return outcome
            _add_worst(pooled, np.where(missing, values, -np.inf), min(tail, missing.any(axis=1).sum()))
            _add_worst(pooled, values, tail)
        elif outcome.status in ("infeasible", "time_limit") or pooled.all():
            return outcome
        else:
            pooled.flat[np.flatnonzero(~pooled)[: pooled.sum()]] = True


def _add_worst(pooled: np.ndarray, values: Array, count: int) -> None:
    scenarios = largest(values.max(axis=1), count)
    pooled[scenarios, values[scenarios].argmax(axis=1)] = True


def _solve_on(
    model: ScaledModel, scenarios: np.ndarray, rows: np.ndarray, mass: float, count: int, seconds: float
) -> tuple[RelaxedSolution, Array]:
    """The solution on these pairs, and for each scenario the level tau + s_i that its rows may reach."""
    program, heads = model.program_on(scenarios, rows)
    members, member = np.unique(scenarios, return_inverse=True)
    (height, width), size, unit = program.A.shape, len(members), 1 / np.median(model.row_scales)
    weights = np.tile(-unit * model.row_scales[rows], 2)
    allowance = sp.csc_array(
        (weights, (np.tile(heads, 2), np.append(0 * member, 1 + member))), (height, 1 + size)
    )
    budget = sp.vstack([np.append(1.0, np.full(size, 1 / mass))[None], -sp.eye_array(size, 1 + size, k=1)])
    extended = ConeProgram(
        c=np.append(program.c, np.zeros(1 + size)),
        A=sp.block_array([[None, budget], [program.A, allowance]], format="csc"),
        b=np.append(np.zeros(1 + size), program.b),
        cones=(Cone("nonneg", 1 + size), *program.cones),
    )
    if model.is_integer:
        outcome = solve_integer(extended, 1 + size + heads, model.integer, seconds)
    else:
        outcome = solve_program(extended, 1 + size + heads, time_limit=seconds, interior=True)
    level = np.full(count, outcome.z[width])
    level[members] += outcome.z[width + 1 :]
    outcome.z = outcome.z[: len(model.cost)]
    return outcome, unit * level
