"""`read_table`, which takes a file through the other modules of this package."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from thesis_lib._base.checks import one_of
from thesis_lib.errors import InputError
from thesis_lib.formats.tables.headers import chosen_table, split_tables, table_by_shape
from thesis_lib.formats.tables.missing_values import Codes, MissingValues
from thesis_lib.formats.tables.row_index import DateColumns, date_columns, is_text, label_column
from thesis_lib.formats.tables.sheets import read_sheet
from thesis_lib.formats.tables.text_table import TextTable, as_text, column_names, picked_columns


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: str | Sequence[str] | None = None,
    table: int | str | None = None,
    missing: Codes | None = None,
    incomplete: Literal["raise", "drop"] = "raise",
    header: bool | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read the numeric columns of a CSV or xlsx file, with its rows in the file's order.

    A column of dates becomes a DatetimeIndex, together with a column of times. Failing that, a column of
    labels becomes the index. Any column that is not read is named in ``frame.attrs["ignored"]``, as are
    those of words. ``frame.attrs["rows"]`` holds the number that each row has in the file. Every value is a
    finite float: a cell that is empty, wrong or ambiguous raises an InputError that names its row and column.

    The last five options are needed only where the file leaves a doubt, and the error then says which.

    Args:
        columns: The name of the column to read, or a list of names. Other columns may then hold anything.
            A name from one row of a two-row header picks all its columns, and the other row names them.
        table: Which of several tables in the file: its position, counted from 0, or words of its title.
        missing: Numbers or words that stand for a missing value, besides an empty cell, n/a and the like.
            A likely code that is not listed, such as -99.99, draws a warning unless the list is empty.
        incomplete: "drop" leaves out the rows with a missing value. A warning says how many, and so does
            ``frame.attrs["dropped"]``.
        header: Whether a first row of numbers names the columns. Without names they are "1", "2", ...
        decimal: The decimal mark, "." or ",".
        dayfirst: Whether 01/02/2024 is the first of February.
        encoding: The encoding of a text file that is neither Unicode nor Windows-1250.
        sheet: The sheet of a workbook, by default the first visible one with a table.
    """
    one_of("incomplete", incomplete, ("raise", "drop"))
    codes = MissingValues(missing)
    parts = split_tables(codes.marked(read_sheet(Path(path), encoding, sheet)))
    source = table_by_shape(chosen_table(parts, table), header, decimal)
    if source.is_header_in_doubt and columns is None:
        warnings.warn(
            f"{source.name}: row {source.header_row} is taken as the header, but the row above it could be. "
            "Delete the one that does not name the columns, or pick them with columns=.",
            stacklevel=2,
        )
    used = [i for i, name in enumerate(source.header) if name or any(cell != "" for cell in source.cells(i))]
    dates, label, numeric = _roles(source, used, columns, yearly=len(parts) > 1)
    if columns is None and (dates or incomplete == "drop"):
        # An export keeps a column for each series that it knows, even one that it has no values for.
        numeric = {i: name for i, name in numeric.items() if not codes.in_numbers(source, i).all()}
    _check_names(source, numeric)
    kept, names = [*numeric, *(dates.all if dates else [label])], column_names(source)
    notes: dict[str, Any] = {"ignored": [names[i] for i in used if i not in kept]}
    if incomplete == "drop":
        notes["dropped"] = codes.drop_rows(source, numeric, dates.all if dates else [])

    index = None
    if dates:
        index = dates.index(source, dayfirst)
    elif label is not None:
        index = pd.Index([as_text(cell) for cell in source.cells(label)], name=source.header[label] or None)
    source.gap_remedy = "Fill in a number, or pass incomplete='drop' or columns=."
    values = {}
    for column, name in numeric.items():
        values[name] = source.numbers(column)
        codes.refuse_codes(source, column, values[name])
    codes.warn_of_codes(source, values)
    frame = pd.DataFrame(values, index=index)
    frame.attrs = notes | {"rows": _RowNumbers(source.row_number(row) for row in range(len(source)))}
    return frame


def read_header(path: str | os.PathLike[str], **options: Any) -> list[list[str]]:
    """The rows of the header that `read_table` finds with these options."""
    sheet = read_sheet(Path(path), options.get("encoding"), options.get("sheet"))
    parts = split_tables(MissingValues(options.get("missing")).marked(sheet))
    return table_by_shape(chosen_table(parts, options.get("table")), options.get("header"), None).levels


def _roles(
    table: TextTable, used: list[int], columns: str | Sequence[str] | None, yearly: bool
) -> tuple[DateColumns | None, int | None, dict[int, str]]:
    """Among the `used` columns, those of the dates, that of labels, and those of numbers with their names."""
    picked = {} if columns is None else picked_columns(table, columns)
    dates = date_columns(table, used, yearly, picked)
    if dates and len(picked) == 1 and not picked.keys().isdisjoint(dates.all):
        dates = None  # The one column that is asked for holds the numbers, whatever they look like.
    rest = [i for i in used if not dates or i not in dates.all]
    label = label_column(table, rest, used[0]) if len(rest) > 1 else None
    if label in picked and not is_text(table.cells(label)):
        label = None
    names = column_names(table)
    wanted = picked or {i: names[i] for i in rest if not is_text(table.cells(i))}
    return dates, label, {i: name for i, name in wanted.items() if i in rest and i != label}


def _check_names(table: TextTable, numeric: dict[int, str]) -> None:
    if not numeric:
        raise InputError(f"{table.name}: no column holds numbers. Check the separator and the header.")
    seen = set()
    for column, name in numeric.items():
        if not name:
            table.fail(None, column, "a column of numbers has no name. Name it, or delete it.")
        if name in seen:
            table.fail(None, column, "the name is repeated. Give every column a name of its own.")
        seen.add(name)


class _RowNumbers(tuple[int, ...]):
    """pandas deep-copies `attrs` in every operation, which a long tuple would make slow."""

    def __deepcopy__(self, memo: object) -> "_RowNumbers":
        return self
