"""From the bytes of an SMPS file to its sections, lines and fields."""

import codecs
import gzip
import math
import re
import warnings
import zlib
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, TypeVar

from thesis_lib.errors import InputError

MAX_BYTES = 500_000_000
INFINITE = 1e20  # bounds from here on mean "none", as they do for HiGHS
HUGE = 1e15  # HiGHS accepts no coefficient from here on

_LONGEST_NUMBER = 400  # characters; the largest float has 309 digits
# Possessive, so that a long run of digits is refused without trying each way to split it.
_NUMBER = re.compile(
    r"([+-]?(?:\d++\.?\d*+|\.\d++))(?:[ed]([+-]?\d++)|([+-]\d++))?", re.IGNORECASE | re.ASCII
)
_INFINITY = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE | re.ASCII)
_FIXED_FIELDS = ((1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61))
_FIXED_GAPS = ((0, 1), (3, 4), (12, 14), (22, 24), (36, 39), (47, 49), (61, 72))
_AFTER_NAMES = 22
_UNSUPPORTED = {
    *("QUADOBJ", "QMATRIX", "QSECTION", "QCMATRIX", "CSECTION", "SOS", "SETS", "INDICATORS", "ARCS"),
    *("CHANCE", "ICC", "SIMPLE", "ROBUST", "PLINQUAD", "NODES", "DISTRIB", "LAZYCONS", "USERCUTS"),
}

T = TypeVar("T")


class SmpsError(InputError):
    """An InputError that remembers how far into its file the reader came."""

    line = 0


def to_number(text: str) -> float | None:
    """The value of a number as C or Fortran writes it (1e3, 1D3, 1.0+03), or None."""
    if len(text) > _LONGEST_NUMBER:
        return None
    if match := _NUMBER.fullmatch(text):
        return float(f"{match[1]}e{match[2] or match[3] or 0}")
    return float(text) if _INFINITY.fullmatch(text) else None


class Line(NamedTuple):
    path: Path
    position: int
    fields: list[str]

    def error(self, message: str) -> SmpsError:
        error = SmpsError(f"{self.path}, line {self.position}: {message}")
        error.line = self.position
        return error

    def warn(self, message: str) -> None:
        warnings.warn(f"{self.path}, line {self.position}: {message}", stacklevel=2)

    def expect(self, counts: Collection[int], layout: str) -> None:
        if len(self.fields) not in counts:
            raise self.error(f"expected '{layout}', but found {' '.join(self.fields)[:80]!r}.")

    def with_phrase(self, phrase: str) -> "Line":
        """The line with the words of a period's name, such as STAGE 2, joined into one field."""
        words = phrase.upper().split()
        for i in range(2, len(self.fields)):
            if [field.upper() for field in self.fields[i : i + len(words)]] == words:
                return self._replace(fields=[*self.fields[:i], phrase, *self.fields[i + len(words) :]])
        return self

    def bound(self, text: str) -> float:
        """A number that may be infinite."""
        value = to_number(text)
        if value is None:
            raise self.error(f"{text[:40]!r} is not a number. Write it like 12.5 or 1.25E+01.")
        return value if abs(value) < INFINITE else math.copysign(math.inf, value)

    def number(self, text: str) -> float:
        value = self.bound(text)
        if abs(value) >= HUGE:
            raise self.error(f"{text[:40]} is too large. Rescale the model to numbers below {HUGE:g}.")
        return value


@dataclass
class Section:
    header: Line
    lines: list[Line] = field(default_factory=list)

    @property
    def keyword(self) -> str:
        return self.header.fields[0].upper()


def lines_of(sections: list[Section], keyword: str) -> list[Line]:
    """The lines under a keyword, which may head several sections."""
    return [line for section in sections if section.keyword == keyword for line in section.lines]


class NameIndex(dict[str, int]):
    """Names with their positions. Letter case matters only where it tells two names apart."""

    def __init__(self) -> None:
        super().__init__()
        self._folded: dict[str, int | None] = {}

    def add(self, name: str) -> int:
        if name not in self:
            self[name] = len(self)
            self._folded[name.upper()] = None if name.upper() in self._folded else self[name]
        return self[name]

    def find(self, name: str) -> int | None:
        index = self.get(name)
        return self._folded.get(name.upper()) if index is None else index

    def require(self, name: str, kind: str, line: Line) -> int:
        index = self.find(name)
        if index is None:
            raise line.error(f"unknown {kind} {name[:40]!r}. Use the name of a {kind} of the core file.")
        return index


def read_text(path: Path) -> str:
    """The text of a file in any common encoding, perhaps gzipped, with plain line ends."""
    return _decoded(path).replace("\r\n", "\n").replace("\r", "\n").replace("\x1a", "")


def _decoded(path: Path) -> str:
    try:
        with path.open("rb") as file:
            packed = file.peek(2)[:2] == b"\x1f\x8b"
            data = (gzip.GzipFile(fileobj=file) if packed else file).read(MAX_BYTES + 1)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path}: the gzip file is truncated or damaged. Get a fresh copy.") from error
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from error
    if len(data) > MAX_BYTES:
        raise InputError(
            f"{path} holds over {MAX_BYTES // 10**6} MB of text. Use fewer scenarios, or BLOCKS."
        )
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", errors="replace")
    if b"\0" in data[:2]:
        return data.decode("utf-16-le" if data[0] else "utf-16-be", errors="replace")
    data = data.removeprefix(codecs.BOM_UTF8)
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("latin-1")


def _free_fields(text: str) -> list[str]:
    fields = text.split()
    return fields[: fields.index("$")] if "$" in fields else fields


def _fixed_fields(text: str) -> list[str]:
    """The fields in their columns. A long number or period may overrun its own, after the first two names."""
    overrun = [start for start, end in _FIXED_GAPS if text[start:end].strip()]
    if "\t" in text or (overrun and overrun[0] < _AFTER_NAMES) or text[_AFTER_NAMES:][:1].strip():
        return _free_fields(text)
    spans = [(start, end) for start, end in _FIXED_FIELDS if not overrun or end <= _AFTER_NAMES]
    names = [name for start, end in spans if (name := text[start:end].strip())]
    return names + _free_fields(text[_AFTER_NAMES:]) if overrun else names


def _sections(
    path: Path, texts: list[str], keywords: tuple[str, ...], split: Callable[[str], list[str]]
) -> list[Section]:
    sections: list[Section] = []
    headers = {*keywords, *_UNSUPPORTED, "ENDATA", "ENDDATA"}
    last = Line(path, 1, [])
    for position, text in enumerate(texts, start=1):
        words = _free_fields(text)
        if not words or words[0].startswith("*"):
            continue
        keyword, indented = words[0].upper(), text[0].isspace()
        # Free format lets data start in the first column, even with a name such as RHS.
        is_data = len(words) > 1 and (indented or any(to_number(word) is not None for word in words[2:]))
        if keyword in headers and not (is_data and sections):
            last = Line(path, position, words)
            if keyword in ("ENDATA", "ENDDATA"):
                return sections
            if keyword in _UNSUPPORTED:
                raise last.error(f"the section {keyword} is not supported, only {', '.join(keywords)}.")
            sections.append(Section(last))
            continue
        last = Line(path, position, split(text))
        if not sections:
            raise last.error(
                f"expected the section {keywords[0]}, but found {words[0][:40]!r}. "
                "Give the files in the order core, time, stoch."
            )
        if (
            len(words) == 1
            and not indented
            and sections[-1].keyword not in ("OBJSENSE", "OBJNAME", "PERIODS")
        ):
            raise last.error(
                f"unknown section {words[0][:40]!r}. Known are {', '.join(keywords)} and ENDATA."
            )
        sections[-1].lines.append(last)
    raise last.error("the file ends without ENDATA, so it may be truncated. Get a complete copy.")


def parse(path: Path, text: str, keywords: tuple[str, ...], interpret: Callable[[list[Section]], T]) -> T:
    """Interpret a file in free format or else in fixed format, where names may contain spaces.

    ``keywords`` are the sections that it may have, the title first.
    """
    texts = text.split("\n")
    errors = []
    for split in (_free_fields, _fixed_fields):
        try:
            sections = _sections(path, texts, keywords, split)
            if not sections:
                raise Line(path, 1, []).error(f"the file has no data. It needs {keywords[1]}.")
            for section in sections:
                if section.keyword in (keywords[0], "NAME") and section.lines:
                    raise section.lines[0].error(f"expected a section, one of {', '.join(keywords[1:])}.")
            return interpret(sections)
        except SmpsError as error:
            errors.append(error)
    raise max(errors, key=lambda error: error.line)
