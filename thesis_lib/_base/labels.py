"""The user's labels: pairing pandas objects by them, and naming scenarios in tables and messages.

A scenario's label comes from the index of a table of scenarios, or from an SMPS file.

Two axes that hold the same labels are paired label by label. Otherwise pandas' own numbering 0, 1, 2, ...
names nothing, and pairs by position, as an array does. Any other disagreement is refused.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from thesis_lib._base.display import abridged
from thesis_lib.errors import InputError, SolverError

_COMPUTATIONS = """
    sum prod product mean median min max std var sem skew kurt kurtosis quantile idxmin idxmax all any
    describe agg aggregate cov corr corrwith cumsum cumprod cummin cummax diff pct_change rolling expanding
    ewm abs clip add sub mul div __abs__ __neg__ __add__ __radd__ __sub__ __rsub__ __mul__ __rmul__
    __truediv__ __rtruediv__ __pow__ __lt__ __le__ __gt__ __ge__
"""


def is_numbering(labels: pd.Index) -> bool:
    return labels.dtype.kind in "iu" and labels.equals(pd.RangeIndex(len(labels)))


def is_reordering(labels: pd.Index, other: pd.Index) -> bool:
    """Whether the two hold the same labels in different orders."""
    return len(labels) == len(other) and not labels.equals(other) and set(labels) == set(other)


def aligned(table: Any, axis: int, wanted: pd.Index, place: str, source: str) -> Any:
    """A Series or DataFrame with one axis in the order `wanted`. Entries with further labels are left out.

    `place` names the table in messages, and `source` the origin of `wanted`.
    """
    given = table.axes[axis]
    if given.equals(wanted) or len(given) == len(wanted) == 1:
        return table
    comparable = given.nlevels == wanted.nlevels
    missing = wanted[~wanted.isin(given)] if comparable else wanted
    numbered = is_numbering(given) or is_numbering(wanted)
    unique = given.is_unique and wanted.is_unique
    if numbered and (len(missing) or len(given) != len(wanted) or not unique):
        return table
    kind = "column" if axis else "row"
    if len(missing):
        raise InputError(
            f"{place} has no {kind} labelled {abridged(map(str, missing[:20]))}, as {source} has. Its own "
            f"labels are {abridged(map(str, given[:20]))}. Rename them, or pass .to_numpy() for positions."
        )
    if not unique:
        twice = given[given.duplicated()].append(wanted[wanted.duplicated()])[0]
        raise InputError(
            f"The {kind}s of {place} cannot be paired with those of {source}, because the label {twice} "
            "occurs twice. Make the labels unique, or pass .to_numpy() to go by position."
        )
    return table.take(np.asarray(given.get_indexer(wanted)), axis=axis)


def labels_of(scenarios: Any) -> pd.Index | None:
    """The labels of checked scenarios, unless these only count them from 0."""
    index = getattr(scenarios, "index", None)
    return None if index is None or is_numbering(index) else index


def scenario_index(labels: pd.Index | None, count: int) -> pd.Index:
    """The index of a table with a row for each scenario."""
    index = pd.RangeIndex(count) if labels is None else labels
    return index if any(index.names) or index.nlevels > 1 else index.rename("scenario")


def label_text(label: Any) -> str:
    """A date without its midnight, and the levels of a tuple side by side."""
    if isinstance(label, tuple):
        return " / ".join(map(label_text, label))
    if isinstance(label, pd.Timestamp) and label == label.normalize():
        return label.strftime("%Y-%m-%d")
    return str(label)


def scenario_text(position: int, labels: pd.Index | None) -> str:
    """How a message names a scenario: `2`, or `2 (dry)`."""
    return str(position) if labels is None else f"{position} ({label_text(labels[position])})"


@contextmanager
def naming_scenarios(labels: pd.Index | None) -> Iterator[None]:
    """Add its label to the scenario that an error names, because the solvers know only positions."""

    def named(match: re.Match[str]) -> str:
        assert labels is not None
        return f"scenario {scenario_text(int(match[1]), labels)}" if int(match[1]) < len(labels) else match[0]

    try:
        yield
    except (InputError, SolverError) as error:
        if labels is not None:
            error.args = (re.sub(r"\bscenario (\d+)\b(?! \(|, position)", named, str(error), count=1),)
        raise


def chosen_positions(only: Any, labels: pd.Index | None, count: int) -> NDArray[np.intp]:
    """The scenarios that a user picks: by label, by position, with a mask or with a slice of positions.

    Whole numbers are labels if every one of them is a label, and otherwise positions.
    """
    if only is None or isinstance(only, slice):
        picked = np.arange(count)[only or slice(None)]
    else:
        is_one_label = isinstance(only, tuple) and labels is not None and labels.nlevels > 1
        keys = list(only) if pd.api.types.is_list_like(only) and not is_one_label else [only]
        picked = _positions(keys, labels, count)
    if not len(picked):
        raise InputError("only picks no scenario. List at least one, by label or by position.")
    return picked


def _positions(keys: list[Any], labels: pd.Index | None, count: int) -> NDArray[np.intp]:
    if keys and all(isinstance(key, bool | np.bool_) for key in keys):
        if len(keys) != count:
            raise InputError(f"only is a mask of {len(keys):,} entries, but there are {count:,} scenarios.")
        return np.flatnonzero(keys)
    known = [labels is not None and pd.api.types.is_hashable(key) and key in labels for key in keys]
    if keys and labels is not None and all(known):
        return pd.Series(np.arange(count), labels).loc[keys].to_numpy(np.intp)
    for key, is_label in sorted(zip(keys, known, strict=True), key=lambda pair: pair[1]):
        if not (isinstance(key, int | np.integer) and -count <= key < count):
            fault = "mixes labels and positions at" if is_label else "has no scenario for"
            example = "" if labels is None else f"labels such as {label_text(labels[0])}, or "
            raise InputError(f"only {fault} {key!r}. Give {example}positions from 0 to {count - 1:,}.")
    return np.array(keys, dtype=np.intp) % count


class LabelledTable(pd.DataFrame):
    """A DataFrame whose statistics and arithmetic leave out the column `label`, unless a call names it.

    So `table.mean()` gives the same whether or not the scenarios have labels, even labels that are numbers.
    """

    @property
    def _constructor(self) -> type["LabelledTable"]:
        return LabelledTable


def _on_the_numbers(method: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(method)
    def compute(table: pd.DataFrame, *args: Any, **options: Any) -> Any:
        arguments = [*args, *options.values()]
        if not any(map(_names_the_labels, arguments)):
            table, args = _numbers_of(table), tuple(map(_numbers_of, args))
        return method(table, *args, **options)

    return compute


def _numbers_of(thing: Any) -> Any:
    has_labels = isinstance(thing, LabelledTable) and "label" in thing and len(thing.columns) > 1
    return thing.drop(columns="label") if has_labels else thing


def _names_the_labels(argument: Any) -> bool:
    names = argument if isinstance(argument, dict | tuple) else [argument]
    return any(isinstance(name, str) and name == "label" for name in names)


for _name in _COMPUTATIONS.split():
    setattr(LabelledTable, _name, _on_the_numbers(getattr(pd.DataFrame, _name)))
