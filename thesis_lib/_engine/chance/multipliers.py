"""The multipliers of the deterministic constraints, in the problem on the scenarios that were kept.

That problem is solved once more, when a multiplier is first read, with just the rows that are tight at the
solution and with integer variables fixed. A BlackBox enters by its tangents there.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from thesis_lib._base.clock import Clock
from thesis_lib._engine.chance.run import Run
from thesis_lib._engine.chance.slacks import EvaluatedSlacks
from thesis_lib._engine.chance.statement import BlackBox, Statement, is_random
from thesis_lib._engine.model.duals import as_in_cvxpy, multipliers, shifted, values_as
from thesis_lib._engine.model.expressions import dense
from thesis_lib._engine.model.variables import Layout
from thesis_lib._engine.solvers.cones import Array

_TIGHT = 1e-4  # A relative slack. Rows that are not quite tight do no harm.


def duals_of(run: Run) -> Callable[[Any, int], Any] | None:
    """What finds a part of a constraint's `dual_value`. The CVaR approximation solves another problem."""
    if run.path.z is None or run.options.method == "cvar":
        return None
    return _Multipliers(run.statement, run.model.decision(run.path.z), run.path.removed).dual_value


class _Multipliers:
    """`statement` is one that the methods solve, and `decision` its solution without the `discarded`."""

    def __init__(self, statement: Statement, decision: Array, discarded: list[int]) -> None:
        self._statement, self._decision, self._discarded = statement, decision, discarded
        parts = [statement.objective, *statement.constraints, *statement.rows]
        fixed = [p for part in parts for p in part.parameters() if not is_random(p, statement.scenarios)]
        self._fixed = {p: dense(p.value).copy() for p in fixed if not isinstance(p, cp.CallbackParam)}

    def dual_value(self, constraint: Any, part: int) -> Any:
        parts = self._duals.get(constraint.id)
        return as_in_cvxpy(constraint, part, parts[part])[()] if parts else None

    @cached_property
    def _duals(self) -> dict[int, list[Array]]:
        with values_as(self._fixed):
            return self._found()

    def _found(self) -> dict[int, list[Array]]:
        statement, layout = self._statement, Layout(self._statement.variables)
        scenarios, rows, tangents = self._tight_rows(layout)
        moved = {constraint.id: shifted(constraint) for constraint in statement.constraints}
        shifts = [shift for _, parts in moved.values() for shift in parts]
        members, member = np.unique(np.append(scenarios, 0), return_inverse=True)
        model = replace(
            statement.on(members),
            constraints=[constraint for constraint, _ in moved.values()],
            definitions=[*statement.definitions, *tangents, *(shift == 0 for shift in shifts)],
            scenario_groups=None,
        ).scaled(Clock())
        program, _ = model.program_on(member[:-1], rows)

        at = layout.unpack(self._decision) | {shift: np.zeros(shift.shape) for shift in shifts}
        z = (
            model.layout.pack([at[v] for v in model.layout.variables])
            / model.column_scales[: model.layout.size]
        )
        moving = [model.layout.columns(shift).ravel() for shift in shifts]
        fixed = np.concatenate([np.flatnonzero(model.layout.integer), *moving])
        slopes = (multipliers(program, fixed, z[fixed]) @ program.A)[: len(z)]
        values = model.layout.unpack(slopes * abs(model.cost_scale) / model.column_scales[: len(z)])
        return {key: [values[shift] for shift in parts] for key, (_, parts) in moved.items()}

    def _tight_rows(self, layout: Layout) -> tuple[np.ndarray, np.ndarray, list[cp.Constraint]]:
        """The scenarios and rows of the compiled model, and the tangents of the black boxes."""
        statement, values = self._statement, layout.unpack(self._decision)
        slacks = EvaluatedSlacks(layout, 1.0, statement.rows, statement.scenarios)
        scan = slacks.scan(self._decision)
        is_tight = scan.slacks * scan.sizes > -_TIGHT * scan.term_sizes
        is_tight[self._discarded] = False
        owners = np.repeat(np.arange(len(statement.rows)), slacks.row_counts)
        if statement.scenario_groups is not None:
            is_tight &= statement.scenario_groups[:, None] == np.array(statement.row_groups)[owners]
        tangents = []
        for number, box in enumerate(statement.rows):
            if isinstance(box, BlackBox):
                step = cp.vec(box.variable - values[box.variable], order="C")
                for i in np.flatnonzero(is_tight[:, owners == number].any(axis=1)):
                    heights = slacks.values(box, values, slice(i, i + 1))[0]
                    point = values | {box.parameter: statement.scenarios[box.parameter][i]}
                    slopes = box.subgradients(point, len(heights)).reshape(len(heights), -1)
                    tangents.append(heights + slopes @ step <= 0)
        is_compiled = np.array([not isinstance(row, BlackBox) for row in statement.rows])[owners]
        scenarios, rows = np.nonzero(is_tight[:, is_compiled])
        return scenarios, rows, tangents
