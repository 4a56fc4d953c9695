"""Taking the slack out of a safe approximation by simulation (thesis 4.5.3).

A Bernstein solution for epsilon often fails ten times less often than it may. So we solve at a higher
nominal level and simulate. Bisection over a fixed geometric grid of levels looks for the highest one whose
Clopper-Pearson upper bound on the violation is at most epsilon.

The solutions do not depend on the simulation, and each bound is taken at confidence 1 - beta / (size of the
grid). So the bound holds with confidence 1 - beta for whichever level the search picks.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import cvxpy as cp
import numpy as np
import pandas as pd
from scipy.special import betainccinv

from thesis_lib._base import checks
from thesis_lib._base.progress import Progress
from thesis_lib._base.quiet import without_warnings
from thesis_lib._base.stored import Result
from thesis_lib._engine.model.perturbation import PerturbedInequality
from thesis_lib.chance.safe import approximations
from thesis_lib.chance.safe.approximations import Constraints, Distributions
from thesis_lib.chance.safe.distributions import RandomVector
from thesis_lib.errors import InputError, SolverError

_BISECTIONS = 8
_HIGHEST_LEVEL = {"bernstein": 0.99, "gaussian": 0.5}
# An inequality that is exceeded by less than this share of its summands holds, up to solver noise.
_TOLERANCE = 1e-7
# Smaller values are the solver's way of writing zero, and would fail at random in a simulation.
_NOISE = 1e-9
_BATCH_NUMBERS = 2_000_000
_RETRIES: tuple[dict[str, float | bool], ...] = (
    {},
    {"max_step_fraction": 0.8},
    {"equilibrate_enable": False},
    {"tol_gap_abs": 1e-6, "tol_gap_rel": 1e-6, "tol_feas": 1e-7},
)


@dataclass(frozen=True, eq=False, repr=False)
class TuningResult(Result):
    """`level` is the nominal level of each inequality, and `violation` the simulated joint one.

    The true violation is at most `violation_bound`, with confidence 1 - beta. `history` has a row per solve.
    """

    _TITLE = "Tuned approximation"
    _KIND, _VERSION = "tuning result", 1

    status: str
    objective: float
    level: float
    violation: float
    violation_bound: float
    history: pd.DataFrame

    @classmethod
    def _restored(cls, record: dict[str, Any]) -> Self:
        history = pd.DataFrame(record["history"]).replace({"nan": np.nan, "inf": np.inf, "-inf": -np.inf})
        return cls(**cls._scalars(record), history=history.infer_objects())

    def _summary(self) -> dict[str, object]:
        return {
            "status": self.status,
            "objective": f"{self.objective:.5g}",
            "nominal level": f"{self.level:.3g}",
            "simulated violation": f"{self.violation:.3g}",
            "violation at most": f"{self.violation_bound:.3g}",
            "solves": len(self.history),
        }


def tune(
    objective: cp.Minimize | cp.Maximize,
    constraints: Sequence[cp.Constraint],
    chance_constraints: Constraints,
    distributions: Distributions,
    epsilon: float,
    *,
    method: str = "bernstein",
    samples: int = 100_000,
    beta: float = 1e-3,
    seed: int = 0,
    points: int = approximations.POINTS,
    progress: bool = True,
) -> TuningResult:
    """Solve by `method`, "bernstein" or "gaussian", at the highest level that simulation shows to be safe.

    The chance constraints hold jointly with probability 1 - epsilon, at confidence 1 - beta. If `samples`
    draws cannot show that for any higher level, the untuned solution is returned, which is safe by proof.
    The variables' values are filled in.
    """
    checks.one_of("method", method, _HIGHEST_LEVEL)
    epsilon, beta = checks.probability("epsilon", epsilon), checks.probability("beta", beta)
    samples, seed = checks.whole_number("samples", samples, 1), checks.whole_number("seed", seed)
    inequalities, xi = approximations.read_model(chance_constraints, distributions)
    _check_certain_part(objective, constraints, xi)
    proven = epsilon / approximations.random_count(inequalities)
    grid = np.geomspace(proven, max(proven, _HIGHEST_LEVEL[method]), 2**_BISECTIONS)
    history, solutions = [], []

    def is_safe(index: int) -> bool:
        levels = np.full(len(inequalities), grid[index])
        if method == "gaussian":
            cones = approximations.gaussian_cones(inequalities, xi, levels)
        else:
            cones = approximations.bernstein_cones(inequalities, xi, levels, points)
        problem = cp.Problem(objective, [*constraints, *cones])
        status, violation, bound = _solve(problem), np.nan, np.nan
        if status == "optimal":
            for variable in problem.variables():
                variable.value = variable.project(np.where(abs(variable.value) < _NOISE, 0, variable.value))
            failures = _count_failures(inequalities, xi, samples, seed)
            violation, bound = failures / samples, _upper_bound(failures, samples, beta / len(grid))
            bound = bound if index else min(bound, epsilon)
        history.append((status, float(problem.value), float(grid[index]), violation, bound))
        solutions.append([(variable, variable.value) for variable in problem.variables()])
        # A higher level only relaxes the problem: it may mend an infeasible one, never an unbounded one.
        return status == "infeasible" or bound <= epsilon

    safe, unsafe, chosen = 0, len(grid), 0
    with Progress("Tuning", "solves", _BISECTIONS + 1, show=progress) as bar:
        if is_safe(0):
            while unsafe - safe > 1:
                bar.count += 1
                middle = (safe + unsafe) // 2
                if is_safe(middle):
                    safe, chosen = middle, len(history) - 1
                else:
                    unsafe = middle
    for variable, value in solutions[chosen]:
        variable.value = value
    columns = ["status", "objective", "level", "violation", "violation_bound"]
    return TuningResult(*history[chosen], pd.DataFrame(history, columns=columns))


def _check_certain_part(
    objective: cp.Minimize, constraints: Sequence[cp.Constraint], xi: RandomVector
) -> None:
    if not isinstance(objective, cp.Minimize | cp.Maximize):
        raise InputError("objective must be a cp.Minimize or cp.Maximize.")
    if not isinstance(constraints, list | tuple) or not all(
        isinstance(c, cp.Constraint) for c in constraints
    ):
        raise InputError("constraints must be a list of cvxpy constraints; it may be empty.")
    certain = cp.Problem(objective, list(constraints))
    if not certain.is_dcp() or certain.is_mixed_integer():
        raise InputError(
            "The objective and constraints must be convex by cvxpy's rules, with no integer variables."
        )
    random = {parameter.id for parameter in xi.parameters}
    for parameter in certain.parameters():
        if parameter.id in random:
            raise InputError(
                f"{parameter.name()} is random, so it may appear in the chance constraints only."
            )
        if parameter.value is None:
            raise InputError(f"Parameter {parameter.name()} has no value. Set its .value.")


def _solve(problem: cp.Problem) -> str:
    outcome = "no answer"
    for settings in _RETRIES:
        try:
            with without_warnings("Solution may be inaccurate"):
                problem.solve(solver=cp.CLARABEL, warm_start=False, ignore_dpp=True, **settings)
        except cp.SolverError:
            continue
        if (outcome := problem.status) in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED):
            return outcome
    raise SolverError(
        f"Clarabel failed on the approximation ({outcome}). Use fewer points, or a ChanceProblem on a sample."
    )


def _count_failures(
    inequalities: list[PerturbedInequality], xi: RandomVector, samples: int, seed: int
) -> int:
    rng, batch, failures = np.random.default_rng(seed), max(1, _BATCH_NUMBERS // xi.size), 0
    for start in range(0, samples, batch):
        draws = xi.sample(min(batch, samples - start), rng)
        sides = (inequality.values(draws) for inequality in inequalities)
        failures += int(np.any([left > _TOLERANCE * size for left, size in sides], axis=0).sum())
    return failures


def _upper_bound(failures: int, samples: int, beta: float) -> float:
    return 1.0 if failures == samples else float(betainccinv(failures + 1, samples - failures, beta))
