"""Which relaxation and which separator suit a model."""

from collections.abc import Callable

import numpy as np

from thesis_lib._base.clock import Stopped
from thesis_lib.chance.model import Model
from thesis_lib.chance.pools.integer import IntegerRelaxation
from thesis_lib.chance.pools.linear import HighsRelaxation, SimplexRelaxation
from thesis_lib.chance.pools.relaxations import Relaxation
from thesis_lib.chance.pools.separation import RowSeparator, Separator
from thesis_lib.chance.pools.slacks import slacks_of
from thesis_lib.chance.pools.tangents import TangentSeparator
from thesis_lib.chance.statement import Statement

_COMPILATION = 60.0  # Seconds that leave room for it on a busy machine.
_SMALL = 200  # Up to so many columns, dense algebra wins however sparse the rows are.
_DENSE_LIMIT = 6_000_000  # Beyond this many entries in the dense matrices, HiGHS's sparse algebra is better.


def relaxation_for(model: Model, time_left: Callable[[], float], *, tuned: bool) -> Relaxation:
    if model.is_integer:
        return IntegerRelaxation(model, time_left)
    if not model.is_linear:
        return Relaxation(model, time_left)
    if tuned and _suits_dense_algebra(model) and _has_time_for_the_kernel(time_left):
        return SimplexRelaxation(model, time_left)
    return HighsRelaxation(model, time_left)


def _suits_dense_algebra(model: Model) -> bool:
    columns = len(model.cost)
    rows_beyond_bounds = np.count_nonzero(np.bincount(model.base.row) > 2)
    in_rows = len(model.blocks.terms.row) / max(len(model.row_scales), 1)
    is_sparse = columns > _SMALL and not model.is_linearized and in_rows < columns / 10
    return not is_sparse and bool(columns * (columns + rows_beyond_bounds) <= _DENSE_LIMIT)


def _has_time_for_the_kernel(time_left: Callable[[], float]) -> bool:
    """Nothing can stop the first compilation of the simplex, so a short limit goes without it."""
    try:
        seconds = time_left()
    except Stopped:
        return False
    from thesis_lib._engine.solvers.kernels.simplex import is_ready  # Loads numba.

    return is_ready(may_compile=seconds >= _COMPILATION)


def separator_for(statement: Statement, model: Model, delta: float, *, tuned: bool) -> Separator:
    if model.is_linearized:
        return TangentSeparator(model, statement.rows, statement.scenarios, delta, 4 if tuned else 1)
    # A row costs a simplex far less than an interior-point method.
    # An integer program costs most, but little for each further row.
    is_cheap = model.is_linear or model.is_integer
    batch = min(3 * len(model.cost) + 20, 200) if is_cheap else model.layout.size + 1
    return RowSeparator(model, slacks_of(statement, model), delta, batch if tuned else 1)
