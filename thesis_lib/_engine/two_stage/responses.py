"""The second stage's solutions and multipliers at one decision, in the user's units.

At an optimum, each scenario has many multipliers of its own, and most of them contradict the decision. Those
of the extensive form support it. The method that found the optimum often has them, and the solutions too.
Whatever it has is checked scenario by scenario, since a rare or cheap one hardly counts in the method's gap.

If it has none, one slope of the recourse would not give them: at a kink, or on the edge of a scenario's
feasible set, only some subgradients belong to the optimum. So the extensive form is solved with the integers
fixed, in one piece if it is small, and else by the interior-point method. Where neither serves, cuts are
gathered around the solution until they prove it optimal, which gives the first stage's multipliers only.
"""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from thesis_lib._base.clock import Clock
from thesis_lib._base.progress import Progress
from thesis_lib._engine.model.cone_programs import with_rows
from thesis_lib._engine.model.conic_oracle import Structure, Subproblems
from thesis_lib._engine.model.diagnosis.table import why_infeasible
from thesis_lib._engine.model.duals import multipliers
from thesis_lib._engine.model.program import Program
from thesis_lib._engine.model.stage import Mask, Stage
from thesis_lib._engine.solvers.cones import linear_rows, rows_of
from thesis_lib._engine.solvers.interior.systems import can_start
from thesis_lib._engine.two_stage.conic_master import ConicMaster, ScaledMaster
from thesis_lib._engine.two_stage.cuts import iterate
from thesis_lib._engine.two_stage.interior import follow_path, obstacle
from thesis_lib._engine.two_stage.models.measured_model import MeasuredModel
from thesis_lib._engine.two_stage.models.model import DECISION_TOLERANCE, Model
from thesis_lib._engine.two_stage.oracles.passes import ScenarioPass, oracle_for, reactions
from thesis_lib._engine.two_stage.search import GaveUp, Search, Stalled, may_keep
from thesis_lib._engine.two_stage.settings import Settings
from thesis_lib._engine.two_stage.solving import scaled_near, solved
from thesis_lib.algorithms.benders import Backtracking
from thesis_lib.algorithms.bunching import runs
from thesis_lib.algorithms.protocols import Array, Indices
from thesis_lib.algorithms.stabilization import Level
from thesis_lib.algorithms.warm_start import Starts
from thesis_lib.errors import InputError, SolverError

# The largest relative residual or duality gap of a scenario's solution that serves as it is.
ACCEPTED_ERROR = 1e-5
# A scenario this much rarer than another is lost in the tolerances of any solve of the extensive form.
NEGLIGIBLE = 1e-5
BLOCK_NUMBERS = 2_000_000  # scenarios checked at a time, times the entries of one

# The matrix entries of all scenarios up to which one piece is tried first, and is tried at all.
SMALL_NUMBERS, MOST_NUMBERS = 60_000, 2_000_000
GROUPS, MOST_ITERATIONS = 20, 2000
GAP, ACCEPTED_GAP = 1e-9, 1e-6


class Responses:
    """At any decision x. Each scenario is solved on its own, and its rows are NaN if it has no optimum."""

    def __init__(self, program: Program, x: Array, settings: Settings) -> None:
        self.program, self.x, self.settings = program, x, settings

    def solutions(self, scenarios: Indices) -> tuple[Array, Array]:
        """The scenarios' costs, of which only the infinite ones mean anything, and their own columns."""
        costs, y, _ = self._solved(scenarios, with_multipliers=False)
        return costs, y

    def multipliers(self, scenarios: Indices) -> Array:
        return self._solved(scenarios, with_multipliers=True)[2]

    @cached_property
    def _scaled(self) -> Program:
        if self.program.oracle is not None:
            return self.program
        return scaled_near(self.program, self.x, Clock(), is_typical=True)

    def _solved(self, scenarios: Indices, with_multipliers: bool) -> tuple[Array, Array, Array]:
        program, search = self._scaled, Search(replace(self.settings, gap=1e-7, progress=False))
        # The first stage has no say in the choice of an oracle, so linear reactions are vertices.
        wanted = program.scenarios.reweighted(scenarios, np.ones(len(scenarios)))
        alone = Program(Stage.empty(program.size), program.second, program.size, wanted)
        oracle = oracle_for(alone, search, with_multipliers) if with_multipliers else None
        blocks = []
        with Progress("Reactions", "scenarios", len(scenarios), show=self.settings.progress) as bar:
            for _, answers in reactions(alone, _in_units(self.x, program), scenarios, search, oracle):
                blocks.append((answers.values, answers.y, answers.z[:, : None if with_multipliers else 0]))
                bar.count += len(answers.y)
        costs, y, z = map(np.concatenate, zip(*blocks, strict=True))
        y[~np.isfinite(costs)] = z[~np.isfinite(costs)] = np.nan
        return costs, y * _own_units(program), _unscaled(z, program, 1) if with_multipliers else z


class OptimalResponses(Responses):
    """At the optimum that a finished search has found. `program` has the integers that it had."""

    def __init__(self, program: Program, search: Search, settings: Settings) -> None:
        assert search.incumbent is not None
        super().__init__(program, search.incumbent, settings)
        self._solved_as, attempt = search.last_attempt or (program, Search(settings))
        self._y = attempt.reactions if attempt.reactions is None or may_keep(attempt.reactions.size) else None
        self._z = attempt.multipliers
        self._is_from_a_pass = attempt.choices.get("method") not in ("extensive", "interior_point")

    def solutions(self, scenarios: Indices) -> tuple[Array, Array]:
        if self._y is None:
            return super().solutions(scenarios)
        rows, is_kept = self._rows(scenarios, self._is_sound | self._is_from_a_pass)
        costs, y = np.zeros(len(scenarios)), self._y[rows] * _own_units(self._solved_as)
        if not is_kept.all():
            costs[~is_kept], y[~is_kept] = super().solutions(scenarios[~is_kept])
        return costs, y

    def multipliers(self, scenarios: Indices) -> Array:
        """Those of the extensive form, over the probabilities. A scenario that it ignores gets its own."""
        _, late, is_sound = self._extensive
        if late is None:
            return super().multipliers(scenarios)
        rows, is_kept = self._rows(scenarios, is_sound)
        z = late[rows]
        if not is_kept.all():
            z[~is_kept] = super().multipliers(scenarios[~is_kept])
        return z

    def first_multipliers(self) -> Array:
        return self._extensive[0]

    def _rows(self, scenarios: Indices, is_sound: Mask) -> tuple[Indices, Mask]:
        """Where the scenarios are among the possible ones, and whether that row serves."""
        possible = self.program.scenarios.possible
        rows = np.searchsorted(possible, scenarios).clip(max=len(possible) - 1)
        return rows, (possible[rows] == scenarios) & is_sound[rows]

    @cached_property
    def _is_sound(self) -> Mask:
        """For each possible scenario, whether the method's multipliers prove its solution optimal."""
        if self._y is None or self._z is None:
            return np.zeros(len(self.program.scenarios.possible), bool)
        return (
            _errors(self._solved_as, _in_units(self.x, self._solved_as), self._y, self._z[1])
            <= ACCEPTED_ERROR
        )

    @cached_property
    def _extensive(self) -> tuple[Array, Array | None, Mask]:
        """The multipliers of both stages, and the scenarios for which they serve."""
        scenarios = self.program.scenarios
        weights = scenarios.probabilities[scenarios.possible]
        counts = weights > NEGLIGIBLE * weights.max()
        late: Array | None
        if self._z is not None and self._is_sound[counts].all():
            program, (early, late), is_sound = self._solved_as, self._z, self._is_sound
        else:
            program, is_sound = self._scaled, counts
            early, late = extensive_multipliers(program, _in_units(self.x, program), self.settings)
        return _unscaled(early, program, 0), None if late is None else _unscaled(late, program, 1), is_sound


class JointResponses(OptimalResponses):
    """Under rows across scenarios, no scenario that counts can be solved or checked on its own."""

    def __init__(self, program: Program, search: Search, settings: Settings) -> None:
        super().__init__(program, search, settings)
        self._reactions = search.reactions

    def solutions(self, scenarios: Indices) -> tuple[Array, Array]:
        assert self._reactions is not None
        rows, is_kept = self._rows(scenarios, self._is_sound)
        costs, y = np.zeros(len(scenarios)), self._reactions[rows]
        if not is_kept.all():
            costs[~is_kept], y[~is_kept] = Responses.solutions(self, scenarios[~is_kept])
        return costs, y

    @cached_property
    def _is_sound(self) -> Mask:
        return np.ones(len(self.program.scenarios.possible), bool)


def optimal_responses(model: Model, search: Search, settings: Settings) -> OptimalResponses:
    program = model.program.relaxed() if search.settings.relax else model.program
    return (JointResponses if program.means else OptimalResponses)(program, search, settings)


def _errors(program: Program, x: Array, y: Array, z: Array) -> Array:
    structure, possible, errors = Structure(program.second, program.size), program.scenarios.possible, []
    for run in runs(len(y), 1 + BLOCK_NUMBERS // (len(program.second.A.rows) + y.shape[1] + 1)):
        problems = Subproblems(structure, x, program.scenarios.vectors(possible[run]))
        errors.append(problems.answers(y[run], z[run], problems.slacks(y[run]), floor=1e-2).errors)
    return np.concatenate(errors)


def _in_units(x: Array, program: Program) -> Array:
    return x / program.units.columns[: len(x)]


def _own_units(program: Program) -> Array:
    return program.units.columns[program.first.shape[1] :]


def _unscaled(z: Array, program: Program, stage: int) -> Array:
    return z if program.scalings is None else program.scalings[stage].multipliers(z)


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
    is_linear = linear_rows(first.cones)
    return is_linear & ~np.isin(np.arange(first.shape[0]), first.A.rows[~first.integer[first.A.columns]])


def _check(search: Search) -> None:
    if search.status == "interrupted":
        raise KeyboardInterrupt
    if search.gap > ACCEPTED_GAP:
        raise SolverError(f"The first stage's prices were not found: a gap of {search.gap:.1g} was left.")


def joint_reactions(
    model: MeasuredModel, x: Array, settings: Settings
) -> tuple[MeasuredModel, OptimalResponses, float]:
    """The problem that is left once x is decided, its solution, and its cost.

    An optimal decision often meets its limits with no room at all. So if it fails, it may move by the
    tolerance that all given decisions have.
    """
    settings = replace(settings, relax=settings.relax or not model.program.has_integer_recourse)
    for share in (0.0, DECISION_TOLERANCE):
        search = solved(rest := model.at(x, share), settings)
        if search.status == "interrupted":
            raise KeyboardInterrupt
        if search.status == "optimal":
            return rest, optimal_responses(rest, search, settings), search.upper
    if search.status == "infeasible":
        found = why_infeasible(
            model.at(x, 0.0).named(), "The limits in first_stage", progress=settings.progress
        )
        cause = "" if found is None else found.attrs["message"]
        raise InputError(f"The decision cannot meet the problem's constraints on these scenarios. {cause}")
    raise SolverError(f"The search for the decision's reactions ended with the status {search.status!r}.")
