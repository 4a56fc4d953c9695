"""The prices of the constraints, by object, by label or by name. They are found when first read."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
import scipy.sparse as sp

from thesis_lib._engine.model.duals import as_in_cvxpy, can_move
from thesis_lib._engine.model.named_model import NamedModel, item_text, origin_of
from thesis_lib._engine.model.restating import Auxiliary
from thesis_lib._engine.two_stage.models.model import DualMaps, Model
from thesis_lib._engine.two_stage.models.smps_model import ROW
from thesis_lib._engine.two_stage.responses import OptimalResponses
from thesis_lib.algorithms.protocols import Array
from thesis_lib.errors import InputError

NO_DUALS = "Integer recourse has no duals. Those of its relaxation follow problem.solve(relax=True)."

Piece = tuple[Any, Any]  # a Variable or a constraint, and which of its entries are meant


def variables_by_name(variables: list[cp.Variable], named: NamedModel) -> dict[str, list[Piece]]:
    found: dict[str, list[Piece]] = defaultdict(list)
    for variable in variables:
        if named.has_named_entries:
            for entry, name in enumerate(named.names.known[variable.id]):
                found[name].append((variable, entry))
        elif not isinstance(variable, Auxiliary):
            found[variable.name()].append((variable, ...))
    return dict(found)


class Constraints:
    """Those of one stage. A row with a range, or a penalized equation, is in an upper and a lower piece."""

    def __init__(self, stage: cp.Problem, named: NamedModel) -> None:
        self.by_name: dict[str, list[Piece]] = defaultdict(list)
        self._by_origin: dict[int, list[Piece]] = defaultdict(list)
        self._has_rows = named.has_named_entries
        for constraint in {constraint.id: constraint for constraint in stage.constraints}.values():
            origin = origin_of(constraint)
            self._by_origin[id(origin)].append((constraint, ...))
            if self._has_rows and origin.label == ROW:
                for entry, name in enumerate(named.names.known[constraint.id]):
                    self.by_name[name].append((constraint, entry))
            elif origin.label and not self._has_rows:
                self.by_name[origin.label].append((constraint, ...))

    def __contains__(self, wanted: Any) -> bool:
        return wanted in self.by_name if isinstance(wanted, str) else id(wanted) in self._by_origin

    def labelled(self, label: str) -> cp.Constraint:
        origins = {id(origin): origin for origin in (origin_of(piece) for piece, _ in self.by_name[label])}
        if len(origins) > 1:
            raise InputError(f"{len(origins)} constraints are labelled {label!r}. Pass the one you mean.")
        return origins.popitem()[1]

    def dual(self, wanted: cp.Constraint | str, maps: DualMaps, z: Array) -> list[Array]:
        """The parts of its dual, for each row of multipliers. With two pieces, the upper less the lower."""
        if isinstance(wanted, str) and not self._has_rows:
            wanted = self.labelled(wanted)
        if not isinstance(wanted, str) and not can_move(wanted):
            raise InputError(f"A {type(wanted).__name__} constraint has no dual.")
        pieces = self.by_name[wanted] if isinstance(wanted, str) else self._by_origin[id(wanted)]
        upper, *lower = (
            [_part(z, shape, matrix, entry) for shape, matrix in maps[piece.id]] for piece, entry in pieces
        )
        return [part - sum(side[i] for side in lower) for i, part in enumerate(upper)]


def _part(z: Array, shape: tuple[int, ...], matrix: sp.csc_array, entry: Any) -> Array:
    columns = np.arange(matrix.shape[1]).reshape(shape)[entry]
    found = (z @ matrix[:, np.ravel(columns)]).reshape(len(z), *np.shape(columns))
    found[np.isnan(z[:, :1]).any(axis=1)] = np.nan
    return found


@dataclass(frozen=True)
class Prices:
    """Those of a `model` at the optimum of the `responses`."""

    model: Model
    responses: OptimalResponses

    @property
    def is_integer(self) -> bool:
        return self.responses.program.has_integer_recourse

    def table(self) -> pd.Series:
        """A price for each entry of each constraint, or for each SMPS row."""
        if self.is_integer:
            raise InputError(NO_DUALS)
        named, constraints, prices = self._named, self._constraints, []
        if named.has_named_entries:
            prices = [(row, self._dual(row)[0].item()) for row in constraints.by_name]
        for constraint in [] if named.has_named_entries else map(origin_of, named.first.constraints):
            if (
                id(constraint) in named.places
                and can_move(constraint)
                and len(constraint.dual_variables) == 1
            ):
                entries = named.names.entries(constraint, constraint.shape)
                names = [" at ".join(filter(None, [item_text(constraint), entry])) for entry in entries]
                prices += zip(names, self._dual(constraint)[0].ravel(), strict=True)
        index = pd.Index([name for name, _ in prices], name="constraint")
        return pd.Series([price for _, price in prices], index, float, "price")

    def dual_value(self, constraint: Any, part: int) -> Any:
        if self.is_integer or not can_move(constraint):
            return None
        value = self._dual(constraint)[part][0]
        return as_in_cvxpy(constraint, part, value)

    @cached_property
    def _named(self) -> NamedModel:
        return self.model.named()

    @cached_property
    def _constraints(self) -> Constraints:
        return Constraints(self._named.first, self._named)

    @cached_property
    def _maps(self) -> DualMaps:
        return self.model.dual_maps(is_first=True)

    def _dual(self, wanted: Any) -> list[Array]:
        """As for a single scenario."""
        return self._constraints.dual(wanted, self._maps, self.responses.first_multipliers()[None])
