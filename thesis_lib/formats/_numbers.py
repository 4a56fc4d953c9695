"""Numbers as people spell them. A cell has one reading for each decimal mark, and may lack either."""

import math
import re

from thesis_lib.formats._cells import Cell

MARKS = (".", ",")

_PLAIN_SIGNS = str.maketrans("−–－．，\u00a0\u202f\u2009’", "---.,   '")
_CURRENCY = re.compile(r"^([-+]?)[$€£] ?| ?(?:[$€£]|Kč)$")
_MISSING = re.compile(
    r"#[A-Z/0]{3,}[!?]|(?-i:#[A-Z/0]{3,})|#{2,}|[-–—?.]*|#?n/?a|n/e|nan|null|none|[-+]?inf(?:inity)?",
    re.IGNORECASE,
)


_MULTIPLES = {"K": 1e3, "M": 1e6, "B": 1e9, "T": 1e12}


class MissingCode(str):
    """A cell with a word that the user has listed as standing for a missing value."""


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    whole = rf"\d+|(?![0０])\d{{1,3}}(?:[{other} ']\d{{3}})+"
    return re.compile(rf"[-+]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PYTHON = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


def read_number(cell: Cell, mark: str) -> float | None:
    """The finite value of a cell if `mark` is the decimal mark, or None if it then has none."""
    if not isinstance(cell, str):
        return cell if isinstance(cell, float) and math.isfinite(cell) else None
    scale = 1
    if not _PATTERNS[mark].fullmatch(cell):
        cell = _CURRENCY.sub(r"\1", cell.translate(_PLAIN_SIGNS))
        if cell.endswith("%"):
            cell, scale = cell[:-1].rstrip(), 100
        if not _PATTERNS[mark].fullmatch(cell):
            return None
    value = float(cell.translate(_TO_PYTHON[mark])) / scale
    return value if math.isfinite(value) else None


def read_volume(cell: Cell, mark: str) -> float | None:
    """Like `read_number`, for a traded volume, which may be abbreviated as in 850.3K or 1.2M."""
    if isinstance(cell, str) and cell[-1:] in _MULTIPLES:
        value = read_number(cell[:-1].rstrip(), mark)
        return None if value is None else round(value * _MULTIPLES[cell[-1]], 3)
    return read_number(cell, mark)


def is_number(cell: Cell) -> bool:
    return any(read_number(cell, mark) is not None for mark in MARKS)


def is_missing(cell: Cell) -> bool:
    """Whether a cell stands where a number should: empty, n/a, a spreadsheet's error and the like."""
    return isinstance(cell, MissingCode) or (isinstance(cell, str) and _MISSING.fullmatch(cell) is not None)


def shown_mark(cell: Cell) -> str | None:
    """The decimal mark that a cell proves: 1,5 and 1.234,5 prove a comma; 15 and 1,234 prove nothing."""
    marks = [mark for mark in MARKS if read_number(cell, mark) is not None]
    return marks[0] if len(marks) == 1 else None
