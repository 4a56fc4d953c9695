"""Which scenarios a given decision violates, in each group.

A scenario with recourse holds if some reaction y satisfies its constraints. The shortfall of a scenario is
the value t of its feasibility problem (2.3.4). A multiplier z of that problem gives the feasibility cut
z'(T(xi) x - h(xi)) <= 0. If the coefficients of y are not random, z is feasible for the dual of every
scenario, so the cut is one more row of the chance constraint (Luedtke 2014). Otherwise each scenario collects
cuts of its own.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from thesis_lib._engine.chance.slacks import (
    VIOLATION_TOLERANCE,
    EvaluatedSlacks,
    Values,
    has_large_offset,
    typical_of,
)
from thesis_lib._engine.chance.statement import ScenarioArrays, Statement, is_random
from thesis_lib._engine.model.compiling import compile_stage
from thesis_lib._engine.model.cone_programs import solved
from thesis_lib._engine.model.conic_oracle import ConicOracle, Structure, Subproblems, elastic_stage
from thesis_lib._engine.model.stage import Stage
from thesis_lib._engine.model.units.scaling import Scaling, Units
from thesis_lib._engine.model.units.sizes import Sample, fitted
from thesis_lib._engine.model.variables import Layout
from thesis_lib._engine.solvers.cones import Array
from thesis_lib.algorithms.protocols import Indices
from thesis_lib.errors import SolverError


class Violations:
    """Judges decisions on some scenarios. A decision is a vector in the order of `layout`."""

    def __init__(
        self, statement: Statement, scenarios: ScenarioArrays, tick: Callable[[], None] = lambda: None
    ) -> None:
        self._statement, self._scenarios, self._tick = statement, scenarios, tick
        self.layout, self.count = Layout(statement.variables), len(next(iter(scenarios.values())))
        self._typical = typical_of(statement.scenarios)
        self._reactions = {
            number: ScenarioRecourse(group.reactions, statement.recourse, scenarios)
            for number, group in enumerate(statement.groups)
            if group.reactions
        }

    def slacks(self, group: int, decision: Array, among: Indices | None = None) -> Array:
        """Relative slacks (scenarios, rows). The last row of a group with recourse is its shortfall."""
        parts = []
        if rows := self._statement.rows_in(group):
            chosen = slice(None) if among is None else among
            scenarios = {parameter: data[chosen] for parameter, data in self._scenarios.items()}
            slacks = EvaluatedSlacks(self.layout, 1.0, rows, scenarios, typical=self._typical)
            parts.append(slacks.scan(decision).slacks)
        if reactions := self._reactions.get(group):
            x = reactions.point(self.layout.unpack(decision))
            planes = reactions.own_cuts(x, np.arange(self.count) if among is None else among, self._tick)
            terms = planes * np.append(x, 1.0)
            parts.append((terms.sum(axis=1) / np.abs(terms).sum(axis=1).clip(1))[:, None])
        return np.hstack(parts)

    def violated(self, decision: Array, among: Indices | None = None) -> np.ndarray:
        """A table (groups of chance constraints, scenarios), for all scenarios or those `among` them."""
        groups = range(len(self._statement.chance_groups))
        table = np.zeros((len(groups), self.count if among is None else len(among)), bool)
        for group in groups if table.size else ():
            table[group] = (self.slacks(group, decision, among) > VIOLATION_TOLERANCE).any(axis=1)
        return table

    def worst_of_robust(self, decision: Array) -> Indices:
        """For each violated row that must hold in every scenario, the scenario that violates it most."""
        if not self._statement.groups[-1].is_robust:
            return np.empty(0, np.intp)
        slacks = self.slacks(len(self._statement.groups) - 1, decision)
        return np.unique(slacks.argmax(axis=0)[slacks.max(axis=0) > VIOLATION_TOLERANCE])


def recourse_obstacle(statement: Statement) -> str:
    """Why a solver cannot tell which scenarios have a reaction, or ""."""
    parts = [part for group in statement.groups for part in group.reactions]
    for parameter, data in statement.scenarios.items():
        if any(is_random(part, {parameter: data}) for part in parts) and has_large_offset(data):
            return (
                f"the scenarios of {parameter.name()} differ by too little of their size for a solver to "
                "tell which have a recourse. Subtract their common offset."
            )
    return ""


_BUNCH_DIMENSION = 1500  # Rows plus columns of the scenarios that Clarabel solves as one program.
_COMPILED_DIMENSION = 20_000  # The same of all scenarios, from which the compiled solver repays loading it.


class ScenarioRecourse:
    """The constraints of one group that hold recourse Variables, scaled. x is the rest of their Variables."""

    def __init__(
        self, constraints: Sequence[cp.Constraint], recourse: Sequence[cp.Variable], scenarios: ScenarioArrays
    ) -> None:
        problem, later = cp.Problem(cp.Minimize(0), list(constraints)), {variable.id for variable in recourse}
        self.layout = Layout([variable for variable in problem.variables() if variable.id not in later])
        stage, _, _, lifted = compile_stage(
            problem, scenarios, leading=self.layout.variables, constrain_leading=False, where="the recourse"
        )
        self.theta, size, dimension = lifted.scenarios.vectors(), self.layout.size, sum(stage.shape)
        stage, scales = _scaled(stage, self.theta, size)
        self.scales = scales[:size]
        self.is_fixed = not stage.A.entries.random[stage.A.columns >= size].any()
        compiled = self.theta.size > 0 and len(self.theta) * dimension >= _COMPILED_DIMENSION
        self._oracle = ConicOracle(
            stage, lifted.scenarios, size, bunch_size=max(1, _BUNCH_DIMENSION // dimension), compiled=compiled
        )
        self._elastic = Structure(elastic_stage(stage), size)

    def point(self, values: Values) -> Array:
        return self.layout.pack([values[variable] for variable in self.layout.variables]) / self.scales

    def own_cuts(self, x: Array, scenarios: Indices, tick: Callable[[], None]) -> Array:
        """A plane for each scenario, whose product with (x, 1) is its shortfall."""
        distinct, copies = np.unique(scenarios if self.theta.size else 0 * scenarios, return_inverse=True)
        planes = np.empty((len(distinct), len(x) + 1))
        for start in range(0, len(distinct), self._oracle.block_size):
            tick()
            block = slice(start, start + self._oracle.block_size)
            answers = self._oracle.violations(x, distinct[block])
            planes[block] = np.column_stack([answers.slopes, answers.intercepts])
        return planes[copies]

    def common_cut(self, x: Array, scenario: int) -> sp.csr_array:
        """The matrix K of a cut (x, 1)' K (theta, 1) <= 0 for all scenarios, which is deepest in this one."""
        # For a linear recourse this is a vertex, which gives a sparse cut, and there are finitely many.
        z = solved(Subproblems(self._elastic, x, self.theta[[scenario]]).bunch()).z
        if z is None:
            raise SolverError(f"The feasibility problem of scenario {scenario} could not be solved.")
        elastic, size = self._elastic.stage, len(x)
        A = elastic.A[elastic.A.columns < size]
        by_column = sp.csr_array((z[A.rows], (A.columns, np.arange(len(A.rows)))), shape=(size, len(A.rows)))
        slopes = sp.hstack([by_column @ A.entries.linear, (by_column @ A.entries.constant)[:, None]])
        side = np.append(z @ elastic.b.linear, z @ elastic.b.constant)
        return sp.vstack([slopes, sp.csr_array(-side[None])], format="csr")


def _scaled(stage: Stage, theta: Array, size: int) -> tuple[Stage, Array]:
    """The stage with terms near 1, so that one tolerance serves all rows, and the unit of each column."""
    count, width = len(theta), stage.shape[1]
    few = np.unique(np.linspace(0, count - 1, 4).astype(np.intp))
    kinds = np.append(np.arange(size), np.tile(np.arange(size, width), len(few)))
    sizes = fitted(Sample(stage.stacked(theta[few], size), kinds, stage.integer))
    units = Units.near_one(replace(sizes, may_set_aside=False), stage.integer, stage.c.constant)
    return Scaling.of_stage(stage, theta[few], units).stage(stage), units.columns
