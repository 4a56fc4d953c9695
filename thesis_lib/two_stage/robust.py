"""The worst-case distribution (1.1.2) of the thesis, written with measures of the second stage's cost Q.

Within a total variation distance r, the worst distribution takes the probability r from the cheapest
scenarios and gives it to the dearest. Its expectation, r max Q + (1 - r) CVaR_r[Q], needs no row across
scenarios.

The worst of some distributions q_i has one such row for each. Methods of cuts get an equal problem instead,
with a budget b_k for each scenario in the first stage, in which an overrun costs the most that it can:

    max_i q_i'Q  =  min over b of  max_i q_i'b + sum_k (max_i q_ik) max(Q_k - b_k, 0).
"""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from thesis_lib._base import checks
from thesis_lib._base.scenario_data import ScenarioData, checked_probabilities, in_scenario_order
from thesis_lib._engine.model.lifting import substituted
from thesis_lib._engine.model.measures import Measure, StandIn, sense, tail_weights
from thesis_lib._engine.two_stage.models.cvxpy_model import CvxpyModel
from thesis_lib._engine.two_stage.models.measured_model import with_stages
from thesis_lib._engine.two_stage.models.smps_model import SmpsModel
from thesis_lib.algorithms.protocols import Array
from thesis_lib.errors import InputError

MOST_BUDGETS = 1000  # Each scenario picks its own with a vector of that length.


@dataclass(frozen=True)
class Ambiguity:
    """The distributions to guard against: those within a `radius`, or else the rows of `distributions`.

    cost: the second stage's, in the problem that is made robust.
    """

    radius: Any
    distributions: Array | None
    cost: cp.Expression

    @classmethod
    def checked(cls, model: CvxpyModel, radius: Any, distributions: Any) -> "Ambiguity":
        cost = sense(model.second) * model.second.objective.expr
        if (radius is None) == (distributions is None):
            raise InputError("robust() takes either a radius or a list of distributions.")
        if distributions is None:
            if checks.positive("radius", radius, or_zero=True) > 1:
                raise InputError(f"radius is a total variation distance, from 0 to 1, not {radius!r}.")
            return cls(float(radius), None, cost)
        if not isinstance(distributions, list | tuple | np.ndarray) or not len(distributions):
            raise InputError(
                "distributions must be a list, in which each gives a probability to each scenario."
            )
        rows = []
        for i, given in enumerate(distributions):
            try:
                ordered = in_scenario_order(given, model.data, "probabilities")
                rows.append(checked_probabilities(ordered, model.scenario_count))
            except InputError as error:
                raise InputError(f"In distributions[{i}], {error}") from None
        return cls(None, np.array(rows), cost)

    def worst(self, costs: Array, probabilities: Array) -> Array:
        """A distribution under which these costs have the highest expectation."""
        if self.distributions is not None:
            with np.errstate(invalid="ignore"):  # An infinite cost does not count where it cannot occur.
                return self.distributions[np.nansum(self.distributions * costs, axis=1).argmax()]
        r = self.radius
        return r * tail_weights(costs, probabilities, 1.0) + (1 - r) * tail_weights(costs, probabilities, r)

    def model(self, neutral: CvxpyModel) -> CvxpyModel:
        cost, r = self.cost, self.radius
        if self.distributions is not None:
            risk = cp.max(cp.hstack([Measure(cost, 0.0, q) for q in self.distributions]))
        else:
            risk = sum(weight * Measure(cost, alpha) for weight, alpha in ((r, 1.0), (1 - r, r)) if weight)
        mentions = sum(0 * cp.sum(variable) for variable in cost.variables())  # They stay in their stage.
        return _with_costs(neutral, risk, mentions, neutral.data)

    def model_for_cuts(self, neutral: CvxpyModel) -> CvxpyModel | None:
        """None if the `model` suits them as it is."""
        if self.distributions is None:
            return None
        if (count := neutral.scenario_count) > MOST_BUDGETS:
            raise InputError(
                f"Methods of cuts take the worst of several distributions on at most {MOST_BUDGETS:,} "
                'scenarios. Use "auto", "interior_point" or "extensive".'
            )
        budgets, own = StandIn(count, name="budgets"), cp.Parameter(count, name="scenario")
        prices = self.distributions.max(axis=0) / np.where(
            neutral.probabilities > 0, neutral.probabilities, 1.0
        )
        overrun = cp.pos(self.cost - own @ budgets)
        data = ScenarioData({**neutral.data, own: np.eye(count)}, neutral.data.index, neutral.data.axes)
        return _with_costs(neutral, cp.max(self.distributions @ budgets), (own @ prices) * overrun, data)


def _with_costs(model: CvxpyModel, now: Any, later: Any, data: ScenarioData) -> CvxpyModel:
    """With one cost added to the first stage's, and another in place of the second's."""
    first = model.first
    early = cp.Problem(type(first.objective)(first.objective.expr + sense(first) * now), first.constraints)
    return with_stages(
        early, cp.Problem(cp.Minimize(later), model.second.constraints), data, model.probabilities
    )


def in_cvxpy(model: CvxpyModel | SmpsModel) -> CvxpyModel:
    """A file's first stage gets a Variable for each column, so that its decisions keep their names."""
    if isinstance(model, CvxpyModel):
        return model
    named, first = model.named(), model.first_stage
    (x,), sign = named.decided, first.sign
    columns = zip(first.names, first.integer.tolist(), *x.bounds, strict=True)
    replaced = {
        id(x): cp.hstack([cp.Variable((), n, integer=whole, bounds=ends) for n, whole, *ends in columns])
    }
    early, late = (
        cp.Problem(
            (cp.Minimize if sign > 0 else cp.Maximize)(sign * substituted(stage.objective.expr, replaced)),
            [substituted(constraint, replaced) for constraint in stage.constraints],
        )
        for stage in (named.first, named.second)
    )
    return CvxpyModel(early, late, named.scenarios, named.probabilities / named.probabilities.sum())
