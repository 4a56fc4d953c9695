"""The arrays whose digest identifies a model in a checkpoint, laid out as the releases had them.

Version 2 takes the terms of both stages in the user's units. Version 1 takes them in the units of the first
release, in which its points are stored too. There, the logarithms of the scales are fitted by least squares
to those of the entries. The rows of a cone share one scale, and a second-order cone that stands for
p q >= |r|^2 may trade p against q. A digest sees every bit, so no number or order here may change.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from thesis_lib._engine.chance.row_blocks import ONE, RowBlocks, Terms, cone_numbers
from thesis_lib._engine.chance.scaled_model import CompiledModel, ScaledModel
from thesis_lib._engine.chance.statement import Statement
from thesis_lib._engine.solvers.cones import Array, Cone


def arrays_of_version_2(model: ScaledModel) -> list[np.ndarray]:
    terms, cost, _, columns = _as_one_system(model.source)
    columns = np.flatnonzero(columns)[: len(model.cost)]
    return [cost, *terms, model.source.program.integer_variables, columns]


def arrays_of_version_1(statement: Statement, model: ScaledModel) -> list[np.ndarray]:
    """The last of them holds the unit of each entry of z."""
    if not model.is_linearized:
        return _scaled_arrays(model.source, np.empty(0))
    hints = _scaled_arrays(statement.compiled([], statement.expressions), np.empty(0))[-1]
    return _scaled_arrays(statement.compiled(statement.domains, []), hints[: model.layout.size])


def _as_one_system(source: CompiledModel) -> tuple[Terms, Array, np.ndarray, np.ndarray]:
    """The second stage below the first: terms, costs, and masks of the shared rows and columns."""
    program, (rows, columns) = source.program, source.shared
    (top, left), lower = program.first.shape, Terms.of(program.second)
    place = np.append(program.second_variables, ONE)
    terms = Terms.joined(
        [Terms.of(program.first), lower._replace(row=top + lower.row, column=place[lower.column])]
    )
    rows = np.append(np.ones(top, bool), rows)
    columns = np.append(np.ones(left, bool), columns[program.size :])
    return terms, np.pad(program.first.c.constant, (0, len(columns) - left)), rows, columns


def _scaled_arrays(source: CompiledModel, hints: Array) -> list[np.ndarray]:
    terms, cost, in_base, in_z = _as_one_system(source)
    terms, scales = _scaled(source, terms, len(cost), hints)
    cost = cost * scales
    place = np.append(np.where(in_z, np.cumsum(in_z), in_z.sum() + np.cumsum(~in_z)) - 1, ONE)

    def renumbered(rows: np.ndarray) -> Terms:
        own = terms.select(rows[terms.row])
        return own._replace(row=np.cumsum(rows)[own.row] - 1, column=place[own.column])

    program, heads = source.compact
    blocks = RowBlocks.of(renumbered(~in_base), program.second.cones, heads, program.size, len(cost))
    return [
        cost[in_z] / (np.abs(cost).max(initial=0) or 1.0),
        *renumbered(in_base),
        *blocks.terms,
        scales[in_z],
    ]


def _scaled(source: CompiledModel, terms: Terms, width: int, hints: Array) -> tuple[Terms, Array]:
    """The terms in the first release's units, and the unit of each column."""
    theta = source.program.scenarios.vectors()
    cones = source.program.first.cones + source.program.second.cones
    sizes = np.append(np.abs(theta[:: -(-len(theta) // 1000)]).mean(axis=0), 1.0)
    # The matrix has a column for each pair of a column and a source, with ONE as the last of both.
    kinds, kind = np.unique(
        terms.column % (width + 1) * len(sizes) + terms.source % len(sizes), return_inverse=True
    )
    columns, sources = np.divmod(kinds, len(sizes))
    matrix = sp.csr_array((terms.value, (terms.row, kind)), shape=(sum(c.size for c in cones), len(kinds)))
    row_map, scales = _equilibrate(matrix, cones, columns, sizes[sources], width, hints)
    scaled = sp.coo_array(row_map @ matrix)
    columns, sources = columns[scaled.col], sources[scaled.col]
    value = scaled.data * np.append(scales, 1.0)[columns]
    columns = np.where(columns == width, ONE, columns)
    sources = np.where(sources == len(sizes) - 1, ONE, sources)
    return Terms(scaled.row.astype(np.intp), columns, sources, value), scales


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
