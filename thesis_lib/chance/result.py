"""What a solve of a `ChanceProblem` returns, and what can be said about its probability of violation."""

from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any, NamedTuple, Self

import cvxpy as cp
import numpy as np
import pandas as pd

from thesis_lib._base.checks import probability
from thesis_lib._base.display import abridged, seconds
from thesis_lib._base.labels import LabelledTable, label_text
from thesis_lib._base.stored import Result
from thesis_lib._base.style import new_axes
from thesis_lib._engine.chance.answer import relative_distance
from thesis_lib.chance.guarantees.certification import HoldOut, SampleRecord
from thesis_lib.chance.guarantees.formulas import clopper_pearson
from thesis_lib.errors import InputError

TIME_SERIES = "The scenarios are labelled by dates, and a time series is rarely independent."
_CLOSED = 1e-6  # A smaller gap is a solver's noise.


@dataclass(frozen=True, eq=False, repr=False)
class ChanceResult(Result):
    """The outcome of `ChanceProblem.solve`.

    `objective` is NaN if a limit came before any solution, and infinite, as in cvxpy, for an infeasible or
    unbounded problem. `discarded` lists the scenarios that were removed and are violated by the solution, in
    the order of removal; `put_back` those that were removed but hold after all. `support` lists the scenarios
    that the solution rests on. `trade_off` has a row for pooling and then one for each removal.
    Under a hold-out certificate it has one for each decision that passed, and `discarded` lists all the
    scenarios that the chosen one violates. The status is "uncertified" if none passed, or if the solution
    does not meet the premises of the certificate that `epsilon` asked for. "optimal" means optimal for the
    scenarios kept.
    Scenarios are given by position. If they have labels, `trade_off` has the column `label` too.

    `max_violation` is the most by which the solution misses a constraint or a kept scenario, in your units.
    `bound` is proven: no removal of as many scenarios gives a better objective. It is infinite if the method
    has not looked for one, and NaN where it has no meaning, as for "cvar" or a hold-out certificate.
    """

    _TITLE = "Chance-constrained result"
    _KIND, _VERSION = "chance-constrained result", 2

    status: str
    objective: float
    discarded: np.ndarray
    put_back: np.ndarray
    support: np.ndarray
    trade_off: pd.DataFrame
    method: str
    engine: str
    iterations: int
    seconds: float
    message: str
    _decisions: dict[str, np.ndarray]
    _names: dict[int, str]
    _sample: SampleRecord
    bound: float = np.nan
    max_violation: float = np.nan
    _hold_out: HoldOut | None = None
    _by_group: dict[str, np.ndarray] = field(default_factory=dict)
    _probabilities: np.ndarray | None = None
    _labels: dict[int, Any] = field(default_factory=dict)  # Of the scenarios that the result mentions.
    _duals: None = None  # Not read. It is a parameter of the released constructor.

    @property
    def path(self) -> pd.DataFrame:
        """A row for each removal: the scenario, the objective after it, and its violation on `validation`."""
        return self.trade_off.iloc[1:]

    @property
    def discarded_labels(self) -> pd.Index:
        """The labels of `discarded`, or else their positions. A loaded result has them as text."""
        return pd.Index([self._labels.get(k, k) for k in self.discarded.tolist()])

    @property
    def gap(self) -> float:
        """The most that a better removal could gain, as a share of the objective. It is 0 for the best."""
        return relative_distance(self.objective, self.bound)

    def values(self, variable: cp.Variable | str) -> np.ndarray:
        """A Variable's value at each row of `trade_off`. The last is the solution."""
        name = variable if isinstance(variable, str) else self._names.get(variable.id, variable.name())
        if name not in self._decisions:
            raise InputError(f"The result has no variable {name}. It has {abridged(self._decisions)}.")
        return self._decisions[name]

    def discarded_in(self, group: str) -> np.ndarray:
        """The scenarios that one group of chance constraints gives up. `discarded` holds those of all."""
        return self._by_group[self._checked_group(group)]

    @property
    def groups(self) -> pd.DataFrame:
        """For each named group, and then jointly: the scenarios discarded, their share, and the guarantee."""
        listed = [*self._by_group.items(), (None, self.discarded)]
        rows = [(len(own), self._share(own), self.violation_bound(group=name)) for name, own in listed]
        index = pd.Index([*self._by_group, "jointly"], name="group")
        table = pd.DataFrame(rows, index, ["discarded", "share", "violation_bound"])
        return table.astype({"violation_bound": float})

    @property
    def price_of_risk(self) -> float:
        """The slope of the objective in epsilon: one more percent of risk changes it by a hundredth of this.

        It is a least-squares fit to the last third of `trade_off`, against the risk that `plot` shows. NaN
        if the solve found fewer than two solutions at different risks.
        """
        objectives, risks = self.trade_off["objective"].to_numpy(), self._risks()
        is_new = np.append(np.diff(objectives, prepend=np.nan)[:-1] != 0, True)  # A batch repeats its rows.
        objectives, risks = (values[is_new & np.isfinite(objectives)] for values in (objectives, risks))
        if len(levels := np.unique(risks)) < 2:
            return np.nan
        near = risks >= min(2 / 3 * levels[-1], levels[-2])
        return float(np.polyfit(risks[near], objectives[near], 1)[0])

    @property
    def certificate(self) -> str | None:
        """What the guarantee rests on: "theorem", "hold_out", or None if there is no guarantee."""
        if self._hold_out is not None and not self._sample.withheld:
            return "hold_out"
        return None if self.violation_bound() is None else "theorem"

    def violation_bound(self, beta: float | None = None, *, group: str | None = None) -> float | None:
        """The level epsilon that is guaranteed with confidence 1 - beta, or None if there is no guarantee.

        It bounds the violation of one `group`, or else of any.
        """
        beta = self._sample.beta if beta is None else probability("beta", beta)
        group = None if group is None else self._checked_group(group)
        if self._sample.withheld:
            return None
        if self._hold_out is not None:
            levels = self._hold_out.levels(beta)
            level = sum(levels.values()) if group is None else levels[group]
            return level if level < 1 else None
        if self.status != "optimal" or self.method == "cvar":
            return None
        return self._sample.level(len(self.discarded), beta)

    def guarantee(self, beta: float | None = None) -> str:
        """`violation_bound` as a sentence with its certificate and assumptions, or why there is none.

        Nothing but the random Parameters may depend on the scenarios. So `Maximize(returns.mean(0) @ w)`
        voids the guarantee if `returns` are the scenarios; write the random objective `Maximize(r @ w)`.
        """
        beta = self._sample.beta if beta is None else probability("beta", beta)
        is_doubtful = self._sample.is_dated and self.violation_bound(beta) is not None
        return f"{self._guarantee(beta)} {TIME_SERIES}" if is_doubtful else self._guarantee(beta)

    def _guarantee(self, beta: float) -> str:
        if self._sample.withheld:
            return f"No guarantee: {self._sample.withheld}"
        if self._hold_out is not None:
            return self._hold_out.sentence(beta)
        if self.status != "optimal":
            return f"No guarantee: the status is {self.status}."
        if self.method == "cvar":
            return (
                "No guarantee: CVaR is safe for this sample only. Estimate the violation on fresh scenarios."
            )
        if self._probabilities is not None:
            return (
                "No guarantee from sampling is needed: the scenarios are the distribution, and the solution "
                f"violates the chance constraints with probability {self._share(self.discarded):.6g}."
            )
        return self._sample.sentence(len(self.discarded), beta)

    def _open_gap(self) -> str:
        """What "optimal" claims where another removal may be better, or else nothing."""
        has_choice = self._sample.most_removals != 0 and self._hold_out is None and self.method != "cvar"
        if self.status != "optimal" or not has_choice or self.gap <= _CLOSED:
            return ""
        if not np.isfinite(self.bound):
            return "Optimal for the scenarios kept. No bound says how much better another removal could be."
        share = f" ({100 * self.gap:.3g}%)" if self.objective else ""
        return (
            "Optimal for the scenarios kept. The best removal could be better by up to "
            f"{abs(self.objective - self.bound):.3g}{share}."
        )

    def _labelled(self, labels: Any) -> Self:
        """`labels[k]` is the label of scenario k."""
        removed = self.trade_off["scenario"].to_numpy()
        mentioned = np.unique(np.concatenate([self.discarded, self.put_back, self.support, removed]))
        known = {int(k): labels[int(k)] for k in mentioned if k >= 0}
        column = pd.Series([known.get(k) for k in removed], self.trade_off.index, dtype=object)
        return replace(self, trade_off=LabelledTable(self.trade_off.assign(label=column)), _labels=known)

    def _named(self, scenarios: np.ndarray) -> str:
        return abridged(f"{k} ({label_text(self._labels[k])})" if self._labels else k for k in scenarios)

    def _checked_group(self, group: str) -> str:
        if group not in self._by_group:
            raise InputError(
                f"The result has no group {group!r}. It has {abridged(self._by_group) or 'none'}."
            )
        return group

    def _share(self, scenarios: np.ndarray) -> float:
        if self._probabilities is None:
            return len(scenarios) / self._sample.size
        return float(self._probabilities[scenarios].sum())

    def _risks(self) -> np.ndarray:
        """For each row of `trade_off`: the violation on other scenarios, or else the share removed."""
        table = self.trade_off
        if table["violation"].notna().any():
            return table["violation"].to_numpy()
        return table.get("probability", table["removals"] / self._sample.size).to_numpy()

    def plot(self, ax: Any = None) -> Any:
        """Draw the objective against the violation: on `validation` if given, or else the share removed."""
        is_solved = np.isfinite(self.trade_off["objective"].to_numpy())
        if not is_solved.any():
            raise InputError(f"There is no solution to plot: the status is {self.status}.")
        percents, objectives = 100 * self._risks()[is_solved], self.trade_off["objective"][is_solved]
        path, end, measure = "after each removal", "solution", "scenarios removed"
        if self._hold_out is not None:
            path, end, measure = "decisions that passed", "certified", "violation on the test scenarios"
        elif self.trade_off["violation"].notna().any():
            measure = "violation on the validation scenarios"
        elif self._probabilities is not None:
            measure = "probability removed"
        ax = new_axes() if ax is None else ax
        ax.plot(percents, objectives, ".-", markersize=3, linewidth=0.8, label=path)
        ax.plot(percents[-1], self.objective, "o", markersize=8, label=end)
        ax.set_xlabel(f"{measure} [%]")
        ax.set_ylabel("objective")
        ax.legend()
        return ax

    def _content(self) -> dict[str, Any]:
        content = {f.name: getattr(self, f.name) for f in fields(self) if not f.name.startswith("_")}
        content["trade_off"] = {name: column.to_numpy() for name, column in self.trade_off.items()}
        texts = {k: label_text(label) for k, label in self._labels.items()}
        if "label" in self.trade_off:
            content["trade_off"]["label"] = [texts.get(k, "") for k in self.trade_off["scenario"]]
        optional = {
            "labels": {"scenario": list(texts), "label": list(texts.values())} if texts else None,
            "hold_out": self._hold_out and asdict(self._hold_out),
            "groups": self._by_group or None,
            "probabilities": self._probabilities,
        }
        content |= {"decisions": self._decisions, "sample": asdict(self._sample)}
        return content | {name: value for name, value in optional.items() if value is not None}

    @classmethod
    def _restored(cls, record: dict[str, Any]) -> Self:
        whole = ("removals", "scenario")
        numbers = {name: column for name, column in record["trade_off"].items() if name != "label"}
        result = cls(
            **cls._scalars({"max_violation": np.nan, "bound": np.nan} | record),
            discarded=np.array(record["discarded"], np.intp),
            put_back=np.array(record["put_back"], np.intp),
            support=np.array(record["support"], np.intp),
            trade_off=pd.DataFrame(
                {k: np.array(v, int if k in whole else float) for k, v in numbers.items()}
            ),
            _decisions={name: np.array(values, float) for name, values in record["decisions"].items()},
            _names={},
            _sample=SampleRecord(**record["sample"]),
            _hold_out=HoldOut(**record["hold_out"]) if "hold_out" in record else None,
            _by_group={name: np.array(own, np.intp) for name, own in record.get("groups", {}).items()},
            _probabilities=np.array(record["probabilities"], float) if "probabilities" in record else None,
        )
        if "labels" not in record:
            return result
        return result._labelled(
            dict(zip(record["labels"]["scenario"], record["labels"]["label"], strict=True))
        )

    def _summary(self) -> dict[str, str]:
        open_gap = self._open_gap()
        status = open_gap[0].lower() + open_gap[1:] if open_gap else self.status
        rows = {"status": status, "objective": f"{self.objective:.6g}"}
        if np.isfinite(self.bound) and (len(self.discarded) or self.gap):
            rows["bound"] = f"{self.bound:.6g} (gap {100 * self.gap:.3g}%)"
        rows["method"] = f"{self.method} ({self.engine})"
        rows["discarded"] = f"{len(self.discarded):,} of {self._sample.size:,} scenarios"
        if self._labels and len(self.discarded):
            rows["discarded"] += f": {self._named(self.discarded)}"
        for name, own in self._by_group.items():
            rows[f"discarded in {name}"] = f"{len(own):,} ({self._share(own):.2%})"
        if self._hold_out is not None or (self._sample.is_rank and self._sample.epsilon):
            rows["guarantee"] = self._guarantee(self._sample.beta)
        if len(self.put_back):
            rows["put back"] = f"{len(self.put_back):,}, which were removed but hold after all"
        rows["support"] = self._named(self.support)
        rows["time"] = seconds(self.seconds)
        note = self.message.removeprefix(open_gap).strip()
        return rows | ({"note": note} if note else {})


class _Interval(NamedTuple):
    probability: float
    low: float
    high: float


class Estimate(_Interval):
    """The share of scenarios violated, and the Clopper-Pearson interval for the probability.

    With named groups, these count the scenarios that violate any, and `groups` has an Estimate for each.
    """

    groups: dict[str, "Estimate"] = {}  # noqa: RUF012 (replaced, never changed)

    @classmethod
    def of(cls, violated: Any, confidence: float, probabilities: np.ndarray | None) -> "Estimate":
        """From a mask of the scenarios. With `probabilities` they are the distribution, and it is exact."""
        if probabilities is not None:
            return cls(*[float(probabilities @ violated)] * 3)
        count = int(violated.sum())
        return cls(count / len(violated), *clopper_pearson(count, len(violated), confidence))

    def __repr__(self) -> str:
        groups = f", groups={self.groups!r}" if self.groups else ""
        return f"{super().__repr__()[:-1]}{groups})"
