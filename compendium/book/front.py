"""The front page, and the page of all claims. Every verdict and count on them comes from the records."""

from collections import Counter
from html import escape
from pathlib import Path

import pandas as pd

from compendium.book.chapters import Chapter, colour_verdicts, download
from compendium.counts import seeds_file, seeds_sentence, verdicts_sentence
from thesis_lib.report.claims import DIFFERS, FAILS_ON_STAND_IN, VERDICTS, claims_html
from thesis_lib.report.html_tables import table_html

EDITIONS = {
    "quick": "This is the quick run, in which slow experiments are smaller than the thesis's.",
    "paper": "This run has the thesis's sizes.",
    "published": "This is the published run, at the thesis's sizes.",
}
FINDINGS = {
    "01": "Sampling and decomposition make stochastic programs tractable.",
    "02": "A warm-start cut and bunches of scenarios speed up Benders decomposition.",
    "03": "Transfer stations lower the cost of moving a country's waste.",
    "04": "Pooling and greedy discarding solve a chance constraint from samples.",
    "04b": "That matches a tuned Bernstein bound, with no distribution given.",
    "04c": "It works for nonlinear and joint constraints too.",
    "05": "Removing scenarios gives the cheapest beam for a given risk.",
}


def front_page(chapters: list[Chapter], edition: str) -> str:
    claims = [claim for chapter in chapters for claim in chapter.record.claims]
    rows = [
        _summary(chapter) for chapter in chapters if _number(chapter) in FINDINGS or chapter.record.claims
    ]
    failures = [
        f'<li><a href="claims.html#{chapter.name}">{escape(claim.where)}</a>: '
        f"{escape(claim.statement.rstrip('.'))}. "
        f"<i>Thesis: {escape(claim.thesis)}. Here: {escape(claim.ours)}.</i></li>"
        for chapter in chapters
        for claim in chapter.record.claims
        if claim.verdict in (DIFFERS, FAILS_ON_STAND_IN)
    ]
    start = " New here? Take the [tutorial](tutorial)." if any(c.name == "tutorial" for c in chapters) else ""
    return f"""---
html_theme.sidebar_secondary.remove: true
---
# Decomposition in stochastic convex optimization

J. Kůdela's doctoral thesis (Brno, 2019), computed again with the Python library `thesis_lib`.
{EDITIONS[edition]} {verdicts_sentence(claims)}{start}

<table class="front"><tr><th>What the thesis found</th><th>Our <a href="claims.html">verdicts</a></th></tr>
{"".join(rows)}</table>

## What does not hold here

{raw(f'<ul class="failures">{"".join(failures)}</ul>') if failures else "No claim that was tested failed."}
"""


def claims_page(chapters: list[Chapter], root: Path, edition: str, pages: Path) -> str:
    thesis = root / "data" / "thesis"
    parts = [
        "# Claims and corrections",
        f"{EDITIONS[edition]} Each verdict is computed by the test beside it. "
        "[Reproducing the thesis](docs/reproducing.md#verdicts) says what the verdicts mean.",
        "## Tables and figures of the thesis",
        raw(_index(chapters, pd.read_csv(thesis / "contents.csv"))),
    ]
    for chapter in chapters:
        if chapter.record.claims:
            table = colour_verdicts(claims_html(chapter.record.claims))
            parts += [f"## [{chapter.title}]({chapter.name})", _scrolling(table, chapter.name)]
    seeds = [path for profile in (edition, "quick") if (path := seeds_file(root, profile)).exists()]
    if seeds:
        counted = pd.read_csv(seeds[0], dtype={"where": str})
        verdicts = counted.drop(columns=["where", "statement"])
        varying = counted[(verdicts > 0).sum(axis=1) > 1].loc[:, lambda rows: (rows != 0).any()]
        link = download(seeds[0], "tables", pages, "Download the verdicts of every claim")
        parts += ["## Other seeds", seeds_sentence(seeds[0]), raw(f'<p class="aside">{link}</p>')]
        if len(varying):
            parts.append(
                _scrolling(table_html(varying, "The number of seeds that gave each verdict.", {}, ()))
            )
    corrections = table_html(pd.read_csv(thesis / "corrections.csv", dtype=str), "", {}, ())
    return "\n\n".join([*parts, "## Corrections to the thesis", _scrolling(corrections)]) + "\n"


def raw(html: str) -> str:
    """HTML that Markdown leaves alone, whatever the text in it."""
    return "```{raw} html\n" + html.replace("`", "&#96;") + "\n```"


def _scrolling(table: str, anchor: str = "") -> str:
    return raw(f'<div class="scrolling"{anchor and f" id={anchor!r}"}>{table}</div>')


def _number(chapter: Chapter) -> str:
    return chapter.name.partition("_")[0]


def _summary(chapter: Chapter) -> str:
    counts = Counter(claim.verdict for claim in chapter.record.claims)
    verdicts = [
        f'<b class="{name.split()[0]}">{name}:&nbsp;{counts[name]}</b>' for name in VERDICTS if counts[name]
    ]
    number = _number(chapter)
    finding = escape(FINDINGS.get(number, chapter.title.partition(" ")[2]))
    link = f'<a href="{chapter.name}.html">Chapter {number.lstrip("0")}</a>'
    return f"<tr><td>{link}. {finding}</td><td>{' '.join(verdicts) or 'not run'}</td></tr>"


def _index(chapters: list[Chapter], contents: pd.DataFrame) -> str:
    places = {
        output.number: f"{chapter.name}.html#{output.path.stem}"
        for chapter in chapters
        for output in chapter.record.outputs
    }
    lines = []
    for row in contents.itertuples():
        for word, count in (("Table", row.tables), ("Figure", row.figures)):
            numbers = [f"{row.chapter}.{i + 1}" for i in range(count)]
            items = [
                f'<a href="{places[f"{word} {n}"]}">{n}</a>' if f"{word} {n}" in places else f"{n} (not run)"
                for n in numbers
            ]
            if items:
                lines.append(f"<li>Chapter {row.chapter}, {word.lower()}s: {', '.join(items)}</li>")
    return f"<ul>{''.join(lines)}</ul>"
