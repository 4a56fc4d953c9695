"""Random local searches among removals, which find the better ones that greedy removal misses.

An *exchange* puts some removed scenarios back and removes others in their place. *Annealing* removes a few
tight scenarios beyond the budget, solves, and takes those that this solution violates most as the next
removal, even at a small loss. Each finds removals that the other does not. The random numbers are seeded.
"""

import numpy as np

from thesis_lib.algorithms.chance_protocols import Outcome
from thesis_lib.chance.best.search import Search
from thesis_lib.chance.budget import Budget
from thesis_lib.chance.discarding import Rule, removals
from thesis_lib.chance.pooling import Pool
from thesis_lib.chance.rules.batches import Batches

_TEMPERATURE = 0.03  # The usual loss that a move may make, as a share of the gap.


class RandomSearch:
    """On the run's own pool, or on one with the integers fixed. Each gain goes to the search."""

    def __init__(self, search: Search, pool: Pool, rule: Rule | None = None) -> None:
        """`rule` spends the budget after each move. By default it removes batches."""
        self._search, self._pool, self._rule = search, pool, rule or Batches()
        self._random = np.random.default_rng(0)

    def exchange(self, patience: int) -> None:
        """Exchange scenarios of the search's answer, until so many tries in a row have gained nothing."""
        search, failures = self._search, 0
        while search.run.path.status == "optimal" and failures < patience:
            value, removed = search.value, search.run.discarded()
            if not removed:
                return
            back = self._to_put_back(removed, failures)
            start = self._pool.solve(np.setdiff1d(removed, back))
            self._refill(self._discard(start, search.budget.sparing(back)))
            failures = 0 if search.value < value else failures + 1
            search.check()

    def anneal(self, removed: list[int], patience: int) -> None:
        """Move on from this removal, until so many moves in a row have not beaten the best one."""
        search, pool = self._search, self._pool
        best = current = self.descend(removed)
        removed, failures = pool.removed, 0
        support = pool.support(current) if current.status == "optimal" else ()
        while len(support) and failures < patience and not search.is_within():
            following = self.descend(self._next_removal(current, removed, len(support)))
            failures += 1
            gap = min(search.value - search.bound, abs(search.value))
            loss = _TEMPERATURE * max(gap, 0.0) * self._random.exponential()
            if following.status == "optimal" and following.value < current.value + loss:
                current, removed, support = following, pool.removed, pool.support(following)
                if pool.gains(best, current):
                    best, failures = current, 0

    def descend(self, removed: list[int] | np.ndarray) -> Outcome:
        """Solve without these scenarios, and spend what is left of the budget."""
        search, pool = self._search, self._pool
        effort = pool.effort
        outcome = self._refill(pool.solve(removed))
        search.spend(0.0 if pool is search.run.pool else pool.effort - effort)
        return outcome

    def _refill(self, outcome: Outcome) -> Outcome:
        """Put back the removed scenarios that hold after all, and remove others while that gains."""
        search, pool = self._search, self._pool
        while outcome.status == "optimal":
            violated = search.run.violated(outcome.z, pool.removed)
            before = pool.solve(violated) if len(violated) < len(pool.removed) else outcome
            outcome = self._discard(before, search.budget)
            if not pool.gains(before, outcome):
                break
        if outcome.status == "unbounded":
            search.attempt(pool.removed)
        elif outcome.status == "optimal" and pool is search.run.pool:
            search.offer(pool.removed, outcome)
        elif outcome.status == "optimal":
            search.adopt(outcome.z, pool.removed)
        return outcome

    def _to_put_back(self, removed: list[int], failures: int) -> np.ndarray:
        """Some of the scenarios that one row violates least. Failures make the exchanges larger."""
        slacks = self._search.run.slacks
        violations = slacks.scan(self._search.point, slacks.count).slacks[removed]
        row = violations[self._random.integers(len(removed))].argmax()
        order = np.argsort(violations[:, row], kind="stable")
        order = order[violations[order, row] > 0]
        size = min(int(2 ** self._random.uniform(0, 1 + failures / 6)), len(order) // 2 + 1)
        nearest = np.array(removed)[order[: 2 * size + failures // 4]]
        return self._random.choice(nearest, min(size, len(nearest)), replace=False)

    def _next_removal(self, current: Outcome, removed: list[int], support: int) -> np.ndarray:
        """The scenarios that are violated most once a few more are removed than the budget allows."""
        search, budget = self._search, self._search.budget
        extra = int(2 ** self._random.uniform(0, np.log2(4 + len(removed) / 6)))
        worst = search.slacks_at(current.z).max(axis=1)
        worst[removed] = -np.inf
        tightest = budget.affordable(np.argsort(-worst, kind="stable"))[: support + extra]
        beyond = self._random.choice(tightest, min(extra, len(tightest)), replace=False)
        outcome = self._pool.solve([*removed, *beyond])
        if outcome.status == "unbounded":  # It shows no way, so the scenarios to put back are drawn.
            return budget.fill(self._pool.kept * -1.0 + self._random.random(len(worst)))
        return budget.fill(search.slacks_at(outcome.z).max(axis=1))

    def _discard(self, start: Outcome, budget: Budget) -> Outcome:
        """The solution once the budget is spent, or the rule finds nothing more to remove."""
        pool, last = self._pool, start
        for _, outcome in removals(pool, start, budget, self._rule):
            last = outcome
        if last.status == "optimal" and len(budget.after(pool.removed).affordable(pool.support(last))):
            return pool.solve(pool.removed)  # The rule's vain trials have changed the cuts that `last` names.
        return last
