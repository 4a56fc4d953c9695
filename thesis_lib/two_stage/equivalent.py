"""The extensive form (2.3.1) as one cvxpy problem, which owes nothing to the library's compiled models."""

from collections import defaultdict
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression

from thesis_lib._engine.model.lifting import has_parametric_bounds, rebuilt
from thesis_lib._engine.model.measures import sense
from thesis_lib._engine.model.named_model import origin_of
from thesis_lib._engine.two_stage.models.cvxpy_model import CvxpyModel
from thesis_lib._engine.two_stage.models.smps_model import SmpsModel


def extensive_problem(model: CvxpyModel | SmpsModel) -> cp.Problem:
    return _of_stages(model) if isinstance(model, CvxpyModel) else _of_matrices(model)


def _of_stages(stages: CvxpyModel) -> cp.Problem:
    """The first stage once, and a copy of the second for each scenario that can occur."""
    named = stages.named()
    first, second, parts = named.first, named.second, defaultdict(list)
    for constraint in first.constraints:  # One that was restated still gives its original a price.
        if type(original := origin_of(constraint)) is type(constraint):
            constraint.dual_variables, constraint.label = original.dual_variables, original.label
    shared = {id(variable) for variable in first.variables()}
    own = [variable for variable in second.variables() if id(variable) not in shared]
    terms, constraints = [], list(first.constraints)
    for k in np.flatnonzero(stages.probabilities):
        copies: dict[int, Any] = {id(p): cp.Constant(data[k]) for p, data in stages.data.items()}
        for variable in own:
            attributes = dict(variable.attributes)
            if has_parametric_bounds(variable):
                attributes["bounds"] = [_copied(bound, copies) for bound in attributes["bounds"]]
            copies[id(variable)] = cp.Variable(variable.shape, f"{variable.name()}@{k}", **attributes)
        for mean in named.means:
            parts[mean.first].append(mean.weights[k] * copies[id(mean.second)])
        terms.append(cp.reshape(_copied(second.objective.expr, copies), (1,), order="C"))
        constraints += [
            _renumbered(_copied(constraint, copies), constraint) for constraint in second.constraints
        ]
    constraints += [mean == AddExpression(copies) for mean, copies in parts.items()]
    weights = sense(first) * sense(second) * stages.probabilities[stages.probabilities > 0]
    return cp.Problem(type(first.objective)(first.objective.expr + weights @ cp.hstack(terms)), constraints)


def _copied(node: Any, copies: dict[int, Any]) -> Any:
    if not isinstance(node, cp.Expression | cp.Constraint):
        return node
    if id(node) not in copies:
        args = [_copied(arg, copies) for arg in node.args]
        if isinstance(node, cp.atoms.huber):  # Its threshold may be random, but is no argument.
            copies[id(node)] = cp.huber(*args, _copied(node.M, copies))
        else:
            copies[id(node)] = rebuilt(node, args)
    return copies[id(node)]


def _renumbered(copy: Any, original: Any) -> Any:
    """cvxpy tells constraints apart by their ids, and a copy has that of its original."""
    copy = original.copy() if copy is original else copy
    copy.id = cp.lin_ops.lin_utils.get_id()
    return copy


def _of_matrices(model: SmpsModel) -> cp.Problem:
    """A scalar Variable for each first-stage column, under its name, and one vector for all others."""
    program, names = model.matrices().extensive_form(), model.first_stage.names
    lower, upper = program.whole_bounds()
    parts = [
        cp.Variable(name=name, integer=bool(whole))
        for name, whole in zip(names, program.integer, strict=False)
    ]
    whole = np.flatnonzero(program.integer[len(names) :])
    parts.append(
        cp.Variable(len(lower) - len(names), "second_stage", integer=(whole,) if len(whole) else False)
    )
    x = cp.hstack(parts)
    equal = program.row_lower == program.row_upper
    constraints = [program.matrix[equal] @ x == program.row_upper[equal]] if equal.any() else []
    for sign, rows, bounds in ((-1, program.row_lower, lower), (1, program.row_upper, upper)):
        if (limited := np.isfinite(rows) & ~equal).any():
            constraints.append(sign * program.matrix[limited] @ x <= sign * rows[limited])
        if (limited := np.isfinite(bounds)).any():
            constraints.append(sign * x[limited] <= sign * bounds[limited])
    cost = program.cost @ x + program.offset
    return cp.Problem(cp.Minimize(cost) if model.first_stage.sign > 0 else cp.Maximize(-cost), constraints)
