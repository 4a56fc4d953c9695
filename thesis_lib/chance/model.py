"""A chance-constrained cvxpy model, compiled once into arrays.

    minimize  cost @ z   subject to   the base constraints,   g_j(z, theta_i) <= 0  for rows j, scenarios i.

z holds the user's variables and those auxiliary variables that all scenarios can share, such as u >= x^2
in xi @ square(x) <= b. theta_i is the vector of random numbers of scenario i. Each row j has a *block*: its
linear inequality, followed by the cones and auxiliary variables that it alone needs. A model whose blocks
are single inequalities is *flat*, and a flat model with a polyhedral base is linear. z and the rows are
scaled to a size of about 1.
"""

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from thesis_lib._engine.model.lifting import Lifted
from thesis_lib._engine.model.units.sizes import Sizes
from thesis_lib._engine.model.variables import Layout
from thesis_lib._engine.solvers.cones import Array, Cone, ConeProgram, is_polyhedral
from thesis_lib.algorithms.chance_protocols import Cuts
from thesis_lib.chance.system import ONE, System, Terms


@dataclass(frozen=True)
class Blocks:
    """The terms of block j are those from starts[j] to starts[j + 1]. Its own columns follow those of z."""

    terms: Terms
    starts: np.ndarray
    heights: np.ndarray
    widths: np.ndarray
    cones: list[tuple[Cone, ...]]


@dataclass(frozen=True)
class Model:
    cost: Array
    cost_scale: float  # The user's objective is cost_scale * cost @ z + offset.
    offset: float
    base: Terms
    cones: tuple[Cone, ...]
    blocks: Blocks
    theta: Array
    theta_sizes: Array  # Typical magnitudes, with a last entry for ONE.
    column_scales: Array
    row_scales: Array
    steps: Array  # An integer variable is a whole multiple of its step. The others have the step 0.
    layout: Layout
    lifted: Lifted  # The rows, each as g <= marker, in terms of theta.
    markers: list[cp.Variable]
    system: System  # The same model in the user's units,
    sizes: Sizes  # what its variables were judged to come to,
    columns: np.ndarray  # and which of them make z.
    # Pairs (scenarios, rows) that are no constraints, because the row belongs to another group.
    exempt: np.ndarray | None = None

    @property
    def is_flat(self) -> bool:
        return bool(np.all(self.blocks.heights == 1) and not self.blocks.widths.any())

    @property
    def is_linearized(self) -> bool:
        """Whether the rows are left out, for tangents to stand for them."""
        return not self.markers

    @property
    def is_integer(self) -> bool:
        return bool(self.steps.any())

    def without_objective(self) -> "Model":
        return replace(self, cost=0 * self.cost)

    def objective(self, z: Array) -> float:
        return self.cost_scale * float(self.cost @ z) + self.offset

    def decision(self, z: Array) -> Array:
        """The user's variables, unscaled and in the order of `layout`."""
        return (z * self.column_scales)[: self.layout.size]

    def cuts(self, scenarios: np.ndarray, rows: np.ndarray, *, dense: bool = True) -> Cuts:
        if not (dense and self.is_flat):
            return Cuts(scenarios, rows, None)
        cut, _, column, value = self._entries(scenarios, rows)
        width = len(self.cost) + 1
        planes = np.bincount(cut * width + column % width, value, minlength=len(rows) * width)
        return Cuts(scenarios, rows, planes.reshape(len(rows), width).astype(float, copy=False))

    def all_cuts(self, *, dense: bool) -> Cuts:
        rows = len(self.row_scales)
        pairs = np.arange(len(self.theta) * rows) if self.exempt is None else np.flatnonzero(~self.exempt)
        return self.cuts(*np.divmod(pairs, rows), dense=dense)

    def program(self, cuts: Cuts) -> tuple[ConeProgram, np.ndarray]:
        """The base with these cuts, and the row of the program in which each cut's inequality stands."""
        n, top = len(self.cost), sum(cone.size for cone in self.cones)
        if cuts.planes is not None:
            cut, column = np.nonzero(cuts.planes)
            row, value, firsts = top + cut, cuts.planes[cut, column], top + np.arange(len(cuts))
            column, width = np.where(column == n, ONE, column), n
        else:
            cut, row, column, value = self._entries(cuts.scenarios, cuts.rows)
            heights, widths = self.blocks.heights[cuts.rows], self.blocks.widths[cuts.rows]
            firsts, width = top + np.cumsum(heights) - heights, n + int(widths.sum())
            row, column = row + firsts[cut], column + (column >= n) * (np.cumsum(widths) - widths)[cut]
        if cuts.planes is not None or self.is_flat:
            cones = (*self.cones, Cone("nonneg", len(cuts)))
        else:
            cones = (*self.cones, *(cone for j in cuts.rows for cone in self.blocks.cones[j]))
        row, column = np.append(self.base.row, row), np.append(self.base.column, column)
        value, side = np.append(self.base.value, value), column == ONE
        height = sum(cone.size for cone in cones)
        A = sp.csc_array((value[~side], (row[~side], column[~side])), shape=(height, width))
        b = -np.bincount(row[side], value[side], minlength=height).astype(float)
        return ConeProgram(np.append(self.cost, np.zeros(width - n)), A, b, cones), firsts

    def _entries(self, scenarios: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, ...]:
        """The terms of each pair, filled with its scenario: pair, row within the block, column, value."""
        starts = self.blocks.starts
        counts = starts[rows + 1] - starts[rows]
        cut = np.repeat(np.arange(len(rows)), counts)
        terms = self.blocks.terms.select(
            np.arange(len(cut)) + (starts[rows] - np.cumsum(counts) + counts)[cut]
        )
        factors = np.where(terms.source == ONE, 1.0, self.theta[scenarios[cut], terms.source])
        return cut, terms.row, terms.column, terms.value * factors


def is_linear(model: Model) -> bool:
    return model.is_flat and is_polyhedral(model.cones)
