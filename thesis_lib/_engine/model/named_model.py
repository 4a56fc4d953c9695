"""A model of either family in cvxpy, with the names that its user knows."""

from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from thesis_lib._base.labels import labels_of
from thesis_lib._base.scenario_data import ScenarioData
from thesis_lib._engine.model.expressions import Array
from thesis_lib._engine.model.naming import EntryNames
from thesis_lib._engine.model.restating import restated


@dataclass(frozen=True, eq=False)
class NamedModel:
    """`first` holds before the scenario is known, and `second` in each scenario.

    decided: the Variables that all scenarios share.
    places: where the user put each constraint, such as "first_stage.constraints[2]", by its `id()`.
    has_named_entries: whether it is the entries that have names, as the rows and columns of a file do.
    """

    first: cp.Problem
    second: cp.Problem
    decided: list[cp.Variable]
    scenarios: ScenarioData
    probabilities: Array
    names: EntryNames
    places: dict[int, str] = field(default_factory=dict)
    has_named_entries: bool = False

    @property
    def labels(self) -> pd.Index | None:
        return labels_of(self.scenarios)

    @property
    def possible(self) -> np.ndarray:
        return np.flatnonzero(self.probabilities)

    @property
    def reacting(self) -> list[cp.Variable]:
        """The Variables of which each scenario has its own copy."""
        shared = {variable.id for variable in self.decided}
        return [variable for variable in self.second.variables() if variable.id not in shared]


def places_in(argument: str, constraints: list[Any]) -> dict[int, str]:
    return {id(origin_of(c)): f"{argument}[{i}]" for i, c in enumerate(constraints)}


def origin_of(constraint: Any) -> Any:
    """The user's own constraint, for which this one stands in a model that was derived from theirs."""
    return getattr(constraint, "origin", constraint)


def stand_for(constraint: Any, original: Any) -> Any:
    if constraint is not original:
        constraint.origin = origin_of(original)
    return constraint


def plainly(stage: cp.Problem, where: str) -> cp.Problem:
    """The stage as `restating` leaves it, with each constraint's origin noted."""
    plain = restated(stage, where)
    for constraint, original in zip(plain.constraints, stage.constraints, strict=False):
        stand_for(constraint, original)
    return plain
