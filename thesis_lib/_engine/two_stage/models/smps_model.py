"""A two-stage problem read from SMPS files. For reactions, prices and diagnoses it is restated in cvxpy."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy import sparse

from thesis_lib._base.display import abridged
from thesis_lib._base.scenario_data import ScenarioData
from thesis_lib._engine.model.matrices import OBJECTIVE, RHS, LinearTwoStage, Names
from thesis_lib._engine.model.named_model import EntryNames, NamedModel
from thesis_lib._engine.model.program import Program
from thesis_lib._engine.model.units.scaling import Units
from thesis_lib._engine.model.verifying import ROUNDING, TOLERANCE, Violation
from thesis_lib._engine.solvers.linear import LinearProgram
from thesis_lib._engine.two_stage.models.model import (
    DECISION_TOLERANCE,
    DualMaps,
    KnownSizes,
    Model,
    matrices_digest,
)
from thesis_lib.algorithms.protocols import Array, Indices
from thesis_lib.errors import InputError

ROW, COLUMN = "row", "column"


class SmpsModel(Model):
    """`sign` is -1 if the files maximize. The `matrices` are a minimization either way, and have names."""

    def __init__(self, matrices: LinearTwoStage, sign: float = 1.0) -> None:
        assert matrices.names is not None
        self._matrices, self.names, self.fixed = matrices, matrices.names, {}
        self.known_sizes, self.scenario_count = KnownSizes(), matrices.distribution.count
        self.labels = None if self.names.scenarios is None else pd.Index(self.names.scenarios)
        self.first_stage = FirstStageColumns(
            matrices.first, list(self.names.columns[: matrices.first_size]), sign
        )

    @cached_property
    def program(self) -> Program:  # type: ignore[override]
        return replace(self._matrices.program(), source=self)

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

    def compiled_again(self) -> "SmpsModel":
        return self.with_matrices(self._matrices)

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


def in_cvxpy(program: LinearTwoStage, given: Names, labels: pd.Index | None) -> NamedModel:
    """A vector for each stage, and up to three constraints, whose entries have the names in the files."""
    n1, names = program.first_size, EntryNames()
    x, early = _columns(program.first, slice(None), given.columns, names)
    y, late = _columns(program.second, slice(n1, None), given.columns, names)
    early += _rows(program.first, program.first.matrix @ x, given.first_rows, names)

    # The last of the differences is always zero, and keeps the Parameter from being empty.
    differences, probabilities = program.distribution.listed()
    xi, both = cp.Parameter(differences.shape[1] + 1, name="difference"), cp.hstack([x, y])
    rows, columns = np.append(program.random_rows, OBJECTIVE), np.append(program.random_columns, RHS)
    second, height = program.second, len(program.second.row_lower)
    signs = np.where((columns == RHS) & (rows != OBJECTIVE), -1.0, 1.0)
    places = rows % (height + 1), np.arange(xi.size)
    to_rows = sparse.csc_array((signs, places), shape=(height + 1, xi.size))
    # The rows, and then the objective.
    body = sparse.vstack([second.matrix, second.cost[None]], format="csr") @ both
    body += to_rows @ cp.multiply(xi, cp.hstack([both, 1.0])[columns % (both.size + 1)])  # RHS picks the 1.
    late += _rows(second, body, given.second_rows, names)

    return NamedModel(
        first=cp.Problem(cp.Minimize(program.first.cost @ x + program.first.offset), early),
        second=cp.Problem(cp.Minimize(body[height] + second.offset), late),
        decided=[x],
        scenarios=ScenarioData({xi: np.pad(differences, [(0, 0), (0, 1)])}, labels),
        probabilities=probabilities,
        names=names,
        places={id(c): "first stage" for c in early} | {id(c): "second stage" for c in late},
        has_named_entries=True,
    )


def _columns(
    program: LinearProgram, part: slice, given: Any, names: EntryNames
) -> tuple[cp.Variable, list[Any]]:
    """The Variable, and as a constraint the upper bounds that cvxpy refuses for being below the lower."""
    labels, integer = pd.Index(given[: len(program.cost)])[part], np.flatnonzero(program.integer[part])
    lower, upper = (side[part] for side in program.whole_bounds())
    crossed = upper < lower
    bounds = [lower, np.where(crossed, np.inf, upper)]
    variable = cp.Variable(len(lower), COLUMN, bounds=bounds, integer=(integer,) if len(integer) else False)
    names.known[variable.id] = labels
    if not crossed.any():
        return variable, []
    bound = (variable[crossed] <= upper[crossed]).set_label(f"upper bound of {COLUMN}")
    names.known[bound.id] = labels[crossed]
    return variable, [bound]


def _rows(program: LinearProgram, body: Any, given: Any, names: EntryNames) -> list[Any]:
    """Equations, upper limits and lower limits, in this order. A row with a range is in the last two."""
    lower, upper = program.row_lower, program.row_upper
    equal = lower == upper
    kinds = [
        (equal, lambda rows: body[rows] == upper[rows]),
        (np.isfinite(upper) & ~equal, lambda rows: body[rows] <= upper[rows]),
        (np.isfinite(lower) & ~equal, lambda rows: body[rows] >= lower[rows]),
    ]
    constraints = []
    for chosen, stated in kinds:
        if chosen.any():
            constraints.append(stated(np.flatnonzero(chosen)).set_label(ROW))
            names.known[constraints[-1].id] = pd.Index(given)[chosen]
    return constraints
