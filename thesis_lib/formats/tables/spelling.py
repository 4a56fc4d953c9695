"""Numbers, dates and times as people spell them in one cell.

A number has one reading for each decimal mark, and may lack either. A date has a day-first and a month-first
reading, which often agree.
"""

import math
import re
from datetime import datetime, timedelta

from thesis_lib.formats.tables.sheets import Cell

MARKS = (".", ",")

_PLAIN_SIGNS = str.maketrans("−–－．，\u00a0\u202f\u2009’", "---.,   '")
_CURRENCY = re.compile(r"^([-+]?)[$€£] ?| ?(?:[$€£]|Kč)$")
_MISSING = re.compile(
    r"#[A-Z/0]{3,}[!?]|(?-i:#[A-Z/0]{3,})|#{2,}|[-–—?.]*|#?n/?a|n/e|nan|null|none|[-+]?inf(?:inity)?",
    re.IGNORECASE,
)


_MULTIPLES = {"K": 1e3, "M": 1e6, "B": 1e9, "T": 1e12}


class MissingCode(str):
    """A cell with a word that the user has listed as standing for a missing value."""


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    whole = rf"\d+|(?![0０])\d{{1,3}}(?:[{other} ']\d{{3}})+"
    return re.compile(rf"[-+]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PYTHON = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


def read_number(cell: Cell, mark: str) -> float | None:
    """The finite value of a cell if `mark` is the decimal mark, or None if it then has none."""
    if not isinstance(cell, str):
        return cell if isinstance(cell, float) and math.isfinite(cell) else None
    scale = 1
    if not _PATTERNS[mark].fullmatch(cell):
        cell = _CURRENCY.sub(r"\1", cell.translate(_PLAIN_SIGNS))
        if cell.endswith("%"):
            cell, scale = cell[:-1].rstrip(), 100
        if not _PATTERNS[mark].fullmatch(cell):
            return None
    value = float(cell.translate(_TO_PYTHON[mark])) / scale
    return value if math.isfinite(value) else None


def read_volume(cell: Cell, mark: str) -> float | None:
    """Like `read_number`, for a traded volume, which may be abbreviated as in 850.3K or 1.2M."""
    if isinstance(cell, str) and cell[-1:] in _MULTIPLES:
        value = read_number(cell[:-1].rstrip(), mark)
        return None if value is None else round(value * _MULTIPLES[cell[-1]], 3)
    return read_number(cell, mark)


def is_number(cell: Cell) -> bool:
    return any(read_number(cell, mark) is not None for mark in MARKS)


def is_missing(cell: Cell) -> bool:
    """Whether a cell stands where a number should: empty, n/a, a spreadsheet's error and the like."""
    return isinstance(cell, MissingCode) or (isinstance(cell, str) and _MISSING.fullmatch(cell) is not None)


def shown_mark(cell: Cell) -> str | None:
    """The decimal mark that a cell proves: 1,5 and 1.234,5 prove a comma; 15 and 1,234 prove nothing."""
    marks = [mark for mark in MARKS if read_number(cell, mark) is not None]
    return marks[0] if len(marks) == 1 else None


_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBER = {
    name[:letters]: number for number, name in enumerate(_MONTHS.split(), 1) for letters in (3, 4, None)
}
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ")
_CLOCK = re.compile(r"[ t](\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)? ?(?:z|utc|[-+]\d\d:?\d\d)?$")
_ZONE = re.compile(r" ?\((?:[cew]es?t|utc)[a-z/]*\)")
_INTERVAL = re.compile(r"(.{8,30}:\d\d)(?: - | ?– ?).{0,30}\d:\d\d")
_QUARTER = re.compile(r"(\d{4})[- ]?q([1-4])")
_HOURS = re.compile(r"(\d\d?) ?[-–] ?\d\d?")
_PACKED_TIME = re.compile(r"([01]\d|2[0-3])([0-5]\d)([0-5]\d)")
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)


def read_date(cell: Cell, dayfirst: bool) -> datetime | None:
    """The date that a cell spells, at its local time, or None. A plain number is not a date.

    An interval, a month or a quarter stands for its start.
    """
    if not isinstance(cell, str):
        return cell if isinstance(cell, datetime) else None
    text = _WEEKDAY.sub("", " ".join(cell.lower().split()))
    if "(" in text:
        text = _ZONE.sub("", text)
    if interval := _INTERVAL.fullmatch(text):
        text = interval[1]
    time = timedelta()
    if clock := _CLOCK.search(text):
        hour = int(clock[1]) % 12 + 12 * (clock[4] == "pm") if clock[4] else int(clock[1])
        time = timedelta(hours=hour, minutes=int(clock[2]), seconds=float(clock[3] or 0))
        text = text[: clock.start()]
    try:
        return datetime(*_year_month_day(text, dayfirst)) + time
    except (ValueError, OverflowError):
        return None


def is_date(cell: Cell) -> bool:
    return bool(read_date(cell, True) or read_date(cell, False))


def is_value(cell: Cell) -> bool:
    """Whether a cell is data rather than a word: a number, a date, or a gap in place of one."""
    return is_number(cell) or is_missing(cell) or is_date(cell)


def read_time(cell: Cell, may_be_packed: bool = False) -> datetime | None:
    """The time that a cell spells, on the day of `datetime.min`, or None. Packed, 15:35 is 153500.

    It is spelled as after a date, or as a range of hours such as 22 - 23, which stands for its start.
    """
    text = " ".join(str(cell).split())
    if hours := _HOURS.fullmatch(text):
        text = f"{hours[1]}:00"
    elif may_be_packed and (packed := _PACKED_TIME.fullmatch(text)):
        text = ":".join(packed.groups())
    moment = read_date(f"0001-01-01 {text}", True) if ":" in text else None
    return moment if moment and moment - datetime.min <= timedelta(days=1) else None


def read_date_number(value: float) -> datetime | None:
    """The date that a number means in a column of dates: 20240131, 202401, 2024 or a spreadsheet's serial."""
    for low, high, spelling in ((1e7, 1e8, "%Y%m%d"), (1e5, 1e6, "%Y%m"), (1800, 2200, "%Y")):
        if low <= value < high:
            try:
                return datetime.strptime(f"{value:.0f}", spelling)
            except ValueError:
                return None
    return _SPREADSHEET_EPOCH + timedelta(days=value) if 2200 <= value < 1e5 else None


def _year_month_day(text: str, dayfirst: bool) -> tuple[int, int, int]:
    if quarter := _QUARTER.fullmatch(text):
        return int(quarter[1]), 3 * int(quarter[2]) - 2, 1
    text = re.sub(r"^(\d{4})(?=[a-z]{3}$)", r"\1 ", text)  # 1999Jan
    parts = re.split(r"[-/., ]+", re.sub(r"(?<=\d)(?:st|nd|rd|th)\b", "", text).rstrip("."))
    names = [part for part in parts if part in _MONTH_NUMBER]
    digits = [part for part in parts if part not in _MONTH_NUMBER]
    if not all(part.isdecimal() for part in digits):
        raise ValueError(text)
    match names, digits:
        case [name], [year]:
            return _full_year(year), _MONTH_NUMBER[name], 1
        case [name], [first, last]:
            year, day = (first, last) if len(first) == 4 else (last, first)
            return _full_year(year), _MONTH_NUMBER[name], int(day)
        case [], [first, last] if re.fullmatch(r"\d{4}[-/]\d\d?|\d\d?[-/]\d{4}", text):
            year, month = (first, last) if len(first) == 4 else (last, first)
            return int(year), int(month), 1
        case [], [year, month, day] if len(year) == 4 and len(month) <= 2:
            return int(year), int(month), int(day)
        case [], [first, second, year] if len(second) <= 2:
            # Nobody who writes dates with dots puts the month first.
            day, month = (first, second) if dayfirst or "." in text else (second, first)
            return _full_year(year), int(month), int(day)
    raise ValueError(text)


def _full_year(digits: str) -> int:
    if len(digits) not in (2, 4):
        raise ValueError(digits)
    year = int(digits)
    return year if len(digits) == 4 else year + (1900 if year >= 69 else 2000)
