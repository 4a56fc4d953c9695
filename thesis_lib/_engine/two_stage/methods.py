"""The table of methods, and the running of a plan.

A method is a function of a program, its settings and a search. It leaves its bounds, decision, status and
choices in the search. If it leaves no status, the next method of the plan goes on from there.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from thesis_lib._engine.model.program import Program
from thesis_lib._engine.two_stage.choice import choose
from thesis_lib._engine.two_stage.cuts import solve_by_cuts
from thesis_lib._engine.two_stage.extensive import solve_extensive
from thesis_lib._engine.two_stage.interior import solve_interior
from thesis_lib._engine.two_stage.search import GaveUp, Search
from thesis_lib._engine.two_stage.settings import CUT_OPTIONS, Settings
from thesis_lib.algorithms.benders import Diverged
from thesis_lib.errors import SolverError


class Method(NamedTuple):
    """`options` are those that the method uses, besides the gap, the limits, `workers` and `relax`."""

    run: Callable[[Program, Settings, Search], None]
    options: tuple[str, ...] = ()


def solve(program: Program, search: Search) -> None:
    """Choose a plan, and run its methods until one concludes. Each starts from the best decision so far."""
    plan = choose(program, solve, search)
    for position, settings in enumerate(plan, start=1):
        search.work_left = settings.work_limit
        if search.incumbent is not None:
            settings = replace(settings, start=(*settings.start, search.incumbent))
        try:
            METHODS[settings.method].run(program, settings, search)
        except GaveUp as reason:
            earlier = search.choices.get("reason")
            search.choices = {"reason": f"{earlier}, but {reason}" if earlier else str(reason)}
            continue
        except Diverged:
            _after_divergence(program, settings, search)
        except SolverError:
            if position == len(plan):
                raise
        if search.status is not None:
            return
        if position < len(plan):
            search.notes.append(
                f"The method {settings.method!r} was not accurate enough, so another went on."
            )
    search.conclude("iteration_limit", "The gap asked for is below the accuracy that the solver reached.")


_BY_CUTS = Method(partial(solve_by_cuts, solve), CUT_OPTIONS)
METHODS = {
    "benders": _BY_CUTS,
    "level": _BY_CUTS,
    "trust_region": _BY_CUTS,
    "regularized": _BY_CUTS,
    "progressive_hedging": _BY_CUTS,
    "extensive": Method(solve_extensive),
    "interior_point": Method(solve_interior, ("checkpoint",)),
}


def uses_cuts(method: str) -> bool:
    return isinstance(method, str) and METHODS.get(method) is _BY_CUTS


def ignored_options(program: Program, search: Search) -> list[str]:
    """Notes on the options that were given, but are of no use to the method that ran."""
    settings, used = search.settings, search.choices.get("method")
    accepted = METHODS[used].options if used in METHODS else CUT_OPTIONS
    ignored = [name for name in settings.given(*CUT_OPTIONS) if name not in accepted]
    notes = [f"The method {used!r} does not use {' or '.join(ignored)}."] if ignored else []
    if settings.rounding and "rounding" not in ignored and (settings.relax or not program.integer.any()):
        notes.append("rounding was not used, since nothing in the first stage is integer.")
    if settings.client is not None and "workers" not in search.choices:
        notes.append("This method ran on local threads, not on the Dask cluster.")
    return notes


PROBABLY_UNBOUNDED = (
    "The objective keeps improving as the decision grows, so the problem is probably unbounded, though that "
    "cannot be proven. Bound the first-stage Variables."
)


def _after_divergence(program: Program, settings: Settings, search: Search) -> None:
    """Finitely many cuts cannot prove that a problem is unbounded, so the extensive form decides."""
    if program.oracle is not None:
        raise SolverError(PROBABLY_UNBOUNDED) from None
    search.notes.append("The master stayed unbounded, so the extensive form was solved.")
    solve_extensive(program, settings, search)
