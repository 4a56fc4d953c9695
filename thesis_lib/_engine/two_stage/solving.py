"""A solve from its checked options to its verified answer, and the cost of a given decision.

If an answer fails a check, the problem is solved again: in other units if they were off, and else by another
method.
"""

from contextlib import nullcontext
from dataclasses import replace
from functools import cached_property

import numpy as np

from thesis_lib._base import checks
from thesis_lib._base.clock import Clock, Stopped
from thesis_lib._base.progress import Progress
from thesis_lib._base.threads import one_blas_thread
from thesis_lib._engine.model.program import Program
from thesis_lib._engine.model.units import pilot
from thesis_lib._engine.model.units.scaling import Units
from thesis_lib._engine.model.units.sizes import Sample, Sizes
from thesis_lib._engine.two_stage import methods
from thesis_lib._engine.two_stage.checkpoint import checked_record
from thesis_lib._engine.two_stage.choice import fallback_method
from thesis_lib._engine.two_stage.integer.big_m import costs_under_big_m, tighten_big_m
from thesis_lib._engine.two_stage.methods import PROBABLY_UNBOUNDED
from thesis_lib._engine.two_stage.models.model import Model
from thesis_lib._engine.two_stage.search import Search, Stalled
from thesis_lib._engine.two_stage.settings import Settings
from thesis_lib._engine.two_stage.verification import Earlier, Finding, verify
from thesis_lib.algorithms.protocols import Array
from thesis_lib.errors import InputError, SolverError

RESCALINGS = 3
PILOT_SECONDS = 0.3

# After a limit or Ctrl-C the best decision is still checked, for so many seconds and a share of the limit.
GRACE, GRACE_SHARE = 0.4, 0.03


def first_sizes(program: Program, sample: Sample, clock: Clock) -> Sizes:
    """An oracle is first taken in the units that it comes in."""
    if program.oracle is not None:
        return Sizes(np.ones(len(sample.integer)), 1.0, may_set_aside=False)
    return pilot.estimate(sample, clock)


class Repairs:
    """`units` and `settings` are those of the next attempt."""

    def __init__(self, program: Program, answer: Search, sizes: Sizes | None) -> None:
        """Without `sizes` from an earlier solve, they are estimated."""
        self.program, self.answer, self.settings = program, answer, answer.settings
        # Even with no time left the method must start, to report what a checkpoint holds.
        clock = Clock(PILOT_SECONDS) if answer.clock.remaining == 0 else answer.clock
        self.units = Units.of(sizes or first_sizes(program, self.sample, clock), program.integer_variables)
        self.earlier = Earlier()
        self._rescalings, self._growths, self._has_changed_method = 0, 0, False

    @cached_property
    def sample(self) -> Sample:
        return self.program.sample()

    def mend(self, finding: Finding, search: Search) -> bool:
        """Whether anything is left to try."""
        self._watch_for_growth(finding)
        self.earlier = Earlier(excuses_small_objective=True)
        if self._rescale(self._learned(finding)):
            remedy = "in other units"
        elif not self._has_changed_method and (
            other := fallback_method(self.program, search.choices.get("method"))
        ):
            self._has_changed_method, self.settings = True, replace(self.settings, method=other)
            remedy = f"by the method {other!r}"
        elif self.units.sizes.may_set_aside and self._rescale(self._with_all_limits()):
            remedy = "with all its limits"
        else:
            return False
        self.settings = replace(self.settings, checkpoint=None, warm_start=None)
        self.answer.notes = [note for note in self.answer.notes if note != finding.fault]
        self.answer.notes.append(f"{finding.fault} The problem was solved again {remedy}.")
        return True

    def conclude(self, finding: Finding) -> None:
        """Without a decision or a verdict, a solver's failure is raised."""
        answer = self.answer
        if finding.fault is None:
            return
        if finding.error is not None and answer.incumbent is None:
            raise finding.error
        if self._growths or not finding.keeps_bound:
            answer.lower = -np.inf
        if answer.status != "iteration_limit" or not finding.keeps_bound:
            answer.conclude("inaccurate", f"{finding.fault} No repair mended that.")

    def _watch_for_growth(self, finding: Finding) -> None:
        """An objective such as log(x) improves without end, but along no ray that could prove it."""
        if (
            finding.seen is not None
            and (finding.seen > 1e4 * self.units.sizes.columns)[~self.units.integer].any()
        ):
            self._growths += 1
        if self._growths == RESCALINGS:
            raise SolverError(PROBABLY_UNBOUNDED)

    def _learned(self, finding: Finding) -> Sizes:
        sizes = self.units.sizes
        if finding.seen is None:
            return sizes
        return pilot.corrected(self.sample, sizes, finding.seen, finding.cost)

    def _with_all_limits(self) -> Sizes:
        return pilot.estimate(self.sample, self.answer.clock, may_set_aside=False)

    def _rescale(self, sizes: Sizes) -> bool:
        """Take these sizes, if they differ enough to matter."""
        before, units = self.units, Units.of(sizes, self.sample.integer)
        ratios = np.append(sizes.columns / before.sizes.columns, units.cost / before.cost)
        is_new = np.abs(np.log2(ratios)).max() >= 3 or sizes.may_set_aside != before.sizes.may_set_aside
        if is_new and self._rescalings < RESCALINGS:
            self.units, self._rescalings = units, self._rescalings + 1
            self.earlier = Earlier(self.answer.upper, excuses_small_objective=self.answer.upper < np.inf)
            return True
        return False


def solved(model: Model, settings: Settings) -> Search:
    """The answer in the user's units. A limit or Ctrl-C leaves the best so far."""
    answer = Search(settings, model.first_stage.sign)
    if settings.checkpoint is not None:
        answer.checkpoint = checked_record(model, settings)
    with answer.running(), one_blas_thread() if model.program.is_linear else nullcontext():
        solve_and_verify(model, answer)
    answer.notes += methods.ignored_options(model.program, answer)
    return answer


def solve_and_verify(model: Model, answer: Search) -> None:
    """Scale, choose, run and verify. If the answer fails a check, repair the cause and solve again."""
    checks.one_of("method", answer.settings.method, ("auto", *methods.METHODS))
    program = model.program.relaxed() if answer.settings.relax else model.program
    _refuse_nonlinear_integer_recourse(program)
    repairs = Repairs(program, answer, model.known_sizes.of(program))
    while True:
        search = answer.in_units(repairs.units, repairs.settings)
        finding = _attempt(model, program.in_units(repairs.units), search, repairs)
        if finding.fault is None or not repairs.mend(finding, search):
            break
    repairs.conclude(finding)
    if answer.status == "optimal":
        model.known_sizes.remember(program, repairs.units.sizes)


def _attempt(model: Model, scaled: Program, search: Search, repairs: Repairs) -> Finding:
    answer, finding = repairs.answer, Finding()
    try:
        try:
            scaled = tighten_big_m(scaled, methods.solve, search)
            methods.solve(scaled, search)
        except Stalled as stall:
            search.conclude("iteration_limit", str(stall))
        except SolverError as error:
            finding = Finding(fault=str(error), error=error)
        finding = verify(model, scaled, search, finding, repairs.earlier)
    except (Stopped, KeyboardInterrupt) as stop:
        if stop.args != ("iteration_limit",):
            search.clock = Clock(GRACE + (GRACE_SHARE * answer.clock.seconds if stop.args else 0.0))
        search.status = "optimal" if search.converged else None
        finding = verify(model, scaled, search, finding, repairs.earlier, is_quick=True)
        search.status = None if finding.fault else search.status
        raise
    finally:
        answer.take(scaled, search, keeps_bound=finding.keeps_bound)
    return finding


def scaled_near(program: Program, x: Array | None, clock: Clock, *, is_typical: bool = False) -> Program:
    """For work around a known decision. Nothing checks that work, so no limit is set aside."""
    sample = program.sample(is_typical=is_typical)
    sizes = first_sizes(program, sample, clock)
    sizes = sizes if x is None else pilot.near(sample, sizes, x)
    return program.in_units(Units.of(replace(sizes, may_set_aside=False), sample.integer))


def recourse_costs(program: Program, x: Array, search: Search, *, progress: bool = False) -> Array:
    """Q_k(x) for every scenario, in the user's units."""
    _refuse_nonlinear_integer_recourse(program)
    scaled = program if program.oracle is not None else scaled_near(program, x, search.clock)
    with Progress("Evaluating", "scenarios", program.scenarios.count, show=progress) as bar:
        return scaled.units.cost * costs_under_big_m(scaled, x / scaled.units.columns[: len(x)], search, bar)


def _refuse_nonlinear_integer_recourse(program: Program) -> None:
    if program.has_integer_recourse and not program.is_linear:
        raise InputError(
            "second_stage has integer Variables in a nonlinear model, which neither HiGHS nor Clarabel "
            "solves. Make both stages linear, or pass relax=True to drop the integrality."
        )
