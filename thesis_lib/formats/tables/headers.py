"""Finding the tables of a sheet, and their headers, among titles, export details, units and notes.

A sheet may hold several tables, one below another, as the files of Kenneth French's library do.
"""

import re
from collections.abc import Callable, Collection
from dataclasses import replace
from itertools import accumulate, pairwise
from numbers import Integral
from statistics import median_high

from thesis_lib._base.display import abridged
from thesis_lib.errors import InputError
from thesis_lib.formats.tables.sheets import Cell, Row, Sheet
from thesis_lib.formats.tables.spelling import is_date, is_number, is_value, read_number
from thesis_lib.formats.tables.text_table import TextTable, as_name, as_text

DATE_NAME = re.compile(r"(?:\w+ )?(?:date|datum)|dates|datetime|timestamp|day|week|month|year|period")
LABEL_NAME = re.compile(
    r"(?:scenario|sample|case|row)(?: (?:id|no|number))?|id|index|label|name|no|unnamed 0|"
)
_UNIT = re.compile(
    r"[\[(].*[\])]|-"  # anything in brackets, and the dash for none
    r"|\d+[sdnif]|%.*|(?i:yyyy.*|.*yyyy|hh:mm.*)"  # formats, such as 15s or yyyy-mm-dd
    r"|(?:[kcmµ]?[mgsl]|[kMG]?Wh?|[hkM]?Pa|°.?|deg\w*|min|h|t|UTC)[\d²³^]*(?:[/ ].*)?"  # kg, m3/s, degC
)
_SEARCHED_ROWS = 50  # For a header by its names, and for the usual width of the data.


def table_by_names(
    sheet: Sheet, names: Collection[str], key: Callable[[Cell], str], decimal: str | None
) -> TextTable:
    """The table below the first row that holds the most of `names`, compared by `key`."""
    found = [len({key(cell) for cell in row.cells} & set(names)) for row in sheet.rows[:_SEARCHED_ROWS]]
    start = found.index(max(found))
    return TextTable(sheet, sheet.rows[start], sheet.rows[start + 1 :], decimal)


def table_by_shape(sheet: Sheet, header: bool | None, decimal: str | None) -> TextTable:
    """The table whose column names are not known: the header is the fullest row above the first numbers."""
    rows, width = sheet.rows, usual_width(sheet.rows)
    start = next((i for i, row in enumerate(rows) if holds_data(row, width) or _starts_series(rows, i)), None)
    if start is None:
        raise InputError(f"{sheet.name}: no row of numbers was found. Put the data below one header row.")
    if header is False:
        names: list[Cell] = [str(i + 1) for i in range(len(rows[start].cells))]
        return TextTable(sheet, Row(rows[start].number, names), rows[start:], decimal)
    above = [i for i in range(start) if len(rows[i].cells) >= width]
    if above:
        top = _header_position(rows, above, rows[start])
        # Only words are passed over below the header. Anything else is data, however faulty.
        body = next((i for i in range(top + 1, start) if not holds_words(rows[i])), start)
        table = TextTable(sheet, rows[top], rows[body:], decimal)
        _add_levels(
            table,
            rows[block_start(rows, top) : top],
            [row for row in rows[top + 1 : body] if not row.has_hash],
        )
        if len(table.header) > 2 and not table.is_stacked and _follows_names(rows, top):
            table.is_header_in_doubt = not _names_the_dates(rows[top], rows[start])
        return table
    if header or _numbers_are_names(rows[start : start + 2]):
        return TextTable(sheet, rows[start], rows[start + 1 :], decimal)
    raise InputError(
        f"{sheet.name}, row {rows[start].number}: the numbers start with no header as wide as they are above "
        "them. Add a name for every column, or pass header=False (this row is data) or header=True."
    )


def usual_width(rows: list[Row]) -> int:
    last = rows[-_SEARCHED_ROWS:]
    return median_high(len(row.filled) for row in [row for row in last if not holds_words(row)] or last)


def block_start(rows: list[Row], row: int) -> int:
    """The first of the rows that lead to this one with no empty line between them."""
    while row and rows[row - 1].number == rows[row].number - 1:
        row -= 1
    return row


def _header_position(rows: list[Row], candidates: list[int], data: Row) -> int:
    """The last of the rows with the most distinct cells, leaving out comments and rows of units."""

    def annotates_names(i: int) -> bool:
        if not _follows_names(rows, i) or _names_the_dates(rows[i], data):
            return False
        units = [cell for cell in rows[i].filled if _UNIT.fullmatch(as_text(cell))]
        return rows[i].has_hash or 2 * len(units) > len(rows[i].filled) or _names_the_dates(rows[i - 1], data)

    # A row that starts with # may name the columns, as in NumPy's savetxt, if it is just as wide.
    fitting = [i for i in candidates if len(rows[i].cells) == len(data.cells) or not rows[i].has_hash]
    names = [i for i in _below_prose(rows, fitting or candidates) if not annotates_names(i)]
    return max(names or candidates, key=lambda i: (len(set(rows[i].filled)), i))


def _follows_names(rows: list[Row], row: int) -> bool:
    """Whether a row of words is right below one that could name the same columns."""
    above = rows[row - 1]
    if block_start(rows, row) == row or above.has_hash or len(above.cells) != len(rows[row].cells):
        return False
    is_detail = as_text(above.filled[0]).endswith(":")
    are_distinct = len(set(above.cells)) == len(above.cells)
    return are_distinct and not is_detail and holds_words(above) and holds_words(rows[row])


def _names_the_dates(row: Row, data: Row) -> bool:
    names = (as_name(name) for name, cell in zip(row.cells, data.cells, strict=False) if is_date(cell))
    return any(name == "time" or DATE_NAME.fullmatch(name) for name in names)


def _below_prose(rows: list[Row], candidates: list[int]) -> list[int]:
    """Commas cut a sentence into as many cells as a header has. An empty line sets such prose apart."""
    last = block_start(rows, candidates[-1])
    prose = [i for i in range(last) if any(len(as_text(cell).split()) > 5 for cell in rows[i].cells)]
    return [i for i in candidates if not prose or block_start(rows, i) > prose[-1]]


def _add_levels(table: TextTable, above: list[Row], below: list[Row]) -> None:
    """Tell the table of the other rows of its header: groups, units, or the levels that pandas writes."""
    width = len(table.header)

    def level(row: Row) -> list[str]:
        return [*map(as_text, row.cells), *[""] * width][:width]

    def spread(names: list[str]) -> list[str]:
        """A merged cell has its text in the first of its columns."""
        return list(accumulate(names, lambda left, name: name or left, initial=""))[1:]

    upper = [
        spread(level(row)) for row in above if len(row.cells) > 1 and holds_words(row) and not row.has_hash
    ]
    lower = [level(row) for row in below if len(row.cells) > 1]
    table.levels = [*upper, table.header, *lower]
    # pandas puts the names of the levels in the first column, and that of the index in a row of its own.
    if len(table.levels) > 1 and below and len(below[-1].cells) == 1:
        table.is_stacked = True
        for names in table.levels:
            names[0] = ""
        table.header[0] = as_text(below[-1].cells[0])


def _starts_series(rows: list[Row], row: int) -> bool:
    """Whether this row and the next begin with a date. It is then data, however many gaps it has."""
    return row + 1 < len(rows) and all(is_date(each.cells[0]) for each in rows[row : row + 2])


def holds_words(row: Row) -> bool:
    """A comment, or a row of names or units. A dash is a unit too, unless there is nothing else."""
    cells = [cell for cell in row.cells if cell != "-"]
    is_comment = re.match(r"# (?!\d+$)", str(row.cells[0])) is not None  # "# 12" is a label.
    return is_comment or (bool(cells) and not any(is_value(cell) for cell in cells if cell != ""))


def holds_data(row: Row, width: int) -> bool:
    if as_text(row.filled[0]).endswith(":") or holds_words(row):
        return False
    filled = row.filled
    return len(filled) >= width or (2 * len(filled) > width and all(map(is_value, filled[:2])))


def _numbers_are_names(rows: list[Row]) -> bool:
    """Whether a row with numbers is a header all the same: "date, 7203, 6758" or "0, 1, 2"."""
    first, second = rows[0].cells, rows[-1].cells
    if LABEL_NAME.fullmatch(as_name(first[0])) and first[0] != second[0]:
        return True
    if any(
        (name == "" or not is_value(name)) and below != "" and is_value(below)
        for name, below in zip(first, second, strict=False)
    ):
        return True
    counted = [read_number(cell, ".") for cell in first if is_number(cell)]
    return len(counted) > 2 and counted in (list(range(len(counted))), list(range(1, len(counted) + 1)))


def split_tables(sheet: Sheet) -> list[Sheet]:
    """A new table starts where an empty line, a header and more numbers follow the numbers of another."""
    rows = _without_footer(sheet.rows)
    starts = [0]
    for i in range(1, len(rows)):
        if rows[i].number > rows[i - 1].number + 1 and not holds_words(rows[i - 1]) and _opens_table(rows, i):
            starts.append(i)
    parts = [rows[start:end] for start, end in pairwise([*starts, len(rows)])]
    while len(parts) > 1 and _is_preamble(parts[0], usual_width(parts[1])):
        parts[:2] = [parts[0] + parts[1]]
    return [replace(sheet, rows=part) for part in parts]


def chosen_table(parts: list[Sheet], choice: int | str | None) -> Sheet:
    """The table at a position, counted from 0, or the one whose title has the words of `choice`."""
    if choice is None and len(parts) == 1:
        return parts[0]
    titles = [_title(part.rows) for part in parts]
    found = []
    if isinstance(choice, str):
        wanted, names = as_name(choice), [as_name(title) for title in titles]
        found = [i for i, name in enumerate(names) if name == wanted]
        found = found or [i for i, name in enumerate(names) if set(wanted.split()) <= set(name.split())]
    elif isinstance(choice, Integral) and not isinstance(choice, bool) and 0 <= choice < len(parts):
        found = [int(choice)]
    if len(found) == 1:
        return parts[found[0]]
    problem = f"table={choice!r} fits {len(found) or 'no'} tables"
    if choice is None:
        problem = f"the file holds {len(parts)} tables"
    listing = (
        f"{i} ({titles[i][:80] or 'untitled'}, from row {parts[i].rows[0].number})"
        for i in found or range(len(parts))
    )
    raise InputError(
        f"{parts[0].name}: {problem}. Pass table= with a number or with words of a title: "
        f"{abridged(listing, most=20)}."
    )


def _without_footer(rows: list[Row]) -> list[Row]:
    """Leave out the notes that an empty line sets apart below a table, such as a source or a copyright."""
    end = len(rows)
    while end and _is_note(rows[end - 1]):
        end -= 1
    if end == 0 or usual_width(rows[:end]) < 2:
        return rows
    apart = (i for i in range(end, len(rows)) if rows[i].number > rows[i - 1].number + 1)
    return rows[: next(apart, len(rows))]


def _is_note(row: Row) -> bool:
    first = as_text(row.filled[0])
    return holds_words(row) and (len(first.split()) > 2 or ":" in first)


def _opens_table(rows: list[Row], start: int) -> bool:
    data = next((i for i in range(start, len(rows)) if not holds_words(rows[i])), start)
    header = rows[data - 1]
    is_comment = header.has_hash and len(header.cells) != len(rows[data].cells)
    return data > start and len(header.cells) > 1 and not is_comment


def _is_preamble(rows: list[Row], width: int) -> bool:
    """Whether rows are details of the export, such as "Rows, 250", above a table of this width."""
    return not any(
        holds_data(row, width) or (len(row.filled) > 1 and all(map(is_value, row.filled))) for row in rows
    )


def _title(rows: list[Row]) -> str:
    """The paragraph above the header, unless it is a sentence about the whole file."""
    header = next((i for i, row in enumerate(rows) if not holds_words(row)), 0) - 1
    if header < 1:
        return ""
    lines = rows[block_start(rows, header - 1) : header]
    title = " ".join(as_text(cell) for row in lines for cell in row.filled)
    is_apart = rows[header].number > lines[-1].number + 1
    return "" if is_apart and title.endswith(".") else title
