"""Pictures of a distribution over scenarios, each of which counts by its probability."""

from typing import Any

import numpy as np
import pandas as pd

from thesis_lib._base import style
from thesis_lib._base.labels import label_text
from thesis_lib.algorithms.protocols import Array
from thesis_lib.errors import InputError

MOST_BINS, MOST_TICKS = 40, 24
BANDS = ((0.0, 1.0, "all scenarios", 0.12), (0.05, 0.95, "5% to 95%", 0.25), (0.25, 0.75, "25% to 75%", 0.45))


def histogram(values: Array, probabilities: Array, name: str, ax: Any = None) -> Any:
    """With the mean, if every scenario has a value."""
    ax = ax or style.new_axes()
    shown, weights = _shown(values[:, None], probabilities, ax)
    low, high = shown.min(), shown.max()
    if high - low <= 1e-7 * abs(high):
        low, high = low - (abs(low) or 1) / 20, high + (abs(high) or 1) / 20
    bins = int(np.clip(np.sqrt(len(shown)), 15, MOST_BINS))
    ax.hist(shown[:, 0], bins, range=(low, high), weights=100 * weights, color=style.SKY, edgecolor="white")
    ax.set(xlabel=style.literal(name), ylabel="probability [%]")
    ax.locator_params(axis="x", nbins=6)
    if np.isfinite(values[probabilities > 0]).all():
        mark(ax, float(weights @ shown[:, 0]), "mean", style.BLUE)
    return ax


def mark(ax: Any, value: float, name: str, colour: str, linestyle: str = "-") -> None:
    number = f"{value:,.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:.4g}"
    ax.axvline(value, color=colour, linestyle=linestyle, label=f"{name}: {number}")
    ax.legend()


def fan(table: pd.DataFrame, probabilities: Array, name: str, ax: Any = None) -> Any:
    """Bands of quantiles and the mean of each column, which stand apart if they are few."""
    ax = ax or style.new_axes()
    shown, weights = _shown(table.to_numpy(), probabilities, ax)
    count, ax.use_sticky_edges = table.shape[1], False
    for *levels, label, opacity in BANDS:
        low, high = np.quantile(shown, levels, axis=0, weights=weights, method="inverted_cdf")
        looks = {"color": style.BLUE, "alpha": opacity, "label": label, "linewidth": 0}
        if count <= MOST_TICKS:
            ax.bar(np.arange(count), high - low, 0.7, low, **looks)
        else:
            ax.fill_between(np.arange(count), low, high, **looks)
    ax.plot(
        weights @ shown / weights.sum(),
        "o" if count <= MOST_TICKS else "-",
        color=style.VERMILION,
        label="mean",
    )
    ticks = np.arange(0, count, -(-count // MOST_TICKS))
    texts = [style.literal(label_text(table.columns[i])) for i in ticks]
    is_crowded = sum(map(len, texts)) > 50
    ax.set_xticks(ticks, texts, rotation=45 * is_crowded, ha="right" if is_crowded else "center")
    ax.set(xlabel="entry", ylabel=style.literal(name))
    ax.legend()
    return ax


def _shown(rows: Array, probabilities: Array, ax: Any) -> tuple[Array, Array]:
    """The possible scenarios that have a value. The title owns up to the others."""
    weights = (
        probabilities / probabilities.sum() if probabilities.any() else np.full(len(rows), 1 / len(rows))
    )
    has_value = np.isfinite(rows).all(axis=1)
    if not weights[has_value].any():
        raise InputError("There is nothing to plot: every scenario is infeasible or unbounded.")
    if lost := weights[~has_value].sum():
        ax.set_title(f"Not shown: scenarios without a finite value, of probability {100 * lost:.3g}%")
    kept = has_value & (weights > 0)
    return rows[kept], weights[kept]
