"""A second stage given as a user's code."""

import cvxpy as cp
import numpy as np
import pytest

import thesis_lib as tl

DEMAND = np.linspace(1, 3, 50)


class Shortfall:
    """Q_k(x) = (demand_k - x)^2, and x may not exceed the demand by more than `room`."""

    scenario_count = len(DEMAND)

    def __init__(self, sign=1, room=np.inf, block_size=None):
        self.sign, self.room, self.block_size = sign, room, block_size

    def solve(self, x, scenarios):
        miss = x[0] - DEMAND[scenarios]
        fits = miss <= self.room + 1e-9
        slopes = np.where(fits, 2 * miss, 1.0)
        intercepts = np.where(fits, miss**2, miss - self.room) - slopes * x[0]
        parts = np.where(fits, miss**2, np.inf), slopes[:, None], intercepts
        return tl.RecourseValues(*(self.sign * part for part in parts))


def first_stage(sign=1):
    x = cp.Variable(name="x")
    return cp.Problem(cp.Minimize(x) if sign > 0 else cp.Maximize(-x))


@pytest.mark.parametrize("method", ["auto", "benders", "level"])
@pytest.mark.parametrize(("sign", "room", "block_size"), [(1, np.inf, None), (-1, np.inf, 7), (1, 0.2, 7)])
def test_an_oracle_gives_the_optimum(method, sign, room, block_size):
    result = tl.TwoStageProblem(first_stage(sign), Shortfall(sign, room, block_size)).solve(method)
    best = min(DEMAND.mean() - 0.5, 1 + room)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(sign * (best + np.mean((DEMAND - best) ** 2)), rel=2e-6)


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (lambda k: (np.zeros(k), np.zeros((k, 1))), "RecourseValues"),
        (lambda k: tl.RecourseValues(np.zeros(k), np.zeros(k)), "shape"),
        (lambda k: tl.RecourseValues(np.full(k, np.nan), np.zeros((k, 1))), "NaN"),
        (lambda k: tl.RecourseValues(np.full(k, np.inf), np.zeros((k, 1))), "intercepts"),
        (lambda k: tl.RecourseValues(np.zeros(k), np.zeros((k, 1)), np.ones(k)), "passes its value"),
    ],
)
def test_bad_answers_are_refused(answer, message):
    oracle = Shortfall()
    oracle.solve = lambda x, scenarios: answer(len(scenarios))
    with pytest.raises(tl.InputError, match=message):
        tl.TwoStageProblem(first_stage(), oracle).solve()


def test_what_an_oracle_cannot_do_is_explained():
    problem = tl.TwoStageProblem(first_stage(), Shortfall())
    for options in ({"method": "extensive"}, {"warm_start": "ev"}):
        with pytest.raises(tl.InputError, match="oracle"):
            problem.solve(**options)
