"""The value of a cvxpy expression in all scenarios at once.

The tree is walked once, and every node becomes an array with a leading scenario axis, of length one
where nothing random lies below. Nothing is written to a leaf's `value`, so threads may share a tree.

Outside its domain a convex function of the variables is +inf and a concave one is -inf, as in the
conic form that a solver sees. (cvxpy's own `value` gives, for example, inv_pos(-1) = -1.)

As in their conic forms, the functions of a semidefinite matrix look at its symmetric part. Eigenvalues that
are negative only by a solver's tolerance count as zero.
"""

from collections.abc import Callable, Mapping
from contextvars import ContextVar
from fractions import Fraction
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.wraps import Wrap
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.expressions.leaf import Leaf
from numpy.typing import ArrayLike
from scipy.special import entr, logsumexp

from thesis_lib.algorithms.protocols import Array
from thesis_lib.errors import InputError

# Solvers return points this far outside a domain such as x >= 0. They count as on its boundary.
DOMAIN_TOLERANCE = 1e-7

# That of the evaluation that this thread is in.
_tolerance = ContextVar("tolerance", default=DOMAIN_TOLERANCE)


def evaluate(
    expression: cp.Expression,
    scenarios: Mapping[cp.Parameter, Array],
    values: Mapping[Leaf, ArrayLike] | None = None,
    *,
    domain_tolerance: float = DOMAIN_TOLERANCE,
) -> Array:
    """Return an array of shape (S, *expression.shape), which may be a read-only view of the data.

    `scenarios` holds the random Parameters, scenario first. `values` holds the Variables, and any fixed
    Parameter whose own value is not to be used. S is 1 if `scenarios` is empty. An argument that is
    outside its atom's domain by less than `domain_tolerance` is moved onto the boundary.
    """
    known = {id(leaf): dense(value).reshape(1, *leaf.shape) for leaf, value in (values or {}).items()}
    known |= {id(leaf): data for leaf, data in scenarios.items()}
    count = len(next(iter(scenarios.values()))) if scenarios else 1
    outer = _tolerance.set(domain_tolerance)
    try:
        with np.errstate(all="ignore"):
            result = _walk(expression, known)
    finally:
        _tolerance.reset(outer)
    return result if len(result) == count else np.broadcast_to(result, (count, *expression.shape))


def dense(value: Any) -> Array:
    """A float array from a scalar, an array or a sparse matrix."""
    return np.asarray(value.toarray() if sp.issparse(value) else value, dtype=np.float64)


def _walk(node: Any, known: dict[int, Array]) -> Array:
    if id(node) not in known:
        value = _leaf(node) if isinstance(node, Leaf) else _atom(node, known)
        known[id(node)] = value.reshape(len(value), *node.shape)
    return known[id(node)]


def _leaf(node: Any) -> Array:
    if isinstance(node, cp.Variable) or node.value is None:
        raise InputError(f"{node.name()} has no value. Give it one, or list it among the scenarios.")
    return dense(node.value)[None]


def _atom(node: Any, known: dict[int, Array]) -> Array:
    name = type(node).__name__
    if name == "perspective":
        return _perspective(node, known)
    if name in ("indicator", "PartialProblem", "SuppFuncAtom"):
        raise InputError(
            "indicator, partial_optimize and suppfunc are problems of their own, and cannot be evaluated "
            "on arrays. Ask for the Variables in them, or for a Variable that bounds the term."
        )
    if not node.size:
        return np.empty((1, 0))
    if name == "MulExpression" and (product := _sparse_product(node, known)) is not None:
        return product
    if name == "QuadForm" and not node.args[1].parameters() and sp.issparse(matrix := node.args[1].value):
        x = _walk(node.args[0], known).reshape(-1, matrix.shape[0])
        return np.einsum("ki,ki->k", x, x @ matrix)
    args = [_walk(arg, known) for arg in node.args]
    if name == "huber":
        args.append(_walk(node.M, known))
    elif name in ("Power", "PowerApprox"):
        args.append(_walk(node.p, known))
    if isinstance(node, Wrap):
        return args[0]
    if name in _CONIC_ONLY and not node.variables():
        return _one_by_one(node, *args)
    if name in _RULES:
        return _RULES[name](node, *args)
    if isinstance(node, Elementwise) or name in _BROADCASTING:
        return _elementwise(node, *args)
    return _one_by_one(node, *args)


def _perspective(node: Any, known: dict[int, Array]) -> Array:
    """s f(x / s). Where s is zero, a tiny s gives the limit."""
    s, *xs = (_walk(arg, known) for arg in node.args)
    s = _snapped(s).reshape(-1)
    scale = np.where(s == 0, 1e-100, s)
    inner = {id(parameter): _walk(parameter, known) for parameter in node.f.parameters()}
    inner |= {id(v): x / scale.reshape(-1, *[1] * v.ndim) for v, x in zip(node.args[1:], xs, strict=True)}
    return _extended(node, scale * _walk(node.f, inner).reshape(-1), s < 0)


def _one_by_one(node: Any, *args: Array) -> Array:
    """The fallback for rare atoms of data alone: cvxpy's own `numeric`, scenario by scenario."""
    count = max(len(arg) for arg in args)
    rows = [node.numeric([np.array(arg[k % len(arg)]) for arg in args]) for k in range(count)]
    return np.stack([dense(row) for row in rows])


def _aligned(node: Any, args: tuple[Array, ...]) -> list[Array]:
    """Insert axes after the scenario axis, so that NumPy broadcasts as cvxpy does."""
    return [arg.reshape(len(arg), *[1] * (node.ndim + 1 - arg.ndim), *arg.shape[1:]) for arg in args]


def _elementwise(node: Any, *args: Array) -> Array:
    return np.asarray(node.numeric(_aligned(node, args)), dtype=np.float64)


def _on_orthant(node: Any, *args: Array) -> Array:
    value = _elementwise(node, *map(_snapped, args))
    return _extended(node, value, np.isnan(value))


def _logarithm(node: Any, x: Array) -> Array:
    value = _elementwise(node, x)
    return _extended(node, value, np.isnan(value))


def _power(node: Any, x: Array, p: Array) -> Array:
    x, p = _aligned(node, (x, p))
    if p.size > 1 or not node.variables():
        return x**p
    exponent = p.item()
    if exponent in (0, 1):
        return x**exponent
    # cvxpy's second-order cone form covers negative arguments if the numerator is a power of two.
    numerator = Fraction(exponent).limit_denominator(node.max_denom).numerator
    whole_line = exponent % 2 == 0 if type(node).__name__ == "Power" else numerator.bit_count() == 1
    if exponent > 1 and whole_line:
        return np.abs(x) ** exponent
    x = _snapped(x)
    return _extended(node, x**exponent, x < 0)


def _huber(node: Any, x: Array, threshold: Array) -> Array:
    x, threshold = _aligned(node, (np.abs(x), threshold))
    return np.where(x <= threshold, x * x, threshold * (2 * x - threshold))


def _sparse_product(node: Any, known: dict[int, Array]) -> Array | None:
    """A product with a sparse constant, which is never made dense."""
    left, right = node.args
    if not (1 <= left.ndim <= 2 and 1 <= right.ndim <= 2):
        return None
    if isinstance(left, cp.Constant) and sp.issparse(left.value) and left.ndim == 2:
        other = np.moveaxis(_walk(right, known), 1, 0)
        product = left.value @ other.reshape(len(other), -1)
        return np.moveaxis(product.reshape(-1, *other.shape[1:]), 0, 1)
    if isinstance(right, cp.Constant) and sp.issparse(right.value) and right.ndim == 2:
        other = _walk(left, known)
        return (other.reshape(-1, other.shape[-1]) @ right.value).reshape(len(other), -1)
    return None


def _matmul(node: Any, left: Array, right: Array) -> Array:
    if left.ndim == 1 or right.ndim == 1:
        return np.multiply(*_aligned(node, (left, right)))
    if left.ndim > 3 or right.ndim > 3:
        left = left[:, None] if left.ndim == 2 else left
        right = right[..., None] if right.ndim == 2 else right
        rank = max(left.ndim, right.ndim)
        return np.matmul(*(a.reshape(len(a), *[1] * (rank - a.ndim), *a.shape[1:]) for a in (left, right)))
    if len(right) == 1:  # one BLAS call for all scenarios
        return (left.reshape(-1, left.shape[-1]) @ right[0]).reshape(len(left), -1)
    if len(left) == 1 and right.ndim == 2:
        return right @ left[0].T
    return (left if left.ndim == 3 else left[:, None]) @ (right if right.ndim == 3 else right[..., None])


def _index(node: Any, x: Array) -> Array:
    return x[(slice(None), *node.key)] if all(k.step > 0 for k in node.key) else _rearranged(node, x)


def _rearranged(node: Any, *args: Array) -> Array:
    """An atom that only moves entries: apply it to their positions, then gather. Position 0 is a zero."""
    count = max(len(arg) for arg in args)
    starts = np.cumsum([1] + [arg.size for arg in node.args])
    labels = [s + np.arange(arg.size).reshape(arg.shape) for s, arg in zip(starts, node.args, strict=False)]
    positions = dense(node.numeric(labels)).astype(np.intp).ravel()
    flat = [np.broadcast_to(arg.reshape(len(arg), -1), (count, arg[0].size)) for arg in args]
    if len(flat) == 1 and positions.all():
        return flat[0][:, positions - 1]
    return np.concatenate([np.zeros((count, 1)), *flat], axis=1)[:, positions]


def _spread(node: Any, x: Array) -> Array:
    return np.broadcast_to(_aligned(node, (x,))[0], (len(x), *node.shape))


def _reduced_last(node: Any, x: Array) -> Array:
    """Merge the axes that an axis atom reduces into one last axis."""
    if node.axis is None or x.ndim == 1:
        return x.reshape(len(x), -1)
    axes = [axis % (x.ndim - 1) + 1 for axis in np.atleast_1d(node.axis)]
    moved = np.moveaxis(x, axes, range(-len(axes), 0))
    return moved.reshape(*moved.shape[: -len(axes)], -1)


def _reduction(function: Callable[..., Any]) -> Callable[[Any, Array], Array]:
    return lambda node, x: function(_reduced_last(node, x), axis=-1)


def _squares(x: Array) -> Array:
    return np.einsum("...i,...i->...", x, x)


def _pnorm(node: Any, x: Array) -> Array:
    x, p = _reduced_last(node, x), float(node.p)
    if p == 2:
        return np.sqrt(_squares(x))
    if p >= 1:
        return np.linalg.norm(x, p, axis=-1)
    x = _snapped(x)
    return np.where((x < 0).any(axis=-1), -np.inf, np.linalg.norm(x, p, axis=-1))


def _quad_over_lin(node: Any, x: Array, y: Array) -> Array:
    top = _squares(_reduced_last(node, x))
    y = _snapped(y).reshape(len(y), *[1] * (top.ndim - 1))
    return _extended(node, np.where(top == 0, 0.0, top / y), y < 0)


def _quad_form(node: Any, x: Array, matrix: Array) -> Array:
    x = x.reshape(len(x), -1)
    if len(x) == 1:
        return matrix.reshape(len(matrix), -1) @ np.outer(x, x).ravel()
    image = x @ matrix[0] if len(matrix) == 1 else (matrix @ x[..., None])[..., 0]
    return np.einsum("ki,ki->k", x, image)


def _sum_largest(node: Any, x: Array) -> Array:
    ordered = -np.sort(-_reduced_last(node, x), axis=-1)
    return ordered @ np.clip(node.k - np.arange(ordered.shape[-1]), 0, 1)


def _running(operation: np.ufunc) -> Callable[[Any, Array], Array]:
    def accumulated(node: Any, x: Array) -> Array:
        if node.axis is None or x.ndim == 1:
            return operation.accumulate(x.reshape(len(x), -1), axis=1)
        return operation.accumulate(x, axis=node.axis % (x.ndim - 1) + 1)

    return accumulated


def _dotsort(node: Any, x: Array, weights: Array) -> Array:
    x, weights = x.reshape(len(x), -1), weights.reshape(len(weights), -1)
    padded = np.pad(weights, ((0, 0), (0, x.shape[1] - weights.shape[1])))
    return (np.sort(x) * np.sort(padded)).sum(axis=1)


def _geo_mean(node: Any, x: Array) -> Array:
    """cvxpy lists the weights in Fortran order, and leaves out the entries of weight zero."""
    axes = range(x.ndim - 1) if node.axis is None else np.atleast_1d(node.axis)
    moved = np.moveaxis(x, [axis % (x.ndim - 1) + 1 for axis in axes][::-1], range(-len(axes), 0))
    kept = moved.reshape(*moved.shape[: -len(axes)], -1)[..., node._keep]
    if len(node.w) == 1:
        return kept
    kept = _snapped(kept)
    return _extended(node, np.prod(kept ** np.array(node.w, float), axis=-1), (kept < 0).any(axis=-1))


def _convolution(node: Any, *args: Array) -> Array:
    short, long = sorted((arg.reshape(len(arg), -1) for arg in args), key=lambda arg: arg.shape[1])
    total = np.zeros((max(len(short), len(long)), node.size))
    for lag in range(short.shape[1]):
        total[:, lag : lag + long.shape[1]] += short[:, [lag]] * long
    return total


def _snapped(x: Array) -> Array:
    return np.where((x < 0) & (x > -_tolerance.get()), 0.0, x)


def _extended(node: Any, value: Array, outside: Any) -> Array:
    """Give a function of the variables its infinite value outside its domain."""
    if not np.any(outside) or not node.variables():
        return value
    return np.where(outside, np.inf if node.is_atom_convex() else -np.inf, value)


# Functions of matrices, on arrays whose last two axes hold the matrices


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
    outside = values[..., 0] < -_tolerance.get() * np.maximum(1, values[..., -1])
    return values.clip(0), vectors, outside


def _is_asymmetric(x: Array) -> Any:
    size = np.maximum(1, np.abs(x).max(axis=(-2, -1)))
    return np.abs(x - x.swapaxes(-2, -1)).max(axis=(-2, -1)) > 10 * _tolerance.get() * size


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
_CONIC_ONLY = ("log_det", "tr_inv", "MatrixFrac", "von_neumann_entr", "quantum_rel_entr")
_BROADCASTING = {"AddExpression", "NegExpression", "multiply", "DivExpression"}
_MOVING = ("special_index", "reshape", "transpose", "Hstack", "Vstack", "Concatenate", "upper_tri")
_RULES: dict[str, Callable[..., Array]] = {
    **dict.fromkeys((*_MOVING, "diag_vec", "diag_mat"), _rearranged),
    **dict.fromkeys(("Promote", "broadcast_to"), _spread),
    **dict.fromkeys(("Power", "PowerApprox"), _power),
    **dict.fromkeys(("Pnorm", "PnormApprox"), _pnorm),
    **dict.fromkeys(("entr", "kl_div", "rel_entr"), _on_orthant),
    **dict.fromkeys(("log", "log1p"), _logarithm),
    **dict.fromkeys(("conj", "real"), lambda node, x: x),
    "index": _index,
    "MulExpression": _matmul,
    "huber": _huber,
    "Sum": _reduction(np.sum),
    "max": _reduction(np.max),
    "min": _reduction(np.min),
    "Prod": _reduction(np.prod),
    "log_sum_exp": _reduction(logsumexp),
    "norm1": lambda node, x: np.abs(_reduced_last(node, x)).sum(axis=-1),
    "norm_inf": lambda node, x: np.abs(_reduced_last(node, x)).max(axis=-1),
    "sum_largest": _sum_largest,
    "cumsum": _running(np.add),
    "quad_over_lin": _quad_over_lin,
    "QuadForm": _quad_form,
    "cummax": _running(np.maximum),
    "cumprod": _running(np.multiply),
    "dotsort": _dotsort,
    "imag": lambda node, x: np.zeros_like(x),
    "xexp": lambda node, x: _extended(node, x * np.exp(x), _snapped(x) < 0),
    **dict.fromkeys(("GeoMean", "GeoMeanApprox"), _geo_mean),
    **dict.fromkeys(("conv", "convolve"), _convolution),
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
