"""Where the user's Variables sit among the columns of a conic program.

Each Variable takes consecutive columns, in C order. A symmetric one takes a column for each entry of its
upper triangle, and a diagonal or sparse one for each entry that may be nonzero.
"""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine import wraps
from numpy.typing import NDArray

from thesis_lib._engine.model.expressions import dense
from thesis_lib._engine.model.lifting import has_parametric_bounds
from thesis_lib.algorithms.protocols import Array

_SYMMETRIC = ("symmetric", "PSD", "NSD")


class Layout:
    """The map between a list of Variables and one vector."""

    def __init__(self, variables: Sequence[cp.Variable]) -> None:
        self.variables = list(variables)
        self._positions = [_positions(variable) for variable in self.variables]
        self._starts = np.cumsum([0] + [positions.max(initial=-1) + 1 for positions in self._positions])
        self.size = int(self._starts[-1])
        self.integer = np.zeros(self.size, dtype=bool)
        for variable in self.variables:
            whole = _marked(variable, "integer") | _marked(variable, "boolean")
            columns = self.columns(variable)
            self.integer[columns[whole & (columns >= 0)]] = True

    def columns(self, variable: cp.Variable) -> NDArray[np.intp]:
        """The column of each entry, in the Variable's shape; -1 for an entry that is always zero."""
        i = next(i for i, known in enumerate(self.variables) if known is variable)
        return np.where(self._positions[i] < 0, -1, self._positions[i] + self._starts[i])

    def entry_names(self) -> list[str]:
        """A name such as `ship[2,0]` for each column."""
        names: dict[int, str] = {}
        for variable in self.variables:
            for index, column in np.ndenumerate(self.columns(variable)):
                position = f"[{','.join(map(str, index))}]" if index else ""
                names.setdefault(int(column), variable.name() + position)
        return [names[column] for column in range(self.size)]

    def expression(self) -> cp.Expression:
        """The vector as a cvxpy expression in the Variables."""
        parts = []
        for variable, positions in zip(self.variables, self._positions, strict=True):
            columns, entries = np.unique(positions, return_index=True)
            parts.append(cp.vec(variable, order="C")[entries[columns >= 0]])
        return cp.hstack(parts)

    def unpack(self, x: Array) -> dict[cp.Variable, Array]:
        """The value of each Variable. Columns of `x` beyond the layout are ignored."""
        padded = np.append(x[: self.size], 0.0)
        return {variable: np.asarray(padded[self.columns(variable)]) for variable in self.variables}

    def values_of(self, variable: cp.Variable, rows: Array) -> Array:
        """A Variable's value in each of several vectors."""
        columns = self.columns(variable)
        return np.where(columns < 0, 0.0, rows[:, columns])

    def bounds(self) -> tuple[Array, Array]:
        """The least and the greatest vector that the Variables' signs and bounds allow."""
        sides = list(map(_bounds, self.variables))
        return self.pack([lower for lower, _ in sides]), self.pack([upper for _, upper in sides])

    def clipped(self, x: Array) -> Array:
        """x within those bounds, which an interior-point method can miss by a hair."""
        return np.clip(x[..., : self.size], *self.bounds())

    def pack(self, values: Sequence[Any]) -> Array:
        """The vector for one value per Variable."""
        padded = np.zeros(self.size + 1)
        for variable, value in zip(self.variables, values, strict=True):
            padded[self.columns(variable)] = dense(value)
        return padded[:-1]

    def assign(self, x: Array | None) -> None:
        """Fill in `Variable.value`, as a cvxpy solve does, or clear it."""
        values = {} if x is None else self.unpack(x)
        for variable in self.variables:
            value = values.get(variable)
            if value is not None and variable.attributes["diag"]:
                value = sp.diags_array(np.diag(value))
            variable.save_value(value)


def stand_in(variable: cp.Variable, constrained: bool) -> tuple[cp.Variable, Any, list[cp.Constraint]]:
    """A continuous Variable with the layout's columns, the expression that restores the original from
    it, and the constraints that state its attributes (none unless `constrained`)."""
    attributes = variable.attributes
    simple = ("nonneg", "nonpos", "pos", "neg") if constrained else ()
    if not any(_is_set(value) for name, value in attributes.items() if name not in simple):
        return variable, variable, []
    positions = _positions(variable).ravel()
    flat = cp.Variable(int(positions.max()) + 1)
    entries = np.flatnonzero(positions >= 0)
    spread = sp.csc_array((np.ones(len(entries)), (entries, positions[entries])), (variable.size, flat.size))
    full = cp.reshape(spread @ flat, variable.shape, order="C")

    lower, upper = _bounds(variable)
    constraints = []
    if constrained:
        for sign, bound in ((1, lower.ravel()), (-1, upper.ravel())):
            rows = entries[np.isfinite(bound[entries])]
            if len(rows):
                constraints.append(sign * flat[positions[rows]] >= sign * bound[rows])
        if attributes["PSD"] or attributes["NSD"]:
            constraints.append(full >> 0 if attributes["PSD"] else full << 0)

    if variable.is_nonneg() or variable.is_nonpos():
        full = wraps.nonneg_wrap(full) if variable.is_nonneg() else wraps.nonpos_wrap(full)
    if variable.ndim == 2 and variable.is_symmetric():
        wrap = wraps.psd_wrap if attributes["PSD"] else wraps.nsd_wrap if attributes["NSD"] else None
        full = (wrap or wraps.symmetric_wrap)(full)
    return flat, full, constraints


def _is_set(attribute: Any) -> bool:
    return attribute is not None and attribute is not False


def _positions(variable: cp.Variable) -> NDArray[np.intp]:
    """Number the independent entries of a Variable, and mark its structural zeros -1."""
    numbers = np.arange(variable.size).reshape(variable.shape)
    if any(variable.attributes[name] for name in _SYMMETRIC):
        numbers = np.minimum(numbers, numbers.swapaxes(-1, -2))
    free = np.ones(variable.shape, dtype=bool)
    if variable.attributes["diag"]:
        free = np.eye(variable.shape[0], dtype=bool)
    elif variable.sparse_idx is not None:
        free[...] = False
        free[variable.sparse_idx] = True
    positions = np.full(variable.shape, -1, dtype=np.intp)
    positions[free] = np.unique(numbers[free], return_inverse=True)[1]
    return positions


def _marked(variable: cp.Variable, attribute: str) -> NDArray[np.bool_]:
    """The entries that `integer=` or `boolean=` covers: all, none or those listed."""
    setting = variable.attributes[attribute]
    mask = np.full(variable.shape or (1,), setting is True)
    if not isinstance(setting, bool):
        mask[tuple(getattr(variable, f"{attribute}_idx"))] = True
    return mask.reshape(variable.shape)


def _bounds(variable: cp.Variable) -> tuple[Array, Array]:
    lower, upper = np.full(variable.shape, -np.inf), np.full(variable.shape, np.inf)
    if variable.attributes["bounds"] is not None and not has_parametric_bounds(variable):
        lower[...], upper[...] = (dense(bound) for bound in variable.bounds)
    boolean = _marked(variable, "boolean")
    attributes = variable.attributes
    lower = np.where(boolean | attributes["nonneg"] | attributes["pos"], np.maximum(lower, 0), lower)
    upper = np.where(attributes["nonpos"] | attributes["neg"], np.minimum(upper, 0), upper)
    return lower, np.where(boolean, np.minimum(upper, 1), upper)
