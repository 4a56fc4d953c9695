"""A linear two-stage program as the lines of a core, a time and a stoch file.

The core holds the first scenario. One discrete factor is written as SCENARIOS and several as BLOCKS, so a
distribution too large to list stays as small as it was read. Continuous factors are written as INDEP.
"""

import re
from collections.abc import Iterable, Iterator

import numpy as np

from thesis_lib._engine.model.distribution import Discrete, Distribution, Factor, Normal, Uniform
from thesis_lib._engine.model.matrices import OBJECTIVE, RHS, LinearTwoStage, Names
from thesis_lib.algorithms.protocols import Array
from thesis_lib.errors import InputError
from thesis_lib.two_stage.writing.mps import line, mps_lines, right_hand_sides
from thesis_lib.two_stage.writing.naming import OBJECTIVE_ROW, legal, scenario_names
from thesis_lib.two_stage.writing.portable import Portable, portable

_NOW, _LATER = "STAGE1", "STAGE2"
_OBJECTIVE_TO_SCIP = re.compile("obj|OBJ|MINI")  # In a stoch file, it takes any such row for the objective.


def smps_lines(title: str, program: LinearTwoStage, names: Names, sign: float) -> dict[str, Iterable[str]]:
    """The lines of each file, by its suffix. `sign` is -1 for a maximization."""
    stages, distribution = portable(program, names), _writable(program.distribution)
    n1, m1 = len(stages.first.cost), len(stages.first.row_lower)
    later = (_OBJECTIVE_TO_SCIP.sub(lambda word: word[0].title(), name) for name in stages.names.second_rows)
    columns, rows = legal(stages.names.columns), legal([*stages.names.first_rows, *later])
    periods = [line("", columns[0], rows[0], "", _NOW), line("", columns[n1], rows[m1], "", _LATER)]
    stoch = _Stoch(stages, distribution, columns, rows[m1:], sign)
    return {
        ".cor": mps_lines(title, stages.core(stoch.in_core), columns, rows, sign),
        ".tim": [f"TIME          {title}\n", "PERIODS       IMPLICIT\n", *periods, "ENDATA\n"],
        ".sto": stoch.lines(title),
    }


def _writable(distribution: Distribution) -> Distribution:
    """Factors that share a component are merged if they can be listed, since few readers know ADD."""
    if not distribution.factors or (_shares_components(distribution) and distribution.can_be_listed):
        return Distribution.of_scenarios(*distribution.listed())
    return distribution


def _shares_components(distribution: Distribution) -> bool:
    entries = [entry for factor in distribution.factors for entry in factor.entries.tolist()]
    return len(set(entries)) < len(entries)


class _Stoch:
    """Each random place is written as `base + scale * component`."""

    def __init__(
        self, stages: Portable, distribution: Distribution, columns: list[str], rows: list[str], sign: float
    ) -> None:
        self.stages, self.factors, self.adds = stages, distribution.factors, _shares_components(distribution)
        self.fields = [
            ("RHS" if j == RHS else columns[j], OBJECTIVE_ROW if i == OBJECTIVE else rows[i])
            for i, j in zip(stages.rows.tolist(), stages.columns.tolist(), strict=True)
        ]
        signs = np.where(stages.rows == OBJECTIVE, sign, 1.0)
        self.scale = signs * stages.weights
        self.base = signs * (0.0 if self.adds else _fixed_parts(stages))
        self.in_core = np.zeros(distribution.size)
        for factor in () if self.adds else self.factors:
            is_discrete = isinstance(factor, Discrete)
            self.in_core[factor.entries] = factor.quantile(np.zeros(1))[0] if is_discrete else factor.mean

    def lines(self, title: str) -> Iterator[str]:
        yield f"STOCH         {title}\n"
        rule = "      ADD" if self.adds else ""
        discrete = [factor for factor in self.factors if isinstance(factor, Discrete)]
        if len(self.factors) == len(discrete) == 1:
            yield "SCENARIOS     DISCRETE\n"
            names = scenario_names(self.stages.names, len(discrete[0].probabilities))
            for k, probability, values in self._outcomes(discrete[0]):
                yield line("SC", names[k], "ROOT", probability, _LATER) + values
        elif discrete:
            yield f"BLOCKS        DISCRETE{rule}\n"
            for number, factor in enumerate(discrete):
                for _, probability, values in self._outcomes(factor):
                    yield line("BL", f"B{number}", _LATER, probability) + values
        for continuous in self.factors:
            if not isinstance(continuous, Discrete):
                yield from self._continuous(continuous, rule)
        yield "ENDATA\n"

    def _places(self, factor: Factor) -> tuple[np.ndarray, np.ndarray]:
        """The places that a factor moves, and for each its position among the factor's entries."""
        position = np.full(len(self.in_core), -1)
        position[factor.entries] = np.arange(len(factor.entries))
        places = np.flatnonzero(position[self.stages.components] >= 0)
        return places, position[self.stages.components[places]]

    def _outcomes(self, factor: Discrete) -> Iterator[tuple[int, float, str]]:
        """The outcomes that can occur, each with its probability and the lines of its values."""
        places, positions = self._places(factor)
        fields, base, scale = [self.fields[place] for place in places], self.base[places], self.scale[places]
        for k in np.flatnonzero(factor.probabilities > 0).tolist():
            values = (base + scale * factor.outcomes[k, positions]).tolist()
            lines = (line("", *names, value) for names, value in zip(fields, values, strict=True))
            yield k, factor.probabilities[k], "".join(lines)

    def _continuous(self, factor: Normal | Uniform, rule: str) -> Iterator[str]:
        places = self._places(factor)[0]
        if len(places) > 1:
            raise InputError(
                f"A continuous distribution moves both sides of the row {self.fields[places[0]][1]}, "
                "which SMPS cannot say portably. Write problem.sample(count) instead."
            )
        for place in places:
            base, scale = float(self.base[place]), float(self.scale[place])
            if isinstance(factor, Normal):
                law, numbers = "NORMAL", [base + scale * factor.mean, factor.deviation**2]
            else:
                law, numbers = "UNIFORM", sorted([base + scale * factor.start, base + scale * factor.end])
            yield f"INDEP         {law}{rule}\n" + line(
                "", *self.fields[place], numbers[0], _LATER, numbers[1]
            )


def _fixed_parts(stages: Portable) -> Array:
    """The number at each random place, before a scenario adds to it."""
    second, rows, columns = stages.second, stages.rows, stages.columns
    is_cost, is_side = rows == OBJECTIVE, columns == RHS
    is_entry = ~is_cost & ~is_side
    values = np.zeros(len(rows))
    values[is_cost] = second.cost[columns[is_cost]]
    values[is_side] = right_hand_sides(second)[rows[is_side]]
    if is_entry.any():
        values[is_entry] = second.matrix[rows[is_entry], columns[is_entry]]
    return values
