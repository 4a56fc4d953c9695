"""Measures of risk for users' models, and the mean-CVaR objective. See docs/risk.md.

CVaR_alpha is the mean of the worst 1 - alpha of the outcomes. By Rockafellar and Uryasev's formula,

    (1 - w) E[f(x) + Q] + w CVaR_alpha[f(x) + Q]
        = min over eta of  f(x) + w eta + E[(1 - w) Q + w / (1 - alpha) max(Q - eta, 0)].

So the threshold eta joins the first stage, and every method applies unchanged. Unlike the variance in
(1.1.3) of the thesis, this term keeps the problem convex.
"""

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from thesis_lib._base import checks
from thesis_lib._engine.model.matrices import OBJECTIVE, RHS
from thesis_lib._engine.model.measures import Measure, sense
from thesis_lib._engine.solvers.linear import LinearProgram
from thesis_lib._engine.two_stage.models.cvxpy_model import CvxpyModel
from thesis_lib._engine.two_stage.models.model import Model
from thesis_lib._engine.two_stage.models.smps_model import SmpsModel
from thesis_lib.errors import InputError
from thesis_lib.two_stage.decisions import THRESHOLD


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


def mean_cvar(model: CvxpyModel | SmpsModel, alpha: float, weight: float) -> Model:
    alpha, weight = checks.probability("alpha", alpha), checks.positive("weight", weight, or_zero=True)
    if weight > 1:
        raise InputError(f"weight is CVaR's share of the objective, from 0 to 1, not {weight!r}.")
    if weight == 0:
        return model
    if THRESHOLD in model.first_stage.names:
        raise InputError(f"The first stage has a {THRESHOLD} already. Start from the risk-neutral problem.")
    return (
        _in_cvxpy(model, alpha, weight)
        if isinstance(model, CvxpyModel)
        else _in_matrices(model, alpha, weight)
    )


def _in_cvxpy(model: CvxpyModel, alpha: float, weight: float) -> CvxpyModel:
    first, second = model.first, model.second
    early, late = sense(first), sense(second)
    threshold, outcome = cp.Variable(name=THRESHOLD), second.objective.expr
    excess = cp.pos(late * (outcome - threshold))
    now = first.objective.expr + early * late * weight * threshold
    later = (1 - weight) * outcome + late * weight / (1 - alpha) * excess
    return model.with_stages(
        first=cp.Problem(type(first.objective)(now), first.constraints),
        second=cp.Problem(type(second.objective)(later), second.constraints),
    )


def _in_matrices(model: SmpsModel, alpha: float, weight: float) -> SmpsModel:
    """The columns become (x, eta, y, one, Q, excess), where `one` is fixed and carries the constant.

    The old objective turns into the row that defines Q, and takes its random numbers along.
    """
    program, sign = model.matrices(), model.first_stage.sign
    n1, (m, n) = program.first_size, program.second.matrix.shape
    eta, one, outcome, excess = n1, n + 1, n + 2, n + 3
    second = program.second
    for position, lower, upper in ((eta, -np.inf, np.inf), (one, 1, 1), (outcome, -np.inf, np.inf)):
        second = _with_column(second, position, lower, upper)
    second = _with_column(second, excess, 0, np.inf)

    rows, cost = np.zeros((2, n + 4)), np.zeros(n + 4)
    rows[0] = second.cost
    rows[0, [one, outcome]] = second.offset, -1
    rows[1, [excess, outcome, eta]] = 1, -1, sign
    cost[[outcome, excess]] = 1 - weight, weight / (1 - alpha)
    second = replace(
        second,
        cost=cost,
        offset=0.0,
        matrix=sparse.vstack([second.matrix, sparse.csr_array(rows)], format="csr"),
        row_lower=np.append(second.row_lower, [0, 0]),
        row_upper=np.append(second.row_upper, [0, np.inf]),
    )
    first = _with_column(program.first, eta, -np.inf, np.inf)
    first.cost[eta] = sign * weight * program.distribution.total_probability

    is_cost, columns = program.random_rows == OBJECTIVE, program.random_columns
    names = program.names
    if names is not None:
        added = "cvar_one", "cvar_outcome", "cvar_excess"
        renamed = *names.columns[:n1], THRESHOLD, *names.columns[n1:], *added
        names = replace(names, columns=renamed, second_rows=(*names.second_rows, "cvar_cost", "cvar_tail"))
    averse = replace(
        program,
        names=names,
        first=first,
        second=second,
        random_rows=np.where(is_cost, m, program.random_rows),
        random_columns=np.where(is_cost & (columns == RHS), one, columns + (columns >= eta)),
    )
    return model.with_matrices(averse)


def _with_column(program: LinearProgram, position: int, lower: float, upper: float) -> LinearProgram:
    """A continuous column with no cost and no entries."""

    def inserted(values: Any, value: Any) -> Any:
        return np.insert(values, position, value)

    old = program.matrix
    entries = old.data, old.indices + (old.indices >= position), old.indptr
    return replace(
        program,
        cost=inserted(program.cost, 0.0),
        matrix=sparse.csr_array(entries, shape=(old.shape[0], old.shape[1] + 1)),
        lower=inserted(program.lower, lower),
        upper=inserted(program.upper, upper),
        integer=inserted(program.integer, False),
    )
