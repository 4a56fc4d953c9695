"""The rule of section 4.3.2: remove the support scenario that gains most.

With repeated or whole-number data, no single removal may gain anything, because a tied scenario takes the
place of each. The rule then looks for the tied group that gains most per scenario and fits the budget.
"""

import numpy as np

from thesis_lib.algorithms.chance_protocols import Outcome
from thesis_lib.algorithms.discarding import Removal
from thesis_lib.chance.budget import Budget
from thesis_lib.chance.pooling import Pool

_MOST_TRIED = 8  # Groups to compare, in the order of their promise. More are tried while none has gained.
_MOST_LINKS = 6  # Groups to chain, where removing one only brings another tied one to light.


class Greedy:
    """Where nothing gains, a `persistent` rule removes the first support scenario all the same.

    That wears down a point at which all scenarios tie, such as a portfolio of cash alone.
    """

    def __init__(self, *, persistent: bool = False) -> None:
        self._is_persistent, self._is_stalled = persistent, False

    def __call__(self, pool: Pool, incumbent: Outcome, support: np.ndarray, budget: Budget) -> Removal | None:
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


def best_tied_group(pool: Pool, incumbent: Outcome, budget: Budget) -> list[int]:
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


def _tied_groups(pool: Pool, outcome: Outcome, budget: Budget) -> list[list[int]]:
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
