"""Finding the Variables that grow without limit in an unbounded model.

A polyhedral model has a ray: a direction d with -Ad in K, Pd = 0 and c'd < 0. The steepest one in a box
moves every Variable that can run away, and a small charge on |d| keeps the others still. A curved model
may have no ray, as when log(x) is maximized, so its optimum is followed as a box around it grows.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from thesis_lib._engine.model.cone_programs import solved, with_columns, with_fixed, with_rows
from thesis_lib._engine.model.diagnosis.elastic import ProgramWithSlacks, violations
from thesis_lib._engine.model.named_model import NamedModel
from thesis_lib._engine.model.program import Program
from thesis_lib._engine.model.restating import Auxiliary
from thesis_lib._engine.model.stage import AffineMap
from thesis_lib._engine.solvers.cones import Array, ConeProgram, is_polyhedral
from thesis_lib.algorithms.protocols import Indices

GROWTH, FIRST_POOL = 100.0, 50
CHARGE = 0.03  # the share of the descent that the charge may take


class Runaway(NamedTuple):
    """The sign with which each entry of a Variable runs away, and the scenario if it is its own."""

    variable: cp.Variable
    signs: Array
    scenario: int | None


def runaways(written: NamedModel, scenarios: Indices, *, decision_is_fixed: bool = False) -> list[Runaway]:
    """What runs away in the extensive form of these scenarios, with integrality dropped."""
    scaled = ProgramWithSlacks(written)
    size, layout = scaled.program.size, scaled.second_layout
    if not written.reacting and not written.second.objective.variables():
        signs = _signs_by_pooling(scaled.program, scenarios)[:size]
        return _named(written.decided, layout.unpack(signs), None)
    program = scaled.program.extensive_form(scenarios)
    own = scaled.places(len(scenarios), np.arange(size, layout.size))
    if decision_is_fixed:
        x = solved(program.without_objective()).x[:size]
        signs = np.pad(_escape(with_fixed(program, np.arange(size), x), own.ravel() - size).signs, (size, 0))
    else:
        signs = _escape(program, np.append(np.arange(size), own)).signs

    # If the decision runs away, the reactions follow it in any scenario.
    busiest = int(np.abs(signs[own]).sum(axis=1).argmax())
    values = layout.unpack(np.append(signs[:size], signs[own[busiest]]))
    scenario = None if signs[:size].any() else int(scenarios[busiest])
    return _named(written.decided, values, None) + _named(written.reacting, values, scenario)


def _named(variables: list[cp.Variable], signs: dict[Any, Array], scenario: int | None) -> list[Runaway]:
    return [
        Runaway(v, signs[v], scenario) for v in variables if signs[v].any() and not isinstance(v, Auxiliary)
    ]


def _signs_by_pooling(program: Program, scenarios: Indices) -> Array:
    """Where scenarios only add constraints, a few of them are enough to shape the way out."""
    stage, pool = program.second, scenarios[:FIRST_POOL]
    homogeneous = replace(
        program, second=replace(stage, b=AffineMap.fixed(0 * stage.b.constant, stage.width))
    )
    while True:
        escape = _escape(program.extensive_form(pool), np.arange(program.size))
        if not len(others := np.setdiff1d(scenarios, pool)):
            return escape.signs
        point = escape.point[: program.size]
        amounts = violations(homogeneous if escape.is_ray else program, point, others)
        violated = np.count_nonzero(amounts > 1e-7 * np.abs(point).max())
        if not violated:
            return escape.signs
        pool = np.append(pool, others[np.argsort(-amounts, kind="stable")[: min(violated, len(pool))]])


class _Escape(NamedTuple):
    """A ray or a distant point, and for each column 1 or -1 if it grows or falls without limit."""

    point: Array
    signs: Array
    is_ray: bool


def _escape(program: ConeProgram, watched: Indices) -> _Escape:
    if is_polyhedral(program.cones):
        rays = replace(program, b=np.zeros_like(program.b), P=None, offset=0.0)
        if program.P is not None:
            rays = with_rows(rays, program.P, 0.0, "zero")
        lengths = abs(rays.A).sum(axis=1)  # A row with a distant limit has tiny entries, yet stops a ray.
        rays = replace(rays, A=sp.csc_array(rays.A / np.where(lengths > 0, lengths, 1.0)[:, None]))
        descent = -rays.objective(_best_in_box(rays, watched, 1.0, 0.0))
        d = _best_in_box(rays, watched, 1.0, CHARGE * descent / len(watched)) * (descent > 0)
        return _Escape(d, np.sign(d) * (np.abs(d) > 1e-7), is_ray=True)
    nearest = _best_in_box(program.without_objective(), watched, np.inf, 1.0)
    near = GROWTH * max(1.0, np.abs(nearest[watched]).max())
    radii = near, GROWTH * near
    values = [program.objective(_best_in_box(program, watched, radius, 0.0)) for radius in radii]
    charge = CHARGE * max(values[0] - values[1], 0.0) / (radii[1] * len(watched))
    before, after = (_best_in_box(program, watched, radius, charge) for radius in radii)
    return _Escape(after, np.sign(after) * (np.abs(after) > 3 * (1 + np.abs(before))), is_ray=False)


def _best_in_box(program: ConeProgram, watched: Indices, radius: float, charge: float) -> Array:
    """The minimizer of the objective plus charge * |w|_1, where no entry of w = x[watched] exceeds radius."""
    (m, n), count = program.A.shape, len(watched)
    pick, sizes = sp.eye_array(n, format="csr")[watched], sp.eye_array(count)
    boxed = with_columns(program, sp.csc_array((m, count)), charge)
    boxed = with_rows(boxed, sp.block_array([[pick, -sizes], [-pick, -sizes]]), 0.0)
    if radius < np.inf:
        boxed = with_rows(boxed, sp.eye_array(count, n + count, k=n), radius)
    return solved(boxed).x[:n]
