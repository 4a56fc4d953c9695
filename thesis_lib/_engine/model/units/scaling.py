"""One transformation with an inverse: a conic program in units in which its numbers are near one.

Column j is measured in `columns[j]`, the objective in `cost`, and each row in its largest term. These are
powers of two, so nothing is rounded. An inequality whose limit is far beyond its terms is set aside. That
makes a relaxation, so whoever solves it must check the answer against the program as it was.
"""

from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse as sp

from thesis_lib._engine.model.stage import Stage
from thesis_lib._engine.model.units.cone_rows import ConeRows
from thesis_lib._engine.model.units.sizes import Sizes
from thesis_lib._engine.solvers.cones import Array, Cone, ConeProgram, rows_of

LOOSE = 1e5  # A limit this many times its row's terms is set aside.
_ALIKE = 4  # Sizes within so many doublings of the median share its unit, which keeps distances as written.


@dataclass(frozen=True)
class Units:
    """x = columns * (scaled x), and objective = cost * (scaled objective). Integers keep the unit one."""

    columns: Array
    cost: float
    sizes: Sizes
    integer: np.ndarray
    scales_every_row: bool = False  # Even where the rows would suit the solvers as they are.

    @classmethod
    def of(cls, sizes: Sizes, integer: np.ndarray) -> "Units":
        """Units that suit the solvers as they are remain one."""
        logs = np.log2(sizes.columns[~integer])
        columns = np.ones(len(integer))
        if logs.min(initial=0) < -7 or logs.max(initial=0) > 9:
            common = np.median(logs) if abs(np.median(logs)) > _ALIKE else 0.0
            columns[~integer] = 2.0 ** np.round(np.where(np.abs(logs - common) <= _ALIKE, common, logs))
        # Gaps are relative only for objectives above one, so the objective stays well above its unit.
        cost = 1.0 if 0.5 <= sizes.cost <= 1e4 else 2.0 ** round(np.log2(sizes.cost / 16))
        return cls(columns, cost, sizes, integer)

    @classmethod
    def near_one(cls, sizes: Sizes, integer: np.ndarray, costs: Array) -> "Units":
        """Every variable, row and cost comes to about one, as the tolerances of pooling assume."""
        columns = np.where(integer, 1.0, 2.0 ** np.round(np.log2(sizes.columns)))
        # The largest cost is the unit, unless it is a penalty far above what the objective comes to.
        largest = float(np.abs(costs * columns[: len(costs)]).max(initial=0)) or 1.0
        cost = min(largest, max(64 * sizes.cost, largest / 1e9))
        return cls(columns, cost, sizes, integer, scales_every_row=True)

    @classmethod
    def ones(cls, count: int) -> "Units":
        return cls(np.ones(count), 1.0, Sizes(np.ones(count), 1.0), np.zeros(count, bool))

    def __getitem__(self, columns: Any) -> "Units":
        sizes = replace(self.sizes, columns=self.sizes.columns[columns])
        return replace(self, columns=self.columns[columns], sizes=sizes, integer=self.integer[columns])


@dataclass(frozen=True)
class Scaling:
    """`steps` map the rows in turn, and the last of them leaves out those that are `set_aside`."""

    columns: Array
    cost: float
    steps: list[sp.csr_array]
    set_aside: np.ndarray
    cones: tuple[Cone, ...]
    is_needed: bool

    @classmethod
    def of(cls, program: ConeProgram, units: Units) -> "Scaling":
        return cls._of(sp.csr_array(program.A), program.b[:, None], program.cones, units)

    @classmethod
    def of_stage(cls, stage: Stage, vectors: Array, units: Units) -> "Scaling":
        """The rows are judged by their terms in the scenarios with these vectors."""
        batch, (height, width) = stage.at(vectors), stage.shape
        entries = batch.A if stage.A.entries.random.any() else batch.A[:1]
        count = len(entries)
        places = np.tile(stage.A.rows, count), (stage.A.columns + width * np.arange(count)[:, None]).ravel()
        A = sp.csr_array((entries.ravel(), places), shape=(height, count * width))
        return cls._of(A, batch.b.T, stage.cones, units)

    @classmethod
    def _of(cls, A: sp.csr_array, b: Array, cones: tuple[Cone, ...], units: Units) -> "Scaling":
        """Scenarios stand side by side, as [A_1 A_2 ...] and [b_1 b_2 ...]."""
        rows = ConeRows(cones)
        entries = abs(rows.mixing @ A)
        terms = entries * np.resize(units.sizes.columns, entries.shape[1])
        is_whole = np.resize(units.integer, entries.shape[1])
        is_inequality = rows_of(cones, "nonneg")
        row_sizes, is_loose = _judged_rows(terms, is_whole, rows.mixing @ b, is_inequality)
        is_loose &= units.sizes.may_set_aside
        is_plain = not units.scales_every_row and _are_near_one(row_sizes[~is_loose], units)
        steps = [] if is_plain else rows.steps(row_sizes)
        steps += [sp.eye_array(rows.height, format="csr")[~is_loose]] if is_loose.any() else []
        is_needed = bool(not is_plain or units.cost != 1 or is_loose.any())
        return cls(units.columns, units.cost, steps, is_loose, _without(cones, is_loose), is_needed)

    def program(self, program: ConeProgram) -> ConeProgram:
        columns = sp.diags_array(self.columns)
        return ConeProgram(
            c=program.c * self.columns / self.cost,
            A=sp.csc_array(self._rows(program.A) @ columns),
            b=self._rows(program.b),
            cones=self.cones,
            offset=program.offset / self.cost,
            P=None if program.P is None else sp.csc_array(columns @ program.P @ columns / self.cost),
        )

    def stage(self, stage: Stage) -> Stage:
        if not self.is_needed:
            return stage
        for step in self.steps:
            stage = stage.with_rows_mapped(step, self.cones)
        A, P, columns = stage.A, stage.P, self.columns
        return replace(
            stage,
            c=stage.c.times(columns / self.cost),
            A=replace(A, entries=A.entries.times(columns[A.columns])),
            offset=stage.offset.times(np.array([1 / self.cost])),
            P=replace(P, entries=P.entries.times(columns[P.rows] * columns[P.columns] / self.cost)),
        )

    def multipliers(self, z: Array) -> Array:
        """The original program's, from those of the scaled one."""
        return self.cost * reduce(lambda z, step: z @ step, reversed(self.steps), z)

    def _rows(self, matrix: Array | sp.sparray) -> Array | sp.sparray:
        return reduce(lambda matrix, step: step @ matrix, self.steps, matrix)


def _are_near_one(row_sizes: Array, units: Units) -> bool:
    """Whether the rows may stay as they are."""
    return bool((units.columns == 1).all() and ((row_sizes > 2.0**-7) & (row_sizes < 2.0**11)).all())


def _judged_rows(
    terms: sp.sparray, is_whole: np.ndarray, b: Array, is_inequality: np.ndarray
) -> tuple[Array, np.ndarray]:
    """The size of each row of Ax <= b or Ax = b, and whether it is loose. `b` has a column for each scenario.

    The term of an integer may be a big M, which must not loosen the tolerance for the rest of its row.
    """
    continuous, whole = (_largest(terms, among) for among in (~is_whole, is_whole))
    largest, least_limit = np.maximum(continuous, whole), b.min(axis=1)
    constant = np.where(is_inequality & (least_limit > 0), least_limit, np.abs(b).max(axis=1))
    sizes = np.maximum(largest, np.where(is_inequality & (largest > 0), constant / 16, constant))
    may_hold_big_m = is_inequality & (whole > 0) & (continuous > 0)
    sizes = np.where(may_hold_big_m, np.maximum(continuous, sizes / 1e8), sizes)
    return np.where(sizes > 0, sizes, 1.0), is_inequality & (largest > 0) & (least_limit > LOOSE * largest)


def _largest(matrix: sp.sparray, among: np.ndarray) -> Array:
    """The largest entry of each row, among some columns."""
    terms = sp.coo_array(matrix)
    largest = np.zeros(terms.shape[0])
    np.maximum.at(largest, terms.row, terms.data * among[terms.col])
    return largest


def _without(cones: tuple[Cone, ...], rows: np.ndarray) -> tuple[Cone, ...]:
    if not rows.any():
        return cones
    lost = np.bincount(np.repeat(np.arange(len(cones)), [cone.size for cone in cones]), rows).astype(int)
    return tuple(c._replace(size=c.size - int(n)) for c, n in zip(cones, lost, strict=True) if c.size > n)
