"""The asset allocation of Kůdela (2019), section 4.4, and returns from a user's file.

    maximize t   subject to   P(t <= r @ x) >= 1 - epsilon,   sum(x) <= 1,   x >= 0.          (4.4.1)

The returns of the thesis are independent and normal, so the true optimum and the true probability of
violation of any decision are known.
"""

import os
import re
from typing import Any, Literal

import cvxpy as cp
import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from thesis_lib._base.checks import one_of, probability
from thesis_lib._base.memory import fitting_count
from thesis_lib.errors import InputError, SolverError
from thesis_lib.formats import read_table
from thesis_lib.formats.tables.reading import read_header
from thesis_lib.formats.tables.text_table import as_name

# Adjusted closes, plain ones, and the names that mean the close only among other quotes.
_CLOSES = (
    re.compile(r"\b(?:adj|adjusted) ?close\b|\bclose adj\b|\badjusted\b"),
    re.compile(r"\b(?:close|closing|zamkni[eę]cie|schluss|schlusskurs|clôture|cierre)\b"),
    re.compile(r"\b(?:last|price|zuletzt|dernier|último|ultimo)\b"),
)
_OTHER_FIELDS = re.compile(
    r"\b(?:open|high|low|vol|volume|otwarcie|wolumen|hoch|tief|volumen|ouv|apertura|máximo|mínimo)\b"
)


def moments(assets: int) -> tuple[np.ndarray, np.ndarray]:
    """Means and standard deviations. The first asset is cash, and the last has 1.1 and 0.1."""
    risk = np.linspace(0, 0.1, fitting_count("assets", assets, 3, least=2))
    return 1 + risk, risk


def sample_returns(assets: int, count: int, seed: Any) -> np.ndarray:
    """Synthetic gross returns, with shape (count, assets)."""
    mean, deviation = moments(assets)
    returns = np.random.default_rng(seed).standard_normal((fitting_count("count", count, len(mean)), assets))
    returns *= deviation
    returns += mean
    return returns


def exact_optimum(assets: int, epsilon: float) -> float:
    """The best t, from the second-order cone program (4.4.2)."""
    if probability("epsilon", epsilon) > 0.5:
        raise InputError(f"(4.4.2) is convex only for epsilon up to 0.5, not {epsilon!r}.")
    mean, deviation = moments(assets)
    x = cp.Variable(assets, nonneg=True)
    quantile = mean @ x - ndtri(1 - epsilon) * cp.norm(cp.multiply(deviation, x))
    problem = cp.Problem(cp.Maximize(quantile), [cp.sum(x) <= 1])
    problem.solve(cp.CLARABEL)
    if problem.status != cp.OPTIMAL:
        raise SolverError(f"Clarabel ended (4.4.2) with the status {problem.status}.")
    return float(problem.value)


def exact_violation(x: np.ndarray, t: Any) -> Any:
    """P(r @ x < t). `x` may hold one portfolio in each row."""
    mean, deviation = moments(np.shape(x)[-1])
    return ndtr((t - x @ mean - 1e-12) / (np.linalg.norm(x * deviation, axis=-1) + 1e-300))


def read_returns(
    path: str | os.PathLike[str],
    holds: Literal["auto", "prices", "returns", "percent", "gross"] = "auto",
    **options: Any,
) -> pd.DataFrame:
    """Simple returns (0.01 is 1%), oldest first, from a table with a column for each asset.

    `holds` says what the numbers are: "prices", simple "returns", returns in "percent" (1.0), or "gross"
    returns (1.01). "auto" decides where that is clear and refuses otherwise; `attrs["holds"]` of the result
    has the choice. `options` go to `read_table`. Of an export of quotes (open, high, low, close, volume) only
    the close is read, unless `columns=` says otherwise; `attrs["close"]` names it.
    """
    one_of("holds", holds, ("auto", "prices", "returns", "percent", "gross"))
    close = _closing_columns(path, **options) if options.get("columns") is None else None
    if close:
        options["columns"], holds = close, "prices" if holds == "auto" else holds
    table = read_table(path, **options)
    ignored = table.attrs["ignored"] if options.get("columns") is None else []
    rows = np.array(table.attrs["rows"])
    if isinstance(table.index, pd.DatetimeIndex):
        if table.index.has_duplicates:
            at = table.index.duplicated().argmax()
            raise InputError(f"{path}, row {rows[at]}: the date {table.index[at]:%Y-%m-%d} is repeated.")
        order = table.index.argsort(kind="stable")
        table, rows = table.iloc[order], rows[order]
    if len(table) < 10:
        raise InputError(f"{path} has only {len(table)} rows of numbers, too few to choose a portfolio from.")
    kind = _kind_of_numbers(path, table) if holds == "auto" else holds
    if kind == "percent":
        table, kind = table / 100, "returns"
    wrong = {"prices": table <= 0, "gross": table < 0, "returns": table < -1}[kind].to_numpy()
    if wrong.any():
        row, column = np.argwhere(wrong)[0]
        remedy = "They must be positive."
        if kind == "returns":
            remedy = 'Write a loss of 5% as -0.05 or -5%, or as -5 with holds="percent".'
        raise InputError(
            f"{path}, row {rows[row]}, column {table.columns[column]}: {table.iat[row, column]:g} cannot be "
            f"among {kind.replace('gross', 'gross returns')}. {remedy}"
        )
    returns = {"prices": table.pct_change().iloc[1:], "gross": table - 1, "returns": table}[kind]
    returns.attrs = {
        "holds": "percent" if holds == "percent" else kind,
        "ignored": ignored,
        "close": close or [],
    }
    return returns


def _kind_of_numbers(path: Any, table: pd.DataFrame) -> str:
    """A price stays close to the one before it, and a return does not."""
    values = table.to_numpy()
    moving = values[:, values.std(axis=0) > 0]
    wanders = np.diff(moving, axis=0).std(axis=0) < 0.8 * moving.std(axis=0)
    centres = np.median(values, axis=0)
    if not wanders.any() and np.all(np.abs(centres - 1) < 0.3):
        return "gross"
    if not wanders.any() and np.all(np.abs(centres) < 0.3) and (values < 0).any():
        return "returns"
    if wanders.size and wanders.mean() > 0.5 and np.all(centres > 0):
        return "prices"
    raise InputError(
        f'It is not clear what {path} holds. Set holds to "prices", "returns", "percent" or "gross".'
    )


def _closing_columns(path: str | os.PathLike[str], **options: Any) -> list[str] | None:
    """The names of the closing prices, adjusted ones if there are any, or None if these are no quotes."""
    for level in read_header(path, **options):
        words = {name: as_name(name) for name in level}
        fields = {field for text in words.values() for field in _OTHER_FIELDS.findall(text)}
        adjusted, plain, last = ([name for name in words if close.search(words[name])] for close in _CLOSES)
        # A single word proves nothing, since LOW and OPEN are tickers too.
        if (adjusted or plain) and (fields or (adjusted and set(plain) - set(adjusted))):
            return adjusted or plain
        if last and (len(fields) > 1 or fields & {"vol", "volume"}):
            return last
        if len(fields) > 2:
            raise InputError(
                f"{path} holds quotes ({', '.join(sorted(fields))}) but no close. "
                "Name the column of prices with columns=."
            )
    return None
