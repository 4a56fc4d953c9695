"""From a `System` in the user's units to a `Model` in units of its own, split into base and blocks."""

from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from thesis_lib._base.clock import Clock
from thesis_lib._engine.model.units import pilot
from thesis_lib._engine.model.units.cone_rows import ConeRows
from thesis_lib._engine.model.units.scaling import judged_rows
from thesis_lib._engine.model.units.sizes import Sizes, fitted
from thesis_lib._engine.solvers.cones import Array, Cone, rows_of
from thesis_lib.chance.model import Blocks, Model
from thesis_lib.chance.system import ONE, System, Terms


class Scales(NamedTuple):
    """x = columns * z, the objective is `cost` times the model's, and the `steps` map the rows in turn."""

    columns: Array
    cost: float
    steps: list[sp.csr_array]
    set_aside: np.ndarray  # For each row. These are left empty.


class TermTable(NamedTuple):
    """The terms as a matrix, in which each pair of a column and a source has a column."""

    matrix: sp.csr_array
    columns: np.ndarray
    sources: np.ndarray

    @classmethod
    def of(cls, system: System) -> "TermTable":
        """ONE is the last column and the last source."""
        terms, count = system.terms, len(system.theta_sizes)
        keys = terms.column % (system.width + 1) * count + terms.source % count
        kinds, kind = np.unique(keys, return_inverse=True)
        shape = sum(cone.size for cone in system.cones), len(kinds)
        return cls(sp.csr_array((terms.value, (terms.row, kind)), shape=shape), *np.divmod(kinds, count))


def estimated_sizes(system: System, clock: Clock, may_set_aside: bool) -> Sizes:
    """If the clock stops the pilot solve, the data alone decide."""
    pilots_clock = Clock(np.inf if clock.remaining is None else clock.remaining)
    with pilots_clock.running():
        return replace(pilot.estimate(system.sample, pilots_clock), may_set_aside=may_set_aside)
    clock.stopped_by = pilots_clock.stopped_by
    return replace(fitted(system.sample), may_set_aside=may_set_aside)


def model_of(system: System, sizes: Sizes, *, linearized: bool = False) -> Model:
    return scaled_model(system, sizes, _scales(system, sizes), linearized=linearized)


def rescaled(model: Model, z: Array | None, *, literally: bool) -> Model:
    """The model with nothing set aside, in units that a point z has corrected or, `literally`, set."""
    system, sizes = model.system, replace(model.sizes, may_set_aside=False)
    if z is not None and z.any():
        values, has_cost = np.abs(z), model.cost != 0
        values[values <= pilot.NOISE * min(values.max(), 1.0)] = 0.0
        is_set = (values > 0) & literally
        if np.abs(z[has_cost]).max(initial=0) < 1e-3:  # However noisy, these show that they are small.
            values[has_cost] = np.maximum(np.abs(z[has_cost]), pilot.NOISE)
            is_set |= has_cost
        seen = np.zeros(system.width)
        seen[model.columns] = values * model.column_scales
        cost = abs(model.cost_scale) * float(np.abs(model.cost) @ values)
        sizes = pilot.corrected(system.sample, sizes, seen, cost)
        columns = sizes.columns.copy()
        columns[model.columns[is_set]] = seen[model.columns[is_set]]
        sizes = replace(sizes, columns=np.where(system.integer, columns.clip(1), columns))
    return replace(model_of(system, sizes, linearized=model.is_linearized), exempt=model.exempt)


def scaled_model(system: System, sizes: Sizes, scales: Scales, *, linearized: bool = False) -> Model:
    """A `linearized` model has the base constraints alone."""
    terms, first, families = _scaled_terms(system, scales), system.first, system.families
    in_base, shared = families.in_base, families.shared
    heads = system.heads[:0] if linearized else system.heads
    if linearized:
        in_base, shared = np.arange(len(in_base)) < first.shape[0], np.arange(len(shared)) < first.shape[1]
    parts = _Parts(system, terms, shared)
    base, cones = parts.of(np.flatnonzero(in_base), np.empty(0, np.intp))
    row_scales = reduce(lambda scales, step: step @ scales, scales.steps, np.ones(len(in_base)))
    return Model(
        cost=(system.cost * scales.columns)[shared] / scales.cost,
        cost_scale=system.sign * scales.cost,
        offset=system.sign * float(first.offset.constant[0]),
        base=base,
        cones=cones,
        blocks=parts.blocks(heads),
        theta=np.zeros((len(system.theta), 1)) if linearized else system.theta,
        theta_sizes=system.theta_sizes,
        column_scales=scales.columns[shared],
        row_scales=row_scales[heads],
        steps=np.where(system.integer, 1 / scales.columns, 0.0)[shared],
        layout=system.layout,
        lifted=system.lifted,
        markers=[] if linearized else system.markers,
        system=system,
        sizes=sizes,
        columns=np.flatnonzero(shared),
    )


def _scales(system: System, sizes: Sizes) -> Scales:
    """As `model.units.scaling`, with every variable near 1, as the tolerances of pooling assume."""
    rows, count = ConeRows(system.cones), len(system.few)
    columns = np.where(system.integer, 1.0, 2.0 ** np.round(np.log2(sizes.columns)))
    entries = abs(rows.mixing @ sp.hstack([A for A, _ in system.few], format="csr"))
    sides = rows.mixing @ np.column_stack([b for _, b in system.few])
    terms, is_whole = entries * np.tile(sizes.columns, count), np.tile(system.integer, count)
    row_sizes, is_loose = judged_rows(terms, is_whole, sides, rows_of(system.cones, "nonneg"))
    # The largest cost is the unit, unless it is a penalty far above what the objective comes to.
    largest = float(np.abs(system.cost * columns).max(initial=0)) or 1.0
    cost = min(largest, max(64 * sizes.cost, largest / 1e9))
    return Scales(
        columns, cost, rows.steps(row_sizes), is_loose & system.families.in_base & sizes.may_set_aside
    )


def _scaled_terms(system: System, scales: Scales) -> Terms:
    table = TermTable.of(system)
    scaled = sp.coo_array(reduce(lambda matrix, step: step @ matrix, scales.steps, table.matrix))
    column, source = table.columns[scaled.col], table.sources[scaled.col]
    value = scaled.data * np.append(scales.columns, 1.0)[column]
    column = np.where(column == system.width, ONE, column)
    source = np.where(source == len(system.theta_sizes) - 1, ONE, source)
    terms = Terms(scaled.row.astype(np.intp), column, source, value)
    return terms.select(~scales.set_aside[terms.row] | (column == ONE))


class _Parts:
    """Rows of the system, numbered from 0, on the shared columns followed by some of their own."""

    def __init__(self, system: System, terms: Terms, shared: np.ndarray) -> None:
        self._system, self._terms, self._shared = system, terms, shared
        self._by_row = np.argsort(terms.row, kind="stable")
        self._ends = np.searchsorted(terms.row[self._by_row], np.arange(len(system.families.in_base) + 1))

    def of(self, rows: np.ndarray, own_columns: np.ndarray) -> tuple[Terms, tuple[Cone, ...]]:
        chosen = self._terms.select(np.concatenate([self._by_row[:0], *map(self._in_row, rows)]))
        place = np.append(np.cumsum(self._shared) - 1, ONE)
        place[own_columns] = self._shared.sum() + np.arange(len(own_columns))
        row = np.repeat(np.arange(len(rows)), self._ends[rows + 1] - self._ends[rows])
        return Terms(row, place[chosen.column], chosen.source, chosen.value), self._system.cones_of(rows)

    def blocks(self, heads: np.ndarray) -> Blocks:
        """Each head with the random families that it uses."""
        families, left = self._system.families, self._system.first.shape[1]
        domains = np.setdiff1d(families.random, families.of_columns)  # No variable ties these to one row.
        parts, heights, widths = [], [], []
        for head in heads:
            used = self._terms.column[self._in_row(head)]
            own = np.union1d(
                np.intersect1d(families.of_columns[used[used >= left]], families.random), domains
            )
            rows = np.append(head, np.flatnonzero(np.isin(families.of_rows, own)))
            columns = np.flatnonzero(np.isin(families.of_columns, own))
            parts.append(self.of(rows, columns))
            heights.append(len(rows))
            widths.append(len(columns))
        nothing = self._terms.select(np.empty(0, np.intp))
        return Blocks(
            terms=Terms(*map(np.concatenate, zip(nothing, *(terms for terms, _ in parts), strict=True))),
            starts=np.cumsum([0, *(len(terms.row) for terms, _ in parts)]),
            heights=np.array(heights, np.intp),
            widths=np.array(widths, np.intp),
            cones=[cones for _, cones in parts],
        )

    def _in_row(self, row: int) -> np.ndarray:
        return self._by_row[self._ends[row] : self._ends[row + 1]]
