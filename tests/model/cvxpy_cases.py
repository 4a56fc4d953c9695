"""A use of everything that cvxpy exports for modelling, as a function of three positive numbers v.

A key is the exported name, followed by a word for each further use.
"""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy import constraints as kinds
from cvxpy import transforms
from cvxpy.atoms.affine import wraps
from cvxpy.transforms.partial_optimize import partial_optimize

A = np.array([[1.0, 0.5, 0.2], [0.3, 1.0, 0.6]])
Q = np.array([[2.0, 0.5, 0.1], [0.5, 1.0, 0.2], [0.1, 0.2, 1.5]])
MIX = np.random.default_rng(0).uniform(0.1, 0.6, (12, 3))


def wide(v):
    return cp.reshape(MIX[:6] @ v, (2, 3), order="C")


def cube(v):
    return cp.reshape(MIX @ v, (2, 3, 2), order="C")


def square(v):
    return cp.reshape(MIX[:4] @ v, (2, 2), order="C")


def definite(v):
    return wraps.symmetric_wrap(cp.bmat([[v[0] + 0.5, 0.2 * v[2]], [0.2 * v[2], v[1] + 0.5]]))


def stack(v):
    return cp.stack([definite(v), definite(v[::-1])])


def four(v):
    return cp.reshape(np.vstack([MIX, MIX[:4]]) @ v, (4, 4), order="C")


def support(v):
    u = cp.Variable(3)
    return cp.suppfunc(u, [cp.norm(u) <= 1, u[0] <= 0.2])(v)


def partial(v, sense=1):
    u = cp.Variable(3, nonneg=True)
    goal = cp.Minimize(cp.sum_squares(u)) if sense > 0 else cp.Maximize(cp.sum(u))
    inner = cp.Problem(goal, [sense * (A @ u - v[:2]) >= 0])
    return partial_optimize(inner, opt_vars=[u])


def goals(v):
    return [cp.Minimize(cp.sum_squares(v)), cp.Minimize(cp.max(v))]


def each(names, argument=lambda v: v, *arguments, module=cp, **options):
    def use(name):
        return lambda v: getattr(module, name.split("-")[0])(argument(v), *arguments, **options)

    return {name: use(name) for name in names.split()}


# Convex, concave or affine.
FUNCTIONS = {
    **each("abs neg pos huber norm1 norm_inf norm2 norm sum_squares square", lambda v: v - 1.5),
    **each("entr exp log log1p logistic inv_pos sqrt xexp loggamma log_normcdf"),
    **each("max min sum mean std var ptp log_sum_exp geo_mean harmonic_mean inv_prod tv diff diag"),
    **each("cumsum cummax conj transpose squeeze deep_flatten vec_to_upper_tri"),
    **each("max-axis min-axis sum-axis mean-axis std-axis var-axis ptp-axis", wide, axis=1, keepdims=True),
    **each("norm1-axis norm_inf-axis norm-axis sum_squares-axis", wide, axis=0, keepdims=True),
    **each("log_sum_exp-axis geo_mean-axis cumsum-axis cummax-axis diff-axis", wide, axis=1),
    **each("max-axes sum-axes log_sum_exp-axes geo_mean-axes", cube, axis=(0, 2)),
    **each("tv-matrix sigma_max normNuc mixed_norm", wide),
    **each("lambda_max lambda_min log_det tr_inv trace Trace upper_tri diag-matrix", definite),
    **each("von_neumann_entr psd_wrap symmetric_wrap hermitian_wrap", definite),
    **each("von_neumann_entr-rational", definite, (2, 1)),
    **each("lambda_max-stack lambda_min-stack trace-stack", stack),
    **each("lambda_sum_largest lambda_sum_smallest", definite, 1.5),
    **each("sum_largest sum_smallest", wide, 2.5),
    **each("sum_largest-axis sum_smallest-axis", wide, 2, axis=1, keepdims=True),
    **each("power Power PowerApprox pnorm Pnorm PnormApprox", lambda v: v, 3),
    **each("power-dyadic", lambda v: v, 1.6),
    **each("power-root Power-root pnorm-root Pnorm-root", lambda v: v, 0.4),
    **each("power-inverse Power-inverse pnorm-inverse Pnorm-inverse", lambda v: v, -1.5),
    **each("GeoMean GeoMeanApprox", square, [1, 2, 0, 3]),
    **each("nonneg_wrap", module=wraps),
    **each("nonpos_wrap", lambda v: -v, module=wraps),
    **each("nsd_wrap", lambda v: -definite(v), module=wraps),
    **each("skew_symmetric_wrap", lambda v: square(v) - square(v).T, module=wraps),
    **each("vec", wide, order="F"),
    **each("reshape", wide, (3, 2), order="F"),
    **each("broadcast_to", lambda v: v, (2, 3)),
    **each("promote", lambda v: v[0], (2, 2)),
    **each("swapaxes moveaxis", cube, 0, 2),
    **each("permute_dims", cube, (1, 2, 0)),
    **each("partial_trace partial_transpose", four, (2, 2), 1),
    **each("hstack vstack concatenate stack", lambda v: [v, Q @ v, np.ones(3)]),
    **each("bmat", lambda v: [[wide(v), square(v)]]),
    **each("AddExpression", lambda v: [v, Q @ v]),
    **each("multiply vdot scalar_product outer maximum minimum", lambda v: v, np.array([1.0, 2.0, 1.5])),
    **each("kl_div rel_entr", lambda v: v, np.array([1.0, 2.0, 1.5])),
    **each("matmul MulExpression", wide, Q),
    **each("matmul-stack", cube, A),
    **each("matmul-sparse", wide, sp.csr_array(Q)),
    **each("quad_form QuadForm", lambda v: v - 1, Q),
    **each("quad_form-wrapped", lambda v: v - 1, cp.psd_wrap(Q)),
    **each("quad_form-sparse", lambda v: v - 1, sp.csc_array(Q)),
    **each("quad_form-concave", lambda v: v - 1, -Q),
    **each("quad_form-nested", lambda v: cp.pos(v - 1), Q),
    **each("matrix_frac", lambda v: v, Q),
    **each("kron", square, A),
    **each("dotsort", wide, [2.0, -1.0, 0.5]),
    **each("cvar", lambda v: v, 0.5),
    **each("scalene", lambda v: v - 1.5, 2, 0.5),
    **each("Sum", wide, 0),
    **each("quantum_cond_entr", definite, (2, 1), 0, (2, 1)),
    "MatrixFrac": lambda v: cp.MatrixFrac(wide(v), definite(v)),
    "quantum_rel_entr": lambda v: cp.quantum_rel_entr(definite(v), wraps.symmetric_wrap(A @ A.T), (3, 1)),
    "quad_over_lin": lambda v: cp.quad_over_lin(v[:2] - 1, v[2]),
    "quad_over_lin-axis": lambda v: cp.quad_over_lin(wide(v), v[2], axis=1),
    "kl_div-both": lambda v: cp.kl_div(v, Q @ v),
    "conv": lambda v: cp.conv(A[0], v),
    "convolve": lambda v: cp.convolve(A[0, :2], v),
    "einsum": lambda v: cp.einsum("ij,jk->ki", wide(v), Q),
    "Expression-indexing": lambda v: wide(v)[::-1, 1:][[0, 1], [1, 0]] / 2 - v[np.array([True, False, True])],
    "Expression-empty": lambda v: cp.sum(v[:0]) + v[0],
    "weighted_sum": lambda v: transforms.weighted_sum(goals(v), [1, 2]).expr,
    "max-goals": lambda v: transforms.max(goals(v), [1, 2]).expr,
    "log_sum_exp-goals": lambda v: transforms.log_sum_exp(goals(v), [0.2, 0.5]).expr,
}

# Functions of a vector y of Variables, with positive data d in a place of its own.
WITH_DATA = {
    "multiply": lambda y, d: cp.multiply(d, cp.square(y + d)) + cp.outer(y + d, d)[0] + y / d,
    "matmul": lambda y, d: wide(d) @ (y + d) + cp.einsum("i,ji->j", y, wide(d)) + cp.vdot(d, y),
    "kron": lambda y, d: cp.kron(square(d), wide(y + d)) + cp.kron(wide(y), square(d)),
    "convolve": lambda y, d: cp.convolve(d[:2], y + d),
    "dotsort": lambda y, d: cp.dotsort(y + d, d[:2] - 0.3),
    "huber": lambda y, d: cp.huber(y - d, d[0]),
    "quad_form": lambda y, d: cp.quad_form(y[:2] - d[:2], cp.psd_wrap(definite(d))),
    "quad_form-matrix": lambda y, d: cp.quad_form(d[:2], definite(y)),
    "matrix_frac": lambda y, d: cp.matrix_frac(y[:2], definite(d)) + cp.matrix_frac(d[:2], definite(y)),
    "quad_over_lin": lambda y, d: cp.quad_over_lin(y - d, d[0]) + cp.quad_over_lin(d, cp.sqrt(y[0] + d[1])),
    "rel_entr": lambda y, d: cp.rel_entr(y, d) + cp.kl_div(d, y),
    "maximum": lambda y, d: cp.maximum(y, 4 * d, 1),
    "power": lambda y, d: cp.power(2, y + d),
    "cumsum": lambda y, d: cp.abs(cp.cumsum(y - 3 * d)) + cp.cumsum(d) + cp.cummax(-d),
    "not-convex": lambda y, d: cp.multiply(cp.nlp.sin(9 * d), y) - cp.prod(d) * y + cp.ceil(4 * d) @ y,
}

# Problems of their own, which have no value on arrays.
NESTED = {
    "suppfunc": support,
    "partial_optimize": partial,
    "partial_optimize-concave": lambda v: partial(v, -1),
    "indicator": lambda v: transforms.indicator([v[0] >= 1.4]) + v[0],
    "targets_and_priorities": lambda v: (
        transforms.targets_and_priorities(goals(v), [1, 2], [1, 1], [9, 2]).expr
    ),
}

# Neither convex nor concave.
NOT_CONVEX = {
    **each("ceil floor sign length prod Prod cumprod"),
    **each("sin cos tan sinh tanh asinh atanh normcdf", lambda v: v / 4, module=cp.nlp),
    **each("one_minus_pos", lambda v: v / 4),
    **each("pf_eigenvalue eye_minus_inv", lambda v: square(v) / 9),
    **each("condition_number", definite),
    **each("gen_lambda_max", definite, A @ A.T),
    **each("dist_ratio", lambda v: v, np.ones(3), 9 * np.ones(3)),
    "resolvent": lambda v: cp.resolvent(square(v), 9),
    "diff_pos": lambda v: cp.diff_pos(cp.Constant(9 * np.ones(3)), v),
}

# Each holds for a large t.
CONSTRAINTS = {
    "Inequality": lambda v, t: cp.square(v) <= t,
    "NonPos": lambda v, t: cp.NonPos(v - t),
    "NonNeg": lambda v, t: cp.NonNeg(t - cp.exp(v)),
    "SOC": lambda v, t: cp.SOC(t, v),
    "SOC-axis": lambda v, t: cp.SOC(t + v[:2], wide(v) + 1, axis=1),
    "PSD": lambda v, t: cp.PSD(t * np.eye(2) - square(v)),
    "PSD-stack": lambda v, t: cp.PSD(t * np.array([np.eye(2)] * 2) - stack(v)),
    "ExpCone": lambda v, t: cp.ExpCone(v[:2], v[1:], t * np.ones(2)),
    "PowCone3D": lambda v, t: cp.PowCone3D(t * np.ones(2), v[:2], -v[1:], [0.3, 0.6]),
    "PowCone3D-scalar": lambda v, t: cp.PowCone3D(t, v[0], v[1], 0.3),
    "PowCone3DApprox": lambda v, t: cp.PowCone3DApprox(t, v[0], v[1], 0.25),
    "PowConeND": lambda v, t: cp.PowConeND(cp.hstack([t, v[0], v[1]]), v[2], np.array([0.2, 0.3, 0.5])),
    "PowConeND-axis": lambda v, t: cp.PowConeND(wide(v) + t, v[:2] + 2, A / A.sum(1)[:, None], axis=1),
    "RelEntrConeQuad": lambda v, t: cp.RelEntrConeQuad(v[:2] + 2, v[1:], t * np.ones(2), 2, 1),
    "Equality": lambda v, t: kinds.Equality(cp.sum(v), t),
    "Zero": lambda v, t: cp.Zero(cp.sum(v) - t),
}
