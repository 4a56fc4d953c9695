"""Certified screening: which scenarios can be violated near a point where all slacks are known?

The slack of a row is w0 + theta_i @ w, where the weights depend on the decision. Write theta_i = mean +
spread * u_i. When the weights change, the Cauchy-Schwarz inequality bounds the change of the slack by

    |(1, u_i)| * |(dw0 + mean @ dw, spread * dw)|  =  length_i * distance.

So scenario i stays satisfied while the distance is below its *reach*, its old margin over its length. The
scenarios are sorted by reach, and a scan need only look at the first few.
"""

import math

import numpy as np

from thesis_lib._base.ranking import largest
from thesis_lib._engine.solvers.cones import Array

_SHARE = 8  # One scenario in this many is copied into the sorted block.
_RENT = 3  # Sorting costs about as much as this many full scans, so it waits until they have been spent.
_FEWEST = 512  # Enough to hold the nearly violated scenarios too, which the pool likes to know.


class Screen:
    def __init__(self, theta: Array) -> None:
        self._theta, self._mean = theta, theta.mean(axis=0)
        chunks = np.array_split(theta, theta.size // 100_000 + 1)
        self._spread = np.sqrt(
            sum(np.square(chunk - self._mean).sum(axis=0) for chunk in chunks) / len(theta)
        )
        divisor = np.where(self._spread > 0, self._spread, 1.0)
        squares = [np.square((chunk - self._mean) / divisor).sum(axis=1) for chunk in chunks]
        self._lengths = np.sqrt(1 + np.concatenate(squares))
        self._stretch = np.append(self._spread, 1.0)[:, None]
        self._scanned = np.inf

    def candidates(self, weights: Array) -> tuple[np.ndarray | None, Array]:
        """Scenarios that include every violated one (None for all), and their rows of theta.

        `weights` has a column for each row of the constraint, and w0 in its last row.
        """
        centred = weights * self._stretch
        centred[-1] += self._mean @ weights[:-1]
        if self._scanned >= _RENT * len(self._theta):
            self._anchor_at(weights, centred)
        moved = (centred - self._anchor) / self._units
        distance = math.sqrt(np.einsum("ij,ij->j", moved, moved).max())
        count = max(int(self._reach.searchsorted(distance * (1 + 1e-9) + 1e-9)), _FEWEST)
        if count >= len(self._order):
            self._scanned += len(self._theta)
            return None, self._theta
        self._scanned += count
        return self._order[:count], self._near[:count]

    def _anchor_at(self, weights: Array, centred: Array) -> None:
        self._anchor, self._units, self._scanned = centred, np.linalg.norm(centred, axis=0) + 1e-100, 0
        reach = -((self._theta @ weights[:-1] + weights[-1]) / self._units).max(axis=1) / self._lengths
        nearest = largest(-reach, len(reach) // _SHARE)
        self._order = nearest[np.argsort(reach[nearest], kind="stable")]
        self._reach, self._near = reach[self._order], np.ascontiguousarray(self._theta[self._order])
