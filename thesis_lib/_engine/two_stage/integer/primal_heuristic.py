"""Good decisions early, from the integer optima of a few scenarios that stand for all.

The first round takes the mean scenario. After that, two scenarios are alike if they cost about the same
under each decision tried so far. Each round groups the scenarios by these costs, solves the extensive form
of one from each group with the group's probability, and prices its decision on all scenarios. A rare and
dear scenario thus gets a group to itself, which a random sample would miss. Scenarios that a decision
cannot serve stay in all later rounds. No bound comes of this.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from thesis_lib._engine.model.program import Program
from thesis_lib._engine.two_stage.extensive import solve_whole
from thesis_lib._engine.two_stage.oracles.passes import scenario_values
from thesis_lib._engine.two_stage.search import Search
from thesis_lib.algorithms.protocols import Array, Indices
from thesis_lib.errors import SolverError

GROUPS = (1, 3, 5, 8, 12, 18)  # in each round
GAP, NODES = 1e-3, 200  # to which a round's program is solved
_UNSERVED = 3  # scenarios that are kept from each decision that cannot serve them


def primal_heuristic(program: Program, search: Search, patience: int = 2) -> None:
    """Offer decisions until `patience` rounds in a row bring no gain, or half of the time left has passed."""
    scenarios, active = program.scenarios, program.scenarios.possible
    probabilities, half = scenarios.probabilities[active], (search.clock.remaining or np.inf) / 2
    costs, unserved, tried = np.zeros((len(active), 0)), np.zeros(0, np.intp), {}
    idle = 0
    for groups in GROUPS:
        if groups == 1:
            smaller = scenarios.mean()
        else:
            chosen, weights = representatives(costs, probabilities, groups, unserved)
            smaller = scenarios.reweighted(active[chosen], weights)
        if (x := _optimum(program.with_scenarios(smaller), search)) is None:
            if groups == 1:
                continue
            return
        value, best = np.inf, search.upper
        if x.tobytes() not in tried:
            values = scenario_values(program, x, search, active)
            if (values == -np.inf).any():
                return
            tried[x.tobytes()] = value = program.cost(x) + float(probabilities @ values)
            search.offer(x, value)
            search.record("scouting", value, x)
            failed = np.flatnonzero(values == np.inf)
            unserved = np.union1d(unserved, failed[:: max(1, -(-len(failed) // _UNSERVED))])
            costs = np.column_stack(
                [costs, np.minimum(values, 2 * np.abs(values[values < np.inf]).max(initial=1))]
            )
        idle = 0 if best == np.inf or value < best - GAP * abs(best) else idle + 1
        is_late = (search.clock.remaining or np.inf) < half
        if search.incumbent is not None and (idle >= patience or is_late or groups >= len(active)):
            return
        search.check_limits()


def representatives(costs: Array, probabilities: Array, groups: int, kept: Indices) -> tuple[Indices, Array]:
    """A scenario from each group of similar rows of `costs`, besides those `kept`, and their probabilities.

    The groups are those of weighted k-means. Each new centre starts where it removes the largest error.
    """
    centres = np.average(costs, axis=0, weights=probabilities)[None]
    while True:
        for _ in range(5):
            labels = np.unique(_distances(costs, centres).argmin(axis=1), return_inverse=True)[1]
            members = probabilities * (labels == np.arange(labels.max() + 1)[:, None])
            centres = members @ costs / members.sum(axis=1, keepdims=True)
        errors = probabilities * _distances(costs, centres).min(axis=1)
        if (groups := groups - 1) <= 0 or not errors.any():
            break
        centres = np.vstack([centres, costs[errors.argmax()]])
    nearest = np.where(members.T > 0, _distances(costs, centres), np.inf).argmin(axis=0)
    chosen, owners = np.union1d(nearest, kept), nearest[labels]
    owners[chosen] = chosen
    return chosen, np.bincount(owners, probabilities)[chosen].astype(float)


def _distances(costs: Array, centres: Array) -> Array:
    return np.column_stack([((costs - centre) ** 2).sum(axis=1) for centre in centres])


def _optimum(program: Program, search: Search) -> Array | None:
    with search.auxiliary(replace(search.settings.auxiliary(), gap=GAP)) as own, suppress(SolverError):
        solve_whole(program, own, share=0.4, mip_max_nodes=NODES)
    return own.incumbent
