"""Hermite finite elements for a beam that is clamped at both ends (thesis 5.2.1).

The deflection v under a load h solves E I v'''' = h with v = v' = 0 at both ends, and a rectangle of
width a and height b has I = a b^3 / 12. So u = E I v does not depend on the design, and one banded
Cholesky factorization of the stiffness matrix K serves every load and every design. A load then
matters only through its two *demands*, taken over the nodes:

    v_M = 6 max |u''|    the peak stress is v_M / (a b^2)          (5.2.12)
    w_M = 12 max |u|     the peak deflection is w_M / (E a b^3)    (5.2.17)

The unknowns at a node are u and d u', where d is the length of an element. This makes d^3 K a matrix
of small integers, stored without rounding, which matters because its condition number grows as N^4.
Lengths are in mm and forces in N.

The functions at the end are the closed forms of appendix B. A point load H at distance l_a from one end and
l_b from the other, with l_a >= l_b, gives

    max E I v = 2 H l_a^3 l_b^2 / (3 (3 l_a + l_b)^2)    (5.6.7)
    max |M| = H l_a^2 l_b / l^2                          at the nearer clamp.

The first peaks at midspan, with H l^3 / 192, and the second at a third of the span, with 4 H l / 27.
Any load is a sum of point loads, so none whose absolute values add up to H can do worse.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from math import isfinite
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import cho_solve_banded, cholesky_banded

from thesis_lib._base.checks import whole_number
from thesis_lib.errors import InputError

_ELEMENT_STIFFNESS = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]])
# At this many elements rounding costs about 1e-5, already more than the finer mesh gains.
_MOST_ELEMENTS = 2000
# Loads are processed in batches of about this many numbers, which stay in the processor's cache.
_BATCH_NUMBERS = 64_000


@dataclass(frozen=True, eq=False)
class Demands:
    """What each of several loads asks of a beam: `stress` is v_M in N mm, `deflection` is w_M in N mm^3."""

    stress: np.ndarray
    deflection: np.ndarray

    def __post_init__(self) -> None:
        for name in ("stress", "deflection"):
            values = np.atleast_1d(np.asarray(getattr(self, name), dtype=float))
            if values.ndim != 1 or not values.size or not np.all(np.isfinite(values) & (values >= 0)):
                raise InputError(f"The {name} demands must be one or more finite numbers, none negative.")
            object.__setattr__(self, name, values)
        if len(self.stress) != len(self.deflection):
            raise InputError("Give as many stress demands as deflection demands, one of each per load.")

    def __len__(self) -> int:
        return len(self.stress)

    def __getitem__(self, loads: int | slice | np.ndarray) -> "Demands":
        return Demands(self.stress[loads], self.deflection[loads])

    def logarithms(self) -> np.ndarray:
        """Rows (log v_M, log w_M). A demand of zero counts as 1e-30, which any beam meets."""
        return np.log(np.maximum(np.column_stack([self.stress, self.deflection]), 1e-30))


@dataclass(frozen=True, eq=False)
class Response:
    """Values at the nodes, a row per load: E I v in N mm^3, and the bending moment -E I v'' in N mm."""

    deflection: np.ndarray
    moment: np.ndarray

    def demands(self) -> Demands:
        return Demands(6 * np.abs(self.moment).max(axis=1), 12 * np.abs(self.deflection).max(axis=1))


class Beam:
    """A clamped beam of `length` mm, divided into equal elements, with its factorized stiffness matrix."""

    def __init__(self, length: float = 1000.0, elements: int = 1000) -> None:
        self.length = checked_quantity("length", length, "mm")
        self.elements = whole_number("elements", elements, 2)
        if self.elements > _MOST_ELEMENTS:
            raise InputError(
                f"elements is {elements}; use at most {_MOST_ELEMENTS}, since rounding errors grow with "
                "the fourth power of the number of elements."
            )
        self.nodes = np.linspace(0, self.length, self.elements + 1)
        self.batch_size = _BATCH_NUMBERS // self.elements
        self._step = self.length / self.elements
        self._factor = cholesky_banded(self._stiffness_bands(), lower=True)

    def respond(self, forces: ArrayLike) -> Response:
        """Solve for distributed loads, each a row with the force in N that lies on every element."""
        forces = np.atleast_2d(np.asarray(forces, dtype=float))
        if forces.ndim != 2 or forces.shape[1] != self.elements or not np.isfinite(forces).all():
            raise InputError(
                f"forces has shape {forces.shape}; give a row of {self.elements} finite numbers per load."
            )
        # Spread evenly, a force F gives an element's four unknowns F (1/2, 1/12, 1/2, -1/12).
        free = np.empty((len(forces), self.elements - 1, 2))
        free[:, :, 0] = (forces[:, 1:] + forces[:, :-1]) / 2
        free[:, :, 1] = (forces[:, 1:] - forces[:, :-1]) / 12
        return self._solve(free)

    def respond_to_points(self, positions: ArrayLike, force: float) -> Response:
        """Solve for a point load of `force` N at each of `positions` (mm) in turn."""
        positions = np.atleast_1d(np.asarray(positions, dtype=float))
        if positions.ndim != 1 or not np.all((positions >= 0) & (positions <= self.length)):
            raise InputError(f"A point load lies off the beam; give positions from 0 to {self.length:g} mm.")
        element = np.minimum((positions / self._step).astype(int), self.elements - 1)
        s = positions / self._step - element
        loads = np.arange(len(positions))
        nodal = np.zeros((len(positions), self.elements + 1, 2))
        nodal[loads, element] = np.column_stack([1 - 3 * s**2 + 2 * s**3, s * (1 - s) ** 2])
        nodal[loads, element + 1] = np.column_stack([3 * s**2 - 2 * s**3, s**2 * (s - 1)])
        return self._solve(checked_quantity("force", force, "N") * nodal[:, 1:-1])

    def demands(self, batches: Iterable[np.ndarray]) -> Demands:
        """The demands of many loads, given as batches of rows for `respond`; one batch is held at a time."""
        parts = [self.respond(forces).demands() for forces in batches]
        return Demands(
            np.concatenate([part.stress for part in parts]),
            np.concatenate([part.deflection for part in parts]),
        )

    def _stiffness_bands(self) -> np.ndarray:
        """The lower bands of d^3 K, without the four unknowns that the clamps fix."""
        bands = np.zeros((4, 2 * self.elements + 2))
        for row, column in zip(*np.tril_indices(4), strict=True):
            bands[row - column, column : column + 2 * self.elements : 2] += _ELEMENT_STIFFNESS[row, column]
        return bands[:, 2:-2]

    def _solve(self, free: np.ndarray) -> Response:
        right_sides = free.reshape(len(free), -1).T
        solved = cho_solve_banded((self._factor, True), right_sides, overwrite_b=True, check_finite=False)
        u, slope = np.zeros((2, len(free), self.elements + 1))
        u[:, 1:-1], slope[:, 1:-1] = solved.T[:, 0::2], solved.T[:, 1::2]
        # An inner node averages the curvature at the end of its left element and the start of its right
        # one. (The formula in 5.2.1 has the two ends swapped.)
        rise = np.diff(u, axis=1)
        curvature = np.empty_like(u)
        curvature[:, 1:-1] = 3 * np.diff(rise, axis=1) + slope[:, :-2] - slope[:, 2:]
        curvature[:, 0] = 6 * u[:, 1] - 2 * slope[:, 1]
        curvature[:, -1] = 6 * u[:, -2] + 2 * slope[:, -2]
        return Response(self._step**3 * u, -self._step * curvature)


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
    length, force = checked_quantity("length", length, "mm"), checked_quantity("force", force, "N")
    return point_load_demands(length, [length / 3, length / 2], force)


def is_finite_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and isfinite(value)


def checked_quantity(name: str, value: Any, unit: str = "") -> float:
    if not is_finite_number(value) or value <= 0:
        raise InputError(f"{name} is {value!r}; give a positive number{unit and ' in ' + unit}.")
    return float(value)


def checked_interval(name: str, value: Any, unit: str) -> tuple[float, float]:
    try:
        lowest, highest = value
    except (TypeError, ValueError):
        raise InputError(f"{name} is {value!r}; give a pair (lowest, highest) in {unit}.") from None
    lowest, highest = (
        checked_quantity(f"The lowest {name}", lowest, unit),
        checked_quantity(f"The highest {name}", highest, unit),
    )
    if lowest > highest:
        raise InputError(f"{name} runs from {lowest:g} down to {highest:g} {unit}; give the lowest first.")
    return lowest, highest
