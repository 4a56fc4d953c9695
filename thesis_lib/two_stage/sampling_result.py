"""Confidence intervals from independent replications.

The interval on the optimal value runs from the far end of the sample optimum's interval to the far end
of the decision's. Each end fails with probability (1 - confidence) / 2 at most, so both hold together
at the stated confidence. The bound on the gap is one-sided, since a gap is never negative.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from thesis_lib._base import display, style
from thesis_lib._base.stored import Result
from thesis_lib.algorithms.protocols import Array
from thesis_lib.two_stage.result import decision_rows, restored_decision

Outcomes = Sequence[tuple[float, float, float, int]]


def mean_and_margin(values: Array, level: float) -> tuple[float, float]:
    """The mean, and the distance beyond it that the true mean stays within with probability `level`."""
    if len(values) == 0:
        return np.nan, np.inf
    if np.isinf(values).any():
        return np.inf if values.max() == np.inf else -np.inf, np.inf
    if len(values) == 1:
        return float(values[0]), np.inf
    error = values.std(ddof=1) / np.sqrt(len(values))
    return float(values.mean()), float(stdtrit(len(values) - 1, level) * error)


def interval_of(outcomes: Outcomes, sign: float, confidence: float) -> tuple[float, float]:
    """The interval on the optimal value, in the user's sense."""
    optima, _, fresh, _ = np.reshape(outcomes, (-1, 4)).T
    (low, below), (high, above) = (mean_and_margin(v, (1 + confidence) / 2) for v in (optima, fresh))
    low, high = -np.inf if below == np.inf else low - below, np.inf if above == np.inf else high + above
    return min(sign * low, sign * high), max(sign * low, sign * high)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SamplingResult(Result):
    """The outcome of `TwoStageProblem.estimate`, in the sense (minimize or maximize) of the first stage.

    status: "estimated", "infeasible", "unbounded", "time_limit" or "interrupted". After the last two, the
        intervals rest on the replications that finished.
    lower_bound, upper_bound: a confidence interval on the optimal value.
    first_stage: the decision by name; empty if there is none.
    objective, objective_margin: the decision's expected objective, give or take the margin.
    sample_optimum, sample_optimum_margin: likewise the expected optimum of a sample, which is optimistic.
    optimality_gap, optimality_gap_bound: how much worse than optimal the decision is, in the objective's
        units: an estimate that errs upwards, and an upper confidence bound.
    replications: a row for each, with its `sample_optimum`, the decision's `gap` on that sample, and the
        decision's `objective` on an independent one.
    """

    _TITLE = "Sampling result"
    _KIND, _VERSION = "sampling result", 1

    status: str
    confidence: float
    lower_bound: float
    upper_bound: float
    first_stage: dict[str, Any]
    objective: float
    objective_margin: float
    sample_optimum: float
    sample_optimum_margin: float
    optimality_gap: float
    optimality_gap_bound: float
    replications: pd.DataFrame
    choices: dict[str, Any]
    notes: tuple[str, ...]
    seconds: float

    @classmethod
    def _of(cls, outcomes: Outcomes, sign: float, *, confidence: float, **others: Any) -> Self:
        optima, paired, fresh, _ = np.reshape(outcomes, (-1, 4)).T
        gaps = np.subtract(paired, optima, out=np.zeros(len(optima)), where=paired != optima)
        objective, optimum = (mean_and_margin(v, (1 + confidence) / 2) for v in (fresh, optima))
        gap, gap_margin = mean_and_margin(gaps, confidence)
        lower, upper = interval_of(outcomes, sign, confidence)
        table = pd.DataFrame({"sample_optimum": sign * optima, "gap": gaps, "objective": sign * fresh})
        return cls(
            confidence=confidence,
            lower_bound=lower,
            upper_bound=upper,
            objective=sign * objective[0],
            objective_margin=objective[1],
            sample_optimum=sign * optimum[0],
            sample_optimum_margin=optimum[1],
            optimality_gap=gap,
            optimality_gap_bound=gap + gap_margin if len(gaps) else np.inf,
            replications=table.rename_axis("replication"),
            **others,
        )

    def plot(self, ax: Any = None) -> Any:
        """Draw the replications and the interval on the optimal value, and return the axes."""
        ax = ax or style.new_axes()
        rows = self.replications.replace([np.inf, -np.inf], np.nan)
        if np.isfinite([self.lower_bound, self.upper_bound]).all():
            label = f"optimal value, {100 * self.confidence:g}% interval"
            ax.axhspan(self.lower_bound, self.upper_bound, color=style.GREY, alpha=0.25, lw=0, label=label)
        ax.plot(rows.index, rows.sample_optimum, "o", color=style.BLUE, label="optimum of a sample")
        ax.plot(rows.index, rows.objective, "s", color=style.VERMILION, label="decision on a new sample")
        ax.set(xlabel="replication", ylabel="objective")
        ax.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)
        return ax

    @classmethod
    def _restored(cls, record: dict[str, Any]) -> Self:
        columns = {name: np.array(column, float) for name, column in record["replications"].items()}
        table = pd.DataFrame(columns).rename_axis("replication")
        return cls(**cls._scalars(record), **restored_decision(record), replications=table)

    def _summary(self) -> dict[str, object]:
        rows: dict[str, object] = {"status": self.status}
        if len(self.replications):
            rows |= {
                "confidence": f"{100 * self.confidence:g}%",
                "optimal value": f"[{_digits(self.lower_bound)}, {_digits(self.upper_bound)}]",
                "decision's objective": _give_or_take(self.objective, self.objective_margin),
                "optimum of a sample": _give_or_take(self.sample_optimum, self.sample_optimum_margin),
                "decision's gap": f"at most {_digits(self.optimality_gap_bound, 3)}",
            }
        rows |= decision_rows(self.first_stage, self.choices)
        rows["work"] = f"{len(self.replications):,} replications"
        rows["time"] = display.seconds(self.seconds)
        if self.notes:
            rows["notes"] = " ".join(self.notes)
        return rows


def _give_or_take(mean: float, margin: float) -> str:
    return f"{_digits(mean)} ± {_digits(margin, 3)}" if np.isfinite(mean) else f"{mean}"


def _digits(value: float, least: int = 7) -> str:
    return f"{value:,.0f}" if 10 ** (least - 1) <= abs(value) < 1e15 else f"{value:,.{least}g}"
