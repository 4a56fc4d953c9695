"""The edge of an atom's domain, for evaluation on arrays."""

from contextvars import ContextVar
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

# Solvers return points this far outside a domain such as x >= 0. They count as on its boundary.
DOMAIN_TOLERANCE = 1e-7

# That of the evaluation that this thread is in.
tolerance = ContextVar("tolerance", default=DOMAIN_TOLERANCE)


def snapped(x: Array) -> Array:
    return np.where((x < 0) & (x > -tolerance.get()), 0.0, x)


def extended(node: Any, value: Array, outside: Any) -> Array:
    """Give a function of the variables its infinite value outside its domain."""
    if not np.any(outside) or not node.variables():
        return value
    return np.where(outside, np.inf if node.is_atom_convex() else -np.inf, value)
