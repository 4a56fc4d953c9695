"""A core file in LP format, which HiGHS parses."""

import math
import re
from pathlib import Path

from thesis_lib._engine.solvers.lp_format import read_lp
from thesis_lib.formats.smps.core import Core
from thesis_lib.formats.smps.text import Line

_COMMENT = re.compile(r"\\.*")
_OPENING = re.compile(r"\s*(?:min|max)(?:imi[sz]e|imum)?\b(?:\s+([^\s:]+)\s*:)?", re.IGNORECASE)


def is_lp(text: str) -> bool:
    return _OPENING.match(_COMMENT.sub("", text[:1_000_000])) is not None


def read_lp_core(path: Path, text: str) -> Core:
    """The objective becomes the first row, under its own name or "obj"."""
    bare = _COMMENT.sub("", text)
    last = Line(path, bare.rstrip().count("\n") + 1, [])
    if bare.rsplit(maxsplit=1)[-1].lower() != "end":
        raise last.error("the file ends without End, so it may be truncated. Get a complete copy.")
    lp, opening = read_lp(text, str(path)), _OPENING.match(bare)
    core = Core(maximize=lp.maximize, integer=lp.integer, is_ordered=False)
    for name in ((opening and opening[1]) or "obj", *lp.row_names):
        core.rows.add(name)
    if len(core.rows) != len(lp.row_bounds) + 1:
        raise last.error("two rows, or a row and the objective, have the same name. Rename one.")
    core.row_types, core.rhs[0] = ["N"], -lp.offset
    for row, (lower, upper) in enumerate(lp.row_bounds, 1):
        kind = "E" if lower == upper else "L" if lower == -math.inf else "G"
        core.row_types.append(kind)
        core.rhs[row] = upper if kind == "L" else lower
        if kind == "G" and upper < math.inf:
            core.ranges[row] = upper - lower
    for column, name in enumerate(lp.column_names):
        core.columns.add(name)
        core.entries[0, column] = lp.cost[column]
        core.lower[column], core.upper[column] = lp.column_bounds[column]
    places = zip((lp.matrix.row + 1).tolist(), lp.matrix.col.tolist(), strict=True)
    core.entries.update(zip(places, lp.matrix.data.tolist(), strict=True))
    core.semicontinuous = dict.fromkeys(lp.semicontinuous, last)
    # As in an MPS file, a default is no bound that the file sets.
    core.lower = {column: value for column, value in core.lower.items() if value != 0}
    core.upper = {column: value for column, value in core.upper.items() if value != math.inf}
    return core
