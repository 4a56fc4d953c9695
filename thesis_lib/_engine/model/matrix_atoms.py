"""cvxpy's functions of matrices, on arrays whose last two axes hold the matrices.

As in their conic forms, the functions of a semidefinite matrix look at its symmetric part, and are infinite
outside their domains. Eigenvalues that are negative only by a solver's tolerance count as zero.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import entr

from thesis_lib._engine.model import domains
from thesis_lib._engine.model.domains import DOMAIN_TOLERANCE, Array


def quadrature_excess(x: Array, y: Array, z: Array, nodes: int, roots: int) -> Array:
    """The largest eigenvalue of -X^(1/2) r(X^(-1/2) Y X^(-1/2)) X^(1/2) - Z, or of -X or -Y.

    r is the rational logarithm. This is the violation of RelEntrConeQuad and OpRelEntrConeQuad.
    """
    values, vectors = _spectrum(x)
    sizes = np.sqrt(values.clip(DOMAIN_TOLERANCE**2))
    root, inverse = _of_spectrum(sizes, vectors), _of_spectrum(1 / sizes, vectors)
    ratios, axes = _spectrum(inverse @ y @ inverse)
    logarithms = _rational_log(ratios.clip(0), nodes, roots)
    excess = _spectrum(-root @ _of_spectrum(logarithms, axes) @ root - z)[0][..., -1]
    return np.maximum(excess, -np.minimum(values[..., 0], _spectrum(y)[0][..., 0]))


def _rational_log(x: Array, nodes: int, roots: int) -> Array:
    """cvxpy's approximation of the logarithm: Gauss-Legendre quadrature, after repeated square roots."""
    t, weights = np.polynomial.legendre.leggauss(nodes)
    steps = x[..., None] ** (0.5**roots) - 1
    return 2**roots * (steps / ((t + 1) / 2 * steps + 1)) @ weights / 2


def _spectrum(matrices: Array) -> tuple[Array, Array]:
    """Rising eigenvalues and the eigenvectors of the symmetric parts; NaN for a matrix that is not finite."""
    finite: Any = np.isfinite(matrices).all(axis=(-2, -1), keepdims=True)
    values, vectors = np.linalg.eigh(np.where(finite, matrices + matrices.swapaxes(-2, -1), 0.0) / 2)
    return np.where(finite[..., 0], values, np.nan), vectors


def _of_spectrum(values: Array, vectors: Array) -> Array:
    return (vectors * values[..., None, :]) @ vectors.swapaxes(-2, -1)


def _semidefinite(matrices: Array) -> tuple[Array, Array, Any]:
    """The spectrum with no negative eigenvalue, and which matrices are not semidefinite."""
    values, vectors = _spectrum(matrices)
    outside = values[..., 0] < -domains.tolerance.get() * np.maximum(1, values[..., -1])
    return values.clip(0), vectors, outside


def _is_asymmetric(x: Array) -> Any:
    size = np.maximum(1, np.abs(x).max(axis=(-2, -1)))
    return np.abs(x - x.swapaxes(-2, -1)).max(axis=(-2, -1)) > 10 * domains.tolerance.get() * size


def _largest_eigenvalues(x: Array, count: float) -> Array:
    """The conic form demands symmetry here."""
    outside = _is_asymmetric(x) | ~np.isfinite(x).all(axis=(-2, -1))
    values = np.linalg.eigvalsh(np.where(outside[..., None, None], 0.0, x + x.swapaxes(-2, -1)) / 2)
    return np.where(outside, np.inf, values[..., ::-1] @ np.clip(count - np.arange(x.shape[-1]), 0, 1))


def _singular_values(x: Array) -> Array:
    finite: Any = np.isfinite(x).all(axis=(-2, -1), keepdims=True)
    return np.where(finite[..., 0], np.linalg.svd(np.where(finite, x, 0.0), compute_uv=False), np.inf)


def _matrix_frac(node: Any, x: Array, matrix: Array) -> Array:
    values, vectors, outside = _semidefinite(matrix)
    squares = ((vectors.swapaxes(1, 2) @ x.reshape(len(x), x.shape[1], -1)) ** 2).sum(axis=-1)
    negligible = (values == 0) & (squares <= DOMAIN_TOLERANCE**2 * squares.sum(axis=1, keepdims=True))
    total = np.where(negligible, 0.0, squares / values).sum(axis=1)
    return np.where(outside | _is_asymmetric(matrix), np.inf, total)


def _entropy(node: Any, x: Array) -> Array:
    values, _, outside = _semidefinite(x)
    terms = entr(values)
    if node.quad_approx:
        terms = values * _rational_log(1 / values.clip(DOMAIN_TOLERANCE**2), *node.quad_approx)
    return np.where(outside, -np.inf, terms.sum(axis=-1))


def _relative_entropy(node: Any, x: Array, y: Array) -> Array:
    """tr X (log X - log Y), with the rational logarithm of the conic form."""
    (a, u, x_outside), (b, v, y_outside) = _semidefinite(x), _semidefinite(y)
    weights = a[:, :, None] * (u.swapaxes(1, 2) @ v) ** 2
    ratios = b[:, None, :] / a[:, :, None].clip(DOMAIN_TOLERANCE**2)
    terms = weights * _rational_log(ratios, *node.quad_approx)
    return np.where(x_outside | y_outside, np.inf, -terms.sum(axis=(1, 2)))


def _kron(node: Any, left: Array, right: Array) -> Array:
    return left[:, :, None, :, None] * right[:, None, :, None, :]


# Of data alone, these have cvxpy's own value, which knows no conic form and no approximation.
CONIC_ONLY = ("log_det", "tr_inv", "MatrixFrac", "von_neumann_entr", "quantum_rel_entr")
RULES: dict[str, Callable[..., Array]] = {
    "Trace": lambda node, x: np.trace(x, axis1=-2, axis2=-1),
    "kron": _kron,
    "lambda_max": lambda node, x: _largest_eigenvalues(x, 1),
    "lambda_sum_largest": lambda node, x: _largest_eigenvalues(x, node.k),
    "sigma_max": lambda node, x: _singular_values(x)[..., 0],
    "normNuc": lambda node, x: _singular_values(x).sum(axis=-1),
    "log_det": lambda node, x: np.log(_semidefinite(x)[0]).sum(axis=-1),
    "tr_inv": lambda node, x: (1 / np.abs(_semidefinite(x)[0])).sum(axis=-1),
    "MatrixFrac": _matrix_frac,
    "von_neumann_entr": _entropy,
    "quantum_rel_entr": _relative_entropy,
}
