"""The extensive form (2.3.1) with integers.

HiGHS takes a linear one as it is. If its numbers could fool HiGHS, or did, or if it is conic, it goes to
`solvers.mixed`, which rounds each solution, solves again for the rest and branches where that costs more.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from thesis_lib._base.clock import Clock
from thesis_lib.solvers.cones import ConeProgram
from thesis_lib.solvers.mixed import MixedProgram
from thesis_lib.solvers.squares import without_squares
from thesis_lib.two_stage.conic.extensive import solve_program
from thesis_lib.two_stage.conic.model import ConicModel
from thesis_lib.two_stage.linear.conversion import as_cone_program
from thesis_lib.two_stage.linear.model import LinearModel
from thesis_lib.two_stage.linear.program import LinearProgram
from thesis_lib.two_stage.protocols import Array
from thesis_lib.two_stage.search import Search


def solve_whole(model: LinearModel | ConicModel, search: Search, share: float = 1.0, **options: Any) -> None:
    """Spend at most a `share` of the time left. Leaves no status if that or a limit in `options` ends it.

    `options` are those of HiGHS.
    """
    search.check_limits()
    clock, options = search.clock.share(share), {"threads": search.settings.workers} | options
    try:
        if isinstance(model, ConicModel):
            _solve_conic(model, search, clock, options)
        else:
            _solve_linear(model, search, clock, options)
    finally:
        search.record("extensive", search.upper)


def _solve_linear(model: LinearModel, search: Search, clock: Clock, options: dict[str, Any]) -> None:
    program = model.program.extensive_form()
    if program.has_big_m() or not _in_highs(model, program, search, clock, options):
        _in_mixed(model, as_cone_program(program), program.integer, search, clock, options)


def _solve_conic(model: ConicModel, search: Search, clock: Clock, options: dict[str, Any]) -> None:
    model.refuse_integer_recourse()
    program = model.extensive_form(model.active, model.probabilities[model.active])
    if program.P is not None:
        x = np.nan_to_num(solve_program(program, search).x)
        program = without_squares(program, float(np.clip(x @ (program.P @ x) / 2, 1e-2, 1e8)))
    integer = np.pad(model.first_stage.integer, (0, len(program.c) - model.first_stage.size))
    _in_mixed(model, program, integer, search, clock, options)


def _in_highs(
    model: LinearModel, program: LinearProgram, search: Search, clock: Clock, options: dict[str, Any]
) -> bool:
    """Whether the answer stands once its integers are rounded."""
    gap, scale = search.settings.gap, program.cost_scale(model.probabilities)
    highs = replace(program, cost=scale * program.cost, offset=scale * program.offset).to_highs(
        mip_rel_gap=gap, mip_abs_gap=scale * gap, primal_feasibility_tolerance=program.tolerance(), **options
    )
    if (start := _start(model, search)) is not None:
        highs.set_start(start)
    status, is_sound = "interrupted", True
    try:
        status = highs.solve_interruptibly(clock.remaining)
    finally:
        if status not in ("infeasible", "unbounded") and highs.has_run:
            search.raise_lower(highs.dual_bound / scale)
            if highs.has_solution:
                point = program.rounded(highs.x)
                is_sound = point is not None
                if point is not None:
                    _offer(model, point, program.offset + float(program.cost @ point), search)
    if status == "infeasible" and search.incumbent is not None:
        return False
    if is_sound and status != "time_limit":
        search.conclude(status)
    return is_sound


def _in_mixed(
    model: LinearModel | ConicModel,
    program: ConeProgram,
    integer: np.ndarray,
    search: Search,
    clock: Clock,
    options: dict[str, Any],
) -> None:
    mixed, offset = MixedProgram(program, integer.astype(float), clock.remaining), program.offset
    if mixed.relax() == "unbounded":
        return _unbounded_if_feasible(program, integer, search, clock)
    # Its gap is relative to the objective without the offset.
    share = (
        max(1.0, abs(mixed.bound + offset)) / max(1.0, abs(mixed.bound)) if np.isfinite(mixed.bound) else 1
    )
    try:
        status = mixed.solve(
            gap=search.settings.gap * min(share, 1) / 2, cutoff=search.upper - offset, **options
        )
    finally:
        if mixed.x is not None:
            _offer(model, mixed.x, mixed.value + offset, search)
        search.raise_lower(min(mixed.bound + offset, search.upper))
    if status != "time_limit":
        search.conclude("infeasible" if search.incumbent is None else "optimal")


def _unbounded_if_feasible(program: ConeProgram, integer: np.ndarray, search: Search, clock: Clock) -> None:
    status = MixedProgram(program.without_objective(), integer.astype(float), clock.remaining).solve()
    if status != "time_limit":
        search.conclude("unbounded" if status == "optimal" else "infeasible")


def _widths(model: LinearModel | ConicModel) -> tuple[int, int]:
    """The columns of the first stage, and those of each scenario."""
    if isinstance(model, ConicModel):
        return len(model.first_stage.program.c), model.template.shape[1] - model.first_stage.size
    return model.program.first_size, len(model.program.second.cost) - model.program.first_size


def _offer(model: LinearModel | ConicModel, point: Array, value: float, search: Search) -> None:
    (first, own), count = _widths(model), np.count_nonzero(model.probabilities)
    search.offer(
        point[: model.first_stage.size], value, point[first : first + count * own].reshape(count, own)
    )


def _start(model: LinearModel, search: Search) -> Array | None:
    """As much of the best solution as is known. HiGHS tries to complete it."""
    x, y = search.incumbent, search.reactions
    if x is not None and isinstance(y, np.ndarray) and len(x) == model.program.first_size:
        return np.append(x, y)
    return x
