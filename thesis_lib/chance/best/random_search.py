"""A random walk among removals, which finds the better ones that no small exchange reaches.

A step removes a few tight scenarios beyond the budget, and solves. The scenarios that this bolder solution
violates most are the next removal. The walk may go uphill a little, as in simulated annealing.
"""

import numpy as np

from thesis_lib.chance.best.search import Search
from thesis_lib.chance.discarding import removals
from thesis_lib.chance.pooling import Pool
from thesis_lib.chance.pools.relaxations import Outcome
from thesis_lib.chance.rules.batches import Batches

_WARMTH = 0.03  # The usual step uphill, as a share of the gap.


class RandomSearch:
    """On the run's own pool, or on one with the integers fixed. Each gain goes to the search."""

    def __init__(self, search: Search, pool: Pool) -> None:
        self._search, self._pool = search, pool
        self._random = np.random.default_rng(0)

    def descend(self, removed: list[int] | np.ndarray) -> Outcome:
        """Solve without these scenarios, and spend what is left of the budget, or is put back."""
        search, pool = self._search, self._pool
        effort, outcome = pool.effort, pool.solve(removed)
        while outcome.status == "optimal":
            violated = search.run.violated(outcome.z, pool.removed)
            before = outcome = pool.solve(violated) if len(violated) < len(pool.removed) else outcome
            for _, outcome in removals(pool, before, search.choices.budget, Batches()):  # noqa: B007
                pass
            if not pool.gains(before, outcome):
                break
        if outcome.status == "optimal":
            search.adopt(outcome.z, pool.removed)
        elif outcome.status == "unbounded":
            search.attempt(pool.removed)
        search.spend(0.0 if pool is search.run.pool else pool.effort - effort)
        return outcome

    def run(self, removed: list[int], patience: int) -> Outcome:
        """RandomSearch until so many steps in a row have not beaten the walk's best, which is returned."""
        search, pool = self._search, self._pool
        best = current = self.descend(removed)
        removed, failures = pool.removed, 0
        support = pool.support(current) if current.status == "optimal" else ()
        while len(support) and failures < patience and not search.is_within():
            following = self._step(current, removed, len(support))
            failures += 1
            gap = min(search.value - search.bound, abs(search.value))
            uphill = _WARMTH * max(gap, 0.0) * self._random.exponential()
            if following.status == "optimal" and following.value < current.value + uphill:
                current, removed, support = following, pool.removed, pool.support(following)
                if pool.gains(best, current):
                    best, failures = current, 0
        return best

    def _step(self, current: Outcome, removed: list[int], support: int) -> Outcome:
        search, choices = self._search, self._search.choices
        extra = int(2 ** self._random.uniform(0, np.log2(4 + len(removed) / 6)))
        worst = search.slacks_at(current.z).max(axis=1)
        worst[removed] = -np.inf
        tightest = choices.budget.affordable(np.argsort(-worst, kind="stable"))[: support + extra]
        beyond = self._random.choice(tightest, min(extra, len(tightest)), replace=False)
        bolder = self._pool.solve([*removed, *beyond])
        if bolder.status == "unbounded":  # It shows no way, so the scenarios to put back are drawn.
            priorities = self._pool.kept * -1.0 + self._random.random(len(worst))
        else:
            priorities = search.slacks_at(bolder.z).max(axis=1)
        return self.descend(choices.fill(priorities))
