"""The multipliers of the first stage's rows in the extensive form (2.3.1), with integers fixed.

One slope of the recourse would not give them: at a kink, or on the edge of a scenario's feasible set, only
some of its subgradients belong to the optimum. So the extensive form is solved, in one piece if it is small,
and else by the interior-point method. Where neither serves, cuts are gathered around the solution until they
prove it optimal, and the multipliers are those of that master problem.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import sparse

from thesis_lib._engine.model.cone_programs import joined, with_fixed, with_rows
from thesis_lib._engine.model.duals import multipliers
from thesis_lib._engine.model.program import Program
from thesis_lib._engine.model.shifted_program import ShiftedProgram
from thesis_lib._engine.model.stage import Stage
from thesis_lib._engine.solvers.cones import ConeProgram, rows_of
from thesis_lib._engine.solvers.interior.systems import can_start
from thesis_lib._engine.two_stage.cuts import iterate
from thesis_lib._engine.two_stage.interior import follow_path, obstacle
from thesis_lib._engine.two_stage.masters.conic import ConicMaster
from thesis_lib._engine.two_stage.models.model import Model
from thesis_lib._engine.two_stage.oracles.passes import ScenarioPass, oracle_for
from thesis_lib._engine.two_stage.search import GaveUp, Search, Stalled
from thesis_lib._engine.two_stage.settings import Settings
from thesis_lib.algorithms.benders import Backtracking
from thesis_lib.algorithms.protocols import FEASIBILITY, Array, Cuts
from thesis_lib.algorithms.stabilization import Level
from thesis_lib.algorithms.warm_start import Starts
from thesis_lib.errors import SolverError

# The matrix entries of all scenarios up to which one piece is tried first, and is tried at all.
SMALL_NUMBERS, MOST_NUMBERS = 60_000, 2_000_000
GROUPS, MOST_ITERATIONS = 20, 2000
GAP, ACCEPTED_GAP = 1e-9, 1e-6


class FirstStageMultipliers:
    """For an optimal decision of the `model`, which `shifted` restates. The shifts are held at zero."""

    def __init__(self, model: Model, shifted: ShiftedProgram, decision: Array, settings: Settings) -> None:
        self.program, self.shifts = replace(shifted.program, source=model), shifted.early
        if (oracle := model.program.oracle) is not None:
            self.program = replace(self.program, oracle=oracle, scenarios=model.program.scenarios)
        self.x = decision / shifted.first_units[: len(decision)]
        self.settings = replace(settings, gap=GAP, iteration_limit=MOST_ITERATIONS)
        self.integers = np.flatnonzero(self.program.integer & (not settings.relax))
        self.fixed = np.append(self.integers, self.shifts)
        self.fixed_values = np.append(self.x[self.integers], np.zeros(len(self.shifts)))

    def found(self) -> Array:
        numbers = len(self.program.scenarios.possible) * len(self.program.second.A.rows)
        ways = [self._by_interior_point]
        if numbers <= MOST_NUMBERS:
            ways.insert(0 if numbers <= SMALL_NUMBERS else 1, self._in_one_piece)
        for way in ways if self.program.oracle is None else []:
            with suppress(SolverError, GaveUp):
                return way()
        return self._by_cuts()

    def _in_one_piece(self) -> Array:
        return self._of(self.program.extensive_form())

    def _by_interior_point(self) -> Array:
        program, search = self._continuous(), Search(self.settings)
        if obstacle(program) or not can_start():
            raise GaveUp("the interior-point method does not suit")
        with search.running():
            system = follow_path(program, search)
        _check(search)
        return system.first_multipliers()[: self.program.first.shape[0]] * ~self._settled_rows()

    def _by_cuts(self) -> Array:
        program, search = self._continuous(), Search(self.settings)
        recourse = ScenarioPass(oracle_for(program, search), program.scenarios, GROUPS, search)
        master = ConicMaster(program.first.constant, program.size, recourse.groups, search)
        with search.running(), suppress(Stalled, SolverError):  # The gap tells whether the cuts suffice.
            iterate(program, master, recourse, Starts(Backtracking(Level()), [self.x], "start"), search)
        _check(search)
        planes = _above(master.cuts, recourse.groups, self.x)
        return self._of(joined(self.program.first.constant, planes, program.size))

    def _of(self, form: ConeProgram) -> Array:
        """`form` begins with the rows and columns of the first stage."""
        return multipliers(form, self.fixed, self.fixed_values)[: self.program.first.shape[0]]

    def _continuous(self) -> Program:
        """Without the shifts. Equations fix the integers, in place of the rows that hold nothing else."""
        first, settled = with_fixed(self.program.first.constant, self.shifts, 0.0), self._settled_rows()
        b = np.where(settled, rows_of(first.cones, "nonneg"), first.b)
        first = replace(first, A=sparse.csc_array(first.A * ~settled[:, None]), b=b)
        fixing = sparse.eye_array(len(first.c), format="csr")[self.integers]
        first = with_rows(first, fixing, self.x[self.integers], "zero") if len(self.integers) else first
        units = self.program.units[np.delete(np.arange(len(self.program.units.columns)), self.shifts)]
        return replace(self.program, first=Stage.of(first), scaled_by=units).relaxed()

    def _settled_rows(self) -> np.ndarray:
        first = self.program.first
        is_free = ~np.isin(first.A.columns, self.fixed)
        is_linear = rows_of(first.cones, "zero") | rows_of(first.cones, "nonneg")
        return is_linear & ~np.isin(np.arange(first.shape[0]), first.A.rows[is_free])


def _check(search: Search) -> None:
    if search.status == "interrupted":
        raise KeyboardInterrupt
    if search.gap > ACCEPTED_GAP:
        raise SolverError(f"The first stage's prices were not found: a gap of {search.gap:.1g} was left.")


def _above(cuts: Cuts, groups: int, x: Array) -> ConeProgram:
    """Minimize the sum of the thetas above the cuts, in (x, theta). Each is measured from its value at x."""
    heights = np.full(groups + 1, -np.inf)
    np.maximum.at(heights, cuts.groups, cuts.at(x))
    heights[FEASIBILITY] = 0.0
    rows = np.hstack([cuts.slopes, -1.0 * (cuts.groups[:, None] == np.arange(groups))])
    lengths = np.maximum(np.abs(rows).max(axis=1), 1e-12)
    cost = np.append(np.zeros(len(x)), np.ones(groups))
    free = ConeProgram(cost, sparse.csc_array((0, len(cost))), np.empty(0), ())
    limits = heights[cuts.groups] - cuts.intercepts
    return with_rows(free, sparse.csc_array(rows / lengths[:, None]), limits / lengths)
