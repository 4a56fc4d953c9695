"""A quadratic objective as a second-order cone, for solvers that take a linear objective only."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from thesis_lib._engine.solvers.cones import Cone, ConeProgram


def without_squares(program: ConeProgram, size: float) -> ConeProgram:
    """The program with a last column t >= x'Px / (2 size), which costs `size`.

    With P = F'F this is |(F x sqrt(2 / size), t - 1)| <= t + 1, and is well scaled if t is near one.
    """
    assert program.P is not None
    factor = _square_root(sp.csr_array(program.P)) * np.sqrt(2 / size)
    minus_t = -np.ones((2, 1))
    return ConeProgram(
        c=np.append(program.c, size),
        A=sp.block_array([[program.A, None], [None, sp.csr_array(minus_t)], [-factor, None]], format="csc"),
        b=np.concatenate([program.b, [1.0, -1.0], np.zeros(factor.shape[0])]),
        cones=(*program.cones, Cone("soc", 2 + factor.shape[0])),
        offset=program.offset,
    )


def _square_root(P: sp.csr_array) -> sp.csr_array:
    """F with F'F = P, from the diagonal blocks into which P falls apart."""
    labels = connected_components(P, directed=False)[1]
    sizes, diagonal = np.bincount(labels), P.diagonal()
    identity = sp.eye_array(len(labels), format="csr")
    alone = np.flatnonzero((sizes[labels] == 1) & (diagonal > 0))
    parts = [sp.diags_array(np.sqrt(diagonal[alone])) @ identity[alone]] if len(alone) else [identity[:0]]
    for label in np.flatnonzero(sizes > 1):
        block = np.flatnonzero(labels == label)
        values, vectors = np.linalg.eigh(P[block][:, block].toarray())
        parts.append(sp.csr_array((vectors * np.sqrt(values.clip(0))).T[values > 0]) @ identity[block])
    return sp.csr_array(sp.vstack(parts))
