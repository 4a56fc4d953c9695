"""The time file: which rows and columns of the core belong to the second stage."""

from dataclasses import dataclass
from pathlib import Path

from thesis_lib.formats.smps.core import Core
from thesis_lib.formats.smps.text import Line, Names, Section, parse

KEYWORDS = ("TIME", "PERIODS", "ROWS", "COLUMNS", "NAME")


@dataclass(frozen=True)
class Periods:
    names: Names
    row_is_second: list[bool]
    column_is_second: list[bool]


def read_periods(path: Path, core: Core) -> Periods:
    return parse(path, KEYWORDS, lambda sections: _interpret(sections, core))


def _interpret(sections: list[Section], core: Core) -> Periods:
    def lines(keyword: str) -> list[Line]:
        return [line for section in sections if section.keyword == keyword for line in section.lines]

    periods, explicit = lines("PERIODS"), any(section.keyword in ("ROWS", "COLUMNS") for section in sections)
    names = Names()
    for line in periods:
        line.expect(*(([1, 3], "period") if explicit else ([3], "column row period")))
        if line.fields[-1] in names:
            raise line.error(f"the period {line.fields[-1]!r} is defined twice. Rename one.")
        names.add(line.fields[-1])
    if len(periods) != 2:
        count = {0: "no stages", 1: "one stage", 3: "three stages"}.get(
            len(periods), f"{len(periods)} stages"
        )
        place = periods[2] if len(periods) > 2 else sections[-1].header
        raise place.error(f"the problem has {count}. Only two-stage problems are supported.")

    if explicit:
        free = {row for row, kind in enumerate(core.row_types) if kind == "N"}
        rows = _listed(lines("ROWS"), core.rows, "row", names, free, periods[1])
        columns = _listed(lines("COLUMNS"), core.columns, "column", names, set(), periods[1])
    else:
        column = [core.columns.require(line.fields[0], "column", line) for line in periods]
        row = [core.rows.require(line.fields[1], "row", line) for line in periods]
        if column[1] <= column[0] or (row[1] < row[0] and core.row_types[row[0]] != "N"):
            raise periods[1].error("the second period must start after the first, in the core file's order.")
        rows = [index >= row[1] for index in range(len(core.rows))]
        columns = [index >= column[1] for index in range(len(core.columns))]
    if all(columns) or not any(columns):
        raise periods[1].error("one of the periods has no columns. Give each at least one.")
    for (i, j), value in core.entries.items():
        if columns[j] and not rows[i] and value and core.row_types[i] != "N":
            raise periods[1].error(
                f"the first-stage row {list(core.rows)[i]!r} contains the second-stage column "
                f"{list(core.columns)[j]!r}. Move the row to the second period."
            )
    return Periods(names, rows, columns)


def _listed(
    lines: list[Line], names: Names, kind: str, periods: Names, optional: set[int], place: Line
) -> list[bool]:
    """The explicit format names the period of each row or column."""
    found: dict[int, int] = {}
    for line in lines:
        line.expect([2], f"{kind} period")
        period = periods.find(line.fields[1])
        if period is None:
            raise line.error(f"unknown period {line.fields[1][:40]!r}. Use {' or '.join(periods)}.")
        if found.setdefault(names.require(line.fields[0], kind, line), period) != period:
            raise line.error(f"the {kind} {line.fields[0]!r} is in both periods. Keep one.")
    for name, index in names.items():
        if index not in found and index not in optional:
            raise place.error(f"the {kind} {name!r} has no period. Add it to the section {kind.upper()}S.")
    return [found.get(index) == 1 for index in range(len(names))]
