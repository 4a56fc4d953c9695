"""The constraints that a model states without listing them: `bounds=`, and the domains of its objectives."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
from cvxpy import constraints as kinds
from cvxpy.atoms.atom import Atom

from thesis_lib._engine.model.expressions import dense
from thesis_lib._engine.model.lifting import substituted
from thesis_lib._engine.model.named_model import EntryNames, NamedModel, stand_for


def with_implied_constraints(written: NamedModel) -> NamedModel:
    """The same model with those constraints listed, so that they can be blamed and loosened.

    A bound of zero stays an attribute, because convexity may rest on the sign that it gives.
    """
    names, places = EntryNames(written.names.known), dict(written.places)
    replaced: dict[int, Any] = {}
    stages = []
    for stage, variables in ((written.first, written.decided), (written.second, written.reacting)):
        bounds = [bound for variable in variables for bound in _freed(variable, replaced, names)]
        objective = substituted(stage.objective, replaced)
        stated = [stand_for(substituted(c, replaced), c) for c in stage.constraints]
        domain = [c for c in _domains(objective.expr, set()) if c.is_dcp() and not _always_holds(c)]
        places |= {id(c): "bounds" for c in bounds} | {id(c): "domain of the objective" for c in domain}
        stages.append(cp.Problem(objective, stated + bounds + domain))
    decided = [replaced.get(id(variable), variable) for variable in written.decided]
    return replace(written, first=stages[0], second=stages[1], decided=decided, names=names, places=places)


def _freed(variable: cp.Variable, replaced: dict[int, Any], names: EntryNames) -> list[cp.Constraint]:
    """Put a Variable without bounds in the place of one that has some, and return them as constraints."""
    if variable.attributes["bounds"] is None:
        return []
    sides = [
        side if isinstance(side, cp.Expression) else np.broadcast_to(dense(side), variable.shape)
        for side in variable.bounds
    ]
    signs = [
        np.where(isinstance(side, np.ndarray) and side == 0, np.zeros(variable.shape), far)
        for side, far in zip(sides, (-np.inf, np.inf), strict=True)
    ]
    attributes = variable.attributes | {"bounds": signs}
    if variable.is_nonneg() or variable.is_nonpos():
        signs[variable.is_nonpos() and not variable.is_nonneg()] = np.zeros(variable.shape)
    free = replaced[id(variable)] = cp.Variable(variable.shape, variable.name(), **attributes)
    if (known := names.of(variable)) is not None:
        names.known[free.id] = known
    entries = np.array(names.entries(variable, variable.shape))
    bounds = []
    for side, sign, word in zip(sides, (1, -1), ("lower", "upper"), strict=True):
        if isinstance(side, cp.Expression):
            bounds.append((sign * free >= sign * side).set_label(f"{word} bound of {variable.name()}"))
        elif len(limited := np.flatnonzero(np.isfinite(side) & (side != 0))):
            bound = sign * cp.vec(free, order="C")[limited] >= sign * side.ravel()[limited]
            bounds.append(bound.set_label(f"{word} bound of {variable.name()}"))
            names.known[bound.id] = pd.Index(entries[limited])
    return bounds


def _domains(node: Any, seen: set[int]) -> Iterator[cp.Constraint]:
    """Those of the atoms. The `domain` of cvxpy would repeat the attributes of the Variables too."""
    if isinstance(node, Atom) and id(node) not in seen:
        seen.add(id(node))
        yield from node._domain()
        for arg in node.args:
            yield from _domains(arg, seen)


def _always_holds(constraint: Any) -> bool:
    return not constraint.variables() or (
        isinstance(constraint, kinds.Inequality) and constraint.expr.is_nonpos()
    )
