"""Tightened chance constraints, for decisions more cautious than one that holds in every scenario.

Row j becomes g_j(x, xi) + m sigma_j <= 0, where sigma_j is the standard deviation of g_j over the scenarios
at a given decision.
"""

from dataclasses import replace

import cvxpy as cp
import numpy as np

from thesis_lib._engine.model.variables import Layout
from thesis_lib._engine.solvers.cones import Array
from thesis_lib.chance.answer import Answer, Solver
from thesis_lib.chance.black_box import BlackBox
from thesis_lib.chance.options import Options
from thesis_lib.chance.pools.slacks import EvaluatedSlacks
from thesis_lib.chance.statement import Statement


def solve_with_margin(solve: Solver, statement: Statement, options: Options) -> Answer:
    if options.margin is None:
        return solve(statement, options)
    deviations, values = options.margin
    slacks = EvaluatedSlacks(Layout(statement.variables), 1.0, statement.rows, statement.scenarios)
    rows = list(statement.rows)
    for number, (row, group) in enumerate(zip(statement.rows, statement.row_groups, strict=True)):
        if not statement.groups[group].is_robust:
            spread = np.nan_to_num(slacks.values(row, values, slice(0, 2000)).std(axis=0), posinf=0.0)
            rows[number] = _raised(row, deviations * spread)
    return solve(replace(statement, rows=rows), options)


def _raised(row: cp.Expression | BlackBox, margin: Array) -> cp.Expression | BlackBox:
    if isinstance(row, BlackBox):
        return replace(row, value=lambda x, xi: np.reshape(row.value(x, xi), (len(xi), -1)) + margin)
    return row + margin.reshape(row.shape)
