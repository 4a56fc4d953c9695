"""Names for the columns, rows and scenarios of a file: the user's own, as far as readers of MPS allow."""

import re
from collections.abc import Iterable

import numpy as np

from thesis_lib._engine.model.matrices import LinearTwoStage, Names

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
