"""The second stage's solutions and multipliers at one decision, in the user's units.

At an optimum, each scenario has many multipliers of its own, and most of them contradict the decision. Those
of the extensive form support it. The method that found the optimum often has them, and the solutions too.
Whatever it has is checked scenario by scenario, since a rare or cheap one hardly counts in the method's gap.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from thesis_lib._base.clock import Clock
from thesis_lib._base.progress import Progress
from thesis_lib._engine.model.conic_oracle import Structure, Subproblems
from thesis_lib._engine.model.program import Program
from thesis_lib._engine.model.stage import Mask, Stage
from thesis_lib._engine.two_stage.models.model import Model
from thesis_lib._engine.two_stage.multipliers import extensive_multipliers
from thesis_lib._engine.two_stage.oracles.passes import oracle_for, reactions
from thesis_lib._engine.two_stage.search import Search, may_keep
from thesis_lib._engine.two_stage.settings import Settings
from thesis_lib._engine.two_stage.solving import scaled_near
from thesis_lib.algorithms.bunching import runs
from thesis_lib.algorithms.protocols import Array, Indices

# The largest relative residual or duality gap of a scenario's solution that serves as it is.
ACCEPTED_ERROR = 1e-5
# A scenario this much rarer than another is lost in the tolerances of any solve of the extensive form.
NEGLIGIBLE = 1e-5
BLOCK_NUMBERS = 2_000_000  # scenarios checked at a time, times the entries of one


class Responses:
    """At any decision x. Each scenario is solved on its own, and its rows are NaN if it has no optimum."""

    def __init__(self, program: Program, x: Array, settings: Settings) -> None:
        self.program, self.x, self.settings = program, x, settings

    def solutions(self, scenarios: Indices) -> tuple[Array, Array]:
        """The scenarios' costs, of which only the infinite ones mean anything, and their own columns."""
        costs, y, _ = self._solved(scenarios, with_multipliers=False)
        return costs, y

    def multipliers(self, scenarios: Indices) -> Array:
        return self._solved(scenarios, with_multipliers=True)[2]

    @cached_property
    def _scaled(self) -> Program:
        if self.program.oracle is not None:
            return self.program
        return scaled_near(self.program, self.x, Clock(), is_typical=True)

    def _solved(self, scenarios: Indices, with_multipliers: bool) -> tuple[Array, Array, Array]:
        program, search = self._scaled, Search(replace(self.settings, gap=1e-7, progress=False))
        # The first stage has no say in the choice of an oracle, so linear reactions are vertices.
        wanted = program.scenarios.reweighted(scenarios, np.ones(len(scenarios)))
        alone = Program(Stage.empty(program.size), program.second, program.size, wanted)
        oracle = oracle_for(alone, search, with_multipliers) if with_multipliers else None
        blocks = []
        with Progress("Reactions", "scenarios", len(scenarios), show=self.settings.progress) as bar:
            for _, answers in reactions(alone, _in_units(self.x, program), scenarios, search, oracle):
                blocks.append((answers.values, answers.y, answers.z[:, : None if with_multipliers else 0]))
                bar.count += len(answers.y)
        costs, y, z = map(np.concatenate, zip(*blocks, strict=True))
        y[~np.isfinite(costs)] = z[~np.isfinite(costs)] = np.nan
        return costs, y * _own_units(program), _unscaled(z, program, 1) if with_multipliers else z


class OptimalResponses(Responses):
    """At the optimum that a finished search has found. `program` has the integers that it had."""

    def __init__(self, program: Program, search: Search, settings: Settings) -> None:
        assert search.incumbent is not None
        super().__init__(program, search.incumbent, settings)
        self._solved_as, attempt = search.last_attempt or (program, Search(settings))
        self._y = attempt.reactions if attempt.reactions is None or may_keep(attempt.reactions.size) else None
        self._z = attempt.multipliers
        self._is_from_a_pass = attempt.choices.get("method") not in ("extensive", "interior_point")

    def solutions(self, scenarios: Indices) -> tuple[Array, Array]:
        if self._y is None:
            return super().solutions(scenarios)
        rows, is_kept = self._rows(scenarios, self._is_sound | self._is_from_a_pass)
        costs, y = np.zeros(len(scenarios)), self._y[rows] * _own_units(self._solved_as)
        if not is_kept.all():
            costs[~is_kept], y[~is_kept] = super().solutions(scenarios[~is_kept])
        return costs, y

    def multipliers(self, scenarios: Indices) -> Array:
        """Those of the extensive form, over the probabilities. A scenario that it ignores gets its own."""
        _, late, is_sound = self._extensive
        if late is None:
            return super().multipliers(scenarios)
        rows, is_kept = self._rows(scenarios, is_sound)
        z = late[rows]
        if not is_kept.all():
            z[~is_kept] = super().multipliers(scenarios[~is_kept])
        return z

    def first_multipliers(self) -> Array:
        return self._extensive[0]

    def _rows(self, scenarios: Indices, is_sound: Mask) -> tuple[Indices, Mask]:
        """Where the scenarios are among the possible ones, and whether that row serves."""
        possible = self.program.scenarios.possible
        rows = np.searchsorted(possible, scenarios).clip(max=len(possible) - 1)
        return rows, (possible[rows] == scenarios) & is_sound[rows]

    @cached_property
    def _is_sound(self) -> Mask:
        """For each possible scenario, whether the method's multipliers prove its solution optimal."""
        if self._y is None or self._z is None:
            return np.zeros(len(self.program.scenarios.possible), bool)
        return (
            _errors(self._solved_as, _in_units(self.x, self._solved_as), self._y, self._z[1])
            <= ACCEPTED_ERROR
        )

    @cached_property
    def _extensive(self) -> tuple[Array, Array | None, Mask]:
        """The multipliers of both stages, and the scenarios for which they serve."""
        scenarios = self.program.scenarios
        weights = scenarios.probabilities[scenarios.possible]
        counts = weights > NEGLIGIBLE * weights.max()
        late: Array | None
        if self._z is not None and self._is_sound[counts].all():
            program, (early, late), is_sound = self._solved_as, self._z, self._is_sound
        else:
            program, is_sound = self._scaled, counts
            early, late = extensive_multipliers(program, _in_units(self.x, program), self.settings)
        return _unscaled(early, program, 0), None if late is None else _unscaled(late, program, 1), is_sound


class JointResponses(OptimalResponses):
    """Under rows across scenarios, no scenario that counts can be solved or checked on its own."""

    def __init__(self, program: Program, search: Search, settings: Settings) -> None:
        super().__init__(program, search, settings)
        self._reactions = search.reactions

    def solutions(self, scenarios: Indices) -> tuple[Array, Array]:
        assert self._reactions is not None
        rows, is_kept = self._rows(scenarios, self._is_sound)
        costs, y = np.zeros(len(scenarios)), self._reactions[rows]
        if not is_kept.all():
            costs[~is_kept], y[~is_kept] = Responses.solutions(self, scenarios[~is_kept])
        return costs, y

    @cached_property
    def _is_sound(self) -> Mask:
        return np.ones(len(self.program.scenarios.possible), bool)


def optimal_responses(model: Model, search: Search, settings: Settings) -> OptimalResponses:
    program = model.program.relaxed() if search.settings.relax else model.program
    return (JointResponses if program.means else OptimalResponses)(program, search, settings)


def _errors(program: Program, x: Array, y: Array, z: Array) -> Array:
    structure, possible, errors = Structure(program.second, program.size), program.scenarios.possible, []
    for run in runs(len(y), 1 + BLOCK_NUMBERS // (len(program.second.A.rows) + y.shape[1] + 1)):
        problems = Subproblems(structure, x, program.scenarios.vectors(possible[run]))
        errors.append(problems.answers(y[run], z[run], problems.slacks(y[run]), floor=1e-2).errors)
    return np.concatenate(errors)


def _in_units(x: Array, program: Program) -> Array:
    return x / program.units.columns[: len(x)]


def _own_units(program: Program) -> Array:
    return program.units.columns[program.first.shape[1] :]


def _unscaled(z: Array, program: Program, stage: int) -> Array:
    return z if program.scalings is None else program.scalings[stage].multipliers(z)
