"""Units in which a program's numbers are near one, since the first iterate and the tolerances assume so.

The scales minimize the squared logarithms of the entries of [A b; c 0] (Curtis and Reid, 1972). The result
does not depend on the units in which the program came.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from thesis_lib._engine.solvers.cones import Array
from thesis_lib._engine.solvers.interior.family import Family, Indices

# A bound on one column says little about its size, for it may be far from binding.
BOUND_WEIGHT = 0.3


class Scales(NamedTuple):
    """The arguments of `Family.factors`."""

    rows: Array
    columns: Array
    cost: float


def equilibrated(*families: tuple[Family, Indices]) -> list[Scales]:
    """Scales for families in kernel order. Columns with the same label, in whichever family, share theirs."""
    cost = max(labels.max(initial=-1) for _, labels in families) + 1
    equations, of_rows, count = [], [], cost + 1
    for family, labels in families:
        of_rows.append(count + _row_groups(family))
        count += family.rows
        equations.append(_equations(family, of_rows[-1], labels, cost))
    unknowns, magnitudes, weights = (np.concatenate(part) for part in zip(*equations, strict=True))
    seen = magnitudes > 1e-13 * np.median(magnitudes[magnitudes > 0]) if magnitudes.any() else magnitudes > 0
    unknowns, weights, sizes = unknowns[seen], weights[seen], np.log2(magnitudes[seen])
    equation, place = np.nonzero(unknowns >= 0)
    matrix = sparse.csr_array((weights[equation], (equation, unknowns[equation, place])), (len(sizes), count))
    lengths = np.sqrt(np.bincount(matrix.indices, matrix.data**2, count)) + 1e-9
    matrix.data /= lengths[matrix.indices]
    scales = 2.0 ** np.round(lsqr(matrix, -weights * sizes, atol=1e-4, btol=1e-4, iter_lim=60)[0] / lengths)
    return [
        Scales(scales[rows], scales[labels], scales[cost])
        for rows, (_, labels) in zip(of_rows, families, strict=True)
    ]


def _row_groups(family: Family) -> Indices:
    """The rows of a curved cone keep its shape only if they have one scale, that of the first."""
    groups, start = np.arange(family.rows), 0
    for cone in family.cones:
        if cone.kind in ("soc", "psd", "exp"):
            groups[start : start + cone.size] = start
        start += cone.size
    return groups


def _equations(family: Family, rows: Indices, columns: Indices, cost: int) -> tuple[Indices, Array, Array]:
    """For each entry of the data: the up to three scales that multiply it, its magnitude, and its weight."""
    A, P = family.A, family.P
    scales: list[tuple[Indices | int, ...]] = [
        (np.full(family.columns, cost), columns, -1),
        (rows, -1, -1),
        (rows[A.rows], columns[A.columns], -1),
        (cost, columns[P.rows], columns[P.columns]),
    ]
    unknowns = np.concatenate([np.column_stack(np.broadcast_arrays(*part)) for part in scales])
    weights = np.ones(len(unknowns))
    family.split(weights)[1][np.bincount(A.rows, minlength=family.rows) == 1] = BOUND_WEIGHT
    return unknowns, family.magnitudes(), weights
