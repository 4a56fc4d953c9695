"""The first step for every model: refuse what is unknown, and restate what is not a plain function.

- FiniteSet(e, v) becomes e = B v, where each row of the binary matrix B selects one member.
- And, Or and Xor become a variable between linear bounds, which meet where the arguments are 0 or 1.
- indicator, partial_optimize, suppfunc and perspective become a value and constraints on further variables.

The new variables are `Auxiliary`. A model without such parts is returned as the same object.

The perspective s f(x / s) of a convex or concave function becomes an affine value on cones. If f(x) is the
best c'(x, u) + d over A(x, u) + b in K, then s f(x / s) is the best c'(x, u) + d s over A(x, u) + b s in K.
So f is made conic, and then each constant term is multiplied by s. Parameters stay symbolic. At s = 0 this
gives the closure, the recession function of f.
"""

from collections.abc import Callable, Iterable, Mapping
from functools import reduce
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.wraps import nonneg_wrap, nonpos_wrap
from cvxpy.reductions.cone2cone.approx import OpRelEntrConeQuad_canon
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS

from thesis_lib._engine.model.catalog import check_class, name_of, shown
from thesis_lib._engine.model.expressions import dense, evaluate
from thesis_lib._engine.model.first_release import is_first_release
from thesis_lib._engine.model.lifting import rebuilt, substituted
from thesis_lib.algorithms.protocols import Array
from thesis_lib.errors import InputError

Values = dict[cp.Variable, Array]

_PRODUCTS = ("multiply", "MulExpression", "DivExpression", "kron", "conv", "convolve")


class Auxiliary(cp.Variable):
    """A Variable that the user did not write. `derive` gives its value, and perhaps those of its kin."""

    derive: Callable[[Values], Values]


def restated(problem: cp.Problem, where: str) -> cp.Problem:
    """An equivalent problem in plain atoms and constraints. `where` names it in errors."""
    restater = _Restater(where)
    objective = restater.visit(problem.objective)
    constraints = restater.constraints(problem.constraints)
    if objective is problem.objective and list(map(id, constraints)) == list(map(id, problem.constraints)):
        return problem
    return cp.Problem(objective, constraints)


def restated_chance(constraint: cp.Constraint, random: Iterable[cp.Parameter]) -> list[cp.Constraint]:
    """Plain constraints that hold together in just the scenarios in which this one does."""
    return _Restater("chance_constraints", shared_by=random).constraints([constraint])


def completed(values: Mapping[cp.Variable, Any], variables: Iterable[cp.Variable]) -> Values:
    """The values of the user's Variables, and those that follow for the auxiliary ones among `variables`."""
    known = {variable: dense(value) for variable, value in values.items()}
    for variable in sorted(variables, key=lambda variable: variable.id):  # Inner parts were made first.
        if isinstance(variable, Auxiliary) and variable not in known:
            known |= variable.derive(known)
    return known


class _Restater:
    """`shared_by` lists random Parameters if all their scenarios must share the auxiliary variables."""

    def __init__(self, where: str, shared_by: Iterable[cp.Parameter] = ()) -> None:
        self.where, self.shared_by = where, list(shared_by)
        self.added: list[cp.Constraint] = []
        self.done: dict[int, Any] = {}
        self.rules: dict[str, Callable[[Any], Any]] = {
            **dict.fromkeys(("And", "Or", "Xor", "Not"), self.logic),
            **dict.fromkeys(("PowCone3D", "PowCone3DApprox", "PowConeND"), self.power_cone),
            "FiniteSet": self.finite_set,
            "indicator": self.indicator,
            "PartialProblem": self.partial_optimum,
            "SuppFuncAtom": self.support_function,
            "perspective": self.perspective,
            "OpRelEntrConeQuad": self.operator_cone,
            # cvxpy fails on some uses of these.
            "gmatmul": self.geometric_product,
            **dict.fromkeys(("real", "imag"), self.complex_part),
            **dict.fromkeys(("Power", "PowerApprox"), self.power),
        }

    def constraints(self, given: Iterable[cp.Constraint]) -> list[cp.Constraint]:
        """These constraints, followed by all that were added so far."""
        return [self.visit(constraint) for constraint in given] + self.added

    def visit(self, node: Any) -> Any:
        if is_first_release():
            return node
        if id(node) not in self.done:
            check_class(node, self.where)
            self.done[id(node)] = self.rules.get(type(node).__name__, self.plain)(node)
        return self.done[id(node)]

    def plain(self, node: Any) -> Any:
        return rebuilt(node, [self.visit(arg) for arg in node.args])

    def define(self, node: Any, constraints: list[cp.Constraint], *more: Any) -> None:
        """Add the constraints that tie auxiliary variables to the node. `more` are its other parts."""
        used = {id(parameter) for part in (*constraints, *more) for parameter in part.parameters()}
        for parameter in self.shared_by:
            if id(parameter) in used:
                raise InputError(
                    f"In {self.where}, {name_of(node)} holds the random Parameter {parameter.name()}, and "
                    "would need variables of its own in each scenario. Write it with plain atoms, "
                    "such as norm, quad_over_lin, rel_entr or maximum."
                )
        self.added += constraints

    def finite_set(self, node: Any) -> cp.Constraint:
        expression, members = (cp.vec(self.visit(arg), order="C") for arg in node.args)
        if members.variables() or not expression.is_affine():
            raise InputError(f"In {self.where}, a FiniteSet needs an affine expression and constant members.")
        chosen = Auxiliary((expression.size, members.size), boolean=True, name="FiniteSet")

        def nearest(values: Values) -> Values:
            distances = np.subtract.outer(evaluate(expression, {}, values)[0], evaluate(members, {})[0])
            return {chosen: np.eye(members.size)[np.abs(distances).argmin(axis=1)]}

        chosen.derive = nearest
        membership = expression == chosen @ members
        self.define(node, [cp.sum(chosen, axis=1) == 1], membership)
        return membership

    def logic(self, node: Any) -> Any:
        args = [self.visit(arg) for arg in node.args]
        if not node.variables():
            return node
        if name_of(node) == "Not":
            return nonneg_wrap(1 - args[0])
        return reduce(lambda a, b: self.gate(node, a, b), args)

    def gate(self, node: Any, a: Any, b: Any) -> Auxiliary:
        """The convex hull of the truth table."""
        y = Auxiliary((a + b).shape, nonneg=True, name=name_of(node))
        hull, truth = {
            "And": ([y <= a, y <= b, y >= a + b - 1], cp.minimum(a, b)),
            "Or": ([y >= a, y >= b, y <= a + b, y <= 1], cp.maximum(a, b)),
            "Xor": ([y >= a - b, y >= b - a, y <= a + b, y <= 2 - a - b], cp.abs(a - b)),
        }[name_of(node)]
        y.derive = lambda values: {y: evaluate(truth, {}, values)[0]}
        self.define(node, hull)
        return y

    def indicator(self, node: Any) -> Any:
        """Zero, in a form that the rules of convexity still take for a convex function."""
        zero = Auxiliary(name="indicator")
        zero.derive = lambda values: {zero: np.zeros(())}
        conditions = [self.visit(constraint) for constraint in node.args]
        self.added += [*conditions, zero == 0]
        return cp.abs(zero)

    def partial_optimum(self, node: Any) -> Any:
        inner = restated(node.args[0], self.where)
        minimizes = isinstance(inner.objective, cp.Minimize)
        return self.optimum(node, inner.objective.expr, inner.constraints, node.dont_opt_vars, minimizes)

    def support_function(self, node: Any) -> Any:
        """By conic duality, a maximum over the set is a minimum over multipliers."""
        direction = self.visit(node.args[0])
        if not direction.variables() and not direction.parameters():
            return cp.Constant(node.value)
        value, constraints = CANON_METHODS[type(node)](node, [direction])
        return self.optimum(node, value, constraints, direction.variables(), minimizes=True)

    def perspective(self, node: Any) -> Any:
        if _Restater(self.where).visit(node.f) is not node.f:
            raise InputError(f"In {self.where}, the perspective of {shown(node.f)} needs plain atoms inside.")
        value, constraints = conic_perspective(node.f, self.visit(node.args[0]), self.where)
        if not constraints:
            return signed_like(node, value)
        return self.optimum(node, value, constraints, node.args, node.f.is_convex())

    def optimum(
        self, node: Any, value: Any, constraints: list[Any], outer: list[Any], minimizes: bool
    ) -> Any:
        """The best `value` over all Variables but the `outer` ones.

        The model's own optimization finds it, wherever the rules of convexity allow the node to stand.
        """
        goal = cp.Minimize if minimizes else cp.Maximize
        value = self.embed(node, cp.Problem(goal(value), constraints), outer)
        # The extreme of one number is that number, with the curvature that those rules must see.
        return signed_like(node, cp.max(value) if minimizes else cp.min(value))

    def embed(self, node: Any, problem: cp.Problem, outer: list[cp.Variable]) -> Any:
        """Add a problem's constraints, on auxiliary copies of its inner Variables. Return its objective."""
        given = {id(variable) for variable in outer}
        inner = [variable for variable in problem.variables() if id(variable) not in given]
        own = [Auxiliary(variable.shape, name=name_of(node), **variable.attributes) for variable in inner]
        copy = _with(problem, dict(zip(map(id, inner), own, strict=True)))
        for variable in own:
            variable.derive = lambda values: _solved(copy, own, values, name_of(node))
        self.define(node, copy.constraints, copy.objective)
        return copy.objective.expr

    def power_cone(self, node: Any) -> cp.Constraint:
        """cvxpy does not list the Parameters of the exponents, so a constraint that always holds does."""
        if node.alpha.parameters():
            self.added.append(node.alpha >= 0)
        return self.plain(node)

    def operator_cone(self, node: Any) -> cp.Constraint:
        """cvxpy's own chain does not take this cone to Clarabel, though its semidefinite form does."""
        lead, others = OpRelEntrConeQuad_canon(self.plain(node), None)
        self.embed(node, cp.Problem(cp.Minimize(0), [*others, lead]), node.variables())
        return self.added.pop()

    def geometric_product(self, node: Any) -> Any:
        if not node.parameters() and not node.A.parameters():
            return node
        if node.variables():
            raise InputError(f"In {self.where}, {shown(node)} is not convex, because of its gmatmul.")
        return cp.exp(self.visit(node.A) @ cp.log(self.visit(node.args[0])))

    def complex_part(self, node: Any) -> Any:
        if node.args[0].is_complex():
            return self.plain(node)
        return self.visit(node.args[0]) if name_of(node) == "real" else _constantly(0, node)

    def power(self, node: Any) -> Any:
        return _constantly(1, node) if node.p_used == 0 and node.variables() else self.plain(node)


def _constantly(value: float, node: Any) -> Any:
    """A constant in place of the node. It still mentions the node's leaves, which places them in a stage."""
    mentions = [0 * cp.sum(leaf) for leaf in node.variables() + node.parameters()]
    return sum(mentions, cp.Constant(np.full(node.shape, value)))


def signed_like(node: Any, value: Any) -> Any:
    value = cp.reshape(value, node.shape, order="C")
    return nonneg_wrap(value) if node.is_nonneg() else nonpos_wrap(value) if node.is_nonpos() else value


def _with(problem: cp.Problem, replaced: dict[int, Any]) -> cp.Problem:
    objective, *constraints = [substituted(p, replaced) for p in (problem.objective, *problem.constraints)]
    return cp.Problem(objective, constraints)


def _solved(problem: cp.Problem, own: list[Auxiliary], values: Values, name: str) -> Values:
    """The best values of its own variables in a problem whose other Variables have `values`."""
    fixed = _with(problem, {id(variable): cp.Constant(value) for variable, value in values.items()})
    try:
        fixed.solve(None if fixed.is_mixed_integer() else cp.CLARABEL, ignore_dpp=True)
    except cp.SolverError as error:
        raise InputError(f"The model's {name} cannot be evaluated at this decision: {error}") from error
    if fixed.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        raise InputError(f"The model's {name} is {fixed.status} at this decision. Give one in its domain.")
    return {variable: dense(variable.value) for variable in own}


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
