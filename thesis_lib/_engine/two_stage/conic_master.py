"""The master problem over a conic first stage, solved by Clarabel.

An interior-point method has no use for the last solution, so each solve writes the program afresh. It
does so in the variables (theta_g - reference_g) / unit_g, where the reference and unit are the value and
steepness of the group's cut at the incumbent, and with each cut scaled to unit length. The solver then
sees numbers of order one, whatever the currency.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from thesis_lib._engine.model.cone_programs import with_free_columns, with_rows
from thesis_lib._engine.solvers import clarabel
from thesis_lib._engine.solvers.cones import ConeProgram, column_bounds, rows_of
from thesis_lib._engine.two_stage.search import Search
from thesis_lib.algorithms.protocols import FEASIBILITY, Array, Box, Cuts, Proposal, Verdict
from thesis_lib.errors import SolverError

TOLERANCE = 1e-9
# The residual up to which a solve gives a point. Its bound is then lowered to match.
ACCEPTED_ERROR = 1e-6


class ConicMaster:
    """`program` is the first stage, with x in its first `size` columns."""

    def __init__(self, program: ConeProgram, size: int, groups: int, search: Search) -> None:
        self.program, self.size, self.groups, self.search = program, size, groups, search
        self._square_size = 1.0
        self.cuts = Cuts.none(size)
        self._latest = np.zeros(size)
        self._scaled: ScaledMaster | None = None

    def add(self, cuts: Cuts) -> None:
        self.cuts += cuts
        self._scaled = None

    def solve(self, box: Box | None = None) -> Proposal | Verdict:
        scaled = self._at_incumbent()
        program = scaled.program if box is None else _within(scaled.program, box)
        outcome = self._solved(program)
        if outcome.status == "infeasible" or outcome.status == "unbounded":
            return outcome.status
        if box is None and not _is_moderate(outcome.x[: self.size]):
            return "unbounded"  # without a ray, as for -log(x)
        if not outcome.is_solved(ACCEPTED_ERROR):
            if box is not None and (box[1] - box[0]).max() > 1e5:
                return "unbounded"  # The box has grown until its numbers are beyond the solver.
            raise SolverError(f"Clarabel could not solve the master problem (it said: {outcome.detail}).")
        proposal = self._proposal(outcome.x, scaled)
        if box is not None or not scaled.is_complete:
            return proposal
        return replace(proposal, bound=_trusted_bound(outcome, program, self.search.upper))

    def project(self, centre: Array, level: float) -> Proposal | None:
        scaled = self._at_incumbent()
        if not scaled.is_complete:
            return None
        n = len(scaled.program.c)
        # Two more columns: the distance, and a bound on the quadratic part of the objective.
        program = with_free_columns(replace(scaled.program, P=None), 2)
        cost = np.append(scaled.program.c, [0.0, 0.0])
        if self._root is not None:
            # w'Pw / 2 <= unit * t as a rotated cone, with t near one at the centre
            unit = self._square_size
            cost[n + 1] = unit
            root = sp.hstack([self._root, sp.csr_array((self._root.shape[0], n + 2 - self._root.shape[1]))])
            t = sp.eye_array(1, n + 2, k=n + 1)
            rows = sp.vstack([-t, -t, -np.sqrt(2 / unit) * root])
            program = with_rows(program, rows, np.append([1.0, -1.0], np.zeros(root.shape[0])), "soc")
        length = max(np.abs(cost).max(), 1e-12)
        room = np.array([level - scaled.program.offset]) / length
        program = with_rows(program, sp.csr_array(cost[None] / length), room)
        rows = -sp.vstack([sp.eye_array(1, n + 2, k=n), sp.eye_array(self.size, n + 2)])
        program = with_rows(program, rows, np.append(0.0, -centre), "soc")
        outcome = self._solved(replace(program, c=np.eye(1, n + 2, n)[0], offset=0.0))
        return self._proposal(outcome.x[:n], scaled) if outcome.is_solved(ACCEPTED_ERROR / 10) else None

    def prox(self, centre: Array, weight: float) -> Proposal | None:
        scaled = self._at_incumbent()
        program = scaled.program
        on_x = np.pad(np.full(self.size, weight), (0, len(program.c) - self.size))
        P = sp.diags_array(on_x, format="csc")
        c = program.c - on_x * np.pad(centre, (0, len(on_x) - self.size))
        outcome = self._solved(replace(program, c=c, P=P if program.P is None else P + program.P))
        return self._proposal(outcome.x, scaled) if outcome.is_solved(ACCEPTED_ERROR / 10) else None

    def centre(self, box: Box) -> Array | None:
        """A point of the box that is well inside the constraints and the feasibility cuts.

        Without an objective, an interior-point method stops far from every constraint.
        """
        scaled = ScaledMaster(self.program, self.cuts[self.cuts.groups == FEASIBILITY], 1, self._latest)
        outcome = self._solved(_within(scaled.program, box).without_objective())
        return outcome.x[: self.size] if outcome.is_solved(ACCEPTED_ERROR / 10) else None

    def _solved(self, program: ConeProgram) -> clarabel.ConeSolution:
        self.search.clock.check()
        return clarabel.solve_interruptibly(program, self.search.clock, tolerance=TOLERANCE, accept=1e-8)

    def _at_incumbent(self) -> "ScaledMaster":
        if self._scaled is None:
            x = self._latest if self.search.incumbent is None else self.search.incumbent
            self._scaled = ScaledMaster(self.program, self.cuts, self.groups, x)
        return self._scaled

    def _proposal(self, w: Array, scaled: "ScaledMaster") -> Proposal:
        n = len(self.program.c)
        lower, upper = self._bounds
        # A capacity of -1e-10 makes every scenario infeasible, and one of exactly 0 has no best multiplier.
        margin = np.clip((upper - lower) / 2, 0, TOLERANCE / 10 * np.abs(w[: self.size]).max())
        self._latest = np.clip(w[: self.size], lower + margin, upper - margin)
        if self.program.P is not None:
            self._square_size = max(1.0, float(w[:n] @ (self.program.P @ w[:n])) / 2)
        theta = _model(self.cuts, self.groups, self._latest)
        return Proposal(self._latest, value=self.program.objective(w[:n]) + theta.sum())

    @cached_property
    def _bounds(self) -> Box:
        """The bounds that rows with a single entry put on x."""
        rows = rows_of(self.program.cones, "nonneg")
        lower, upper = column_bounds(self.program.A.tocsr()[rows], self.program.b[rows])
        return lower[: self.size], upper[: self.size]

    @cached_property
    def _root(self) -> sp.csr_array | None:
        """R with R'R = P."""
        if self.program.P is None:
            return None
        P = self.program.P
        used = np.flatnonzero(P.diagonal())
        select = sp.eye_array(P.shape[0], format="csr")[used]
        if P.count_nonzero() == len(used):
            return sp.csr_array(sp.diags_array(np.sqrt(P.diagonal()[used])) @ select)
        eigenvalues, eigenvectors = np.linalg.eigh((select @ P @ select.T).toarray())
        return sp.csr_array(np.sqrt(eigenvalues.clip(0))[:, None] * eigenvectors.T) @ select


class ScaledMaster:
    """The first stage and the cuts as one program, scaled at the point `x`."""

    def __init__(self, first: ConeProgram, cuts: Cuts, groups: int, x: Array) -> None:
        optimality = np.flatnonzero(cuts.groups != FEASIBILITY)
        present, column = np.unique(cuts.groups[optimality], return_inverse=True)
        self.is_complete = len(present) == groups
        heights, steepness = cuts.at(x), np.abs(cuts.slopes).max(axis=1, initial=0.0)
        highest = np.zeros(len(present), dtype=np.intp)
        order = np.argsort(heights[optimality], kind="stable")
        highest[column[order]] = optimality[order]
        reference = heights[highest]
        unit = np.maximum(
            steepness[highest], max(steepness[highest].mean(), 1 / groups) if len(present) else 1
        )

        lengths, limits = steepness.copy(), -cuts.intercepts
        lengths[optimality] = np.maximum(lengths[optimality], unit[column])
        limits[optimality] += reference[column]
        lengths = np.where(lengths > 1e-9 * np.abs(limits), lengths, np.maximum(np.abs(limits), 1e-300))
        n = len(first.c)
        thetas = sp.csr_array((-unit[column], (optimality, column)), shape=(len(cuts), len(present)))
        rows = sp.hstack([sp.csr_array(cuts.slopes), sp.csr_array((len(cuts), n - len(x))), thetas])
        program = with_free_columns(first, len(present))
        program = replace(program, c=np.append(first.c, unit), offset=first.offset + reference.sum())
        self.program = with_rows(program, sp.diags_array(1 / lengths) @ rows, limits / lengths)


def _trusted_bound(outcome: clarabel.ConeSolution, program: ConeProgram, best: float) -> float:
    """The solver's tolerances are relative to the steepest cut, so its accuracy is judged again here."""
    lower, upper = outcome.bounds(program)
    size = max(1.0, abs(lower))
    if upper - lower > ACCEPTED_ERROR / 10 * size or outcome.status != "optimal":
        lower -= 10 * max(upper - lower, outcome.error * size)
    return lower if lower <= best + 10 * ACCEPTED_ERROR * size else -np.inf


def _model(cuts: Cuts, groups: int, x: Array) -> Array:
    """The highest cut of each group at x."""
    theta = np.full(groups + 1, -np.inf)  # the last entry takes the feasibility cuts
    np.maximum.at(theta, cuts.groups, cuts.at(x))
    return theta[:-1]


def _is_moderate(x: Array) -> bool:
    """An optimum further out than this is an artefact of the solver's relative tolerances."""
    return bool(np.abs(x).max(initial=0) < 1e11)


def _within(program: ConeProgram, box: Box) -> ConeProgram:
    rows, limits = sp.eye_array(len(box[0]), len(program.c)), np.concatenate([box[1], -box[0]])
    finite = np.flatnonzero(np.isfinite(limits))
    return with_rows(program, sp.vstack([rows, -rows], format="csr")[finite], limits[finite])
