from functools import partial

import cvxpy as cp
import numpy as np
import pytest

import thesis_lib as tl
from thesis_lib._base import memory
from thesis_lib.studies import examples, portfolio
from thesis_lib.studies.beam import Beam, RandomLoads

x, d = cp.Variable(nonneg=True), cp.Parameter()
PROBLEM = tl.TwoStageProblem(
    cp.Problem(cp.Minimize(x)), cp.Problem(cp.Minimize(3 * cp.pos(d - x))), {d: np.arange(5.0)}
)
DRAWS = [
    PROBLEM.sample,
    lambda count: PROBLEM.sample(count, sampler=lambda size, rng: {d: rng.random(size)}),
    PROBLEM.estimate,
    lambda count: PROBLEM.estimate(5, evaluation_size=count),
    examples.example_1,
    examples.example_2,
    lambda count: portfolio.sample_returns(30, count, 0),
    lambda count: RandomLoads().forces(Beam(), count, 0),
]


@pytest.mark.parametrize("draw", DRAWS)
@pytest.mark.parametrize("count", [10**12, 10**30])
def test_a_sample_beyond_memory_is_refused(draw, count):
    with pytest.raises(tl.InputError, match="memory"):
        draw(count)


@pytest.mark.parametrize("value", [1, 1.5])
def test_a_broadcast_array_beyond_memory_is_refused(value):
    first, second = cp.Problem(cp.Minimize(x)), cp.Problem(cp.Minimize(cp.pos(d - x)))
    for make in (
        partial(tl.TwoStageProblem, first, second),
        partial(tl.ChanceProblem, cp.Minimize(x), [], [x >= d]),
    ):
        make({d: np.broadcast_to(value, 10)})
        with pytest.raises(tl.InputError, match="number of scenarios.*memory"):
            make({d: np.broadcast_to(value, 10**12)})


def test_the_limit_of_a_container_counts(tmp_path, monkeypatch):
    """Two files stand in for those in which the operating system gives the limit."""
    (tmp_path / "limit").write_text("8000\n")
    (tmp_path / "none").write_text("max\n")
    monkeypatch.setattr(memory, "_CONTAINER_LIMITS", [tmp_path / "limit", tmp_path / "none"])
    assert memory.fitting_count("count", 100, 10) == 100
    with pytest.raises(tl.InputError, match="at most 100 fit"):
        memory.fitting_count("count", 101, 10)
