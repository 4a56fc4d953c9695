"""The master problem over a linear first stage, kept in HiGHS from one iteration to the next.

Every cut is remembered, but only those that have mattered lately are rows of the linear program. After a
solve, the remembered cuts that its solution violates become rows again, and the solve is repeated. So the
program stays small, and its optimum is still that of all the cuts.
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from thesis_lib._base.clock import Stopped
from thesis_lib._engine.solvers.highs import Status
from thesis_lib._engine.solvers.linear import LinearProgram
from thesis_lib._engine.two_stage.conic_master import ConicMaster
from thesis_lib._engine.two_stage.search import Search
from thesis_lib.algorithms.protocols import FEASIBILITY, Array, Box, Cuts, Indices, Proposal, Verdict

TOLERANCE = 1e-9
# HiGHS's tolerances are absolute, so larger objectives are scaled down to this size.
_MAGNITUDE = 1e4
_IDLE_SOLVES = 10  # after so many solves in which a cut was slack, it may leave the program
_WORK, _WORK_PER_ENTRY = 2_000_000, 300  # of an iteration besides its pass, in rough nanoseconds


class LinearMaster:
    """``first`` has x in its first ``size`` columns. Integrality is ignored, except by `solve_in_integers`.

    The further columns in HiGHS are eta_g = theta_g * groups / scale, and the objective is divided by scale.
    """

    def __init__(self, first: LinearProgram, size: int, groups: int, search: Search) -> None:
        self.first, self.size, self.groups, self.search = first, size, groups, search
        self.cuts = Cuts.none(size)
        self._model = replace(first.relaxed(), offset=0.0).to_highs(
            tolerance=TOLERANCE,
            presolve="off",
            small_matrix_value=1e-12,
            mip_feasibility_tolerance=1e-8,
            mip_rel_gap=0.0,
        )
        self._model.add_columns(np.full(groups, 1 / groups), 0.0, 0.0)
        self._width, self._scale = len(first.cost), 1.0
        self._has_cut = np.zeros(groups, dtype=bool)
        self._units = np.zeros(0)  # what each cut is divided by, as a row
        self._flattest = np.full(groups, np.inf)  # the least terms of any cut of each group
        self._rows = np.zeros(0, dtype=np.intp)  # the cut in each row after the first stage's own
        self._idle = np.zeros(0, dtype=np.intp)
        self._latest: Proposal | None = None
        self._theta = np.zeros(groups)  # at the latest point
        self._passed_on = 0  # cuts that the conic master has

    def add(self, cuts: Cuts) -> None:
        self.search.spend(_WORK + _WORK_PER_ENTRY * (len(self.cuts) + len(cuts)) * self.size)
        is_optimality = cuts.groups != FEASIBILITY
        if is_optimality.any():
            self._keep_in_scale(cuts[is_optimality])
        self._units = np.append(self._units, self._row_units(cuts))
        opened = np.unique(cuts.groups[is_optimality & ~self._has_cut[cuts.groups]])
        self._has_cut[opened] = True
        self._model.set_bounds(self._width + opened, -np.inf, np.inf)
        new = len(self.cuts) + np.arange(len(cuts))
        self.cuts += cuts
        if self._latest is not None and not len(opened):
            new = new[self._violations(self._latest)[new] > TOLERANCE]
        self._clean_up()
        self._activate(new)

    def solve(self, box: Box | None = None) -> Proposal | Verdict:
        self.search.clock.check()
        self._restrict(box)
        while True:
            # A solve that takes longer than this is cycling, and is retried with other settings.
            self._model.set_options(simplex_iteration_limit=1000 + 20 * sum(self._model.shape))
            status = self._verdict(self._model.solve(self.search.clock.remaining))
            if status == "unbounded" and len(self._rows) < len(self.cuts):
                self._activate(np.setdiff1d(np.arange(len(self.cuts)), self._rows))
            elif status is not None:
                return status
            elif not self._recall_cuts(proposal := self._proposal()):
                return proposal if box is not None else replace(proposal, bound=proposal.value)

    def solve_in_integers(self, gap: float) -> Proposal | Verdict:
        """An integer point whose model value is within the absolute ``gap`` of the proposal's bound."""
        model, search = self._model, self.search
        model.set_bounds(np.arange(self._width), *self.first.whole_bounds())
        model.set_integer(self.first.integer)
        model.set_options(mip_abs_gap=gap / self._scale, presolve="choose", simplex_iteration_limit=2**31 - 1)
        try:
            while True:
                if search.incumbent is not None:
                    model.set_start(search.incumbent)
                status = model.solve_interruptibly(search.clock.remaining)
                bound = self._unscaled(model.dual_bound) if status in ("optimal", "time_limit") else -np.inf
                search.raise_lower(bound)
                if (verdict := self._verdict(status)) is not None:
                    return verdict
                if not self._recall_cuts(proposal := self._proposal(), ages=False):
                    return replace(proposal, bound=bound)
        finally:
            model.set_integer(np.zeros(self._width, dtype=bool))
            model.set_options(presolve="off")

    def project(self, centre: Array, level: float) -> Proposal | None:
        return self._clipped(self._with_cuts().project(centre, level))

    def prox(self, centre: Array, weight: float) -> Proposal | None:
        return self._clipped(self._with_cuts().prox(centre, weight))

    # The quadratic programs go to Clarabel: the active-set solver of HiGHS often fails on them.

    @cached_property
    def _conic(self) -> ConicMaster:
        return ConicMaster(self.first.as_cone_program(), self.size, self.groups, self.search)

    def _with_cuts(self) -> ConicMaster:
        self._conic.add(self.cuts[self._passed_on :])
        self._passed_on = len(self.cuts)
        return self._conic

    def _clipped(self, proposal: Proposal | None) -> Proposal | None:
        """Without the specks that an interior-point method leaves beside the bounds."""
        if proposal is None:
            return None
        lower, upper, x = self.first.lower[: self.size], self.first.upper[: self.size], proposal.x
        return replace(proposal, x=np.where(x < lower + 1e-10, lower, np.where(x > upper - 1e-10, upper, x)))

    # Rows

    def _keep_in_scale(self, new: Cuts) -> None:
        """Write the rows again if the objective is far from the size that suits HiGHS.

        A penalty makes some cuts steep and others not, so the flattest of each group counts.
        """
        np.minimum.at(self._flattest, new.groups, self._terms(new))
        terms = self._flattest[np.isfinite(self._flattest)].mean() * self.groups
        value = 0.0 if self._latest is None or self._latest.value == -np.inf else abs(self._latest.value)
        size = max(terms, min(value, self._terms(new).sum()))
        scale = 2.0 ** round(math.log2(max(size / _MAGNITUDE, 1.0)))
        if 1 / 64 < scale / self._scale < 64:
            return
        self._scale, rows = scale, self._rows
        self._units = self._row_units(self.cuts)
        self._model.set_costs(np.arange(self._width), self.first.cost / scale)
        self._delete(np.ones(len(rows), dtype=bool))
        self._activate(rows)

    def _terms(self, cuts: Cuts) -> Array:
        x = np.zeros(self.size) if self._latest is None else self._latest.x
        slopes = np.abs(cuts.slopes)
        return (
            np.abs(cuts.intercepts)
            + slopes @ np.abs(x)
            + (slopes * ~self.first.integer[: self.size]).max(axis=1)
        )

    def _row_units(self, cuts: Cuts) -> Array:
        """A steep cut has a unit of its own, in which the tolerance is within the reach of floating point."""
        steepness = np.abs(cuts.slopes).max(axis=1, initial=0.0)
        usual = self._scale / self.groups
        own = np.clip(
            np.maximum(self._terms(cuts) / (64 * _MAGNITUDE), steepness / 1e12), usual, 1e11 * usual
        )
        return np.where(cuts.groups != FEASIBILITY, own, steepness.clip(1e-6, None))

    def _activate(self, new: Indices) -> None:
        if not len(new):
            return
        cuts, units = self.cuts[new], self._units[new]
        rows = np.flatnonzero(cuts.groups != FEASIBILITY)
        places = rows, self._width - self.size + cuts.groups[rows]
        etas = sparse.csr_array(
            (self._scale / self.groups / units[rows], places),
            shape=(len(new), self._width - self.size + self.groups),
        )
        slopes = sparse.csr_array(cuts.slopes / -units[:, None])
        self._model.add_rows(sparse.hstack([slopes, etas], format="csr"), cuts.intercepts / units)
        self._rows, self._idle = np.append(self._rows, new), np.pad(self._idle, (0, len(new)))

    def _violations(self, proposal: Proposal) -> Array:
        return (self.cuts.at(proposal.x) - np.append(self._theta, 0.0)[self.cuts.groups]) / self._units

    def _recall_cuts(self, proposal: Proposal, ages: bool = True) -> bool:
        """Make a row of each group's most violated cut. Returns whether there was any."""
        violations = self._violations(proposal)
        self._idle = np.where(violations[self._rows] < -1e-6, self._idle + ages, 0)
        violations[self._rows] = 0.0
        violated = np.flatnonzero(violations > TOLERANCE)
        violated = violated[np.argsort(-violations[violated], kind="stable")]
        self._activate(violated[np.unique(self.cuts.groups[violated], return_index=True)[1]])
        return len(violated) > 0

    def _clean_up(self) -> None:
        stale = self._idle > _IDLE_SOLVES
        if len(self._rows) > 2 * (self.groups + self.size) and stale.any():
            self._delete(stale)

    def _delete(self, rows: NDArray[np.bool_]) -> None:
        self._model.delete_rows(len(self.first.row_lower) + np.flatnonzero(rows))
        self._rows, self._idle = self._rows[~rows], self._idle[~rows]

    # Solves

    def _restrict(self, box: Box | None) -> None:
        lower, upper = self.first.lower[: self.size], self.first.upper[: self.size]
        if box is not None:
            lower, upper = np.maximum(lower, box[0]), np.minimum(upper, box[1])
        self._model.set_bounds(np.arange(self.size), lower, upper)

    @staticmethod
    def _verdict(status: Status) -> Verdict | None:
        if status == "time_limit":
            raise Stopped(status)
        return None if status == "optimal" else status

    def _unscaled(self, objective: float) -> float:
        return self.first.offset + self._scale * objective if self._has_cut.all() else -np.inf

    def _proposal(self) -> Proposal:
        solution = self._model.x
        self._theta = np.where(self._has_cut, solution[self._width :] * self._scale / self.groups, -np.inf)
        self._latest = Proposal(solution[: self.size] + 0.0, value=self._unscaled(self._model.objective))
        return self._latest
