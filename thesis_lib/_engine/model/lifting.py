"""Rewrite a model so that its conic data are affine in its Parameters (cvxpy's DPP rules).

- A fixed Parameter becomes a constant, unless it is adjustable. Then it counts as a random one.
- A largest subexpression of random Parameters alone, such as 1 / (a * b), becomes one new Parameter,
  evaluated for all scenarios. Its sign is the declared one or, failing that, the sign of its data.
- In a product q * f(y, r) of random factors, f gives way to a variable t with t >= f, t <= f or t == f
  as f is convex, concave or affine. This is exact wherever the product obeys the rules of convexity.
- quad_form(y, P) with a random P becomes |F y|^2, where F'F = P in each scenario.
- In a quadratic objective, quad_form(y - r, Q) becomes quad_form(t, Q) with t == y - r.
- Other arguments in which cvxpy allows no Parameter, such as a denominator, give way to a variable too.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.wraps import symmetric_wrap
from cvxpy.expressions.leaf import Leaf

from thesis_lib._engine.model.catalog import name_of, shown
from thesis_lib._engine.model.expressions import evaluate
from thesis_lib._engine.model.first_release import is_first_release
from thesis_lib._engine.model.scenarios import Scenarios
from thesis_lib.algorithms.protocols import Array
from thesis_lib.errors import InputError

# Lifting these would only copy or enlarge the data below them.
_TRANSPARENT = ("Promote", "broadcast_to", "NegExpression")

# The ratio of two diagonal entries up to which a factorization keeps half of the digits of the smaller.
_SAFE_SPREAD = 1e8


class Reuse(NamedTuple):
    """What a lifted problem stays valid under, besides other scenarios with the same signs.

    adjustable: the fixed Parameters that may take other values.
    any_signs: whether the data may change their signs, since only declared signs were used.
    """

    adjustable: tuple[cp.Parameter, ...] = ()
    any_signs: bool = False


class _Origin(NamedTuple):
    """The expression that a new Parameter stands for. With a `sign`, it is a matrix that was factored."""

    node: Any
    is_random: bool
    sign: float | None = None

    def data(self, scenarios: Mapping[cp.Parameter, Array]) -> Array:
        return evaluate(self.node, scenarios if self.is_random else {})


@dataclass(frozen=True)
class Lifted:
    """A DPP problem, with the values of its Parameters in each of `count` scenarios.

    A Parameter that stands for adjustable ones alone has one value for all.
    """

    problem: cp.Problem
    values: dict[cp.Parameter, Array]
    count: int
    origins: dict[cp.Parameter, _Origin]
    reuse: Reuse

    @property
    def scenarios(self) -> Scenarios:
        random = [data for parameter, data in self.values.items() if self.origins[parameter].is_random]
        return Scenarios.equally_likely(random, self.count)

    def on(self, scenarios: Mapping[cp.Parameter, Array]) -> "Lifted | None":
        """For other scenarios and the present adjustable values, unless these need another lifted problem."""
        values = {}
        for parameter in self.values:
            origin = self.origins[parameter]
            data = origin.data(scenarios)
            if not np.isfinite(data).all():
                return None
            if origin.sign is not None:
                sign, data, indefinite = factors(data, origin.node)
                if sign != origin.sign or indefinite.any():
                    return None
            if (parameter.is_nonneg() and (data < 0).any()) or (parameter.is_nonpos() and (data > 0).any()):
                return None
            values[parameter] = data
        return replace(self, values=values, count=_count(scenarios))


def lift(
    problem: cp.Problem,
    scenarios: Mapping[cp.Parameter, Array],
    where: str = "the model",
    *,
    quadratic: bool = False,
    reuse: Reuse | None = None,
) -> Lifted:
    """Make `problem` DPP in the random data. `where` names it in the error if it is not convex.

    `quadratic` prepares the objective for a solver that takes its squares as they are.
    """
    lifter = _Lifter(scenarios, where, reuse or Reuse())
    bounds = [c for variable in problem.variables() for c in parametric_bounds(variable)]
    lifter.for_quadratic_objective = quadratic
    objective = lifter.convex(problem.objective)
    lifter.for_quadratic_objective = False
    constraints = [lifter.convex(constraint) for constraint in [*problem.constraints, *bounds]]
    lifted = cp.Problem(objective, constraints + lifter.definitions)
    used = {id(parameter) for item in [objective, *lifted.constraints] for parameter in item.parameters()}
    values = {parameter: data for parameter, data in lifter.values.items() if id(parameter) in used}
    return Lifted(lifted, values, _count(scenarios), lifter.origins, lifter.reuse)


def _count(scenarios: Mapping[cp.Parameter, Array]) -> int:
    return len(next(iter(scenarios.values()))) if scenarios else 1


def has_parametric_bounds(variable: cp.Variable) -> bool:
    """Whether `bounds=` holds an expression. Lifting restates such bounds as constraints."""
    return any(isinstance(bound, cp.Expression) for bound in variable.attributes["bounds"] or ())


def rebuilt(node: Any, args: list[Any]) -> Any:
    """The node with other arguments, or the node itself if they are the same."""
    if all(new is old for new, old in zip(args, node.args, strict=True)):
        return node
    if type(node).__name__ in ("norm1", "norm_inf"):  # their `copy` forgets keepdims
        return type(node)(args[0], axis=node.axis, keepdims=node.keepdims)
    return node.copy(args)


def substituted(node: Any, replaced: dict[int, Any]) -> Any:
    """The tree with other nodes in place of those whose ids are the keys. It adds each node that it meets."""
    if id(node) not in replaced:
        replaced[id(node)] = rebuilt(node, [substituted(arg, replaced) for arg in node.args])
    return replaced[id(node)]


def parametric_bounds(variable: cp.Variable) -> list[cp.Constraint]:
    if not has_parametric_bounds(variable):
        return []
    lower, upper = variable.attributes["bounds"]
    return [*([] if lower is None else [variable >= lower]), *([] if upper is None else [variable <= upper])]


def _culprit(node: Any) -> str:
    """Words that name the innermost atom that is neither convex nor concave, if there is one."""
    inner = (_culprit(arg) for arg in node.args if not arg.is_dcp())
    return next(inner, f", because of its {name_of(node)}" if isinstance(node, cp.Expression) else "")


class _Lifter:
    def __init__(self, scenarios: Mapping[cp.Parameter, Array], where: str, reuse: Reuse) -> None:
        self.scenarios, self.where, self.reuse = scenarios, where, reuse
        self.origins: dict[cp.Parameter, _Origin] = {}
        self.for_quadratic_objective = False
        self.values: dict[cp.Parameter, Array] = {}
        self.definitions: list[cp.Constraint] = []
        self.random_ids = {id(parameter) for parameter in (*scenarios, *reuse.adjustable)}
        self.done: dict[int, tuple[Any, Any]] = {}  # holds the old node too, to keep its id taken
        self.balanced_nodes: dict[tuple[int, bool], Any] = {}
        self.rules: dict[str, Callable[[Any], Any]] = {
            "multiply": self.product,
            "MulExpression": self.product,
            "DivExpression": self.quotient,
            "QuadForm": self.quadratic_form,
            "quad_over_lin": self.quadratic_over_linear,
            "dotsort": self.product,
            "quantum_rel_entr": self.matrix_entropy,
            "kron": self.kronecker,
            "conv": self.convolution,
            "convolve": self.convolution,
            "huber": lambda node: cp.huber(self.visit(node.args[0]), self.visit(node.M)),
            "Power": self.power,
            "PowerApprox": self.power,
        }

    def convex(self, item: Any) -> Any:
        """Lift an objective or a constraint, and check it."""
        if any(leaf.is_complex() for leaf in item.variables() + item.parameters() + item.constants()):
            raise InputError(f"In {self.where}, {shown(item)} is complex. Model its two parts as reals.")
        first = len(self.definitions)
        args = [self.balanced(arg, not self.for_quadratic_objective) for arg in item.args]
        result = rebuilt(item, [self.visit(arg) for arg in args])
        if hasattr(item, "alpha") and item.alpha.parameters():  # a power cone
            result = type(item)(*result.args, self.exponent(item, item.alpha), *item.get_data()[1:])
        if not result.is_dcp():
            raise InputError(
                f"In {self.where}, {shown(item)} is not convex by cvxpy's rules (DCP){_culprit(result)}. "
                "Rewrite it with cvxpy's convex and concave atoms, and check that a factor of a convex term "
                "is nonnegative in every scenario."
            )
        if not all(part.is_dcp(dpp=True) for part in [result, *self.definitions[first:]]):
            raise InputError(
                f"In {self.where}, {shown(item)} uses a random Parameter in a way that cannot be compiled "
                "once for all scenarios. Give the inner expression a Variable and a constraint of its own."
            )
        return result

    def balanced(self, node: Any, is_factored: bool) -> Any:
        """The tree with its fixed quadratic forms balanced. Below any curved atom, cvxpy factors them."""
        if (key := (id(node), is_factored)) not in self.balanced_nodes:
            below = is_factored or not isinstance(node, AffAtom)
            new = rebuilt(node, [self.balanced(arg, below) for arg in node.args])
            if type(new) is cp.QuadForm and not self.is_random(new.args[1]):
                new = balanced_form(new, is_factored=is_factored)
            self.balanced_nodes[key] = new
        return self.balanced_nodes[key]

    def is_random(self, node: Any) -> bool:
        return any(id(parameter) in self.random_ids for parameter in node.parameters())

    def visit(self, node: Any) -> Any:
        if id(node) not in self.done:
            self.done[id(node)] = node, self.lifted(node)
        return self.done[id(node)][1]

    def lifted(self, node: Any) -> Any:
        if isinstance(node, cp.Variable) or not node.parameters():
            return node
        name = type(node).__name__
        if not node.variables() and name not in _TRANSPARENT:
            return self.data(node)
        if name in self.rules:
            return self.rules[name](node)
        return rebuilt(node, [self.visit(arg) for arg in node.args])

    def data(self, node: Any) -> Any:
        """A constant or one new Parameter in place of an expression without variables."""
        if not self.is_random(node):
            if isinstance(node, Leaf) and node.value is not None:
                return cp.Constant(node.value)
            return cp.Constant(self.finite(node, evaluate(node, {}))[0])
        origin = self.origin(node)
        data, is_checked = origin.data(self.scenarios), isinstance(node, Leaf) and origin.is_random
        parameter = self.parameter(data if is_checked else self.finite(node, data), origin)
        return symmetric_wrap(parameter) if node.ndim == 2 and node.is_symmetric() else parameter

    def origin(self, node: Any) -> _Origin:
        return _Origin(node, not set(map(id, node.parameters())).isdisjoint(map(id, self.scenarios)))

    def finite(self, node: Any, data: Array) -> Array:
        bad = ~np.isfinite(data.reshape(len(data), -1)).all(axis=1)
        if bad.any():
            raise InputError(
                f"In {self.where}, {shown(node)} is not finite in scenario {bad.argmax()}. "
                "Look for a division by zero, or a root or logarithm of a negative number."
            )
        return data

    def parameter(self, data: Array, origin: _Origin) -> cp.Parameter:
        nonneg, nonpos = bool(data.min(initial=0) >= 0), bool(data.max(initial=0) <= 0)
        declared = None if origin.sign else origin.node
        if self.reuse.any_signs:
            nonneg &= declared is not None and declared.is_nonneg()
            nonpos &= declared is not None and declared.is_nonpos()
        if nonneg and nonpos:  # all zero: only the declaration tells which sign the model needs
            nonpos = declared is not None and declared.is_nonpos()
            nonneg = not nonpos
        parameter = cp.Parameter(data.shape[1:], nonneg=nonneg, nonpos=nonpos)
        parameter.value = np.array(data[0])
        self.values[parameter], self.origins[parameter] = data, origin
        return parameter

    def product(self, node: Any) -> Any:
        args = [self.visit(arg) for arg in node.args]
        if all(arg.parameters() for arg in args):
            args = [self.parameter_free(arg) if arg.variables() else arg for arg in args]
        return rebuilt(node, args)

    def parameter_free(self, factor: Any) -> Any:
        """A variable that stands for a factor: its value, epigraph or hypograph."""
        factor = self.balanced(factor, is_factored=True)
        if not factor.is_dcp():
            return factor
        nonneg = factor.is_nonneg()
        t = cp.Variable(factor.shape, nonneg=nonneg, nonpos=factor.is_nonpos() and not nonneg)
        if factor.is_affine():
            self.definitions.append(t == factor)
        else:
            self.definitions.append(t >= factor if factor.is_convex() else t <= factor)
        return t

    def quotient(self, node: Any) -> Any:
        top, bottom = node.args
        if bottom.variables() or not self.is_random(bottom):
            return rebuilt(node, [self.visit(top), self.visit(bottom)])
        while type(bottom).__name__ in ("Promote", "broadcast_to"):
            bottom = bottom.args[0]
        return self.visit(cp.multiply(1 / bottom, top))

    def exponent(self, node: Any, exponent: Any) -> Array:
        if self.is_random(exponent):
            raise InputError(
                f"In {self.where}, the exponent of {shown(node)} is random, so its cone would differ "
                "between scenarios. Use a fixed exponent."
            )
        return evaluate(exponent, {})[0]

    def power(self, node: Any) -> Any:
        exponent = float(self.exponent(node, node.p)) if node.p.parameters() else node.get_data()[0]
        return type(node)(self.visit(node.args[0]), exponent, node.max_denom)

    def quadratic_form(self, node: Any) -> Any:
        x, matrix = node.args
        if not self.is_random(matrix):
            vector = self.visit(x)
            if self.for_quadratic_objective and vector.parameters():
                vector = self.parameter_free(vector)
            return rebuilt(node, [vector, self.visit(matrix) if matrix.parameters() else matrix])
        data = self.finite(matrix, (origin := self.origin(matrix)).data(self.scenarios))
        sign, roots, indefinite = factors(data, matrix)
        if indefinite.any():
            raise InputError(
                f"In {self.where}, the matrix of {shown(node)} is not semidefinite in scenario "
                f"{indefinite.argmax()}, so the model is not convex. Clip its negative eigenvalues."
            )
        root = self.parameter(roots, origin._replace(sign=sign))
        vector = self.visit(x)
        return sign * cp.sum_squares(root @ (self.parameter_free(vector) if vector.parameters() else vector))

    def quadratic_over_linear(self, node: Any) -> Any:
        x, y = node.args
        if self.is_random(y) and not y.variables() and (evaluate(y, self.scenarios) > 0).all():
            return self.visit(cp.sum_squares(x, axis=node.axis, keepdims=node.keepdims) / cp.sum(y))
        bottom = self.visit(y)
        return rebuilt(node, [self.visit(x), self.parameter_free(bottom) if bottom.parameters() else bottom])

    def matrix_entropy(self, node: Any) -> Any:
        args = [self.visit(arg) for arg in node.args]
        return rebuilt(node, [symmetric_wrap(self.parameter_free(a)) if a.parameters() else a for a in args])

    def kronecker(self, node: Any) -> Any:
        left, right = node.args
        rows, columns = np.indices(node.shape)
        m, n = right.shape
        return self.visit(cp.multiply(left[rows // m, columns // n], right[rows % m, columns % n]))

    def convolution(self, node: Any) -> Any:
        kernel, signal = (cp.vec(arg, order="F") for arg in node.args)
        lags = np.subtract.outer(np.arange(node.size), np.arange(signal.size))
        inside = (lags >= 0) & (lags < kernel.size)
        toeplitz = cp.multiply(inside.astype(float), kernel[np.where(inside, lags, 0)])
        return self.visit(cp.reshape(toeplitz @ signal, node.shape, order="F"))


def balanced_form(node: Any, *, is_factored: bool) -> Any:
    """A quad_form with a fixed matrix, on a unit diagonal if its units would mislead cvxpy.

    A factorization of Q treats as zero whatever is tiny beside its largest entry, and cvxpy tests convexity
    to an absolute tolerance. With d = sqrt|diag Q|, the form x'Qx = (d x)' (Q / dd') (d x) is safe from both.
    """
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
