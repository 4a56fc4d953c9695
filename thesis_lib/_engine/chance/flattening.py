"""Rows that are linear in disguise, rewritten so that they need no variables of their own in each scenario.

cvxpy gives `cumsum`, `abs`, `max` and their kin auxiliary variables. Under random data, each pooled row would
bring a copy of them. So a cumulative sum becomes a product with a matrix, and a row that is the maximum of
affine *pieces* becomes those pieces. Equal models then cost the same, however they were written.
"""

from collections.abc import Iterable, Sequence
from math import prod
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from thesis_lib._engine.model.expressions import dense
from thesis_lib._engine.model.lifting import rebuilt


class _Pieces(NamedTuple):
    """Each entry of an expression, in C order, is the largest of the `values` that it owns."""

    values: cp.Expression
    owners: np.ndarray


def flattened(rows: Sequence[Any], random: Iterable[cp.Parameter]) -> list[Any]:
    """An equivalent row for each row, perhaps with more entries. What is no expression stays as it is."""
    ids = {parameter.id for parameter in random}
    done: dict[int, Any] = {}
    result = []
    for row in rows:
        if isinstance(row, cp.Expression):
            row = _without_cumsum(row, done)
            pieces = _pieces(row, 1) if _has_random_curve(row, ids) else None
            row = row if pieces is None else pieces.values
        result.append(row)
    return result


def _without_cumsum(node: Any, done: dict[int, Any]) -> Any:
    if id(node) not in done:
        new = rebuilt(node, [_without_cumsum(arg, done) for arg in node.args])
        is_cumsum = type(node).__name__ == "cumsum" and node.variables()
        done[id(node)] = _as_product(new) if is_cumsum else new
    return done[id(node)]


def _as_product(node: Any) -> cp.Expression:
    (argument,) = node.args
    shape, axis = (
        ((node.size,), 0) if node.axis is None or node.ndim <= 1 else (node.shape, node.axis % node.ndim)
    )
    before, after = sp.eye_array(prod(shape[:axis])), sp.eye_array(prod(shape[axis + 1 :]))
    matrix = sp.kron(sp.kron(before, sp.coo_array(np.tri(shape[axis]))), after, format="csc")
    product = cp.Constant(matrix) @ _vector(argument)
    return product if node.ndim == 1 else cp.reshape(product, node.shape, order="C")


def _has_random_curve(node: Any, ids: set[int]) -> bool:
    if not node.variables() or not any(parameter.id in ids for parameter in node.parameters()):
        return False
    return not node.is_atom_affine() or any(_has_random_curve(arg, ids) for arg in node.args)


def _pieces(node: Any, sign: int) -> _Pieces | None:
    """The affine pieces of sign * node, or None if it is no maximum of such."""
    name = type(node).__name__
    if node.is_affine():
        return _Pieces(_vector(node) if sign > 0 else -_vector(node), np.arange(node.size))
    if name == "NegExpression":
        return _pieces(node.args[0], -sign)
    if name == ("maximum" if sign > 0 else "minimum") or name in ("Promote", "broadcast_to"):
        return _joined([_spread(arg, sign, node) for arg in node.args])
    if name == ("max" if sign > 0 else "min"):
        return _reduced(_pieces(node.args[0], sign), node)
    if name in ("abs", "norm_inf") and sign > 0:
        both = _joined([_pieces(node.args[0], 1), _pieces(node.args[0], -1)])
        return both if name == "abs" else _reduced(both, node)
    if name == "AddExpression":
        return _of_sum(node, sign)
    if name in ("multiply", "DivExpression"):
        return _of_product(node, sign)
    if name == "MulExpression":  # cvxpy broadcasts a line or a column by an outer product with ones.
        curved, factor = node.args if node.args[1].is_constant() else node.args[::-1]
        is_outer = node.args[0].ndim == 2 == node.args[1].ndim and node.args[0].shape[1] == 1
        if is_outer and isinstance(factor, cp.Constant) and (dense(factor.value) == 1).all():
            return _spread(curved, sign, node)
    return None


def _of_sum(node: Any, sign: int) -> _Pieces | None:
    curved = [term for term in node.args if not term.is_affine()]
    pieces = _spread(curved[0], sign, node) if len(curved) == 1 else None
    if pieces is None:
        return None
    others = [_vector(term)[_sources(term, node)[pieces.owners]] for term in node.args if term.is_affine()]
    return pieces._replace(values=pieces.values + sign * sum(others))


def _of_product(node: Any, sign: int) -> _Pieces | None:
    curved, factor = node.args if node.args[1].is_constant() else node.args[::-1]
    if not factor.is_constant() or not (factor.is_nonneg() or factor.is_nonpos()):
        return None
    direction = 1 if factor.is_nonneg() else -1
    pieces = _spread(curved, sign * direction, node)
    if pieces is None:
        return None
    sizes = direction * _vector(factor)[_sources(factor, node)[pieces.owners]]
    is_quotient = type(node).__name__ == "DivExpression"
    return pieces._replace(values=pieces.values / sizes if is_quotient else cp.multiply(sizes, pieces.values))


def _spread(argument: Any, sign: int, node: Any) -> _Pieces | None:
    """The pieces of an argument, broadcast to the shape of its node."""
    pieces = _pieces(argument, sign)
    if pieces is None or argument.size == node.size:
        return pieces
    entries = sp.eye_array(argument.size, format="csr")
    chosen, owners = (entries[pieces.owners] @ entries[_sources(argument, node)].T).nonzero()
    return _Pieces(pieces.values[chosen], owners)


def _reduced(pieces: _Pieces | None, node: Any) -> _Pieces | None:
    """Hand the pieces of an argument to the entries of the maximum over its axis."""
    if pieces is None:
        return None
    shape = node.args[0].shape
    kept = np.zeros(shape).sum(axis=node.axis, keepdims=True).shape
    entries = np.broadcast_to(np.arange(node.size).reshape(kept), shape).ravel()
    return pieces._replace(owners=entries[pieces.owners])


def _joined(parts: list[_Pieces | None]) -> _Pieces | None:
    found = [part for part in parts if part is not None]
    if len(found) < len(parts):
        return None
    return _Pieces(
        cp.hstack([part.values for part in found]), np.concatenate([part.owners for part in found])
    )


def _sources(argument: Any, node: Any) -> np.ndarray:
    """For each entry of a node, the entry of its argument that is broadcast there."""
    return np.broadcast_to(np.arange(argument.size).reshape(argument.shape), node.shape).ravel()


def _vector(expression: Any) -> cp.Expression:
    return expression if expression.ndim == 1 else cp.vec(expression, order="C")
