"""The core file: one scenario's whole program, in MPS format or in LP format, which HiGHS parses."""

import math
import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy import sparse

from thesis_lib._engine.solvers.lp_format import read_lp
from thesis_lib.formats.smps.text import Line, NameIndex, Section, lines_of, parse, read_text, to_number

KEYWORDS = ("NAME", "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", "OBJSENSE", "OBJNAME")
SENSES = {
    "MIN": False,
    "MINIMIZE": False,
    "MINIMISE": False,
    "MAX": True,
    "MAXIMIZE": True,
    "MAXIMISE": True,
}
_BOUNDS_WITH_VALUE = ("UP", "LO", "FX", "LI", "UI", "SC", "SI", "LC")
_BOUNDS_WITHOUT_VALUE = ("FR", "MI", "PL", "BV")
_COMMENT = re.compile(r"\\.*")
_OPENING = re.compile(r"\s*(?:min|max)(?:imi[sz]e|imum)?\b(?:\s+([^\s:]+)\s*:)?", re.IGNORECASE)


@dataclass
class CoreFile:
    """What a core file says. Rows of type N count as rows here, the objective among them."""

    maximize: bool = False
    objective: int = 0
    rows: NameIndex = field(default_factory=NameIndex)
    row_types: list[str] = field(default_factory=list)
    columns: NameIndex = field(default_factory=NameIndex)
    entries: dict[tuple[int, int], float] = field(default_factory=dict)
    rhs: dict[int, float] = field(default_factory=dict)
    ranges: dict[int, float] = field(default_factory=dict)
    lower: dict[int, float] = field(default_factory=dict)
    upper: dict[int, float] = field(default_factory=dict)
    integer: set[int] = field(default_factory=set)
    semicontinuous: dict[int, Line] = field(default_factory=dict)  # with the line that says so
    vector_names: dict[str, str] = field(default_factory=dict)  # by section, in upper case
    is_ordered: bool = True  # whether the file's author chose the order of the columns

    def row_bounds(self, row: int) -> tuple[float, float]:
        kind, rhs = self.row_types[row], self.rhs.get(row, 0.0)
        width = self.ranges.get(row, 0.0 if kind == "E" else math.inf)
        if kind == "L" or (kind == "E" and width < 0):
            return (rhs - abs(width) if math.isfinite(rhs) else -math.inf), rhs
        return rhs, (rhs + abs(width) if math.isfinite(rhs) else math.inf)

    def bounds(self, column: int) -> tuple[float, float]:
        return self.lower.get(column, 0.0), self.upper.get(column, math.inf)

    def matrix(self) -> sparse.csr_array:
        index = np.array(list(self.entries), dtype=np.intp).reshape(-1, 2).T
        matrix = sparse.csr_array(
            (list(self.entries.values()), index), shape=(len(self.rows), len(self.columns))
        )
        matrix.eliminate_zeros()
        return matrix


def read_core(path: Path) -> CoreFile:
    """The format is told by the first word, not by the extension."""
    text = read_text(path)
    is_lp = _OPENING.match(_COMMENT.sub("", text[:1_000_000]))
    return _read_lp_core(path, text) if is_lp else parse(path, text, KEYWORDS, _interpret)


def _interpret(sections: list[Section]) -> CoreFile:
    core = CoreFile()
    _read_rows(core, lines_of(sections, "ROWS"))
    if "N" not in core.row_types:
        raise sections[0].header.error("there is no objective. Add a row of type N to the section ROWS.")
    core.objective = core.row_types.index("N")
    for section in sections:
        if section.keyword in ("OBJSENSE", "OBJNAME"):
            _read_objective(core, section)
    _read_columns(core, lines_of(sections, "COLUMNS"))
    if not core.columns:
        raise sections[-1].header.error("there are no variables. Add the section COLUMNS.")
    _read_vector(core, "RHS", lines_of(sections, "RHS"), core.rhs)
    _read_vector(core, "RANGES", lines_of(sections, "RANGES"), core.ranges)
    marked = set(core.integer)
    _read_bounds(core, lines_of(sections, "BOUNDS"))
    core.upper.update(dict.fromkeys(marked - core.lower.keys() - core.upper.keys(), 1.0))
    return core


def _read_rows(core: CoreFile, lines: list[Line]) -> None:
    for line in lines:
        line.expect([2], "type row")
        kind, name = line.fields[0].upper(), line.fields[1]
        if kind not in ("N", "L", "G", "E"):
            raise line.error(f"unknown row type {kind[:40]!r}. Use N, L, G or E.")
        if name in core.rows:
            raise line.error(f"the row {name!r} is defined twice. Rename one.")
        core.rows.add(name)
        core.row_types.append(kind)


def _read_objective(core: CoreFile, section: Section) -> None:
    words = section.header.fields[1:] + [word for line in section.lines for word in line.fields]
    if section.keyword == "OBJSENSE":
        if len(words) != 1 or words[0].upper() not in SENSES:
            raise section.header.error("OBJSENSE must be followed by MIN or MAX.")
        core.maximize = SENSES[words[0].upper()]
        return
    core.objective = core.rows.require(" ".join(words), "row", section.header)
    if core.row_types[core.objective] != "N":
        raise section.header.error("OBJNAME must name a row of type N.")


def _read_columns(core: CoreFile, lines: list[Line]) -> None:
    whole = False
    for line in lines:
        fields = line.fields
        if (
            len(fields) in (2, 3)
            and fields[-2].strip("'\"").upper() == "MARKER"
            and fields[-2] not in core.rows
        ):
            marker = fields[-1].strip("'\"").upper()
            if marker not in ("INTORG", "INTEND"):
                raise line.error(f"the marker {marker[:40]!r} is not supported, only INTORG and INTEND.")
            whole = marker == "INTORG"
            continue
        line.expect([3, 5], "column row value [row value]")
        column = core.columns.add(fields[0])
        if whole:
            core.integer.add(column)
        for name, text in zip(fields[1::2], fields[2::2], strict=True):
            value = line.number(text)
            if core.entries.setdefault((core.rows.require(name, "row", line), column), value) != value:
                raise line.error(f"the column {fields[0]!r} has two values in the row {name!r}. Keep one.")


def _is_first_vector(core: CoreFile, keyword: str, name: str, line: Line, skipped: set[str]) -> bool:
    """A section may hold several named vectors. The format says that the first one counts."""
    if not name or core.vector_names.setdefault(keyword, name.upper()) == name.upper():
        return True
    if name not in skipped:
        skipped.add(name)
        line.warn(f"only the first vector of {keyword} is used, so {name!r} is ignored.")
    return False


def _read_vector(core: CoreFile, keyword: str, lines: list[Line], values: dict[int, float]) -> None:
    skipped: set[str] = set()
    for line in lines:
        line.expect([2, 3, 4, 5], "[name] row value [row value]")
        name, *pairs = line.fields if len(line.fields) % 2 else ["", *line.fields]
        items = [
            (core.rows.require(row, "row", line), line.bound(text))
            for row, text in zip(pairs[::2], pairs[1::2], strict=True)
        ]
        if not _is_first_vector(core, keyword, name, line, skipped):
            continue
        for row, value in items:
            lifts_the_row = (core.row_types[row], value) in (("L", math.inf), ("G", -math.inf))
            if keyword == "RHS" and math.isinf(value) and not lifts_the_row:
                raise line.error("this right-hand side cannot be infinite. Give a finite number.")
            if values.setdefault(row, value) != value:
                raise line.error(f"the row {list(core.rows)[row]!r} has two values in {keyword}. Keep one.")


def _read_bounds(core: CoreFile, lines: list[Line]) -> None:
    skipped: set[str] = set()
    negative: dict[int, Line] = {}
    semi_values: dict[int, float] = {}
    for line in lines:
        line.expect([2, 3, 4], "type [name] column [value]")
        kind, names, value = line.fields[0].upper(), line.fields[1:], 0.0
        if kind in ("SC", "SI") and names[-1] in core.columns and to_number(names[-1]) is None:
            value = math.inf
        elif kind in _BOUNDS_WITH_VALUE:
            line.expect([3, 4], f"{kind} [name] column value")
            value = line.bound(names.pop())
        elif kind not in _BOUNDS_WITHOUT_VALUE:
            known = ", ".join(_BOUNDS_WITH_VALUE + _BOUNDS_WITHOUT_VALUE)
            raise line.error(f"unknown bound type {kind[:40]!r}. Use one of {known}.")
        elif len(names) == 3 or (
            names[1:] and names[1] not in core.columns and to_number(names[1]) is not None
        ):
            names.pop()  # some writers add a value that means nothing
        column = core.columns.require(names[-1], "column", line)
        if _is_first_vector(core, "BOUNDS", names[0] if len(names) == 2 else "", line, skipped):
            _set_bound(core, kind, column, value, line)
            if kind in ("SC", "SI"):
                semi_values[column] = value
            if kind in ("UP", "UI") and value < 0:
                negative[column] = line
    for column, value in semi_values.items():
        _bound_semicontinuous(core, column, value)
    for column, line in negative.items():
        if column not in core.lower:
            line.warn(
                "a negative upper bound and no lower bound: the lower bound is taken as minus infinity."
            )
            core.lower[column] = -math.inf


def _set_bound(core: CoreFile, kind: str, column: int, value: float, line: Line) -> None:
    lower = (
        value if kind in ("LO", "LI", "LC", "FX") else {"FR": -math.inf, "MI": -math.inf, "BV": 0.0}.get(kind)
    )
    upper = {"UP": value, "UI": value, "FX": value, "FR": math.inf, "PL": math.inf, "BV": 1.0}.get(kind)
    if lower == math.inf or (value == -math.inf and lower != value):
        raise line.error("no number satisfies this infinite bound. Give a finite one.")
    if lower is not None:
        core.lower[column] = lower
    if upper is not None:
        core.upper[column] = upper
    if kind in ("LI", "UI", "BV", "SI"):
        core.integer.add(column)
    if kind in ("SC", "SI", "LC"):
        core.semicontinuous[column] = line


def _bound_semicontinuous(core: CoreFile, column: int, value: float) -> None:
    """The value on an SC line is the upper bound, unless only a larger upper bound stands beside it."""
    upper = core.upper.get(column, math.inf)
    if column not in core.lower and 0 < value < upper < math.inf:
        core.semicontinuous[column].warn(
            f"the column has the upper bound {upper:g} and no lower one, so {value:g} is taken as the lower."
        )
        core.lower[column] = value
    else:
        core.upper[column] = min(value, upper)


def _read_lp_core(path: Path, text: str) -> CoreFile:
    """The objective becomes the first row, under its own name or "obj"."""
    bare = _COMMENT.sub("", text)
    last = Line(path, bare.rstrip().count("\n") + 1, [])
    if bare.rsplit(maxsplit=1)[-1].lower() != "end":
        raise last.error("the file ends without End, so it may be truncated. Get a complete copy.")
    lp, opening = read_lp(text, str(path)), _OPENING.match(bare)
    core = CoreFile(maximize=lp.maximize, integer=lp.integer, is_ordered=False)
    for name in ((opening and opening[1]) or "obj", *lp.row_names):
        core.rows.add(name)
    if len(core.rows) != len(lp.row_bounds) + 1:
        raise last.error("two rows, or a row and the objective, have the same name. Rename one.")
    core.row_types, core.rhs[0] = ["N"], -lp.offset
    for row, (lower, upper) in enumerate(lp.row_bounds, 1):
        kind = "E" if lower == upper else "L" if lower == -math.inf else "G"
        core.row_types.append(kind)
        core.rhs[row] = upper if kind == "L" else lower
        if kind == "G" and upper < math.inf:
            core.ranges[row] = upper - lower
    for column, name in enumerate(lp.column_names):
        core.columns.add(name)
        core.entries[0, column] = lp.cost[column]
        core.lower[column], core.upper[column] = lp.column_bounds[column]
    places = zip((lp.matrix.row + 1).tolist(), lp.matrix.col.tolist(), strict=True)
    core.entries.update(zip(places, lp.matrix.data.tolist(), strict=True))
    core.semicontinuous = dict.fromkeys(lp.semicontinuous, last)
    # As in an MPS file, a default is no bound that the file sets.
    core.lower = {column: value for column, value in core.lower.items() if value != 0}
    core.upper = {column: value for column, value in core.upper.items() if value != math.inf}
    return core
