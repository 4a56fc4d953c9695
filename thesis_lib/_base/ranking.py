"""Picking the largest values, with ties broken by a rule.

NumPy's `argpartition` and its default `argsort` order equal values in a way that depends on the processor. So
the library picks with `largest` and sorts with `kind="stable"`. Both put the lowest index first.
"""

import numpy as np


def largest(values: np.ndarray, count: int) -> np.ndarray:
    """The indices of the `count` largest values, in increasing order. No value may be NaN."""
    if not 0 < count < len(values):
        return np.arange(min(count, len(values)))
    threshold = np.partition(values, -count)[-count]
    is_chosen = values > threshold
    tied = (values == threshold).nonzero()[0]
    is_chosen[tied[: count - np.count_nonzero(is_chosen)]] = True
    return is_chosen.nonzero()[0]
