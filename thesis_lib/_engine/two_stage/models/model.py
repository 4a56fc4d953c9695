"""A user's two-stage problem: its `Program`, and what only the user's own statement of it can tell.

Everything here is in the user's units, and every objective is a cost.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import astuple
from typing import Any, Protocol

import cvxpy as cp
import numpy as np
import pandas as pd
import scipy.sparse as sp

from thesis_lib._base.stored import digest
from thesis_lib._engine.model.compiling import changed_parameters
from thesis_lib._engine.model.matrices import LinearTwoStage
from thesis_lib._engine.model.named_model import NamedModel
from thesis_lib._engine.model.program import Program
from thesis_lib._engine.model.stage import Mask
from thesis_lib._engine.model.units.scaling import Units
from thesis_lib._engine.model.units.sizes import Sizes
from thesis_lib._engine.model.verifying import Violation
from thesis_lib.algorithms.protocols import Array, Indices
from thesis_lib.errors import InputError

# How far a given decision may miss a constraint, relative to its size. It allows for rounded digits.
DECISION_TOLERANCE = 1e-6

# By a constraint's id, each part of its `dual_value` as its shape and a matrix. A stage's multipliers times
# the matrix give the part's entries, in C order.
DualMaps = dict[int, list[tuple[tuple[int, ...], sp.csc_array]]]


class NamedFirstStage(Protocol):
    """The decision x as its user knows it. Their objective is `sign` times the cost."""

    names: list[str]
    size: int
    sign: float
    integer: Mask

    def cost(self, x: Array, size: float = 1.0) -> float:
        """f(x). It may lie outside an atom's domain by a solver's error on numbers of this `size`."""

    def contains(self, x: Array) -> bool:
        """Whether x meets the constraints, integrality aside, within `DECISION_TOLERANCE`."""

    def violation(self, x: Array, units: Units) -> Violation:
        """The same in detail, for a solver's x whose sizes and integers the `units` give."""

    def named(self, x: Array) -> dict[str, Any]:
        """The values by name, as results show them."""

    def named_slope(self, slope: Array) -> dict[str, Any]:
        """Numbers by name whose products with `named(x)`, entry by entry, sum to slope @ x."""

    def vector(self, decision: Mapping[Any, Any]) -> Array:
        """The inverse of `named`. Raises InputError for missing, unknown or misshapen values."""

    def assign(self, x: Array | None) -> None:
        """Fill in or clear `Variable.value`, if there are Variables."""


class KnownSizes:
    """The sizes of the variables in the last optimum of a model, or of one derived from it with other data.

    They spare the next solve its estimate, as long as no number of the program has changed much.
    """

    LARGEST_CHANGE = 4.0

    def __init__(self) -> None:
        self._last: tuple[Array, Sizes] | None = None

    def remember(self, program: Program, sizes: Sizes) -> None:
        self._last = program.magnitudes(), sizes

    def of(self, program: Program) -> Sizes | None:
        if self._last is None:
            return None
        (before, sizes), now = self._last, program.magnitudes()
        is_near = (
            len(now) == len(before)
            and (np.maximum(now, before) <= self.LARGEST_CHANGE * np.minimum(now, before)).all()
        )
        return sizes if is_near else None


class Model(ABC):
    """What the two ways into a `Program`, and an oracle, have in common.

    program: reading it raises InputError if the scenarios are too many to list.
    labels: the user's names for the scenarios, from their tables or their stoch file.
    fixed: the values with which the Parameters that are not random were compiled.
    """

    first_stage: NamedFirstStage
    program: Program
    scenario_count: int | float
    labels: pd.Index | None = None
    fixed: dict[cp.Parameter, Array]
    known_sizes: KnownSizes

    @abstractmethod
    def describe(self) -> dict[str, str]:
        """The rows of the problem's display."""

    @abstractmethod
    def named(self) -> NamedModel:
        """Both stages in cvxpy, from which reactions, prices and diagnoses are found."""

    @abstractmethod
    def dual_maps(self, *, is_first: bool) -> DualMaps:
        """For the constraints of one stage of `named`."""

    @abstractmethod
    def matrices(self) -> LinearTwoStage:
        """A linear model as files state it."""

    @abstractmethod
    def expected_value(self) -> "Model":
        """Problem (2.4.4): one scenario, with all random data at their means."""

    @abstractmethod
    def checked_reactions(
        self, x: Array, y: Array, scenarios: Indices, units: Units
    ) -> tuple[Array, Violation]:
        """The cost of each row of y in its scenario, and their violation. `units` are those of (x, y)."""

    @abstractmethod
    def fingerprint(self) -> str:
        """A digest of the data, by which a checkpoint knows its problem. It must never change."""

    def with_true_means(self, x: Array, y: Array, units: Units) -> Array:
        """x with the values that the reactions y of all possible scenarios give to the program's `Means`."""
        return x

    @abstractmethod
    def compiled_again(self) -> "Model":
        """The same model, owing nothing to earlier data or solves."""

    def current(self) -> "Model":
        """The model for the present values of its fixed Parameters."""
        return self.compiled_again() if changed_parameters(self.fixed) else self

    # As the `StatedModel` of its program

    def cost(self, x: Array, size: float) -> float:
        return self.first_stage.cost(x, size)

    def contains(self, x: Array) -> bool:
        return self.first_stage.contains(x)

    def expected_value_program(self) -> Program:
        return self.expected_value().program


def matrices_digest(matrices: LinearTwoStage) -> str:
    factors = [part for factor in matrices.distribution.factors for part in astuple(factor)]
    stages = [*vars(matrices.first).values(), *vars(matrices.second).values()]
    return digest([*stages, matrices.random_rows, matrices.random_columns, *factors])


def needs_a_model(what: str) -> InputError:
    return InputError(f"{what} needs the second stage as a cvxpy problem, but this one is an oracle.")
