"""A first-stage decision as a user gives it, checked and turned into a vector."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from thesis_lib._base.scenario_data import (
    check_entry_order,
)
from thesis_lib._base.stored import Result
from thesis_lib._engine.model.restating import Auxiliary, completed
from thesis_lib._engine.model.variables import Layout
from thesis_lib._engine.two_stage.models.cvxpy_model import CvxpyModel
from thesis_lib._engine.two_stage.models.model import Model, NamedFirstStage
from thesis_lib.algorithms.protocols import Array
from thesis_lib.errors import InputError

THRESHOLD = "cvar_threshold"  # the first-stage Variable that `mean_cvar` adds


def checked_decision(model: Model, decision: Any, name: str, *, whole: bool) -> Array:
    """A point of the first stage's set."""
    x, first_stage = decision_vector(model, decision, name), model.first_stage
    if whole and np.abs(x - np.round(x))[first_stage.integer].max(initial=0) > 1e-6:
        raise InputError(f"{name} gives an integer Variable a fractional value. Round it.")
    if not first_stage.contains(x):
        raise InputError(f"{name} violates the first stage's constraints. Give a feasible decision.")
    return x


def decision_vector(model: Model, decision: Any, name: str) -> Array:
    """From a result, values by Variable or name, or one vector.

    The labels of a value are held against those of the model's scenarios.
    """
    first_stage, scenarios = model.first_stage, model.data if isinstance(model, CvxpyModel) else None
    if isinstance(decision, Result):
        decision = _decision_of(decision, name)
    if isinstance(decision, pd.DataFrame) and 1 in decision.shape:
        decision = decision.iloc[0] if len(decision) == 1 else decision.iloc[:, 0]
    if isinstance(decision, pd.Series) and set(decision.index) & set(first_stage.names):
        decision = decision.to_dict()
    if isinstance(decision, Mapping):
        if THRESHOLD not in first_stage.names:  # A risk-averse decision serves here too.
            decision = {key: value for key, value in decision.items() if str(key) != THRESHOLD}
        for key, value in decision.items():
            check_entry_order(value, scenarios, f"{name}[{key}]")
        x = first_stage.vector(_with_auxiliaries(first_stage, decision))
    else:
        check_entry_order(decision, scenarios, name)
        x = _numbers(name, decision).ravel()
        own = Layout([v for v in getattr(first_stage, "variables", ()) if not isinstance(v, Auxiliary)])
        if 0 < len(x) == own.size < first_stage.size:
            x = first_stage.vector(_with_auxiliaries(first_stage, own.unpack(x)))
        if len(x) != first_stage.size or not np.isfinite(x).all():
            raise InputError(
                f"{name} must map each first-stage Variable or its name to a value, or be a vector of "
                f"{own.size or first_stage.size} finite numbers."
            )
    return x


def checked_starts(model: Model, start: Any) -> tuple[Array, ...]:
    """One decision, or a list of them."""
    if start is None:
        return ()
    several = isinstance(start, list | tuple) and all(
        isinstance(s, Mapping | Result) or np.ndim(s) for s in start
    )
    starts = start if several else [start]
    return tuple(checked_decision(model, s, "start", whole=False) for s in starts)


def _decision_of(result: Result, name: str) -> Any:
    if not (decision := getattr(result, "first_stage", None)):
        raise InputError(f"{name} is a result with the status {result.status!r}, and holds no first stage.")
    return decision


def _with_auxiliaries(first_stage: NamedFirstStage, decision: Mapping[Any, Any]) -> Mapping[Any, Any]:
    """Add the Variables that restating made, if the decision gives just the user's own."""
    variables = dict(zip(first_stage.names, getattr(first_stage, "variables", ()), strict=False))
    own = {id(variable) for variable in variables.values() if not isinstance(variable, Auxiliary)}
    given = {variables.get(key) if isinstance(key, str) else key: value for key, value in decision.items()}
    if len(own) == len(variables) or set(map(id, given)) != own:
        return decision
    values: dict[Any, Any] = {key: _numbers("The decision", value) for key, value in given.items()}
    if any(value.size != key.size or not np.isfinite(value).all() for key, value in values.items()):
        raise InputError("The decision must give each first-stage Variable finite values of its shape.")
    return completed({key: value.reshape(key.shape) for key, value in values.items()}, variables.values())


def _numbers(name: str, values: Any) -> Array:
    try:
        return np.array(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of numbers: {error}") from None
