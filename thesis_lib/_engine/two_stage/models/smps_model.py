"""A two-stage problem read from SMPS files."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy import sparse

from thesis_lib._base.display import abridged
from thesis_lib._engine.model.matrices import OBJECTIVE, RHS, LinearTwoStage
from thesis_lib._engine.model.named_model import NamedModel
from thesis_lib._engine.model.program import Program
from thesis_lib._engine.model.units.scaling import Units
from thesis_lib._engine.model.verifying import ROUNDING, TOLERANCE, Violation
from thesis_lib._engine.solvers.linear import LinearProgram
from thesis_lib._engine.two_stage.models.model import DECISION_TOLERANCE, DualMaps, Model, matrices_digest
from thesis_lib._engine.two_stage.models.smps_in_cvxpy import ROW, in_cvxpy
from thesis_lib.algorithms.protocols import Array, Indices
from thesis_lib.errors import InputError


class SmpsModel(Model):
    """`sign` is -1 if the files maximize. The `matrices` are a minimization either way, and have names."""

    def __init__(self, matrices: LinearTwoStage, sign: float = 1.0) -> None:
        assert matrices.names is not None
        self._matrices, self.names, self.fixed = matrices, matrices.names, {}
        self.first_stage = FirstStageColumns(
            matrices.first, list(self.names.columns[: matrices.first_size]), sign
        )

    @cached_property
    def program(self) -> Program:
        return replace(self._matrices.program(), source=self)

    @property
    def labels(self) -> pd.Index | None:
        return None if self.names.scenarios is None else pd.Index(self.names.scenarios)

    @property
    def scenario_count(self) -> int | float:
        return self._matrices.distribution.count

    def describe(self) -> dict[str, str]:
        matrices = self._matrices
        return {
            "sense": "minimize" if self.first_stage.sign > 0 else "maximize",
            "first-stage variables": abridged(self.first_stage.names, most=30),
            "first stage": _size(matrices.first, 0),
            "second stage": _size(matrices.second, matrices.first_size),
            "random numbers": f"{matrices.distribution.size:,}",
            "scenarios": matrices.distribution.describe_count(),
        }

    def named(self) -> NamedModel:
        return self._named

    @cached_property
    def _named(self) -> NamedModel:
        return in_cvxpy(self._matrices, self.names, self.labels)

    def dual_maps(self, *, is_first: bool) -> DualMaps:
        """The stage has the rows of the named constraints in their order, with the bounds in between."""
        matrices, named = self._matrices, self._named
        core, problem = (matrices.first, named.first) if is_first else (matrices.second, named.second)
        sides = core.conic_rows(0 if is_first else matrices.first_size)[0].indices
        picks = sp.eye_array(len(sides), format="csc")[:, sides < len(core.row_lower)]
        rows = [constraint for constraint in problem.constraints if constraint.label == ROW]
        ends = np.cumsum([constraint.size for constraint in rows], dtype=np.intp)
        return {c.id: [(c.shape, picks[:, end - c.size : end])] for c, end in zip(rows, ends, strict=True)}

    def matrices(self) -> LinearTwoStage:
        return self._matrices

    def with_matrices(self, matrices: LinearTwoStage) -> "SmpsModel":
        return SmpsModel(matrices, self.first_stage.sign)

    def expected_value(self) -> "SmpsModel":
        return self.with_matrices(self._matrices.with_scenarios(self._matrices.distribution.mean[None]))

    def checked_reactions(
        self, x: Array, y: Array, scenarios: Indices, units: Units
    ) -> tuple[Array, Violation]:
        matrices, points = self._matrices, np.hstack([np.broadcast_to(x, (len(y), len(x))), y])
        changes = matrices.random_rows, matrices.random_columns, self.program.scenarios.vectors(scenarios)
        lower, upper = matrices.second.lower.copy(), matrices.second.upper.copy()
        lower[: len(x)], upper[: len(x)] = -np.inf, np.inf  # The second stage's bounds on x mean nothing.
        return _checked_points(replace(matrices.second, lower=lower, upper=upper), points, units, changes)

    def fingerprint(self) -> str:
        return matrices_digest(self._matrices)


class FirstStageColumns:
    """A `NamedFirstStage` whose entries are the columns of a file."""

    def __init__(self, program: LinearProgram, names: list[str], sign: float) -> None:
        self.program, self.names = program, names
        self.size, self.integer, self.sign = len(names), program.integer, sign

    def cost(self, x: Array, size: float = 1.0) -> float:
        return float(self.program.cost @ x + self.program.offset)

    def contains(self, x: Array) -> bool:
        program, rows = self.program, self.program.matrix @ x
        misses = program.row_lower - rows, rows - program.row_upper, program.lower - x, x - program.upper
        return bool(np.concatenate(misses).max() <= DECISION_TOLERANCE * (1 + np.abs(x).max()))

    def violation(self, x: Array, units: Units) -> Violation:
        return _checked_points(self.program, x[None], units[: self.size])[1]

    def named(self, x: Array) -> dict[str, Any]:
        return dict(zip(self.names, x.tolist(), strict=True))

    named_slope = named

    def vector(self, decision: Mapping[Any, Any]) -> Array:
        known = set(self.names)
        if unknown := [str(name) for name in decision if name not in known]:
            raise InputError(f"The decision names {abridged(unknown)}. Use the first stage's columns.")
        if missing := [name for name in self.names if name not in decision]:
            raise InputError(f"The decision lacks {abridged(missing)}. Give a value for each column.")
        for name, value in decision.items():
            if not (isinstance(value, int | float | np.integer | np.floating) and np.isfinite(value)):
                raise InputError(f"The decision's {name} is {value!r}. Give one finite number.")
        return np.array([decision[name] for name in self.names], dtype=np.float64)

    def assign(self, x: Array | None) -> None:
        """There are no Variables to fill in."""


def _checked_points(
    stage: LinearProgram,
    points: Array,
    units: Units,
    changes: tuple[np.ndarray, np.ndarray, Array] | None = None,
) -> tuple[Array, Violation]:
    """The cost of each row of `points`, and their violation by the rule of `model.verifying`.

    `changes` holds the rows and columns of the random numbers, and their differences for each point.
    """
    values = np.array(points.T, order="C")  # With a row for each variable, the reductions run along memory.
    values[units.integer] = np.round(values[units.integer])
    np.clip(values, stage.lower[:, None], stage.upper[:, None], out=values)
    costs, activities = stage.cost @ values + stage.offset, stage.matrix @ values
    largest = np.maximum(values.max(axis=1), -values.min(axis=1))
    steps = np.where(units.integer, ROUNDING, TOLERANCE) * (largest + units.sizes.columns / 10)
    tolerances = abs(stage.matrix) @ steps
    if changes is not None:
        rows, columns, differences = changes
        terms = np.array(differences.T, order="C")
        sizes = np.abs(terms).max(axis=1, initial=0.0)
        terms[columns != RHS] *= values[columns[columns != RHS]]
        costs += terms[rows == OBJECTIVE].sum(axis=0)
        k = np.flatnonzero(rows != OBJECTIVE)
        signs = np.where(columns[k] == RHS, -1.0, 1.0)
        into_rows = sparse.csr_array((signs, (rows[k], k)), shape=(len(tolerances), len(rows)))
        activities += into_rows @ terms
        tolerances += abs(into_rows) @ (sizes * np.append(steps, ROUNDING)[columns])
    excess = np.maximum(stage.row_lower - activities.min(axis=1), activities.max(axis=1) - stage.row_upper)
    broken = np.flatnonzero(excess > tolerances)
    return costs, Violation(float(excess.max(initial=0.0)), f"row {broken[0]}" if len(broken) else None)


def _size(program: LinearProgram, skipped: int) -> str:
    rows, columns = program.matrix.shape
    whole = int(program.integer[skipped:].sum())
    return f"rows: {rows:,}, columns: {columns - skipped:,}" + (f" ({whole:,} integer)" if whole else "")
