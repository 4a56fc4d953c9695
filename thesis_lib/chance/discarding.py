"""Greedy discarding (Kůdela 2019, section 4.3.2): the one loop behind every variant.

Removing a scenario can improve the objective only if it supports the solution. Each step tries the removal of
each support scenario and keeps the best. This is a heuristic: the best k to remove need not contain the best
one.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from thesis_lib.chance.pooling import Pool
from thesis_lib.chance.relaxations import Outcome
from thesis_lib.chance.slacks import Slacks
from thesis_lib.solvers.cones import Array


@dataclass(frozen=True, slots=True)
class Step:
    """The solution after a removal. The first step is pooling alone, and has the scenario -1."""

    scenario: int
    z: Array | None  # None while the problem is infeasible, or once it is unbounded.
    support: np.ndarray
    violation: float  # On the validation scenarios, or NaN.
    seconds: float


@dataclass
class Path:
    """All that a solve has found so far. Steps are only appended, so it is whole at any interruption."""

    steps: list[Step] = field(default_factory=list)
    removed: list[int] = field(default_factory=list)
    status: str = "optimal"
    message: str = ""


def greedy_removals(pool: Pool, incumbent: Outcome) -> Iterator[tuple[int, Outcome]]:
    """Each scenario removed, with the solution after it, until no removal can help."""
    while incumbent.status == "optimal" and np.count_nonzero(pool.kept) > 1:
        support = pool.support(incumbent)  # Step 1
        if not len(support):
            return
        scenario, incumbent = pool.best_trial(incumbent, support)  # Step 2
        if incumbent.status == "optimal":
            pool.remove(scenario, incumbent)  # Step 3
        yield scenario, incumbent


def discard(
    pool: Pool,
    incumbent: Outcome,
    path: Path,
    count: int,
    step_of: Callable[[int, Outcome], Step],
    highest_violation: float,
) -> None:
    """Extend the path until `count` scenarios are removed, or the next step is violated too often."""
    removals = greedy_removals(pool, incumbent)
    while len(path.removed) < count and (removal := next(removals, None)):
        step = step_of(*removal)
        if step.violation > highest_violation:
            return
        path.steps.append(step)
        path.removed.append(step.scenario)
        if step.z is None:
            path.status = "unbounded"
            path.message = f"The objective is unbounded once scenario {step.scenario} is removed."


def still_violated(slacks: Slacks, z: Array, removed: list[int], delta: float) -> list[int]:
    """The removed scenarios that the solution does violate, as Assumption 4.2.11 wants of them all.

    The others can be put back without changing the solution. A scenario counts as violated only if it is
    worse than every kept one, so that a solver's noise does not tell twins apart.
    """
    if not removed:
        return []
    scan = slacks.scan(z, slacks.count)
    worst = scan.slacks.max(axis=1)
    level = delta + np.delete(worst, removed).max(initial=0.0)
    return [scenario for scenario in removed if worst[scenario] > level]
