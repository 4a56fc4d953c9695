"""The library's docstrings, as Markdown."""

import re
from textwrap import dedent

_HEADING = re.compile(r"(?:Args|Attributes):\n")
_TERM = re.compile(r"(?m)^(\w+(?:, \w+)*): ")  # as in "gap, time_limit: what they mean"
_INDENTED = re.compile(r"(?m)(?:^ +.*\n?)+")
_CODE_OR_SIGN = re.compile(r"(?s)(`+).*?\1|([*<$\[_])")


def docstring_markdown(text: str) -> str:
    """Terms become a list, other indented lines keep their layout, and mathematics is not read as markup."""
    text = "\n\n".join(map(_paragraph, text.split("\n\n")))
    return _CODE_OR_SIGN.sub(lambda found: f"\\{found[2]}" if found[2] else found[0], text)


def _paragraph(text: str) -> str:
    if heading := _HEADING.match(text):
        text = dedent(text[heading.end() :])
    if not _TERM.match(text):
        return _INDENTED.sub(lambda lines: f"```text\n{dedent(lines[0]).rstrip()}\n```\n", text)
    _, *parts = _TERM.split(text)
    return "\n".join(
        f"- `{'`, `'.join(terms.split(', '))}`: {' '.join(meaning.split())}"
        for terms, meaning in zip(parts[::2], parts[1::2], strict=True)
    )
