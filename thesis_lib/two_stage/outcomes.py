"""What `TwoStageProblem.evaluate` returns."""

from typing import Any

import numpy as np
from pandas.plotting import PlotAccessor

from thesis_lib._base import checks, style
from thesis_lib._base.labels import LabelledTable, scenario_index
from thesis_lib._engine.model.measures import sense, tail_weights
from thesis_lib._engine.two_stage.models.measured_model import MeasuredModel
from thesis_lib._engine.two_stage.models.model import Model
from thesis_lib._engine.two_stage.responses import joint_reactions
from thesis_lib._engine.two_stage.search import Search
from thesis_lib._engine.two_stage.settings import Settings
from thesis_lib._engine.two_stage.solving import recourse_costs
from thesis_lib.algorithms.protocols import Array
from thesis_lib.two_stage import pictures
from thesis_lib.two_stage.information import expectation
from thesis_lib.two_stage.reactions import Reactions
from thesis_lib.two_stage.robust import Ambiguity


class Outcomes(LabelledTable):
    """A DataFrame with a row for each scenario, whose `plot()` draws the distribution of `total`."""

    def cvar(self, alpha: float = 0.95) -> float:
        """The mean of the worst 1 - alpha of the totals."""
        sign = -1.0 if self.attrs["sense"] == "maximize" else 1.0
        costs, probabilities = sign * self["total"].to_numpy(), self["probability"].to_numpy()
        return sign * expectation(
            tail_weights(costs, probabilities, checks.probability("alpha", alpha)), costs
        )

    @property
    def plot(self) -> Any:  # type: ignore[override]
        """`plot(ax=None, alpha=0.95)` draws a histogram with the mean and CVaR. All else is as in pandas."""
        return _Plot(self)


class _Plot(PlotAccessor):
    def __call__(self, *args: Any, **options: Any) -> Any:
        outcomes: Any = self._parent
        if len(args) == 1 and hasattr(args[0], "figure"):
            return self(ax=args[0], **options)
        if args or set(options) - {"ax", "alpha"}:
            return super().__call__(*args, **options)
        alpha = options.get("alpha", 0.95)
        cvar, totals, probabilities = outcomes.cvar(alpha), outcomes["total"], outcomes["probability"]
        name = f"total, to be {outcomes.attrs['sense']}d"
        ax = pictures.histogram(totals.to_numpy(), probabilities.to_numpy(), name, options.get("ax"))
        if np.isfinite(cvar):
            tail = f"CVaR, the mean of the worst {100 * (1 - alpha):.3g}%"
            pictures.mark(ax, cvar, tail, style.VERMILION, "--")
        return ax


def outcomes_of(model: Model, x: Array, settings: Settings, ambiguity: Ambiguity | None = None) -> Outcomes:
    """With an `ambiguity`, the probabilities are the worst for this decision."""
    first, probabilities, labels = model.first_stage, model.program.scenarios.probabilities, model.labels
    if is_joint := isinstance(model, MeasuredModel):
        rest, responses, total = joint_reactions(model, x, settings)
        reactions = Reactions(rest, responses, np.arange(len(probabilities)), settings)
        costs = reactions.value(
            ambiguity.cost if ambiguity else sense(rest.second) * rest.second.objective.expr
        )
        later = np.where(reactions.status == "optimal", costs.ravel(), np.inf)
    else:
        later = recourse_costs(model.program, x, Search(settings), progress=settings.progress)
    probabilities = ambiguity.worst(later, probabilities) if ambiguity else probabilities
    now = total - expectation(probabilities, later) if is_joint else first.cost(x)
    table = Outcomes({"probability": probabilities}, scenario_index(None, len(probabilities)))
    table["first_stage"], table["second_stage"] = first.sign * now, first.sign * later
    table["total"] = first.sign * (now + later)
    if labels is not None:
        table["label"] = labels.to_flat_index()
    table.attrs.update(
        expected=first.sign * (now + expectation(probabilities, later)),
        standard_error=np.nan if is_joint or ambiguity else _standard_error(probabilities, later),
        sense="minimize" if first.sign > 0 else "maximize",
    )
    return table


def _standard_error(probabilities: Array, costs: Array) -> float:
    """That of the weighted mean of independent draws. For equal weights it is s / sqrt(S)."""
    weights, costs = probabilities[probabilities > 0], costs[probabilities > 0]
    if len(costs) < 2 or not np.isfinite(costs).all():
        return np.nan
    deviations = costs - np.average(costs, weights=weights)
    return float(np.sqrt(np.sum((weights * deviations) ** 2) * len(costs) / (len(costs) - 1)))
