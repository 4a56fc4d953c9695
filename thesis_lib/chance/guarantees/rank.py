"""The support rank: the dimension of the part of x that the chance constraints see.

Schildbach, Fagiano and Morari (2013) show that no more scenarios than this can support a solution, so it
may stand for the number of variables in Theorem 4.2.12. It is read from the coefficients of the compiled
rows, with each random number as a symbol, and so does not depend on the sample. Any larger number is safe.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import structural_rank

from thesis_lib._base.clock import Clock
from thesis_lib._base.threads import one_blas_thread
from thesis_lib._engine.model.variables import Layout
from thesis_lib.chance.model import Model
from thesis_lib.chance.statement import Statement

_MOST_WORK = 3e8  # Of a singular value decomposition. Beyond it, the pattern of the nonzeros gives a bound.


def support_rank(statement: Statement, model: Model | None = None) -> int:
    """`model` is the compiled statement, if that is at hand."""
    rank = Layout(statement.seen_variables).size
    if not (statement.has_black_box or statement.recourse or (model and model.is_linearized)):
        model = model or statement.scaled(Clock(0.0))  # The rank is the same in any units: no pilot solve.
        rank = min(rank, _rank(_coefficients(model)))
    return max(rank, 1)


def _coefficients(model: Model) -> sp.csr_array:
    """A row for each row of a block and each random number in it, on the columns that scenarios share."""
    blocks, width, sources = model.blocks, len(model.cost), model.theta.shape[1] + 1
    terms = blocks.terms
    rows = terms.row + np.repeat(np.cumsum(blocks.heights) - blocks.heights, np.diff(blocks.starts))
    shared = (terms.column >= 0) & (terms.column < width) & (terms.value != 0)
    pairs, row = np.unique((rows * sources + terms.source % sources)[shared], return_inverse=True)
    columns, column = np.unique(terms.column[shared], return_inverse=True)
    places = row.astype(np.int32), column.astype(np.int32)
    return sp.csr_array((terms.value[shared], places), shape=(len(pairs), len(columns)))


def _rank(matrix: sp.csr_array) -> int:
    if not matrix.nnz:
        return 0
    # Where each row, or each column, has one entry, the pattern gives the rank itself.
    is_simple = matrix.nnz in matrix.shape
    if is_simple or min(matrix.shape) ** 2 * max(matrix.shape) > _MOST_WORK:
        return int(structural_rank(matrix))
    dense = matrix.toarray()
    for axis in (0, 1):  # A row or column in small units counts as much as any other.
        dense /= np.maximum(np.abs(dense).max(axis=axis, keepdims=True), 1e-300)
    with one_blas_thread():
        return int(np.linalg.matrix_rank(dense))
