"""Tables as people save them: CSV in any common dialect and encoding, or xlsx. See docs/file_formats.md."""

import os
import re
from pathlib import Path

import pandas as pd

from thesis_lib.errors import InputError
from thesis_lib.formats._cells import Cell, read_sheet
from thesis_lib.formats._dates import read_date, read_date_number
from thesis_lib.formats._header import DATE_NAME, LABEL_NAME, table_by_shape
from thesis_lib.formats._numbers import is_missing, is_number
from thesis_lib.formats._table import Table, as_name, as_text


def read_table(
    path: str | os.PathLike[str],
    *,
    header: bool | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read every numeric column of a CSV or xlsx file, with its rows in the file's order.

    A column of dates becomes a DatetimeIndex. Failing that, a first column of labels becomes the index.
    Other columns of words are left out, and named in ``frame.attrs["ignored"]``. ``frame.attrs["rows"]``
    holds the number that each row has in the file. Every value is a finite float: a cell that is empty,
    wrong or ambiguous raises an InputError that names its row and column.

    The options are needed only where the file leaves a doubt, and the error then says which.

    Args:
        header: Whether a first row of numbers names the columns. Without names they are "1", "2", ...
        decimal: The decimal mark, "." or ",".
        dayfirst: Whether 01/02/2024 is the first of February.
        encoding: The encoding of a text file that is neither Unicode nor Windows-1250.
        sheet: The sheet of a workbook, by default the first visible one with a table.
    """
    table = table_by_shape(read_sheet(Path(path), encoding, sheet), header, decimal)
    columns = [i for i, name in enumerate(table.header) if name or any(c != "" for c in table.cells(i))]
    index = None
    if (dated := next((i for i in columns if _holds_dates(table, i)), None)) is not None:
        index = pd.DatetimeIndex(table.dates(dated, dayfirst), name=table.header[dated] or None)
        columns.remove(dated)
    if len(columns) > 1 and _holds_labels(table, columns[0]):
        first = columns.pop(0)
        if index is None:
            index = pd.Index([as_text(cell) for cell in table.cells(first)], name=table.header[first] or None)
    ignored = [i for i in columns if _holds_words(table.cells(i))]
    values = {}
    for i in (i for i in columns if i not in ignored):
        if not table.header[i]:
            table.fail(None, i, "a column of numbers has no name. Name it, or delete it.")
        if table.header[i] in values:
            table.fail(None, i, "the name is repeated. Give every column a name of its own.")
        values[table.header[i]] = table.numbers(i)
    if not values:
        raise InputError(f"{table.name}: no column holds numbers. Check the separator and the header.")
    frame = pd.DataFrame(values, index=index)
    frame.attrs["ignored"] = [table.header[i] for i in ignored]
    frame.attrs["rows"] = _RowNumbers(table.row_number(row) for row in range(len(table)))
    return frame


class _RowNumbers(tuple[int, ...]):
    """pandas deep-copies `attrs` in every operation, which a long tuple would make slow."""

    def __deepcopy__(self, memo: object) -> "_RowNumbers":
        return self


def _holds_dates(table: Table, column: int) -> bool:
    cells = [cell for cell in table.cells(column)[:20] if cell != ""]
    if cells and all(map(is_number, cells)):
        named = DATE_NAME.fullmatch(as_name(table.header[column]))
        return bool(named and all(map(read_date_number, table.numbers(column))))
    return 2 * sum(bool(read_date(cell, True) or read_date(cell, False)) for cell in cells) > len(cells)


def _holds_labels(table: Table, column: int) -> bool:
    name, cells = as_name(table.header[column]), table.cells(column)
    if LABEL_NAME.fullmatch(name) or DATE_NAME.fullmatch(name):
        # A ticker may be called DAY or ROW, but its prices are not whole numbers.
        return not any(is_number(cell) and not as_text(cell).isdecimal() for cell in cells)
    return _holds_words(cells)


def _holds_words(cells: list[Cell]) -> bool:
    """Whether a column is text, as opposed to numbers with something wrong with them."""
    if any(isinstance(cell, float) or re.match(r"[-+($€£ ]*[.,]?\d", str(cell)) for cell in cells):
        return all(read_date(cell, True) or read_date(cell, False) for cell in cells)
    return not all(map(is_missing, cells))
