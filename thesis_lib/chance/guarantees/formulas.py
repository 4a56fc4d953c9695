"""What a sample proves about the probability of violation (Kůdela 2019, section 4.2).

With S independent scenarios, n decision variables and k scenarios removed and violated, the solution
violates the chance constraint with probability above epsilon for at most a share

    risk = C(k + n - 1, k) * P(Binomial(S, epsilon) <= k + n - 1)                                  (4.2.5)

of all samples. For k = 0 this is (4.2.2). Both factors leave the range of floating point at ordinary sizes,
so everything here works with logarithms.
"""

import math
from bisect import bisect_left
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize, special

from thesis_lib._base.checks import probability, whole_number
from thesis_lib.errors import InputError


def sample_size(epsilon: float, beta: float, variables: int, *, discard: int = 0) -> int:
    """The fewest scenarios that meet (4.2.2), or (4.2.5) if some are to be discarded."""
    epsilon, limit = probability("epsilon", epsilon), math.log(probability("beta", beta))
    n, k = whole_number("variables", variables, 1), whole_number("discard", discard)
    enough = k + n
    while log_risk(enough, k, epsilon, n) > limit:
        enough *= 2
    return bisect_left(range(enough), True, key=lambda size: log_risk(size, k, epsilon, n) <= limit)


def explicit_sample_size(epsilon: float, beta: float, variables: int) -> int:
    """The closed form (4.2.3), which is a little larger than `sample_size`."""
    n, log_odds = whole_number("variables", variables, 1), -math.log(probability("beta", beta))
    return math.ceil((log_odds + n + math.sqrt(2 * n * log_odds)) / probability("epsilon", epsilon))


def most_discards(samples: int, epsilon: float, beta: float, variables: int) -> int:
    """The largest k that meets (4.2.5). Raises InputError if the sample is too small even for k = 0."""
    epsilon, limit = probability("epsilon", epsilon), math.log(probability("beta", beta))
    size, n = whole_number("samples", samples, 1), whole_number("variables", variables, 1)
    k = bisect_left(range(size), True, key=lambda k: log_risk(size, k, epsilon, n) > limit) - 1
    if k < 0:
        raise InputError(
            f"{size:,} scenarios cannot guarantee epsilon={epsilon:g} at beta={beta:g} for {n:,} variables. "
            f"Bring at least {sample_size(epsilon, beta, n):,}, raise epsilon, or solve with discard=k and "
            "estimate the violation on fresh scenarios."
        )
    return k


def optimality_risk(samples: int, discard: int, epsilon: float, nu: float, variables: int) -> float:
    """The left side of (4.2.6), capped at 1.

    If it is at most beta then, with confidence 1 - beta, the best removal of `discard` scenarios is
    feasible at level epsilon and no worse than the true optimum at level epsilon - nu.
    """
    size, k = whole_number("samples", samples, 1), whole_number("discard", discard)
    if probability("nu", nu) >= probability("epsilon", epsilon):
        raise InputError(f"nu={nu!r} must be smaller than epsilon={epsilon!r}.")
    infeasible = log_risk(size, k, epsilon, whole_number("variables", variables, 1))
    suboptimal = _log_binomial_cdf(size - k - 1, size, 1 - epsilon + nu)
    return math.exp(min(np.logaddexp(infeasible, suboptimal), 0.0))


def clopper_pearson(violations: Any, trials: int, confidence: float = 0.95) -> tuple[Any, Any]:
    """The exact two-sided interval for a probability. `violations` may be an array of counts."""
    size, tail = whole_number("trials", trials, 1), (1 - probability("confidence", confidence)) / 2
    count = np.asarray(violations, dtype=float)
    if not np.all((count >= 0) & (count <= size) & (np.abs(count - np.round(count)) < 1e-6)):
        raise InputError(f"violations must be whole numbers from 0 to trials={size:,}.")
    count = np.round(count)
    low = np.where(count == 0, 0.0, special.betaincinv(count, size - count + 1, tail))
    high = np.where(count == size, 1.0, special.betainccinv(count + 1, size - count, tail))
    return (low, high) if count.ndim else (float(low), float(high))


def violation_level(samples: int, discard: int, log_beta: float, variables: int) -> float:
    """The smallest epsilon at which the risk is at most exp(log_beta); 1 if the sample proves nothing."""

    def excess(log_epsilon: float) -> float:
        return log_risk(samples, discard, math.exp(log_epsilon), variables) - log_beta

    if excess(-1e-12) > 0:
        return 1.0
    return math.exp(optimize.brentq(excess, -100, -1e-12, xtol=1e-13))


def log_risk(samples: int, discard: int, epsilon: float, variables: int) -> float:
    """The logarithm of the left side of (4.2.5)."""
    top = discard + variables - 1
    return log_choose(top, discard) + _log_binomial_cdf(top, samples, epsilon)


def rounded_up(level: float) -> float:
    """A bound to three digits, which is still a bound."""
    digits = 10 ** (2 - math.floor(math.log10(level)))
    return math.ceil(level * digits - 1e-9) / digits


def log_choose(n: int, k: int) -> float:
    return -math.log(n + 1) - float(special.betaln(n - k + 1, k + 1))


def _log_binomial_cdf(k: int, n: int, p: float) -> float:
    if k < 0 or k >= n:
        return -math.inf if k < 0 else 0.0
    direct = special.betaincc(k + 1, n - k, p)
    if direct > 1e-280:
        return math.log(direct)
    # This far below the mean, each term of the sum is a shrinking fraction of the one after it.
    first_ratio = k * (1 - p) / ((n - k + 1) * p)
    terms = min(k, math.ceil(-40 / math.log(first_ratio))) if k else 0
    i = np.arange(k, k - terms, -1.0)
    earlier = np.cumprod(i * (1 - p) / ((n - i + 1) * p)).sum()
    return log_choose(n, k) + k * math.log(p) + (n - k) * math.log1p(-p) + math.log1p(earlier)


def risk_interval(support: int, samples: int, beta: float) -> tuple[float, float]:
    """An interval that holds the probability of violation with confidence 1 - beta.

    `support` counts the scenarios whose removal would change the solution, as in `len(result.support)`.
    The scenarios must be independent, none may be removed, and the objective may not depend on them. The
    problem must be convex with a unique optimum, and not degenerate: the support scenarios alone give the
    same solution, which fails for repeated scenarios. A count that is too high spoils only the lower end.

    This is from Garatti and Campi (2022), "Risk and complexity in scenario optimization". With k support
    scenarios among S, the interval holds those epsilon = 1 - t at which

        C(S, k) t^(S - k)  >=  beta / (2 S) * sum_{i = k}^{S - 1} C(i, k) t^(i - k)
                             + beta / (6 S) * sum_{i = S + 1}^{4 S} C(i, k) t^(i - k).

    Multiplied by epsilon^(k + 1), each sum is a binomial tail, so the cost does not grow with S.
    """
    size, k = whole_number("samples", samples, 1), whole_number("support", support)
    beta = probability("beta", beta)
    if k > size:
        raise InputError(f"support={k:,} cannot exceed samples={size:,}.")
    log_choices = log_choose(size, k)

    def is_inside(epsilon: float) -> bool:
        def tail(trials: int) -> float:
            return special.betainc(k + 1, trials - k, epsilon) if trials > k else 0.0

        log_left = log_choices + (k + 1) * math.log(epsilon) + special.xlog1py(size - k, -epsilon)
        right = beta / size * (tail(size) / 2 + (tail(4 * size + 1) - tail(size + 1)) / 6)
        return math.exp(log_left) > right

    centre, tiny = min((k + 0.5) / size, 1.0), 1e-9 / size
    low = 0.0 if is_inside(tiny) else _edge(is_inside, centre, tiny)
    return low, 1.0 if k == size else _edge(is_inside, centre, 1.0)


def _edge(is_inside: Callable[[float], bool], inside: float, outside: float) -> float:
    """Bisection, which ends on the safe side."""
    for _ in range(100):
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if is_inside(middle) else (inside, middle)
    return outside
