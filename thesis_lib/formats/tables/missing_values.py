"""Missing values: the codes that stand for them, and the rows that have them."""

import re
import warnings
from collections.abc import Collection, Iterable
from dataclasses import replace
from numbers import Real

import numpy as np
from numpy.typing import NDArray

from thesis_lib._base.display import abridged
from thesis_lib.errors import InputError
from thesis_lib.formats.tables.sheets import Cell, Row, Sheet
from thesis_lib.formats.tables.spelling import MARKS, MissingCode, is_missing, read_number
from thesis_lib.formats.tables.text_table import TextTable, as_text

Codes = float | str | Iterable[float | str]

_NINES = re.compile(r"-?99+(\.9+)?")
_FAR = 5  # A value stands out if it is this many times as large as any other.


class MissingValues:
    """Tells which cells are missing: the empty ones, n/a and the like, and those that hold a user's code."""

    def __init__(self, missing: Codes | None) -> None:
        codes = [] if missing is None else [missing] if isinstance(missing, str | Real) else missing
        self._words: set[str] = set()
        self._numbers: set[float] = set()
        for code in codes if isinstance(codes, Iterable) else [codes]:
            if not isinstance(code, str | Real) or isinstance(code, bool):
                raise InputError(f"missing holds {code!r}. List numbers or words, as in [-99.99, 'no data'].")
            if not isinstance(code, str):
                self._numbers.add(float(code))
            elif values := [value for mark in MARKS if (value := read_number(code, mark)) is not None]:
                self._numbers.add(values[0])
            else:
                self._words.add(as_text(code).casefold())
        self._is_wary = missing is None or bool(self._words or self._numbers)

    def marked(self, sheet: Sheet) -> Sheet:
        """The sheet with the codes in words set apart, so that a row of them is not taken for a header."""
        if not self._words:
            return sheet

        def mark(cell: Cell) -> Cell:
            return MissingCode(cell) if isinstance(cell, str) and cell.casefold() in self._words else cell

        return replace(sheet, rows=[Row(row.number, list(map(mark, row.cells))) for row in sheet.rows])

    def refuse_codes(self, table: TextTable, column: int, values: NDArray[np.float64]) -> None:
        """Stop at a listed code among the numbers of a column."""
        for row in np.flatnonzero(np.isin(values, list(self._numbers)))[:1]:
            problem = (
                f"{values[row]:g} stands for a missing value. Fill in a number, or pass incomplete='drop'."
            )
            table.fail(row, column, problem)

    def warn_of_codes(self, table: TextTable, columns: dict[str, NDArray[np.float64]]) -> None:
        """Warn once of values such as -99.99 that look like codes and are not listed."""
        likely = {name: codes for name, values in columns.items() if (codes := _likely_codes(values))}
        if not (self._is_wary and likely):
            return
        name = next(iter(likely))
        row = int(np.isin(columns[name], likely[name]).argmax())
        listed = ", ".join(f"{code:.15g}" for code in sorted(self._numbers.union(*likely.values())))
        warnings.warn(
            f"{table.name}, row {table.row_number(row)}, column {name!r}: {columns[name][row]:.15g} looks "
            f"like a code for a missing value. If it is one, pass missing=[{listed}] and incomplete='drop'. "
            "If it is data, pass missing=[].",
            stacklevel=3,
        )

    def drop_rows(self, table: TextTable, columns: dict[int, str], dates: Collection[int]) -> int:
        """Take the rows with a gap in these columns, or in their date, out of the table, and count them."""
        gaps = {name: self.in_numbers(table, column) for column, name in columns.items()}
        gaps |= {table.header[i]: np.array([is_missing(cell) for cell in table.cells(i)]) for i in dates}
        incomplete = np.any(list(gaps.values()), axis=0)
        counts = sorted(((int(gap.sum()), name) for name, gap in gaps.items() if gap.any()), reverse=True)
        where = abridged(f"{count:,} in {name!r}" for count, name in counts)
        if incomplete.all():
            raise InputError(
                f"{table.name}: each of the {len(table):,} rows lacks a value ({where}). "
                "Pick the columns that you need with columns=."
            )
        if dropped := int(incomplete.sum()):
            message = f"{table.name}: dropped {dropped:,} of {len(table):,} rows as incomplete ({where})."
            warnings.warn(message, stacklevel=3)
        table.keep(~incomplete)
        return dropped

    def in_numbers(self, table: TextTable, column: int) -> NDArray[np.bool_]:
        """Which cells of a column of numbers are missing."""
        gaps = np.array([is_missing(cell) for cell in table.cells(column)])
        if self._numbers and not gaps.all():
            present = table.only(~gaps).numbers(column)
            gaps[~gaps] = np.isin(present, list(self._numbers))
        return gaps


def _likely_codes(values: NDArray[np.float64]) -> list[float]:
    """Values written with nines alone that lie outside the others: below them, or far above them."""
    extremes = np.unique(values)
    extremes = np.unique(np.append(extremes[:3], extremes[-3:]))
    nines = [float(value) for value in extremes if _NINES.fullmatch(f"{value:.15g}")]
    others = values[~np.isin(values, nines)]
    least, largest = others.min(initial=np.inf), np.abs(others).max(initial=0.0)

    def is_likely(code: float) -> bool:
        stands_out = abs(code) > _FAR * largest
        return (code < -99 and code < least) or (
            stands_out and (code < 0 or (code >= 999 and others.size > 0))
        )

    return list(filter(is_likely, nines))
