"""From a chance-constrained cvxpy model to a `Program` in the user's units.

The first stage holds the objective and the base constraints. The second holds the chance rows
g_j(x, xi) <= 0, with the auxiliary variables that cvxpy gives them, and has no cost.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import cvxpy as cp
import numpy as np

from thesis_lib._base.clock import Clock
from thesis_lib._engine.chance.row_blocks import ONE, Terms, cone_of_each_row, connected_cones, cut_to
from thesis_lib._engine.model.compiling import compile_stage
from thesis_lib._engine.model.program import Program
from thesis_lib._engine.model.scenarios import Scenarios
from thesis_lib._engine.model.stage import AffineMap, MatrixMap, Stage
from thesis_lib._engine.model.units import pilot
from thesis_lib._engine.model.units.sizes import Sample, Sizes, fitted
from thesis_lib._engine.model.variables import Layout
from thesis_lib._engine.solvers.cones import Array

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
