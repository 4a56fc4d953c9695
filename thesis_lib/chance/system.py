"""A chance-constrained cvxpy model as one conic system in the user's units, for any one scenario.

Its rows are those of the objective and the base constraints, and then those of the chance constraints. The
row in which g_j <= 0 itself stands is a *head*. Cones that share an auxiliary variable form a *family*. A
family without random data serves all scenarios, and any other is needed once for each.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from thesis_lib._engine.model.compiling import compile_stage
from thesis_lib._engine.model.lifting import Lifted
from thesis_lib._engine.model.stage import Stage
from thesis_lib._engine.model.units.sizes import Sample
from thesis_lib._engine.model.variables import Layout
from thesis_lib._engine.solvers.cones import Array, Cone, ConeProgram, is_polyhedral

ONE = -1  # Stands for the constant 1, as a column and as an entry of theta.
_SAMPLE_TERMS = 20_000


class Terms(NamedTuple):
    """A z - b as a sum: term t adds value[t] * theta[source[t]] * z[column[t]] to row[t]."""

    row: np.ndarray
    column: np.ndarray
    source: np.ndarray
    value: Array

    def select(self, which: np.ndarray) -> "Terms":
        return Terms(*(part[which] for part in self))


class Families(NamedTuple):
    of_rows: np.ndarray
    of_columns: np.ndarray
    random: np.ndarray
    in_base: np.ndarray  # For each row, whether it serves all scenarios.
    shared: np.ndarray  # The same for each column.


@dataclass(frozen=True)
class System:
    first: Stage  # The objective and the base constraints, which take the first rows and columns.
    layout: Layout
    sign: float
    terms: Terms
    cones: tuple[Cone, ...]
    width: int
    heads: np.ndarray
    theta: Array
    lifted: Lifted  # The rows, each as g <= marker, in terms of theta.
    markers: list[cp.Variable]

    @property
    def cost(self) -> Array:
        return np.pad(self.first.c.constant, (0, self.width - self.first.shape[1]))

    @property
    def integer(self) -> np.ndarray:
        return np.pad(self.first.integer, (0, self.width - self.first.shape[1]))

    @cached_property
    def theta_sizes(self) -> Array:
        """Typical magnitudes, with a last entry for ONE."""
        return np.append(np.abs(self.theta[:: -(-len(self.theta) // 1000)]).mean(axis=0), 1.0)

    @cached_property
    def families(self) -> Families:
        terms, cone = self.terms, cone_numbers(self.cones)
        count = cone.max(initial=-1) + 1
        is_head = np.isin(np.arange(len(cone)), self.heads)
        links = terms.select((terms.column >= self.first.shape[1]) & ~is_head[terms.row])
        edges = (np.ones(len(links.row)), (cone[links.row], count + links.column))
        graph = sp.csr_array(edges, shape=(count + self.width,) * 2)
        family = connected_components(graph, directed=False)[1]
        rows, columns = family[cone], family[count:]
        random = np.unique(rows[terms.row[(terms.source != ONE) & ~is_head[terms.row]]])
        return Families(rows, columns, random, ~np.isin(rows, random) & ~is_head, ~np.isin(columns, random))

    @cached_property
    def few(self) -> list[tuple[sp.csr_array, Array]]:
        """A and b of a few scenarios. A conic pilot needs enough of them to be bounded."""
        wanted = 6 if is_polyhedral(self.cones) else np.clip(3 * self.layout.size, 12, 40)
        affordable = _SAMPLE_TERMS // max(int((~self.families.in_base[self.terms.row]).sum()), 1)
        chosen = np.linspace(0, len(self.theta) - 1, min(wanted, max(affordable, 2)))
        theta = self.theta[np.unique(chosen.astype(np.intp))]
        for source in np.flatnonzero(~theta.any(axis=0)):  # A number that is mostly zero has a size too.
            values = self.theta[:, source]
            theta[0, source] = values[np.abs(values).argmax()]
        return [self._filled(np.append(numbers, 1.0)) for numbers in theta]

    @cached_property
    def sample(self) -> Sample:
        """The program of those few scenarios."""
        in_base, shared = self.families.in_base, self.families.shared
        own, count = np.flatnonzero(~shared), len(self.few)
        base, limits = self.few[0][0][in_base], self.few[0][1][in_base]
        rows = [A[~in_base] for A, _ in self.few]
        common = sp.vstack([base, *rows], format="csc")[:, shared]
        apart = sp.vstack(
            [sp.csr_array((len(limits), count * len(own))), sp.block_diag([A[:, own] for A in rows])]
        )
        kinds = np.append(np.flatnonzero(shared), np.tile(own, count))
        program = ConeProgram(
            c=self.cost[kinds],
            A=sp.csc_array(sp.hstack([common, apart], format="csc")),
            b=np.concatenate([limits, *(b[~in_base] for _, b in self.few)]),
            cones=self.cones_of(np.flatnonzero(in_base)) + count * self.cones_of(np.flatnonzero(~in_base)),
        )
        return Sample(program, kinds, self.integer)

    def cones_of(self, rows: np.ndarray) -> tuple[Cone, ...]:
        """The cones of some rows, which hold all or none of each cone that is not linear."""
        owners = self._owners[rows]
        runs = np.split(owners, np.flatnonzero(np.diff(owners)) + 1) if len(rows) else []
        return tuple(self.cones[run[0]]._replace(size=len(run)) for run in runs)

    @cached_property
    def _owners(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.cones)), [cone.size for cone in self.cones])

    def _filled(self, numbers: Array) -> tuple[sp.csr_array, Array]:
        row, column, source, value = self.terms
        value, is_side, height = value * numbers[source], column == ONE, len(self._owners)
        A = sp.csr_array((value[~is_side], (row[~is_side], column[~is_side])), shape=(height, self.width))
        return A, -np.bincount(row[is_side], value[is_side], height).astype(float)


def compile_system(
    problem: cp.Problem,
    rows: Sequence[cp.Expression],
    scenarios: Mapping[cp.Parameter, Array],
    variables: Sequence[cp.Variable],
) -> System:
    """`problem` holds the objective and the base constraints, and `variables` all that the user has."""
    first, layout, sign, _ = compile_stage(problem, leading=variables)
    # A marker on the right of each row shows where cvxpy put it.
    markers = [cp.Variable(g.shape) for g in rows]
    marked = cp.Problem(cp.Minimize(0), [g <= marker for g, marker in zip(rows, markers, strict=True)])
    second, _, _, lifted = compile_stage(
        marked, scenarios, leading=[*variables, *markers], constrain_leading=False, where="chance_constraints"
    )
    own, count, (top, left) = layout.size, sum(g.size for g in rows), first.shape
    lower = _terms(second)
    is_marker = (lower.column >= own) & (lower.column < own + count)
    heads = top + lower.row[is_marker][np.argsort(lower.column[is_marker], kind="stable")]
    lower = lower._replace(
        row=top + lower.row,
        column=np.where(lower.column < own, lower.column, lower.column - own - count + left),
    )
    theta = lifted.scenarios.vectors()
    return System(
        first=first,
        layout=layout,
        sign=sign,
        terms=Terms(*map(np.append, _terms(first), lower.select(~is_marker))),
        cones=first.cones + second.cones,
        width=left + second.shape[1] - own - count,
        heads=heads,
        theta=theta if theta.shape[1] else np.zeros((len(theta), 1)),
        lifted=lifted,
        markers=markers,
    )


def cone_numbers(cones: Sequence[Cone]) -> np.ndarray:
    """Number the rows so that those of one cone share a number. Each linear row is a cone of its own."""
    starts = [np.arange(cone.size) < (cone.size if cone.kind in ("zero", "nonneg") else 1) for cone in cones]
    return np.cumsum(np.concatenate([np.empty(0, bool), *starts])) - 1


def _terms(stage: Stage) -> Terms:
    height = stage.shape[0]
    parts = []
    for rows, columns, entries, sign in (
        (stage.A.rows, stage.A.columns, stage.A.entries, 1.0),
        (np.arange(height), np.full(height, ONE), stage.b, -1.0),
    ):
        fixed, random = np.flatnonzero(entries.constant), entries.linear.tocoo()
        parts.append((rows[fixed], columns[fixed], np.full(len(fixed), ONE), sign * entries.constant[fixed]))
        parts.append((rows[random.row], columns[random.row], random.col, sign * random.data))
    return Terms(*map(np.concatenate, zip(*parts, strict=True)))
