"""The rows of a cvxpy constraint as convex expressions g, so that the constraint reads g <= 0."""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy import constraints as kinds
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom

from thesis_lib._engine.model.expressions import dense, evaluate, quadrature_excess
from thesis_lib._engine.model.lifting import rebuilt
from thesis_lib.algorithms.protocols import Array
from thesis_lib.errors import InputError


def as_rows(constraint: Any) -> list[cp.Expression]:
    """Expressions whose largest entry is the violation of the constraint."""
    if isinstance(constraint, kinds.Inequality | kinds.NonPos):
        return _affine_pieces(constraint.expr)
    if isinstance(constraint, kinds.NonNeg):
        return [-constraint.expr]
    if isinstance(constraint, kinds.Equality | kinds.Zero):
        return [constraint.expr, -constraint.expr]
    if isinstance(constraint, kinds.SOC):
        bound, vectors = constraint.args
        norms = cp.norm(vectors, 2, axis=constraint.axis if vectors.ndim == 2 else None)
        return [cp.vec(norms, order="C") - cp.vec(bound, order="C")]
    if isinstance(constraint, kinds.PSD):
        matrix = constraint.expr
        return [
            cp.lambda_max(-(matrix + (matrix.T if matrix.ndim == 2 else cp.swapaxes(matrix, -2, -1))) / 2)
        ]
    if isinstance(constraint, kinds.PowCone3D | kinds.PowConeND):
        if constraint.alpha.parameters():
            name = type(constraint).__name__
            raise InputError(f"The exponent of a {name} is a Parameter here. Give it as a number.")
        return [_power_rows(constraint)]
    if isinstance(constraint, kinds.ExpCone):
        x, y, z = constraint.args
        return [x + cp.rel_entr(y, z)]
    raise InputError(
        f"A {type(constraint).__name__} cannot be a chance constraint. Write it with <=, == or >> and atoms."
    )


def violations(constraint: Any, scenarios: Mapping[Any, Array], values: Mapping[Any, Any]) -> Array:
    """g for each scenario and row of any constraint, positive where it is violated. See `evaluate`."""
    if isinstance(constraint, kinds.RelEntrConeQuad | kinds.OpRelEntrConeQuad):
        x, y, z = (evaluate(arg, scenarios, values) for arg in constraint.args)
        if isinstance(constraint, kinds.RelEntrConeQuad):
            x, y, z = (part.reshape(len(part), -1, 1, 1) for part in (x, y, z))
        parts = [quadrature_excess(x, y, z, constraint.m, constraint.k)]
    else:
        is_power = isinstance(constraint, kinds.PowCone3D | kinds.PowConeND)
        rows = [_power_rows(constraint)] if is_power else as_rows(constraint)
        parts = [evaluate(row, scenarios, values) for row in rows]
    return np.hstack([part.reshape(len(part), -1) for part in parts])


def summands(expression: cp.Expression) -> list[cp.Expression]:
    return list(expression.args) if isinstance(expression, AddExpression) else [expression]


def subgradients(
    expression: cp.Expression, variables: list[cp.Variable], values: dict[Any, Array]
) -> list[Array] | None:
    """An array (rows, *variable.shape) for each Variable at these leaf values, or None if none exists."""
    before = {leaf: leaf.value for leaf in values}
    try:
        for leaf, value in values.items():
            leaf.save_value(value)
        with np.errstate(all="ignore"):
            gradients = _differentiable(expression, {}).grad
    except NotImplementedError:
        atoms = sorted(atom.__name__ for atom in expression.atoms() if not issubclass(atom, AffAtom))
        raise InputError(
            f"cvxpy has no subgradient for one of these atoms: {', '.join(atoms)}. "
            "Use method='pool_discard', or a BlackBox."
        ) from None
    finally:
        for leaf, value in before.items():
            leaf.save_value(value)
    rows = np.arange(expression.size).reshape(expression.shape, order="F").ravel()
    parts = []
    for variable in variables:
        gradient = gradients.get(variable, sp.csc_array((variable.size, expression.size)))
        if gradient is None:
            return None
        by_row = dense(gradient).reshape(variable.size, expression.size).T[rows]
        parts.append(
            by_row.reshape(len(rows), *variable.shape[::-1]).transpose(0, *range(variable.ndim, 0, -1))
        )
    return parts


def _differentiable(node: Any, done: dict[int, Any]) -> Any:
    """The same function near the leaves' values, without the atoms whose gradient cvxpy lacks."""
    if id(node) not in done:
        done[id(node)] = _with_gradient(rebuilt(node, [_differentiable(arg, done) for arg in node.args]))
    return done[id(node)]


def _with_gradient(node: Any) -> Any:
    if isinstance(node, cp.norm_inf):
        return cp.max(cp.abs(node.args[0]), axis=node.axis, keepdims=node.keepdims)
    if isinstance(node, cp.quad_over_lin) and node.axis is not None:
        squares = cp.sum(cp.square(node.args[0]), axis=node.axis, keepdims=node.keepdims)
        return cp.multiply(squares, cp.inv_pos(cp.sum(node.args[1])))
    if isinstance(node, cp.QuadForm) and sp.issparse(node.args[1].value):
        return cp.sum(cp.multiply(node.args[0], node.args[1].value @ node.args[0]))
    if isinstance(node, cp.cummax):  # Each entry is the latest record.
        x = node.args[0]
        positions = np.arange(x.size).reshape(x.shape)
        records = np.maximum.accumulate(np.where(x.value == node.value, positions, 0), axis=node.axis)
        return cp.reshape(cp.vec(x, order="C")[records.ravel()], x.shape, order="C")
    return node


def _power_rows(cone: Any) -> cp.Expression:
    """|z| - prod_i w_i^alpha_i, for each of the cones, at the present value of the exponents."""
    *bases, z = (cp.vec(arg, order="C") for arg in cone.args)
    alpha = dense(cone.alpha.value)
    if isinstance(cone, kinds.PowCone3D):
        w, alpha = cp.vstack(bases), np.vstack([alpha.ravel(), 1 - alpha.ravel()])
    else:
        w, alpha = (cone.args[0].T, alpha.T) if cone.axis else (cone.args[0], alpha)
        w, alpha = cp.reshape(w, (len(alpha), z.size), order="C"), alpha.reshape(len(alpha), z.size)
    approx = isinstance(cone, kinds.PowCone3DApprox)
    if (alpha == alpha[:, :1]).all():
        return cp.abs(z) - cp.geo_mean(w, alpha[:, 0], approx=approx, axis=0)
    return cp.abs(z) - cp.hstack([cp.geo_mean(w[:, j], alpha[:, j], approx=approx) for j in range(z.size)])


def _affine_pieces(expression: cp.Expression) -> list[cp.Expression]:
    """|a| + b <= 0 and max(a) + b <= 0 are linear rows in disguise, and belong on the linear path."""
    curved = [term for term in summands(expression) if not term.is_affine()]
    if len(curved) != 1 or not all(argument.is_affine() for argument in curved[0].args):
        return [expression]
    (term,) = curved
    rest = sum(other for other in summands(expression) if other is not term)
    name, whole = type(term).__name__, expression.size == 1
    if name == "abs" or (name == "norm_inf" and whole):
        return [term.args[0] + rest, rest - term.args[0]]
    if name == "maximum" or (name == "max" and whole):
        return [argument + rest for argument in term.args]
    return [expression]
