"""Checkpoints and saved results."""

import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import thesis_lib as tl
from tests.two_stage.random_models import RandomModel
from thesis_lib._engine.two_stage import checkpoint
from thesis_lib._engine.two_stage.oracles.passes import ScenarioPass
from thesis_lib.studies import examples

KILLED_IN_THE_FIFTH_PASS = """
import os, signal, sys
from thesis_lib.studies import examples
from thesis_lib._base import checkpoint_file

def kill(step):
    if step.iteration == 5:
        os.kill(os.getpid(), signal.SIGKILL)

checkpoint_file.WRITING_SHARE = 1.0
examples.example_1(40).solve("level", checkpoint=sys.argv[1], callback=kill)
"""


def assert_same_steps(one, other):
    pd.testing.assert_frame_equal(
        *(r.history.drop(columns="seconds") for r in (one, other)), check_exact=True
    )


@pytest.fixture
def passes(monkeypatch):
    """The points at which scenarios were really solved."""
    points, evaluate = [], ScenarioPass.evaluate

    def counted(self, proposal):
        points.append(proposal.x)
        return evaluate(self, proposal)

    monkeypatch.setattr(ScenarioPass, "evaluate", counted)
    return points


def test_a_killed_solve_continues_to_the_same_answer(tmp_path, passes):
    path = tmp_path / "cuts.json"
    killed = subprocess.run(
        [sys.executable, "-c", KILLED_IN_THE_FIFTH_PASS, path], cwd=Path(__file__).parents[3]
    )
    assert killed.returncode == -signal.SIGKILL
    resumed = examples.example_1(40).solve("level", checkpoint=path)
    assert len(passes) == resumed.iterations - 4
    assert_same_steps(resumed, examples.example_1(40).solve("level"))


@pytest.mark.parametrize("retracing", [10.0, 0.0])
@pytest.mark.parametrize("method", ["auto", "benders", "trust_region"])
@pytest.mark.parametrize("kind", ["linear", "cone"])
def test_any_method_resumes(tmp_path, monkeypatch, kind, method, retracing):
    monkeypatch.setattr(checkpoint, "RETRACING_SECONDS", retracing)
    model, path = RandomModel(kind, 3, complete=False, count=12), tmp_path / "cuts.json"
    assert model.problem().solve(method, checkpoint=path, iteration_limit=2).status == "iteration_limit"
    resumed = model.problem().solve(method, checkpoint=path)
    assert resumed.status == "optimal" and "first 2 iterations" in resumed.notes[0]
    assert resumed.objective == pytest.approx(model.extensive_form()[1], rel=2e-6, abs=2e-6)


def test_a_short_call_does_not_lose_what_the_checkpoint_knows(tmp_path, passes):
    problem, path = examples.example_1(10), tmp_path / "cuts.json"
    whole = problem.solve("benders", checkpoint=path)
    assert problem.solve("benders", checkpoint=path, iteration_limit=1).objective == whole.objective
    assert_same_steps(problem.solve("benders", checkpoint=path), whole)
    assert len(passes) == whole.iterations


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
