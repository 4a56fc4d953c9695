"""A linear two-stage program as SMPS files state it: a core, and the differences that scenarios make to it.

    minimize  c @ x + sum_s p_s Q_s(x)        over x in the first stage's polyhedron
    Q_s(x) =  min { offset_s + q_s @ (x, y) : row_lower + h_s <= [T_s W_s] @ (x, y) <= row_upper + h_s }

with bounds and perhaps integrality on x and y; this is (1.2.3) of the thesis. A scenario is a short vector of
differences. Its component k is added to the core at `(random_rows[k], random_columns[k])`, where the row
OBJECTIVE holds the costs, the column RHS holds the shift h, and both together hold the offset.

Files are read into this form and written from it. No method solves it: they all solve its `Program`.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from thesis_lib._engine.model.program import Program
from thesis_lib._engine.model.scenarios import Distribution, Scenarios
from thesis_lib._engine.model.stage import AffineMap, MatrixMap, Stage
from thesis_lib._engine.solvers.cones import Array, Cone
from thesis_lib._engine.solvers.linear import LinearProgram
from thesis_lib.algorithms.protocols import Indices

OBJECTIVE = -1
RHS = -1


@dataclass(frozen=True)
class Names:
    """`columns` holds x and then y. Any `scenarios` are in the order of `Distribution.listed`."""

    columns: tuple[str, ...]
    first_rows: tuple[str, ...]
    second_rows: tuple[str, ...]
    scenarios: tuple[str, ...] | None = None


class LinearCore(NamedTuple):
    """A linear stage as its constant part, the places of its random numbers, and their differences."""

    program: LinearProgram
    rows: Indices
    columns: Indices
    differences: sparse.csr_array  # times a scenario's vector

    @classmethod
    def of(cls, stage: Stage, shared: int = 0, *, keeps_rows: bool = False) -> "LinearCore":
        """The stage's `bound_rows` become bounds, unless it `keeps_rows`."""
        is_bound, (m, n) = stage.bound_rows(shared) & (not keeps_rows), stage.shape
        new_row = np.cumsum(~is_bound) - 1
        parts = [
            (stage.A.entries, new_row[stage.A.rows], stage.A.columns),
            (stage.b, new_row, np.full(m, RHS)),
            (stage.c, np.full(n, OBJECTIVE), np.arange(n)),
            (stage.offset, np.array([OBJECTIVE]), np.array([RHS])),
        ]
        linear = sparse.vstack([numbers.linear for numbers, _, _ in parts], format="csr")
        random = np.flatnonzero(np.diff(linear.indptr))
        return cls(
            LinearProgram.of(stage.constant, stage.integer, is_bound),
            np.concatenate([rows for _, rows, _ in parts])[random],
            np.concatenate([columns for _, _, columns in parts])[random],
            linear[random],
        )


@dataclass(frozen=True)
class LinearTwoStage:
    """`first` is a program in x. `second` is one in (x, y), and its bounds on x are unused."""

    first: LinearProgram
    second: LinearProgram
    random_rows: Indices
    random_columns: Indices
    distribution: Distribution
    names: Names | None = None

    @classmethod
    def of(cls, program: Program) -> "LinearTwoStage":
        """The first stage's auxiliary columns go between x and y."""
        core, rows, columns, to_differences = LinearCore.of(program.second, program.size)
        new_column, width = program.second_variables, len(program.integer_variables)
        spread = sparse.eye_array(width, format="csr")[new_column]
        gap = np.full(width - len(new_column), program.size)
        vectors: dict[str, Any] = {
            name: np.insert(getattr(core, name), gap, 0) for name in ("cost", "lower", "upper", "integer")
        }
        second = replace(core, matrix=sparse.csr_array(core.matrix @ spread), **vectors)
        differences = (to_differences @ program.scenarios.vectors().T).T
        return cls(
            LinearCore.of(program.first).program,
            second,
            rows,
            np.where(columns == RHS, RHS, new_column[columns]),
            Distribution.of_scenarios(differences, program.scenarios.probabilities),
        )

    @property
    def first_size(self) -> int:
        return len(self.first.cost)

    def program(self) -> Program:
        """Raises InputError if the scenarios are too many to list."""
        stages = []
        for core, body, shared in zip(
            (self.first, self.second), self._bodies(), (0, self.first_size), strict=True
        ):
            (m, n), (selection, limits, cones) = core.matrix.shape, core.conic_rows(shared)
            rows, columns = np.append(body.A.rows, m + np.arange(n)), np.append(body.A.columns, np.arange(n))
            with_bounds = MatrixMap(rows, columns, body.A.entries.extended(np.ones(n)))
            b = body.b.extended(np.zeros(n)).mapped(selection)
            stages.append(
                replace(body, A=with_bounds.mapped(selection), b=replace(b, constant=limits), cones=cones)
            )
        return Program(stages[0], stages[1], self.first_size, self._scenarios())

    def with_scenarios(self, differences: Array, probabilities: Array | None = None) -> "LinearTwoStage":
        """The same core with other scenarios, a row of `differences` each."""
        names = self.names and replace(self.names, scenarios=None)
        return replace(self, distribution=Distribution.of_scenarios(differences, probabilities), names=names)

    def extensive_form(self) -> LinearProgram:
        """With the rows and bounds as they stand here, and a copy of y for each scenario that can occur."""
        first, second, n1 = self.first, self.second, self.first_size
        bodies = Program(*self._bodies(), n1, self._scenarios())
        form, count = bodies.extensive_form(), len(bodies.scenarios.possible)

        def stacked(name: str, skipped: int = 0) -> np.ndarray:
            return np.append(getattr(first, name), np.tile(getattr(second, name)[skipped:], count))

        sides = stacked("row_lower") + form.b, stacked("row_upper") + form.b
        columns = stacked("lower", n1), stacked("upper", n1), stacked("integer", n1)
        return LinearProgram(form.c, sparse.csr_array(form.A), *sides, *columns, form.offset)

    def _scenarios(self) -> Scenarios:
        differences, probabilities = self.distribution.listed()
        return Scenarios((differences,), probabilities, self.distribution)

    def _bodies(self) -> tuple[Stage, Stage]:
        none = np.empty(0, np.intp)
        return _body(self.first, none, none), _body(self.second, self.random_rows, self.random_columns)


def _body(core: LinearProgram, rows: Indices, columns: Indices) -> Stage:
    """The costs and the matrix as a stage whose b is the shift h. The sides and the bounds are left out."""
    m, width, fixed = core.matrix.shape[0], len(rows), core.matrix.tocoo()

    def numbers(constant: Array, is_chosen: np.ndarray, places: Indices) -> AffineMap:
        k = np.flatnonzero(is_chosen)
        return AffineMap(constant, sparse.csr_array((np.ones(len(k)), (places, k)), (len(constant), width)))

    in_objective, in_rhs = rows == OBJECTIVE, columns == RHS
    is_entry, is_cost, is_shift = ~in_objective & ~in_rhs, in_objective & ~in_rhs, ~in_objective & in_rhs
    count, is_offset = int(is_entry.sum()), in_objective & in_rhs
    entries = numbers(np.append(np.zeros(count), fixed.data), is_entry, np.arange(count))
    none = np.empty(0, np.intp)
    return Stage(
        c=numbers(core.cost, is_cost, columns[is_cost]),
        A=MatrixMap.summed(
            np.append(rows[is_entry], fixed.row), np.append(columns[is_entry], fixed.col), entries
        ),
        b=numbers(np.zeros(m), is_shift, rows[is_shift]),
        offset=numbers(np.array([core.offset]), is_offset, np.zeros(is_offset.sum(), np.intp)),
        P=MatrixMap(none, none, AffineMap.fixed([], width)),
        cones=(Cone("nonneg", m),),
        integer=core.integer,
    )
