"""The perspective s f(x / s) of a convex or concave function, as an affine value on cones.

If f(x) is the best c'(x, u) + d over A(x, u) + b in K, then s f(x / s) is the best c'(x, u) + d s over
A(x, u) + b s in K. So f is made conic, and then each constant term is multiplied by s. Parameters stay
symbolic. At s = 0 this gives the closure, the recession function of f.
"""

from typing import Any

import cvxpy as cp
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS

from thesis_lib._engine.model.catalog import shown
from thesis_lib._engine.model.lifting import rebuilt
from thesis_lib.errors import InputError

_PRODUCTS = ("multiply", "MulExpression", "DivExpression", "kron", "conv", "convolve")


def conic_perspective(f: Any, s: cp.Variable, where: str) -> tuple[Any, list[cp.Constraint]]:
    if not f.is_dcp():
        raise InputError(
            f"In {where}, the perspective of {shown(f)} is neither convex nor concave by cvxpy's rules. "
            "Declare the signs of its Parameters, as in cp.Parameter(nonneg=True)."
        )
    cones: list[cp.Constraint] = []
    value, scale = _conic(f, cones, where), cp.sum(s)
    return _homogeneous(value, scale), [_with_homogeneous_args(cone, scale) for cone in cones]


def _conic(node: Any, cones: list[cp.Constraint], where: str) -> Any:
    """An affine expression that stands for the node on the `cones`, which this extends."""
    if not node.variables() or not node.args:
        return node
    node = rebuilt(node, [_conic(arg, cones, where) for arg in node.args])
    if isinstance(node, AffAtom):
        return node
    if type(node).__name__ == "QuadForm" and node.args[1].parameters():
        raise InputError(
            f"In {where}, a perspective holds a quad_form whose matrix is a Parameter. "
            "Write it as sum_squares(F @ x), with a factor F of the matrix."
        )
    value, constraints = CANON_METHODS[type(node)](node, node.args)
    cones += constraints
    return value


def _homogeneous(node: Any, scale: Any) -> Any:
    if not node.variables():
        return node * scale
    if type(node).__name__ in _PRODUCTS:
        return rebuilt(node, [_homogeneous(arg, scale) if arg.variables() else arg for arg in node.args])
    return _with_homogeneous_args(node, scale)


def _with_homogeneous_args(node: Any, scale: Any) -> Any:
    return rebuilt(node, [_homogeneous(arg, scale) for arg in node.args])
