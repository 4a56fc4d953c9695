"""Local searches, which find the better removals that greedy removal misses.

An *exchange* puts some removed scenarios back and removes others in their place. *Annealing* removes a few
tight scenarios beyond the budget, solves, and takes those that this solution violates most as the next
removal, even at a small loss. Each finds removals that the other does not. The random numbers are seeded.

With integer variables, an integer program for each removal would cost too much, so the integers are moved. A
move raises or lowers one integer by 1, or raises one and lowers another. If all variables are integer,
counting the violated scenarios judges every move at once, and a tabu search follows the best ones. Otherwise
a move is judged by discarding anew with the integers fixed.
"""

import numpy as np
import scipy.sparse as sp

from thesis_lib._base.ranking import largest
from thesis_lib._engine.chance.best.search_state import NOISE, RemovalSearch
from thesis_lib._engine.chance.options import ROUNDING, RemovalBudget
from thesis_lib._engine.chance.pool import Pool
from thesis_lib._engine.chance.removal_rules import Batches
from thesis_lib._engine.chance.removing import PoolRule, removals
from thesis_lib._engine.chance.scaled_model import ScaledModel
from thesis_lib._engine.solvers.cones import Array, rows_of
from thesis_lib.algorithms.pooling import RelaxedSolution

_TEMPERATURE = 0.03  # The usual loss that a move may make, as a share of the gap.
_MOST_MOVES = 2000  # Beyond so many, each round draws its own.
_PATIENCE = 25  # Steps of a search without a gain, for each integer.


class RandomSearch:
    """On the run's own pool, or on one with the integers fixed. Each gain goes to the search."""

    def __init__(self, search: RemovalSearch, pool: Pool, rule: PoolRule | None = None) -> None:
        """`rule` spends the budget after each move. By default it removes batches."""
        self._search, self._pool, self._rule = search, pool, rule or Batches()
        self._random = np.random.default_rng(0)

    def exchange(self, patience: int) -> None:
        """Exchange scenarios of the search's answer, until so many tries in a row have gained nothing."""
        search, failures = self._search, 0
        while search.run.path.status == "optimal" and failures < patience:
            value, removed = search.value, search.run.discarded()
            if not removed:
                return
            back = self._to_put_back(removed, failures)
            start = self._pool.solve(np.setdiff1d(removed, back))
            self._refill(self._discard(start, search.budget.sparing(back)))
            failures = 0 if search.value < value else failures + 1
            search.check()

    def anneal(self, removed: list[int], patience: int) -> None:
        """Move on from this removal, until so many moves in a row have not beaten the best one."""
        search, pool = self._search, self._pool
        best = current = self.descend(removed)
        removed, failures = pool.removed, 0
        support = pool.support(current) if current.status == "optimal" else ()
        while len(support) and failures < patience and not search.is_within():
            following = self.descend(self._next_removal(current, removed, len(support)))
            failures += 1
            gap = min(search.value - search.bound, abs(search.value))
            loss = _TEMPERATURE * max(gap, 0.0) * self._random.exponential()
            if following.status == "optimal" and following.value < current.value + loss:
                current, removed, support = following, pool.removed, pool.support(following)
                if pool.gains(best, current):
                    best, failures = current, 0

    def descend(self, removed: list[int] | np.ndarray) -> RelaxedSolution:
        """Solve without these scenarios, and spend what is left of the budget."""
        search, pool = self._search, self._pool
        effort = pool.effort
        outcome = self._refill(pool.solve(removed))
        search.spend(0.0 if pool is search.run.pool else pool.effort - effort)
        return outcome

    def _refill(self, outcome: RelaxedSolution) -> RelaxedSolution:
        """Put back the removed scenarios that hold after all, and remove others while that gains."""
        search, pool = self._search, self._pool
        while outcome.status == "optimal":
            violated = search.run.violated(outcome.z, pool.removed)
            before = pool.solve(violated) if len(violated) < len(pool.removed) else outcome
            outcome = self._discard(before, search.budget)
            if not pool.gains(before, outcome):
                break
        if outcome.status == "unbounded":
            search.attempt(pool.removed)
        elif outcome.status == "optimal" and pool is search.run.pool:
            search.offer(pool.removed, outcome)
        elif outcome.status == "optimal":
            search.adopt(outcome.z, pool.removed)
        return outcome

    def _to_put_back(self, removed: list[int], failures: int) -> np.ndarray:
        """Some of the scenarios that one row violates least. Failures make the exchanges larger."""
        slacks = self._search.run.slacks
        violations = slacks.scan(self._search.point, slacks.count).slacks[removed]
        row = violations[self._random.integers(len(removed))].argmax()
        order = np.argsort(violations[:, row], kind="stable")
        order = order[violations[order, row] > 0]
        size = min(int(2 ** self._random.uniform(0, 1 + failures / 6)), len(order) // 2 + 1)
        nearest = np.array(removed)[order[: 2 * size + failures // 4]]
        return self._random.choice(nearest, min(size, len(nearest)), replace=False)

    def _next_removal(self, current: RelaxedSolution, removed: list[int], support: int) -> np.ndarray:
        """The scenarios that are violated most once a few more are removed than the budget allows."""
        search, budget = self._search, self._search.budget
        extra = int(2 ** self._random.uniform(0, np.log2(4 + len(removed) / 6)))
        worst = search.slacks_at(current.z).max(axis=1)
        worst[removed] = -np.inf
        tightest = budget.affordable(np.argsort(-worst, kind="stable"))[: support + extra]
        beyond = self._random.choice(tightest, min(extra, len(tightest)), replace=False)
        outcome = self._pool.solve([*removed, *beyond])
        if outcome.status == "unbounded":  # It shows no way, so the scenarios to put back are drawn.
            return budget.fill(self._pool.kept * -1.0 + self._random.random(len(worst)))
        return budget.fill(search.slacks_at(outcome.z).max(axis=1))

    def _discard(self, start: RelaxedSolution, budget: RemovalBudget) -> RelaxedSolution:
        """The solution once the budget is spent, or the rule finds nothing more to remove."""
        pool, last = self._pool, start
        for _, outcome in removals(pool, start, budget, self._rule):
            last = outcome
        if last.status == "optimal" and len(budget.after(pool.removed).affordable(pool.support(last))):
            return pool.solve(pool.removed)  # The rule's vain trials have changed the cuts that `last` names.
        return last


def improve_integers(search: RemovalSearch) -> None:
    moves = _Moves(search.model)
    if search.model.is_linear and search.model.integer.all():
        _tabu_search(search, moves)
    else:
        _descend(search, moves)


class _Moves:
    """The moves that keep those linear constraints of the base that hold only integers."""

    def __init__(self, model: ScaledModel) -> None:
        self.random, self._width = np.random.default_rng(0), len(model.cost)
        self.whole, base = np.flatnonzero(model.integer), model.base_program()
        A, is_equation = sp.csr_array(base.A), rows_of(base.cones, "zero")
        is_pure = abs(A) @ ~model.integer == 0
        upper = np.flatnonzero(is_pure & (is_equation | rows_of(base.cones, "nonneg")))
        lower = np.flatnonzero(is_pure & is_equation)
        self._A = sp.vstack([A[upper], -A[lower]], format="csr")
        self._b = np.append(base.b[upper], -base.b[lower])
        self._is_listed = (len(self.whole) + 1) ** 2 <= _MOST_MOVES
        self._moves = (
            self._matrix(*np.divmod(np.arange((len(self.whole) + 1) ** 2), len(self.whole) + 1))
            if self._is_listed
            else None
        )

    def at(self, z: Array) -> sp.csr_array:
        """A row for each move, in the units of z."""
        moves = self._moves
        if moves is None:
            moves = self._matrix(*self.random.integers(len(self.whole) + 1, size=(2, _MOST_MOVES)))
        room = self._b - self._A @ z + 1e-10 * (abs(self._A) @ np.abs(z) + np.abs(self._b))
        changes = sp.coo_array(moves @ self._A.T)
        is_barred = np.bincount(changes.row, changes.data > room[changes.col], moves.shape[0]) > 0
        return moves[np.flatnonzero(~is_barred)]

    def _matrix(self, raised: np.ndarray, lowered: np.ndarray) -> sp.csr_array:
        """The number after the last integer's stands for none."""
        count, is_move = len(self.whole), raised != lowered
        entries = (np.ones(count), (np.arange(count), self.whole))
        single = sp.csr_array(entries, shape=(count + 1, self._width))
        return single[raised[is_move]] - single[lowered[is_move]]


def _tabu_search(search: RemovalSearch, moves: _Moves) -> None:
    """Take the cheapest feasible move that changes no variable changed lately, even if it loses."""
    cost, z = search.model.cost, search.point
    free_from, counter = np.zeros(len(z)), _ViolationCounter(search, z)
    step = last_gain = 0
    while (step := step + 1) < last_gain + 2 * _PATIENCE * len(z) and not search.is_within():
        candidates = moves.at(z)
        values = cost @ z + candidates @ cost
        is_open = (abs(candidates) @ (free_from > step) == 0) | (values < search.level(0.0))
        allowed = np.flatnonzero(is_open)
        allowed = allowed[counter.fits(z, candidates[allowed])]
        if not len(allowed):
            continue
        best = allowed[values[allowed].argmin()]
        move = candidates[[best]].toarray()[0]
        free_from[move != 0] = (
            step + 2 + moves.random.integers(min(len(z) // 3, 10) + 1, size=(move != 0).sum())
        )
        z = z + move
        if values[best] < search.level(0.0):
            if search.adopt(z):
                last_gain = step
            else:  # It violates rows that the counter had left out.
                counter, z = _ViolationCounter(search, z), z - move


class _ViolationCounter:
    """Tells which points violate few enough scenarios, by the rows that are tightest at z."""

    def __init__(self, search: RemovalSearch, z: Array) -> None:
        self._search, budget, slacks = search, search.budget, search.slacks_at(z)
        places = np.sort(largest(slacks.ravel(), 6 * search.budget.most_removals + 200))
        scenarios, rows = np.divmod(places[slacks.ravel()[places] > -np.inf], slacks.shape[1])
        program, heads = search.model.program_on(scenarios, rows)
        self._slopes, self._sides = sp.csr_array(program.A)[heads].toarray(), program.b[heads]
        distinct, self._starts = np.unique(scenarios, return_index=True)
        weights = np.where(np.isin(distinct, budget.affordable(distinct)), budget.weights[distinct], 1e300)
        self._spending = weights[:, None] * (budget.groups[distinct, None] == np.arange(len(budget.limits)))

    def fits(self, z: Array, moves: sp.csr_array) -> np.ndarray:
        self._search.spend(7e-4 + 5e-9 * moves.shape[0] * len(self._sides))
        room = self._sides - self._slopes @ z + NOISE / 1000 * np.abs(self._sides)
        is_violated = moves @ self._slopes.T > room
        if len(self._starts) < len(room):
            is_violated = np.logical_or.reduceat(is_violated, self._starts, axis=1)
        return (is_violated @ self._spending <= self._search.budget.limits + ROUNDING).all(axis=1)


def _descend(search: RemovalSearch, moves: _Moves) -> None:
    """Judge all moves roughly, and the most promising ones with care. Go on from the best while it gains."""
    while not search.is_within():
        z, removed, before = search.point, search.run.path.removed, search.value
        _random_search_at(search, z).anneal(removed, _PATIENCE)
        points = z + moves.at(z).toarray()
        rough = []
        for point in moves.random.permutation(points)[:100]:
            rough.append((_random_search_at(search, point).descend(removed), point))
        feasible = [(outcome, point) for outcome, point in rough if outcome.status == "optimal"]
        for outcome, point in sorted(feasible, key=lambda pair: pair[0].value)[:5]:
            _random_search_at(search, point).anneal(
                search.budget.fill(search.slacks_at(outcome.z).max(axis=1)).tolist(), _PATIENCE
            )
        if search.value >= before:
            return


def _random_search_at(search: RemovalSearch, z: Array) -> RandomSearch:
    """A walk on the model with the integers fixed as in z."""
    whole = np.flatnonzero(search.model.integer)
    fixing = sp.coo_array((np.ones(len(whole)), (np.arange(len(whole)), whole)))
    search.spend(2e-3)
    fixed = search.model.with_base_rows(fixing, z[whole], "zero").continuous()
    return RandomSearch(search, search.run.new_pool(search.run.statement, fixed))
