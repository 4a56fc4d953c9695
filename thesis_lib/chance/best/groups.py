"""A bound from disjoint groups of scenarios: of k + 1 groups, every removal of k leaves one whole.

So the least of the groups' optimal values bounds the best removal. The scenarios are first dealt like cards,
the tightest first. A group needs only the scenarios that support its optimum, and gives the others back. The
weakest group then takes what its solution violates, from those given back or else from a stronger group.
"""

from dataclasses import dataclass

import numpy as np

from thesis_lib._base.ranking import largest
from thesis_lib.chance.best.search import NOISE, Search, effort_of
from thesis_lib.chance.model import Model
from thesis_lib.chance.pools.relaxations import solve_program
from thesis_lib.solvers.cones import Array

_FREE, _BARRED = -1, -2
_PATIENCE = 6  # Tries at strengthening one group.


@dataclass(frozen=True)
class _Group:
    """Pairs of a scenario and a row, with their optimum. `z` is None if there is none."""

    scenarios: np.ndarray
    rows: np.ndarray
    value: float
    z: Array | None


class Groups:
    """Each change raises the search's bound to the weakest group's value. Integrality is relaxed."""

    def __init__(self, search: Search, floored: Model, z: Array) -> None:
        """`floored` is the model with its ladders at their floors, and z ranks the scenarios."""
        self._search, self._model = search, floored
        slacks = search.slacks_at(z)
        worst, everyone = slacks.max(axis=1), np.arange(len(slacks))
        self._is_removable = np.isin(everyone, search.choices.budget.affordable(everyone))
        self._most_cuts = 2 * floored.layout.size + 10
        tops = slacks.max(axis=0)
        rows = np.flatnonzero(tops >= min(tops.max(), 0.0) - NOISE)
        hands = search.choices.deal(np.argsort(-worst, kind="stable"))
        # Only the scenarios that were dealt may join a group: another budget could remove the others.
        self._owner = np.full(len(slacks), _BARRED)
        self._owner[np.concatenate(hands)] = _FREE
        self._groups: list[_Group] = []
        for hand in hands:
            depth = max(min(self._most_cuts, 60) // len(rows), 1)
            tightest = hand[np.argsort(-slacks[np.ix_(hand, rows)], axis=0, kind="stable")[:depth]]
            pairs = tightest.ravel(), np.tile(rows, len(tightest))
            is_stated = slacks[pairs] > -np.inf
            self._groups.append(self._solved(pairs[0][is_stated], pairs[1][is_stated]))
            # To give up early costs nothing, for the bound needs every group.
            search.require(self._effort * (len(hands) - len(self._groups)))
        self._values = np.array([group.value for group in self._groups])
        for number, group in enumerate(self._groups):
            self._owner[group.scenarios[self._is_removable[group.scenarios]]] = number
        self._z = z
        search.prove(self._values.min())

    def balance(self) -> None:
        """Strengthen the weakest group until that fails, or the gap is closed."""
        while not self._search.is_within():
            weakest = int(self._values.argmin())
            group = self._groups[weakest]
            stronger = self._reinforced(group, weakest)
            if stronger.value > group.value:
                self._assign(weakest, stronger)
            elif not self._take_from_others(weakest):
                return
            self._search.prove(self._values.min())

    def _reinforced(self, group: _Group, number: int, level: float | None = None) -> _Group:
        """The group with free scenarios added, until its value exceeds `level`, by default its own."""
        level = group.value if level is None else level
        for _ in range(_PATIENCE):
            if group.value > level + NOISE * abs(level if np.isfinite(level) else 0.0):
                break
            slacks = self._search.slacks_at(self._z if group.z is None else group.z)
            is_offered = np.isin(self._owner, (_FREE, number))
            slacks[group.scenarios, group.rows] = -np.inf
            # Without a solution, there is no telling which scenarios would stop the objective's fall.
            threshold = -np.inf if group.z is None else NOISE
            offered = np.flatnonzero(is_offered & (slacks.max(axis=1) > threshold))
            if not len(offered):
                break
            group = self._grown(group, offered, slacks, threshold)
        return group

    def _take_from_others(self, weakest: int) -> bool:
        """Move one scenario to the weakest group, from one that stays stronger than that was."""
        group = self._groups[weakest]
        if group.z is None:
            return False
        slacks = self._search.slacks_at(group.z)
        worst = slacks.max(axis=1)
        wanted = np.flatnonzero((worst > NOISE) & ~np.isin(self._owner, (_FREE, _BARRED, weakest)))
        spare = np.minimum(self._values[self._owner[wanted]], min(self._search.value, 1e30)) - group.value
        for scenario in wanted[np.argsort(-worst[wanted] * spare, kind="stable")[:_PATIENCE]]:
            donor = int(self._owner[scenario])
            before = self._groups[donor]
            stronger = self._grown(group, np.array([scenario]), slacks, NOISE)
            if stronger.value <= group.value:
                continue
            stays = before.scenarios != scenario
            rest = self._solved(before.scenarios[stays], before.rows[stays])
            self._assign(donor, rest)
            self._assign(weakest, stronger)
            rest = self._reinforced(rest, donor, group.value)
            if rest.value > group.value + NOISE * abs(group.value):
                self._assign(donor, rest)
                return True
            self._assign(weakest, group)
            self._assign(donor, before)
        return False

    def _assign(self, number: int, group: _Group) -> None:
        self._owner[self._groups[number].scenarios] = _FREE
        self._owner[group.scenarios[self._is_removable[group.scenarios]]] = number
        self._groups[number], self._values[number] = group, group.value

    def _grown(self, group: _Group, offered: np.ndarray, slacks: Array, threshold: float) -> _Group:
        """The group with each row that is violated most, in the offered scenario that violates it most."""
        scenarios = offered[slacks[offered].argmax(axis=0)]
        tops = slacks[scenarios, np.arange(slacks.shape[1])]
        rows = largest(tops, self._most_cuts)
        rows = rows[tops[rows] > threshold]
        return self._solved(np.append(group.scenarios, scenarios[rows]), np.append(group.rows, rows))

    def _solved(self, scenarios: np.ndarray, rows: np.ndarray) -> _Group:
        model = self._model
        program, heads = model.program(model.cuts(scenarios, rows, dense=False))
        self._effort = effort_of(program)
        self._search.spend(self._effort)
        outcome = solve_program(program, heads, time_limit=self._search.seconds_left())
        if outcome.status != "optimal":
            return _Group(scenarios, rows, np.inf if outcome.status == "infeasible" else -np.inf, None)
        is_needed = outcome.multipliers > 0
        return _Group(scenarios[is_needed], rows[is_needed], outcome.value, outcome.z[: len(model.cost)])
