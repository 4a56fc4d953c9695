"""The size of a row, against which every tolerance on it is measured.

A solver's noise grows with the terms of a row, so their size is the natural unit. But a probability depends
on the row's *spread*: how much its value differs from one scenario to the next. A large offset, as in times
that count seconds since 1970, makes the terms dwarf the spread, and a tolerance on the terms would then hide
whole scenarios. So the size is that of the terms, but at most 1,000 times the spread.
"""

from collections.abc import Callable, Iterable

import numpy as np

from thesis_lib._engine.solvers.cones import Array

VIOLATION_TOLERANCE = 1e-7  # A smaller relative slack is a solver's noise. It is at most 1e-4 of the spread.
_MOST_SPREADS = 1e3
_LEAST_SHARE = 1e-7  # Of the terms, so that the tolerance stays above their rounding errors.
_ROUNDING = 1e-14
_TYPICAL = 32


def typical_scenarios(tables: Iterable[Array]) -> np.ndarray:
    """A few scenarios from all over the sample, among which every number varies that varies at all."""
    chosen = []
    for data in tables:
        evenly = np.linspace(0, len(data) - 1, _TYPICAL).astype(np.intp)
        chosen.append(evenly)
        if (seems_constant := (data[evenly] == data[0]).all(axis=0)).any():
            chosen.append((data != data[0])[:, seems_constant].argmax(axis=0).ravel())
    return np.unique(np.concatenate(chosen))


def spread_of(differences: Array) -> Array:
    """For each column, the median size of the entries that are not zero. Outliers do not move it."""
    if not len(differences):
        return np.zeros(differences.shape[1])
    sizes = np.abs(differences)
    sizes.sort(axis=0)
    if sizes[0].all():
        return sizes[(len(sizes) - 1) // 2]
    middle = (len(sizes) - 1 + (sizes == 0).sum(axis=0)) // 2
    return sizes[middle, np.arange(len(middle))]


def row_sizes(terms: Array, spreads: Array, sensitivity: Callable[[], Array]) -> tuple[Array, Array]:
    """The size of each row, and its spread or 0.

    `sensitivity` gives the spread that a move of the variables by their units adds. A spread that rounding
    or a solver's noise in the variables explains counts as none, as for a portfolio of cash alone.
    """
    if (terms <= _MOST_SPREADS * spreads).all():
        return terms, spreads
    is_random = spreads > _ROUNDING * terms + VIOLATION_TOLERANCE * sensitivity()
    capped = np.clip(_MOST_SPREADS * spreads, _LEAST_SHARE * terms, terms)
    return np.where(is_random, capped, terms), spreads * is_random


def has_large_offset(data: Array) -> bool:
    """Whether some number varies by so little of its size that a tolerance on the terms would hide that."""
    few = data[typical_scenarios([data])]
    few = few.reshape(len(few), -1)
    spreads, sizes = spread_of(np.diff(few, axis=0)), np.median(np.abs(few), axis=0)
    return bool(((spreads > _ROUNDING * sizes) & (spreads < 100 * VIOLATION_TOLERANCE * sizes)).any())
