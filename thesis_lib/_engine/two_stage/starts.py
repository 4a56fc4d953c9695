"""Where the Benders loop begins: at the user's points, the optimum of a sample, or the EV or WS solution."""

import math
from dataclasses import replace

import numpy as np

from thesis_lib._engine.model.program import Program
from thesis_lib._engine.two_stage.models.model import needs_a_model
from thesis_lib._engine.two_stage.oracles.passes import reactions
from thesis_lib._engine.two_stage.search import Search, Solve
from thesis_lib._engine.two_stage.settings import Settings
from thesis_lib.algorithms.protocols import Array, Rule
from thesis_lib.algorithms.warm_start import BoundingCut, Starts

SAMPLE_RATIO, LARGEST_SAMPLE, SAMPLE_GAP = 16, 20_000, 1e-4
SMALL_SAMPLE = 6000  # rows plus columns, up to which a sample is solved in one piece


def warm_started(rule: Rule, solve: Solve, program: Program, settings: Settings, search: Search) -> Rule:
    """`rule`, after the user's starts and under the EV or WS cut of section 2.4."""
    if settings.warm_start in ("ev", "ws"):
        search.choices["warm_start"], name = settings.warm_start, settings.warm_start.upper()
        floor, x = (expected_value if name == "EV" else wait_and_see)(program, solve, search)
        if not np.isfinite(floor):
            search.notes.append(f"{name} is not finite, so there was no warm start.")
        else:
            search.raise_lower(floor if name == "WS" else -np.inf)
            rule = rule if program.integer.any() else BoundingCut(rule, floor, name)
            rule = Starts(rule, [] if x is None else [x], f"{name} start")
    return Starts(rule, settings.start, "start", are_candidates=True)


def expected_value(program: Program, solve: Solve, search: Search) -> tuple[float, Array | None]:
    """EV of (2.4.4), and its decision if there is one."""
    with search.auxiliary() as mean:
        solve(program.expected_value(), mean)
    return mean.upper, mean.incumbent


def wait_and_see(program: Program, solve: Solve, search: Search) -> tuple[float, Array | None]:
    """WS of (2.4.2) as a proven lower bound, perhaps infinite, and the mean decision if there is one."""
    values, decisions = own_optima(program, solve, search)
    if not np.isfinite(values).all():
        return np.inf if values.max() == np.inf else -np.inf, None
    weights = program.scenarios.probabilities[program.scenarios.possible]
    return float(weights @ values), None if decisions is None else weights @ decisions / weights.sum()


def own_optima(program: Program, solve: Solve | None, search: Search) -> tuple[Array, Array | None]:
    """A lower bound on (2.4.1) for each possible scenario, and each one's own best x unless that is integer.

    Without `solve`, the integers of a conic program are relaxed.
    """
    if program.oracle is not None:
        raise needs_a_model("The wait-and-see problem")
    possible, values, decisions = program.scenarios.possible, [], []
    if program.has_integers and not program.is_linear and solve is not None:
        for k in possible:
            with search.auxiliary(replace(search.settings.auxiliary(), workers=1)) as own:
                solve(program.with_scenarios(program.scenarios.reweighted(np.array([k]), np.ones(1))), own)
            values.append(np.array([own.lower]))
        return np.concatenate(values), None
    waiting = program.wait_and_see() if program.is_linear else program.relaxed().wait_and_see()
    for _, answers in reactions(waiting, np.empty(0), possible, search):
        values.append(np.where(np.isfinite(answers.values), answers.intercepts, answers.values))
        decisions.append(answers.y[:, : program.size].copy())
    search.solves += len(possible)
    return np.concatenate(values), None if program.has_integers else np.concatenate(decisions)


def sample_size(program: Program) -> int:
    return min(math.ceil(len(program.scenarios.possible) / SAMPLE_RATIO), LARGEST_SAMPLE)


def sample_optimum(program: Program, solve: Solve, settings: Settings, search: Search) -> Array | None:
    """The relaxation's optimum on a sample. A linear program's sample starts from a smaller one in turn."""
    size = sample_size(program)
    smaller = program.relaxed().with_scenarios(program.scenarios.sample(size, np.random.default_rng(0)))
    rough = replace(settings.auxiliary(), gap=max(settings.gap, SAMPLE_GAP))
    if not program.is_linear:
        rough = replace(rough, method=settings.method, gap=max(settings.gap / 4, SAMPLE_GAP))
    elif not program.integer.any():  # Cuts do best from a vertex, where scenarios share bases.
        is_small = size == 1 or smaller.dimension <= SMALL_SAMPLE
        rough = replace(rough, method="extensive" if is_small else "trust_region", warm_start="sample")
    with search.auxiliary(rough) as own:
        solve(smaller, own)
    return own.incumbent
