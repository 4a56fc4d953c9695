"""Checks of the numbers that describe a beam."""

from math import isfinite
from numbers import Integral, Real
from typing import Any

from thesis_lib.errors import InputError


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and isfinite(value)


def positive(name: str, value: Any, unit: str = "") -> float:
    if not is_number(value) or value <= 0:
        raise InputError(f"{name} is {value!r}; give a positive number{unit and ' in ' + unit}.")
    return float(value)


def interval(name: str, value: Any, unit: str) -> tuple[float, float]:
    try:
        lowest, highest = value
    except (TypeError, ValueError):
        raise InputError(f"{name} is {value!r}; give a pair (lowest, highest) in {unit}.") from None
    lowest, highest = (
        positive(f"The lowest {name}", lowest, unit),
        positive(f"The highest {name}", highest, unit),
    )
    if lowest > highest:
        raise InputError(f"{name} runs from {lowest:g} down to {highest:g} {unit}; give the lowest first.")
    return lowest, highest


def count(name: str, value: Any, least: int) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise InputError(f"{name} is {value!r}; give a whole number of at least {least}.")
    return int(value)
