"""Small tables for terminals and notebooks, in which users' text stays text."""

from collections.abc import Iterable, Mapping
from html import escape

# Keeps MathJax from reading the dollar signs in names as mathematics.
VERBATIM = "tex2jax_ignore mathjax_ignore"


def summary_html(title: str, rows: Mapping[str, object]) -> str:
    left = 'style="text-align:left"'
    body = "".join(
        f"<tr><th {left}>{escape(name)}</th><td {left}>{escape(str(value))}</td></tr>"
        for name, value in rows.items()
    )
    return f'<table class="{VERBATIM}"><caption {left}>{escape(title)}</caption>{body}</table>'


def summary_text(title: str, rows: Mapping[str, object]) -> str:
    width = max(map(len, rows), default=0)
    return "\n".join([title, *(f"  {name:<{width}}  {value}" for name, value in rows.items())])


def seconds(duration: float) -> str:
    """A duration in the one form that the check of the notebooks masks."""
    return f"{duration:,.0f} s" if duration >= 100 else f"{duration:.3g} s"


def abridged(items: Iterable[object], most: int = 8) -> str:
    names = [str(item) for item in items]
    rest = f", and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest if names else "none"
