"""The certificate of Theorem 4.2.12: what a solve must record for it, and the level that it then proves.

The theorem holds for one number k of discarded scenarios that is fixed beforehand. A solve may end on
fewer, so every k on which it could have ended gets a share of beta.
"""

import math
from bisect import bisect_left
from dataclasses import dataclass

from thesis_lib.chance.guarantees.formulas import log_risk, rounded_up, violation_level


@dataclass(frozen=True)
class Sample:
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
