"""Rows that are linear in disguise, against their values as written."""

import cvxpy as cp
import numpy as np
import pytest

import thesis_lib as tl
from thesis_lib._engine.chance.flattening import flattened
from thesis_lib._engine.model.expressions import evaluate

x, d = cp.Variable((2, 3)), cp.Parameter((2, 3))
LIMITS = np.array([[1.0, 2.0, 3.0], [6.0, 5.0, 4.0]])
ROWS = {
    "cumsum": cp.cumsum(d[0] - x[0]) - 1,
    "cumsum down": cp.cumsum(d - x, axis=0) - LIMITS,
    "cumsum across": cp.abs(cp.cumsum(d - x, axis=1)) - LIMITS,
    "scaled abs": 2 * cp.abs(x - d) / LIMITS - 1,
    "least": 1 - cp.min(x - d),
    "least in each line": np.array([1.0, 2.0]) - cp.min(cp.multiply(d, x), axis=1),
    "minimum": -3 * cp.minimum(x - d, 2, x[0, 0]) + d,
    "broadcast": cp.max(cp.abs(x - d), axis=0, keepdims=True) - LIMITS,
    "nested": cp.pos(cp.norm_inf(x[0] - d[1]) - 1) - x[1],
}


@pytest.mark.parametrize("name", ROWS)
def test_the_pieces_have_the_same_largest_value(name):
    rng = np.random.default_rng(0)
    scenarios, values = {d: rng.normal(0, 3, (200, 2, 3))}, {x: rng.normal(size=(2, 3))}
    (row,) = flattened([ROWS[name]], [d])
    assert row.is_affine()
    assert cp.cumsum not in row.atoms()
    old, new = (evaluate(g, scenarios, values).reshape(200, -1).max(axis=1) for g in (ROWS[name], row))
    assert new == pytest.approx(old)


def test_other_rows_stay_as_they_are():
    rows = [cp.norm1(x - d) - 1, cp.abs(x - d) + cp.abs(x + d), 2 * cp.max(x) + d, cp.square(x - d), x - d]
    assert all(new is old for new, old in zip(flattened(rows, [d]), rows, strict=True))


def test_a_reservoir_costs_the_same_with_cumsum_as_with_a_matrix():
    inflows = np.random.default_rng(1).uniform(0, 2, (300, 12))
    release, inflow = cp.Variable(12, nonneg=True), cp.Parameter(12)
    summed, multiplied = (
        tl.ChanceProblem(
            cp.Maximize(np.cos(np.arange(12)) @ release), [], [level >= -3, level <= 9], {inflow: inflows}
        ).solve(discard=10)
        for level in (cp.cumsum(inflow - release), np.tri(12) @ (inflow - release))
    )
    assert summed.objective == pytest.approx(multiplied.objective)
    assert (summed.engine, summed.iterations) == ("compiled simplex", multiplied.iterations)
