"""The last word on a result: what its status and its certificate claim, and what they do not."""

import re
import warnings
from dataclasses import replace

import pandas as pd

from thesis_lib._base.labels import labels_of
from thesis_lib.chance.options import Options
from thesis_lib.chance.result import TIME_SERIES, ChanceResult
from thesis_lib.chance.statement import Statement

_TIMES = ("datetime64", "datetime", "date", "period", "time", "timedelta64")
_WRITTEN_DATE = re.compile(r"\d{4}-\d\d(-\d\d|$)|\d\d?[./]\d\d?[./]\d{4}")


def qualified(
    result: ChanceResult, statement: Statement, options: Options, *, wants_certificate: bool
) -> ChanceResult:
    """The result with a message that says so, and without a certificate whose premises it does not meet."""
    withheld = result._sample.withheld or statement.recourse_obstacle
    sample = replace(result._sample, withheld=withheld, is_dated=_are_dates(labels_of(statement.scenarios)))
    result = replace(result, _sample=sample)
    notes = [result.message]
    is_certifying = options.hold_out or sample.epsilon or (wants_certificate and options.by_probability)
    if withheld and is_certifying and (result.status == "optimal" or result._hold_out):
        notes.append(f"The decision is not certified: {withheld}")
        warnings.warn(notes[-1], stacklevel=4)
        result = replace(result, status="uncertified")
    if result.status == "infeasible" and sample.epsilon:
        notes.append(
            f"At epsilon={sample.epsilon:g} and beta={sample.beta:g}, Theorem 4.2.12 allowed "
            f"{options.removals:,} of the {sample.size:,} scenarios to be removed. A larger sample, "
            "epsilon or beta allows a larger share."
        )
    if sample.is_dated and wants_certificate and result.certificate:
        notes.append(TIME_SERIES)
    if options.method == "auto" or options.is_exact:  # These look for the best removal.
        notes.insert(0, result._open_gap())
    return replace(result, message=" ".join(filter(None, notes)))


def _are_dates(labels: pd.Index | None) -> bool:
    levels = [] if labels is None else [labels.get_level_values(k) for k in range(labels.nlevels)]
    return any(level.inferred_type in _TIMES or _WRITTEN_DATE.match(str(level[0])) for level in levels)
