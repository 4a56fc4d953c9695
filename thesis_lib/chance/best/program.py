"""The best removal as an integer program, with a binary y_i that says whether scenario i is kept.

    sum_i weight_i (1 - y_i) <= limit                                      for each group of the budget
    g_ij(z) <= M_ij (1 - y_i)                                              for a row with random coefficients
    a_j @ z + quantile_j + sum_l rise_jl u_jl <= 0,   u_j1 >= u_j2 >= ..., u_jl >= y_i for i on level l

The last line is the strengthened extended formulation of Luedtke, Ahmed and Nemhauser (2010) for a mixing
set: u_jl says that the row holds up to level l. Equal scenarios share one binary.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from thesis_lib._engine.model.cone_programs import with_rows
from thesis_lib._engine.solvers.cones import Array
from thesis_lib.algorithms.chance_protocols import Cuts
from thesis_lib.chance.best.mixing import MixingSet
from thesis_lib.chance.best.search import Search
from thesis_lib.chance.model import Model


def at_the_quantiles(model: Model, mixing_sets: Sequence[MixingSet]) -> Model:
    """The model with each mixing set's row at its quantile, which every removal leaves, in the base."""
    if not mixing_sets:
        return model
    slopes = sp.vstack([mixing.slope for mixing in mixing_sets], format="coo")
    return model.with_base_rows(slopes, -np.array([mixing.quantile for mixing in mixing_sets]), "nonneg")


class RemovalProgram:
    """The columns are z, the cuts' own, y and u. Only the mixing sets and the `cuts` are stated."""

    def __init__(
        self, search: Search, model: Model, mixing_sets: Sequence[MixingSet], cuts: Cuts, big_m: Array
    ) -> None:
        duplicates = search.duplicates
        program, heads = model.program(cuts)
        is_switched = big_m > 0
        members = np.concatenate([np.empty(0, np.intp), *(mixing.scenarios for mixing in mixing_sets)])
        self._duplicates, self._units = (
            duplicates,
            np.unique(duplicates[np.append(members, cuts.scenarios[is_switched])]),
        )
        self._first_y, count = len(program.c), len(self._units)
        first_u = self._first_y + count
        counts = np.array([len(mixing.rises) for mixing in mixing_sets], np.intp)
        width = first_u + int(counts.sum())
        column = sp.eye_array(width, format="csr")

        switched = (heads[is_switched], self._y(cuts.scenarios[is_switched]) - self._first_y)
        switches = sp.csc_array((big_m[is_switched], switched), shape=(len(program.b), width - self._first_y))
        sides = program.b + np.bincount(heads, big_m, len(program.b))
        A = sp.hstack([program.A, switches], format="csc")
        program = replace(program, c=np.pad(program.c, (0, width - self._first_y)), A=A, b=sides)

        ys = column[self._first_y : first_u]
        spending, room = search.budget.spending(self._units, search.duplicates)
        parts = [(ys, np.ones(count)), (-ys, np.zeros(count)), (-spending @ ys, room - spending.sum(axis=1))]
        if mixing_sets:
            parts += self._mixing_rows(mixing_sets, counts, column)
        rows, limits = zip(*parts, strict=True)
        self.program = with_rows(program, sp.vstack(rows, format="csr"), np.concatenate(limits))
        self.steps = np.pad(1.0 * model.integer, (0, width - len(model.integer)))
        self.steps[self._first_y :] = 1.0  # u need not be declared whole, but HiGHS then fixes more of it.
        self.is_switch = np.arange(width) >= self._first_y

    def shares(self, x: Array) -> Array:
        """How far a solution removes each scenario, from 0 to 1."""
        shares = np.zeros(len(self._duplicates))
        shares[self._units] = 1 - x[self._first_y : self._first_y + len(self._units)]
        return shares[self._duplicates]

    def _y(self, scenarios: np.ndarray) -> np.ndarray:
        return self._first_y + np.searchsorted(self._units, self._duplicates[scenarios])

    def _mixing_rows(
        self, mixing_sets: Sequence[MixingSet], counts: np.ndarray, column: sp.csr_array
    ) -> list[tuple[sp.csr_array, Array]]:
        """The rows of the mixing sets, and the inequalities that make u reach the highest scenario kept."""
        width = column.shape[1]
        us = np.arange(width - counts.sum(), width)
        owner, starts = (
            np.repeat(np.arange(len(mixing_sets)), counts),
            width - counts.sum() + np.cumsum(counts) - counts,
        )
        rises = np.concatenate([mixing.rises for mixing in mixing_sets])
        slopes = sp.vstack([mixing.slope for mixing in mixing_sets], format="csr")
        slopes.resize(len(mixing_sets), width)
        rows = slopes + sp.csr_array((rises, (owner, us)), shape=slopes.shape)
        higher = us[1:][owner[1:] == owner[:-1]]
        members = np.concatenate(
            [start + mixing.levels for start, mixing in zip(starts, mixing_sets, strict=True)]
        )
        ys = self._y(np.concatenate([mixing.scenarios for mixing in mixing_sets]))
        return [
            (rows, -np.array([mixing.quantile for mixing in mixing_sets])),
            (column[higher] - column[higher - 1], np.zeros(len(higher))),
            (column[ys] - column[members], np.zeros(len(ys))),
            (column[us], np.ones(len(us))),
            (-column[us], np.zeros(len(us))),
        ]
