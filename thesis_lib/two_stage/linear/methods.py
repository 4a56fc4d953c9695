"""The parts that a linear first stage is solved with, and what "auto" chooses for a linear model."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from thesis_lib.errors import InputError
from thesis_lib.two_stage.decomposition import decompose
from thesis_lib.two_stage.linear.extensive import find_the_cause, solve_extensive
from thesis_lib.two_stage.linear.integer_master import RelaxationFirst
from thesis_lib.two_stage.linear.integer_recourse import IntegerRecourse, has_binary_links
from thesis_lib.two_stage.linear.master import LinearMaster
from thesis_lib.two_stage.linear.program import LinearProgram
from thesis_lib.two_stage.linear.proximity import Regularized, TrustRegion
from thesis_lib.two_stage.linear.recourse import LinearRecourse
from thesis_lib.two_stage.protocols import Array, Model, Recourse, Stabilization
from thesis_lib.two_stage.search import Search
from thesis_lib.two_stage.settings import Settings
from thesis_lib.two_stage.stabilization import Level, Starts, Unstabilized

if TYPE_CHECKING:
    from thesis_lib.two_stage.linear.model import LinearModel

RULES: dict[str, Callable[[], Stabilization]] = {
    "benders": Unstabilized,
    "level": Level,
    "trust_region": TrustRegion,
    "regularized": Regularized,
}
# Up to so many rows and columns, HiGHS solves a continuous extensive form before decomposition gets going.
SMALL = 6000
SAMPLE_GAP = 1e-4
GROUPS = 200
SAMPLE_RATIO = 16
SAMPLE_REACH = 0.02
METHOD = "trust_region"


def solve(model: "LinearModel", settings: Settings, search: Search) -> None:
    method = _method_for(model, settings, search)
    if method == "extensive":
        solve_extensive(model, settings, search)
    else:
        _decomposed(model, method, settings, search)
    if search.status in ("infeasible", "unbounded") and search.scenario is None:
        find_the_cause(model, settings, search)


def run_loop(
    model: Model,
    first: LinearProgram,
    recourse: Recourse,
    rule: Stabilization,
    start: Array | None,
    settings: Settings,
    search: Search,
) -> None:
    """The Benders loop with the HiGHS master. ``start`` is the optimum of a subsample, if there is one."""
    master = LinearMaster(first, model.first_stage.size, recourse.groups)
    if model.first_stage.integer.any() and not settings.relax:
        rule = RelaxationFirst(rule, master, model.first_stage)
    if start is not None:
        search.choices["warm_start"] = "sample"
        rule = Starts(rule, [start], phase="sample start")
    decompose(model, master, recourse, rule, settings, search)


def _method_for(model: "LinearModel", settings: Settings, search: Search) -> str:
    program, count = model.program, np.count_nonzero(model.probabilities)
    is_integer = program.has_integer_recourse and not settings.relax
    if is_integer and settings.method != "extensive" and not has_binary_links(program):
        reason = "The second stage has integer variables and depends on first-stage ones that are not binary"
        if settings.method != "auto":
            raise InputError(f'{reason}, so cuts cannot solve it. Use method="extensive", or relax=True.')
        search.notes.append(f"{reason}, so the extensive form was solved.")
        return "extensive"
    if settings.method != "auto":
        return settings.method
    asks_for_cuts = settings.start or any(
        option is not None
        for option in (
            settings.warm_start,
            settings.multicut,
            settings.bunch_size,
            settings.iteration_limit,
            settings.checkpoint,
        )
    )
    size = count * (sum(program.second.matrix.shape) - program.first_size)
    if not asks_for_cuts and (count == 1 or size <= (SMALL / 20 if is_integer else SMALL)):
        return "extensive"
    return METHOD


def _decomposed(model: "LinearModel", method: str, settings: Settings, search: Search) -> None:
    program, first_stage = model.program, model.first_stage
    count = int(np.count_nonzero(model.probabilities))
    is_textbook = settings.method == "benders"
    groups = settings.groups(-(-count // (settings.bunch_size or 1)), 1 if is_textbook else GROUPS)
    search.choices["method"] = method
    recourse: Recourse
    if program.has_integer_recourse and not settings.relax:
        search.choices["recourse"] = "integer L-shaped"
        recourse = IntegerRecourse(program, first_stage, groups)
    else:
        recourse = LinearRecourse(program, first_stage.size, groups)
    start, rule = None, RULES[method]()
    is_free = settings.method == "auto" and settings.warm_start is None and not settings.start
    if is_free or settings.warm_start == "sample":
        start = _sample_optimum(model, count, settings, search)
        if start is not None and method == "trust_region":
            rule = TrustRegion(SAMPLE_REACH)
    run_loop(model, program.first, recourse, rule, start, settings, search)


def _sample_optimum(model: "LinearModel", count: int, settings: Settings, search: Search) -> Array | None:
    """The relaxation's optimum on a Latin hypercube sample, which in turn starts from a smaller one."""
    size = min(-(-count // SAMPLE_RATIO), 20_000)
    sample = model.program.distribution.sample(size, np.random.default_rng(0), latin_hypercube=True)
    smaller = model.with_program(model.program.with_scenarios(sample))
    with search.auxiliary(
        replace(settings.auxiliary(), gap=max(settings.gap, SAMPLE_GAP), relax=True)
    ) as own:
        method = _method_for(smaller, own.settings, own)
        if method == "extensive":
            solve_extensive(smaller, own.settings, own)
        else:
            _decomposed(smaller, method, own.settings, own)
    return own.incumbent
