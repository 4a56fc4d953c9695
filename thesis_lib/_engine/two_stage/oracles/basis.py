"""One optimal basis, tested against many scenarios at once.

Write a scenario as  A v = t  with v = (y, r), A = [W, -I], and fixed bounds on v. Suppose that the basis B is
optimal for a reference scenario, with solution v0, duals pi0 and reduced costs d0. Another scenario adds xi
to t, gamma to the costs and D to the matrix. With the same basis it has

    v_B = v0_B + B^-1 (xi - D v),      pi = pi0 + B^-T g_B,      d = d0 + g - A.T (pi - pi0),

where g = gamma - D.T pi. The basis is optimal there too if v_B is within its bounds and d has the right
signs. D has few nonzero rows, so D v and D.T pi come from a small linear system per scenario (Woodbury's
identity). When only right-hand sides are random this is the classical bunching test, and pi stays pi0.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from thesis_lib._engine.solvers.highs import HighsModel
from thesis_lib._engine.two_stage.oracles.linear_stage import Changes, SecondStage
from thesis_lib.algorithms.protocols import Array

_COST_TOLERANCE = 1e-8  # HiGHS allows 1e-7
_SINGULAR = 1e-5  # a scenario that shrinks the basis's determinant this much is left to HiGHS


class Fit(NamedTuple):
    """The scenarios for which a basis is optimal, their costs, and their duals (one row if they agree).

    `moves` is xi - D v for each of them, from which `Basis.solutions` gives y. It is None where D = 0.
    """

    hits: NDArray[np.intp]
    values: Array
    duals: Array
    moves: Array | None = None


class StandardForm:
    """What all bases of a second stage share."""

    def __init__(self, stage: SecondStage) -> None:
        core = stage.program
        self.stage = stage
        self.matrix = sparse.hstack([core.matrix, -sparse.eye_array(len(core.row_lower))], format="csc")
        self.lower, self.upper = np.append(core.lower, core.row_lower), np.append(core.upper, core.row_upper)
        self.units = np.zeros((len(core.row_lower), len(stage.rows)))
        self.units[stage.rows, np.arange(len(stage.rows))] = 1.0
        # D is kept as a dense block of its nonzero rows and the random columns.
        self.entry_rows, block_rows = np.unique(stage.entry_rows, return_inverse=True)
        self.entry_shifts = np.searchsorted(stage.rows, self.entry_rows)
        self.block_places = block_rows, np.searchsorted(stage.columns, stage.entry_columns)

    def matrix_of(self, change: Changes) -> sparse.csc_array:
        if not len(change.entries):
            return self.matrix
        places = self.stage.entry_rows, self.stage.entry_columns
        return self.matrix + sparse.csc_array((change.entries, places), shape=self.matrix.shape)


class Basis:
    """The basis that ``model`` has just found optimal for the scenario ``change`` at the common ``shift``."""

    def __init__(
        self,
        form: StandardForm,
        model: HighsModel,
        basic: NDArray[np.int64],
        shift: Array,
        change: Changes,
        tolerance: float,
    ) -> None:
        stage, matrix = form.stage, form.matrix_of(change)
        self.form, self.shift, self.change = form, shift, Changes(*(part.copy() for part in change))
        self.value, self.duals, self.tolerance = model.objective, model.row_duals, tolerance
        solution = np.append(model.x, model.row_values - shift - form.units @ change.shifts)
        self.solution, self.basic = solution, basic
        self.factors = splu(matrix[:, basic])
        self.room_below = (form.lower - solution)[basic] - tolerance
        self.room_above = (form.upper - solution)[basic] + tolerance
        self.response = self.factors.solve(form.units)  # of v_B to xi
        if len(stage.columns):
            self.y = solution[stage.columns]
            self.selection = (basic[:, None] == stage.columns).astype(float)
            self.y_response = self.selection.T @ self.response
            self.dual_response = self.factors.solve(self.selection, trans="T")  # of pi to g
            self._prepare_signs(matrix, solution, basic, np.append(model.column_duals, self.duals))

    def _prepare_signs(
        self, matrix: sparse.csc_array, solution: Array, basic: NDArray[np.int64], d0: Array
    ) -> None:
        """Write the conditions on the reduced costs as ``signs @ g + margins >= 0``."""
        form, columns = self.form, self.form.stage.columns
        response = -(matrix.T @ self.dual_response)
        response[columns, np.arange(len(columns))] += 1.0
        matters = np.abs(response).max(axis=1) > 1e-13
        matters[basic] = False
        slack = 10 * self.tolerance + 1e-7 * np.abs(solution)
        can_rise, can_fall = (
            matters & (solution < form.upper - slack),
            matters & (solution > form.lower + slack),
        )
        self.signs = np.vstack([response[can_rise], -response[can_fall]])
        self.margins = np.maximum(np.append(d0[can_rise], -d0[can_fall]), 0.0) + _COST_TOLERANCE

    def fit(self, shift: Array, changes: Changes, least: Array, most: Array) -> tuple[Fit, int]:
        """Test scenarios whose shifts lie between ``least`` and ``most``. Also counts the work."""
        moved = self._moved(shift)
        step = self.factors.solve(moved)
        below, above = self.room_below - step, self.room_above - step
        value = self.value + float(self.duals @ moved)
        if len(self.form.stage.columns):
            return self._fit_costs_and_entries(changes, step, below, above, value)
        # Over the box of the shifts, most bounds hold for all scenarios, or one holds for none.
        centre, radius = self.response @ (most + least) / 2, np.abs(self.response) @ (most - least) / 2
        if np.any((centre + radius < below) | (centre - radius > above)):
            return Fit(np.zeros(0, np.intp), np.zeros(0), self.duals[None]), 0
        low, high = centre - radius < below, centre + radius > above
        conditions = np.vstack([self.response[low], -self.response[high]]) @ changes.shifts.T
        hits = np.flatnonzero((conditions >= np.append(below[low], -above[high])[:, None]).all(axis=0))
        values = value + (changes.shifts @ self.duals[self.form.stage.rows])[hits]
        return Fit(hits, values, self.duals[None]), conditions.size + changes.shifts.size

    def solutions(self, shift: Array, changes: Changes, fit: Fit) -> Array:
        """The y of each scenario that the basis fits."""
        moves = changes.shifts[fit.hits] if fit.moves is None else fit.moves
        count = len(self.form.stage.program.cost)
        in_y = self.basic < count
        y = np.tile(self.solution[:count], (len(moves), 1))
        y[:, self.basic[in_y]] += self.factors.solve(self._moved(shift))[in_y] + moves @ self.response[in_y].T
        return y

    def _moved(self, shift: Array) -> Array:
        moved = shift - self.shift
        moved[self.form.stage.rows] -= self.change.shifts
        return moved

    def _fit_costs_and_entries(
        self, changes: Changes, step: Array, below: Array, above: Array, value: float
    ) -> tuple[Fit, int]:
        form = self.form
        xi, gamma = changes.shifts, changes.costs - self.change.costs
        g, y, fits = gamma, self.y + step @ self.selection, np.ones(len(xi), dtype=bool)
        size = len(form.entry_rows)
        if size:
            block = np.zeros((len(xi), size, len(y)))
            block[:, form.block_places[0], form.block_places[1]] = changes.entries - self.change.entries
            system = np.eye(size) + np.tensordot(block, self.y_response[:, form.entry_shifts], axes=1)
            fits = np.abs(system[:, 0, 0] if size == 1 else np.linalg.det(system)) > _SINGULAR
            system[~fits] = np.eye(size)
            inverse = 1 / system if size == 1 else np.linalg.inv(system)
            xi = xi.copy()
            pushed = np.einsum("sij,sj->si", block, y + xi @ self.y_response.T)
            xi[:, form.entry_shifts] -= np.einsum("sij,sj->si", inverse, pushed)
            duals = self.duals[form.entry_rows] + gamma @ self.dual_response[form.entry_rows].T
            g = gamma - np.einsum("sij,si->sj", block, np.einsum("sji,sj->si", inverse, duals))
        fits &= (self.signs @ g.T >= -self.margins[:, None]).all(axis=0)
        hits = np.flatnonzero(fits)
        basics = xi[hits] @ self.response.T
        hits = hits[((basics >= below) & (basics <= above)).all(axis=1)]
        xi = xi[hits]
        values = (
            value
            + xi @ self.duals[form.stage.rows]
            + (gamma[hits] * (y + xi @ self.y_response.T)).sum(axis=1)
        )
        work = basics.size + len(fits) * (
            len(self.margins) + 4 * (size + 1) * len(y) + 50 * size * (size - 1)
        )
        return Fit(hits, values, self.duals + g[hits] @ self.dual_response.T, xi), work
