"""A stored record as a workbook that a person can read. Its cells are the data; nothing is hidden.

The first sheet has a row for each value: the `field`, its `name` within a dict, its `index` within a short
list, the `value`, and the `form` if that is not plain. The form "table" (lists of one length) or "array"
makes the value the name of another sheet. The form "JSON" is for what a cell cannot hold, such as an empty
list or a control character; a long text continues in the cells after the form.
"""

import io
import json
import math
import re
import zipfile
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from thesis_lib._base.files import replacing
from thesis_lib._base.labels import label_text
from thesis_lib.errors import InputError

Rows = list[list[Any]]

SIGNATURE = b"PK\x03\x04"
MAX_ROWS, MAX_COLUMNS, MAX_TEXT = 1_048_576, 16_384, 32_767  # Excel's
MAX_BYTES = 2**31  # unpacked

_FIRST_SHEET, _HEADER = "result", ["field", "name", "index", "value", "form"]
_SHORT_LIST = 50
_ALTERED_IN_CELLS = re.compile("[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]|x[0-9A-Fa-f]{4}_")


def write(path: Path, record: dict[str, Any]) -> None:
    """Write nested dicts and lists of numbers, text and None."""
    sheets: dict[str, Rows] = {_FIRST_SHEET: [_HEADER]}
    for field, value in record.items():
        is_split = isinstance(value, dict) and value and all(map(_fits, value)) and not _is_table(value)
        for name, item in value.items() if is_split else [(None, value)]:
            rows = _listed(item, f"{field} {name or ''}", sheets)
            sheets[_FIRST_SHEET] += [[field, name, *row] for row in rows]
    _write_sheets(path, sheets)


def write_table(path: Path, title: str, table: pd.DataFrame) -> None:
    """Write the columns of a table as one sheet. A missing value is an empty cell."""

    def cell(value: Any) -> Any:
        if isinstance(value, int | float) and math.isfinite(value):
            return value
        return None if pd.isna(value) is True else _single(label_text(value))[0]

    _write_sheets(path, {title: [list(map(cell, row)) for row in (table, *table.itertuples(index=False))]})


def _write_sheets(path: Path, sheets: dict[str, Rows]) -> None:
    import openpyxl

    for title, rows in sheets.items():
        if len(rows) > MAX_ROWS or max(map(len, rows)) > MAX_COLUMNS:
            raise InputError(
                f"{path}: {title!r} is too large for a sheet. Save it as .csv, or a result as .json."
            )
    book = openpyxl.Workbook(write_only=True)
    with replacing(path) as draft, draft.open("wb") as file:
        for title, rows in sheets.items():
            _fill(book.create_sheet(title), rows)
        book.save(file)


def read(raw: bytes) -> dict[str, Any]:
    """The record that `write` wrote. Raises ValueError for any other content."""
    import openpyxl

    try:
        if sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(raw)).infolist()) > MAX_BYTES:
            raise ValueError("too large")
        return _record(openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True))
    except Exception as error:  # A damaged workbook fails anywhere in zipfile, the XML parser or openpyxl.
        raise ValueError(error) from error


# From values to rows


def _fits(value: Any) -> bool:
    """Whether a cell gives this value back unchanged."""
    if isinstance(value, str):
        return 0 < len(value) <= MAX_TEXT and not value.isspace() and not _ALTERED_IN_CELLS.search(value)
    return value is None or isinstance(value, int | float)


def _is_table(value: Any) -> bool:
    if not isinstance(value, dict) or len(value) < 2 or not all(map(_fits, value)):
        return False
    columns = value.values()
    are_lists = all(isinstance(column, list) and column and all(map(_fits, column)) for column in columns)
    return are_lists and len(set(map(len, columns))) == 1


def _listed(value: Any, title: str, sheets: dict[str, Rows]) -> Rows:
    """The index, value and form of each row that a value takes in the first sheet. May add a sheet."""
    if _is_table(value):
        rows = [["row", *value], *([k, *row] for k, row in enumerate(zip(*value.values(), strict=True)))]
        return [[None, _added(sheets, title, rows), "table"]]
    if not isinstance(value, list) or not value:
        return [[None, *_single(value)]]
    array = np.array(value, dtype=object)
    if (array.ndim > 1 or array.size > _SHORT_LIST) and array.size and all(map(_fits, array.flat)):
        return [[None, _added(sheets, title, _array_rows(array)), "array"]]
    return [[k, *_single(item)] for k, item in enumerate(value)]


def _single(value: Any) -> list[Any]:
    if _fits(value):
        return [value]
    text = json.dumps(value).replace("_", "\\u005f")  # A spreadsheet reads _x000D_ as an escape.
    first, *rest = (text[start : start + MAX_TEXT] for start in range(0, len(text), MAX_TEXT))
    return [first, "JSON", *rest]


def _array_rows(array: np.ndarray) -> Rows:
    """The last axis runs across the sheet if it fits, and each other axis has a column of indices."""
    is_wide = array.ndim > 1 and array.shape[-1] + array.ndim <= MAX_COLUMNS
    block = array if is_wide else array[..., None]
    axes = [f"axis {k}" for k in range(block.ndim - 1)]
    rows = [[*index, *block[index]] for index in np.ndindex(block.shape[:-1])]
    return [[*axes, *(range(array.shape[-1]) if is_wide else ["value"])], *rows]


def _added(sheets: dict[str, Rows], wish: str, rows: Rows) -> str:
    """Add a sheet under a title that Excel allows, which "history" is not, and return that title."""
    title = " ".join(re.findall(r"[^\W_]+", wish))[:24].strip()
    title = "history table" if title == "history" else title
    if title.casefold() in map(str.casefold, sheets):
        title = f"{title} ({len(sheets)})"
    sheets[title] = rows
    return title


def _fill(sheet: Any, rows: Rows) -> None:
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter

    def cell(value: Any) -> Any:
        if isinstance(value, bool) or value is None:
            return WriteOnlyCell(sheet, value)
        # Left to itself, openpyxl takes "=..." for a formula and cuts a float to 16 digits.
        made = WriteOnlyCell(sheet, str(value))
        made.data_type = "s" if isinstance(value, str) else "n"
        return made

    for column in range(min(len(rows[0]), 100)):
        longest = max(len(str(row[column])) for row in rows[:200] if column < len(row))
        sheet.column_dimensions[get_column_letter(column + 1)].width = min(longest + 3, 40)
    sheet.freeze_panes = "A2"
    header = list(map(cell, rows[0]))
    for made in header:
        made.font = Font(bold=True)
    sheet.append(header)
    for row in rows[1:]:
        sheet.append(list(map(cell, row)))


# From rows to values


def _record(book: Any) -> dict[str, Any]:
    record: dict[str, Any] = {}
    for field, name, index, value, form, *rest in islice(_rows(book[_FIRST_SHEET], len(_HEADER)), 1, None):
        if form == "JSON":
            value = json.loads("".join([value, *filter(None, rest)]))
        elif form is not None:
            value = {"table": _table, "array": _array}[form](*_header_and_rows(book[value]))
        place, key = (record, field) if name is None else (record.setdefault(field, {}), name)
        if index is None:
            place[key] = value
        elif index == len(place.setdefault(key, [])):
            place[key].append(value)
        else:
            raise ValueError(f"{field} lacks an entry")
    return record


def _rows(sheet: Any, width: int) -> Iterator[list[Any]]:
    """The rows that are not empty, each with at least `width` cells."""
    sheet.reset_dimensions()
    for row in islice(sheet.iter_rows(values_only=True), MAX_ROWS):
        if any(value is not None for value in row):
            yield [*row, *[None] * (width - len(row))]


def _header_and_rows(sheet: Any) -> tuple[list[Any], Rows]:
    header = [name for name in next(_rows(sheet, 0)) if name is not None]
    return header, [row[: len(header)] for row in islice(_rows(sheet, len(header)), 1, None)]


def _table(header: list[Any], rows: Rows) -> dict[str, list[Any]]:
    rows = _in_order(rows, 1, [(k,) for k in range(len(rows))])
    return {name: [row[j] for row in rows] for j, name in enumerate(header) if j}


def _array(header: list[Any], rows: Rows) -> list[Any]:
    axes = sum(str(name).startswith("axis") for name in header)
    shape = [max(row[k] for row in rows) + 1 for k in range(axes)]
    if math.prod(shape) != len(rows):
        raise ValueError("an array lacks a row")
    values = np.array([row[axes:] for row in _in_order(rows, axes, np.ndindex(*shape))], dtype=object)
    return values.reshape(shape if header[-1] == "value" else [*shape, -1]).tolist()


def _in_order(rows: Rows, axes: int, indices: Iterable[tuple[int, ...]]) -> Rows:
    """The rows by their leading indices, since a reader may have sorted the sheet."""
    by_index = {tuple(row[:axes]): row for row in rows}
    return [by_index[index] for index in indices]
