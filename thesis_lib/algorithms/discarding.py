"""The discarding part of Pool & Discard (Kůdela 2019, section 4.3.2).

A solution may violate k of the S scenarios. Only the removal of a support scenario (Definition 4.2.8) can
improve the objective, and pooling has already collected those.

    Step 0.  Pool, which gives x* and the pool I*. Choose gamma > 0 and k, and let I_p be empty.
    Repeat k times:
    Step 1.  Find the support scenarios I_r in I*, by their multipliers: mu_i > gamma.
    Step 2.  For each i_r in I_r, solve the problem without I_p and i_r, by pooling from I* \\ {i_r}.  (4.3.3)
             Call its optimal value v_r.
    Step 3.  Take the i* with the least v_r. Its solution is the new x*, and i* joins I_p.

This greedy choice is a heuristic: the best k scenarios to remove need not contain the best single one. But
Theorem 4.2.12 holds for any removal algorithm (Definition 4.2.10). So the loop, `removals`, leaves the choice
to a `RemovalRule`, which may be the user's own. The thesis's choice is `best_trial`.

Where this departs from the thesis:

- gamma is a share of the largest multiplier, so that it does not depend on the objective's unit.
- Step 2 does not pool every trial to its end. A trial's value on the pool is a lower bound on its v_r, so
  only the trial with the lowest bound is pooled further. Once that one holds in all scenarios, no other can
  beat it, and i* is the same as in the thesis. `solve(tuned=False)` starts without such bounds.
- The trials share one pool, so that each profits from the cuts that the others have found.
- k is a `Budget`, in which scenarios may have probabilities or belong to groups. Step 3 then compares the
  gains per weight.
- A rule may remove several scenarios at once. With repeated data, no single removal gains anything.
- Greedy removal does not ensure Assumption 4.2.11, that x* violates every removed scenario. `violated` finds
  those for which it does, and only they count as discarded.

The thesis may also end the loop once an estimate of the violation reaches a threshold. `removals` is a
generator, so its caller does that by asking for no more.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Protocol, Self, TypeVar

import numpy as np

from thesis_lib.algorithms.pooling import Pooling, RelaxedSolution


class Budget(Protocol):
    """What may still be removed. The thesis's budget is k scenarios, each with the weight 1."""

    @property
    def weights(self) -> np.ndarray:
        """What the removal of each scenario costs."""

    def affordable(self, candidates: np.ndarray) -> np.ndarray:
        """The candidates that fit, each on its own."""

    def after(self, removed: Sequence[int]) -> Self:
        """What is left once these scenarios are removed."""


AnyPool = TypeVar("AnyPool", bound=Pooling)
AnyBudget = TypeVar("AnyBudget", bound=Budget)

Removal = tuple[list[int], RelaxedSolution]  # Scenarios, and the solution without them.
# Given the pool, x*, the support scenarios that may go and what is left to spend: what to remove, or None.
RemovalRule = Callable[[AnyPool, RelaxedSolution, np.ndarray, AnyBudget], Removal | None]
# A lower bound on each v_r, and a function that solves trial r on the present pool.
Trials = tuple[np.ndarray, Callable[[int], RelaxedSolution]]


def removals(
    pool: AnyPool,
    incumbent: RelaxedSolution,
    budget: AnyBudget,
    rule: RemovalRule[AnyPool, AnyBudget],
    gamma: float,
) -> Iterator[Removal]:
    """Each removal in turn, until the budget is spent or the rule finds none. `incumbent` is x* of step 0."""
    budget = budget.after(pool.removed)
    while incumbent.status == "optimal" and len(pool.removed) < len(pool.kept) - 1:
        candidates = budget.affordable(support(pool, incumbent, gamma))  # Step 1
        removal = rule(pool, incumbent, candidates, budget) if len(candidates) else None  # Step 2
        if removal is None:
            return
        scenarios, incumbent = removal  # Step 3
        pool.remove(scenarios, incumbent)
        budget = budget.after(scenarios)
        yield removal


def support(pool: Pooling, outcome: RelaxedSolution, gamma: float) -> np.ndarray:
    """Step 1: the scenarios I_r that have a binding cut, the one with the largest multiplier first."""
    if outcome.support is None:
        ranked = pool.relaxation.cuts.scenarios[binding_cuts(outcome.multipliers, gamma)]
        outcome.support = np.array(list(dict.fromkeys(ranked.tolist())), np.int64)
    return outcome.support


def binding_cuts(mu: np.ndarray, gamma: float) -> np.ndarray:
    """The places at which mu exceeds gamma times its largest entry. The largest, then the earliest, lead."""
    places = mu.nonzero()[0]
    ranked = places[(-mu[places]).argsort(kind="stable")]
    return ranked[mu[ranked] > gamma * mu[ranked[0]]] if len(ranked) else ranked


def best_trial(
    pool: Pooling,
    incumbent: RelaxedSolution,
    candidates: np.ndarray,
    weights: np.ndarray,
    start_trials: Callable[[float], Trials] | None = None,
) -> tuple[int, RelaxedSolution]:
    """Step 2, and the choice of step 3: the candidate i* that gains most per weight, and its solution.

    `start_trials` is a quick way to bound all trials at once. It is given the difference within which two
    values tie. A tie goes to the earlier candidate.
    """
    pool.tick()
    tie = 1e-12 * max(abs(incumbent.value), 1e-3)
    bounds, solve_trial = start_trials(tie) if start_trials else _without_bounds(pool, candidates)
    weights = np.maximum(weights, 1e-12)
    gains = (incumbent.value - bounds) / weights  # Each is an upper bound until its trial is finished.
    trials: dict[int, RelaxedSolution] = {}
    finished = set()
    while True:
        r = int((gains >= gains[gains.argmax()] - tie).argmax())
        scenario = int(candidates[r])
        if r in finished:
            pool.relaxation.concentrate(trials[r])
            return scenario, trials[r]
        if r not in trials:
            trials[r] = solve_trial(r)
        elif tighter := _pooled_further(pool, trials[r], scenario):
            trials[r] = tighter
        else:
            finished.add(r)
        gains[r] = (incumbent.value - trials[r].value) / weights[r]


def violated(slacks: np.ndarray, removed: list[int], delta: float) -> list[int]:
    """The removed scenarios that meet Assumption 4.2.11, given each scenario's slack s_i at x*.

    The others can be put back without changing x*. A violated scenario must be worse than every kept one, so
    that a solver's noise does not tell two equal scenarios apart.
    """
    level = delta + np.delete(slacks, removed).max(initial=0.0)
    return [scenario for scenario in removed if slacks[scenario] > level]


def _without_bounds(pool: Pooling, candidates: np.ndarray) -> Trials:
    return np.full(len(candidates), -np.inf), lambda r: pool.relaxation.solve(candidates[r])


def _pooled_further(pool: Pooling, trial: RelaxedSolution, without: int) -> RelaxedSolution | None:
    """The trial (4.3.3) on more cuts, or None if it holds in all the other scenarios."""
    if trial.cuts < len(pool.relaxation.cuts):  # Other trials have pooled more since.
        return pool.relaxation.solve(without, trial)
    return pool.iterate(trial, without)
