"""The pages of docs/, and their order in the sidebar."""

import re
import shutil
from pathlib import Path

from compendium.book.links import relinked
from thesis_lib._base.files import write_text

_NUMBER_AND_UNIT = re.compile(r"(?<=\d) (?=(?:s|ms|MB|GB) \|)")  # at the end of a table's cell


def write(root: Path, source: Path, pages: Path) -> list[str]:
    """Write the sources, and return the pages for the sidebar, in the order in which the README names them.

    The pages of a folder go under the page of the same name, where there is one.
    """
    docs = root / "docs"
    shutil.copytree(docs, source / "docs")
    names = {page: page.relative_to(root).with_suffix("").as_posix() for page in sorted(docs.rglob("*.md"))}
    nested = {page for page in names if page.parent.with_suffix(".md") in names}
    for page, name in names.items():
        text = relinked(page.read_text("utf-8"), page.parent, root, pages)
        text = _NUMBER_AND_UNIT.sub("\N{NO-BREAK SPACE}", text)
        if children := [
            f"/{names[child]}" for child in sorted(nested) if child.parent == page.with_suffix("")
        ]:
            text += toctree(children)
        write_text(source / f"{name}.md", text)
    readme = (root / "README.md").read_text("utf-8")
    top = [name for page, name in names.items() if page not in nested]
    return sorted(
        top, key=lambda name: readme.rindex(f"{name}.md") if f"{name}.md" in readme else len(readme)
    )


def toctree(names: list[str], caption: str = "") -> str:
    options = [":hidden:", *([f":caption: {caption}"] if caption else [])]
    return "\n".join(["", "```{toctree}", *options, "", *names, "```", ""])
