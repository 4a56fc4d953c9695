"""HiGHS as a reader of programs in the LP format of CPLEX."""

import re
import tempfile
from pathlib import Path
from typing import NamedTuple

import highspy
from scipy import sparse

from thesis_lib.errors import InputError

_KIND = highspy.HighsVarType
_SMALLEST = 1e-12  # HiGHS drops the coefficients up to a limit, which cannot be set lower than this.


class LpFile(NamedTuple):
    """Columns are in the order in which the file first mentions them."""

    maximize: bool
    offset: float
    cost: list[float]
    matrix: sparse.coo_array
    row_names: list[str]
    row_bounds: list[tuple[float, float]]
    column_names: list[str]
    column_bounds: list[tuple[float, float]]
    integer: set[int]
    semicontinuous: set[int]


def read_lp(text: str, name: str) -> LpFile:
    """Parse the text of a linear or mixed-integer program. Errors call it `name`."""
    highs = highspy._core._Highs()
    with tempfile.TemporaryDirectory() as folder:
        # HiGHS reads only from a file, which it knows by its extension, and explains itself only in its log.
        path, log = Path(folder, "core.lp"), Path(folder, "log")
        path.write_text(text, encoding="utf-8")
        highs.setOptionValue("log_to_console", False)
        highs.setOptionValue("log_file", str(log))
        highs.setOptionValue("small_matrix_value", _SMALLEST)
        for limit in ("large_matrix_value", "infinite_cost"):
            highs.setOptionValue(limit, highspy.kHighsInf)
        failed = highs.readModel(str(path)) == highspy.HighsStatus.kError
        highs.setOptionValue("log_file", "")
        report = log.read_text(encoding="utf-8", errors="replace").replace(str(path), "core.lp")
    complaint = re.search(
        r"^(?:ERROR: *(.*)|WARNING: *(a constant .* ignored))(?:\n.*core.lp:(\d+))?", report, re.MULTILINE
    )
    if failed or complaint:
        place = f", line {complaint[3]}" if complaint and complaint[3] else ""
        reason = (complaint[1] or complaint[2])[:200] if complaint else "no reason given"
        raise InputError(f"{name}{place}: HiGHS cannot read this as LP format ({reason}). Correct it there.")
    if dropped := re.search(r"\|value\|.* in \[\S+, (\S+)\].*ignored", report):
        raise InputError(
            f"{name}: HiGHS cannot read a coefficient as small as {dropped[1]} from the LP format. "
            f"Change the units so that each is above {_SMALLEST:g}, or save the core as MPS."
        )
    if highs.getModel().hessian_.dim_:
        raise InputError(f"{name}: the objective is quadratic. Write such a model in cvxpy.")
    lp = highs.getLp()
    entries, kinds = lp.a_matrix_, list(enumerate(lp.integrality_))
    shape = lp.num_row_, lp.num_col_
    return LpFile(
        maximize=lp.sense_ == highspy.ObjSense.kMaximize,
        offset=lp.offset_,
        cost=list(map(float, lp.col_cost_)),
        matrix=sparse.csc_array((entries.value_, entries.index_, entries.start_), shape=shape).tocoo(),
        row_names=list(lp.row_names_),
        row_bounds=list(zip(lp.row_lower_, lp.row_upper_, strict=True)),
        column_names=list(lp.col_names_),
        column_bounds=list(zip(lp.col_lower_, lp.col_upper_, strict=True)),
        integer={j for j, kind in kinds if kind in (_KIND.kInteger, _KIND.kSemiInteger)},
        semicontinuous={j for j, kind in kinds if kind in (_KIND.kSemiContinuous, _KIND.kSemiInteger)},
    )
