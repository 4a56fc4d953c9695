"""Checkpoints and saved results."""

import signal
import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import thesis_lib as tl
from tests.sampling import pairs
from tests.two_stage.random_models import RandomModel
from thesis_lib.studies import examples

# The clock moves on by a second in each pass and stands still otherwise, so each pass is saved.
KILLED_IN_THE_FIFTH_PASS = """
import os, signal, sys, time
from tests.two_stage.methods.test_checkpoints import Misses

now = 0.0
time.monotonic = lambda: now

def kill(step):
    global now
    now += 1
    if step.iteration == 5:
        os.kill(os.getpid(), signal.SIGKILL)

Misses().problem().solve("level", checkpoint=sys.argv[1], callback=kill)
"""


class Misses:
    """An oracle for the squared misses of two demands, which notes the points that it is asked about."""

    scenario_count = 10

    def __init__(self):
        self.demands, self.points = np.random.default_rng(0).uniform(1, 3, (10, 2)), []

    def solve(self, x, scenarios):
        self.points.append(tuple(x))
        misses = x - self.demands[scenarios]
        return tl.RecourseValues((misses**2).sum(axis=1), 2 * misses)

    def problem(self):
        return tl.TwoStageProblem(cp.Problem(cp.Minimize(cp.sum(cp.Variable(2, bounds=[0, 5])))), self)


def assert_same_steps(one, other):
    pd.testing.assert_frame_equal(
        *(r.history.drop(columns="seconds") for r in (one, other)), check_exact=True
    )


def test_a_killed_solve_continues_to_the_same_answer(tmp_path):
    path = tmp_path / "cuts.json"
    killed = subprocess.run(
        [sys.executable, "-c", KILLED_IN_THE_FIFTH_PASS, path], cwd=Path(__file__).parents[3]
    )
    assert killed.returncode == -signal.SIGKILL
    continued, unbroken = Misses(), Misses()
    resumed = continued.problem().solve("level", checkpoint=path)
    assert_same_steps(resumed, unbroken.problem().solve("level"))
    assert continued.points == unbroken.points[4:]


@pytest.mark.parametrize("seconds_a_step", [0, 60])
@pytest.mark.parametrize(("method", "kind"), pairs(["auto", "benders", "trust_region"], ["linear", "cone"]))
def test_any_method_resumes(tmp_path, let_seconds_pass, kind, method, seconds_a_step):
    """Where retracing the steps takes long, the remaining cuts go straight into the master."""
    model, path = RandomModel(kind, 3, complete=False, count=12), tmp_path / "cuts.json"
    assert model.problem().solve(method, checkpoint=path, iteration_limit=2).status == "iteration_limit"
    resumed = model.problem().solve(
        method, checkpoint=path, callback=lambda step: let_seconds_pass(seconds_a_step)
    )
    assert ("checkpoint" in set(resumed.history.phase)) == (seconds_a_step > 0)
    assert resumed.status == "optimal" and "first 2 iterations" in resumed.notes[0]
    assert resumed.objective == pytest.approx(model.extensive_form()[1], rel=2e-6, abs=2e-6)


def test_a_short_call_does_not_lose_what_the_checkpoint_knows(tmp_path):
    oracle = Misses()
    problem, path = oracle.problem(), tmp_path / "cuts.json"
    whole = problem.solve("benders", checkpoint=path)
    oracle.points.clear()
    assert problem.solve("benders", checkpoint=path, iteration_limit=1).objective == whole.objective
    assert_same_steps(problem.solve("benders", checkpoint=path), whole)
    assert set(oracle.points) <= {tuple(*whole.first_stage.values())}  # The answer is checked again.


def test_wrong_checkpoints_are_refused_and_left_alone(tmp_path):
    path = tmp_path / "cuts.json"
    examples.example_1(10).solve("benders", checkpoint=path, iteration_limit=2)
    content = path.read_bytes()
    with pytest.raises(tl.InputError, match="cuts.json belongs to a different problem"):
        examples.example_1(10, seed=1).solve("benders", checkpoint=path)
    with pytest.raises(tl.InputError, match="method='benders'"):
        examples.example_1(10).solve("level", checkpoint=path)
    assert path.read_bytes() == content
    path.write_bytes(content[:-40])
    with pytest.raises(tl.InputError, match="damaged"):
        examples.example_1(10).solve("benders", checkpoint=path)


@pytest.mark.parametrize("name", ["result.json", "result.csv"])
@pytest.mark.parametrize("options", [{}, {"time_limit": 0}])
def test_results_come_back_as_they_were_saved(tmp_path, name, options):
    saved = examples.example_1(5).solve("benders", **options)
    saved.save(tmp_path / name)
    loaded = tl.load_result(tmp_path / name)
    pd.testing.assert_frame_equal(loaded.history, saved.history)
    np.testing.assert_equal(vars(loaded) | {"history": None}, vars(saved) | {"history": None})
