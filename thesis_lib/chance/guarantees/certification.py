"""The two certificates of a solve, and the choice between them, which never reads the data.

The first rests on Theorem 4.2.12. The theorem holds for one number k of discarded scenarios that is fixed
beforehand. A solve may end on fewer, so every k on which it could have ended gets a share of beta.

The second is hold-out: decisions are tested in a fixed sequence, on scenarios that did not make them. A
decision passes if it violates at most c of the n test scenarios, where c is the largest number with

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

from thesis_lib._engine.chance.statement import Statement
from thesis_lib.chance.guarantees.formulas import (
    log_choose,
    log_risk,
    rounded_up,
    sample_size,
    violation_level,
)
from thesis_lib.errors import InputError

TEST_SHARES = (0.5, 0.6, 0.7, 0.8)
CERTIFICATES = (None, "theorem", "hold_out")
# The theorem's decision is made from the whole sample, which is worth a little of the risk budget.
_HOLD_OUT_DISCOUNT = 0.95


@dataclass(frozen=True)
class SampleRecord:
    """What Theorem 4.2.12 needs to know of a solve."""

    size: int
    variables: int  # The theorem's n.
    most_removals: int | None  # None if the number was chosen by looking at the results.
    epsilon: float | None  # Set if `most_removals` was derived from it and beta.
    beta: float
    is_rank: bool = False  # n is the support rank, and an `epsilon` covers every k up to `most_removals`.
    obstacle: str = ""  # Why the theorem does not hold for this model.
    withheld: str = ""  # The premise of a certificate that the answer does not meet.
    is_dated: bool = False  # The scenarios are labelled by dates or times.

    def level(self, discarded: int, beta: float) -> float | None:
        """The probability of violation that is not exceeded, with confidence 1 - beta."""
        most = self.most_removals
        if self.obstacle or self.withheld:
            return None
        if most is None:
            share = beta / self.size
        elif self.epsilon is not None and beta == self.beta:
            if discarded == most or self.is_rank:
                return self.epsilon
            share = (beta - math.exp(log_risk(self.size, most, self.epsilon, self.variables))) / most
        elif most == 0:
            share = beta
        else:
            share = beta / 2 if discarded == most else beta / 2 / most
        level = violation_level(self.size, discarded, math.log(share), self.variables) if share > 0 else 1.0
        return level if level < 1 else None

    def sentence(self, discarded: int, beta: float) -> str:
        level, n = self.level(discarded, beta), self.variables
        dimension = f"a support rank of {n:,}" if self.is_rank else f"{n:,} variables"
        if self.obstacle:
            return f"No guarantee: {self.obstacle}"
        if level is None:
            return f"No guarantee: {self.size:,} scenarios are too few for {dimension}."
        return (
            f"If the {self.size:,} scenarios are independent draws from one distribution, nothing else in "
            "the model was estimated from them or tuned on them, and the optimum is unique, then with "
            f"confidence 1 - {beta:g} the solution violates the chance constraints with "
            f"probability at most {rounded_up(level):g} "
            f"(Theorem 4.2.12; {dimension}, {discarded:,} scenarios discarded)."
        )


def most_covered(samples: int, epsilon: float, beta: float, rank: int) -> int:
    """The largest k for which the risks (4.2.5) of 0, ..., k removals sum to at most beta; -1 if none.

    The risk is log-concave in k, so a geometric series with the ratio of the last two terms bounds the sum.
    """

    def is_too_many(k: int) -> bool:
        last = log_risk(samples, k, epsilon, rank)
        ratio = math.exp(log_risk(samples, k - 1, epsilon, rank) - last) if k else 0.0
        return ratio >= 1 or last - math.log1p(-ratio) > math.log(beta)

    return bisect_left(range(samples), True, key=is_too_many) - 1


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


def theorem_obstacle(statement: Statement, *, removes: bool) -> str:
    """The assumption of Theorem 4.2.12 that the model breaks, or "" if it meets them all."""
    if statement.probabilities is not None:
        return "with probabilities, the scenarios are the distribution itself and not a sample of it."
    if statement.is_integer:
        needs = "a convex model, and this one has integer variables"
    elif statement.has_random_objective:
        needs = "an objective that does not depend on the sample"
    elif removes and len(statement.groups) > 1:
        needs = "whole scenarios to be removed, which groups and random `constraints` rule out"
    else:
        return ""
    return f"Theorem 4.2.12 needs {needs}. solve('auto', epsilon=...) certifies such a model by hold-out."


def certificate_for(
    statement: Statement, epsilons: dict[str, float], beta: float, wanted: str | None
) -> SampleRecord | HoldOut:
    """The certificate that is expected to spend more of epsilon, unless one is `wanted`."""
    size, epsilon = statement.count, min(epsilons.values())
    obstacle, rank = theorem_obstacle(statement, removes=True), statement.without_objective().support_rank()
    if obstacle and wanted == "theorem":
        raise InputError(f"certificate='theorem' is not available: {obstacle}")
    robust = any(group.is_robust for group in statement.groups)
    spent: dict[float, SampleRecord | HoldOut] = {}
    needed = []
    if wanted != "theorem":
        needed.append(fewest_scenarios(epsilon, beta, robust))
        if split := best_split(size, epsilons, beta, rank, robust):
            spent[_HOLD_OUT_DISCOUNT * split.allowed.min() / split.tests] = split
    if wanted != "hold_out" and not obstacle:
        needed.append(sample_size(epsilon, beta, rank))
        if (k := most_covered(size, epsilon, beta, rank)) >= 0:
            # Between one and `rank` scenarios support the solution, and each adds 1 / S to its risk.
            spent[(k + (1 + rank) / 2) / size] = SampleRecord(size, rank, k, epsilon, beta, is_rank=True)
    if not spent:
        raise InputError(
            f"{size:,} scenarios cannot certify epsilon={epsilon:g} at beta={beta:g}. Bring at least "
            f"{min(needed):,}, and several times that to use most of epsilon; or raise epsilon or beta."
        )
    return spent[max(spent)]
