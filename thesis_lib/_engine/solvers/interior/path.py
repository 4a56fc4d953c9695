"""Mehrotra's predictor-corrector method with Gondzio's further corrections, from an infeasible start.

It only solves. A program without an optimum makes it stall, and is left to another method.
"""

from typing import Any, NamedTuple

import numpy as np

from thesis_lib._engine.solvers.interior import layout as at
from thesis_lib._engine.solvers.interior.systems import System

# The share of the way to a boundary that a step may go: if that is very near, and if it is a full step away.
TIMID, BOLD = 0.85, 0.995
# A further correction is tried below this step length. It aims at products s z within a factor of mu.
SHORT_STEP, BAND = 0.8, 10.0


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
