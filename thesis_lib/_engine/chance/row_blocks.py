"""The random rows of a chance constraint, in the form in which pooling takes them one at a time.

The row of the second stage in which g_j <= 0 itself stands is its *head*. Under a nonlinear atom, cvxpy adds
auxiliary variables and cones. Cones that share such a variable are *connected*. The *block* of row j is its
head, followed by the connected cones that it uses. A pair of a scenario and a row enters a relaxed problem as
that block, filled with the scenario's numbers theta.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, structural_rank

from thesis_lib._base.threads import one_blas_thread
from thesis_lib._engine.model.stage import Stage
from thesis_lib._engine.solvers.cones import Array, Cone

ONE = -1  # Stands for the constant 1, as a column and as an entry of theta.
_MOST_WORK = 3e8  # Of a singular value decomposition. Beyond it, the pattern of the nonzeros gives a bound.


class Terms(NamedTuple):
    """A z - b as a sum: term t adds value[t] * theta[source[t]] * z[column[t]] to row[t]."""

    row: np.ndarray
    column: np.ndarray
    source: np.ndarray
    value: Array

    @classmethod
    def of(cls, stage: Stage) -> "Terms":
        height, parts = stage.shape[0], []
        for rows, columns, entries, sign in (
            (stage.A.rows, stage.A.columns, stage.A.entries, 1.0),
            (np.arange(height), np.full(height, ONE), stage.b, -1.0),
        ):
            fixed, random = np.flatnonzero(entries.constant), entries.linear.sorted_indices().tocoo()
            values = sign * entries.constant[fixed]
            parts.append(cls(rows[fixed], columns[fixed], np.full(len(fixed), ONE), values))
            parts.append(cls(rows[random.row], columns[random.row], random.col, sign * random.data))
        return cls.joined(parts)

    @classmethod
    def joined(cls, parts: Iterable["Terms"]) -> "Terms":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def select(self, which: np.ndarray | slice) -> "Terms":
        return Terms(*(part[which] for part in self))


@dataclass(frozen=True)
class RowBlocks:
    """The terms of block j are those from starts[j] to starts[j + 1]. Its own columns follow those of z."""

    terms: Terms
    starts: np.ndarray
    heights: np.ndarray
    widths: np.ndarray
    cones: list[tuple[Cone, ...]]

    @classmethod
    def of(
        cls, terms: Terms, cones: tuple[Cone, ...], heads: np.ndarray, size: int, width: int
    ) -> "RowBlocks":
        """From the terms of a second stage that has `width` columns, of which the first `size` are z."""
        of_rows, of_columns = connected_cones(terms, cones, heads, size, width)
        # A cone without a variable of its own states a domain, and nothing ties it to one row.
        domains = np.setdiff1d(np.delete(of_rows, heads), of_columns)
        terms = terms.select(np.argsort(terms.row, kind="stable"))
        ends, owners = np.searchsorted(terms.row, np.arange(len(of_rows) + 1)), cone_of_each_row(cones)
        parts, heights, widths, kinds = [terms.select(slice(0))], [], [], []
        for head in heads:
            used = terms.column[ends[head] : ends[head + 1]]
            own = np.union1d(of_columns[used[used >= size]], domains)
            rows = np.append(head, np.flatnonzero(np.isin(of_rows, own)))
            columns = np.flatnonzero(np.isin(of_columns, own))
            counts = ends[rows + 1] - ends[rows]
            row = np.repeat(np.arange(len(rows)), counts)
            part = terms.select(_ranges(ends[rows], counts))
            column = np.where(part.column < size, part.column, size + np.searchsorted(columns, part.column))
            parts.append(part._replace(row=row, column=column))
            heights.append(len(rows))
            widths.append(len(columns))
            kinds.append(cut_to(cones, owners[rows]))
        starts = np.cumsum([len(part.row) for part in parts])
        return cls(Terms.joined(parts), starts, np.array(heights, np.intp), np.array(widths, np.intp), kinds)

    def rank(self, size: int) -> int:
        """At least the dimension of the part of z that the rows see, with each random number as a symbol."""
        terms, sources = self.terms, self.terms.source.max(initial=0) + 2
        rows = terms.row + np.repeat(np.cumsum(self.heights) - self.heights, np.diff(self.starts))
        in_z = (terms.column >= 0) & (terms.column < size) & (terms.value != 0)
        # The matrix has a row for each row of a block and each random number in it.
        pairs, row = np.unique((rows * sources + terms.source % sources)[in_z], return_inverse=True)
        columns, column = np.unique(terms.column[in_z], return_inverse=True)
        places = row.astype(np.int32), column.astype(np.int32)
        return _rank(sp.csr_array((terms.value[in_z], places), shape=(len(pairs), len(columns))))

    def filled(self, theta: Array, scenarios: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, ...]:
        """The terms of each pair, with its scenario's numbers: pair, row within the block, column, value."""
        counts = self.starts[rows + 1] - self.starts[rows]
        pair = np.repeat(np.arange(len(rows)), counts)
        terms = self.terms.select(_ranges(self.starts[rows], counts))
        factors = np.where(terms.source == ONE, 1.0, theta[scenarios[pair], terms.source])
        return pair, terms.row, terms.column, terms.value * factors


def connected_cones(
    terms: Terms, cones: tuple[Cone, ...], heads: np.ndarray, size: int, width: int
) -> tuple[np.ndarray, np.ndarray]:
    """A label for each row and each column. Heads and the first `size` columns connect nothing."""
    cone = cone_numbers(cones)
    count = cone.max(initial=-1) + 1
    links = terms.select((terms.column >= size) & ~np.isin(terms.row, heads))
    edges = (np.ones(len(links.row)), (cone[links.row], count + links.column))
    labels = connected_components(sp.csr_array(edges, shape=(count + width,) * 2), directed=False)[1]
    return labels[cone], labels[count:]


def cone_numbers(cones: Sequence[Cone]) -> np.ndarray:
    """Number the rows so that those of one cone share a number. Each linear row is a cone of its own."""
    starts = [np.arange(cone.size) < (cone.size if cone.kind in ("zero", "nonneg") else 1) for cone in cones]
    return np.cumsum(np.concatenate([np.empty(0, bool), *starts])) - 1


def cone_of_each_row(cones: tuple[Cone, ...]) -> np.ndarray:
    return np.repeat(np.arange(len(cones)), [cone.size for cone in cones])


def cut_to(cones: tuple[Cone, ...], owners: np.ndarray) -> tuple[Cone, ...]:
    """The cones of some rows, given the place in `cones` of each. Only a linear cone may lose rows."""
    runs = np.split(owners, np.flatnonzero(np.diff(owners)) + 1) if len(owners) else []
    return tuple(cones[run[0]]._replace(size=len(run)) for run in runs)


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


def _ranges(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """So many consecutive numbers from each start, one run after the other."""
    return np.arange(counts.sum()) + np.repeat(starts - np.cumsum(counts) + counts, counts)
