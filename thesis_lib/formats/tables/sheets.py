"""From the bytes of a CSV or xlsx file to rows of cells: size limit, encoding and separator."""

import codecs
import csv
import io
import re
import unicodedata
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import date, datetime
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from thesis_lib.errors import InputError

MAX_BYTES = 256 * 2**20
MAX_CELLS = 20_000_000

Cell = str | float | datetime
"""Text files give only text. A workbook keeps its numbers and dates, so their spelling is never in doubt."""

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\x00-\x08\x0e-\x1f\ufeff\u200b]")
_NO_SEPARATORS = re.compile(r'"[^"]*"|\b(?:BZN|CTA|CTY|MBA)\|')  # Quoted text, and ENTSO-E's names of areas.
_SPACED_NUMBERS = re.compile(r"(?:[-+]?\d*\.\d+(?:[eE][-+]?\d+)? +)+[-+]?\d*\.\d+(?:[eE][-+]?\d+)?")


class Row(NamedTuple):
    """The cells of a row up to its last filled one, and its number as an editor shows it."""

    number: int
    cells: list[Cell]

    @property
    def filled(self) -> list[Cell]:
        return [cell for cell in self.cells if cell != ""]

    @property
    def has_hash(self) -> bool:
        """Whether the row starts as a comment does. A lone # beside other cells names a column of counts."""
        first = self.cells[0]
        return isinstance(first, str) and first.startswith("#") and (first != "#" or len(self.cells) == 1)


@dataclass(frozen=True)
class Sheet:
    """The rows of a file that are not empty. A workbook has no separator."""

    name: str
    rows: list[Row]
    separator: str | None


def read_sheet(path: Path, encoding: str | None, sheet: str | None) -> Sheet:
    """Read a text file or a workbook, told apart by content and not by extension."""
    try:
        with path.open("rb") as file:
            _check_size(path, path.stat().st_size)
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    _check_size(path, len(raw))
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: an old .xls or a password-protected workbook. Save it as .xlsx or CSV.")
    raw = _unpacked(path, raw)
    if raw.startswith(b"PK\x03\x04"):
        result = _read_workbook(path, raw, sheet)
    else:
        result = _read_text(path, _decode(path, raw, encoding))
    if not result.rows:
        raise InputError(f"{path}: the file is empty. Save the table again, with a header and its rows.")
    return result


def _check_size(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"{path}: the content is over the limit of {MAX_BYTES // 2**20} MB. Keep fewer rows or columns."
        )


def _unpacked(path: Path, raw: bytes) -> bytes:
    """The one file of a zip archive, as tables are often published. Anything else is returned as it is."""
    try:
        archive = zipfile.ZipFile(io.BytesIO(raw if raw.startswith(b"PK\x03\x04") else b""))
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        return raw
    members = [member for member in archive.infolist() if not member.is_dir()]
    if len(members) != 1:
        return raw
    _check_size(path, members[0].file_size)
    try:
        return archive.read(members[0])
    except Exception as error:  # Each method of compression has errors of its own.
        raise InputError(f"{path}: the archive cannot be unpacked ({error}). Get a fresh copy.") from error


def _decode(path: Path, raw: bytes, encoding: str | None) -> str:
    marked = next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_encoding(raw)
    try:
        return raw.decode(encoding)
    except LookupError:
        raise InputError(f"encoding={encoding!r} is unknown. Use a name such as 'cp1252'.") from None
    except UnicodeDecodeError as error:
        row = raw.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}, row {row}: a byte is not valid in the encoding {encoding}. "
            "Save the file as UTF-8, or pass its encoding."
        ) from None


def _unmarked_encoding(raw: bytes) -> str:
    head = raw[:2000]
    if head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    text = raw.decode("utf-8", errors="replace")
    invalid = text.count("\ufffd")
    valid = len(text) - len(text.encode("ascii", errors="ignore")) - invalid
    # Text in a code page is hardly ever valid UTF-8, so a few bad bytes among good ones mean damage.
    return "cp1250" if invalid > valid else "utf-8"


def _read_text(path: Path, text: str) -> Sheet:
    text = unicodedata.normalize("NFC", _INVISIBLE.sub("", text))
    # Lines that are not part of the table are blanked, so that the others keep their numbers.
    text = re.sub(r"(?m)^```\w*", "", text) if "```" in text else text
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text, re.IGNORECASE):
        separator, text = declared[1], text[declared.end() :]
    else:
        separator = _find_separator(text[-2_000_000:])
    _check_cells(path, text.count(separator) + text.count("\n"))
    comment = re.compile(rf" *#(?!\d|{re.escape(separator)})")
    lines = io.StringIO(text, newline="")
    rows: list[Row] = []
    number = 1
    for line in lines:
        # A quoted cell may go on in the following lines, but a comment ends with its own.
        source = [line] if comment.match(line) else chain([line], lines)
        reader = csv.reader(source, delimiter=separator, skipinitialspace=True)
        try:
            cells = next(reader)
        except csv.Error as error:
            raise InputError(
                f"{path}, row {number}: not a table ({error}). Look for an open quote."
            ) from None
        if reader.line_num > 1:
            _check_quotes(path, number, cells, separator)
        rows.extend(_trimmed(number, map(str.strip, cells)))
        number += reader.line_num
    return Sheet(str(path), rows, separator)


def _check_quotes(path: Path, number: int, cells: list[str], separator: str) -> None:
    """A cell may hold a line break, but one that holds whole rows comes from a quote left open."""
    for cell in cells:
        lines = cell.splitlines()
        if len(lines) > 1 and all(separator in line for line in lines):
            raise InputError(f"{path}, row {number}: a quote opens here and swallows later rows. Close it.")


def _find_separator(text: str) -> str:
    """The first of tab, semicolon, bar and comma that cuts most rows alike. Commas also occur in numbers.

    It goes by the last rows that are not comments, since a preamble may be of any length.
    """
    lines = [line for line in io.StringIO(text, newline="") if line.strip() and not line.startswith("# ")]
    lines = [_NO_SEPARATORS.sub("x", line) for line in lines[-200:]]
    agreeing = {}
    for separator in "\t;|,":
        counts = Counter(line.count(separator) for line in lines)
        agreeing[separator] = max((rows for count, rows in counts.items() if count), default=0)
    best = max(agreeing.values())
    if best == 0 and lines and _SPACED_NUMBERS.fullmatch(lines[-1].strip()):
        return " "
    return next(mark for mark, count in agreeing.items() if count > 0.6 * best) if best else ","


def _read_workbook(path: Path, raw: bytes, sheet: str | None) -> Sheet:
    import openpyxl

    found = Sheet(str(path), [], None)
    try:
        _check_size(path, sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(raw)).infolist()))
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
        if sheet is not None and sheet not in book.sheetnames:
            raise InputError(f"{path}: there is no sheet {sheet!r}. Choose one of {book.sheetnames}.")
        for page in book.worksheets:
            if page.title == sheet or (sheet is None and page.sheet_state == "visible"):
                page.reset_dimensions()  # Some programs record a wrong extent.
                if rows := list(_workbook_rows(path, page.iter_rows(values_only=True))):
                    here = Sheet(f"{path}, sheet {page.title!r}", rows, None)
                    if not _is_cover(rows):
                        return here
                    found = found if found.rows else here
    except InputError:
        raise
    except Exception as error:  # A damaged workbook fails anywhere in zipfile, the XML parser or openpyxl.
        raise InputError(f"{path}: not a readable workbook ({error}). Save it as .xlsx or CSV.") from error
    return found


def _is_cover(rows: list[Row]) -> bool:
    """A sheet with a few lines of prose, such as "Read me", comes before the table in many workbooks."""
    lines = [row.filled for row in rows]
    prose = all(len(line) == 1 and isinstance(line[0], str) for line in lines)
    return prose and any(" " in str(line[0]) for line in lines) and len(lines) <= 10


def _workbook_rows(path: Path, rows: Iterable[tuple[object, ...]]) -> Iterator[Row]:
    count = 0
    for number, values in enumerate(rows, 1):
        count += max(len(values), 1)
        _check_cells(path, count)
        yield from _trimmed(number, map(_workbook_cell, values))


def _workbook_cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, date):
        return value if isinstance(value, datetime) else datetime(value.year, value.month, value.day)
    return "" if value is None else unicodedata.normalize("NFC", _INVISIBLE.sub("", str(value))).strip()


def _check_cells(path: Path, count: int) -> None:
    if count > MAX_CELLS:
        raise InputError(f"{path}: over the limit of {MAX_CELLS:,} cells. Keep fewer rows or columns.")


def _trimmed(number: int, values: Iterable[Cell]) -> list[Row]:
    cells = list(values)
    while cells and cells[-1] == "":
        cells.pop()
    return [Row(number, cells)] if cells else []
