"""A notebook as a page: its plotting code and solutions folded, and a download for it and for each table."""

import base64
import re
import shutil
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import Any

import nbformat
import pandas as pd
from nbformat.v4 import new_code_cell, new_output

from compendium.book.links import relinked
from compendium.records import Output, Record, read_record
from thesis_lib._base.files import write_text
from thesis_lib.report.claims import VERDICTS, claims_html
from thesis_lib.report.html_tables import table_html

_ANCHOR = re.compile(r'<(?:a|p) id="((?:table|fig)_[\w-]+)"')
_FOLDED = re.compile(r"plt\.subplots\(|report\.figure\(|\bclaim\(")
_QUICK = "This page shows the quick run that is committed with the notebook."
_PUBLISHED = (
    "The tables, figures and claims are those of the published run at full size. Whatever else a cell "
    "prints comes from the quick run, and is marked so."
)


@dataclass(frozen=True)
class Chapter:
    name: str
    notebook: Any
    file: Path  # to download
    record: Record  # empty if the notebook has not run for this edition
    note: str = ""

    @property
    def title(self) -> str:
        heading = self.notebook.cells[0].source.partition("\n")[0].lstrip("# ")
        if number := re.match(r"0?(\d+[a-z]?)_", self.name):
            return f"{number[1]}. {re.sub(r'^Chapter .*?: ', '', heading)}"
        return str(heading)


def load(source: Path, root: Path, edition: str) -> Chapter:
    """The notebook with this edition's outputs, or else as it is committed."""
    name, executed = source.stem, root / "reports" / edition / source.name
    if edition == "published" and (path := root / "figures" / "paper" / f"{name}.json").exists():
        notebook, record = nbformat.read(source, as_version=4), read_record(path)
        _show_published(notebook, record, root)
        return Chapter(name, notebook, source, record, _PUBLISHED)
    if edition != "published" and executed.exists():
        notebook = nbformat.read(executed, as_version=4)
        path = root / notebook.metadata.get("figures", f"figures/{edition}") / f"{name}.json"
        if path.exists():
            return Chapter(name, notebook, executed, read_record(path))
    return Chapter(name, nbformat.read(source, as_version=4), source, Record([], []), _QUICK)


def write(chapter: Chapter, root: Path, source: Path, pages: Path) -> None:
    """Write the page's source, and put its downloads among the pages."""
    notebook = nbformat.from_dict(chapter.notebook)
    tables = {
        output.path.stem: output.path for output in chapter.record.outputs if output.path.suffix == ".csv"
    }
    link = download(chapter.file, "notebooks", pages, "Download this notebook")
    text = notebook.cells[0].source.partition("\n")[2]
    notebook.cells[0].source = f'# {chapter.title}\n\n<p class="aside">{link}. {chapter.note}</p>\n\n{text}'
    notebook.metadata = {"kernelspec": notebook.metadata["kernelspec"], "language_info": {"name": "python"}}
    for cell in notebook.cells:
        cell.metadata = _folding(cell)
        if cell.cell_type == "markdown":
            cell.source = relinked(cell.source, root / "notebooks", root, pages)
        outputs = []
        for output in cell.get("outputs", []):
            if "text/html" in output.get("data", {}):
                output.data["text/html"] = colour_verdicts(output.data["text/html"])
            outputs.append(output)
            if table := tables.get(_anchor(output)):
                outputs.append(_html(f'<p class="aside">{download(table, "tables", pages, table.name)}</p>'))
        if outputs:
            cell.outputs = outputs
    write_text(source / f"{chapter.name}.ipynb", nbformat.writes(nbformat.from_dict(notebook)))


def download(file: Path, folder: str, pages: Path, text: str) -> str:
    """Copy a file among the pages, and return a link to it."""
    (pages / folder).mkdir(parents=True, exist_ok=True)
    shutil.copyfile(file, pages / folder / file.name)
    return f'<a href="{folder}/{escape(file.name)}" download>{escape(text)}</a>'


def colour_verdicts(html: str) -> str:
    cell = rf'(<td[^>]*>(?:<span class="timing">)?)({"|".join(VERDICTS)})(?=[:<])'
    return re.sub(cell, lambda found: f'{found[1]}<b class="{found[2].split()[0]}">{found[2]}</b>', html)


def _folding(cell: Any) -> dict[str, Any]:
    if "solution" in cell.metadata.get("tags", []):
        prompts = {"code_prompt_show": "Show the solution", "code_prompt_hide": "Hide the solution"}
        return {"tags": ["hide-cell"], "mystnb": prompts}
    return {"tags": ["hide-input"]} if cell.cell_type == "code" and _FOLDED.search(cell.source) else {}


def _show_published(notebook: Any, record: Record, root: Path) -> None:
    """Put each published table and figure in the place of the quick one, and any others at the end."""
    waiting = {output.path.stem: output for output in record.outputs}
    for cell in notebook.cells:
        shown: list[Any] = []
        quick: list[Any] = []
        for output in cell.get("outputs", []):
            if published := waiting.pop(_anchor(output), None):
                if published.path.suffix == ".png":
                    quick.pop()  # The anchor is in the caption, which follows the image.
                shown += _marked(quick) + _rendered(published, root)
                quick = []
            elif output.get("data", {}).get("text/plain") == "Claims":
                shown.append(_html(claims_html(record.claims, "Claims, at the paper profile")))
            else:
                quick.append(output)
        if cell.cell_type == "code":
            cell.outputs = shown + _marked(quick)
    if waiting:
        outputs = [part for output in waiting.values() for part in _rendered(output, root)]
        notebook.cells.append(new_code_cell("# Further outputs of the published run", outputs=outputs))


def _marked(outputs: list[Any]) -> list[Any]:
    return [_html('<p class="aside">From the quick run:</p>'), *outputs] if outputs else []


def _rendered(output: Output, root: Path) -> list[Any]:
    anchor, title = output.path.stem, escape(output.title)
    if output.path.suffix == ".png":
        image = {"image/png": base64.b64encode(output.path.read_bytes()).decode()}
        return [
            new_output("display_data", image, metadata={"image/png": {"alt": title}}),
            _html(f'<p id="{anchor}" class="caption">{title}</p>'),
        ]
    table = pd.read_csv(output.path)
    parts = [_html(f'<a id="{anchor}"></a>' + (output.html or table_html(table, output.title, {}, ())))]
    theirs = root / "data" / "thesis" / output.path.name
    if theirs.exists() and not any("thesis" in name for name in table):
        parts.append(_html(table_html(pd.read_csv(theirs), f"{output.number} of the thesis.", {}, ())))
    return parts


def _anchor(output: Any) -> str:
    found = _ANCHOR.match(output.get("data", {}).get("text/html", ""))
    return found[1] if found else ""


def _html(text: str) -> Any:
    return new_output("display_data", {"text/html": text})
