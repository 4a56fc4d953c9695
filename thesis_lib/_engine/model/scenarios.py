"""The vectors on which a `Stage` depends, one for each scenario, and their probabilities."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from thesis_lib._engine.model.stage import Indices
from thesis_lib._engine.solvers.cones import Array

Selection = Indices | slice


@dataclass(frozen=True)
class Scenarios:
    """A scenario's vector holds its entries of each of the `parts` in turn, in C order.

    The parts have the scenario on their first axis. They stay apart, to spare a copy of the user's data.
    """

    parts: tuple[Array, ...]
    probabilities: Array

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
        return replace(self, probabilities=np.bincount(scenarios, weights, self.count).astype(float))

    def sample(self, count: int, rng: np.random.Generator) -> "Scenarios":
        """One draw from each of `count` equally likely runs of the list."""
        cumulative = np.cumsum(self.probabilities[self.possible])
        u = (np.arange(count) + rng.random(count)) / count * cumulative[-1]
        drawn = self.possible[np.searchsorted(cumulative[:-1], u, side="right")]
        return self.reweighted(drawn, np.full(count, cumulative[-1] / count))

    def mean(self) -> "Scenarios":
        """One scenario, with the mean vector."""
        total = self.probabilities.sum()
        means = tuple(np.tensordot(self.probabilities / total, part, 1)[None] for part in self.parts)
        return Scenarios(means, np.array([total]))
