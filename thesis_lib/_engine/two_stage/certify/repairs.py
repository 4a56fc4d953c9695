"""What to change after an attempt that failed a check: the units if they were off, and else the method."""

from dataclasses import replace

import numpy as np

from thesis_lib._base.clock import Clock
from thesis_lib._engine.model.program import Program
from thesis_lib._engine.model.units import pilot
from thesis_lib._engine.model.units.scaling import Units
from thesis_lib._engine.model.units.sizes import Sample, Sizes
from thesis_lib._engine.two_stage.certify.findings import Earlier, Finding
from thesis_lib._engine.two_stage.choice import fallback_method
from thesis_lib._engine.two_stage.methods import PROBABLY_UNBOUNDED
from thesis_lib._engine.two_stage.search import Search
from thesis_lib.errors import SolverError

RESCALINGS = 3
PILOT_SECONDS = 0.3


def first_sizes(program: Program, sample: Sample, clock: Clock) -> Sizes:
    """An oracle is first taken in the units that it comes in."""
    if program.oracle is not None:
        return Sizes(np.ones(len(sample.integer)), 1.0, may_set_aside=False)
    return pilot.estimate(sample, clock)


class Repairs:
    """`units` and `settings` are those of the next attempt."""

    def __init__(self, program: Program, answer: Search) -> None:
        self.program, self.answer, self.settings = program, answer, answer.settings
        self.sample = program.sample()
        # Even with no time left the method must start, to report what a checkpoint holds.
        clock = Clock(PILOT_SECONDS) if answer.clock.remaining == 0 else answer.clock
        self.units = Units.of(first_sizes(program, self.sample, clock), self.sample.integer)
        self.earlier = Earlier()
        self._rescalings, self._growths, self._has_changed_method = 0, 0, False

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
