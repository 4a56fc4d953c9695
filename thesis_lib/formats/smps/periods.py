"""The time file: which rows and columns of the core belong to the second stage."""

from dataclasses import dataclass
from pathlib import Path

from thesis_lib.formats.smps.core import CoreFile
from thesis_lib.formats.smps.text import Line, NameIndex, Section, lines_of, parse, read_text

KEYWORDS = ("TIME", "PERIODS", "ROWS", "COLUMNS", "NAME")


@dataclass(frozen=True)
class Periods:
    names: NameIndex
    row_is_second: list[bool]
    column_is_second: list[bool]


def add_row(core: CoreFile, periods: Periods, kind: str, column: int, role: str) -> int:
    """A new row with a 1 in one column, in that column's stage. It is named for the column and its role."""
    name = f"{list(core.columns)[column]} {role}"
    while name in core.rows:
        name += "'"
    row = core.rows.add(name)
    core.row_types.append(kind)
    periods.row_is_second.append(periods.column_is_second[column])
    core.entries[row, column] = 1.0
    return row


def read_periods(path: Path, core: CoreFile) -> Periods:
    return parse(path, read_text(path), KEYWORDS, lambda sections: _interpret(sections, core))


def _interpret(sections: list[Section], core: CoreFile) -> Periods:
    periods = lines_of(sections, "PERIODS")
    explicit = any(section.keyword in ("ROWS", "COLUMNS") for section in sections)
    names = NameIndex()
    for line in periods:
        has_start = len(line.fields) > 2 and (not explicit or core.columns.find(line.fields[0]) is not None)
        if not (has_start or explicit):
            line.expect([], "column row period")
        name = _period(line.fields[2:] if has_start else line.fields)
        if name in names:
            raise line.error(f"the period {name[:40]!r} is defined twice. Rename one.")
        names.add(name)
    if len(periods) != 2:
        count = {0: "no stages", 1: "one stage", 3: "three stages"}.get(
            len(periods), f"{len(periods)} stages"
        )
        place = periods[2] if len(periods) > 2 else sections[-1].header
        raise place.error(f"the problem has {count}. Only two-stage problems are supported.")

    if explicit:
        free = {row for row, kind in enumerate(core.row_types) if kind == "N"}
        rows = _listed(lines_of(sections, "ROWS"), core.rows, "row", names, free, periods[1])
        columns = _listed(lines_of(sections, "COLUMNS"), core.columns, "column", names, set(), periods[1])
    else:
        column = [core.columns.require(line.fields[0], "column", line) for line in periods]
        row = [core.rows.require(line.fields[1], "row", line) for line in periods]
        if column[1] <= column[0] or (row[1] < row[0] and core.row_types[row[0]] != "N"):
            raise periods[1].error("the second period must start after the first, in the core file's order.")
        rows = [index >= row[1] for index in range(len(core.rows))]
        columns = [index >= column[1] for index in range(len(core.columns))]
        if not core.is_ordered:
            _move_up_costless(core, rows, columns)
    if all(columns) or not any(columns):
        raise periods[1].error("one of the periods has no columns. Give each at least one.")
    for (i, j), value in core.entries.items():
        if columns[j] and not rows[i] and value and core.row_types[i] != "N":
            raise periods[1].error(
                f"the first-stage row {list(core.rows)[i]!r} contains the second-stage column "
                f"{list(core.columns)[j]!r}. Move the row to the second period."
            )
    return Periods(names, rows, columns)


def _period(fields: list[str]) -> str:
    """A period's name is the rest of its line, so it may have spaces."""
    return " ".join(word for field in fields for word in field.split())


def _move_up_costless(core: CoreFile, rows: list[bool], columns: list[bool]) -> None:
    """LP format numbers a column without a cost late. If a first-stage row has it, it is of that stage."""
    for (i, j), value in core.entries.items():
        if value and not rows[i] and i != core.objective and not core.entries[core.objective, j]:
            columns[j] = False


def _listed(
    lines: list[Line], names: NameIndex, kind: str, periods: NameIndex, optional: set[int], place: Line
) -> list[bool]:
    """The explicit format names the period of each row or column."""
    found: dict[int, int] = {}
    for line in lines:
        if len(line.fields) < 2:
            line.expect([], f"{kind} period")
        period = periods.find(name := _period(line.fields[1:]))
        if period is None:
            raise line.error(f"unknown period {name[:40]!r}. Use {' or '.join(periods)}.")
        if found.setdefault(names.require(line.fields[0], kind, line), period) != period:
            raise line.error(f"the {kind} {line.fields[0]!r} is in both periods. Keep one.")
    for name, index in names.items():
        if index not in found and index not in optional:
            raise place.error(f"the {kind} {name!r} has no period. Add it to the section {kind.upper()}S.")
    return [found.get(index) == 1 for index in range(len(names))]
