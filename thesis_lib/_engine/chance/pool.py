"""The pool of a compiled model: `algorithms.pooling`, with the choices that make it quick."""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from thesis_lib._engine.chance.relaxations import ConicRelaxation, ParallelMap
from thesis_lib._engine.chance.separation import PoolSeparator
from thesis_lib._engine.chance.slacks import Scan
from thesis_lib._engine.solvers.cones import Array
from thesis_lib.algorithms import discarding
from thesis_lib.algorithms.pooling import Pooling, RelaxedSolution
from thesis_lib.errors import SolverError

_STAGES = (2**12, 2**16, 2**20)


class Pool(Pooling):
    """The scenario problem (4.2.4) without the scenarios removed so far.

    With `tuned=False`, pooling looks at all scenarios from the start, and trials start without bounds.
    """

    relaxation: ConicRelaxation
    separator: PoolSeparator

    def __init__(
        self,
        relaxation: ConicRelaxation,
        separator: PoolSeparator,
        *,
        gamma: float,
        tuned: bool,
        parallel: ParallelMap,
        tick: Callable[[], None],
    ) -> None:
        super().__init__(relaxation, separator, separator.slacks.count, tick)
        self.model, self.gamma = relaxation.model, gamma
        self._tuned, self._parallel = tuned, parallel
        self.noise = max(separator.delta, 1e-9)  # Of a relative slack.
        self.latest: Array | None = None  # The last point that a solver gave, in case the next solve fails.
        self.effort = 0.0  # The work so far in seconds, as estimated from sizes alone.

    def solve(
        self, removed: Iterable[int] = (), observe: Callable[[RelaxedSolution], None] | None = None
    ) -> RelaxedSolution:
        """Pool until every scenario but the `removed` ones holds."""
        self.restart(removed)
        is_staged = self._tuned and not self.iterations
        return self.run([size for size in _STAGES if is_staged and 4 * size <= len(self.kept)], observe)

    def iterate(
        self, outcome: RelaxedSolution, without: int | None = None, first: int | None = None
    ) -> RelaxedSolution | None:
        """Counts the effort, and raises if the last word is a solver's failure."""
        if outcome.status == "optimal" or self.latest is None:
            self.latest = outcome.z if outcome.ray is None else outcome.ray
        self.effort += self._iteration_effort()
        following = super().iterate(outcome, without, first)
        has_failed = outcome.status == "failed" or (outcome.status == "infeasible" and without is not None)
        if following is None and has_failed:
            trial = "" if without is None else f" without scenario {without}"
            raise SolverError(
                f"The scenario problem{trial} could not be solved ({outcome.detail or outcome.status}). "
                "Its optimum may not be attained: bound the variables."
            )
        return following

    def remove(self, scenarios: list[int], outcome: RelaxedSolution) -> None:
        """If the pool has grown large, a new one is gathered around `outcome`."""
        count = len(self.relaxation.cuts)
        super().remove(scenarios, outcome)
        if outcome.status != "optimal":
            return
        needed = self.relaxation.rests_on(outcome)
        size = self.relaxation.cuts_per_support * (len(needed) + 1)
        if count > size + self.separator.batch:
            keep = np.zeros(len(self.relaxation.cuts), bool)
            keep[-size // 8 :] = keep[needed] = True
            self.keep_cuts(keep, outcome)
            if self._tuned and (cuts := self.separator.nearby(outcome.z, self.kept, size // 2)):
                self.relaxation.add(cuts)

    def support(self, outcome: RelaxedSolution) -> np.ndarray:
        """The scenarios whose multipliers exceed gamma times the largest, largest first."""
        return discarding.support(self, outcome, self.gamma)

    def best_trial(
        self, incumbent: RelaxedSolution, candidates: np.ndarray, weights: Array
    ) -> tuple[int, RelaxedSolution]:
        """The candidate whose removal gains most per weight, and the solution without it."""
        self.effort += len(candidates) * self.relaxation.trial_effort()
        if not self._tuned:
            return discarding.best_trial(self, incumbent, candidates, weights)
        self.separator.slacks.start_screening()
        bounded = partial(self.relaxation.trials, incumbent, candidates, parallel=self._parallel)
        return discarding.best_trial(self, incumbent, candidates, weights, bounded)

    def binding(self, outcome: RelaxedSolution) -> tuple[np.ndarray, np.ndarray, Array]:
        """The scenarios, rows and multipliers of the cuts that bind, largest first."""
        places = discarding.binding_cuts(outcome.multipliers, self.gamma)
        prices = self.relaxation.prices(outcome, places)
        order = np.argsort(-prices, kind="stable")
        cuts = self.relaxation.cuts[places[order]]
        return cuts.scenarios, cuts.rows, prices[order]

    def scales(self, scan: Scan) -> Array:
        """For each row, what turns its relative slack into the unit that its multipliers are priced in."""
        return np.ones(len(scan.sizes)) if self.model.is_linearized else scan.sizes * self.model.row_scales

    def objective_spread(self, outcome: RelaxedSolution) -> float:
        """To first order, how much the objective moves if each binding row moves by its spread."""
        spreads, z = self.separator.slacks.scan(outcome.z, 64).spreads, outcome.z
        cuts = zip(*self.binding(outcome), strict=True)
        return float(sum(price * spreads[j] * self.separator.scale_of(z, i, j) for i, j, price in cuts))

    def gains(self, before: RelaxedSolution, after: RelaxedSolution) -> bool:
        """Whether the objective has fallen by more than a solver's noise."""
        size = max(abs(before.value), 0.1)
        return after.status != "infeasible" and before.value - after.value > 10 * self.noise * size

    def trials_effort(self, count: int) -> float:
        """The effort of one `best_trial` among so many candidates."""
        return count * self.relaxation.trial_effort() + 2 * self._iteration_effort()

    def _iteration_effort(self) -> float:
        return self.relaxation.effort() + self.separator.slacks.effort()
