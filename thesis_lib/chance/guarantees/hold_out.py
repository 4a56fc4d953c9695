"""The hold-out certificate: decisions tested in a fixed sequence, on scenarios that did not make them.

A decision passes if it violates at most c of the n test scenarios, where c is the largest number with

    P(Binomial(n, epsilon) <= c) <= beta.

Testing stops at the first failure. So a decision whose risk exceeds epsilon can be certified only if the
first such decision in the sequence passes, which has a probability of at most beta. That decision is named
before any test is made, so there is no correction for many tests. Nor is there one for groups: a decision
must pass in all of them, and thus in one whose epsilon it exceeds.

Constraints that must hold in every scenario may force m test scenarios over to the other side. The sequence
then depends on which they are, so each possible set gets the share 1 / ((m + 1) (m + 2) C(n, m)) of beta.
These shares sum to at most 1.
"""

import math
from bisect import bisect_left
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import stats

from thesis_lib.chance.guarantees.formulas import log_choose, log_risk, rounded_up, violation_level

TEST_SHARES = (0.5, 0.6, 0.7, 0.8)


@dataclass(frozen=True)
class HoldOut:
    """A split of the sample, and the test that goes with it."""

    size: int
    set_aside: int
    epsilons: dict[str, float]  # By group. The only group of a problem has the name "".
    beta: float
    rank: int
    moved: int | None = None  # The m above, or None if no constraint can move a scenario.

    @property
    def tests(self) -> int:
        return self.set_aside - (self.moved or 0)

    @cached_property
    def allowed(self) -> np.ndarray:
        """The most violations that pass, in each group; -1 if not even none would."""
        n, limit = self.tests, self._log_level(self.beta)
        return np.array(
            [
                bisect_left(range(n), True, key=lambda c: log_risk(n, c, epsilon, 1) > limit) - 1
                for epsilon in self.epsilons.values()
            ]
        )

    def levels(self, beta: float) -> dict[str, float]:
        """The probabilities of violation that hold for all groups at once, with confidence 1 - beta."""
        if beta == self.beta:
            return self.epsilons
        levels = [violation_level(self.tests, int(c), self._log_level(beta), 1) for c in self.allowed]
        return dict(zip(self.epsilons, levels, strict=True))

    def sentence(self, beta: float) -> str:
        levels = self.levels(beta)
        names = [f"the group {name!r}" if name else "the chance constraints" for name in levels]
        claims = [f"with probability at most {rounded_up(level):g}" for level in levels.values()]
        claim = " and ".join(map(" ".join, zip(names, claims, strict=True)))
        allowed = " and ".join(f"{count:,}" for count in self.allowed)
        return (
            f"If the {self.size:,} scenarios are independent draws from one distribution and nothing else in "
            "the model was estimated from them or tuned on them, then with "
            f"confidence 1 - {beta:g} the solution violates {claim} (hold-out in a fixed sequence; made "
            f"from {self.size - self.tests:,} scenarios and tested on {self.tests:,}, with {allowed} "
            "violations allowed)."
        )

    def _log_level(self, beta: float) -> float:
        m = self.moved
        sets = 0.0 if m is None else math.log((m + 1) * (m + 2)) + log_choose(self.set_aside, m)
        return math.log(beta) - sets


def best_split(size: int, epsilons: dict[str, float], beta: float, rank: int, robust: bool) -> HoldOut | None:
    """The split that is expected to lose least, or None if none could pass a decision.

    As shares of epsilon, the margin of n tests is about z / sqrt(epsilon n), and a decision made from m
    scenarios is overfitted by a multiple of rank / (epsilon m). Groups reach their limits at points of the
    sequence that differ by about 1 / sqrt(epsilon m), and the first one ends it. Only the quality of the
    decision rests on these estimates.
    """
    epsilon, z = min(epsilons.values()), max(stats.norm.isf(beta), 1.0)

    def loss(split: HoldOut) -> float:
        tail = epsilon * (size - split.tests)
        imbalance = 0.5 / math.sqrt(tail) if len(epsilons) > 1 else 0.0
        return z / math.sqrt(epsilon * split.tests) + rank / (4 * tail) + imbalance

    splits = [
        HoldOut(size, int(share * size), epsilons, beta, rank, 0 if robust else None) for share in TEST_SHARES
    ]
    return min((split for split in splits if split.allowed.min() >= 0), key=loss, default=None)


def fewest_scenarios(epsilon: float, beta: float, robust: bool) -> int:
    """The smallest sample for which `best_split` finds a split."""
    tests = math.ceil(math.log(beta / 2 if robust else beta) / math.log1p(-epsilon))
    return bisect_left(range(2 * tests + 1), tests, key=lambda size: int(TEST_SHARES[-1] * size))
