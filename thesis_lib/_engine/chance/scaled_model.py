"""From a chance-constrained cvxpy model to a `Program`, and that as every method sees it: scaled, row by row.

In the `CompiledModel`, the first stage holds the objective and the base constraints. The second holds the
chance rows g_j(x, xi) <= 0, with the auxiliary variables that cvxpy gives them, and has no cost. The
`ScaledModel` adds the views that pooling needs:

    minimize  cost @ z   subject to   the base constraints,   g_j(z, theta_i) <= 0  for rows j, scenarios i.

z holds the user's variables and the auxiliary variables that all scenarios share, and theta_i is the vector
of scenario i. z and the rows are scaled to a size of about 1. A model whose rows are single inequalities is
*flat*, and a flat model with a polyhedral base is *linear*.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from thesis_lib._base.clock import Clock
from thesis_lib._engine.chance.row_blocks import (
    ONE,
    RowBlocks,
    Terms,
    cone_of_each_row,
    connected_cones,
    cut_to,
)
from thesis_lib._engine.model.compiling import compile_stage
from thesis_lib._engine.model.program import Program
from thesis_lib._engine.model.scenarios import Scenarios
from thesis_lib._engine.model.stage import AffineMap, MatrixMap, Stage
from thesis_lib._engine.model.units import pilot
from thesis_lib._engine.model.units.scaling import Scaling, Units
from thesis_lib._engine.model.units.sizes import Sample, Sizes, fitted
from thesis_lib._engine.model.variables import Layout
from thesis_lib._engine.solvers.cones import Array, Cone, ConeProgram
from thesis_lib.algorithms.pooling import ScenarioCuts

_SAMPLE_TERMS = 20_000


@dataclass(frozen=True)
class CompiledModel:
    program: Program
    heads: np.ndarray  # The row of the second stage in which each g_j <= 0 stands.
    layout: Layout
    sign: float
    lifted_rows: list[cp.Expression]  # The g_j, in terms of
    lifted_parameters: list[cp.Parameter]  # the Parameters that make up a scenario's vector theta.

    @classmethod
    def of(
        cls,
        problem: cp.Problem,
        rows: Sequence[cp.Expression],
        scenarios: Mapping[cp.Parameter, Array],
        variables: Sequence[cp.Variable],
    ) -> "CompiledModel":
        """`problem` holds the objective and the base constraints, and `variables` all that the user has."""
        first, layout, sign, _ = compile_stage(problem, leading=variables)
        # A marker on the right of each row shows where cvxpy put it, and is then taken out.
        markers = [cp.Variable(g.shape) for g in rows]
        marked = cp.Problem(cp.Minimize(0), [g <= marker for g, marker in zip(rows, markers, strict=True)])
        second, _, _, lifted = compile_stage(
            marked,
            scenarios,
            leading=[*variables, *markers],
            constrain_leading=False,
            where="chance_constraints",
        )
        height, width = second.shape
        is_marker = np.isin(np.arange(width), layout.size + np.arange(sum(g.size for g in rows)))
        heads = second.A.rows[is_marker[second.A.columns]]
        place = np.where(is_marker, -1, np.cumsum(~is_marker) - 1)
        second = _rearranged(second, np.arange(height), place, place.max(initial=-1) + 1)
        # As one array, so that a scan of all scenarios copies nothing.
        theta = Scenarios.equally_likely([lifted.scenarios.vectors()], lifted.count)
        lifted_rows = [constraint.args[0] for constraint in lifted.problem.constraints[: len(rows)]]
        program = Program(first, second, layout.size, theta)
        return cls(program, heads, layout, sign, lifted_rows, list(lifted.values))

    @cached_property
    def shared(self) -> tuple[np.ndarray, np.ndarray]:
        """Masks of the rows and the columns of the second stage of which one copy serves all scenarios.

        They are the connected cones that hold no random number, such as u >= x^2 in xi @ square(x) <= b.
        """
        second = self.program.second
        terms, is_head = Terms.of(second), np.isin(np.arange(second.shape[0]), self.heads)
        rows, columns = connected_cones(terms, second.cones, self.heads, self.program.size, second.shape[1])
        random = rows[terms.row[(terms.source != ONE) & ~is_head[terms.row]]]
        return ~np.isin(rows, random) & ~is_head, ~np.isin(columns, random)

    @cached_property
    def compact(self) -> tuple[Program, np.ndarray]:
        """The same program with the `shared` part moved into its first stage, and its heads.

        Its stages share all the columns of the first, which make the vector z of the algorithms.
        """
        (first, second), (rows, columns) = (self.program.first, self.program.second), self.shared
        moved = np.flatnonzero(columns)[self.program.size :]
        place, size = np.arange(len(columns)), first.shape[1] + len(moved)
        place[moved] = first.shape[1] + np.arange(len(moved))
        place[~columns] = size + np.arange(np.count_nonzero(~columns))
        if rows.any() or len(moved):
            first = first.joined(_rearranged(second, np.flatnonzero(rows), place, size), first.shape[1])
        second = _rearranged(second, np.flatnonzero(~rows), place, size + int((~columns).sum()))
        return Program(first, second, size, self.program.scenarios), np.cumsum(~rows)[self.heads] - 1

    @cached_property
    def few(self) -> Array:
        """A few scenarios, to judge sizes by. A conic pilot needs enough to be bounded."""
        program, theta = self.compact[0], self.program.scenarios.vectors()
        wanted = 6 if program.is_linear else np.clip(3 * self.layout.size, 12, 40)
        affordable = _SAMPLE_TERMS // max(len(Terms.of(program.second).row), 1)
        chosen = np.linspace(0, len(theta) - 1, min(wanted, max(affordable, 2)))
        few = theta[np.unique(chosen.astype(np.intp))]
        for source in np.flatnonzero(~few.any(axis=0)):  # A number that is mostly zero has a size too.
            few[0, source] = theta[np.abs(theta[:, source]).argmax(), source]
        return few

    @cached_property
    def sample(self) -> Sample:
        """The extensive form of those few scenarios, without the objective's constant."""
        program = self.compact[0].with_scenarios(Scenarios.equally_likely([self.few], len(self.few)))
        form = replace(program.extensive_form(), offset=0.0)
        return Sample(form, program.variables_of(len(self.few)), program.integer_variables)

    def estimated_sizes(self, clock: Clock) -> Sizes:
        """If the clock stops the pilot solve, the data alone decide."""
        pilots_clock = Clock(np.inf if clock.remaining is None else clock.remaining)
        with pilots_clock.running():
            return pilot.estimate(self.sample, pilots_clock)
        clock.stopped_by = pilots_clock.stopped_by
        return fitted(self.sample)


def _rearranged(stage: Stage, rows: np.ndarray, place: np.ndarray, width: int) -> Stage:
    """Some rows of a stage without costs. Column j goes to place[j] among `width`, or is dropped for -1."""
    A = stage.A[np.flatnonzero(np.isin(stage.A.rows, rows) & (place[stage.A.columns] >= 0))]
    return replace(
        stage,
        c=AffineMap.fixed(np.zeros(width), stage.width),
        A=MatrixMap.summed(np.searchsorted(rows, A.rows), place[A.columns], A.entries),
        b=stage.b[rows],
        cones=cut_to(stage.cones, cone_of_each_row(stage.cones)[rows]),
        integer=np.zeros(width, bool),
    )


@dataclass(frozen=True)
class ScaledModel:
    source: CompiledModel
    scaled: Program
    blocks: RowBlocks  # The second stage, row by row.
    row_scales: Array  # What each g_j has been multiplied by.
    # Pairs (scenarios, rows) that are no constraints, because the row belongs to another group.
    exempt: np.ndarray | None = None

    @classmethod
    def of(cls, source: CompiledModel, sizes: Sizes, *, linearized: bool = False) -> "ScaledModel":
        """The model in the units of these sizes. A `linearized` one has the base constraints alone."""
        program, heads = source.compact
        units = Units.near_one(sizes, program.integer_variables, program.first.c.constant)
        first, scenarios = source.program.first if linearized else program.first, program.scenarios
        size = first.shape[1]
        first = Scaling.of(first.constant, units[:size]).stage(first)
        if linearized:
            second, heads, row_scales = Stage.empty(size), heads[:0], np.empty(0)
            scenarios = replace(scenarios, parts=())
        else:
            keeping_all = replace(units, sizes=replace(sizes, may_set_aside=False))
            scaling = Scaling.of_stage(program.second, source.few, keeping_all)
            second = scaling.stage(program.second)
            row_scales = scaling.multipliers(np.ones(second.shape[0]))[heads] / units.cost
        blocks = RowBlocks.of(Terms.of(second), second.cones, heads, size, second.shape[1])
        return cls(source, Program(first, second, size, scenarios, scaled_by=units), blocks, row_scales)

    # Views

    @property
    def layout(self) -> Layout:
        return self.source.layout

    @cached_property
    def cost(self) -> Array:
        return self.scaled.first.c.constant

    @cached_property
    def cost_scale(self) -> float:
        """The user's objective is cost_scale * cost @ z + offset."""
        return self.source.sign * self.scaled.units.cost

    @cached_property
    def offset(self) -> float:
        return self.source.sign * float(self.source.program.first.offset.constant[0])

    @cached_property
    def column_scales(self) -> Array:
        return self.scaled.units.columns[: self.scaled.size]

    @cached_property
    def base(self) -> Terms:
        return Terms.of(self.scaled.first)

    @cached_property
    def theta(self) -> Array:
        """A row for each scenario. It has at least one column, so that ONE can index it."""
        theta = self.scaled.scenarios.vectors()
        return theta if theta.shape[1] else np.zeros((len(theta), 1))

    @cached_property
    def theta_sizes(self) -> Array:
        """Typical magnitudes, with a last entry for ONE."""
        return np.append(np.abs(self.theta[:: -(-len(self.theta) // 1000)]).mean(axis=0), 1.0)

    @property
    def integer(self) -> np.ndarray:
        return self.scaled.first.integer

    @cached_property
    def is_integer(self) -> bool:
        return bool(self.integer.any())

    @cached_property
    def is_flat(self) -> bool:
        return bool(np.all(self.blocks.heights == 1) and not self.blocks.widths.any())

    @property
    def is_polyhedral(self) -> bool:
        """Whether HiGHS can take every relaxed problem."""
        return self.scaled.is_linear

    @property
    def is_linear(self) -> bool:
        return self.is_flat and self.is_polyhedral

    @property
    def is_linearized(self) -> bool:
        """Whether the rows are left out, for tangents to stand for them."""
        return not len(self.row_scales)

    def objective(self, z: Array) -> float:
        return self.cost_scale * float(self.cost @ z) + self.offset

    def decision(self, z: Array) -> Array:
        """The user's variables, unscaled and in the order of `layout`."""
        return (z * self.column_scales)[: self.layout.size]

    # Relaxed problems

    def cuts(self, scenarios: np.ndarray, rows: np.ndarray, *, dense: bool = True) -> ScenarioCuts:
        if not (dense and self.is_flat):
            return ScenarioCuts(scenarios, rows, None)
        cut, _, column, value = self.blocks.filled(self.theta, scenarios, rows)
        width = len(self.cost) + 1
        planes = np.bincount(cut * width + column % width, value, minlength=len(rows) * width)
        return ScenarioCuts(scenarios, rows, planes.reshape(len(rows), width).astype(float, copy=False))

    def no_cuts(self, *, dense: bool = True) -> ScenarioCuts:
        return self.cuts(np.empty(0, np.intp), np.empty(0, np.intp), dense=dense)

    def base_program(self) -> ConeProgram:
        return self.program(self.no_cuts())[0]

    def program_on(self, scenarios: np.ndarray, rows: np.ndarray) -> tuple[ConeProgram, np.ndarray]:
        """`program` for these pairs of a scenario and a row."""
        return self.program(self.cuts(scenarios, rows, dense=False))

    def program(self, cuts: ScenarioCuts) -> tuple[ConeProgram, np.ndarray]:
        """The base with these cuts, and the row of the program in which each cut's inequality stands."""
        (top, n), cones = self.scaled.first.shape, self.scaled.first.cones
        if cuts.planes is not None:
            cut, column = np.nonzero(cuts.planes)
            row, value, firsts = top + cut, cuts.planes[cut, column], top + np.arange(len(cuts))
            column, width = np.where(column == n, ONE, column), n
        else:
            cut, row, column, value = self.blocks.filled(self.theta, cuts.scenarios, cuts.rows)
            heights, widths = self.blocks.heights[cuts.rows], self.blocks.widths[cuts.rows]
            firsts, width = top + np.cumsum(heights) - heights, n + int(widths.sum())
            row, column = row + firsts[cut], column + (column >= n) * (np.cumsum(widths) - widths)[cut]
        if cuts.planes is not None or self.is_flat:
            cones = (*cones, Cone("nonneg", len(cuts)))
        else:
            cones = (*cones, *(cone for j in cuts.rows for cone in self.blocks.cones[j]))
        row, column = np.append(self.base.row, row), np.append(self.base.column, column)
        value, side = np.append(self.base.value, value), column == ONE
        height = sum(cone.size for cone in cones)
        A = sp.csc_array((value[~side], (row[~side], column[~side])), shape=(height, width))
        b = -np.bincount(row[side], value[side], minlength=height).astype(float)
        return ConeProgram(np.append(self.cost, np.zeros(width - n)), A, b, cones), firsts

    # Other models

    def without_objective(self) -> "ScaledModel":
        return self._with_first(c=self.scaled.first.c.times(np.zeros(len(self.cost))))

    def continuous(self) -> "ScaledModel":
        return replace(self, scaled=self.scaled.relaxed())

    def with_base_rows(self, rows: sp.coo_array, sides: Array, kind: Any) -> "ScaledModel":
        """The model with rows @ z <= sides in its base, or == sides for the kind "zero"."""
        first = self.scaled.first
        return self._with_first(
            A=first.A.plus(first.shape[0] + rows.row, rows.col, rows.data),
            b=first.b.extended(sides),
            cones=(*first.cones, Cone(kind, len(sides))),
        )

    def rescaled(self, z: Array | None, *, literally: bool) -> "ScaledModel":
        """The model with nothing set aside, in units that a point z has corrected or, `literally`, set."""
        sizes = self.scaled.units.sizes
        if z is not None and z.any():
            sizes = pilot.shown_by(self.source.sample, self.scaled.units, z, self.cost, literally=literally)
        sizes = replace(sizes, may_set_aside=False)
        return replace(ScaledModel.of(self.source, sizes, linearized=self.is_linearized), exempt=self.exempt)

    def _with_first(self, **changes: Any) -> "ScaledModel":
        return replace(self, scaled=replace(self.scaled, first=replace(self.scaled.first, **changes)))
