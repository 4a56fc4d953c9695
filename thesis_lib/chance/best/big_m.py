"""Proven values of M for g_ij(z) <= M_ij (1 - y_i). No M is guessed.

Of k + 1 disjoint parts of the scenarios one stays whole, so the largest g_ij that any single part allows is a
valid M. Two things make it small. Each row gets a partition of its own, over which its tightest scenarios are
spread, and only decisions that beat the best one so far are considered.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from thesis_lib._engine.model.cone_programs import with_rows
from thesis_lib._engine.solvers.cones import Array, ConeProgram, is_polyhedral
from thesis_lib._engine.solvers.highs import HighsModel
from thesis_lib._engine.solvers.outer import OuterApproximation
from thesis_lib.algorithms.chance_protocols import Cuts
from thesis_lib.chance.best.search import Search, effort_of
from thesis_lib.chance.model import Model
from thesis_lib.chance.pools.relaxations import solve_program

_EFFORT = 1e-4  # Of one linear program that starts from the last one's basis.


class BigM:
    """Upper bounds on linear rows, over all decisions that some removal allows and that beat the best."""

    def __init__(self, search: Search, relaxed: Model) -> None:
        """`relaxed` is a flat model with its mixing sets at their quantiles."""
        self._search, model = search, relaxed
        program = model.base_program()
        if np.isfinite(search.value):
            program = with_rows(program, sp.csr_array(model.cost[None]), search.value + 1e-7)
        self._outer = OuterApproximation(program)
        width = self._outer.matrix.shape[1]
        self._lower, self._upper = np.full(width, -np.inf), np.full(width, np.inf)
        if not is_polyhedral(program.cones):
            columns = np.unique(model.blocks.terms.column[model.blocks.terms.column >= 0])
            search.require(2 * len(columns) * effort_of(program))
            search.spend(2 * len(columns) * effort_of(program))
            for column in columns:
                self._lower[column] = self._least(program, column, 1.0)
                self._upper[column] = -self._least(program, column, -1.0)

    def of(self, cuts: Cuts, wanted: np.ndarray, slacks: Array) -> Array:
        """An M for each cut that is `wanted`. The others help to prove them. `slacks` rank the scenarios."""
        program, heads = self._search.model.program(cuts)
        slopes, sides = sp.csr_array(program.A)[heads], program.b[heads]
        slopes.resize(len(cuts), len(self._lower))
        big_m, scenarios = np.full(len(cuts), -np.inf), np.unique(cuts.scenarios)
        effort = _EFFORT * len(self._search.budget.partition(scenarios))
        self._search.require(effort * np.count_nonzero(wanted))
        for row in np.unique(cuts.rows[wanted]):
            places = np.flatnonzero(wanted & (cuts.rows == row))
            ranked = scenarios[np.argsort(-slacks[scenarios, row], kind="stable")]
            for part in self._search.budget.partition(ranked):
                is_held = np.isin(cuts.scenarios, part)
                open_places = places[~is_held[places]]
                largest = self._largest(slopes[open_places].toarray(), slopes[is_held], sides[is_held])
                big_m[open_places] = np.maximum(big_m[open_places], largest - sides[open_places])
                if np.isposinf(largest).any():
                    return big_m[wanted]
        return np.maximum(big_m[wanted] + 1e-6 * np.abs(sides[wanted]) + 1e-7, 0.0)

    def _largest(self, slopes: Array, rows: sp.csr_array, sides: Array) -> Array:
        outer, columns = self._outer, np.arange(len(self._lower))
        highs = HighsModel(
            0.0,
            sp.vstack([outer.matrix, rows]),
            np.append(outer.lower, np.full(len(sides), -np.inf)),
            np.append(outer.upper, sides),
            self._lower,
            self._upper,
            tolerance=1e-9,
            presolve="off",
            simplex_strategy=4,
            small_matrix_value=1e-12,
        )
        largest = np.full(len(slopes), -np.inf)
        for place, slope in enumerate(slopes):
            self._search.spend(_EFFORT)
            highs.set_costs(columns, -slope)
            status = highs.solve()
            if status == "infeasible" and place == 0:  # No decision of interest keeps this part.
                break
            largest[place] = -highs.objective if status == "optimal" else np.inf
        return largest

    def _least(self, program: ConeProgram, column: int, sign: float) -> float:
        cost = np.where(np.arange(len(program.c)) == column, sign, 0.0)
        outcome = solve_program(replace(program, c=cost), time_limit=self._search.seconds_left())
        return outcome.value - 1e-5 * (1 + abs(outcome.value))
