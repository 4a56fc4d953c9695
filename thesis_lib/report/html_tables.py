"""Tables as HTML. Cells that depend on the clock are marked, so that the check of a notebook skips them.
Counts that rounding can change are marked too, and the check compares them within a tolerance.

Two kinds of column are shown inside the cells of a column X: "X, thesis" has the published value, and
"X, at least" a lower bound where a capped run left X empty.
"""

from collections.abc import Callable, Collection, Mapping
from html import escape
from numbers import Integral, Real
from typing import Any

import pandas as pd

from thesis_lib._base.display import VERBATIM

Format = str | Callable[[Any], str]
THESIS, AT_LEAST = ", thesis", ", at least"


def cell_text(value: Any, style: Format | None = None) -> str:
    if isinstance(value, str):
        return value
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return "–"
    if style is not None:
        return (
            style(value) if callable(style) else style.format(value) if "{" in style else f"{value:{style}}"
        )
    if pd.api.types.is_bool(value):
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return f"{int(value):,}"
    if isinstance(value, Real):
        number = float(value) + 0.0
        return f"{number:,.0f}" if 1e4 <= abs(number) < 1e15 else f"{number:.5g}"
    return str(value)


def cell_html(text: str, *, mark: str = "", left: bool = False, beside: str = "") -> str:
    content = f'<span class="{mark}">{escape(text)}</span>' if mark else escape(text)
    if beside:
        content += f' <small class="thesis">({escape(beside)})</small>'
    return f'<td style="text-align:left">{content}</td>' if left else f"<td>{content}</td>"


def frame_html(caption: str, header: list[str], rows: list[str], left: Collection[str] = ()) -> str:
    head = "".join(
        f'<th style="text-align:{"left" if name in left else "right"}">{escape(name)}</th>' for name in header
    )
    style = "caption-side:top;text-align:left;min-width:22em"
    title = f'<caption style="{style}">{escape(caption)}</caption>' if caption else ""
    body = "\n".join(f"<tr>{row}</tr>" for row in rows)
    return f'<table class="{VERBATIM}">{title}<thead><tr>{head}</tr></thead><tbody>\n{body}\n</tbody></table>'


def table_html(
    table: pd.DataFrame,
    caption: str,
    formats: Mapping[Any, Format],
    timings: Collection[Any],
    counts: Collection[Any] = (),
) -> str:
    inside = {f"{name}{suffix}" for name in table for suffix in (THESIS, AT_LEAST)}
    shown = [name for name in table if name not in inside]
    left = [name for name in shown if name not in timings and pd.api.types.is_string_dtype(table[name])]
    styles = {name: _three_digits for name in timings} | dict(formats)
    marks = dict.fromkeys(counts, "count") | dict.fromkeys(timings, "timing")
    rows = []
    for values in table.itertuples(index=False):
        row = dict(zip(table.columns, values, strict=True))
        rows.append(
            "".join(_cell(row, name, styles.get(name), marks.get(name, ""), name in left) for name in shown)
        )
    return frame_html(caption, [str(name) for name in shown], rows, [str(name) for name in left])


def _cell(row: dict[Any, Any], name: Any, style: Format | None, mark: str, left: bool) -> str:
    bound, published = row.get(f"{name}{AT_LEAST}"), row.get(f"{name}{THESIS}")
    text = cell_text(row[name], style) if pd.isna(bound) else f"> {cell_text(bound, style)}"
    beside = "" if pd.isna(published) else cell_text(published, style)
    return cell_html(text, mark=mark, left=left, beside=beside)


def _three_digits(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
