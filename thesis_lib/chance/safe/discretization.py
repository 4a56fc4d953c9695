"""Finite distributions that can stand in for others in a Bernstein bound without making it unsafe.

A continuous variable is replaced in two steps.

1. Both tails are cut off, and their probability is charged to the chance constraint: a violation either
   has a variable in a tail, or happens under the distribution conditioned on the rest. This also admits
   variables with no finite moment generating function, such as log-normal ones.
2. The mass between two neighbouring grid points moves to those two, in the shares that keep its mean. A
   chord lies above a convex function, so E exp(s xi) can only grow, for either sign of s. This is the bound
   of Edmundson and Madansky. Its excess falls with the square of the number of points.

A discrete variable is kept as it is, except that an infinite tail is cut off as in step 1.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats
from scipy.integrate import quad_vec
from scipy.special import ndtr, ndtri

from thesis_lib.errors import InputError

_MOST_VALUES = 100_000
# The grid's normal scores are quantiles of N(0, _SPREAD^2). sqrt(3) would add the least variance, but leaves
# wide bins in the tails, which decide the bound for skewed variables.
_SPREAD = 3.0


@dataclass(frozen=True, eq=False)
class Finite:
    """Values with positive probabilities that sum to one, and the probability `lost` in the tails."""

    values: np.ndarray
    probabilities: np.ndarray
    lost: float


def discretize(distribution: Any, shape: tuple[int, ...], points: int, tail: float) -> list[Finite]:
    """A stand-in for each entry, row by row, of a frozen SciPy distribution broadcast to `shape`."""
    if isinstance(distribution.dist, stats.rv_discrete):
        values, masses, lost = _enumerate(distribution, shape, tail)
    else:
        values, masses, lost = _spread(distribution, shape, points, tail)
    values, masses = (np.broadcast_to(a, (len(a), *shape)).reshape(len(a), -1).T for a in (values, masses))
    return [
        Finite(row[mass > 0], mass[mass > 0] / mass.sum(), float(cut))
        for row, mass, cut in zip(values, masses, np.broadcast_to(lost, shape).ravel(), strict=True)
    ]


def _spread(distribution: Any, shape: tuple[int, ...], points: int, tail: float) -> tuple[np.ndarray, ...]:
    edge = ndtr(ndtri(tail) / _SPREAD)
    scores = _column(_SPREAD * ndtri(np.linspace(edge, 1 - edge, points)), shape)
    grid = np.where(scores < 0, distribution.ppf(ndtr(scores)), distribution.isf(ndtr(-scores)))
    half = points // 2

    def cumulative(share: float) -> np.ndarray:
        """The distribution function within each bin; less one in the upper half, to keep its digits."""
        x = grid[:-1] + share * np.diff(grid, axis=0)
        return np.concatenate([distribution.cdf(x[:half]), -distribution.sf(x[half:])])

    start = cumulative(0)
    mass = np.maximum(cumulative(1) - start, 0)
    divisor = np.where(mass > 0, mass, 1)
    # The share that moves to a bin's left end is the mean of the distribution function given that bin.
    left = quad_vec(lambda s: (cumulative(s) - start) / divisor, 0, 1, epsabs=1e-8, norm="max", limit=200)[0]
    left = np.clip(left, 0, 1)
    masses = np.zeros_like(grid)
    masses[:-1] += mass * left
    masses[1:] += mass * (1 - left)
    return grid, masses, distribution.cdf(grid[0]) + distribution.sf(grid[-1])


def _enumerate(distribution: Any, shape: tuple[int, ...], tail: float) -> tuple[np.ndarray, ...]:
    lowest, highest = distribution.support()
    if hasattr(distribution.dist, "xk"):  # Made by rv_discrete(values=...), so not on the integers.
        values, masses = distribution.dist.xk, distribution.dist.pk
        return _column(values - values.min(), shape) + lowest, _column(masses, shape), np.zeros(shape)
    first = np.where(np.isfinite(lowest), lowest, distribution.ppf(tail))
    last = np.where(np.isfinite(highest), highest, distribution.isf(tail))
    count = np.max(last - first) + 1
    if not count <= _MOST_VALUES:
        raise InputError(
            f"The distribution {distribution.dist.name} takes more than {_MOST_VALUES:,} values. "
            "Describe it by a continuous one."
        )
    # The family's own integers, as a fractional `loc` would shift them off the points of its pmf.
    shapes = distribution.args[: distribution.dist.numargs]
    unshifted = distribution.dist(*shapes, **{k: v for k, v in distribution.kwds.items() if k != "loc"})
    shift = distribution.median() - unshifted.median()
    first, last = np.round(first - shift), np.round(last - shift)
    values = first + _column(np.arange(round(count)), shape)
    masses = np.where(values <= last, unshifted.pmf(values), 0)
    return values + shift, masses, unshifted.cdf(first - 1) + unshifted.sf(last)


def _column(vector: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return vector.reshape(-1, *[1] * len(shape))
