"""Measures of risk across scenarios, and the plain two-stage model that states them.

A measure of a second-stage expression e gives way to a first-stage Variable m, its stand-in.

    worst case    e <= m in each scenario
    expectation   m = E[u], with u >= e, u <= e or u == e in each scenario, as convexity requires
    CVaR          the expectation of eta + max(e - eta, 0) / (1 - alpha), with eta in the first stage

The last is the formula of Rockafellar and Uryasev (2000). Only m = E[u] is a row across scenarios. An
expectation that is a term of the objective needs none, since it can join the second stage's objective.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from thesis_lib._base.scenario_data import (
    ScenarioData,
    check_fixed_parameters,
    checked_probabilities,
    in_scenario_order,
)
from thesis_lib._engine.model.catalog import shown
from thesis_lib._engine.model.expressions import dense, evaluate
from thesis_lib._engine.model.lifting import substituted
from thesis_lib._engine.model.named_model import Mean, item_text, stand_for
from thesis_lib._engine.model.restating import Auxiliary, signed_like
from thesis_lib.algorithms.protocols import Array
from thesis_lib.errors import InputError


class Measure(cp.Variable):
    """The mean of the highest 1 - alpha of an expression's values, entry by entry.

    So alpha is 0 for the expectation, and 1 for the worst case. To cvxpy it is a leaf with the curvature and
    the sign of that function, which keeps the second stage's Variables out of the first stage.
    """

    def __init__(self, expression: cp.Expression, alpha: float, probabilities: Any = None) -> None:
        self.expression, self.alpha, self.probabilities = expression, alpha, probabilities
        name = {0: "expected({})", 1: "worst_case({})"}.get(alpha, "cvar({}, {:g})")  # type: ignore
        super().__init__(expression.shape, name.format(item_text(expression), alpha))

    def is_convex(self) -> bool:
        return self.expression.is_convex()

    def is_concave(self) -> bool:
        return self.expression.is_concave() if self.alpha == 0 else self.expression.is_constant()

    def is_nonneg(self) -> bool:
        return self.expression.is_nonneg()

    def is_nonpos(self) -> bool:
        return self.expression.is_nonpos()

    def canonicalize(self) -> Any:
        raise InputError(f"{shown(self)} needs scenarios. Solve a TwoStageProblem, or its to_cvxpy().")

    def weights(self, data: ScenarioData, probabilities: Array) -> Array:
        """Its own probabilities, or else those of the problem."""
        if self.probabilities is None:
            return probabilities
        try:
            own = checked_probabilities(
                in_scenario_order(self.probabilities, data, "probabilities"), data.count
            )
        except InputError as error:
            raise InputError(f"In {shown(self)}, {error}") from None
        if (is_ignored := (own > 0) & (probabilities == 0)).any():
            raise InputError(
                f"{shown(self)} counts scenario {is_ignored.argmax()}, which the problem ignores because its "
                "probability is zero. Give it a small one."
            )
        return own


class StandIn(Auxiliary):
    """A first-stage Variable that follows from the reactions, and so is no part of a decision."""

    def derive(self, values: Any) -> Any:
        return {self: np.zeros(self.shape)}


def has_stand_ins(item: Any) -> bool:
    return any(isinstance(variable, StandIn) for variable in item.variables())


def measures_in(item: Any) -> list[Measure]:
    """Those of an expression, a constraint or a problem, with each inner one ahead of its outer one."""
    outer = [leaf for leaf in item.variables() if isinstance(leaf, Measure)]
    return list({m.id: m for top in outer for m in (*measures_in(top.expression), top)}.values())


def tail_weights(values: Array, probabilities: Array, alpha: float) -> Array:
    """The probabilities given that a value is among the highest 1 - alpha. The scenario is the first axis."""
    order = np.argsort(-values, axis=0, kind="stable")
    reached = np.cumsum(probabilities[order], axis=0) / probabilities.sum()
    shares = np.minimum(reached / (1 - alpha), 1.0) if alpha < 1 else 1.0 * (reached > 0)
    return np.take_along_axis(np.diff(shares, axis=0, prepend=0.0), np.argsort(order, axis=0), axis=0)


def measured(
    item: Any,
    varying: Mapping[Any, Array],
    shared: Mapping[Any, Array],
    data: ScenarioData,
    probabilities: Array,
) -> dict[Any, Array]:
    """The value of each measure in the item, by its definition. `varying` has the possible scenarios."""
    found: dict[Any, Array] = {}
    for measure in measures_in(item):
        values = evaluate(measure.expression, varying, {**shared, **found})
        weights = measure.weights(data, probabilities)[probabilities > 0]
        if measure.alpha == 0:
            found[measure] = np.tensordot(weights, values, 1)
        else:
            found[measure] = np.sum(tail_weights(values, weights, measure.alpha) * values, axis=0)
    return found


@dataclass(frozen=True)
class PlainStages:
    """Two stages without measures, and their rows across scenarios by the measure that each states."""

    first: cp.Problem
    second: cp.Problem
    means: dict[Measure, Mean]


def without_measures(
    first: cp.Problem, second: cp.Problem, data: ScenarioData, weights: Array
) -> PlainStages:
    return _Restater(first, second, data, weights).stages()


def sense(stage: cp.Problem) -> int:
    """The factor that turns the stage's objective into a cost."""
    return -1 if isinstance(stage.objective, cp.Maximize) else 1


class _Restater:
    def __init__(self, first: cp.Problem, second: cp.Problem, data: ScenarioData, weights: Array) -> None:
        self.first, self.second, self.data, self.weights = first, second, data, weights
        self.measures = measures_in(first)
        self.items = [item for item in (first.objective, *first.constraints) if measures_in(item)]
        parts = [*self.items, *(measure.expression for measure in self.measures)]
        check_fixed_parameters(parameters := [p for part in parts for p in part.parameters()], data)
        # As in `lifting`, convexity may rest on the signs of the data.
        self.signed = {id(p): _signed(p, data[p] if p in data else dense(p.value)) for p in parameters}
        self.constants: dict[int, Any] = {}
        for measure in self.measures:
            if all(id(variable) in self.constants for variable in measure.expression.variables()):
                varying = {p: values[weights > 0] for p, values in data.items()}
                self.constants[id(measure)] = cp.Constant(
                    measured(measure, varying, {}, data, weights)[measure]
                )
        self.replaced = dict(self.constants)
        self.added: list[cp.Variable] = []
        self.definitions: list[cp.Constraint] = []
        self.means: dict[Measure, Mean] = {}

    def stages(self) -> PlainStages:
        first, second = self.first, self.second
        if (item := self.not_convex()) is not None:
            raise InputError(
                f"In first_stage, {shown(item)} is not convex by cvxpy's rules (DCP). An expectation has the "
                "curvature of its expression. cvar and worst_case need a convex one, and can be minimized or "
                "bounded above. For the low tail of a profit, write -cvar(-profit, alpha) >= limit."
            )
        now, later = cp.Constant(0.0), second.objective.expr
        for factor, term in _terms(first.objective.expr, cp.Constant(1.0)):
            is_mean = isinstance(term, Measure) and term.alpha < 1 and term.probabilities is None
            is_fixed = not any(parameter in self.data for parameter in factor.parameters())
            if is_mean and is_fixed and id(term) not in self.constants:
                later = later + sense(first) * sense(second) * factor * self.integrand(term)
            else:
                now = now + factor * self.plain(term)
        constraints = [stand_for(self.plain(constraint), constraint) for constraint in first.constraints]

        # A mention with the factor zero places a leaf in its stage.
        reacting = {variable.id for variable in second.variables()}
        for measure in self.measures:
            inside = [v for v in measure.expression.variables() if not isinstance(v, Measure)]
            self.added += [variable for variable in inside if variable.id not in reacting]
            if id(measure) in self.constants:
                later = sum((0 * cp.sum(p) for p in measure.expression.parameters()), later)
        now = sum((0 * cp.sum(variable) for variable in self.added), now)
        return PlainStages(
            cp.Problem(type(first.objective)(now), constraints),
            cp.Problem(type(second.objective)(later), second.constraints + self.definitions),
            self.means,
        )

    def plain(self, item: Any) -> Any:
        """The item with stand-ins for its measures."""
        for measure in measures_in(item):
            if id(measure) not in self.replaced:
                self.replaced[id(measure)] = self.stand_in(measure)
        return substituted(item, self.replaced)

    def stand_in(self, measure: Measure) -> Any:
        m = self.variable(measure, measure.name())
        if measure.alpha == 1:
            self.definitions.append(self.plain(measure.expression) <= m)
        else:
            e, u = self.integrand(measure), Auxiliary(measure.shape, name=f"term of {measure.name()}")
            # An inequality wherever it will do, since an interior-point method loses digits in u == e.
            is_above, is_below = (self.not_convex(measure, side) is None for side in (1, -1))
            self.definitions.append(u >= e if is_above else u <= e if is_below else u == e)
            self.means[measure] = Mean(m, u, measure.weights(self.data, self.weights))
        return signed_like(self.with_signs()[id(measure)], m)

    def integrand(self, measure: Measure) -> Any:
        e = self.plain(measure.expression)
        if measure.alpha == 0:
            return e
        threshold = self.variable(measure, f"threshold of {measure.name()}")
        return threshold + cp.pos(e - threshold) / (1 - measure.alpha)

    def variable(self, measure: Measure, name: str) -> StandIn:
        self.added.append(StandIn(measure.shape, name=name))
        return self.added[-1]  # type: ignore[return-value]

    def with_signs(self, bent: Measure | None = None, side: int = 1) -> dict[int, Any]:
        """Each measure of the signed data. The `bent` one counts as convex, or as concave for the side -1."""
        replaced = self.signed | self.constants
        for measure in (measure for measure in self.measures if id(measure) not in replaced):
            e = substituted(measure.expression, replaced)
            if measure is bent:
                e = signed_like(e, e + side * cp.abs(cp.Variable()))
            replaced[id(measure)] = Measure(e, measure.alpha)
        return replaced

    def not_convex(self, bent: Measure | None = None, side: int = 1) -> Any:
        """The first item that breaks the rules of convexity, if any does."""
        replaced = self.with_signs(bent, side)
        return next((item for item in self.items if not substituted(item, replaced).is_dcp()), None)


def _signed(parameter: cp.Parameter, values: Array) -> cp.Parameter:
    if parameter.is_nonneg() or parameter.is_nonpos() or values.min() < 0 < values.max():
        return parameter
    return cp.Parameter(parameter.shape, **{"nonneg" if values.min() >= 0 else "nonpos": True})


def _terms(node: Any, factor: Any) -> Iterator[tuple[Any, Any]]:
    """Factors without Variables, and terms, whose products add up to `factor` times a scalar node."""
    kind, args = type(node).__name__, node.args
    is_scalar = all(arg.size == 1 for arg in args) and measures_in(node)
    if is_scalar and kind in ("AddExpression", "NegExpression"):
        for arg in args:
            yield from _terms(arg, factor if kind == "AddExpression" else -factor)
    elif is_scalar and kind in ("multiply", "MulExpression") and not args[0].variables():
        yield from _terms(args[1], factor * args[0])
    elif is_scalar and kind in ("multiply", "MulExpression", "DivExpression") and not args[1].variables():
        yield from _terms(args[0], factor / args[1] if kind == "DivExpression" else factor * args[1])
    else:
        yield factor, node
