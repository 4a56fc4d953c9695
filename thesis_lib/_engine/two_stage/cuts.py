"""The methods of cuts: the Benders loop with the parts that suit a program, and its safeguards."""

import math
from contextlib import ExitStack
from functools import partial

import numpy as np

from thesis_lib._engine.model.conic_oracle import ConicOracle
from thesis_lib._engine.model.matrices import LinearCore
from thesis_lib._engine.model.program import Program
from thesis_lib._engine.two_stage import starts
from thesis_lib._engine.two_stage.checkpoint import Journal
from thesis_lib._engine.two_stage.conic_master import ConicMaster
from thesis_lib._engine.two_stage.integer.first_stage import RelaxationFirst
from thesis_lib._engine.two_stage.integer.l_shaped import IntegerLShaped, has_binary_links
from thesis_lib._engine.two_stage.integer.primal_heuristic import primal_heuristic
from thesis_lib._engine.two_stage.linear_master import LinearMaster
from thesis_lib._engine.two_stage.oracles.passes import Oracle, ScenarioPass, oracle_for
from thesis_lib._engine.two_stage.sample_guide import SampleGuide, Subsample, nested_groups
from thesis_lib._engine.two_stage.scenario_problems import Copies
from thesis_lib._engine.two_stage.search import BLAME, UNSUITABLE_TOGETHER, Search, Solve, Stalled
from thesis_lib._engine.two_stage.settings import Settings
from thesis_lib.algorithms.benders import Backtracking, MastersOptimum, benders
from thesis_lib.algorithms.hedging import ProgressiveHedging
from thesis_lib.algorithms.protocols import (
    Array,
    Bounds,
    Cuts,
    Evaluation,
    Indices,
    Master,
    Proposal,
    Recourse,
    Rule,
    Verdict,
    Wrapper,
)
from thesis_lib.algorithms.stabilization import Level, Regularized, TrustRegion
from thesis_lib.algorithms.warm_start import Starts
from thesis_lib.errors import InputError, SolverError

# More cuts an iteration slow the master, and no longer save passes.
LINEAR_GROUPS, OTHER_GROUPS = 200, 10
# Under progressive hedging the cuts only bound the optimum, and more groups make that bound tighter.
HEDGING_GROUPS = 50


def has_linear_master(program: Program) -> bool:
    """Whether the master goes to HiGHS. Under conic recourse it does so only for the sake of integers."""
    return program.first.is_linear and (program.second.is_linear or bool(program.integer.any()))


def solve_by_cuts(solve: Solve, program: Program, settings: Settings, search: Search) -> None:
    search.choices["method"] = settings.method
    _refuse_unsuitable(program, settings)
    oracle = oracle_for(program, search)
    is_conic = isinstance(oracle, ConicOracle) and not has_linear_master(program)
    if isinstance(oracle, ConicOracle) and is_conic:
        search.choices |= (
            {"subproblems": "compiled"} if oracle.compiled else {"bunch_size": oracle.bunch_size}
        )

    # A conic sample's extensive form is cheap, so it can guide every step and not only the first.
    groups: int | Indices = _group_count(program, settings, is_conic)
    guide = start = None
    if settings.warm_start == "sample" and is_conic and settings.multicut is None:
        is_compiled = "subproblems" in search.choices
        groups = nested_groups(program, (1 if is_compiled else 3) * np.sqrt(len(program.scenarios.possible)))
        guide = Subsample(program, groups, search)
        search.choices.update(warm_start="sample", sample_size=len(guide.scenarios))
    elif settings.warm_start == "sample":
        start = starts.sample_optimum(program, solve, settings, search)

    recourse = _recourse(program, oracle, groups, search)
    master = _master(program, recourse.groups, search)
    rule = _rule(program, settings, search, is_near=start is not None)
    if not program.is_linear:
        rule = Backtracking(rule)
    if guide is not None:
        rule = SampleGuide(rule, guide)
    if isinstance(master, LinearMaster) and program.integer.any():
        is_free = search.settings.method == "auto" and settings.rounding is None
        has_heuristic = is_free and program.oracle is None and not program.has_integer_recourse
        rule = RelaxationFirst(
            rule, master, program, partial(primal_heuristic, program, search) if has_heuristic else None
        )
    if start is not None:
        search.choices["warm_start"] = "sample"
        rule = Starts(rule, [start], "sample start")
    iterate(program, master, recourse, starts.warm_started(rule, solve, program, settings, search), search)


def iterate(program: Program, master: Master, recourse: Recourse, rule: Rule, search: Search) -> None:
    """The Benders loop with its safeguards, through the checkpoint if there is one."""
    search.choices.setdefault("cut_groups", recourse.groups)
    with ExitStack() as stack:
        if search.settings.checkpoint:
            rule = recourse = journal = Journal(program.size, rule, recourse, search)
            stack.enter_context(journal.kept())
        if not program.integer.any():
            rule = recourse = Recovery(rule, recourse, master, search)
        _conclude(benders(program, master, recourse, Stagnation(rule, search), search), search)


def _conclude(status: str, search: Search) -> None:
    if status == "infeasible" and search.incumbent is not None:
        raise Stalled("Rounding errors made the master infeasible before the gap closed.")
    if status == "optimal" or not search.blamed:
        search.conclude(status)
    elif len(search.blamed) == 1:
        search.conclude(status, BLAME[status], min(search.blamed))
    else:
        search.conclude(status, UNSUITABLE_TOGETHER)


def _rule(program: Program, settings: Settings, search: Search, is_near: bool) -> Rule:
    """`is_near` says that the search starts at a sample's optimum."""
    match settings.method:
        case "benders":
            return MastersOptimum(settings.rule and partial(settings.rule, search))
        case "level":
            return Level()
        case "regularized":
            return Regularized()
        case "progressive_hedging":
            return ProgressiveHedging(Copies(program, search), fallback=Backtracking(Level()))
    if is_near and program.is_linear:  # A sample errs by about 1 / sqrt(size).
        return TrustRegion(max(0.07 / starts.sample_size(program) ** 0.5, 0.005))
    return TrustRegion()


def _group_count(program: Program, settings: Settings, is_conic: bool) -> int:
    count = len(program.scenarios.possible)
    if settings.method == "progressive_hedging":
        return settings.groups(count, HEDGING_GROUPS)
    usual = (
        1
        if settings.method == "benders" or is_conic
        else LINEAR_GROUPS
        if program.is_linear
        else OTHER_GROUPS
    )
    return settings.groups(math.ceil(count / (settings.bunch_size or 1)), usual)


def _recourse(program: Program, oracle: Oracle, groups: int | Indices, search: Search) -> Recourse:
    if program.has_integer_recourse:
        search.choices["recourse"] = "integer L-shaped"
        return IntegerLShaped(program, ScenarioPass(oracle, program.scenarios, groups, search), search)
    search.oracle = oracle
    return ScenarioPass(oracle, program.scenarios, groups, search, search.settings.client)


def _master(program: Program, groups: int, search: Search) -> Master:
    if has_linear_master(program):
        return LinearMaster(LinearCore.of(program.first).program, program.size, groups, search)
    return ConicMaster(program.first.constant, program.size, groups, search)


def _refuse_unsuitable(program: Program, settings: Settings) -> None:
    if settings.method == "progressive_hedging":
        if program.oracle is not None:
            raise InputError(
                'Progressive hedging needs the second stage as a model, not an oracle. Use method="level".'
            )
        if program.has_integer_recourse:
            raise InputError(
                "Progressive hedging need not converge with integer variables in the second stage. "
                'Use method="auto", or pass relax=True to drop the integrality.'
            )
        if settings.warm_start == "sample":
            raise InputError(
                'Progressive hedging begins at the wait-and-see decisions. Leave warm_start="sample" out.'
            )
    if program.has_integer_recourse and not has_binary_links(program):
        raise InputError(
            "The second stage has integer variables and depends on first-stage ones that are not binary, "
            'so cuts cannot solve it. Use method="extensive", or relax=True.'
        )
    if program.integer.any() and not program.first.is_linear:
        raise InputError(
            "first_stage has integer Variables, so a master problem must be linear. Move its nonlinear terms "
            'and constraints to second_stage, or use method="extensive".'
        )


class Recovery(Wrapper):
    """Stands in for both the rule and the recourse, and follows a failed pass with an easier point.

    An early master can propose a point at which no solver copes: far out, or on the edge of a logarithm's
    domain. One nearer the incumbent will do or, while there is none, one well inside the constraints.
    """

    MOST_FAILURES = 10

    def __init__(self, rule: Rule, recourse: Recourse, master: Master, search: Search) -> None:
        super().__init__(rule)
        self.recourse, self.groups, self.master, self.search = recourse, recourse.groups, master, search
        self.failures = 0
        self.easier: Array | None = None

    def propose(self, master: Master, bounds: Bounds) -> Proposal | Verdict:
        return (
            self.inner.propose(master, bounds)
            if self.easier is None
            else Proposal(self.easier, phase="retreat")
        )

    def evaluate(self, proposal: Proposal) -> Evaluation:
        try:
            evaluation = self.recourse.evaluate(proposal)
        except SolverError:
            self.easier = self._easier_than(proposal.x) if self.failures < self.MOST_FAILURES else None
            if self.easier is None:
                raise
            self.failures += 1
            return Evaluation(None, Cuts.none(len(proposal.x)))
        self.failures, self.easier = 0, None
        return evaluation

    def _easier_than(self, x: Array) -> Array | None:
        if (incumbent := self.search.incumbent) is not None:
            return incumbent + (x - incumbent) / 4
        radius = 2.0**self.failures * max(1.0, np.abs(x).max() / 10)
        return self.master.centre((x - radius, x + radius)) if isinstance(self.master, ConicMaster) else None


class Stagnation(Wrapper):
    """Stops a search that asks for more accuracy than its solvers have."""

    PATIENCE = 40
    NOISE = 1e-5

    def __init__(self, inner: Rule, search: Search) -> None:
        super().__init__(inner)
        self.search, self.gap, self.idle = search, np.inf, 0
        self.x: Array | None = None

    def observe(self, proposal: Proposal, evaluation: Evaluation, value: float | None) -> None:
        self.inner.observe(proposal, evaluation, value)
        x, gap = proposal.x, self.search.gap
        is_repeated = self.x is not None and np.abs(x - self.x).max() <= 1e-7 * (1 + np.abs(x).max())
        self.x = x
        if gap < 0.99 * self.gap or not (is_repeated or gap < self.NOISE):
            self.gap, self.idle = gap, 0
            return
        self.idle += 1
        if self.idle > self.PATIENCE + (0 if is_repeated else 2 * len(x)):
            raise Stalled("The bounds stopped moving, at the limit of the solvers' accuracy.")
