"""Quadratic forms whose variables are in very different units.

A factorization of Q treats as zero whatever is tiny beside its largest entry, and cvxpy tests convexity to an
absolute tolerance. With d = sqrt|diag Q|, the form x'Qx = (d x)' (Q / dd') (d x) has a unit diagonal and is
safe from both.
"""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from thesis_lib._engine.model.expressions import Array
from thesis_lib._engine.model.first_release import is_first_release

# The ratio of two diagonal entries up to which a factorization keeps half of the digits of the smaller.
_SAFE_SPREAD = 1e8


def balanced_form(node: Any, *, is_factored: bool) -> Any:
    """A quad_form with a fixed matrix, on a unit diagonal if its units would mislead cvxpy."""
    x, matrix = node.args
    value = matrix.value
    if is_first_release():
        return node
    if value is None or not np.isfinite(diagonal := value.diagonal()).all() or not diagonal.any():
        return node
    looks_affine = node.is_atom_convex() and node.is_atom_concave()
    looks_indefinite = not node.is_atom_convex() and not node.is_atom_concave() and not matrix.parameters()
    if not looks_indefinite and not (is_factored and (looks_affine or _is_spread(diagonal))):
        return node
    d = _roots(diagonal)
    shrink = sp.diags_array(1 / d)
    unit = shrink @ value @ shrink
    wrap: Callable[[Any], Any] = cp.psd_wrap if isinstance(matrix, cp.psd_wrap) else cp.Constant
    return cp.QuadForm(cp.multiply(d.reshape(x.shape), x), wrap((unit + unit.T) / 2))


def factors(matrices: Array, declared: Any) -> tuple[float, Array, Any]:
    """A sign, an F with sign F'F = Q for each scenario's Q, and the scenarios in which there is none."""
    diagonals = matrices.diagonal(axis1=1, axis2=2)
    d = _roots(diagonals) if _is_spread(diagonals) and not is_first_release() else np.ones_like(diagonals)
    unit = matrices / (d[:, :, None] * d[:, None, :])
    eigenvalues, eigenvectors = np.linalg.eigh((unit + unit.swapaxes(1, 2)) / 2)
    sign = -1.0 if declared.is_nsd() or (not declared.is_psd() and eigenvalues.sum() < 0) else 1.0
    eigenvalues = sign * eigenvalues
    indefinite = eigenvalues.min(axis=1) < -1e-8 * np.abs(eigenvalues).max(axis=1)
    roots = np.sqrt(eigenvalues.clip(0))[:, :, None] * eigenvectors.swapaxes(1, 2)
    return sign, roots * d[:, None, :], indefinite


def _roots(diagonal: Array) -> Array:
    """An entry of zero takes the largest one's root."""
    sizes = np.abs(diagonal)
    largest = sizes.max(axis=-1, keepdims=True)
    return np.sqrt(np.where(sizes > 0, sizes, np.where(largest > 0, largest, 1.0)))


def _is_spread(diagonal: Array) -> bool:
    roots = _roots(diagonal)
    return bool(((roots.max(axis=-1) / roots.min(axis=-1)) ** 2 > _SAFE_SPREAD).any())
