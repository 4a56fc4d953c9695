"""Repetitions of an experiment, here and on a Dask cluster; and the progress bar."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import thesis_lib as tl
from tests.report.test_report import defined
from thesis_lib._base import progress as _progress
from thesis_lib.report import Report

DRAW = """import os, time, numpy as np
def experiment(seed):
    time.sleep(0.2)
    return os.getpid(), np.random.default_rng(seed).random(2)
"""


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_repetitions_spread_over_the_cluster_and_share_the_cache(client, monkeypatch):
    monkeypatch.setenv("THESIS_LIB_SCHEDULER", client.scheduler.address)
    report, experiment, cases = Report("trial", "quick", 0), defined(DRAW), [(seed,) for seed in range(6)]
    with report.client:
        processes, draws = zip(*report.run_all(experiment, cases), strict=True)
    assert len(set(processes) - {os.getpid()}) == 2
    assert np.array_equal(draws, [np.random.default_rng(seed).random(2) for seed in range(6)])
    monkeypatch.delenv("THESIS_LIB_SCHEDULER")
    assert Report("trial", "quick", 0).run(experiment, 4)[0] == processes[4]


def test_a_worker_with_other_code_is_refused(client, monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "version", "3.0.0 here, and another on the workers")
    with pytest.raises(tl.InputError, match="different code"):
        Report("trial", "quick", 0, client=client).run_all(defined(DRAW), [(0,)])
    assert not (tmp_path / ".cache").exists()


def test_a_failure_keeps_the_repetitions_before_it(tmp_path):
    with pytest.raises(ZeroDivisionError):
        Report("trial", "quick", 0).run_all(defined("def experiment(n): return 1 / n"), [(2,), (1,), (0,)])
    assert len(list((tmp_path / ".cache" / "experiments").iterdir())) == 2


EDITING = """import sys, pathlib, thesis_lib as tl
from thesis_lib.report import Report
report = Report("trial", "quick", 0)
def chance(): print("chance"); return tl.ChanceProblem.__name__
def two_stage(): print("two_stage"); return tl.TwoStageProblem.__name__
report.run(chance), report.run(two_stage)
for name in sys.argv[1:]:
    with next(pathlib.Path("thesis_lib").rglob(name)).open("a") as file:
        file.write("PIVOT_TOLERANCE = 1e-3")
    report.run(chance), report.run(chance), report.run(two_stage)
"""


def test_an_edit_of_the_library_counts_where_it_is_used(tmp_path):
    """Only chance problems use the compiled simplex. Until Python loads it again, they are not stored."""

    def computed(*edited):
        return subprocess.check_output([sys.executable, "-c", EDITING, *edited], text=True).split()

    shutil.copytree(Path(tl.__file__).parent, "thesis_lib", ignore=shutil.ignore_patterns("*.nb?"))
    assert computed("simplex_kernel.py") == ["chance", "two_stage", "chance", "chance"]
    assert len(list((tmp_path / ".cache" / "experiments").iterdir())) == 2
    assert computed() == ["chance"]


def test_a_wrong_cluster_is_named(monkeypatch):
    with pytest.raises(tl.InputError, match="client must be"):
        Report("trial", "quick", 0, client=2)
    monkeypatch.setenv("THESIS_LIB_SCHEDULER", "nonsense://127.0.0.1")
    with pytest.raises(tl.InputError, match="THESIS_LIB_SCHEDULER"):
        Report("trial", "quick", 0)


def test_pool_and_discard_says_that_it_leaves_a_cluster_unused(client):
    x, r = cp.Variable(), cp.Parameter()
    result = tl.ChanceProblem(cp.Minimize(x), [], [r <= x], {r: [1, 2, 3]}).solve(discard=1, workers=client)
    assert result.objective == pytest.approx(2) and "local threads" in result.message


@pytest.mark.parametrize("progress", [True, False])
def test_the_bar_shows_during_a_long_first_pass(capsys, monkeypatch, progress):
    monkeypatch.delenv("THESIS_LIB_PROGRESS", raising=False)
    monkeypatch.setattr(_progress, "DELAY", 0.1)

    class Slow:
        scenario_count = 1

        def solve(self, x, scenarios):
            time.sleep(0.7)
            return tl.RecourseValues(np.zeros(1), np.zeros((1, 1)))

    tl.TwoStageProblem(cp.Problem(cp.Minimize(cp.Variable(nonneg=True))), Slow()).solve(progress=progress)
    assert ("Solving: 0 iterations" in capsys.readouterr().err) == progress
