"""From the arguments of `TwoStageProblem` to the model that suits them."""

from typing import Any

import cvxpy as cp

from thesis_lib._engine.model.measures import measures_in
from thesis_lib._engine.two_stage.models.cvxpy_model import CvxpyModel, OracleModel
from thesis_lib._engine.two_stage.models.measured_model import MeasuredModel
from thesis_lib.algorithms.protocols import RecourseOracle
from thesis_lib.errors import InputError


def checked_model(first: Any, second: Any, scenarios: Any, probabilities: Any) -> CvxpyModel | OracleModel:
    if any(hasattr(stage, "value_of_information") for stage in (first, second)):
        raise InputError(
            "A stage cannot be a TwoStageProblem itself, since more than two stages are not supported. The "
            "gallery notebook shows how to write a small tree of three stages as two."
        )
    if not isinstance(first, cp.Problem):
        raise InputError(f"first_stage must be a cvxpy Problem, not a {type(first).__name__}.")
    if isinstance(second, cp.Problem):
        return with_stages(first, second, scenarios, probabilities)
    if not isinstance(second, RecourseOracle):
        raise InputError(
            "second_stage must be a cvxpy Problem, or an oracle with `scenario_count` and "
            f"`solve(x, scenarios)`, not a {type(second).__name__}."
        )
    if scenarios is not None:
        raise InputError("An oracle holds its own scenarios. Leave the argument `scenarios` out.")
    return OracleModel(first, second, probabilities)


def with_stages(first: cp.Problem, second: cp.Problem, scenarios: Any, probabilities: Any) -> CvxpyModel:
    return (MeasuredModel if measures_in(first) else CvxpyModel)(first, second, scenarios, probabilities)
