"""A linear two-stage program as the lines of a core, a time and a stoch file.

The core holds the first scenario. One discrete factor is written as SCENARIOS and several as BLOCKS, so a
distribution too large to list stays as small as it was read. Continuous factors are written as INDEP.

Only the part of SMPS that all readers share is used. That part has random entries, second-stage costs and
right-hand sides of one-sided rows or equations. It has no random cost of a first-stage column, no random
constant, and no stage without a row or a column.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from thesis_lib._engine.model.matrices import OBJECTIVE, RHS, LinearTwoStage, Names
from thesis_lib._engine.model.scenarios import Discrete, Distribution, Factor, Normal, Uniform
from thesis_lib._engine.solvers.linear import LinearProgram
from thesis_lib.algorithms.protocols import Array, Indices
from thesis_lib.errors import InputError
from thesis_lib.two_stage.writing.mps import (
    OBJECTIVE_ROW,
    legal,
    line,
    mps_lines,
    right_hand_sides,
    scenario_names,
)

_NOW, _LATER = "STAGE1", "STAGE2"
_OBJECTIVE_TO_SCIP = re.compile("obj|OBJ|MINI")  # In a stoch file, it takes any such row for the objective.


@dataclass(frozen=True)
class Portable:
    """Like `LinearTwoStage`, but `weights[k]` times component `components[k]` is added at place k."""

    first: LinearProgram
    second: LinearProgram
    names: Names
    rows: Indices
    columns: Indices
    components: Indices
    weights: NDArray[np.float64]

    def core(self, difference: NDArray[np.float64]) -> LinearProgram:
        """Both stages as one program, in the scenario with these components."""
        scenario = Distribution.of_scenarios((self.weights * difference[self.components])[None])
        return LinearTwoStage(self.first, self.second, self.rows, self.columns, scenario).extensive_form()


def portable(program: LinearTwoStage, names: Names) -> Portable:
    rows, columns, count = program.random_rows, program.random_columns, len(program.random_rows)
    result = Portable(program.first, program.second, names, rows, columns, np.arange(count), np.ones(count))
    result = _with_outcome_column(_with_plain_rows(result))
    constant = program.distribution.total_probability * result.second.offset
    first = replace(result.first, offset=result.first.offset + constant)
    return _with_no_empty_stage(replace(result, first=first, second=replace(result.second, offset=0.0)))


def _with_plain_rows(stages: Portable) -> Portable:
    """Drop the rows without a finite side, and split in two a range that moves with the scenario."""
    second = stages.second
    has_lower, has_upper = np.isfinite(second.row_lower), np.isfinite(second.row_upper)
    moves = np.isin(np.arange(len(has_lower)), stages.rows[stages.columns == RHS])
    is_split = moves & has_lower & has_upper & (second.row_lower != second.row_upper)
    kept, split = np.flatnonzero(has_lower | has_upper), np.flatnonzero(is_split)
    source = np.concatenate([kept, split])
    plain = replace(
        second,
        matrix=second.matrix[source],
        row_lower=np.append(np.where(is_split, -np.inf, second.row_lower)[kept], second.row_lower[split]),
        row_upper=np.append(second.row_upper[kept], np.full(len(split), np.inf)),
    )
    copies: dict[int, list[int]] = {OBJECTIVE: [OBJECTIVE]}
    for new, old in enumerate(source.tolist()):
        copies.setdefault(old, []).append(new)
    pairs = [(k, new) for k, old in enumerate(stages.rows.tolist()) for new in copies.get(old, ())]
    places, rows = np.array(pairs, dtype=np.intp).reshape(-1, 2).T
    old_names = stages.names.second_rows
    row_names = (*(old_names[i] for i in kept), *(f"{old_names[i]}.lower" for i in split))
    names = replace(stages.names, second_rows=row_names)
    moved = stages.columns[places], stages.components[places], stages.weights[places]
    return Portable(stages.first, plain, names, rows, *moved)


def _with_outcome_column(stages: Portable) -> Portable:
    """Move what the second stage pays for x, and its random constant, into a new column t of cost 1.

    Its row is q_s @ x - t = -constant_s.
    """
    second, n1 = stages.second, len(stages.first.cost)
    is_moved = (stages.rows == OBJECTIVE) & (stages.columns < n1)
    if not is_moved.any() and not second.cost[:n1].any():
        return stages
    on_x = np.where(np.arange(len(second.cost)) < n1, second.cost, 0.0)
    second = _with_column(replace(second, cost=second.cost - on_x, offset=0.0), 1.0, np.inf)
    names = stages.names
    return replace(
        stages,
        second=_with_row(second, np.append(on_x, -1.0), -stages.second.offset),
        names=replace(
            names, columns=(*names.columns, "later_cost"), second_rows=(*names.second_rows, "later_cost")
        ),
        rows=np.where(is_moved, len(second.row_lower), stages.rows),
        weights=np.where(is_moved & (stages.columns == RHS), -stages.weights, stages.weights),
    )


def _with_no_empty_stage(stages: Portable) -> Portable:
    """The time file names a row and a column of each stage. An empty one gets 0 = 0, or a fixed column."""
    first, second, names = stages.first, stages.second, stages.names
    if len(second.cost) == len(first.cost):
        second, names = _with_column(second, 0.0, 0.0), replace(names, columns=(*names.columns, "unused"))
    if not np.isfinite([first.row_lower[:1], first.row_upper[:1]]).any():
        kept = np.flatnonzero(np.isfinite(first.row_lower) | np.isfinite(first.row_upper))
        first = replace(
            first, matrix=first.matrix[kept], row_lower=first.row_lower[kept], row_upper=first.row_upper[kept]
        )
        first = _with_row(first, 0 * first.cost, 0.0)
        names = replace(names, first_rows=(*(names.first_rows[i] for i in kept), "first"))
    if not len(second.row_lower):
        second, names = _with_row(second, 0 * second.cost, 0.0), replace(names, second_rows=("second",))
    return replace(stages, first=first, second=second, names=names)


def _with_column(program: LinearProgram, cost: float, reach: float) -> LinearProgram:
    """One more column, which is empty and lies between -reach and reach."""
    return replace(
        program,
        cost=np.append(program.cost, cost),
        matrix=sparse.hstack([program.matrix, sparse.csr_array((len(program.row_lower), 1))], format="csr"),
        lower=np.append(program.lower, -reach),
        upper=np.append(program.upper, reach),
        integer=np.append(program.integer, False),
    )


def _with_row(program: LinearProgram, entries: NDArray[np.float64], side: float) -> LinearProgram:
    """One more equation."""
    return replace(
        program,
        matrix=sparse.vstack([program.matrix, sparse.csr_array(entries[None])], format="csr"),
        row_lower=np.append(program.row_lower, side),
        row_upper=np.append(program.row_upper, side),
    )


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
