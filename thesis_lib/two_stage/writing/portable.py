"""A linear two-stage program restated in the part of SMPS that all readers share.

That part has random entries, second-stage costs and right-hand sides of one-sided rows or equations. It has
no random cost of a first-stage column, no random constant, and no stage without a row or a column.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from thesis_lib._engine.model.distribution import Distribution
from thesis_lib._engine.model.matrices import OBJECTIVE, RHS, LinearTwoStage, Names
from thesis_lib._engine.solvers.linear import LinearProgram
from thesis_lib.algorithms.protocols import Indices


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
    return Portable(
        stages.first,
        plain,
        names,
        rows,
        stages.columns[places],
        stages.components[places],
        stages.weights[places],
    )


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
