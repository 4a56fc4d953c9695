"""The multipliers of the extensive form (2.3.1) at an optimum, where the method that found it has none.

One slope of the recourse would not give them: at a kink, or on the edge of a scenario's feasible set, only
some of its subgradients belong to the optimum. So the extensive form is solved with the integers fixed, in
one piece if it is small, and else by the interior-point method. Where neither serves, cuts are gathered
around the solution until they prove it optimal. That master problem gives the first stage's multipliers only.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import sparse

from thesis_lib._engine.model.cone_programs import with_rows
from thesis_lib._engine.model.duals import multipliers
from thesis_lib._engine.model.program import Program
from thesis_lib._engine.model.stage import Stage
from thesis_lib._engine.solvers.cones import rows_of
from thesis_lib._engine.solvers.interior.systems import can_start
from thesis_lib._engine.two_stage.conic_master import ConicMaster, ScaledMaster
from thesis_lib._engine.two_stage.cuts import iterate
from thesis_lib._engine.two_stage.interior import follow_path, obstacle
from thesis_lib._engine.two_stage.oracles.passes import ScenarioPass, oracle_for
from thesis_lib._engine.two_stage.search import GaveUp, Search, Stalled
from thesis_lib._engine.two_stage.settings import Settings
from thesis_lib.algorithms.benders import Backtracking
from thesis_lib.algorithms.protocols import Array
from thesis_lib.algorithms.stabilization import Level
from thesis_lib.algorithms.warm_start import Starts
from thesis_lib.errors import SolverError

# The matrix entries of all scenarios up to which one piece is tried first, and is tried at all.
SMALL_NUMBERS, MOST_NUMBERS = 60_000, 2_000_000
GROUPS, MOST_ITERATIONS = 20, 2000
GAP, ACCEPTED_GAP = 1e-9, 1e-6


def extensive_multipliers(program: Program, x: Array, settings: Settings) -> tuple[Array, Array | None]:
    """As `Program.by_stage` has them."""
    settings = replace(settings, gap=GAP, iteration_limit=MOST_ITERATIONS)
    numbers = len(program.scenarios.possible) * len(program.second.A.rows)
    ways = [by_interior_point]
    if numbers <= MOST_NUMBERS:
        ways.insert(0 if numbers <= SMALL_NUMBERS else 1, in_one_piece)
    for way in ways if program.oracle is None else []:
        with suppress(SolverError, GaveUp):
            return way(program, x, settings)
    return in_one_piece(program, x, settings) if program.means else (by_cuts(program, x, settings), None)


def in_one_piece(program: Program, x: Array, settings: Settings) -> tuple[Array, Array]:
    integers = np.flatnonzero(program.integer)
    return program.by_stage(multipliers(program.extensive_form(), integers, x[integers]))


def by_interior_point(program: Program, x: Array, settings: Settings) -> tuple[Array, Array]:
    fixed, search = _with_integers_fixed(program, x), Search(settings)
    if obstacle(fixed) or not can_start():
        raise GaveUp("the interior-point method does not suit")
    with search.running():
        follow_path(fixed, search)
    _check(search)
    if search.multipliers is None:
        raise GaveUp("the multipliers take too much memory")
    early, late = search.multipliers
    return early[: program.first.shape[0]] * ~_settled_rows(program), late


def by_cuts(program: Program, x: Array, settings: Settings) -> Array:
    fixed, search = _with_integers_fixed(program, x), Search(settings)
    recourse = ScenarioPass(oracle_for(fixed, search), fixed.scenarios, GROUPS, search)
    master = ConicMaster(fixed.first.constant, fixed.size, recourse.groups, search)
    with search.running(), suppress(Stalled, SolverError):  # The gap tells whether the cuts suffice.
        iterate(fixed, master, recourse, Starts(Backtracking(Level()), [x], "start"), search)
    _check(search)
    form = ScaledMaster(program.first.constant, master.cuts, recourse.groups, x).program
    integers = np.flatnonzero(program.integer)
    return multipliers(form, integers, x[integers])[: program.first.shape[0]]


def _with_integers_fixed(program: Program, x: Array) -> Program:
    """Equations fix them, in place of the rows that hold nothing else."""
    first, settled, integers = program.first.constant, _settled_rows(program), np.flatnonzero(program.integer)
    b = np.where(settled, rows_of(first.cones, "nonneg"), first.b)
    first = replace(first, A=sparse.csc_array(first.A * ~settled[:, None]), b=b)
    fixing = sparse.eye_array(len(first.c), format="csr")[integers]
    first = with_rows(first, fixing, x[integers], "zero") if len(integers) else first
    return replace(program, first=Stage.of(first)).relaxed()


def _settled_rows(program: Program) -> np.ndarray:
    first = program.first
    is_linear = rows_of(first.cones, "zero") | rows_of(first.cones, "nonneg")
    return is_linear & ~np.isin(np.arange(first.shape[0]), first.A.rows[~first.integer[first.A.columns]])


def _check(search: Search) -> None:
    if search.status == "interrupted":
        raise KeyboardInterrupt
    if search.gap > ACCEPTED_GAP:
        raise SolverError(f"The first stage's prices were not found: a gap of {search.gap:.1g} was left.")
