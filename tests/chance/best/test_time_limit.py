"""Under a time limit, "auto" proves what "big_m" proves, whatever the kind of model."""

from itertools import combinations, permutations

import cvxpy as cp
import numpy as np
import pytest

import thesis_lib as tl


def network_design(nodes, trips, count, seed):
    """Links to build, so that the loads of all trips can be routed once they are known. Synthetic."""
    rng = np.random.default_rng(seed)
    links = list(permutations(range(nodes), 2))
    leaves = np.zeros((nodes, len(links)))
    for link, (start, end) in enumerate(links):
        leaves[start, link], leaves[end, link] = 1, -1
    ends = leaves[:, rng.choice(len(links), trips, replace=False)]
    cost, room = rng.integers(10, 60, len(links)), rng.integers(5, 40, len(links))
    built, load = cp.Variable(len(links), boolean=True), cp.Parameter(trips)
    flow = cp.Variable((len(links), trips), nonneg=True)
    rows = [leaves @ flow == ends @ cp.diag(load), cp.sum(flow, axis=1) <= cp.multiply(room, built)]
    loads = rng.integers(2, 20, (count, trips))
    return tl.ChanceProblem(cp.Minimize(cost @ built), [], rows, {load: loads}, recourse=[flow])


def test_a_model_with_recourse_is_proven():
    """A default solve leaves a gap here. "big_m" proves the same value."""
    result = network_design(7, 8, 16, seed=2).solve("auto", discard=1, time_limit=600)
    assert (result.status, result.objective, result.gap) == ("optimal", pytest.approx(276), 0.0)


def test_a_random_objective_is_proven_on_all_its_scenarios():
    """A default solve lets a part of these scenarios stand for the objective, and has no bound."""
    needs = np.random.default_rng(0).uniform(0, 10, (130, 12))
    stock, need = cp.Variable(12), cp.Parameter(12)
    waste = cp.Minimize(cp.sum(cp.abs(stock - need)))
    problem = tl.ChanceProblem(waste, [], [stock[:2] >= need[:2]], {need: needs})

    def cost_without(removed):
        levels = np.append(np.delete(needs[:, :2], removed, axis=0).max(axis=0), np.median(needs[:, 2:], 0))
        return np.abs(levels - needs).sum(axis=1).mean()

    result = problem.solve("auto", discard=2, time_limit=600)
    best = min(map(cost_without, combinations(range(130), 2)))
    assert (result.status, result.objective, result.gap) == ("optimal", pytest.approx(best), 0.0)
