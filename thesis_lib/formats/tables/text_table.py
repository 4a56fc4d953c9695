"""The rows below a header, whose columns are picked by name and read as text, numbers or dates.

Spelling is settled for a whole column, never for a cell alone. If a column reads in two ways, the rest of
the file decides; if that cannot, the reader stops and names the cell.
"""

import copy
import re
from collections.abc import Iterable, Sequence
from datetime import datetime
from functools import cached_property
from itertools import compress, pairwise
from typing import NoReturn

import numpy as np
from numpy.typing import NDArray

from thesis_lib._base.display import abridged
from thesis_lib.errors import InputError
from thesis_lib.formats.tables.sheets import Cell, Row, Sheet
from thesis_lib.formats.tables.spelling import (
    MARKS,
    is_date,
    is_missing,
    is_number,
    is_value,
    read_date,
    read_date_number,
    read_number,
    read_volume,
    shown_mark,
)

_HASHED_WORD = re.compile(r"#(?: \d+|[^\w\s]?\w\S*)")
_SUMMARY = re.compile(r"(?:grand )?(?:totals?|sum|celkem|součet|summe|gesamt|mean|average):?", re.IGNORECASE)


def as_text(cell: Cell) -> str:
    """A cell as one line of text. The number 12 is "12", whether a program saved it as 12 or as 12.0."""
    if isinstance(cell, float):
        return f"{cell:.15g}"
    return re.sub(r"^(\d+)[.,]00?$", r"\1", " ".join(str(cell).split()))


def as_name(cell: Cell) -> str:
    """The form in which headers are compared: "Cost_per_year " and "cost (per year)" are one name."""
    return " ".join(re.findall(r"[^\W_]+", as_text(cell).casefold()))


class TextTable:
    """Columns are addressed by position. Every complaint names the file, the row and the column.

    `levels` holds all rows of the header, from the top, and `header` is the one that names the columns best.
    `is_stacked` says that they are the levels of a pandas header, and not groups or units.
    `is_header_in_doubt` says that the row above `header` might just as well hold the names.
    """

    gap_remedy = "Fill in a number, or delete the row."

    def __init__(self, sheet: Sheet, header: Row, rows: list[Row], decimal: str | None) -> None:
        if decimal not in (None, *MARKS):
            raise InputError(f"decimal={decimal!r} is not a decimal mark. Use '.' or ','.")
        self.name = sheet.name
        self.header = [as_text(cell) for cell in header.cells]
        self.header_row = header.number
        self.levels = [self.header]
        self.is_stacked = self.is_header_in_doubt = False
        self._separator, self._decimal, self._rows = sheet.separator, decimal, _without_comments(rows)
        if not self._rows:
            raise InputError(f"{self.name}: there are no rows below the header in row {header.number}.")
        for row in self._rows:
            if len(row.cells) > len(self.header):
                raise InputError(
                    f"{self.name}, row {row.number}, column {len(row.cells)}: {as_text(row.cells[-1])!r} "
                    f"lies beyond the header in row {header.number}. Name the column, or put quotes around a "
                    "cell that holds the separator."
                )
        self._drop_totals()

    def __len__(self) -> int:
        return len(self._rows)

    def keep(self, rows: NDArray[np.bool_]) -> None:
        self._rows = list(compress(self._rows, rows))

    def only(self, rows: NDArray[np.bool_]) -> "TextTable":
        part = copy.copy(self)
        part.keep(rows)
        return part

    def row_number(self, row: int) -> int:
        return self._rows[row].number

    def fail(self, row: int | None, column: int, problem: str) -> NoReturn:
        """Raise an InputError about a cell of the data, or of the header if `row` is None."""
        number = self.header_row if row is None else self.row_number(row)
        label = repr(self.header[column]) if self.header[column] else column + 1
        raise InputError(f"{self.name}, row {number}, column {label}: {problem}")

    def cells(self, column: int) -> list[Cell]:
        return [cells[column] if column < len(cells) else "" for _, cells in self._rows]

    def text(self, column: int) -> list[str]:
        values = [as_text(cell) for cell in self.cells(column)]
        if "" in values:
            self.fail(values.index(""), column, "the cell is empty. Fill it in, or delete the row.")
        return values

    def numbers(self, column: int) -> NDArray[np.float64]:
        cells = self.cells(column)
        first = self._decimal or "."
        read = read_volume if as_name(self.header[column]) in ("vol", "volume") else read_number
        values = [read(cell, first) for cell in cells]
        if self._decimal is None and (None in values or not any(map(shown_mark, cells))):
            others = [read(cell, ",") for cell in cells]
            if others.count(None) < values.count(None):
                values = others
            elif None not in values and others != values:
                row = next(row for row in range(len(cells)) if values[row] != others[row])
                values = values if self._settle_mark(row, column) == "." else others
        if None in values:
            row = values.index(None)
            self.fail(row, column, self._why_no_number(row, cells[row]))
        return np.array(values, dtype=np.float64)

    def dates(self, column: int, dayfirst: bool | None, cells: list[Cell]) -> list[datetime]:
        """The dates in `cells`, which are those of a column, perhaps joined with a month and a day."""
        if all(map(is_number, cells)):
            readings = [[read_date_number(value) for value in self.numbers(column)]]
        else:
            orders = (True, False) if dayfirst is None else (dayfirst,)
            readings = [[read_date(cell, order) for cell in cells] for order in orders]
        best = min(readings, key=lambda reading: reading.count(None))
        if None in best:
            row = best.index(None)
            self.fail(row, column, f"{as_text(cells[row])!r} is not a date. Write it like 2024-01-31.")
        whole = [[day for day in reading if day] for reading in readings if None not in reading]
        if whole[0] == whole[-1]:
            return whole[0]
        ordered = [reading for reading in whole if _is_ordered(reading)]
        if len(ordered) != 1:
            row = next(row for row in range(len(cells)) if whole[0][row] != whole[1][row])
            self.fail(
                row,
                column,
                f"the date {cells[row]!r} is ambiguous: the day or the month may come first. "
                "Write dates like 2024-01-31, or pass dayfirst=True or False.",
            )
        return ordered[0]

    @cached_property
    def _marks_shown(self) -> set[str | None]:
        return {shown_mark(cell) for row in self._rows[:1000] for cell in row.cells} - {None}

    def _settle_mark(self, row: int, column: int) -> str | None:
        """Decide a column in which every mark is followed by three digits, as in 1.234."""
        cell = str(self._rows[row].cells[column])
        if len(self._marks_shown) == 1:
            return next(iter(self._marks_shown))
        if self._separator in (",", " ") and "," not in cell:
            return "."
        self.fail(
            row,
            column,
            f"{cell!r} is ambiguous: it may mean {read_volume(cell, '.'):g} or {read_volume(cell, ','):g}. "
            "Save the file without thousands separators, or pass decimal='.' or decimal=','.",
        )

    def _why_no_number(self, row: int, cell: Cell) -> str:
        if cell == "":
            return f"the cell is empty. {self.gap_remedy}"
        if is_missing(cell):
            return f"{as_text(cell)!r} is not a finite number. {self.gap_remedy}"
        if is_number(cell):
            return f"{cell!r} has another decimal mark than the rest. Use one mark throughout the column."
        if row == 0 and not any(map(is_number, self._rows[0].cells)):
            return f"{as_text(cell)!r} is not a finite number. If this row holds units, delete it."
        return f"{as_text(cell)!r} is not a finite number. Write a number alone, without words or units."

    def _drop_totals(self) -> None:
        """Leave out a last row that is labelled as a total and is one. Any other summary row is refused."""
        last = self._rows[-1]
        labels = [
            i for i, cell in enumerate(last.cells) if isinstance(cell, str) and _SUMMARY.fullmatch(cell)
        ]
        if not labels or len(self._rows) == 1:
            return
        for column in range(len(last.cells)):
            for mark in MARKS:
                *values, total = (read_number(cell, mark) for cell in self.cells(column))
                if total and np.isclose(sum(value or 0 for value in values), total, rtol=1e-3):
                    self._rows = self._rows[:-1]
                    return
        if not any(map(is_date, last.cells[: labels[0]])):
            problem = "this looks like a summary row, not data. Delete or rename it."
            self.fail(len(self) - 1, labels[0], problem)


def _without_comments(rows: list[Row]) -> list[Row]:
    """Leave out the rows that start with #, except a spreadsheet's error or a label such as #12."""
    firsts = (row.cells[0] for row in rows if not row.has_hash and not is_missing(row.cells[0]))
    has_labels = not is_value(next(firsts, "label"))

    def may_be_data(row: Row) -> bool:
        first = str(row.cells[0])
        if has_labels and any(map(is_number, row.cells[1:])):
            return True
        is_word = _HASHED_WORD.fullmatch(first) is not None
        return is_missing(first) or (is_word and (has_labels or first.isupper() or first[1:].isdecimal()))

    return [row for row in rows if not row.has_hash or may_be_data(row)]


def _is_ordered(days: Sequence[datetime]) -> bool:
    return all(a <= b for a, b in pairwise(days)) or all(a >= b for a, b in pairwise(days))


def column_names(table: TextTable) -> list[str]:
    """The header's names. Where they repeat, as tickers do, a second row of the header completes them."""
    named = [i for i, name in enumerate(table.header) if name]
    if _are_distinct(table.header[i] for i in named):
        return table.header
    for level in table.levels:
        pair = [row for row in table.levels if row is level or row is table.header]
        joined = [" ".join(filter(None, names)) for names in zip(*pair, strict=True)]
        if _are_distinct(joined[i] for i in named):
            first = table.header[0] if table.header.count(table.header[0]) == 1 else joined[0]
            return [first, *joined[1:]]
    return table.header


def picked_columns(table: TextTable, columns: str | Sequence[str]) -> dict[int, str]:
    """The positions that `columns` asks for, in its order, with the names that they get.

    A name in one row of a two-row header picks all columns below it, and the other row then names them.
    """
    wanted = list(columns) if isinstance(columns, Iterable) and not isinstance(columns, str) else [columns]
    if not wanted:
        raise InputError("columns is empty. Name at least one column, or leave it out to read all.")
    names = column_names(table)
    matches = [_matching(table, names, str(name)) for name in wanted]
    positions = list(dict.fromkeys(i for found in matches for i in found))
    by_level = table.is_stacked or any(len(found) > 1 for found in matches)
    asked = {as_name(str(name)) for name in wanted}
    if by_level and not asked & {as_name(names[i]) for i in positions if names[i] != table.header[i]}:
        for level in table.levels:
            others = [level[i] for i in positions]
            if all(others) and _are_distinct(others) and not asked & set(map(as_name, others)):
                return dict(zip(positions, others, strict=True))
    own = table.header if _are_distinct(table.header[i] for i in positions) and not by_level else names
    return {i: own[i] for i in positions}


def _matching(table: TextTable, names: list[str], wanted: str) -> list[int]:
    """Letter case and punctuation count only where they tell two names apart."""
    for spelled in (as_text, as_name):
        key = spelled(wanted)
        for row in (names, table.header, *table.levels):
            if key and (found := [i for i, name in enumerate(row) if spelled(name) == key]):
                return found
    rows = [row for row in table.levels if row is table.header or names is not table.header]
    known = dict.fromkeys(name for row in rows for name in row if name)
    raise InputError(
        f"{table.name}, row {table.header_row}: there is no column {wanted!r}. "
        f"Give columns= from {abridged(map(repr, known), most=30)}."
    )


def _are_distinct(names: Iterable[str]) -> bool:
    listed = list(names)
    return len(set(listed)) == len(listed)
