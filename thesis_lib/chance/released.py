"""The units in which checkpoints of version 1 hold their digests and points. Nothing else uses them.

The logarithms of the scales are fitted by least squares to those of the entries. The rows of a cone share one
scale, and a second-order cone that stands for p q >= |r|^2 may trade p against q. The digests are of the
scaled arrays, so no number here may change.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from thesis_lib._engine.model.units.sizes import Sizes
from thesis_lib._engine.solvers.cones import Array, Cone
from thesis_lib.chance.compiling import Scales, TermTable, scaled_model
from thesis_lib.chance.model import Model
from thesis_lib.chance.system import System, cone_numbers


def model_as_released(system: System, hints: Array) -> Model:
    table = TermTable.of(system)
    sizes = system.theta_sizes[table.sources]
    row_map, columns = _equilibrate(table.matrix, system.cones, table.columns, sizes, system.width, hints)
    cost = float(np.abs(system.cost * columns).max(initial=0)) or 1.0
    scales = Scales(columns, cost, [row_map], np.zeros(row_map.shape[0], bool))
    return scaled_model(system, Sizes(columns, cost, may_set_aside=False), scales)


def _equilibrate(
    matrix: sp.csr_array, cones: Sequence[Cone], columns: np.ndarray, sizes: Array, width: int, hints: Array
) -> tuple[sp.csr_array, Array]:
    """A map of the rows that keeps the cones as they are, and a scale for each variable; all powers of 2.

    Column t of `matrix` is a term that multiplies variable `columns[t]` (or 1, if that is `width`) by a
    number of typical size `sizes[t]`. `hints` suggests scales for the first variables.
    """
    height, unit = matrix.shape[0], cone_numbers(cones)
    pairs = _rotated_pairs(matrix, cones)
    mixing = _sums_and_differences(pairs, height)
    gather = sp.csr_array((sizes, (np.arange(len(columns)), columns)), shape=(len(columns), width + 1))
    entries = sp.coo_array(abs(mixing @ matrix) @ gather)
    largest = np.zeros(height)
    np.maximum.at(largest, entries.row, entries.data)
    real = entries.data > 1e-15 * largest[entries.row]
    rows, variables, logs = entries.row[real], entries.col[real], np.log2(entries.data[real])

    count = unit.max(initial=-1) + 1
    trades = np.tile(count + np.arange(len(pairs)), 2)
    row_scales = sp.csr_array(
        (
            np.concatenate([np.ones(height + len(pairs)), -np.ones(len(pairs))]),
            (np.concatenate([np.arange(height), pairs, pairs + 1]), np.concatenate([unit, trades])),
        ),
        shape=(height, count + len(pairs)),
    )
    # A bound such as x <= 1e9 may be no more than a precaution, so it counts only if nothing else does.
    is_bound = (np.bincount(rows[variables < width], minlength=height) <= 1) & (np.bincount(unit)[unit] == 1)
    weights = np.where(is_bound[rows], 0.03, 1.0)
    fit = sp.hstack([row_scales[rows], sp.eye_array(width + 1, width, format="csr")[variables]], format="csr")
    fit = sp.vstack(
        [sp.diags_array(weights) @ fit, sp.eye_array(len(hints), fit.shape[1], k=row_scales.shape[1])]
    )
    exponents = np.round(_least_squares(fit.tocsr(), np.append(-weights * logs, np.log2(hints))))
    scales = 2.0 ** (row_scales @ exponents[: row_scales.shape[1]])
    scales[np.concatenate([pairs, pairs + 1])] /= 2  # Mixing twice doubles these rows.
    return mixing @ sp.diags_array(scales) @ mixing, 2.0 ** exponents[row_scales.shape[1] :]


def _least_squares(matrix: sp.csr_array, target: Array) -> Array:
    if np.abs(target).max(initial=0) < 1:
        return np.zeros(matrix.shape[1])
    lengths = np.sqrt(matrix.power(2).sum(axis=0)) + 1e-6
    return lsqr(matrix @ sp.diags_array(1 / lengths), target, atol=1e-7, btol=1e-7, iter_lim=500)[0] / lengths


def _rotated_pairs(matrix: sp.csr_array, cones: Sequence[Cone]) -> np.ndarray:
    """The first rows of the second-order cones that begin with p + q and p - q."""
    starts = np.cumsum([0, *(cone.size for cone in cones)])[:-1]
    firsts = starts[np.array([cone.kind == "soc" and cone.size > 2 for cone in cones], bool)]
    return firsts[abs(abs(matrix[firsts]) - abs(matrix[firsts + 1])).sum(axis=1) == 0]


def _sums_and_differences(pairs: np.ndarray, height: int) -> sp.csr_array:
    diagonal = np.ones(height)
    diagonal[pairs + 1] = -1.0
    rows = np.concatenate([np.arange(height), pairs, pairs + 1])
    columns = np.concatenate([np.arange(height), pairs + 1, pairs])
    return sp.csr_array(
        (np.concatenate([diagonal, np.ones(2 * len(pairs))]), (rows, columns)), (height, height)
    )
