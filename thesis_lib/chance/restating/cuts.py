"""The feasibility cuts found so far for one group, which stand for its recourse as ordinary rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from thesis_lib._engine.solvers.cones import Array
from thesis_lib.algorithms.protocols import Indices
from thesis_lib.chance.pools.tolerances import VIOLATION_TOLERANCE
from thesis_lib.chance.restating.reactions import Reactions, Values

_NOISE = 1e-8  # A coefficient this far below its cut's largest would only mislead the scaling.
_MOST_NEW_CUTS = 40

Restated = tuple[cp.Expression, dict[cp.Parameter, Array]]


class FeasibilityCuts(ABC):
    """`tick` is called between solves, and may raise to stop the work."""

    def __init__(self, reactions: Reactions, tick: Callable[[], None]) -> None:
        self.reactions, self._tick = reactions, tick

    def refine(self, values: Values) -> bool:
        """Add cuts if some scenario has no reaction although it meets the present ones. True if so."""
        x = self.reactions.point(values)
        return any(self._add(x, *missed) for missed in self._missed(x))

    def misses(self, values: Values) -> bool:
        """Whether there is such a scenario."""
        return next(self._missed(self.reactions.point(values)), None) is not None

    def _missed(self, x: Array) -> Iterator[tuple[Indices, Array]]:
        known = self._largest(x)
        order = np.argsort(-known, kind="stable")  # What the cuts miss is most likely near their edge.
        for batch in self._batches(order[known[order] <= 100 * VIOLATION_TOLERANCE]):
            planes = self.reactions.own_cuts(x, batch, self._tick)
            missed = planes @ np.append(x, 1.0) > np.maximum(known[batch], 0) + VIOLATION_TOLERANCE
            if missed.any():
                yield batch[missed], planes[missed]

    @abstractmethod
    def restated(self) -> Restated:
        """The cuts as rows g <= 0, and the scenarios of the new Parameters in them."""

    @abstractmethod
    def _largest(self, x: Array) -> Array:
        """The value of each scenario's highest cut."""

    @abstractmethod
    def _batches(self, scenarios: Indices) -> list[Indices]: ...

    @abstractmethod
    def _add(self, x: Array, scenarios: Indices, planes: Array) -> bool: ...

    def _vector(self) -> cp.Expression:
        """(x, 1) in the user's Variables."""
        layout = self.reactions.layout
        return cp.hstack([layout.expression() / self.reactions.scales, 1.0] if layout.size else [np.ones(1)])


class CommonCuts(FeasibilityCuts):
    """For fixed recourse. A row of `_cuts` is a matrix K of `Reactions.common_cut`, flattened."""

    def __init__(self, reactions: Reactions, tick: Callable[[], None]) -> None:
        super().__init__(reactions, tick)
        self._theta = np.column_stack([reactions.theta, np.ones(len(reactions.theta))])
        self._sizes = np.abs(self._theta).mean(axis=0)
        self._cuts = sp.csr_array((0, (reactions.layout.size + 1) * len(self._sizes)))

    def restated(self) -> Restated:
        width, sources = self._cuts.shape[1], len(self._sizes)
        cuts = self._cuts if self._cuts.shape[0] else sp.csr_array(([-1.0], ([0], [width - 1])))
        used = np.unique(cuts.indices)
        column, source = np.divmod(used, sources)
        is_random, vector = source < sources - 1, self._vector()
        is_side = column == vector.size - 1
        terms, order, data = [], [], {}
        for chosen in map(np.flatnonzero, (~is_random, is_random & is_side, is_random & ~is_side)):
            if len(chosen):
                term = vector[column[chosen]]
                if is_random[chosen[0]]:
                    factor = cp.Parameter(len(chosen))
                    data[factor] = self._theta[:, source[chosen]]
                    term = factor if is_side[chosen[0]] else cp.multiply(factor, term)
                terms.append(term)
                order.append(used[chosen])
        # One product, so that the scenarios keep their few numbers and do not get one for each cut.
        return cuts[:, np.concatenate(order)] @ cp.hstack(terms), data

    def _largest(self, x: Array) -> Array:
        return self._values(self._cuts, x, slice(None)).max(axis=1, initial=-np.inf)

    def _batches(self, scenarios: Indices) -> list[Indices]:
        """A few scenarios show cuts that serve all, so only the last check is a full one."""
        return np.split(scenarios, 100 * 4 ** np.arange(8))

    def _add(self, x: Array, scenarios: Indices, planes: Array) -> bool:
        shortfalls, count = planes @ np.append(x, 1.0), self._cuts.shape[0]
        while len(scenarios) and self._cuts.shape[0] < count + _MOST_NEW_CUTS:
            worst = int(shortfalls.argmax())
            cut = self._cleaned(self.reactions.common_cut(x, scenarios[worst]))
            left = self._values(cut, x, scenarios)[:, 0] < 0.8 * shortfalls
            if not left[worst]:  # Otherwise the shortfall was a solver's noise.
                self._cuts = sp.vstack([self._cuts, cut], format="csr")
            left[worst] = False
            scenarios, shortfalls = scenarios[left], shortfalls[left]
        return self._cuts.shape[0] > count

    def _cleaned(self, matrix: sp.csr_array) -> sp.csr_array:
        entries = matrix.tocoo()
        sizes = np.abs(entries.data) * self._sizes[entries.col]
        kept = sizes > _NOISE * sizes.max(initial=0)
        places = (entries.row.astype(np.intp) * len(self._sizes) + entries.col)[kept]
        return sp.csr_array((entries.data[kept], (0 * places, places)), shape=(1, self._cuts.shape[1]))

    def _values(self, cuts: sp.csr_array, x: Array, scenarios: Indices | slice) -> Array:
        weights = cuts @ sp.kron(np.append(x, 1.0)[:, None], sp.eye_array(len(self._sizes)), format="csr")
        return self._theta[scenarios] @ weights.toarray().T


class OwnCuts(FeasibilityCuts):
    """For random recourse. Row j holds the j-th cut of each scenario, or -1 <= 0 if it has fewer."""

    def __init__(self, reactions: Reactions, tick: Callable[[], None]) -> None:
        super().__init__(reactions, tick)
        count = len(reactions.theta)
        self._empty = np.tile(np.append(np.zeros(reactions.layout.size), -1.0), (count, 1, 1))
        self._planes, self._counts = self._empty.copy(), np.zeros(count, np.intp)

    def restated(self) -> Restated:
        planes = cp.Parameter(self._planes.shape[1:])
        return planes @ self._vector(), {planes: self._planes.copy()}

    def _largest(self, x: Array) -> Array:
        return (self._planes @ np.append(x, 1.0)).max(axis=1)

    def _batches(self, scenarios: Indices) -> list[Indices]:
        return [scenarios]

    def _add(self, x: Array, scenarios: Indices, planes: Array) -> bool:
        if self._counts[scenarios].max() == self._planes.shape[1]:
            self._planes = np.concatenate([self._planes, self._empty], axis=1)
        is_real = np.abs(planes) > _NOISE * np.abs(planes).max(axis=1, keepdims=True)
        self._planes[scenarios, self._counts[scenarios]] = planes * is_real
        self._counts[scenarios] += 1
        return bool((self._largest(x)[scenarios] > VIOLATION_TOLERANCE / 2).any())
