"""The rules of "auto". A plan lists the settings of each method to try, in turn.

Without integers, the interior-point method costs about as much as one pass of a general solver over the
scenarios, whatever the length of x. So it comes first, unless the model is tiny or cuts have an advantage:
scenarios that share their optimal bases, or a need for little memory or for an early decision.

Work is estimated from the model and counted, never timed, so the plan does not depend on the machine's load.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from thesis_lib._base.clock import Stopped
from thesis_lib._base.memory import memory_bytes
from thesis_lib._engine.model.program import Program
from thesis_lib._engine.two_stage.cuts import has_linear_master
from thesis_lib._engine.two_stage.integer.first_stage import FEW_INTEGERS, RELAXATION_GAP
from thesis_lib._engine.two_stage.integer.l_shaped import has_binary_links
from thesis_lib._engine.two_stage.integer.primal_heuristic import primal_heuristic
from thesis_lib._engine.two_stage.interior import obstacle
from thesis_lib._engine.two_stage.search import Search, Solve
from thesis_lib._engine.two_stage.settings import Settings
from thesis_lib.algorithms.protocols import Array
from thesis_lib.errors import InputError, SolverError

# Rows plus columns of all scenarios, up to which a general solver is done before anything else gets going,
# and beyond which it is too large a fallback.
SMALL, LARGE = 7000, 2_000_000
# What the interior-point method takes for each row, column and entry of a scenario: seconds, and bytes.
SECONDS_EACH, BYTES_EACH = 0.35e-6, 40
# Cuts may take this multiple of that estimate, and some seconds more, so that small problems need no numba.
TRIAL, HEAD_START = 2.0, 0.08
# Bases are shared if there are at most so many random numbers, and so many scenarios for each of those
# and each first-stage column that they meet.
FEW_RANDOM, MANY_SCENARIOS = 30, 1.5
# Only a vertex closes a smaller gap.
LEAST_GAP = 1e-9

# With integers: up to these sizes, one solve of the extensive form ends before decomposition gets going.
SMALL_WITH_INTEGERS, SMALL_WITH_INTEGER_RECOURSE = 3000, 1000
# Up to these, one extensive form is less work than the many solves of a hard integer master.
FEW_SCENARIOS, MODERATE, MODERATE_CONIC = 20, 200_000, 20_000
HARD_MASTER = "with so many integers, one extensive form is less work than many integer masters"

# A `start` is not among these, since it must not lead to a slower method.
ASKING_FOR_CUTS = (
    "warm_start",
    "bunch_size",
    "multicut",
    "rounding",
    "checkpoint",
    "iteration_limit",
    "client",
)


def choose(program: Program, solve: Solve, search: Search) -> list[Settings]:
    """The plan. The reason for its first method goes into the search's choices."""
    settings, is_continuous = search.settings, program.oracle is None and not program.has_integers
    if program.means:
        return _plan_across_scenarios(program, search)
    if settings.method == "interior_point" and is_continuous:  # It cannot tell why there is no optimum.
        return [settings, *_fallbacks(program, settings, _by_cuts(program, settings))]
    if settings.method != "auto":
        return [settings]
    if program.oracle is not None:
        return [replace(settings, method="trust_region" if has_linear_master(program) else "level")]
    if not is_continuous:
        return _integer_plan(program, solve, search)
    plan, search.choices["reason"] = _continuous_plan(program, search)
    return plan


def fallback_method(program: Program, used: str | None) -> str | None:
    """A method that shares little with the one whose answer has failed a check, if the program has one."""
    if used != "extensive" and program.oracle is None and program.dimension <= LARGE:
        return "extensive"
    if program.means:
        return None if used == "interior_point" or obstacle(program) else "interior_point"
    return None if _obstacle_to_cuts(program) else "benders" if used == "level" else "level"


def _plan_across_scenarios(program: Program, search: Search) -> list[Settings]:
    settings = search.settings
    whole = replace(settings, method="extensive", by_clarabel=program.dimension > SMALL)
    if settings.method not in ("auto", "extensive", "interior_point"):
        raise InputError(
            f"method={settings.method!r} solves each scenario on its own, but an expectation or a CVaR in "
            'first_stage ties their reactions together. Use "auto", "interior_point" or "extensive".'
        )
    if settings.method == "extensive":
        return [settings]
    if settings.method == "auto":
        reason = "rows across scenarios rule out cuts"
        if hindrance := "few rows" if program.dimension <= SMALL else obstacle(program):
            search.choices["reason"] = f"{reason}, and the model has {hindrance}"
            return [whole]
        search.choices["reason"] = reason
    return [replace(settings, method="interior_point"), whole]


def _continuous_plan(program: Program, search: Search) -> tuple[list[Settings], str]:
    settings, stage, is_linear = search.settings, program.second, program.is_linear
    count = len(program.scenarios.possible)
    whole, interior = replace(settings, method="extensive"), replace(settings, method="interior_point")
    cuts = replace(_by_cuts(program, settings), warm_start=settings.warm_start or "sample")
    is_small = count == 1 or program.dimension <= SMALL
    numbers = count * (sum(stage.shape) - program.size + len(stage.A.rows) + len(stage.P.rows))
    seconds = SECONDS_EACH * numbers

    asked = settings.given(*ASKING_FOR_CUTS)
    if is_small and not is_linear:
        asked = settings.given("warm_start", "bunch_size", "multicut", "checkpoint")
    if asked and (asked != ["checkpoint"] or is_small or (search.checkpoint or {}).get("entries")):
        return [cuts], f"{asked[0].replace('client', 'a Dask client')} asks for cuts"
    if is_small:
        return [whole] if is_linear else [whole, cuts], "the model is small"
    if is_linear and settings.gap < LEAST_GAP:
        return [cuts], "so small a gap needs a vertex"
    if BYTES_EACH * numbers > memory_bytes() / 3:
        return [cuts], "cuts need the least memory"
    if seconds > settings.time_limit and not asked:
        return [cuts], "cuts give a decision within the time limit"

    fallbacks = _fallbacks(program, settings, cuts)
    if reason := obstacle(program):
        return [cuts] if asked else fallbacks, f"the model has {reason}"
    random = stage.random_count
    if is_linear and random <= FEW_RANDOM and count >= MANY_SCENARIOS * random * len(program.links):
        plan = [replace(cuts, work_limit=TRIAL * seconds + HEAD_START), interior, *fallbacks]
        return [cuts] if asked else plan, "many scenarios differ in few numbers, so they share bases"
    return [interior, *fallbacks], "the scenarios share one sparse pattern"


def _by_cuts(program: Program, settings: Settings) -> Settings:
    return replace(settings, method="trust_region" if program.is_linear else "level")


def _fallbacks(program: Program, settings: Settings, cuts: Settings) -> list[Settings]:
    whole = replace(settings, method="extensive", by_clarabel=program.dimension > SMALL)
    return [whole, cuts] if program.dimension <= LARGE else [cuts]


def _integer_plan(program: Program, solve: Solve, search: Search) -> list[Settings]:
    """Ahead of cuts this finds what they are slow to find: a decision, or a conic relaxation's optimum."""
    settings = search.settings
    if reason := _obstacle_to_cuts(program):
        search.notes.append(f"{reason}, so the extensive form was solved.")
        return [replace(settings, method="extensive")]
    asks_for_cuts = settings.given(*ASKING_FOR_CUTS)
    if not asks_for_cuts and (reason := _reason_for_the_extensive_form(program)):
        search.choices["reason"] = reason
        return [replace(settings, method="extensive")]

    search.choices["reason"] = "the scenarios are far more work than the integer master"
    settings = replace(settings, method="trust_region")
    search.choices["method"] = settings.method
    if (
        program.integer.sum() > FEW_INTEGERS
        and not program.has_integer_recourse
        and settings.rounding is None
    ):
        primal_heuristic(program, search)
    if settings.warm_start:
        return [settings]
    if program.is_linear:
        return [replace(settings, warm_start="sample")]
    return [replace(settings, start=settings.start + _relaxed_optimum(program, solve, search))]


def _relaxed_optimum(program: Program, solve: Solve, search: Search) -> tuple[Array, ...]:
    """The best point that a third of the time left gives, if any. Its lower bound holds for the integers."""
    rough = replace(search.settings.auxiliary(), gap=RELAXATION_GAP / 4)
    with search.auxiliary(rough) as own, suppress(Stopped, SolverError):
        own.clock = search.clock.share(1 / 3)
        solve(program.relaxed(), own)
    if own.incumbent is None:
        return ()
    search.raise_lower(own.lower)
    return (own.incumbent,)


def _obstacle_to_cuts(program: Program) -> str | None:
    if program.integer.any() and not program.first.is_linear:
        return "The first stage is nonlinear and has integers"
    if program.has_integer_recourse and not has_binary_links(program):
        return "The second stage has integer variables and depends on first-stage ones that are not binary"
    return None


def _reason_for_the_extensive_form(program: Program) -> str | None:
    count = len(program.scenarios.possible)
    size = program.dimension
    are_many = program.integer.sum() > FEW_INTEGERS
    if not program.is_linear:
        return HARD_MASTER if are_many and size <= MODERATE_CONIC else None
    if count == 1 or size <= (
        SMALL_WITH_INTEGER_RECOURSE if program.has_integer_recourse else SMALL_WITH_INTEGERS
    ):
        return "the extensive form is small"
    if are_many and _private_integers(program) > FEW_INTEGERS / 2:
        return "many integers belong to single scenarios"
    return HARD_MASTER if are_many and (count <= FEW_SCENARIOS or size <= MODERATE) else None


def _private_integers(program: Program) -> int:
    """How many first-stage integers are in the rows of some scenarios, but of at most a tenth of them.

    Each cut then tells of few integers, and the master grows as hard as the whole problem.
    """
    A = program.second.A[np.flatnonzero(program.second.A.columns < program.size)]
    uses, random = np.zeros(program.size), np.flatnonzero(A.entries.random)
    uses[A.columns[~A.entries.random]] = program.scenarios.count
    np.maximum.at(
        uses, A.columns[random], np.count_nonzero(A.entries[random](program.scenarios.vectors()), axis=0)
    )
    return int((program.integer & (uses > 0) & (uses <= program.scenarios.count / 10)).sum())
