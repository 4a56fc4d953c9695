"""Measures of risk, which turn an expression of both stages into one of the first. See docs/risk.md."""

from typing import Any

import cvxpy as cp

from thesis_lib._base import checks
from thesis_lib._engine.model.measures import Measure
from thesis_lib.errors import InputError


def expected(expression: Any, probabilities: Any = None) -> cp.Expression:
    """The expectation of an expression over the scenarios, entry by entry, for use in `first_stage`.

    It has the expression's curvature. A second-stage Variable inside it stays in the second stage. After an
    optimal solve its `value` is filled in.

    probabilities: in place of the problem's own, and given in the same way.
    """
    return Measure(_checked(expression), 0.0, probabilities)


def cvar(expression: Any, alpha: float) -> cp.Expression:
    """The mean of the highest 1 - alpha of a convex expression's values. It is used as `expected` is.

    The low tail of a profit is `-cvar(-profit, alpha)`.
    """
    return Measure(_checked(expression), checks.probability("alpha", alpha))


def worst_case(expression: Any) -> cp.Expression:
    """The highest value of a convex expression in any possible scenario. It is used as `expected` is."""
    return Measure(_checked(expression), 1.0)


def _checked(expression: Any) -> cp.Expression:
    if not isinstance(expression, cp.Expression):
        raise InputError(
            f"A measure of risk takes a cvxpy expression, not a {type(expression).__name__}. "
            "For the second stage's objective, pass second_stage.objective.expr."
        )
    return expression
