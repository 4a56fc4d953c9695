"""The best removal of any model, by conflicts. It needs no M, and no more than a pool that can be solved.

A *conflict* is a set of scenarios that, on its own, keeps the objective at a target or above. A removal that
beats the target must take a member of every conflict. So a removal is chosen that does, and it either beats
the target or shows new conflicts. Once the budget cannot meet them all, the target is a proven bound.
"""

import numpy as np
import scipy.sparse as sp

from thesis_lib._engine.solvers.highs import HighsModel
from thesis_lib.algorithms.chance_protocols import Outcome
from thesis_lib.chance.best.search import Search, WorkLimitReached
from thesis_lib.chance.pools.integer import SHORT_SEARCH
from thesis_lib.errors import SolverError


class Conflicts:
    """Equal scenarios go or stay together, so a conflict names only the first of them."""

    def __init__(self, search: Search) -> None:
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

    def _needed_by(self, outcome: Outcome) -> np.ndarray:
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


def _value(outcome: Outcome) -> float:
    return np.inf if outcome.status == "infeasible" else outcome.value
