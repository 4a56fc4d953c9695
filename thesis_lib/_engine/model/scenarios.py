"""The vectors on which a `Stage` depends: as a list of `Scenarios`, or as a `Distribution` to list or sample.

A distribution is made of independent factors, and each is a function of one uniform number, its quantile
function. So Monte Carlo and Latin hypercube sampling differ only in how those numbers are drawn.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from thesis_lib._engine.solvers.cones import Array
from thesis_lib.algorithms.protocols import Indices
from thesis_lib.errors import InputError

Selection = Indices | slice


# A list of scenarios is an array of float64; this many numbers take 4 GB.
MAX_LISTED_NUMBERS = 500_000_000
MAX_LISTED_SCENARIOS = 20_000_000


@dataclass(frozen=True)
class Scenarios:
    """A scenario's vector holds its entries of each of the `parts` in turn, in C order.

    The parts have the scenario on their first axis. They stay apart, to spare a copy of the user's data.
    `distribution` is the one that they list, if it is known.
    """

    parts: tuple[Array, ...]
    probabilities: Array
    distribution: "Distribution | None" = None

    @classmethod
    def equally_likely(cls, parts: Iterable[Array], count: int) -> "Scenarios":
        return cls(tuple(parts), np.broadcast_to(1 / count, count))

    @property
    def count(self) -> int:
        return len(self.probabilities)

    @cached_property
    def possible(self) -> Indices:
        """The scenarios that can occur. The others are ignored, constraints and all."""
        return np.flatnonzero(self.probabilities)

    def vectors(self, scenarios: Selection = slice(None)) -> Array:
        """The vectors of some scenarios, one a row."""
        parts = [part[scenarios] for part in self.parts]
        if not parts:
            return np.empty((self.count, 0))[scenarios]
        flat = [part.reshape(len(part), int(np.prod(part.shape[1:]))) for part in parts]
        return flat[0] if len(flat) == 1 else np.concatenate(flat, axis=1)

    def subset(self, scenarios: Indices) -> "Scenarios":
        """Some of the scenarios, numbered from 0, with the probabilities that they have here."""
        return Scenarios(tuple(part[scenarios] for part in self.parts), self.probabilities[scenarios])

    def reweighted(self, scenarios: Indices, weights: Array) -> "Scenarios":
        """Only these can occur, and they keep their numbers. The weights of a repeated one add up."""
        return Scenarios(self.parts, np.bincount(scenarios, weights, self.count).astype(float))

    def sample(self, count: int, rng: np.random.Generator) -> "Scenarios":
        """A Latin hypercube, or one draw from each of `count` equally likely runs of the list."""
        if self.distribution is not None:
            return Scenarios.equally_likely(
                [self.distribution.sample(count, rng, latin_hypercube=True)], count
            )
        cumulative = np.cumsum(self.probabilities[self.possible])
        u = (np.arange(count) + rng.random(count)) / count * cumulative[-1]
        drawn = self.possible[np.searchsorted(cumulative[:-1], u, side="right")]
        return self.reweighted(drawn, np.full(count, cumulative[-1] / count))

    def mean(self) -> "Scenarios":
        """One scenario, with the mean vector."""
        total = self.probabilities.sum()
        means = tuple(np.tensordot(self.probabilities / total, part, 1)[None] for part in self.parts)
        return Scenarios(means, np.array([total]))


@dataclass(frozen=True)
class Discrete:
    """The components ``entries`` take the values in one row of ``outcomes``."""

    entries: NDArray[np.intp]
    outcomes: Array
    probabilities: Array

    def quantile(self, u: Array) -> Array:
        cumulative = np.cumsum(self.probabilities)
        return self.outcomes[np.searchsorted(cumulative[:-1], u * cumulative[-1], side="right")]

    @property
    def mean(self) -> Array:
        return self.probabilities @ self.outcomes / self.probabilities.sum()


@dataclass(frozen=True)
class Normal:
    """One normal component."""

    entries: NDArray[np.intp]
    mean: float
    deviation: float

    def quantile(self, u: Array) -> Array:
        return self.mean + self.deviation * ndtri(np.clip(u, 1e-16, 1 - 1e-16))[:, None]


@dataclass(frozen=True)
class Uniform:
    """One component that is uniform between two ends."""

    entries: NDArray[np.intp]
    start: float
    end: float

    def quantile(self, u: Array) -> Array:
        return self.start + (self.end - self.start) * u[:, None]

    @property
    def mean(self) -> float:
        return (self.start + self.end) / 2


Factor = Discrete | Normal | Uniform


@dataclass(frozen=True)
class Distribution:
    """The sum of independent factors, each of which moves some of ``size`` components."""

    size: int
    factors: tuple[Factor, ...]

    @classmethod
    def of_scenarios(cls, outcomes: Array, probabilities: Array | None = None) -> "Distribution":
        """The distribution with one row of ``outcomes`` per scenario, equally likely by default."""
        count, size = outcomes.shape
        weights = np.full(count, 1 / count) if probabilities is None else probabilities
        return cls(size, (Discrete(np.arange(size), outcomes, weights),))

    @property
    def count(self) -> int | float:
        """The number of scenarios, which is infinite if a factor is continuous."""
        sizes = [len(f.probabilities) for f in self.factors if isinstance(f, Discrete)]
        return math.prod(sizes) if len(sizes) == len(self.factors) else math.inf

    @property
    def can_be_listed(self) -> bool:
        if len(self.factors) == 1 and self.count < math.inf:
            return True
        return self.count <= min(MAX_LISTED_SCENARIOS, MAX_LISTED_NUMBERS // max(self.size, 1))

    def describe_count(self) -> str:
        """The number of scenarios in words: "27", "1.0e70" or "infinitely many"."""
        if self.count == math.inf:
            return "infinitely many"
        if self.count < 10**9:
            return f"{self.count:,}"
        exponent, fraction = divmod(math.log10(self.count), 1)
        return f"{10**fraction:.1f}e{exponent:.0f}"

    @property
    def mean(self) -> Array:
        total = np.zeros(self.size)
        for factor in self.factors:
            total[factor.entries] += factor.mean
        return total

    @property
    def total_probability(self) -> float:
        """The sum over all scenarios, which a stoch file may leave a little off one."""
        return math.prod(float(f.probabilities.sum()) for f in self.factors if isinstance(f, Discrete))

    def probabilities(self) -> Array:
        """The probability of each listed scenario."""
        probabilities = np.ones(1)
        for factor in self._listable_factors():
            probabilities = np.outer(probabilities, factor.probabilities).ravel()
        return probabilities

    def listed(self) -> tuple[Array, Array]:
        """All scenarios, a row each with the last factor changing fastest, and their probabilities."""
        factors = self._listable_factors()
        if len(factors) == 1 and np.array_equal(factors[0].entries, np.arange(self.size)):
            return factors[0].outcomes, factors[0].probabilities
        count, before = int(self.count), 1
        outcomes = np.zeros((count, self.size))
        for factor in factors:
            choices = len(factor.probabilities)
            grid = outcomes.reshape(before, choices, count // (before * choices), self.size)
            grid[..., factor.entries] += factor.outcomes[:, None, :]
            before *= choices
        return outcomes, self.probabilities()

    def _listable_factors(self) -> list[Discrete]:
        if not self.can_be_listed:
            raise InputError(
                f"This problem has {self.describe_count()} scenarios, too many to solve exactly. "
                "Use sampling: problem.estimate() gives a decision with confidence intervals, "
                "and problem.sample(1000) a problem of drawn scenarios."
            )
        return [factor for factor in self.factors if isinstance(factor, Discrete)]

    def sample(self, count: int, rng: np.random.Generator, latin_hypercube: bool = False) -> Array:
        """Draw scenarios, a row each. A Latin hypercube hits each of a factor's ``count`` strata once."""
        uniforms = np.empty((len(self.factors), count))
        for u in uniforms:
            u[:] = rng.random(count)
            if latin_hypercube:
                u[:] = (rng.permutation(count) + u) / count
        return self.quantiles(uniforms)

    def quantiles(self, uniforms: Array) -> Array:
        """The scenarios for a row of uniform numbers for each factor."""
        outcomes = np.zeros((uniforms.shape[1], self.size))
        for factor, u in zip(self.factors, uniforms, strict=True):
            outcomes[:, factor.entries] += factor.quantile(u)
        return outcomes
