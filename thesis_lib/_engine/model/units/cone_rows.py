"""The changes of rows that map a product of cones onto itself.

They are what rewriting an atom in other units does to its conic form:

    p q >= |r|^2              (p / P) (q / Q) >= |r / sqrt(P Q)|^2           squares, roots, rational powers
    x^a y^(1-a) >= |z|        (x / X)^a (y / Y)^(1-a) >= |z| / (X^a Y^(1-a))  (u z)^p = u^p z^p
    y exp(x / y) <= z         the same for (x - y log(Z / Y)) / Y, y / Y, z / Z   log(u z) = log u + log z
    M >> 0                    D M D >> 0, for a positive diagonal D

So some rows of each cone may take any scale, and the others follow from these. A second-order cone
|(r_1, r)| <= r_0 is read as p q >= |r|^2, with p = r_0 + r_1 and q = r_0 - r_1.
"""

from functools import lru_cache

import numpy as np
import scipy.sparse as sp

from thesis_lib._engine.solvers.cones import Array, Cone, matrix_order


class ConeRows:
    """`mixing` turns the rows into those that are scaled, with p and q. Applied twice, it doubles them.

    `ties` gives the logarithm of each row's scale from those of the free rows, for which it is the identity.
    """

    def __init__(self, cones: tuple[Cone, ...]) -> None:
        starts = np.cumsum([0, *(cone.size for cone in cones)])
        self.height, starts = int(starts[-1]), starts[:-1]
        self._pairs = starts[np.array([cone.kind == "soc" and cone.size > 1 for cone in cones], bool)]
        self._exponentials = starts[np.array([cone.kind == "exp" for cone in cones], bool)]
        ties = [_ties(cone) + [[start], [start], [0]] for cone, start in zip(cones, starts, strict=True)]
        rows, leaders, shares = np.hstack([np.empty((3, 0)), *ties])
        self.ties = self._square(shares, rows.astype(np.intp), leaders.astype(np.intp))
        diagonal = np.ones(self.height)
        diagonal[self._pairs + 1] = -1.0
        p, q = self._pairs, self._pairs + 1
        every = np.arange(self.height)
        entries = np.append(diagonal, np.ones(2 * len(p)))
        self.mixing = self._square(entries, np.concatenate([every, p, q]), np.concatenate([every, q, p]))

    def steps(self, sizes: Array) -> list[sp.csr_array]:
        """The maps that, applied in turn, divide the mixed rows by about their `sizes`.

        They stay apart because their product would round away the smaller of p and q.
        """
        logs = self.ties @ (2 * np.round(np.log2(sizes) / 2))  # Powers of four have exact roots.
        scales, x = 2.0**-logs, self._exponentials
        shear = self._square(scales[x] * np.log(2) * (logs[x] - logs[x + 2]), x, x + 1)
        scales[np.append(self._pairs, self._pairs + 1)] /= 2
        scaling = sp.csr_array(sp.diags_array(scales) + shear)
        return [self.mixing, scaling, self.mixing] if len(self._pairs) else [scaling]

    def _square(self, values: Array, rows: np.ndarray, columns: np.ndarray) -> sp.csr_array:
        return sp.csr_array((values, (rows, columns)), shape=(self.height, self.height))


@lru_cache(maxsize=256)
def _ties(cone: Cone) -> Array:
    """Three rows: a row of the cone, a free row that it follows, and the share with which it does."""
    ties: list[tuple[int, int, float]]
    if cone.kind in ("zero", "nonneg"):
        return np.array([np.arange(cone.size), np.arange(cone.size), np.ones(cone.size)])
    if cone.kind == "soc":
        ties = [(i, i, 1.0) for i in range(min(cone.size, 2))]
        ties += [(i, leader, 0.5) for i in range(2, cone.size) for leader in (0, 1)]
    elif cone.kind == "exp":
        ties = [(0, 1, 1.0), (1, 1, 1.0), (2, 2, 1.0)]
    elif cone.kind == "psd":
        entries = zip(*np.tril_indices(matrix_order(cone)), strict=True)
        ties = [(row, int(k * (k + 3) // 2), 0.5) for row, entry in enumerate(entries) for k in entry]
    else:
        powers = cone.powers if cone.kind == "genpower" else (cone.powers[0], 1 - cone.powers[0])
        ties = [(i, i, 1.0) for i in range(len(powers))]
        ties += [(len(powers), i, power) for i, power in enumerate(powers)]
    return np.array(ties, dtype=float).T
