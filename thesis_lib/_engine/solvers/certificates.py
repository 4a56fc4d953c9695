"""Proofs that a conic program, in units near one, is infeasible or has a ray. Each is checked on its data."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from thesis_lib._base.clock import Clock, Stopped
from thesis_lib._engine.solvers import clarabel
from thesis_lib._engine.solvers.cones import Array, Cone, ConeProgram, is_polyhedral, rows_of
from thesis_lib._engine.solvers.highs import HighsModel
from thesis_lib._engine.solvers.mixed import MixedProgram

REACH = 1e6  # A certificate must rule out every point of up to so many units.
RAY_TOLERANCE = 1e-7  # how far a ray may leave the cones, for each unit by which the objective falls


class Feasibility(NamedTuple):
    """A feasible point, a proof that there is none, or neither."""

    x: Array | None
    is_infeasible: bool


def feasibility(program: ConeProgram, integer: np.ndarray, clock: Clock) -> Feasibility:
    """By Farkas's lemma, z in the dual cone with b'z < -REACH |A'z| leaves no solution within reach.

    Integers have no such certificate, so for them a second search must come up empty.
    """
    program = replace(program.without_objective(), offset=0.0)
    outcome = clarabel.solve_interruptibly(program, clock, tolerance=1e-9, accept=1e-8)
    if outcome.status == "infeasible" and _is_farkas(program, outcome.z):
        return Feasibility(None, True)
    if integer.any():
        mixed = MixedProgram(program, integer.astype(float), clock.remaining)
        if (status := mixed.solve()) == "time_limit":
            raise Stopped(status)
        return Feasibility(mixed.x, status == "infeasible")
    if is_polyhedral(program.cones) and outcome.status != "optimal":
        return _by_simplex(program, clock)
    return Feasibility(outcome.x if outcome.is_solved(1e-7) else None, False)


def ray(program: ConeProgram, clock: Clock) -> Array | None:
    """A direction d with -Ad in K, Pd = 0 and c'd < 0, whose largest entry is one, if there is any."""
    n = len(program.c)
    flat = sp.csc_array((0, n)) if program.P is None else program.P[np.flatnonzero(program.P.diagonal())]
    flat = flat / abs(flat).max(axis=1).toarray()[:, None] if flat.shape[0] else flat
    box = sp.vstack([sp.eye_array(n), -sp.eye_array(n)])
    cost = program.c / (np.abs(program.c).max(initial=0.0) or 1.0)
    directions = ConeProgram(
        c=cost,
        A=sp.vstack([program.A, flat, box], format="csc"),
        b=np.append(np.zeros(len(program.b) + flat.shape[0]), np.ones(2 * n)),
        cones=(*program.cones, Cone("zero", flat.shape[0]), Cone("nonneg", 2 * n)),
    )
    outcome = clarabel.solve_interruptibly(directions, clock, tolerance=1e-11, accept=1e-9)
    descent = -float(cost @ outcome.x)
    error = np.abs(directions.A @ outcome.x + outcome.s - directions.b).max()
    is_ray = descent > 1e-7 and error <= RAY_TOLERANCE * max(descent, 0.01)
    return outcome.x / np.abs(outcome.x).max() if is_ray else None


def _is_farkas(program: ConeProgram, z: Array) -> bool:
    return bool(program.b @ z < -REACH * np.abs(z @ program.A).max(initial=0.0))


def _by_simplex(program: ConeProgram, clock: Clock) -> Feasibility:
    """The least total violation, whose multipliers are exact even where it is slight."""
    (m, n), is_equation = program.A.shape, rows_of(program.cones, "zero")
    matrix = sp.hstack([program.A, -sp.eye_array(m), sp.eye_array(m, format="csc")[:, is_equation]])
    is_slack = np.arange(matrix.shape[1]) >= n
    sides = np.where(is_equation, program.b, -np.inf), program.b
    highs = HighsModel(is_slack, matrix, *sides, np.where(is_slack, 0.0, -np.inf), tolerance=1e-10)
    if highs.solve_interruptibly(clock.remaining) == "time_limit":
        raise Stopped("time_limit")
    if highs.objective <= 1e-9:
        return Feasibility(highs.x[:n], False)
    return Feasibility(None, _is_farkas(program, -highs.row_duals))
