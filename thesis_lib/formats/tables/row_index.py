"""What names the rows of a table: dates, which may be spread over several columns, or labels."""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from datetime import datetime, time
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd

from thesis_lib.formats.tables.headers import DATE_NAME, LABEL_NAME
from thesis_lib.formats.tables.sheets import Cell
from thesis_lib.formats.tables.spelling import (
    is_date,
    is_missing,
    is_number,
    read_date,
    read_date_number,
    read_time,
)
from thesis_lib.formats.tables.text_table import TextTable, as_name, as_text

_NUMBERING = re.compile(r"(?:scenario|sample|case|row) (?:id|no|number)|scenario")
_MONTH_AND_DAY = (("month", "mon", "mo"), ("day", "dy"))
_MARKET_TIME = re.compile(r"mtu\b.*|time (?:[cew]et|utc)\b.*")  # ENTSO-E's intervals have the day first.


@dataclass(frozen=True)
class DateColumns:
    """The columns that say when each row is.

    `calendar` is one column of dates, or those of the year, the month and perhaps the day. `clock` holds the
    column of the time of day, if there is one.
    """

    calendar: list[int]
    clock: list[int]

    @property
    def all(self) -> list[int]:
        return self.calendar + self.clock

    def index(self, table: TextTable, dayfirst: bool | None) -> pd.DatetimeIndex:
        name = table.header[self.calendar[0]]
        if dayfirst is None and _MARKET_TIME.fullmatch(as_name(name)):
            dayfirst = True
        days = table.dates(self.calendar[0], dayfirst, _spelled_dates(table, self.calendar))
        for column in self.clock:
            times = [read_time(cell, may_be_packed=True) for cell in table.cells(column)]
            if None in times:
                table.fail(times.index(None), column, "the time is missing. Fill it in, or delete the row.")
            days = [day + (at - datetime.min) for day, at in zip(days, times, strict=True) if at]
        return pd.DatetimeIndex(days, name=name or None)


def date_columns(
    table: TextTable, columns: list[int], yearly: bool, picked: Collection[int]
) -> DateColumns | None:
    """The first column of dates, with the columns that complete it.

    With `yearly`, years without a name are dates. If some columns are `picked`, the others may hold anything,
    so they count only by their place, their name, or a date in every row.
    """
    for i in columns:
        if _holds_dates(table, i, yearly and i == columns[0]):
            is_expected = not picked or i == columns[0] or DATE_NAME.fullmatch(as_name(table.header[i]))
            if is_expected or all(map(is_date, table.cells(i))):
                calendar = _calendar(table, i, [other for other in columns if other not in picked])
                return DateColumns(calendar, _clock(table, calendar, columns))
    return None


def label_column(table: TextTable, columns: list[int], first: int) -> int | None:
    """The first of these columns if it holds labels, or else one that numbers the rows.

    A name such as "id" is enough only in the table's `first` column. Later it may be Idaho's.
    """
    name, cells = as_name(table.header[columns[0]]), table.cells(columns[0])
    is_named = DATE_NAME.fullmatch(name) or (LABEL_NAME.fullmatch(name) and columns[0] == first)
    # A ticker may be called DAY or ROW, but its prices are not whole numbers.
    is_whole = not any(is_number(cell) and not as_text(cell).isdecimal() for cell in cells)
    if is_whole if is_named else is_text(cells):
        return columns[0]
    return next((i for i in columns if _numbers_the_rows(table, i)), None)


def is_text(cells: list[Cell]) -> bool:
    """Whether a column is words, dates or times, as opposed to numbers with something wrong with them."""
    if any(isinstance(cell, float) or re.match(r"[-+($€£ ]*[.,]?\d", str(cell)) for cell in cells):
        return _are_all(lambda cell: is_date(cell) or read_time(cell), cells)
    return not all(map(is_missing, cells))


def _are_all(test: Callable[[Cell], object], cells: list[Cell]) -> bool:
    """Whether the cells that are not missing pass a test, and there are some."""
    return not all(map(is_missing, cells)) and all(is_missing(cell) or test(cell) for cell in cells)


def _holds_dates(table: TextTable, column: int, yearly: bool) -> bool:
    cells = [cell for cell in table.cells(column)[:20] if cell != ""]
    if not cells or not all(map(is_number, cells)):
        return 2 * sum(map(is_date, cells)) > len(cells)
    if DATE_NAME.fullmatch(as_name(table.header[column])):
        filled = table.only(np.array([cell != "" for cell in table.cells(column)]))
        return all(map(read_date_number, filled.numbers(column)))
    return not table.header[column] and _are_packed_dates(table.cells(column), yearly)


def _are_packed_dates(cells: list[Cell], yearly: bool) -> bool:
    """Whether numbers are rising months or days, such as 192607 or 19260701."""
    spelling = re.compile(r"(?:18|19|20|21)\d\d" + (r"(?:\d\d){0,2}" if yearly else r"(?:\d\d){1,2}"))
    texts = [as_text(cell) for cell in cells]
    are_dates = all(spelling.fullmatch(text) and read_date_number(float(text)) for text in texts)
    return are_dates and all(earlier < later for earlier, later in pairwise(texts))


def _calendar(table: TextTable, dates: int, columns: list[int]) -> list[int]:
    """The column of dates and, if these are years, the month and the day that make dates with them."""
    calendar = [dates]
    for names in _MONTH_AND_DAY:
        named = [i for i in columns if as_name(table.header[i]) in names and i != dates][:1]
        if not named or not _are_all(is_date, _spelled_dates(table, calendar + named)):
            break
        calendar += named
    return calendar


def _spelled_dates(table: TextTable, calendar: list[int]) -> list[Cell]:
    if len(calendar) == 1:
        return table.cells(calendar[0])
    rows = zip(*map(table.cells, calendar), strict=True)
    return ["" if any(map(is_missing, parts)) else "-".join(map(as_text, parts)) for parts in rows]


def _clock(table: TextTable, calendar: list[int], columns: list[int]) -> list[int]:
    """The first column of times that is beside the dates, or anywhere if the dates repeat.

    Dates with a time of their own need none. A number such as 153500 is a time only under that name.
    """
    days = _spelled_dates(table, calendar)
    do_repeat = len(set(days)) < len(days)
    for i in columns:
        if do_repeat or i in (calendar[0] - 1, calendar[-1] + 1):
            read = partial(read_time, may_be_packed=as_name(table.header[i]) == "time")
            if _are_all(read, table.cells(i)):
                moments = (read_date(day, True) or read_date(day, False) or datetime.min for day in set(days))
                return [i] if all(moment.time() == time.min for moment in moments) else []
    return []


def _numbers_the_rows(table: TextTable, column: int) -> bool:
    """Whole numbers under a name such as "scenario". Under "id", "index" or "case" they must also count."""
    name = as_name(table.header[column])
    texts = [as_text(cell) for cell in table.cells(column)] if LABEL_NAME.fullmatch(name) else [""]
    if not all(text.isdecimal() and len(text) < 19 for text in texts):
        return False
    numbers = sorted(map(int, texts))
    are_consecutive = numbers == list(range(numbers[0], numbers[0] + len(numbers)))
    return (are_consecutive and (numbers[0] <= 1 or name == "id")) or _NUMBERING.fullmatch(name) is not None
