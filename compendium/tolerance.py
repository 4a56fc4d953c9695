"""A pytest plugin with which nbval compares counts of work within a tolerance.

Where a linear program has several optima, the last bit of a sum can decide which one a solver takes. The
answer is the same on every processor, but the number of iterations that lead to it is not.

A count is a number before one of the `WORDS`, as in "12 iterations", or any number in a cell that
`Report.table(counts=...)` or `Report.claim(counted=True)` has marked.
"""

import re
from functools import partial
from typing import Any

SHARE = 0.15  # Of the larger count. One unit in the last printed digit is always allowed.
WORDS = "iterations?|pass(?:es)?|cuts?|setbacks?|(?:scenario )?solves?"

_NUMBER = r"\d+(?:,\d{3})*(?:\.\d+)?"
_PLURAL = re.compile(r"(?<=ss)es$|(?<!s)s$")  # "1 cut" may become "2 cuts".
_WITH_COUNTS = re.compile(rf'<span class="count">[^<]*</span>|(?<![\w.,]){_NUMBER} (?:{WORDS})\b')


def agree(one: str, other: str) -> bool:
    """Whether two outputs have the same text, apart from counts that lie within the tolerance."""
    (text, counts), (other_text, other_counts) = _split(one), _split(other)
    return text == other_text and all(map(_are_close, counts, other_counts))


def _split(output: str) -> tuple[str, list[str]]:
    counts: list[str] = []

    def without_counts(match: re.Match[str]) -> str:
        counts.extend(re.findall(_NUMBER, match[0]))
        return _PLURAL.sub("", re.sub(_NUMBER, "\0", match[0]))

    return _WITH_COUNTS.sub(without_counts, output), counts


def _are_close(one: str, other: str) -> bool:
    first, second = (float(count.replace(",", "")) for count in (one, other))
    last_digit = 10.0 ** -max(len(count.partition(".")[2]) for count in (one, other))
    return round(abs(first - second) - max(SHARE * max(first, second), last_digit), 9) <= 0


class _Output(str):
    """nbval finds a mismatch by `!=`."""

    def __ne__(self, other: object) -> bool:
        return not (isinstance(other, str) and agree(self, other))


def pytest_collection_modifyitems(items: list[Any]) -> None:
    def tolerant(sanitize: Any, output: Any) -> Any:
        return _Output(sanitize(output)) if isinstance(output, str) else output

    for cell in items:
        cell.sanitize = partial(tolerant, cell.sanitize)
