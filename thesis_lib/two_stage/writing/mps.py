"""A linear program as the lines of an MPS file.

Fields stand in the columns of fixed format, and longer ones push the rest along, as free format allows. Names
are the user's own, as far as readers of MPS allow.
"""

import math
import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from thesis_lib._engine.model.matrices import LinearTwoStage, Names
from thesis_lib._engine.solvers.linear import LinearProgram

OBJECTIVE_ROW = "OBJ"
_LONGEST = 100  # bytes; SCIP takes 255, and adds the scenario's number
# What some reader takes for a comment, a keyword, or the name of a vector.
_RESERVED = re.compile(
    r"[$*'\"].*|rhs.*|right|root|bnd|rng|obj|marker|name|objsense|q?csection|qsection|qcmatrix|sc|bl|up|lo|fx|",
    re.IGNORECASE,
)


def legal(names: Iterable[object]) -> list[str]:
    """Distinct words that every reader takes for names."""
    last_number: dict[str, int] = {}
    for name in names:
        word = "".join(c if c.isprintable() else "_" for c in "_".join(str(name).split()))
        word = word.encode()[:_LONGEST].decode(errors="ignore")
        word = unique = f"_{word}" if _RESERVED.fullmatch(word) else word
        while unique in last_number:
            last_number[word] += 1
            unique = f"{word}#{last_number[word]}"
        last_number[unique] = 1
    return list(last_number)


def scenario_names(names: Names, count: int) -> list[str]:
    return legal(names.scenarios or (f"S{k}" for k in range(count)))


def extensive_names(names: Names, program: LinearTwoStage) -> tuple[list[str], list[str]]:
    """The columns and rows of the extensive form. A scenario's copy of `y` is called `y@scenario`."""
    probabilities = program.distribution.probabilities()
    labels = scenario_names(names, len(probabilities))
    scenarios = [labels[k] for k in np.flatnonzero(probabilities > 0)]

    def copied(first: tuple[str, ...], second: tuple[str, ...]) -> list[str]:
        words = legal(name.replace("@", "_") for name in (*first, *second))
        return words[: len(first)] + [
            f"{word}@{label}" for label in scenarios for word in words[len(first) :]
        ]

    n1 = program.first_size
    return copied(names.columns[:n1], names.columns[n1:]), copied(names.first_rows, names.second_rows)


def line(code: str, first: str, second: str = "", *rest: float | str) -> str:
    fields = (value if isinstance(value, str) else number(value) for value in rest)
    return (
        f" {code:<2} {first:<8}  {second:<8}  {'   '.join(f'{field:<12}' for field in fields)}".rstrip()
        + "\n"
    )


def number(value: float) -> str:
    """The shortest text that reads back as the same float."""
    return repr(float(value) + 0.0).removesuffix(".0")


def right_hand_sides(program: LinearProgram) -> np.ndarray:
    """The upper side of each row, or the lower one if it has no other."""
    return np.where(np.isfinite(program.row_upper), program.row_upper, program.row_lower)


def mps_lines(
    title: str, program: LinearProgram, columns: Sequence[str], rows: Sequence[str], sign: float
) -> Iterator[str]:
    """`program` is a minimization. With a `sign` of -1 the file maximizes the negated cost."""
    lower, upper, sides = program.row_lower, program.row_upper, right_hand_sides(program)
    kinds = np.select([lower == upper, np.isfinite(upper), np.isfinite(lower)], ["E", "L", "G"], "N")
    yield f"NAME          {title}\n"
    if sign < 0:
        yield "OBJSENSE\n    MAX\n"
    yield "ROWS\n" + line("N", OBJECTIVE_ROW)
    yield from map(line, kinds.tolist(), rows)
    yield "COLUMNS\n"
    yield from _columns(program, columns, rows, sign)
    yield "RHS\n"
    if program.offset:
        yield line("", "RHS", OBJECTIVE_ROW, -sign * program.offset)
    for i in np.flatnonzero((kinds != "N") & (sides != 0)).tolist():
        yield line("", "RHS", rows[i], sides[i])
    if ranged := np.flatnonzero((kinds == "L") & np.isfinite(lower)).tolist():
        yield "RANGES\n"
        yield from (line("", "RNG", rows[i], upper[i] - lower[i]) for i in ranged)
    yield "BOUNDS\n"
    for name, least, most, whole in zip(columns, *program.whole_bounds(), program.integer, strict=True):
        yield from _bounds(name, least, most, whole)
    yield "ENDATA\n"


def _columns(
    program: LinearProgram, columns: Sequence[str], rows: Sequence[str], sign: float
) -> Iterator[str]:
    matrix = program.matrix.tocsc(copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    is_marked = False
    for j, name in enumerate(columns):
        if program.integer[j] != is_marked:
            is_marked = not is_marked
            yield _marker(is_marked)
        span = slice(matrix.indptr[j], matrix.indptr[j + 1])
        if program.cost[j] or span.start == span.stop:
            yield line("", name, OBJECTIVE_ROW, sign * program.cost[j])
        for i, value in zip(matrix.indices[span].tolist(), matrix.data[span].tolist(), strict=True):
            yield line("", name, rows[i], value)
    if is_marked:
        yield _marker(False)


def _marker(opens: bool) -> str:
    return line("", "MARKER", "'MARKER'", "", "'INTORG'" if opens else "'INTEND'")


def _bounds(name: str, lower: float, upper: float, whole: bool) -> Iterator[str]:
    """Readers disagree on the defaults for an integer column and a negative bound, so these are stated."""
    if lower == upper:
        yield line("FX", "BND", name, lower)
    elif lower == -math.inf and upper == math.inf:
        yield line("FR", "BND", name)
    else:
        if lower == -math.inf:
            yield line("MI", "BND", name)
        elif lower != 0 or upper < 0:
            yield line("LO", "BND", name, lower)
        if upper < math.inf:
            yield line("UP", "BND", name, upper)
        elif whole:
            yield line("PL", "BND", name)
