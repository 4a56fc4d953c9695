"""Loads on a beam: the synthetic random ones of thesis 5.3, and an engineer's own.

A random load is the sum of one to four shapes, scaled to a random total. A shape is, with equal chance, a
trapezoid with four uniform corners and a height uniform on (0, 1), or a bell of unit area whose centre
and standard deviation are uniform on (0, l).

The force on an element is a difference of the shapes' antiderivatives. So a shape that is narrower than
an element keeps its whole weight, where sampling h at the nodes could miss it.

An engineer's own load gives the intensity at positions along the span, and is linear in between.
"""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import make_interp_spline
from scipy.special import ndtr

from thesis_lib._base.memory import fitting_count
from thesis_lib.errors import InputError
from thesis_lib.formats import read_table
from thesis_lib.studies.beam.elements import (
    Beam,
    Demands,
    checked_interval,
    checked_quantity,
)

_MOST_SHAPES = 4


@dataclass(frozen=True)
class RandomLoads:
    """The load sampler. `total` is the range of a load's total in N.

    A trapezoid's area depends on the unit of length and a bell's does not, so the unit decides which of
    the two dominates a mixed load. `unit` is that unit in mm; 1 reproduces the thesis's results.
    """

    total: tuple[float, float] = (8000.0, 15000.0)
    unit: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "total", checked_interval("total load", self.total, "N"))
        checked_quantity("unit", self.unit, "mm")

    def forces(self, beam: Beam, count: int, seed: int | np.random.Generator) -> np.ndarray:
        """Draw `count` loads, each a row with the force in N on every element."""
        fitting_count("The number of loads", count, 2 * beam.elements)
        return np.concatenate(list(self._batches(beam, count, seed)))

    def demands(self, beam: Beam, count: int, seed: int | np.random.Generator) -> Demands:
        """The demands of the loads that `forces` draws from this seed, without holding them all."""
        return beam.demands(self._batches(beam, count, seed))

    def _batches(self, beam: Beam, count: int, seed: int | np.random.Generator) -> Iterator[np.ndarray]:
        count = fitting_count("The number of loads", count, 4)  # Their demands, in batches and then joined.
        rng = np.random.default_rng(seed)
        for start in range(0, count, beam.batch_size):
            # A fixed count of numbers per load makes the loads independent of the batches and the mesh.
            draws = rng.random((min(beam.batch_size, count - start), 2 + 6 * _MOST_SHAPES))
            yield self._forces(beam, draws)

    def _forces(self, beam: Beam, draws: np.ndarray) -> np.ndarray:
        shapes = 1 + (_MOST_SHAPES * draws[:, 0]).astype(int)
        totals = self.total[0] + (self.total[1] - self.total[0]) * draws[:, 1]
        area = np.zeros((len(draws), beam.elements + 1))
        for number, shape in enumerate(np.split(draws[:, 2:], _MOST_SHAPES, axis=1)):
            is_bell, height, points = shape[:, 0] < 0.5, 1 - shape[:, 1:2], beam.length * (1 - shape[:, 2:])
            bells, trapezoids = (number < shapes) & is_bell, (number < shapes) & ~is_bell
            area[bells] += ndtr((beam.nodes - points[bells, :1]) / points[bells, 1:2])
            corners = np.sort(points[trapezoids], axis=1)
            area[trapezoids] += height[trapezoids] / self.unit * trapezoid_area(beam.nodes, corners)
        return np.diff(area, axis=1) * (totals / (area[:, -1] - area[:, 0]))[:, None]


def trapezoid_area(x: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """The area to the left of each x under trapezoids of height 1, given as rows of four sorted corners."""
    a, b, c, d = corners.T[:, :, None]
    rising, falling = np.clip(x, a, b) - a, np.clip(x, c, d) - c
    tiny = np.finfo(float).tiny
    ramps = rising**2 * (0.5 / np.maximum(b - a, tiny)) - falling**2 * (0.5 / np.maximum(d - c, tiny))
    return ramps + (np.clip(x, b, d) - b)


class SampledLoads:
    """`intensities` has a row per load, in N/mm and positive downwards, and a column per position in mm."""

    def __init__(self, positions: ArrayLike, intensities: ArrayLike) -> None:
        try:
            self.positions = np.asarray(positions, dtype=float)
            self.intensities = np.atleast_2d(np.asarray(intensities, dtype=float))
        except (TypeError, ValueError) as error:
            raise InputError(f"positions and intensities must be arrays of numbers: {error}") from None
        if self.positions.ndim != 1 or len(self.positions) < 2 or not np.all(np.diff(self.positions) > 0):
            raise InputError("Give at least two positions, in increasing order and none twice.")
        if self.intensities.shape[1:] != self.positions.shape or not len(self.intensities):
            raise InputError(
                f"intensities has shape {self.intensities.shape}; give a row per load, with a number for "
                f"each of the {len(self.positions)} positions."
            )
        if not np.isfinite(self.intensities).all():
            load, column = np.argwhere(~np.isfinite(self.intensities))[0]
            raise InputError(
                f"Load {load} is {self.intensities[load, column]} at {self.positions[column]:g} mm. "
                "Give it a finite value, or leave the load out."
            )

    def __len__(self) -> int:
        return len(self.intensities)

    def __getitem__(self, loads: slice | np.ndarray) -> "SampledLoads":
        return SampledLoads(self.positions, self.intensities[loads])

    def largest_total(self) -> float:
        """A bound in N on the integral of any load's absolute value; exact if none changes sign."""
        return float(np.trapezoid(np.abs(self.intensities), self.positions).max())

    def forces(self, beam: Beam) -> np.ndarray:
        """A row per load with the force in N on every element. They add up to the load's exact total."""
        return np.concatenate(list(self._batches(beam)))

    def demands(self, beam: Beam) -> Demands:
        """What each of these loads asks of the beam."""
        return beam.demands(self._batches(beam))

    def _batches(self, beam: Beam) -> Iterator[np.ndarray]:
        first, last = self.positions[[0, -1]]
        if max(abs(first), abs(last - beam.length)) > 1e-6 * beam.length:
            raise InputError(
                f"The loads' positions run from {first:g} to {last:g} mm, but the beam from 0 to "
                f"{beam.length:g} mm. Give positions in mm that cover the span, or change the beam's length."
            )
        for start in range(0, len(self), beam.batch_size):
            loads = make_interp_spline(
                self.positions, self.intensities[start : start + beam.batch_size], k=1, axis=1
            )
            yield np.diff(loads.antiderivative()(beam.nodes), axis=1)


def read_loads(path: str | os.PathLike[str], **options: Any) -> SampledLoads:
    """Read a CSV or xlsx file whose header gives positions in mm, and each further row a load in N/mm.

    A first column may label the loads. `options` go to `read_table`.
    """
    options.setdefault("header", True)
    table, file = read_table(path, **options), Path(path).name
    positions = [_position(name, file) for name in table.columns]
    for name in table.attrs["ignored"] if options.get("columns") is None else ():
        if any(character.isdigit() for character in name):
            raise InputError(
                f"{file}, column {name!r} holds no numbers. Give intensities in N/mm, or delete it."
            )
    try:
        return SampledLoads(positions, table)
    except InputError as error:
        raise InputError(f"{file}: the first row must hold the positions in mm. {error}") from None


def _position(name: str, file: str) -> float:
    try:
        return float("".join(name.split()).removesuffix("mm").replace(",", "."))
    except ValueError:
        raise InputError(
            f"{file}, column {name!r}: the name must be a position in mm, such as 250. "
            "Rename the column, or delete it."
        ) from None
