"""What is done about big Ms before any method runs. A ratio is that of an M to the other terms of its row."""

from dataclasses import replace

import numpy as np

from thesis_lib._engine.model.program import Program
from thesis_lib._engine.two_stage.integer.big_m import WORTHWHILE, BigMs
from thesis_lib._engine.two_stage.integer.primal_heuristic import primal_heuristic
from thesis_lib._engine.two_stage.oracles.passes import scenario_values
from thesis_lib._engine.two_stage.search import Search, Solve
from thesis_lib.algorithms.protocols import Array, relative_gap

WEAK = 300.0  # From this ratio on, a cut tells little of any point but its own.
# So few integers can be ruled out one point after another, which pays if the scenarios have so many entries.
ENUMERABLE, LARGE = 6, 200_000
# The largest ratios at which the solvers keep enough digits.
IN_SIMPLEX, IN_CONES = 1e5, 3e3
MARGIN = 30.0  # by which a cap exceeds what the relaxed solution needs
FIRST_CAP = 100.0


def tighten_big_m(program: Program, solve: Solve, search: Search) -> Program:
    """The program with its Ms made small. If they stay too large for cuts, the search's method changes."""
    if program.oracle is not None or not program.has_integers:
        return program
    usable, found = IN_SIMPLEX if program.is_linear else IN_CONES, BigMs(program)
    if found.largest > WORTHWHILE:
        found = found.tightened()
    if found.largest > WEAK:
        primal_heuristic(found.capped(WEAK).program, search, patience=0)
        found = found.tightened(cutoff=search.upper)
    if found.largest > WORTHWHILE * usable:
        found = _capped(found, usable, solve, search)
    settings = search.settings
    is_enumerable = program.integer.sum() <= ENUMERABLE
    is_large = len(program.scenarios.possible) * len(found.ratios) > LARGE
    keeps_cuts = (is_enumerable and is_large) or settings.given(
        "checkpoint", "client", "iteration_limit", "rule"
    )
    if settings.method != "extensive" and found.largest > (2 * WORTHWHILE * usable if keeps_cuts else WEAK):
        search.settings = replace(settings, method="extensive")
        search.notes.append(
            f"A big M stays {found.largest:.0e} times the other terms of its row. That is too much for cuts, "
            "so the extensive form was solved."
        )
    return found.program


def _capped(found: BigMs, cap: float, solve: Solve, search: Search) -> BigMs:
    """Where no bound can be proven, the least cap from `cap` up that is far more than the relaxation needs.

    With all rows switched off, the relaxation's optimum is convex in the cap. If it is the same at two caps,
    it is the same at all larger ones.
    """
    before = _opened_optimum(found, cap / MARGIN, solve, search)
    while found.largest > WORTHWHILE * cap:
        after = _opened_optimum(found, cap, solve, search)
        if relative_gap(after, before) <= 1e-6:
            search.notes.append(
                f"The model implies no bound on a row with a big M, so it was held to {cap:.0e} times the "
                "usual size of its terms, far more than the relaxed solution needs. The lower bound "
                "assumes this. To do without, give those Variables bounds."
            )
            return found.capped(cap)
        before, cap = after, cap * MARGIN
    return found


def _opened_optimum(found: BigMs, cap: float, solve: Solve, search: Search) -> float:
    with search.auxiliary(replace(search.settings.auxiliary(), gap=1e-7)) as own:
        solve(found.capped(cap, opened=True).program.relaxed(), own)
    return own.upper if own.incumbent is not None else np.inf


def costs_under_big_m(program: Program, x: Array, search: Search) -> Array:
    """Q_k(x) for every scenario, even where an M is too large a limit for a conic solver.

    The cost is convex in a cap on the Ms, so if two caps give the same cost, all larger ones do.
    """
    if program.oracle is None and program.has_integers and not program.is_linear:
        found, cap, before = BigMs(program), FIRST_CAP, None
        while found.largest > WORTHWHILE * cap:
            costs = scenario_values(found.capped(cap).program, x, search)
            is_settled = before is not None and np.allclose(costs, before, rtol=1e-7, atol=1e-7)
            if is_settled and (np.isfinite(costs).all() or cap > FIRST_CAP * MARGIN):
                return costs
            before, cap = costs, cap * MARGIN
    return scenario_values(program, x, search)
