"""The second stage of a linear two-stage program, split into what scenarios change and what they share.

For a fixed x, scenario s is the linear program

    minimize  q_s @ y   subject to  row_lower + t_s <= W_s y <= row_upper + t_s,   t_s = h_s - T_s x.

Only a few rows of t_s, columns of q_s and entries of W_s differ between scenarios.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from thesis_lib._engine.model.matrices import OBJECTIVE, RHS, LinearCore
from thesis_lib._engine.model.stage import Stage
from thesis_lib._engine.solvers.highs import HighsModel, Status
from thesis_lib._engine.solvers.linear import LinearProgram
from thesis_lib.algorithms.protocols import Array
from thesis_lib.errors import SolverError


class Changes(NamedTuple):
    """How scenarios differ from the core at some x. Each array has a row per scenario, or is one such row."""

    shifts: Array  # of t, in SecondStage.rows
    costs: Array  # of q, in SecondStage.columns
    entries: Array  # of W, at SecondStage.entry_rows and entry_columns

    def take(self, index: Any) -> "Changes":
        return Changes(self.shifts[index], self.costs[index], self.entries[index])


class LinearBatch(NamedTuple):
    """Some scenarios at one x."""

    x: Array
    scenarios: NDArray[np.intp]
    differences: Array  # of the random numbers
    shift: Array  # the core's t
    changes: Changes
    direct_costs: Array  # the part of each scenario's cost that does not involve y


class SecondStage:
    """A linear stage whose first `size` columns are x."""

    def __init__(self, stage: Stage, size: int, keeps_rows: bool = False) -> None:
        core, rows, columns, self._to_differences = LinearCore.of(stage, size, keeps_rows=keeps_rows)
        self.technology = core.matrix[:, :size]
        self.cost_of_x, self.offset = core.cost[:size], core.offset
        self.program = LinearProgram(
            *(core.cost[size:], core.matrix[:, size:], core.row_lower, core.row_upper),
            *(core.lower[size:], core.upper[size:], core.integer[size:]),
        )
        self._rows, self._columns = rows, columns
        in_y, in_objective = columns >= size, rows == OBJECTIVE
        # The components of a scenario's differences, by what they change.
        self._shift = np.flatnonzero(~in_objective & ~in_y)
        self._direct = np.flatnonzero(in_objective & ~in_y)
        self._cost = np.flatnonzero(in_objective & in_y)
        self._entry = np.flatnonzero(~in_objective & in_y)
        self._slope = np.flatnonzero((columns != RHS) & ~in_y)
        self.rows = np.unique(rows[~in_objective])
        self.columns = np.unique(columns[in_y]) - size
        self.entry_rows, self.entry_columns = rows[self._entry], columns[self._entry] - size
        self.core_entries = np.zeros(0)
        if len(self._entry):
            self.core_entries = self.program.matrix[self.entry_rows, self.entry_columns]
        self._cost_places = np.searchsorted(self.columns, columns[self._cost] - size)
        self._shift_places = np.searchsorted(self.rows, rows[self._shift]), self._shift
        self._to_slopes = sparse.eye_array(size, format="csr")[columns[self._slope]]
        self.numbers = sum(core.matrix.shape) + len(rows) + 1  # in the arrays of one scenario

    def at(self, x: Array, scenarios: NDArray[np.intp], vectors: Array) -> LinearBatch:
        """``vectors`` has a row for each of ``scenarios``."""
        differences = (self._to_differences @ vectors.T).T
        factors = np.append(-x, 1.0)[self._columns[self._shift]]  # the index RHS picks the 1
        to_shifts = sparse.csr_array((factors, self._shift_places), shape=(len(self.rows), len(self._rows)))
        costs = np.zeros((len(differences), len(self.columns)))
        costs[:, self._cost_places] = differences[:, self._cost]
        changes = Changes((to_shifts @ differences.T).T, costs, differences[:, self._entry])
        direct = differences[:, self._direct] @ np.append(x, 1.0)[self._columns[self._direct]]
        return LinearBatch(
            x,
            scenarios,
            differences,
            -(self.technology @ x),
            changes,
            direct + self.offset + self.cost_of_x @ x,
        )

    def slopes(self, differences: Array, duals: Array, which: NDArray[np.intp], cost: float = 1.0) -> Array:
        """The subgradient ``cost * c_s - T_s.T @ duals[which[s]]`` of each scenario."""
        slopes = (cost * self.cost_of_x - duals @ self.technology).take(which, axis=0)
        if len(self._slope):
            factors = np.column_stack([-duals, np.full(len(duals), cost)])[:, self._rows[self._slope]][which]
            slopes += (factors * differences[:, self._slope]) @ self._to_slopes
        return slopes


class ScenarioSolver:
    """One HiGHS model that takes on scenario after scenario. ``program`` begins with the columns of y."""

    def __init__(self, stage: SecondStage, program: LinearProgram, **options: Any) -> None:
        self.stage, self.program = stage, program
        self.model: HighsModel = program.to_highs(**options)
        self._has_costs = program.cost is stage.program.cost and len(stage.columns) > 0
        self._entries = stage.core_entries
        self._shift: Array | None = None

    @classmethod
    def relaxation(cls, stage: SecondStage, tolerance: float = 1e-7) -> "ScenarioSolver":
        return cls(
            stage,
            stage.program.relaxed(),
            presolve="off",
            primal_feasibility_tolerance=tolerance,
            simplex_dual_edge_weight_strategy=1,  # Devex needs no weights computed for a basis handed in
        )

    @classmethod
    def phase_one(cls, stage: SecondStage) -> "ScenarioSolver":
        """Minimizes the rows' total violation, which is zero where there is a recourse."""
        core = stage.program
        m, n = core.matrix.shape
        elastic = LinearProgram(
            np.append(np.zeros(n), np.ones(2 * m)),
            sparse.hstack([core.matrix, sparse.eye_array(m), -sparse.eye_array(m)], format="csr"),
            *(core.row_lower, core.row_upper),
            *(np.append(core.lower, np.zeros(2 * m)), np.append(core.upper, np.full(2 * m, np.inf))),
            np.zeros(n + 2 * m, dtype=bool),
        )
        return cls(stage, elastic, presolve="off", tolerance=1e-9)

    def solve(self, batch: LinearBatch, s: int, basis: Any = None, time_limit: float | None = None) -> Status:
        """Solve the scenario at position ``s`` of a batch."""
        stage, model, shift, change = self.stage, self.model, batch.shift, batch.changes.take(s)
        if shift is not self._shift:
            lower, upper = self.program.row_lower + shift, self.program.row_upper + shift
            model.set_row_bounds(np.arange(len(shift)), lower, upper)
            self._shift, self._lower, self._upper = shift, lower[stage.rows], upper[stage.rows]
        model.set_row_bounds(stage.rows, self._lower + change.shifts, self._upper + change.shifts)
        if self._has_costs:
            model.set_costs(stage.columns, self.program.cost[stage.columns] + change.costs)
        if len(self._entries):
            entries = stage.core_entries + change.entries
            new = entries != self._entries
            model.set_entries(stage.entry_rows[new], stage.entry_columns[new], entries[new])
            self._entries = entries
        if basis is not None:
            model.set_basis(basis)
        try:
            return model.solve(time_limit)
        except SolverError as error:
            raise SolverError(f"The second stage of scenario {batch.scenarios[s]} failed. {error}") from error
