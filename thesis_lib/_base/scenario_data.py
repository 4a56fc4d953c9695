"""Checking the arguments `scenarios`, which has a row for each scenario, and `probabilities`."""

import math
import warnings
from collections.abc import Iterable, Mapping
from itertools import combinations, product
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from thesis_lib._base.display import abridged
from thesis_lib._base.labels import aligned, is_numbering, is_reordering
from thesis_lib._base.memory import fitting_count
from thesis_lib.errors import InputError

PandasTable = pd.Series | pd.DataFrame
Axes = dict[cp.Parameter, tuple[pd.Index, ...]]


class ScenarioData(dict[cp.Parameter, np.ndarray]):
    """The values of each random Parameter, with the labels that the user's tables gave them.

    index: the label of each scenario, or None if all came in arrays.
    axes: for a Parameter that came in tables, the labels of its entries, an Index for each axis.
    """

    def __init__(self, arrays: Any = (), index: pd.Index | None = None, axes: Axes | None = None) -> None:
        super().__init__(arrays)
        self.index, self.axes = index, axes or {}

    @property
    def count(self) -> int:
        return len(next(iter(self.values())))

    @property
    def labels(self) -> pd.Index:
        """The label of each scenario, or else its number."""
        return pd.RangeIndex(self.count) if self.index is None else self.index

    def take(self, chosen: Any) -> "ScenarioData":
        """Some of the scenarios, by position. They keep their labels or numbers."""
        return ScenarioData({key: data[chosen] for key, data in self.items()}, self.labels[chosen], self.axes)


def checked_scenarios(scenarios: Any, argument: str = "scenarios", like: Any = None) -> ScenarioData:
    """Finite float64 arrays of shape (S, *parameter.shape). Arrays that are so already are not copied.

    The rows of all tables follow the first one's labels. `like` holds a problem's own scenarios if these
    are further ones: they must then have the same keys, and their columns follow its labels.
    """
    if not isinstance(scenarios, Mapping) or not scenarios:
        raise InputError(
            f"{argument} must map each random cvxpy Parameter to its values, as in {argument}={{r: returns}}."
        )
    for key in scenarios:
        if not isinstance(key, cp.Parameter):
            raise InputError(f"The keys of {argument} must be cvxpy Parameters, not {key!r}.")
    if like is not None and {key.id for key in scenarios} != {key.id for key in like}:
        names = ", ".join(key.name() for key in like)
        raise InputError(f"{argument} must have the same keys as the problem's scenarios: {names}.")

    places = {key: f"{argument}[{key.name()}]" for key in scenarios}
    tables, index = _with_rows_aligned({key: _by_label(key, scenarios[key]) for key in scenarios}, places)
    known, axes = getattr(like, "axes", {}), dict(getattr(scenarios, "axes", {}))
    for key in scenarios:
        tables[key], labels = _with_entries_aligned(tables[key], known.get(key), places[key])
        if labels:
            axes[key] = labels
    arrays = {key: _checked_array(key, tables[key], places[key]) for key in scenarios}
    if len({len(array) for array in arrays.values()}) > 1:
        counts = ", ".join(f"{key.name()} has {len(array):,}" for key, array in arrays.items())
        raise InputError(f"{argument}: every Parameter needs the same number of scenarios, but {counts}.")
    if like is None:
        _check_one_order(axes, places)
    return ScenarioData(
        arrays, scenarios.index if isinstance(scenarios, ScenarioData) else index, axes | known
    )


def in_scenario_order(values: Any, scenarios: ScenarioData, argument: str) -> Any:
    """One number for each scenario. A Series or a dict follows the labels of the scenarios' tables."""
    if isinstance(values, Mapping):
        if set(values) != set(scenarios.labels):
            raise InputError(
                f"{argument} has the keys {abridged(values)}, but needs one for each scenario: "
                f"{abridged(scenarios.labels)}."
            )
        return [values[label] for label in scenarios.labels]
    if not isinstance(values, pd.Series) or len(values) != scenarios.count:
        return values
    if scenarios.index is not None:
        return aligned(values, 0, scenarios.index, argument, "scenarios")
    if values.index.dtype.kind in "iu" and is_reordering(values.index, scenarios.labels):
        # It is a column of a sorted table as often as a list of scenario numbers.
        warnings.warn(
            f"{argument} is numbered out of order, and is taken by position because the scenarios are "
            "arrays. Pass .to_numpy() if that is meant, or .sort_index() if its labels count the scenarios.",
            stacklevel=5,
        )
    return values


def check_entry_order(value: Any, scenarios: Any, place: str) -> None:
    """Refuse a labelled value of a Variable if the scenarios list the same labels in another order.

    A Variable has no labels of its own, so nothing tells which of the two orders the model means.
    """
    for key, axes in getattr(scenarios, "axes", {}).items():
        for given, known in product(value.axes if isinstance(value, PandasTable) else (), axes):
            if is_reordering(given, known):
                raise InputError(
                    f"{place} lists {abridged(map(str, given))}, but the scenarios of {key.name()} list "
                    f"{abridged(map(str, known))}. Put it in the Variable's order, and pass .to_numpy()."
                )


class MissingValue(InputError):
    """A fixed Parameter has no value yet."""


def check_fixed_parameters(parameters: Iterable[cp.Parameter], random: Iterable[cp.Parameter]) -> None:
    """Every Parameter that is not random needs a value."""
    random_ids = {parameter.id for parameter in random}
    for parameter in parameters:
        if parameter.id in random_ids:
            continue
        if parameter.value is None:
            raise MissingValue(
                f"Parameter {parameter.name()} has neither a value nor scenarios. "
                "Set its .value, or make it a key of scenarios."
            )


def _by_label(parameter: cp.Parameter, values: Any) -> Any:
    """A dict, or one table that holds many matrices, as a Series with the value of each scenario.

    The last level of such a table's index labels a matrix's rows, unless its columns have two levels.
    """
    if isinstance(values, pd.DataFrame) and len(_long_axes(parameter.shape)) == 2:
        table: Any = values.stack(0, future_stack=True) if values.columns.nlevels == 2 else values
        if table.index.nlevels > 1:
            codes, labels = table.index.droplevel(-1).factorize(use_na_sentinel=False)
            table, names = table.set_axis(table.index.get_level_values(-1)), table.index.names[:-1]
            return _series([part for _, part in table.groupby(codes)], labels.set_names(names))
    return _series(values.values(), pd.Index(list(values))) if isinstance(values, Mapping) else values


def _series(items: Iterable[Any], labels: pd.Index) -> pd.Series:
    return pd.Series(np.fromiter(items, object), labels, object)


def _with_rows_aligned(
    scenarios: Mapping[cp.Parameter, Any], places: dict[cp.Parameter, str]
) -> tuple[dict[cp.Parameter, Any], pd.Index | None]:
    """The tables in one order of scenarios, and the labels of these."""
    tables = dict(scenarios)
    earlier: list[cp.Parameter] = []
    for key in (key for key, values in scenarios.items() if isinstance(values, PandasTable)):
        # The first table sets the order, and the first with labels says which there are.
        for other in earlier:
            if len(tables[key]) == len(tables[other]):
                tables[key] = aligned(tables[key], 0, tables[other].index, places[key], places[other])
        if not earlier or (is_numbering(tables[earlier[-1]].index) and not is_numbering(tables[key].index)):
            earlier.append(key)
    return tables, tables[earlier[-1]].index if earlier else None


def _with_entries_aligned(
    values: Any, known: tuple[pd.Index, ...] | None, place: str
) -> tuple[Any, tuple[pd.Index, ...]]:
    """A table, or a list with a table for each scenario, in the `known` order; and its entries' labels."""
    if isinstance(values, pd.Series) and values.dtype == object:
        values = values.infer_objects() if all(map(pd.api.types.is_scalar, values)) else list(values)
    if isinstance(values, pd.DataFrame):
        if known is not None and len(known) == 1:
            values = aligned(values, 1, known[0], place, "the problem's own table")
        return values, (values.columns,)
    if not (isinstance(values, list | tuple) and values and all(isinstance(v, PandasTable) for v in values)):
        return values, ()
    source = f"{place}[0]" if known is None else "the problem's own table"
    axes, tables = known or tuple(values[0].axes), list(values)
    for k in range(len(tables)):
        for axis, labels in enumerate(axes if tables[k].ndim == len(axes) else ()):
            if known is not None or tables[k].shape == values[0].shape:
                tables[k] = aligned(tables[k], axis, labels, f"{place}[{k}]", source)
    return tables, axes


def _check_one_order(axes: Axes, places: dict[cp.Parameter, str]) -> None:
    """The model pairs the entries of two Parameters by position, whatever their labels."""
    for (first, ours), (second, theirs) in combinations(axes.items(), 2):
        if len(ours) == len(theirs) == 1 and is_reordering(ours[0], theirs[0]):
            raise InputError(
                f"{places[first]} has the columns {abridged(map(str, ours[0]))}, and {places[second]} has "
                "them in another order. Put both in the model's order, as in second[first.columns]."
            )


def _checked_array(parameter: cp.Parameter, values: Any, place: str) -> np.ndarray:
    array = _as_floats(values, place)
    if array.ndim == 0 or len(array) == 0:
        raise InputError(f"{place} holds no scenarios. Its first axis must count them.")
    if array.shape[1:] != parameter.shape:
        if _long_axes(array.shape[1:]) != _long_axes(parameter.shape):
            expected = ", ".join(["S", *map(str, parameter.shape)])
            hint = " Transpose it." if array.shape[::-1][1:] == parameter.shape else ""
            raise InputError(
                f"{place} has shape {array.shape}, but a Parameter of shape {parameter.shape} needs "
                f"({expected}), where S counts the scenarios.{hint}"
            )
        array = array.reshape(len(array), *parameter.shape)

    def refuse(wrong: np.ndarray, remedy: str) -> None:
        if wrong.any():
            scenario, *position = (int(i) for i in np.unravel_index(wrong.argmax(), wrong.shape))
            where = f"scenario {scenario}"
            if position:
                where += f", position {position[0] if len(position) == 1 else tuple(position)}"
            if isinstance(values, pd.DataFrame):
                column = values.columns[max(position, default=0)]
                where += f" (row {values.index[scenario]}, column {column})"
            elif isinstance(values, pd.Series) and not is_numbering(values.index):
                where += f" (row {values.index[scenario]})"
            raise InputError(f"{place} is {array[scenario, *position]} in {where}. {remedy}")

    if not _surely_finite(array):
        refuse(~np.isfinite(array), "Remove the scenario or give it a finite value.")
    # Convexity may rest on what a Parameter declares, so the data must agree with it.
    if parameter.is_nonneg() and array.min() < 0:
        refuse(array < 0, "The Parameter is declared nonnegative.")
    if parameter.is_nonpos() and array.max() > 0:
        refuse(array > 0, "The Parameter is declared nonpositive.")
    if parameter.attributes["diag"]:
        refuse((array != 0) & ~np.eye(parameter.shape[0], dtype=bool), "The Parameter is declared diagonal.")
    _check_matrices(parameter, array, place)
    return array


def _as_floats(values: Any, place: str) -> np.ndarray:
    if isinstance(values, pd.Series):
        values = values.to_frame()
    if isinstance(values, pd.DataFrame):
        for name, dtype in values.dtypes.items():
            if not pd.api.types.is_numeric_dtype(dtype):
                raise InputError(f"{place}: column {name!r} is not numeric. Drop it, or make it the index.")
        if not all(isinstance(dtype, np.dtype) for dtype in values.dtypes):
            values = values.to_numpy(dtype=float, na_value=np.nan)
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    try:
        array = np.asarray(values)
        if array.dtype.kind in "cmM":
            raise TypeError(f"it holds {array.dtype}")
        if 0 in array.strides:  # A broadcast array takes no memory until it is used.
            fitting_count(f"The number of scenarios in {place}", len(array), math.prod(array.shape[1:]), 0)
        return array.astype(float, copy=False)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"{place} is not a rectangular array of real numbers: {error}") from None


def _long_axes(shape: tuple[int, ...]) -> list[int]:
    return [length for length in shape if length != 1]


def _surely_finite(array: np.ndarray) -> bool:
    """One fast pass with no temporary array: any NaN or infinity spoils the sum of squares."""
    with np.errstate(all="ignore"):
        flat = array.ravel(order="K")
        return bool(np.isfinite(flat @ flat))


def _check_matrices(parameter: cp.Parameter, array: np.ndarray, place: str) -> None:
    declared = [name for name in ("symmetric", "PSD", "NSD") if parameter.attributes[name]]
    if not declared:
        return
    tolerance = 1e-8 * np.abs(array).max(axis=(-2, -1))
    wrong = np.abs(array - array.swapaxes(-2, -1)).max(axis=(-2, -1)) > tolerance
    if declared != ["symmetric"]:
        sign = 1 if "PSD" in declared else -1
        wrong |= np.linalg.eigvalsh(sign * array)[..., 0] < -tolerance
    if wrong.any():
        scenario = np.argwhere(wrong)[0, 0]
        raise InputError(f"{place} is not {declared[-1]} in scenario {scenario}, but is declared so.")


def checked_probabilities(probabilities: Any, count: int) -> np.ndarray:
    if probabilities is None:
        return np.full(fitting_count("The number of scenarios", count, 1), 1 / count)
    try:
        p = np.array(probabilities, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"probabilities is not an array of numbers: {error}") from None
    if p.shape != (count,):
        raise InputError(
            f"probabilities has shape {p.shape}, but needs one entry for each of {count:,} scenarios."
        )
    wrong = ~(np.isfinite(p) & (p >= 0))
    if wrong.any():
        k = wrong.argmax()
        raise InputError(f"probabilities is {p[k]} for scenario {k}. Each must be a number from 0 to 1.")
    if abs(p.sum() - 1) > 1e-6:
        raise InputError(
            f"probabilities sum to {p.sum():.8g}, not to 1. If they are weights, divide by their sum."
        )
    return p / p.sum()
