"""An engineer's own loads: the intensity at positions along the span, linear in between."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import make_interp_spline

from thesis_lib.errors import InputError
from thesis_lib.formats import read_table
from thesis_lib.studies.beam.elements import Beam, Demands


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
