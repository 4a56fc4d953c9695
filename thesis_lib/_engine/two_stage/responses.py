"""The second stage's optimal values and multipliers at one decision, in the user's units.

Each constraint gets a shift, which counts as part of the decision and is fixed at zero (see `shifts`). One
pass of the usual oracles then returns the multipliers among its slopes.
"""

from dataclasses import replace
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from thesis_lib._base.progress import Progress
from thesis_lib._engine.model.named_model import NamedModel
from thesis_lib._engine.model.program import Program
from thesis_lib._engine.model.shifted_program import ShiftedProgram
from thesis_lib._engine.model.shifts import with_shifts
from thesis_lib._engine.model.stage import Stage
from thesis_lib._engine.model.variables import Layout
from thesis_lib._engine.two_stage.oracles.passes import reactions
from thesis_lib._engine.two_stage.search import Search
from thesis_lib._engine.two_stage.settings import Settings
from thesis_lib.algorithms.protocols import Array, Indices


class Responses(NamedTuple):
    """Arrays with the scenario first, which are NaN where it has no optimum.

    values: by Variable.
    duals: the parts of each constraint's `dual_value`, by its id; None under integer recourse.
    """

    status: np.ndarray
    values: dict[cp.Variable, Array]
    duals: dict[int, list[Array]] | None


def responses(written: NamedModel, decision: Array, scenarios: Indices, settings: Settings) -> Responses:
    is_integer = bool(Layout(written.reacting).integer.any()) and not settings.relax
    second, shifts = (written.second, {}) if is_integer else with_shifts(written.second)
    late = [shift for parts in shifts.values() for shift in parts]
    shifted = ShiftedProgram(
        replace(written, second=second), late=late, quadratic=not is_integer, decision=decision
    )
    layout, units, program = shifted.second_layout, shifted.second_units, shifted.program
    x = np.pad(decision / units[: len(decision)], (0, len(shifted.late)))
    wanted = program.scenarios.reweighted(scenarios, np.ones(len(scenarios)))
    alone = Program(Stage.empty(len(x)), program.second, len(x), wanted)

    # A row for each scenario: the slopes in x and the shifts, and then the values of the other Variables.
    costs, rows = np.empty(len(scenarios)), np.empty((len(scenarios), layout.size))
    search = Search(replace(settings, gap=1e-7, progress=False))
    with Progress("Reactions", "scenarios", len(scenarios), show=settings.progress) as bar:
        for block, answers in reactions(alone if is_integer else alone.relaxed(), x, scenarios, search):
            part = slice(bar.count, bar.count + len(block))
            costs[part] = answers.values
            rows[part, : len(x)] = answers.slopes * program.units.cost / units[: len(x)]
            rows[part, len(x) :] = (answers.y * units[len(x) :])[:, : layout.size - len(x)]
            bar.count = part.stop
    rows[~np.isfinite(costs)] = np.nan

    duals = {key: [layout.values_of(shift, rows) for shift in parts] for key, parts in shifts.items()}
    return Responses(
        status=np.select([costs == np.inf, costs == -np.inf], ["infeasible", "unbounded"], "optimal"),
        values={v: _within_bounds(v, layout.values_of(v, rows)) for v in written.reacting},
        duals=None if is_integer else duals,
    )


def _within_bounds(variable: cp.Variable, values: Array) -> Array:
    """An interior-point method can miss a Variable's sign or bounds by a hair."""
    layout = Layout([variable])
    lower, upper = (
        layout.unpack(layout.clipped(np.full(layout.size, far)))[variable] for far in (-np.inf, np.inf)
    )
    return np.clip(values, lower, upper) + 0.0
