"""The one form in which every method sees a model: two stages, and the scenarios of the second.

    minimize  f(x) + sum_k p_k Q_k(x)

This is (2.3.1) of the thesis. Both stages begin with the `size` columns of x. The program's *variables* are
the columns of the first stage, and then the second stage's own, as in the extensive form of one scenario.
Any `Means` are rows across scenarios. With them, the second stages are not separate problems at a given x.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from thesis_lib._engine.model.cone_programs import joined, with_rows
from thesis_lib._engine.model.scenarios import Scenarios
from thesis_lib._engine.model.stage import Mask, Stage
from thesis_lib._engine.model.units.scaling import Scaling, Units
from thesis_lib._engine.model.units.sizes import Sample
from thesis_lib._engine.solvers.cones import Array, ConeProgram
from thesis_lib.algorithms.protocols import Indices, RecourseOracle

# The scenarios from which the units are estimated: so few that this costs little beside any solve.
MOST_SAMPLED, SAMPLE_ENTRIES = 4, 8000


class StatedModel(Protocol):
    """What only the user's own model can tell, in the user's units."""

    def cost(self, x: Array, size: float) -> float:
        """f(x), which the first `Stage` may state through further columns. Its numbers are of this `size`."""

    def contains(self, x: Array) -> bool:
        """Whether x meets the first stage's constraints, integrality aside."""

    def expected_value_program(self) -> "Program":
        """Problem (2.4.4), with the user's random data at their means."""


class Means(NamedTuple):
    """Row j says that x[first[j]] is the expectation of ratios[j] times the second stage's column second[j].

    `ratios` has a column for each scenario. It is one, unless the mean has probabilities of its own.
    """

    first: Indices
    second: Indices
    ratios: Array


@dataclass(frozen=True)
class Program:
    """With an `oracle`, the second stage is empty, and the scenarios have only their probabilities.

    scaled_by: the units of the variables and of the objective, if they are not the user's.
    scalings: what was then done to each stage, for the way back of its multipliers.
    """

    first: Stage
    second: Stage
    size: int
    scenarios: Scenarios
    source: StatedModel | None = None
    oracle: RecourseOracle | None = None
    scaled_by: Units | None = None
    scalings: tuple[Scaling, Scaling] | None = None
    means: Means | None = None

    # Structure

    @property
    def is_linear(self) -> bool:
        return self.oracle is None and self.first.is_linear and self.second.is_linear

    @property
    def integer(self) -> Mask:
        """Of the entries of x."""
        return self.first.integer[: self.size]

    @property
    def integer_variables(self) -> Mask:
        return np.append(self.first.integer, self.second.integer[self.size :])

    @property
    def has_integers(self) -> bool:
        return bool(self.integer_variables.any())

    @property
    def has_integer_recourse(self) -> bool:
        return bool(self.second.integer[self.size :].any())

    @property
    def second_variables(self) -> Indices:
        """The variable in each column of the second stage."""
        columns = np.arange(self.second.shape[1])
        return columns + (columns >= self.size) * (self.first.shape[1] - self.size)

    @cached_property
    def links(self) -> Indices:
        """The entries of x that appear in the second stage's rows."""
        return np.unique(self.second.A.columns[self.second.A.columns < self.size])

    @cached_property
    def dimension(self) -> int:
        """The rows and the own columns of all second stages together. A bound does not count as a row."""
        each = sum(self.second.shape) - self.size - int(self.second.bound_rows(self.size).sum())
        return len(self.scenarios.possible) * each

    @cached_property
    def units(self) -> Units:
        return self.scaled_by or Units.ones(len(self.integer_variables))

    # The first stage

    def cost(self, x: Array) -> float:
        """f(x)."""
        if self.first.shape[1] == self.size:
            return self.first.constant.objective(x)
        assert self.source is not None
        units = self.units[: self.first.shape[1]]
        return self.source.cost(x * units.columns[: self.size], units.sizes.columns.max()) / units.cost

    def contains(self, x: Array) -> bool:
        assert self.source is not None
        return self.source.contains(x * self.units.columns[: self.size])

    # The extensive form

    def extensive_form(self, scenarios: Indices | None = None, weights: Array | None = None) -> ConeProgram:
        """f(x) + sum_k weights_k Q_k(x) as one program; by default with all scenarios and probabilities.

        The rows across scenarios come last. Some of the scenarios, unless new weights make a sample of them,
        give a relaxation without those rows.
        """
        scenarios = self.scenarios.possible if scenarios is None else scenarios
        is_whole = weights is not None or len(scenarios) == len(self.scenarios.possible)
        if not len(scenarios):
            return self.first.constant
        weights = self.scenarios.probabilities[scenarios] if weights is None else weights
        later = self.second.stacked(self.scenarios.vectors(scenarios), self.size, weights)
        form = joined(self.first.constant, later, self.size)
        return (
            with_rows(form, self.border(scenarios, weights), 0.0, "zero") if self.means and is_whole else form
        )

    def border(self, scenarios: Indices, weights: Array) -> sp.csr_array:
        """The rows across scenarios, in the extensive form of these. Each row times the columns is zero."""
        first, second, ratios = self.scaled_means(scenarios)
        own = self.second.shape[1] - self.size
        starts = self.first.shape[1] + own * np.arange(len(scenarios) + 1)
        columns = np.column_stack([first, second[:, None] - self.size + starts[:-1]])
        entries = np.column_stack([-np.ones(len(first)), ratios * weights])
        rows = np.repeat(np.arange(len(first)), len(starts))
        return sp.csr_array((entries.ravel(), (rows, columns.ravel())), (len(first), starts[-1]))

    def scaled_means(self, scenarios: Indices) -> Means:
        """In this program's units, for some of the scenarios."""
        assert self.means is not None
        (first, second, ratios), units = self.means, self.units.columns
        factors = units[self.second_variables[second]] / units[first]
        return Means(first, second, factors[:, None] * ratios[:, scenarios])

    def variables_of(self, count: int) -> Indices:
        """The variable of which each column is a copy, in the extensive form of `count` scenarios."""
        return np.append(np.arange(self.first.shape[1]), np.tile(self.second_variables[self.size :], count))

    def by_stage(self, z: Array) -> tuple[Array, Array]:
        """The extensive form's multipliers: the first stage's, and each scenario's over its probability."""
        (height, _), weights = self.first.shape, self.scenarios.probabilities[self.scenarios.possible]
        late = z[height:][: len(weights) * self.second.shape[0]]
        return z[:height], late.reshape(len(weights), self.second.shape[0]) / weights[:, None]

    def magnitudes(self) -> Array:
        """How large each number of both stages is, over some of the scenarios. Integers count as numbers."""
        possible = self.scenarios.possible
        vector = np.abs(self.scenarios.vectors(possible[:: max(1, len(possible) // 2000)])).mean(axis=0)
        parts = [self.integer_variables]
        for stage, numbers in ((self.first, vector[:0]), (self.second, vector)):
            maps = stage.c, stage.b, stage.A.entries, stage.P.entries
            parts += [np.abs(part.constant) + abs(part.linear) @ numbers for part in maps]
        return np.concatenate(parts)

    def sample(self, *, is_typical: bool = False) -> Sample:
        """The extensive form of a few scenarios from all along the list.

        Unless it `is_typical`, it has the most unusual scenario too, which may hold a rare event.
        """
        possible, entries = self.scenarios.possible, len(self.second.A.rows) + 1
        most = len(possible) if is_typical else len(possible) / 8
        count = int(max(1, min(MOST_SAMPLED, most, SAMPLE_ENTRIES / entries)))
        some = possible[:: max(1, len(possible) // 2000)]
        chosen = some[np.arange(count) * len(some) // count]
        if not is_typical:
            numbers = np.abs(self.scenarios.vectors(some))
            chosen[0] = some[np.argmax(numbers @ (1 / numbers.mean(axis=0).clip(1e-300)))]
        program = self.extensive_form(chosen, np.full(count, 1 / count))
        return Sample(program, self.variables_of(count), self.integer_variables)

    # Other programs

    def with_scenarios(self, scenarios: Scenarios) -> "Program":
        return replace(self, scenarios=scenarios)

    def relaxed(self) -> "Program":
        """Without integrality."""
        first, second = (replace(stage, integer=stage.integer & False) for stage in (self.first, self.second))
        return replace(self, first=first, second=second)

    def in_units(self, units: Units) -> "Program":
        """With x and y divided by their `units`, the costs by theirs, and each row by its largest term."""
        vectors = self.scenarios.vectors(
            np.unique(np.linspace(0, self.scenarios.count - 1, 8).astype(np.intp))
        )
        early = Scaling.of(self.first.constant, units[: self.first.shape[1]])
        late = Scaling.of_stage(self.second, vectors, units[self.second_variables])
        first, second = early.stage(self.first), late.stage(self.second)
        return replace(self, first=first, second=second, scaled_by=units, scalings=(early, late))

    def expected_value(self) -> "Program":
        """Problem (2.4.4), in the same units and with the same integers."""
        assert self.source is not None
        mean = self.source.expected_value_program()
        mean = mean if self.has_integers else mean.relaxed()
        return mean if self.scaled_by is None else mean.in_units(self.scaled_by)

    def wait_and_see(self) -> "Program":
        """Problem (2.4.1): nothing is decided first, and each second stage begins with its own copy of x."""
        # The first stage is paid once, even if the probabilities' total misses one.
        both = self.second.joined(self.first, self.size, 1 / self.scenarios.probabilities.sum())
        return Program(Stage.empty(0), both, 0, self.scenarios)
