"""Step 2 of discarding: the rules that say which scenarios to remove next.

`Greedy` is the rule of section 4.3.2, which removes the support scenario that gains most. With repeated or
whole-number data, no single removal may gain anything, because a tied scenario takes the place of each. The
rule then looks for the tied group that gains most per scenario and fits the budget.

`Batches` removes shrinking batches by their multipliers, for models whose trials are dear. Take a row that
binds in p scenarios, with multipliers mu_1 >= ... >= mu_p, and let s_1 >= s_2 >= ... be its slacks in all
kept scenarios. Its *queue* holds the binding scenarios and then the others in that order. To first order,
removing the first t of the queue gains

    (mu_1 + ... + mu_min(t, p)) * (s_1 - s_(t + p)).

For a random right-hand side p is 1, and this is exact until another row binds. A batch is filled with the
stretches of queues that gain most per scenario, so a tie or a cluster goes as a whole or not at all.
"""

import numpy as np

from thesis_lib._base.ranking import largest
from thesis_lib._engine.chance.options import ROUNDING, RemovalBudget
from thesis_lib._engine.chance.pool import Pool
from thesis_lib._engine.solvers.cones import Array
from thesis_lib.algorithms.discarding import Removal
from thesis_lib.algorithms.pooling import RelaxedSolution

_MOST_TRIED = 8  # Groups to compare, in the order of their promise. More are tried while none has gained.
_MOST_LINKS = 6  # Groups to chain, where removing one only brings another tied one to light.
_SHARE = 0.2  # Of the remaining budget, for one batch.


class Greedy:
    """Where nothing gains, a `persistent` rule removes the first support scenario all the same.

    That wears down a point at which all scenarios tie, such as a portfolio of cash alone.
    """

    def __init__(self, *, persistent: bool = False) -> None:
        self._is_persistent, self._is_stalled = persistent, False

    def __call__(
        self, pool: Pool, incumbent: RelaxedSolution, support: np.ndarray, budget: RemovalBudget
    ) -> Removal | None:
        scenario, outcome = pool.best_trial(incumbent, support, budget.weights[support])
        if pool.gains(incumbent, outcome):
            self._is_stalled = False
            return [scenario], outcome
        if self._is_stalled:
            return [scenario], outcome
        removed = pool.removed
        group = best_tied_group(pool, incumbent, budget)
        if not group and not self._is_persistent:
            pool.solve(removed)
            return None
        self._is_stalled = not group
        # Half a group leaves the other half the best choice, and its last member is an ordinary removal.
        scenarios = group[: max(len(group) // 2, 1)] or [scenario]
        return scenarios, pool.solve([*removed, *scenarios])


def best_tied_group(pool: Pool, incumbent: RelaxedSolution, budget: RemovalBudget) -> list[int]:
    """Empty if none gains. The pool is left without other scenarios than before, so solve it again."""
    removed, starts = pool.removed, _tied_groups(pool, incumbent, budget)
    best: list[int] = []
    best_rate = 0.0
    for tried, group in enumerate(starts):
        if best and tried >= _MOST_TRIED:
            break
        for _ in range(_MOST_LINKS):
            outcome = pool.solve([*removed, *group])
            if pool.gains(incumbent, outcome):
                rate = (incumbent.value - outcome.value) / max(budget.weights[group].sum(), 1e-300)
                if rate > best_rate:
                    best, best_rate = group, rate
                break
            links = _tied_groups(pool, outcome, budget.after(group))
            if not links:
                break
            group = group + next((link for link in links if link not in starts), links[0])
    return best


def _tied_groups(pool: Pool, outcome: RelaxedSolution, budget: RemovalBudget) -> list[list[int]]:
    """For each binding row of a scenario: its copies, and all scenarios in which that row is as tight.

    Only groups that fit the budget are listed, those with the highest price per scenario first.
    """
    slacks = pool.separator.slacks
    scan = slacks.scan(outcome.z, slacks.count)
    promise: dict[tuple[int, ...], float] = {}
    for scenario, row, price in zip(*pool.binding(outcome), strict=True):
        level = min(scan.slacks[scenario, row], 0.0) - 10 * pool.noise
        tight = np.flatnonzero((scan.slacks[:, row] >= level) & pool.kept)
        for group in (slacks.copies(scenario, row, tight), tight):
            if len(budget.affordable(group)) == len(group) < pool.kept.sum() and budget.fits(group):
                members = tuple(group.tolist())
                promise[members] = promise.get(members, 0.0) + price / len(members)
    return [list(members) for members in sorted(promise, key=lambda members: -promise[members])]


class Batches:
    """Where nothing gains, a `persistent` rule removes support scenarios all the same, as `Greedy` does."""

    def __init__(self, *, persistent: bool = False) -> None:
        self._is_persistent, self._is_stalled = persistent, False

    def __call__(
        self, pool: Pool, incumbent: RelaxedSolution, support: np.ndarray, budget: RemovalBudget
    ) -> Removal | None:
        removed = pool.removed
        depth = int(budget.limits.max() / max(np.median(budget.weights[support]), 1e-9) + 1e-9)
        depth = min(max(depth, 1), int(pool.kept.sum()) - 1)
        if batch := _fill(*_queues(pool, incumbent, depth), budget):
            self._is_stalled = False
            return batch, pool.solve([*removed, *batch])
        # Ties among the copies of several scenarios hide from the estimate.
        batch = [] if self._is_stalled else best_tied_group(pool, incumbent, budget)
        self._is_stalled = self._is_persistent and not batch
        if not batch and self._is_persistent:
            batch = budget.first_of(support[: int(_SHARE * depth) + 1])
        outcome = pool.solve([*removed, *batch])
        return (batch, outcome) if batch else None


def _queues(pool: Pool, incumbent: RelaxedSolution, depth: int) -> tuple[np.ndarray, Array]:
    """For each binding row, its first `depth` scenarios and the gain of removing them up to each one."""
    scenarios, rows, prices = pool.binding(incumbent)
    scan = pool.separator.slacks.scan(incumbent.z, len(pool.kept))
    scales = pool.scales(scan)
    queues, gains = [], []
    for row in np.unique(rows):
        binding = scenarios[rows == row]
        slacks = np.where(pool.kept, scan.slacks[:, row], -np.inf)
        tightest = largest(slacks, depth + len(binding))
        tightest = tightest[np.argsort(-slacks[tightest], kind="stable")]
        tightest = tightest[slacks[tightest] > -np.inf]
        queue = np.append(binding, tightest[~np.isin(tightest, binding)])
        # A short queue repeats its last entry, which gains nothing more.
        places = np.arange(depth)
        drop = slacks[tightest[0]] - slacks[tightest.take(places + len(binding), mode="clip")]
        drop[drop <= 10 * pool.noise] = 0.0
        price = np.cumsum(prices[rows == row]).take(places, mode="clip")
        queues.append(queue.take(places, mode="clip"))
        gains.append(price * drop * scales[row])
    return np.array(queues), np.array(gains)


def _fill(queues: np.ndarray, gains: Array, budget: RemovalBudget) -> list[int]:
    batch: list[int] = []
    weights = np.maximum(budget.weights[queues], 1e-100)
    lines, groups = np.arange(len(queues)), budget.groups[queues[:, 0]]
    is_taken = np.zeros(len(budget.weights), bool)
    room = budget.room()
    while not batch or room.sum() > (1 - _SHARE) * budget.limits.sum():
        costs = np.cumsum(np.where(is_taken[queues], 0.0, weights), axis=1)
        gained = np.where(costs == 0, gains, 0.0).max(axis=1, keepdims=True)
        limits = np.where(budget.limits > 0, room + ROUNDING, 0.0)[groups, None]
        is_open = (costs > 0) & (costs <= limits)
        rates = np.divide(gains - gained, costs, where=is_open, out=np.zeros_like(gains))
        ends = rates.argmax(axis=1)
        rates = rates[lines, ends]
        if rates.max() <= 0:
            break
        # A scenario at the head of several queues gains in each of them.
        heads = queues[lines, (costs > 0).argmax(axis=1)]
        shared = np.bincount(heads, rates)[heads]
        best = np.lexsort((rates, shared))[-1]
        stretch = [i for i in dict.fromkeys(queues[best, : ends[best] + 1].tolist()) if not is_taken[i]]
        is_taken[stretch] = True
        batch += stretch
        room = budget.room(batch)
    return batch
