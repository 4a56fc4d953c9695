"""Step 2 of Benders decomposition, with the bunches and the multicuts of section 2.5 of the thesis.

The scenarios are split into bunches B_1, ..., B_L, and each bunch is solved in one call (2.5.1). That saves
the cost of starting a solver. Each scenario k gives a cut Q_k(u) >= intercept_k + slope_k @ u, and the
master gets their weighted sum for each group g of scenarios:

    theta_g >= sum_{k in g} p_k (intercept_k + slope_k @ x).

With one group this is (2.3.7) and (2.5.3). With a group for each scenario it is the multicut (2.5.6).

We depart from the thesis in three ways.

- Any number of groups between those two is allowed, and the groups need not be the bunches.
- A bunch's objective in (2.5.1) holds the probabilities. With p_k = 1 / K its multipliers then drown in the
  solver's tolerance. So a bunch is solved with equal weights, and the probabilities enter here.
- (2.5.2) adds up a bunch's feasibility cuts. We keep them apart, which is stronger, and take the deepest.

Each bunch is summed where it is solved, and the sums are added in a fixed order. So the number of workers
cannot change the answer.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from thesis_lib.algorithms.protocols import FEASIBILITY, Array, Cuts, Evaluation, Indices, RecourseValues

# Of the feasibility cuts of one pass, only the deepest few are worth a row of the master.
FEASIBILITY_CUTS = 20


class Bunch(NamedTuple):
    """Scenarios that are solved in one call, with the probability and the group of each."""

    scenarios: Indices
    probabilities: Array
    groups: Indices


class BunchSum(NamedTuple):
    """A bunch's share of the expected recourse and of each group's cut.

    incomplete: the groups with a scenario that has no finite value. They get no optimality cut.
    feasibility: a cut for each of the `infeasible` scenarios.
    """

    value: float
    optimality: Cuts
    incomplete: Indices
    feasibility: Cuts
    infeasible: Indices
    unbounded: Indices


def runs(count: int, size: int) -> list[slice]:
    """The positions up to `count` in consecutive runs of `size`. The last may be shorter."""
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def equal_groups(count: int, groups: int) -> Indices:
    """The group of each of `count` scenarios, for consecutive groups of nearly equal size."""
    return np.arange(count) * min(groups, count) // count


def bunches(scenarios: Indices, probabilities: Array, groups: Indices, size: int) -> list[Bunch]:
    """B_1, ..., B_L, of `size` scenarios each."""
    return [Bunch(scenarios[run], probabilities[run], groups[run]) for run in runs(len(scenarios), size)]


def bunch_sum(bunch: Bunch, answer: RecourseValues, x: Array) -> BunchSum:
    """Sum an oracle's answer at x. Once a scenario is infeasible, others may be left unsolved, as NaN."""
    values, slopes = answer.values, answer.slopes
    intercepts = values - slopes @ x if answer.intercepts is None else answer.intercepts
    is_finite = np.isfinite(values)
    solved = slice(None) if is_finite.all() else is_finite
    p = bunch.probabilities[solved]
    cuts = Cuts(bunch.groups[solved], intercepts[solved], slopes[solved])

    failed = np.flatnonzero(values == np.inf)
    feasibility = Cuts(np.full(len(failed), FEASIBILITY), intercepts[failed], slopes[failed])
    deepest = _deepest(feasibility, x)
    return BunchSum(
        value=float(p @ values[solved]),
        optimality=_by_group(cuts, p),
        incomplete=bunch.groups[~is_finite],
        feasibility=feasibility[deepest],
        infeasible=bunch.scenarios[failed[deepest]],
        unbounded=bunch.scenarios[values == -np.inf],
    )


def evaluation(sums: Sequence[BunchSum], x: Array) -> Evaluation:
    """The outcome of Step 2, from the sums of all bunches."""
    cuts = Cuts.joined([part.optimality for part in sums])
    cuts = _by_group(cuts, np.ones(len(cuts)))
    cuts = cuts[~np.isin(cuts.groups, np.concatenate([part.incomplete for part in sums]))]

    infeasible = np.concatenate([part.infeasible for part in sums])
    if len(infeasible):  # Step 2A
        feasibility = Cuts.joined([part.feasibility for part in sums])
        deepest = _deepest(feasibility, x)
        return Evaluation(np.inf, cuts + feasibility[deepest], tuple(infeasible[deepest].tolist()))
    unbounded = np.concatenate([part.unbounded for part in sums])
    if len(unbounded):
        return Evaluation(-np.inf, cuts, (int(unbounded[0]),))
    return Evaluation(sum(part.value for part in sums), cuts)  # Step 2B


def _by_group(cuts: Cuts, weights: Array) -> Cuts:
    """One cut for each group that occurs: the weighted sum of its cuts."""
    if (cuts.groups[1:] < cuts.groups[:-1]).any():
        order = np.argsort(cuts.groups, kind="stable")
        cuts, weights = cuts[order], weights[order]
    starts = np.flatnonzero(np.diff(cuts.groups, prepend=-1))
    intercepts = np.add.reduceat(weights * cuts.intercepts, starts)
    return Cuts(cuts.groups[starts], intercepts, np.add.reduceat(weights[:, None] * cuts.slopes, starts))


def _deepest(cuts: Cuts, x: Array) -> Indices:
    """The cuts whose half-spaces are furthest from x. Of equally deep ones, the first are taken."""
    depth = cuts.at(x) / np.maximum(np.linalg.norm(cuts.slopes, axis=1), 1e-12)
    return np.argsort(-depth, kind="stable")[:FEASIBILITY_CUTS]
