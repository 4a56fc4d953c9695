"""Reads cvxpy inequalities as f_0(x) + sum_j xi_j f_j(x) <= 0, the form of thesis (4.5.14).

The vector xi strings together the entries of the random Parameters, row by row. A walk from the leaves of
an expression to its root keeps the part without xi as a cvxpy expression, and the rest as sparse sums of
products xi_j g_k(x), where g is a subexpression that multiplies random data, such as x or square(x).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.constraints import Inequality, NonNeg
from scipy import sparse

from thesis_lib._engine.model.catalog import check_callbacks
from thesis_lib._engine.model.expressions import dense
from thesis_lib._engine.model.lifting import rebuilt
from thesis_lib._engine.model.restating import restated_chance
from thesis_lib.errors import InputError

_BILINEAR = (MulExpression, DivExpression, cp.kron, cp.convolve, cp.conv)


@dataclass(frozen=True, eq=False)
class PerturbedInequality:
    """fixed + xi[entries] @ sum(matrix @ factor for factor, matrix in terms) <= 0."""

    fixed: cp.Expression
    entries: np.ndarray
    terms: list[tuple[cp.Expression, sparse.csr_array]]

    def values(self, xi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The left side at the variables' values for each row of `xi`, and the size of its summands."""
        slopes = sum((matrix @ factor.value for factor, matrix in self.terms), np.zeros(len(self.entries)))
        fixed, used = float(self.fixed.value), xi[:, self.entries]
        return fixed + used @ slopes, abs(fixed) + np.abs(used) @ np.abs(slopes)


@dataclass(frozen=True, eq=False)
class _Split:
    """An expression as `fixed` (None for zero) plus terms (g, M), each adding M @ kron(xi, g)."""

    fixed: cp.Expression | None
    terms: list[tuple[cp.Expression, sparse.csr_array]]


def perturbed_inequalities(
    constraints: Sequence[cp.Constraint], random: Sequence[cp.Parameter]
) -> list[PerturbedInequality]:
    """One for each entry of each constraint, row by row. Other Parameters are read at their present value."""
    starts = np.cumsum([0, *(parameter.size for parameter in random)])
    offsets = {parameter.id: int(start) for parameter, start in zip(random, starts, strict=False)}
    for constraint in constraints:
        # Only for its refusals: the caller's cvxpy problem takes the fixed parts as they were written.
        plain = restated_chance(constraint, random)
        probes = {p: np.stack([np.zeros(p.shape), np.ones(p.shape)]) for p in random}
        check_callbacks([p for part in plain for p in part.parameters()], probes)
    inequalities = []
    for number, constraint in enumerate(constraints):
        if not isinstance(constraint, Inequality | NonNeg):
            raise InputError(f"Chance constraint {number}, {constraint}, must be an inequality: <= or >=.")
        expression = -constraint.args[0] if isinstance(constraint, NonNeg) else constraint.expr
        split = _split(expression, offsets, int(starts[-1]))
        fixed = cp.Constant(np.zeros(expression.shape)) if split.fixed is None else split.fixed
        if not fixed.is_convex():
            raise InputError(f"Chance constraint {number}, {constraint}, is not convex by cvxpy's rules.")
        flat = cp.vec(fixed, order="C")
        inequalities += [_row(flat[row], split, row) for row in range(expression.size)]
    return inequalities


def _row(fixed: cp.Expression, split: _Split, row: int) -> PerturbedInequality:
    products = []
    for factor, matrix in split.terms:
        part = slice(matrix.indptr[row], matrix.indptr[row + 1])
        nonzero = matrix.data[part] != 0
        if nonzero.any():
            j, k = np.divmod(matrix.indices[part][nonzero], factor.size)
            products.append((factor, matrix.data[part][nonzero], j, k))
    entries = np.unique(np.concatenate([np.empty(0, dtype=int), *(j for _, _, j, _ in products)]))
    terms = []
    for factor, weights, j, k in products:
        used, columns = np.unique(k, return_inverse=True)
        matrix = sparse.csr_array(
            (weights, (np.searchsorted(entries, j), columns)), (len(entries), len(used))
        )
        terms.append((factor[used], matrix))
    return PerturbedInequality(fixed, entries, terms)


def _split(node: Any, offsets: dict[int, int], count: int) -> _Split:
    if isinstance(node, cp.Parameter):
        if node.id not in offsets:
            return _Split(cp.Constant(node.value), [])
        return _Split(
            None, [(cp.Constant([1.0]), sparse.eye_array(node.size, count, k=offsets[node.id]).tocsr())]
        )
    if not node.parameters():
        return _Split(node, [])
    parts = [_split(argument, offsets, count) for argument in node.args]
    random = [position for position, part in enumerate(parts) if part.terms]
    arguments = [
        cp.Constant(np.zeros(argument.shape)) if part.fixed is None else part.fixed
        for argument, part in zip(node.args, parts, strict=True)
    ]
    if not random:
        return _Split(rebuilt(node, arguments), [])

    is_product = isinstance(node, _BILINEAR)
    is_linear = isinstance(node, AffAtom) and not isinstance(node, cp.cumprod)
    if not is_linear or (is_product and len(random) > 1):
        raise _not_affine(node)
    if isinstance(node, DivExpression) and random == [1]:
        raise _not_affine(node)
    if is_product and arguments[1 - random[0]].variables():
        terms = _times_variables(node, random[0], parts[random[0]], arguments[1 - random[0]], count)
    else:
        others = [
            dense(a.value) if is_product and not p.terms else np.zeros(a.shape)
            for a, p in zip(arguments, parts, strict=True)
        ]
        jacobians = {position: _jacobian(node, others, position) for position in random}
        terms = [
            (g, jacobians[position] @ matrix) for position in random for g, matrix in parts[position].terms
        ]
    vanishes = all(part.fixed is None for part in ([parts[random[0]]] if is_product else parts))
    return _Split(None if vanishes else rebuilt(node, arguments), terms)


def _jacobian(node: Any, arguments: list[np.ndarray], position: int) -> sparse.csr_array:
    """The matrix of a node that is linear in one argument, found by evaluating it on the unit vectors."""
    rows, weights = [], []
    probe = arguments[position]
    for entry in range(probe.size):
        probe.flat[entry] = 1
        image = dense(node.numeric(arguments)).ravel()
        rows.append(np.flatnonzero(image))
        weights.append(image[rows[-1]])
        probe.flat[entry] = 0
    starts = np.cumsum([0, *map(len, rows)])
    return sparse.csc_array(
        (np.concatenate(weights), np.concatenate(rows), starts), (node.size, probe.size)
    ).tocsr()


def _times_variables(
    node: Any, position: int, random: _Split, factor: cp.Expression, count: int
) -> list[tuple[cp.Expression, sparse.csr_array]]:
    if not isinstance(node, MulExpression) or any(g.variables() for g, _ in random.terms):
        raise InputError(
            f"{node} cannot be approximated. Write it as random data times one expression in the variables, "
            "with @ or cp.multiply."
        )
    outputs, *operands = _summands(node)
    matrix = sum(matrix for _, matrix in random.terms)
    picked = sparse.coo_array(sparse.csr_array(matrix)[operands[position]])
    columns = picked.col.astype(np.int64) * factor.size + operands[1 - position][picked.row]
    product = sparse.csr_array(
        (picked.data, (outputs[picked.row], columns)), (node.size, count * factor.size)
    )
    return [(cp.vec(factor, order="C"), product)]


def _summands(product: Any) -> list[np.ndarray]:
    """For each scalar multiplication in a product: its entry of the result, of the left and of the right."""
    left, right = (np.arange(argument.size).reshape(argument.shape) for argument in product.args)
    output = np.arange(product.size).reshape(product.shape)
    if not isinstance(product, cp.multiply) and left.ndim and right.ndim:
        right = right[:, None] if right.ndim == 1 else right
        left, right = np.atleast_2d(left)[..., :, None, :], right.swapaxes(-1, -2)[..., None, :, :]
        output = output.reshape(*np.broadcast_shapes(left.shape, right.shape)[:-1], 1)
    return [indices.ravel() for indices in np.broadcast_arrays(output, left, right)]


def _not_affine(node: Any) -> InputError:
    return InputError(
        f"{node} is not affine in the random data. Make the nonlinear function of the data a Parameter with "
        'its own distribution, or sample scenarios and use ChanceProblem with method="cvar".'
    )
