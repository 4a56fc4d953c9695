"""Tests for claims that rest on timings or on random samples.

An outcome has three values: True, False, or CLOSE where the noise is as large as the effect. Each can be
passed to `Report.claim` as `holds`.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats

from thesis_lib.report.claims import CLOSE, Holds

# Runs that follow each other share the state of the machine, so they agree better than runs on other days.
_LEAST_MARGIN = 0.05


def is_below(ratios: ArrayLike, limit: float = 1.0) -> Holds:
    """Whether a ratio, measured several times, is below `limit`.

    The 95% t-interval of the mean logarithm, at least 5% wide on each side, must lie on one side of the
    limit. A single measurement has no interval, and is too close to call.
    """
    logs = np.log(np.asarray(ratios, dtype=float) / limit).ravel()
    if len(logs) < 2:
        return CLOSE
    margin = max(stats.t.ppf(0.975, len(logs) - 1) * stats.sem(logs), _LEAST_MARGIN)
    return bool(logs.mean() < 0) if abs(logs.mean()) > margin else CLOSE


def is_above(ratios: ArrayLike, limit: float = 1.0) -> Holds:
    """The counterpart of `is_below`."""
    return is_below(1 / np.asarray(ratios, dtype=float), 1 / limit)


def falls(values: pd.Series) -> Holds:
    """Whether independent values fall as their index grows, by Kendall's test at the 1% level."""
    known = values.dropna()
    trend = stats.kendalltau(known.index, known)
    return bool(trend.statistic < 0) if trend.pvalue < 0.01 else CLOSE


def every(outcomes: Iterable[Holds]) -> Holds:
    """False if any outcome is, or else too close to call if any is, or if there is none."""
    listed = list(outcomes)
    if not all(listed):
        return False
    return CLOSE if CLOSE in listed or not listed else True


def agreement(
    published: pd.Series,
    ours: pd.Series,
    *,
    averaged: int = 1,
    scale: pd.Series | None = None,
    common_error: float = 0.0,
    rounding: float = 0.0,
    style: str = ".4f",
) -> dict[str, Any]:
    """The arguments of a claim that a published column agrees with ours, in every row that both have.

    `published` has a value for each size, the mean of `averaged` runs. `ours` has the same size in its index
    once for each of our runs. A row agrees if the two means differ by at most

        t * sqrt(s^2 / averaged + s^2 / runs + common_error^2) + rounding,

    where s is the standard deviation of a run, and t makes all rows hold together 99 times in 100. With few
    runs, give `scale`: s is then taken as proportional to it, and estimated from all rows at once. The claim
    shows the row that agrees least.
    """
    runs = ours.dropna().groupby(level=list(range(ours.index.nlevels))).agg(["mean", "std", "count"])
    rows = runs.join(published.dropna().rename("thesis").rename_axis(runs.index.names), how="inner")
    freedom, deviation = rows["count"] - 1, rows["std"]
    if scale is not None:
        unit = scale.loc[rows.index].to_numpy()
        deviation = unit * np.sqrt((freedom * (deviation / unit) ** 2).sum() / freedom.sum())
        freedom = freedom.sum()
    error = np.sqrt(deviation**2 * (1 / averaged + 1 / rows["count"]) + common_error**2)
    allowed = stats.t.ppf(1 - 0.005 / len(rows), freedom) * error + rounding
    used = (rows["mean"] - rows["thesis"]).abs() / allowed
    worst = used.idxmax()
    size = " × ".join(f"{part:,}" for part in np.atleast_1d(worst))
    return {
        "thesis": f"{rows['thesis'][worst]:{style}} at {size}",
        "ours": f"{rows['mean'][worst]:{style}} ± {allowed[worst]:{style}}",
        "holds": bool(used[worst] <= 1),
        "reason": f"the worst of {used.count()} sizes, by a 99% interval for all of them together",
    }
