"""The solvers in a process that is not ours: a read-only install, a damaged cache, a fork."""

import os
import runpy
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import highspy
import numba
import numpy as np
import pytest

from thesis_lib._engine.solvers.highs import HighsModel

ROOT = Path(__file__).parents[2]
KERNEL = """
from thesis_lib._engine.solvers.kernels.compiling import kernel

@kernel()
def double(x):
    return 2 * x
"""
FORK = """
import multiprocessing
import numpy as np
from thesis_lib._engine.solvers.highs import HighsModel

def knapsack(**options):
    weights = np.random.default_rng(0).integers(1, 30, (6, 20))
    model = HighsModel(-weights[0], weights, 0, weights.sum(1) / 2, 0, 1, integer=np.ones(20), **options)
    assert model.solve() == "optimal"
    return model.objective

expected = knapsack(threads=4)
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert pool.apply_async(knapsack).get(timeout=60) == expected == knapsack()
"""
WITHOUT_COMPILER = """
import cvxpy as cp, numpy as np, pytest, thesis_lib as tl
from tests.studies.waste.conftest import arc_optimum, random_region
from thesis_lib.studies import examples, waste

problem = examples.example_1(400)
for method in ["auto", "interior_point", "level"]:
    assert problem.solve(method).objective == pytest.approx(examples.example_1_optimum(400)[0], rel=1e-5)

x, a = cp.Variable(4, nonneg=True), cp.Parameter(4)
rows = np.random.default_rng(0).uniform(1, 2, (40, 4))
problem = tl.ChanceProblem(cp.Maximize(cp.sum(x)), [], [a @ x <= 1], {a: rows})
assert problem.solve().objective == pytest.approx(problem.solve("extensive").objective)
assert problem.solve(discard=3).objective > problem.solve().objective

region = random_region(1)
assert waste.plan(region, 1e-7).objective == pytest.approx(arc_optimum(region))
"""


@pytest.fixture
def load_kernel(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    (tmp_path / "doubling.py").write_text(KERNEL)
    return lambda: runpy.run_path(str(tmp_path / "doubling.py"), run_name="__main__")["double"]


@pytest.mark.skipif(sys.platform != "linux", reason="names the user's cache folder as Linux does")
def test_a_kernel_runs_where_no_cache_can_be_written(tmp_path, monkeypatch, load_kernel):
    (tmp_path / "__pycache__").touch()  # A file in a folder's place stops root too.
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "__pycache__" / "home"))
    with pytest.raises(RuntimeError, match="cannot cache"):
        numba.njit(cache=True)(load_kernel().py_func)
    assert load_kernel()(21) == 42


def test_a_damaged_cache_is_written_again(tmp_path, load_kernel):
    load_kernel()(1)
    (index,) = tmp_path.glob("__pycache__/*.nbi")
    index.write_bytes(b"")
    assert load_kernel()(21) == 42
    again = load_kernel()
    assert again(21) == 42 and again.stats.cache_hits


def test_no_kernel_asks_numba_for_a_cache_itself():
    sources = (ROOT / "thesis_lib").rglob("*.py")
    assert not [path.name for path in sources if "cache=True" in path.read_text("utf-8")]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_solves_after_its_parent():
    subprocess.run([sys.executable, "-c", FORK], cwd=ROOT, check=True, timeout=120)


def test_every_family_solves_with_numba_switched_off():
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    subprocess.run(
        [sys.executable, "-c", WITHOUT_COMPILER], cwd=ROOT, env=environment, check=True, timeout=120
    )


def users_own_highs(threads):
    highs = highspy.Highs()
    highs.silent()
    highs.setOptionValue("threads", threads)
    highs.addVariable(lb=1, obj=1)
    return highs.run() == highspy.HighsStatus.kOk


def test_highs_serves_the_user_and_the_library_with_different_numbers_of_threads():
    def take_turns():
        model = HighsModel([-1, 0], [[1, -1]], -np.inf, 1, 0.0, presolve="on")
        assert model.solve() == "unbounded" and model.primal_ray()[0] > 0
        assert users_own_highs(threads=3)
        model = HighsModel([-1, 0], [[1, -1]], -np.inf, 1, 0.0, presolve="on", threads=2)
        assert model.solve_interruptibly() == "unbounded" and model.primal_ray()[0] > 0
        model.set_costs([0], [1.0])
        assert model.solve() == "optimal"
        assert users_own_highs(threads=3)

    with ThreadPoolExecutor(1) as fresh_thread:
        fresh_thread.submit(take_turns).result()
