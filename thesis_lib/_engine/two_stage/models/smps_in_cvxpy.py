"""SMPS matrices in cvxpy, so that reactions, prices and diagnoses are found in one way for every model."""

from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
from scipy import sparse

from thesis_lib._base.scenario_data import ScenarioData
from thesis_lib._engine.model.matrices import OBJECTIVE, RHS, LinearTwoStage, Names
from thesis_lib._engine.model.named_model import NamedModel
from thesis_lib._engine.model.naming import EntryNames
from thesis_lib._engine.solvers.linear import LinearProgram

ROW, COLUMN = "row", "column"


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
