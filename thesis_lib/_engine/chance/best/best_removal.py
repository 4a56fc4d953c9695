"""Closing the gap between a removal and the bound on all removals. Cheap stages come first.

1. If only right-hand sides are random, the integer program on their mixing sets, which is nearly tight.
2. A bound from the quantiles of those rows, and from a partition of the scenarios.
3. A local search for a better removal, or for better values of the integer variables.
4. The integer program with proven values of M, and then the one on conflicts, which takes any model.

Unless a gap or a time limit asks for more, each stage has a modest effort, in the estimated seconds of
`Pool.effort`. That of the last two falls with the number of removals, as does their chance of success.
"""

from contextlib import AbstractContextManager
from functools import cached_property

import numpy as np

from thesis_lib._engine.chance.best.integer_program import (
    MixingSet,
    at_the_quantiles,
    mixing_sets_of,
    solve_mixing_sets,
    solve_with_big_m,
)
from thesis_lib._engine.chance.best.local_search import RandomSearch, improve_integers
from thesis_lib._engine.chance.best.lower_bounds import ConflictBound, PartitionBound
from thesis_lib._engine.chance.best.search_state import NOISE, RemovalSearch
from thesis_lib._engine.chance.relaxations import solve_program
from thesis_lib._engine.chance.run import Run
from thesis_lib._engine.chance.scaled_model import ScaledModel
from thesis_lib.algorithms.pooling import RelaxedSolution
from thesis_lib.errors import SolverError

_CLOSE = 0.002  # A gap that is not worth more effort by default, unless the removals are very few.
_VERY_FEW_REMOVALS, _FEW_REMOVALS, _MANY_REMOVALS = 5, 12, 50
_SHORT_MIXING, _LONG_MIXING = 10_000, 40_000  # Scenarios above their quantiles, over all rows.
_SLOWEST = 10  # The effort of a bound is hard to estimate, so by default it ends after so many times that.
_MIXING_SECONDS = 30.0


class BestRemoval:
    def __init__(self, run: Run) -> None:
        options, statement = run.options, run.statement
        self._run, self.search = run, RemovalSearch(run, run.budget, options.gap or 0.0)
        self._is_patient = options.is_patient
        # A model that is solved many times over gets less effort each time.
        self._share = 0.25 if options.is_candidate or statement.recourse else 1.0

    @property
    def is_quick(self) -> bool:
        """Whether the best removal costs less to find than a heuristic one."""
        if self._run.options.is_candidate and not self._run.model.is_integer:
            return False  # It only has to be good, and is one of many.
        return self._has_only_mixing_sets and _size(self._mixing_sets) <= _SHORT_MIXING

    def close_gap(self) -> None:
        """Improve the run's answer and bound, as far as the options ask."""
        run, search = self._run, self.search
        if run.highest_violation < np.inf:  # Validation has chosen the number of removals.
            if run.path.z is None:
                return
            search.budget = run.budget.at_most(len(run.path.removed))
            self._bound()
        elif run.options.is_candidate and not run.options.is_exact:
            if self.is_quick:
                self._by_mixing_sets()
            else:
                self._improve()
        else:
            self._by_mixing_sets()
            self._bound()
            self._improve()
            self._by_integer_program()
        self._explain()
        if not search.is_within() and (run.options.is_exact or (self._is_patient and run.path.z is None)):
            self._fall_short()
        if search.is_dominated_by_offset:
            run.path.bound = min(run.path.bound, search.value - search.resolution)
            run.path.note(
                "The scenarios move the objective by too little of its size for a solver to tell the best "
                "removal. If the data or a Variable have a large offset, subtract it."
            )

    def find_any(self) -> RelaxedSolution | None:
        """The solution for some removal, where heuristics found none. It may be proven that none exists."""
        run, search = self._run, self.search
        search.gap, self._is_patient = np.inf, False
        search.budget = run.budget.at_most(np.floor(run.highest_violation * run.statement.count))
        self._by_mixing_sets()
        self._bound()
        self._by_integer_program()
        self._explain()
        if run.path.status != "optimal":
            return None
        run.path.message = (
            f"The problem was infeasible until {len(run.path.removed):,} scenarios had been removed."
        )
        return run.pool.solve(run.path.removed)

    def _by_mixing_sets(self) -> None:
        search, mixing_sets = self.search, self._mixing_sets
        if not self._has_only_mixing_sets or search.is_within():
            return
        if _size(mixing_sets) > _SHORT_MIXING:  # Rows that do not bind at the best solution can wait.
            tops = search.slacks_at(search.point).max(axis=0)
            binding = [mixing for mixing in mixing_sets if tops[mixing.row] > -NOISE]
            if _size(binding) <= _LONG_MIXING:
                with search.stage(self._share * 1.0, self._share * _MIXING_SECONDS):
                    solve_mixing_sets(search, self._relaxed, binding)
        if not search.is_within() and (self._is_patient or self.is_quick):
            with self._stage(5.0 if _size(mixing_sets) <= _SHORT_MIXING / 3 else 1.0, _MIXING_SECONDS):
                solve_mixing_sets(search, self._relaxed, mixing_sets)

    def _bound(self) -> None:
        search, relaxed = self.search, self._relaxed
        if search.is_within() or search.bound > -np.inf:  # The mixing sets' bound is better than these.
            return
        with self._stage(1.2):
            outcome = solve_program(relaxed.base_program(), time_limit=search.seconds_left())
            search.prove(np.inf if outcome.status == "infeasible" else outcome.value)
            if not (search.is_within() or relaxed.is_linearized):
                PartitionBound(search, relaxed, search.point).balance()

    def _improve(self) -> None:
        search, removals = self.search, self.search.budget.most_removals
        is_close = search.is_within(_CLOSE) and not self._is_patient
        if search.is_within() or is_close or search.value == np.inf:
            return
        if search.model.is_integer:
            with search.stage(20.0 if self._is_patient else self._share * 3.0):
                improve_integers(search)
        elif self._is_patient or (removals <= _MANY_REMOVALS and not self._run.options.is_candidate):
            with search.stage(10.0 if self._is_patient else self._share * 1.0):
                RandomSearch(search, self._run.pool).anneal(self._run.path.removed, min(8 * removals, 200))

    def _by_integer_program(self) -> None:
        search, removals = self.search, self.search.budget.most_removals
        is_open = not search.is_within(_CLOSE)
        is_few = removals <= _FEW_REMOVALS or self._is_patient
        effort = 3.0 if removals <= _VERY_FEW_REMOVALS or (is_few and is_open) else 0.5
        has_big_m = search.model.is_flat and not search.model.is_linearized and not self._has_only_mixing_sets
        if has_big_m and (is_few or (is_open and removals <= _MANY_REMOVALS)) and not search.is_within():
            with self._stage(effort):
                solve_with_big_m(search, self._relaxed, self._mixing_sets)
        if is_few and not search.is_within():
            with self._stage(effort):
                ConflictBound(search).close_gap()

    def _fall_short(self) -> None:
        """The search has ended without what it was asked for, by the time limit or by a solver's failure."""
        path, failure = self._run.path, self.search.failure
        if failure is None and self._run.clock.remaining is not None:
            path.status = "time_limit"
        elif path.z is None:
            raise failure or SolverError("Rounding errors stopped the search for a removal with a solution.")
        else:
            path.status = "inaccurate"
            path.note(f"The gap could not be closed. {failure or 'Rounding errors stopped the search.'}")

    def _explain(self) -> None:
        """Say why the problem is infeasible, if that is proven."""
        run = self._run
        if self.search.bound < np.inf:
            if run.path.status == "infeasible" and not run.path.message:
                run.path.message = (
                    "No removal was found that leaves a solution. method='big_m' tries them all."
                )
            return
        if run.pool.solve(range(len(run.pool.kept))).status == "infeasible":
            run.path.message = "The constraints cannot be met even without the chance constraints."
        else:
            run.path.message = (
                "The scenarios cannot all hold, whichever are removed, by greedy removal or any other. "
                "Allow more removals."
            )

    def _stage(self, effort: float, seconds: float | None = None) -> AbstractContextManager[None]:
        """A stage that has this effort by default, and no limit of its own in a patient search."""
        if self._is_patient:
            return self.search.stage(np.inf)
        return self.search.stage(self._share * effort, seconds or _SLOWEST * effort)

    @cached_property
    def _mixing_sets(self) -> list[MixingSet]:
        return mixing_sets_of(self._run.model, self.search.budget)

    @cached_property
    def _relaxed(self) -> ScaledModel:
        return at_the_quantiles(self._run.model, self._mixing_sets)

    @property
    def _has_only_mixing_sets(self) -> bool:
        return 0 < len(self._mixing_sets) == len(self._run.model.row_scales)


def _size(mixing_sets: list[MixingSet]) -> int:
    """The scenarios above the quantiles, over all rows."""
    return sum(len(mixing.scenarios) for mixing in mixing_sets)
