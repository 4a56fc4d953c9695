"""Sizes from the data, corrected by solving a few scenarios.

The data of a linear program tell enough. Under powers and exponentials a small error in one size is a large
one in another, so there the sample is solved, and solved again while its solution is far from the estimate.
"""

from dataclasses import replace

import numpy as np

from thesis_lib._base.clock import Clock
from thesis_lib._engine.model.units.scaling import Scaling, Units
from thesis_lib._engine.model.units.sizes import Sample, Sizes, fitted
from thesis_lib._engine.solvers import clarabel
from thesis_lib._engine.solvers.cones import Array, is_polyhedral

NOISE = 1e-6  # Below this share of its unit, a solver's value says nothing about a size.
_SOLVES = 4
_NEAR = 30.0


def estimate(sample: Sample, clock: Clock, may_set_aside: bool = True) -> Sizes:
    sizes = replace(fitted(sample), may_set_aside=may_set_aside)
    is_linear = is_polyhedral(sample.program.cones) and sample.program.P is None
    for _ in range(0 if is_linear and may_set_aside else _SOLVES):
        units = Units.of(sizes, sample.integer)[sample.kinds]
        scaling = Scaling.of(sample.program, units)
        program = scaling.program(sample.program)
        outcome = clarabel.solve_interruptibly(program, clock, tolerance=1e-9, retry=False)
        if outcome.status in ("infeasible", "unbounded") or not np.isfinite(outcome.x).all():
            break
        seen = typical(beyond_noise(outcome.x * scaling.columns, units), sample.kinds)
        terms = np.abs(program.c * outcome.x).sum() + abs(program.objective(outcome.x) - program.offset)
        cost = max(abs(program.objective(outcome.x)), terms / 100) if terms > NOISE else 0.0
        before, sizes = sizes, corrected(sample, sizes, seen, cost * scaling.cost)
        if outcome.is_solved(1e-6) and np.abs(np.log(sizes.columns / before.columns)).max() < np.log(_NEAR):
            break
    return sizes


def corrected(sample: Sample, sizes: Sizes, seen: Array, cost: float) -> Sizes:
    """The sizes after a solution with these sizes of the variables and the objective; zero if unknown."""
    is_near = (seen == 0) | ((seen < 4 * sizes.columns) & (seen > sizes.columns / 8))
    better = sizes if is_near.all() else fitted(sample, seen)
    return Sizes(better.columns, cost or better.cost, sizes.may_set_aside)


def near(sample: Sample, sizes: Sizes, x: Array) -> Sizes:
    """The sizes, given the values of the first variables. One far below its size may be a zero's noise."""
    seen = np.where(np.abs(x) > sizes.columns[: len(x)], np.abs(x), 0.0)
    return corrected(sample, sizes, np.pad(seen, (0, len(sizes.columns) - len(x))), sizes.cost)


def shown_by(sample: Sample, units: Units, z: Array, costs: Array, *, literally: bool) -> Sizes:
    """The sizes that a point has corrected or, `literally`, set.

    z holds the first variables and `costs` their costs, both in these units.
    """
    values, has_cost = np.abs(z), costs != 0
    values[values <= NOISE * min(values.max(), 1.0)] = 0.0
    is_set = (values > 0) & literally
    if np.abs(z[has_cost]).max(initial=0) < 1e-3:  # However noisy, these show that they are small.
        values[has_cost] = np.maximum(np.abs(z[has_cost]), NOISE)
        is_set |= has_cost
    others = (0, len(sample.integer) - len(z))
    seen = np.pad(values * units.columns[: len(z)], others)
    sizes = corrected(sample, units.sizes, seen, units.cost * float(np.abs(costs) @ values))
    columns = np.where(np.pad(is_set, others), seen, sizes.columns)
    return replace(sizes, columns=np.where(sample.integer, columns.clip(1), columns))


def beyond_noise(values: Array, units: Units) -> Array:
    """The values, in the user's units, with zero for those that may be a solver's way of writing it."""
    return np.where(np.abs(values) > NOISE * np.maximum(units.columns, units.sizes.columns), values, 0.0)


def typical(values: Array, kinds: np.ndarray) -> Array:
    """The size of each variable's values. Zeros do not lower it."""
    squares, sums = np.bincount(kinds, values**2), np.bincount(kinds, np.abs(values))
    return np.divide(squares, sums, out=np.zeros(len(sums)), where=sums > 0)
