"""Closed forms for a clamped beam (thesis, appendix B), in mm and N.

A point load H at distance l_a from one end and l_b from the other, with l_a >= l_b, gives

    max E I v = 2 H l_a^3 l_b^2 / (3 (3 l_a + l_b)^2)    (5.6.7)
    max |M| = H l_a^2 l_b / l^2                          at the nearer clamp.

The first peaks at midspan, with H l^3 / 192, and the second at a third of the span, with 4 H l / 27.
Any load is a sum of point loads, so none whose absolute values add up to H can do worse.
"""

import numpy as np
from numpy.typing import ArrayLike

from thesis_lib.studies.beam import _checks
from thesis_lib.studies.beam.elements import Demands


def point_load_demands(length: float, positions: ArrayLike, force: float) -> Demands:
    """The demands of a point load at each of `positions` in turn."""
    positions = np.asarray(positions, dtype=float)
    far, near = np.maximum(positions, length - positions), np.minimum(positions, length - positions)
    moment = force * far**2 * near / length**2
    deflection = 2 * force * far**3 * near**2 / (3 * (3 * far + near) ** 2)
    return Demands(6 * moment, 12 * deflection)


def uniform_load_demands(length: float, force: float) -> Demands:
    """The demands of a total `force` that is spread evenly over the span."""
    return Demands(np.array([6 * force * length / 12]), np.array([12 * force * length**3 / 384]))


def worst_case_demands(length: float, force: float) -> Demands:
    """The demands of the two worst loads with total `force`: a point load at l / 3, and one at l / 2."""
    length, force = _checks.positive("length", length, "mm"), _checks.positive("force", force, "N")
    return point_load_demands(length, [length / 3, length / 2], force)
