"""Mehrotra's predictor-corrector method with Gondzio's further corrections, from an infeasible start.

It only solves. A program without an optimum makes it stall, and is left to another method.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from thesis_lib._engine.solvers.cones import Array
from thesis_lib._engine.solvers.interior import layout as at
from thesis_lib._engine.solvers.interior.analysis import analyse
from thesis_lib._engine.solvers.interior.family import Family, equilibrated
from thesis_lib._engine.solvers.interior.start import block_count, by_program, lay_out
from thesis_lib._engine.solvers.interior.systems import Separate, System

# The share of the way to a boundary that a step may go: if that is very near, and if it is a full step away.
TIMID, BOLD = 0.85, 0.995
# A further correction is tried below this step length. It aims at products s z within a factor of mu.
SHORT_STEP, BAND = 0.8, 10.0

ITERATIONS = 50


class Residuals(NamedTuple):
    """An iterate, in scaled units. The bounds hold once the errors, its relative residuals, are small."""

    lower: Any
    upper: Any
    gap: Any  # s'z
    primal_error: Any
    dual_error: Any


def report(system: System) -> Residuals:
    """Take the step that `find_step` has left, if any. Each bound is moved by what its residual is worth."""
    system.linearize()
    objective, gap = system.total(at.OBJECTIVE), system.total(at.GAP)
    primal_drift, dual_drift = system.total(at.PRIMAL_DRIFT), system.total(at.DUAL_DRIFT)
    errors = system.largest(at.PRIMAL_ERROR), system.largest(at.DUAL_ERROR)
    return Residuals(objective - gap - primal_drift - dual_drift, objective + primal_drift, gap, *errors)


def find_step(system: System, gap: Any, least_gap: Any, corrections: int = 0) -> None:
    """The step from the point last reported. A gap below `least_gap` would only cost digits."""
    system.complete(corrects=False)
    system.accept()
    primal, dual = _reaches(system)
    reached = gap + primal * system.total(at.DS_Z) + dual * system.total(at.S_DZ)
    reached += primal * dual * system.total(at.DS_DZ)
    aim = np.clip(reached / (gap + 1e-300), 0.0, 1.0) ** 3 * gap
    mu = np.maximum(aim, np.minimum(least_gap, gap)) / system.degree

    # After a very short predictor, its second-order term says little.
    damping = np.minimum(10 * np.sqrt(primal * dual), 1.0)
    primal, dual = _corrected(system, 1.0, 1.0, mu, mu, np.inf, damping)
    system.accept()
    for _ in range(corrections):
        if min(primal, dual) > SHORT_STEP:
            break
        hoped = min(1.5 * primal + 0.2, 1.0), min(1.5 * dual + 0.2, 1.0)
        lengths = _corrected(system, *hoped, mu / BAND, mu * BAND, mu * BAND, 1.0)
        if not lengths[0] * lengths[1] > 1.02 * primal * dual:
            break
        primal, dual = lengths
        system.accept()
    system.set(at.PRIMAL_LENGTH, primal)
    system.set(at.DUAL_LENGTH, dual)


def _corrected(system: System, *band: Any) -> tuple[Any, Any]:
    for row, value in enumerate(band, start=at.PRIMAL_LENGTH):
        system.set(row, value)
    system.correct()
    system.complete(corrects=True)
    primal, dual = _reaches(system, 1 / BOLD)
    boldness = TIMID + (BOLD - TIMID) * np.minimum(primal, dual).clip(max=1.0)
    return np.minimum(boldness * primal, 1.0), np.minimum(boldness * dual, 1.0)


def _reaches(system: System, most: float = 1.0) -> tuple[Any, Any]:
    """The step lengths at which s and z would leave their cones."""
    primal, dual = system.largest(at.PRIMAL_SHRINK), system.largest(at.DUAL_SHRINK)
    if system.has_curvature:  # The dual residual then depends on both steps.
        primal = dual = np.maximum(primal, dual)
    return 1 / np.maximum(primal, 1 / most), 1 / np.maximum(dual, 1 / most)


class Solutions(NamedTuple):
    """A row for each program. Those that are not `solved` mean nothing."""

    w: Array
    z: Array
    s: Array
    solved: NDArray[np.bool_]


class SeparatePrograms:
    """Solves each program on its own, in families that differ from `example` only in their `varying` numbers.

    For a small program, a general solver spends most of its time on the pattern, which is analysed once here.
    Programs that are not settled are left to Clarabel, which is also the plain twin in the tests.
    """

    def __init__(self, example: Family, most_operations: float = np.inf) -> None:
        numbered = replace(example, varying=np.arange(len(example.random), dtype=float)[:, None])
        self._family, source = numbered.in_kernel_order()
        self._pattern, _ = analyse(self._family, most_operations=most_operations)
        # The last copy of a row is the one in its cone.
        self._rows = len(source) - 1 - np.unique(source[::-1], return_index=True)[1]
        self._sums = sparse.csr_array((np.ones(len(source)), (source, np.arange(len(source)))))

    def solve(self, varying: Array, tolerance: float) -> Solutions:
        family = replace(self._family, varying=varying[self._family.varying[:, 0].astype(np.intp)])
        (scales,) = equilibrated((family, np.arange(family.columns)))
        blocks = lay_out(self._pattern, family, family.factors(*scales), 0, block_count(family.count), 0)
        with np.errstate(all="ignore"):  # A program without an optimum may overflow.
            point, solved = _follow(Separate(self._pattern, blocks), tolerance, scales.cost)
        sizes, point, solved = self._pattern.sizes, point[: family.count], solved[: family.count]
        point[~solved] = 1.0
        w, z, s = np.split(point, [sizes.columns, sizes.nodes], axis=1)
        s = np.pad(s, ((0, 0), (sizes.equations - sizes.columns, 0)))
        first, second, third = (s[:, sizes.semidefinite - sizes.columns + i :: 3] for i in range(3))
        first += second * np.log(second / third)  # from the slack of the logarithm to the cone's own row
        rows = scales.rows * family.signs()
        z = (self._sums @ (z * (rows / scales.cost)).T).T
        return Solutions(w * scales.columns, z, (s / rows)[:, self._rows], solved)


def _follow(system: Separate, tolerance: float, unit: float) -> tuple[Array, NDArray[np.bool_]]:
    """Each program's last point, and whether that is within the tolerance. `unit` is an objective of one."""
    system.begin()
    for _ in range(ITERATIONS):
        residuals = report(system)
        allowed = tolerance * np.maximum(np.abs(residuals.upper), min(unit, 1.0))
        error = np.maximum(residuals.primal_error, residuals.dual_error)
        solved = (residuals.upper - residuals.lower <= allowed) & (error <= tolerance)
        going = ~solved & np.isfinite(residuals.lower)
        system.chosen = [np.flatnonzero(going.any(axis=1)).astype(np.uint32)]
        if not going.any():
            break
        find_step(system, residuals.gap, allowed / 10)
        for row in (at.PRIMAL_LENGTH, at.DUAL_LENGTH):
            system.set(row, np.where(going, system.total(row), 0.0))
    return by_program(system.parts[0][1].point), solved.ravel()
