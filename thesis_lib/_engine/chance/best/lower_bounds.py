"""Two bounds on the best removal that need no M: from a partition of the scenarios, and from conflicts.

Of k + 1 disjoint parts of the scenarios, every removal of k leaves one whole. So the least of the parts'
optimal values bounds the best removal. The tightest scenarios are first spread evenly over the parts. A part
needs only the scenarios that support its optimum, and frees the others. The weakest part then takes what its
solution violates, from the free scenarios or else from a stronger part.

A *conflict* is a set of scenarios that, on its own, keeps the objective at a target or above. A removal that
beats the target must take a member of every conflict. So a removal is chosen that does, and it either beats
the target or shows new conflicts. Once the budget cannot meet them all, the target is a proven bound. This
takes any model whose pool can be solved.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from thesis_lib._base.ranking import largest
from thesis_lib._engine.chance.best.search_state import NOISE, RemovalSearch, WorkLimitReached, effort_of
from thesis_lib._engine.chance.relaxations import SHORT_SEARCH, solve_program
from thesis_lib._engine.chance.scaled_model import ScaledModel
from thesis_lib._engine.solvers.cones import Array
from thesis_lib._engine.solvers.highs import HighsModel
from thesis_lib.algorithms.pooling import RelaxedSolution
from thesis_lib.errors import SolverError

_FREE, _BARRED = -1, -2
_TRIES = 6  # Tries at strengthening one part.


@dataclass(frozen=True)
class _Part:
    """Pairs of a scenario and a row, with their optimum. `z` is None if there is none."""

    scenarios: np.ndarray
    rows: np.ndarray
    value: float
    z: Array | None


class PartitionBound:
    """Each change raises the search's bound to the weakest part's value. Integrality is relaxed."""

    def __init__(self, search: RemovalSearch, relaxed: ScaledModel, z: Array) -> None:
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
        for _ in range(_TRIES):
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
        for scenario in wanted[np.argsort(-worst[wanted] * spare, kind="stable")[:_TRIES]]:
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


class ConflictBound:
    """Equal scenarios go or stay together, so a conflict names only the first of them."""

    def __init__(self, search: RemovalSearch) -> None:
        self._search, self._pool, self._duplicates = search, search.run.pool, search.duplicates
        self._known: list[tuple[float, np.ndarray]] = []  # Each with the optimum that it allows.

    def close_gap(self) -> None:
        search = self._search
        while not search.is_within():
            target = search.level()
            binding = [(value, members) for value, members in self._known if value >= target]
            chosen = self._meeting([members for _, members in binding])
            if chosen is None:
                search.prove(min(value for value, _ in binding))
                return
            self._explore(chosen)

    def _explore(self, chosen: list[int]) -> None:
        """Remove these, and then a member of each conflict that shows, until the target is beaten."""
        search = self._search
        while True:
            search.check()
            outcome = search.attempt(np.flatnonzero(np.isin(self._duplicates, chosen)))
            value, target = _value(outcome), search.level()
            if value < target or search.is_within():
                return
            value, members = self._smallest(self._needed_by(outcome), value, target)
            self._known.append((value, members))
            if not len(removable := search.budget.affordable(members)):
                return
            chosen = [*chosen, int(removable[0])]

    def _needed_by(self, outcome: RelaxedSolution) -> np.ndarray:
        """Scenarios that alone give the outcome's value, the most important first."""
        cuts = self._pool.relaxation.cuts
        places = np.arange(len(cuts))
        if outcome.status == "optimal":
            prices = outcome.multipliers
            places = np.argsort(-prices, kind="stable")
            if not self._search.model.is_integer:
                places = places[prices[places] > 0]
        return np.array(list(dict.fromkeys(self._duplicates[cuts.scenarios[places]].tolist())), np.intp)

    def _smallest(self, members: np.ndarray, value: float, target: float) -> tuple[float, np.ndarray]:
        """Drop members from the end, many at a time while that works, as long as the rest is a conflict."""
        end, size = len(members), max(len(members) // 2, 1) if len(members) > 8 else 1
        while end > 0:
            self._search.check()
            start = max(end - size, 0)
            rest = np.delete(members, slice(start, end))
            alone = self._value_of(rest)
            if alone >= target:
                members, value, end = rest, alone, start
            elif size > 1:
                size //= 2
            else:
                end -= 1
        return value, members

    def _value_of(self, scenarios: np.ndarray) -> float:
        try:
            return _value(self._pool.solve(np.setdiff1d(np.arange(len(self._duplicates)), scenarios)))
        except SolverError:  # With so few scenarios, the optimum may not be attained.
            return -np.inf

    def _meeting(self, conflicts: list[np.ndarray]) -> list[int] | None:
        """Scenarios within the budget that include a member of each conflict, or None if there are none."""
        search = self._search
        if not conflicts:
            return []
        if not all(map(len, conflicts)):
            return None
        units, columns = np.unique(np.concatenate(conflicts), return_inverse=True)
        ends = np.cumsum([0, *map(len, conflicts)])
        meets = sp.csr_array((np.ones(len(columns)), columns, ends))
        spending, room = search.budget.spending(units, search.duplicates)
        highs = HighsModel(
            spending.sum(axis=0),
            sp.vstack([meets, spending]),
            np.append(np.ones(len(conflicts)), np.full(len(room), -np.inf)),
            np.append(np.full(len(conflicts), np.inf), room),
            0.0,
            1.0,
            integer=np.ones(len(units)),
            mip_feasibility_tolerance=1e-9,
            mip_max_improving_sols=1,
            **SHORT_SEARCH,
        )
        search.spend(5e-3 + 2e-5 * meets.nnz)
        if highs.solve_interruptibly(search.seconds_left()) == "infeasible":
            return None
        if not highs.has_solution:
            raise WorkLimitReached
        chosen = units[highs.x > 0.5]
        if not search.budget.fits(np.flatnonzero(np.isin(self._duplicates, chosen))):
            raise WorkLimitReached  # Only by the solver's tolerance, and it would choose the same again.
        return chosen.tolist()


def _value(outcome: RelaxedSolution) -> float:
    return np.inf if outcome.status == "infeasible" else outcome.value
