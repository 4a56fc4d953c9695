"""Good first points for the Benders loop. They are guesses: no bound rests on them.

The relaxation is attacked by the Frank-Wolfe method on small batches of scenarios. Each step moves towards
the plan that builds, at each site, the size whose knapsack gain most exceeds its cost.
"""

from functools import partial

import numpy as np

from thesis_lib._base.clock import Clock
from thesis_lib._base.progress import Progress
from thesis_lib._base.threads import in_order
from thesis_lib.algorithms.protocols import Array
from thesis_lib.studies.waste.instance import Instance
from thesis_lib.studies.waste.oracle import FlowOracle

STEPS, STEP_LENGTH = 20, 0.22
MEMORY = 0.7  # the weight of earlier batches in the gradient
_GOLDEN = (np.sqrt(5) - 1) / 2


def relaxed_guess(
    instance: Instance, oracle: FlowOracle, workers: int, clock: Clock, progress: bool = False
) -> Array:
    """A fractional d near the optimum of the relaxation, from about a third of a pass if there are many."""
    costs, cumulated = instance.stations["cost"].to_numpy(float), np.cumsum(instance.weights)
    batch = int(np.clip(len(cumulated) // (3 * STEPS), 4, 16))
    share = np.zeros((len(instance.sites), len(costs)))
    gradient = np.zeros(share.shape)
    with Progress("Finding a start", "steps", STEPS, show=progress) as bar:
        for step in range(STEPS):
            bar.count = step
            if clock.remaining == 0:
                break
            draws = (np.arange(batch) + (step + 1) * _GOLDEN % 1) / batch
            scenarios, counts = np.unique(np.searchsorted(cumulated, draws), return_counts=True)
            answers = in_order(partial(oracle.solve, share.ravel()), list(scenarios[:, None]), workers)
            slope = np.average([answer.slopes[0] for answer in answers], axis=0, weights=counts)
            gradient = MEMORY * gradient + costs + slope.reshape(share.shape)
            share *= 1 - STEP_LENGTH
            share[np.arange(len(share)), gradient.argmin(axis=1)] += STEP_LENGTH * (gradient.min(axis=1) < 0)
            share = _without_crumbs(share)
    return share.ravel()


def rounded(x: Array, sizes: Array) -> Array:
    """Open the sites that are more than half open, each with the size nearest to its mixture of sizes.

    At a city, a small share of a large station stands for a whole smaller one. So any other site gets the
    largest size that its shares add up to, if there is one.
    """
    share = x.reshape(-1, len(sizes))
    is_open, capacity = share.sum(axis=1) > 0.5, share @ sizes
    mixture = capacity[is_open] / share[is_open].sum(axis=1)
    whole = np.zeros(share.shape)
    whole[is_open, np.abs(mixture[:, None] - sizes).argmin(axis=1)] = 1
    fitting = np.where(sizes <= capacity[:, None], sizes, 0.0)
    is_smaller = ~is_open & fitting.any(axis=1)
    whole[is_smaller, fitting[is_smaller].argmax(axis=1)] = 1
    return whole.ravel()


def _without_crumbs(share: Array) -> Array:
    """Hand small shares to the site's other sizes, because every share slows the flow solver."""
    kept = np.where(share < STEP_LENGTH / 2, 0.0, share)
    return kept * (share.sum(axis=1) / np.maximum(kept.sum(axis=1), 1e-9))[:, None]
