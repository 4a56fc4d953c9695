"""A bound from a partition of the scenarios: of k + 1 disjoint parts, every removal of k leaves one whole.

So the least of the parts' optimal values bounds the best removal. The tightest scenarios are first spread
evenly over the parts. A part needs only the scenarios that support its optimum, and frees the others. The
weakest part then takes what its solution violates, from the free scenarios or else from a stronger part.
"""

from dataclasses import dataclass

import numpy as np

from thesis_lib._base.ranking import largest
from thesis_lib._engine.solvers.cones import Array
from thesis_lib.chance.best.search import NOISE, Search, effort_of
from thesis_lib.chance.model import Model
from thesis_lib.chance.pools.relaxations import solve_program

_FREE, _BARRED = -1, -2
_PATIENCE = 6  # Tries at strengthening one part.


@dataclass(frozen=True)
class _Part:
    """Pairs of a scenario and a row, with their optimum. `z` is None if there is none."""

    scenarios: np.ndarray
    rows: np.ndarray
    value: float
    z: Array | None


class Partition:
    """Each change raises the search's bound to the weakest part's value. Integrality is relaxed."""

    def __init__(self, search: Search, relaxed: Model, z: Array) -> None:
        """`relaxed` is the model with its mixing sets at their quantiles, and z ranks the scenarios."""
        self._search, self._model = search, relaxed
        slacks = search.slacks_at(z)
        worst, everyone = slacks.max(axis=1), np.arange(len(slacks))
        self._is_removable = np.isin(everyone, search.budget.affordable(everyone))
        self._most_cuts = 2 * relaxed.layout.size + 10
        tops = slacks.max(axis=0)
        rows = np.flatnonzero(tops >= min(tops.max(), 0.0) - NOISE)
        members = search.budget.partition(np.argsort(-worst, kind="stable"))
        # No other scenario may join a part, since another group's budget could remove it.
        self._owner = np.full(len(slacks), _BARRED)
        self._owner[np.concatenate(members)] = _FREE
        self._parts: list[_Part] = []
        for own in members:
            depth = max(min(self._most_cuts, 60) // len(rows), 1)
            tightest = own[np.argsort(-slacks[np.ix_(own, rows)], axis=0, kind="stable")[:depth]]
            pairs = tightest.ravel(), np.tile(rows, len(tightest))
            is_stated = slacks[pairs] > -np.inf
            self._parts.append(self._solved(pairs[0][is_stated], pairs[1][is_stated]))
            # To give up early costs nothing, for the bound needs every part.
            search.require(self._effort * (len(members) - len(self._parts)))
        self._values = np.array([part.value for part in self._parts])
        for number, part in enumerate(self._parts):
            self._owner[part.scenarios[self._is_removable[part.scenarios]]] = number
        self._z = z
        search.prove(self._values.min())

    def balance(self) -> None:
        """Strengthen the weakest part until that fails, or the gap is closed."""
        while not self._search.is_within():
            weakest = int(self._values.argmin())
            part = self._parts[weakest]
            stronger = self._strengthened(part, weakest)
            if stronger.value > part.value:
                self._assign(weakest, stronger)
            elif not self._take_from_others(weakest):
                return
            self._search.prove(self._values.min())

    def _strengthened(self, part: _Part, number: int, level: float | None = None) -> _Part:
        """The part with free scenarios added, until its value exceeds `level`, by default its own."""
        level = part.value if level is None else level
        for _ in range(_PATIENCE):
            if part.value > level + NOISE * abs(level if np.isfinite(level) else 0.0):
                break
            slacks = self._search.slacks_at(self._z if part.z is None else part.z)
            is_offered = np.isin(self._owner, (_FREE, number))
            slacks[part.scenarios, part.rows] = -np.inf
            # Without a solution, there is no telling which scenarios would stop the objective's fall.
            threshold = -np.inf if part.z is None else NOISE
            offered = np.flatnonzero(is_offered & (slacks.max(axis=1) > threshold))
            if not len(offered):
                break
            part = self._grown(part, offered, slacks, threshold)
        return part

    def _take_from_others(self, weakest: int) -> bool:
        """Move one scenario to the weakest part, from one that stays stronger than that was."""
        part = self._parts[weakest]
        if part.z is None:
            return False
        slacks = self._search.slacks_at(part.z)
        worst = slacks.max(axis=1)
        wanted = np.flatnonzero((worst > NOISE) & ~np.isin(self._owner, (_FREE, _BARRED, weakest)))
        spare = np.minimum(self._values[self._owner[wanted]], min(self._search.value, 1e30)) - part.value
        for scenario in wanted[np.argsort(-worst[wanted] * spare, kind="stable")[:_PATIENCE]]:
            donor = int(self._owner[scenario])
            before = self._parts[donor]
            stronger = self._grown(part, np.array([scenario]), slacks, NOISE)
            if stronger.value <= part.value:
                continue
            stays = before.scenarios != scenario
            rest = self._solved(before.scenarios[stays], before.rows[stays])
            self._assign(donor, rest)
            self._assign(weakest, stronger)
            rest = self._strengthened(rest, donor, part.value)
            if rest.value > part.value + NOISE * abs(part.value):
                self._assign(donor, rest)
                return True
            self._assign(weakest, part)
            self._assign(donor, before)
        return False

    def _assign(self, number: int, part: _Part) -> None:
        self._owner[self._parts[number].scenarios] = _FREE
        self._owner[part.scenarios[self._is_removable[part.scenarios]]] = number
        self._parts[number], self._values[number] = part, part.value

    def _grown(self, part: _Part, offered: np.ndarray, slacks: Array, threshold: float) -> _Part:
        """The part with each row that is violated most, in the offered scenario that violates it most."""
        scenarios = offered[slacks[offered].argmax(axis=0)]
        tops = slacks[scenarios, np.arange(slacks.shape[1])]
        rows = largest(tops, self._most_cuts)
        rows = rows[tops[rows] > threshold]
        return self._solved(np.append(part.scenarios, scenarios[rows]), np.append(part.rows, rows))

    def _solved(self, scenarios: np.ndarray, rows: np.ndarray) -> _Part:
        model = self._model
        program, heads = model.program_on(scenarios, rows)
        self._effort = effort_of(program)
        self._search.spend(self._effort)
        outcome = solve_program(program, heads, time_limit=self._search.seconds_left())
        if outcome.status != "optimal":
            return _Part(scenarios, rows, np.inf if outcome.status == "infeasible" else -np.inf, None)
        is_needed = outcome.multipliers > 0
        return _Part(scenarios[is_needed], rows[is_needed], outcome.value, outcome.z[: len(model.cost)])
