"""The penalized second stage (1.2.7) of the thesis, which is feasible whatever was decided.

    minimize  q'y + R z   subject to   Tx + Wy >= h - z e,   y >= 0,   z >= 0.

One number z is the largest violation in a scenario. An equation may miss by z either way, and a cone is
shifted by z along a direction inside it. Bounds on y stay as they are.
"""

from dataclasses import replace

import cvxpy as cp
import numpy as np
from cvxpy import constraints as kinds
from scipy import sparse

from thesis_lib._base import checks
from thesis_lib._engine.model.duals import can_move, loosened
from thesis_lib._engine.model.matrices import OBJECTIVE, LinearTwoStage
from thesis_lib._engine.model.measures import sense
from thesis_lib._engine.model.named_model import stand_for
from thesis_lib._engine.model.scenarios import Discrete, Distribution, Factor
from thesis_lib._engine.solvers.linear import LinearProgram
from thesis_lib._engine.two_stage.models.cvxpy_model import CvxpyModel
from thesis_lib._engine.two_stage.models.model import Model
from thesis_lib._engine.two_stage.models.smps_model import SmpsModel
from thesis_lib.algorithms.protocols import Indices
from thesis_lib.errors import InputError


def penalized(model: CvxpyModel | SmpsModel, penalty: float) -> Model:
    penalty = checks.positive("penalty", penalty)
    if penalty == np.inf:
        raise InputError("penalty must be finite. An infinite one is the problem as it stands.")
    if isinstance(model, CvxpyModel):
        return model.with_stages(model.first, _penalized_stage(model, penalty))
    return model.with_matrices(_penalized_program(model.matrices(), penalty))


def _penalized_stage(stages: CvxpyModel, penalty: float) -> cp.Problem:
    z = cp.Variable(nonneg=True, name="violation")
    varying = {id(leaf) for leaf in (*stages.first.variables(), *stages.data)}
    constraints = []
    for constraint in stages.second.constraints:
        constraints += [constraint] if _is_bound(constraint, varying) else _relaxed(constraint, z)
    objective = stages.second.objective
    return cp.Problem(type(objective)(objective.expr + sense(stages.second) * penalty * z), constraints)


def _is_bound(constraint: cp.Constraint, varying: set[int]) -> bool:
    """Whether it compares a second-stage Variable, or entries of one, with a constant, as in `y >= 0`."""
    leaves = constraint.variables() + constraint.parameters()
    if not isinstance(constraint, kinds.Inequality | kinds.NonNeg) or any(id(v) in varying for v in leaves):
        return False
    sides = [side for side in constraint.args if side.variables()]
    if len(sides) != 1:
        return False
    side = sides[0]
    while type(side).__name__ in ("index", "special_index"):
        side = side.args[0]
    return isinstance(side, cp.Variable)


def _relaxed(constraint: cp.Constraint, z: cp.Variable) -> list[cp.Constraint]:
    if not can_move(constraint):
        raise InputError(
            f"A {type(constraint).__name__} constraint in second_stage cannot be penalized. "
            "Write it as inequalities or equations."
        )
    return [stand_for(piece, constraint) for piece in loosened(constraint, z)]


def _penalized_program(program: LinearTwoStage, penalty: float) -> LinearTwoStage:
    """Each row is written once for each of its finite sides, and z is the last column."""
    second = program.second
    below, above = (np.flatnonzero(np.isfinite(side)) for side in (second.row_lower, second.row_upper))
    source = np.concatenate([below, above])
    is_lower = np.arange(len(source)) < len(below)
    z = sparse.csr_array(np.where(is_lower, 1.0, -1.0)[:, None])
    relaxed = LinearProgram(
        cost=np.append(second.cost, penalty),
        matrix=sparse.hstack([second.matrix[source], z], format="csr"),
        row_lower=np.where(is_lower, second.row_lower[source], -np.inf),
        row_upper=np.where(is_lower, np.inf, second.row_upper[source]),
        lower=np.append(second.lower, 0.0),
        upper=np.append(second.upper, np.inf),
        integer=np.append(second.integer, False),
        offset=second.offset,
    )
    copies: dict[int, list[int]] = {OBJECTIVE: [OBJECTIVE]}
    for new, old in enumerate(source.tolist()):
        copies.setdefault(old, []).append(new)
    places = [(k, new) for k, old in enumerate(program.random_rows.tolist()) for new in copies.get(old, ())]
    components, rows = np.array(places, dtype=np.intp).reshape(-1, 2).T
    names = program.names
    if names is not None:
        second_rows = tuple(names.second_rows[row] for row in source)
        names = replace(names, columns=(*names.columns, "violation"), second_rows=second_rows)
    return replace(
        program,
        names=names,
        second=relaxed,
        random_rows=rows,
        random_columns=program.random_columns[components],
        distribution=_picked(program.distribution, components),
    )


def _picked(distribution: Distribution, components: Indices) -> Distribution:
    """The distribution of `vector[components]`, where a component may be repeated or left out."""

    def picked(factor: Factor) -> Factor:
        position = np.full(distribution.size, -1)
        position[factor.entries] = np.arange(len(factor.entries))
        entries = np.flatnonzero(position[components] >= 0)
        if isinstance(factor, Discrete):
            return Discrete(entries, factor.outcomes[:, position[components[entries]]], factor.probabilities)
        return replace(factor, entries=entries)

    return Distribution(len(components), tuple(map(picked, distribution.factors)))
