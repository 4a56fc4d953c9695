"""What a two-stage solve returns."""

from dataclasses import dataclass, field, fields
from typing import Any, Self

import numpy as np
import pandas as pd

from thesis_lib._base import display, style
from thesis_lib._base.labels import label_text
from thesis_lib._base.stored import Result
from thesis_lib._engine.two_stage.models.model import NamedFirstStage
from thesis_lib._engine.two_stage.search import Search
from thesis_lib.algorithms.protocols import relative_gap


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class TwoStageResult(Result):
    """The outcome of `TwoStageProblem.solve`, in the sense (minimize or maximize) of the first stage.

    status: "optimal", "infeasible", "unbounded", "time_limit", "iteration_limit", "interrupted", or
        "inaccurate" if the answer failed a check that no repair could mend.
    objective: the expected objective of `first_stage`; infinite if there is no decision.
    lower_bound, upper_bound: proven bounds on the optimum, whatever the status.
    gap: their distance, divided by max(1, |objective|).
    first_stage: the best decision by name; empty if there is none.
    history: a row per iteration, with the objective `value` at the point tried and the bounds after it.
    scenario: the scenario to blame for "infeasible" or "unbounded", if it is a single one.
    scenario_label: its label as text, if the scenarios have labels.
    max_violation: by how much the decision and its reactions miss any constraint, in the user's units.
    choices: the method and the options that it ran with.
    notes: what else a reader should know.
    solves: how many single scenarios were solved.
    """

    _TITLE = "Two-stage result"
    _KIND, _VERSION = "two-stage result", 2

    status: str
    objective: float
    lower_bound: float
    upper_bound: float
    gap: float
    first_stage: dict[str, Any]
    history: pd.DataFrame
    scenario: int | None = None
    choices: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    solves: int = 0
    seconds: float = 0.0
    scenario_label: str | None = None
    max_violation: float = np.nan

    @classmethod
    def _of(cls, search: Search, first_stage: NamedFirstStage, labels: pd.Index | None = None) -> Self:
        assert search.status is not None
        sign, lower = first_stage.sign, min(search.lower, search.upper)
        bounds = sorted([sign * lower, sign * search.upper])
        label = None if labels is None or search.scenario is None else label_text(labels[search.scenario])
        notes = list(search.notes)
        if search.status in ("infeasible", "unbounded"):
            notes[-1:] = [" ".join([*notes[-1:], display.SEE_DIAGNOSIS])]
        return cls(
            status=search.status,
            objective=sign * search.upper,
            lower_bound=bounds[0],
            upper_bound=bounds[1],
            gap=search.gap,
            first_stage={} if search.incumbent is None else first_stage.named(search.incumbent),
            history=_history(search.history, sign),
            scenario=search.scenario,
            scenario_label=label,
            max_violation=np.nan if search.incumbent is None else search.violation,
            choices=dict(search.choices),
            notes=tuple(notes),
            solves=search.solves,
            seconds=search.clock.seconds,
        )

    @property
    def iterations(self) -> int:
        """The number of rows of `history`."""
        return len(self.history)

    def plot(self, ax: Any = None) -> Any:
        """Draw the bounds and the values tried against the iteration, and return the axes."""
        ax = ax or style.new_axes()
        rows = self.history.replace([np.inf, -np.inf], np.nan)
        for column, colour in (("upper_bound", style.VERMILION), ("lower_bound", style.BLUE)):
            label = column.replace("_", " ")
            ax.plot(rows.iteration, rows[column], ".-", color=colour, drawstyle="steps-post", label=label)
        limits = ax.get_ylim()
        ax.plot(rows.iteration, rows.value, "x", color=style.GREY, label="point tried", zorder=1)
        ax.set(xlabel="iteration", ylabel="objective", ylim=limits)
        ax.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
        ax.legend()
        return ax

    def _content(self) -> dict[str, Any]:
        return {f.name: getattr(self, f.name) for f in fields(TwoStageResult)}

    @classmethod
    def _restored(cls, record: dict[str, Any]) -> Self:
        kinds: dict[str, Any] = {"iteration": np.int64, "solves": np.int64, "phase": str}
        history = {
            name: np.array(column, kinds.get(name, float)) for name, column in record["history"].items()
        }
        return cls(
            **cls._scalars({"max_violation": np.nan} | record),
            **restored_decision(record),
            history=pd.DataFrame(history),
            scenario=None if record["scenario"] is None else int(record["scenario"]),
            scenario_label=record.get("scenario_label"),
        )

    def _summary(self) -> dict[str, object]:
        rows: dict[str, object] = {"status": self.status}
        if self.scenario is not None:
            label = "" if self.scenario_label is None else f" ({self.scenario_label})"
            rows["scenario to blame"] = f"{self.scenario}{label}"
        if self.status not in ("infeasible", "unbounded"):
            rows["objective"] = f"{self.objective:.7g}"
            rows["bounds"] = f"[{self.lower_bound:.7g}, {self.upper_bound:.7g}]"
            rows["gap"] = "below 1e-7" if self.gap < 1e-7 else f"{self.gap:.1g}"
        rows |= decision_rows(self.first_stage, self.choices)
        if self.solves:
            steps = "1 iteration" if self.iterations == 1 else f"{self.iterations:,} iterations"
            rows["work"] = f"{steps}, {self.solves:,} scenario solves"
        rows["time"] = display.seconds(self.seconds)
        if self.notes:
            rows["notes"] = " ".join(self.notes)
        return rows


def restored_decision(record: dict[str, Any]) -> dict[str, Any]:
    """The fields of a stored result that give the decision, how it was found, and the notes on it."""
    values = {
        name: np.array(v, float) if np.ndim(v) else float(v) for name, v in record["first_stage"].items()
    }
    return {
        "first_stage": values,
        "choices": dict(record["choices"]),
        "notes": tuple(map(str, record["notes"])),
    }


def decision_rows(first_stage: dict[str, Any], choices: dict[str, Any]) -> dict[str, str]:
    """The rows of a display that give the decision, if there is one, and how it was found."""
    decision = display.abridged(f"{name} = {_shown(value)}" for name, value in first_stage.items())
    how = ", ".join(f"{name.replace('_', ' ')}: {value}" for name, value in choices.items())
    return ({"decision": decision} if first_stage else {}) | {"choices": how}


def _history(rows: list[dict[str, Any]], sign: float) -> pd.DataFrame:
    log = pd.DataFrame(rows, columns=["phase", "value", "lower", "upper", "solves", "seconds"])
    lower, upper = log.lower.to_numpy(float), log.upper.to_numpy(float)
    return pd.DataFrame(
        {
            "iteration": np.arange(1, len(log) + 1),
            "phase": log.phase.astype(str),
            "value": sign * log.value.to_numpy(float),
            "lower_bound": lower if sign > 0 else -upper,
            "upper_bound": upper if sign > 0 else -lower,
            "gap": np.array(list(map(relative_gap, lower, upper)), dtype=float),
            "solves": log.solves.to_numpy(np.int64),
            "seconds": log.seconds.to_numpy(float),
        }
    )


def _shown(value: Any) -> str:
    """Four digits, without the specks that an interior-point method leaves in place of zeros."""
    entries = np.ravel(value)
    entries = np.where(np.abs(entries) < 1e-6 * max(1.0, np.abs(entries).max(initial=0)), 0.0, entries)
    text = display.abridged(f"{v:.0f}" if 1e4 <= abs(v) < 1e9 else f"{v:.4g}" for v in entries)
    return f"[{text}]" if np.ndim(value) else text
