"""A table of numbers that has the scenarios' labels in a column of its own."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import pandas as pd

_COMPUTATIONS = """
    sum prod product mean median min max std var sem skew kurt kurtosis quantile idxmin idxmax all any
    describe agg aggregate cov corr corrwith cumsum cumprod cummin cummax diff pct_change rolling expanding
    ewm abs clip add sub mul div __abs__ __neg__ __add__ __radd__ __sub__ __rsub__ __mul__ __rmul__
    __truediv__ __rtruediv__ __pow__ __lt__ __le__ __gt__ __ge__
"""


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
