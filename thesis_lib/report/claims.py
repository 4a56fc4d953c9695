"""A claim sets a published value or statement beside ours, and computes a verdict."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Final, Literal

from thesis_lib.errors import InputError
from thesis_lib.report.html_tables import Format, cell_html, cell_text, frame_html

REPRODUCED, DIFFERS, NOT_COMPARABLE = "reproduced", "differs", "not comparable"
HOLDS_ON_STAND_IN, FAILS_ON_STAND_IN = "holds on a stand-in", "fails on a stand-in"
CLOSE: Final = "too close to call"
VERDICTS = REPRODUCED, HOLDS_ON_STAND_IN, CLOSE, FAILS_ON_STAND_IN, DIFFERS, NOT_COMPARABLE

Holds = bool | Literal["too close to call"]


@dataclass(frozen=True)
class Claim:
    where: str
    statement: str
    thesis: str
    ours: str
    tolerance: str
    verdict: str
    cause: str
    timed: bool
    counted: bool = False


def judge(
    where: str,
    statement: str,
    *,
    thesis: Any,
    ours: Any,
    reason: str,
    tolerance: float | None = None,
    holds: Holds | None = None,
    comparable: bool = True,
    stand_in: bool = False,
    cause: str = "",
    timed: bool = False,
    counted: bool = False,
    format: Format | None = None,
) -> Claim:
    """Judge one claim, in one of three ways.

    A value is reproduced when |ours - thesis| <= `tolerance`. A statement is reproduced when the computed
    condition `holds`. With `comparable=False` there is no test. `reason` justifies the tolerance, states the
    condition, or says why there is no test. `cause` is shown if the claim fails. `timed` marks a claim that
    rests on the clock, whose outcome may change from run to run. `counted` marks one whose `ours` shows
    counts of work, which may differ a little between processors. Its verdict may not.

    `holds` may be "too close to call", as the tests in `evidence` return it. `stand_in` marks a test on other
    data than the thesis's, which can neither reproduce nor refute it and so has verdicts of its own.
    """
    passed, failed = (HOLDS_ON_STAND_IN, FAILS_ON_STAND_IN) if stand_in else (REPRODUCED, DIFFERS)
    if not comparable:
        verdict, test = NOT_COMPARABLE, reason
    elif (tolerance is None) == (holds is None):
        raise InputError(f"The claim {statement!r} needs either a tolerance or a condition that holds.")
    elif tolerance is not None:
        verdict = passed if abs(ours - thesis) <= tolerance else failed
        test = f"± {float(f'{tolerance:.2g}'):,g}: {reason}"
    elif isinstance(holds, str) and holds == CLOSE:
        verdict, test = CLOSE, reason
    else:
        verdict, test = passed if holds else failed, reason
    explanation = (cause or "cause not established") if verdict == failed else ""
    published, found = cell_text(thesis, format), cell_text(ours, format)
    return Claim(where, statement, published, found, test, verdict, explanation, timed, counted)


def claims_html(claims: Iterable[Claim], caption: str = "") -> str:
    header = ["where", "claim", "thesis", "ours", "test", "verdict"]
    rows = [
        "".join(cell_html(text, left=True) for text in (claim.where, claim.statement, claim.thesis))
        + cell_html(claim.ours, mark="timing" if claim.timed else "count" if claim.counted else "", left=True)
        + cell_html(claim.tolerance, left=True)
        + cell_html(
            claim.verdict + (claim.cause and f": {claim.cause}"),
            mark="timing" if claim.timed else "",
            left=True,
        )
        for claim in claims
    ]
    return frame_html(caption, header, rows, left=header)
