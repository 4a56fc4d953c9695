"""The feasibility problem (2.3.4) in conic form.

    minimize t   subject to   b - Aw + t e in K,   t >= 0,

with e inside K and each equation split into two inequalities. It always has a strictly feasible point,
so it has multipliers even where the scenario itself has no certificate of infeasibility.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from thesis_lib._engine.model.stage import AffineMap, Stage
from thesis_lib._engine.solvers.cones import Cone, ConeProgram, interior_point, rows_of


def elastic_stage(stage: Stage) -> Stage:
    """The feasibility problem of each scenario, with t as the last column."""
    split, n = stage.with_rows_mapped(*_split_equations(stage.cones)), stage.shape[1]
    e = np.append(interior_point(split.cones), 1.0)
    return Stage(
        c=AffineMap.fixed(np.append(np.zeros(n), 1.0), stage.width),
        A=split.A.plus(np.arange(len(e)), np.full(len(e), n), -e),
        b=split.b.extended([0.0]),
        offset=AffineMap.fixed([0.0], stage.width),
        P=stage.P[np.empty(0, np.intp)],
        cones=(*split.cones, Cone("nonneg", 1)),
        integer=np.append(stage.integer, False),
    )


def widened(program: ConeProgram, t: float) -> tuple[ConeProgram, sp.csr_array]:
    """The program with t fixed, and the matrix that takes its multipliers back to the original rows."""
    spread, cones = _split_equations(program.cones)
    b = spread @ program.b + t * interior_point(cones)
    return replace(program, A=(spread @ program.A).tocsc(), b=b, cones=cones), spread.T


def _split_equations(cones: tuple[Cone, ...]) -> tuple[sp.csr_array, tuple[Cone, ...]]:
    """The matrix that appends each equation's negative, and the cones with inequalities for both."""
    equations = rows_of(cones, "zero")
    identity = sp.eye_array(len(equations), format="csr")
    spread = sp.vstack([identity, -identity[np.flatnonzero(equations)]], format="csr")
    kept = [Cone("nonneg", cone.size) if cone.kind == "zero" else cone for cone in cones]
    return spread, (*kept, Cone("nonneg", int(equations.sum())))
