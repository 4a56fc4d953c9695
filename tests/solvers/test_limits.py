"""Time limits and Ctrl-C hold while a solver checks neither, and the process still exits cleanly."""

import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest

from tests.two_stage.linear.programs import random_program
from thesis_lib._base.background import BackgroundSolve
from thesis_lib._engine.solvers.highs import HighsModel

ROOT = Path(__file__).parents[2]
# The factor of this random matrix is nearly dense, so one factorization takes minutes.
LONG_FACTORIZATION = """
import sys
import numpy as np, scipy.sparse as sp
from thesis_lib._engine.solvers import clarabel
from thesis_lib._engine.solvers.cones import Cone, ConeProgram

A = sp.random_array((24_000, 12_000), density=4e-4, format="csc", rng=np.random.default_rng(0))
program = ConeProgram(-A.sum(axis=0), A, np.ones(24_000), (Cone("nonneg", 24_000),))
assert clarabel.solve(program, time_limit=0.5).status == "time_limit"
sys.exit(7)
"""
# The solver returns while the interpreter shuts down, which the last object holds up.
RETURN_DURING_SHUTDOWN = """
import sys, time
import highspy, numpy as np
from thesis_lib._base.background import BackgroundSolve

class Slow:
    def __del__(self, sleep=time.sleep):
        sleep(1.5)

highs = highspy.Highs()
highs.silent()
x = [highs.addIntegral(lb=low, ub=high) for low, high in [(0, np.inf), (-8, 8), (-np.inf, np.inf)]]
highs.addConstr(-0.07590295 * x[0] + 1.16073548 * x[1] - 0.53118905 * x[2] == 0.49752463)
highs.setOptionValue("time_limit", 3.0)
assert BackgroundSolve(super(highspy.Highs, highs).run, lambda: None).outcome(lambda: True) is None
sys.modules["slow"] = Slow()
sys.exit(7)
"""


def press_ctrl_c_in(seconds):
    threading.Timer(seconds, os.kill, [os.getpid(), signal.SIGINT]).start()


@pytest.mark.parametrize("listens", [True, False])
def test_a_solve_is_heard_out_or_abandoned(listens):
    def started():
        asked = threading.Event()
        return BackgroundSolve(lambda: (asked if listens else released).wait(60) and "best", asked.set)

    released = threading.Event()
    assert started().outcome(lambda: True) == ("best" if listens else None)
    solve = started()
    press_ctrl_c_in(0.1)
    with pytest.raises(KeyboardInterrupt):
        solve.outcome(lambda: False)
    assert solve.has_ended == listens
    released.set()


def test_a_failure_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        BackgroundSolve(lambda: 1 / 0, lambda: None).outcome(lambda: False)


@pytest.mark.parametrize("integer", ["", "by"])
def test_the_background_gives_the_same_answer(integer):
    program = random_program(1, 3, integer=integer).extensive_form()
    here, there = program.to_highs(), program.to_highs(threads=3)
    assert here.solve() == there.solve_interruptibly() == "optimal" and there.has_solution
    assert (there.objective, there.dual_bound) == (here.objective, here.dual_bound)
    np.testing.assert_array_equal(there.x, here.x)
    np.testing.assert_array_equal(there.row_duals, here.row_duals)


def test_an_abandoned_solve_leaves_its_best_solution_and_a_usable_model():
    released, solved = threading.Event(), threading.Event()

    class Stuck(HighsModel):
        def solve(self, time_limit=None):
            status = super().solve()
            solved.set()
            released.wait(60)
            return status

    class EndsOnceSolved:
        remaining = property(lambda self: 0 if solved.is_set() else 1)

    weights = np.random.default_rng(0).integers(1, 30, (5, 15))
    values = weights.sum(0) + np.arange(15)
    model = Stuck(-values, weights, 0, weights.sum(1) / 2, 0, 1, integer=np.ones(15), offset=5)
    assert model.solve_interruptibly(clock=EndsOnceSolved()) == "time_limit" and model.has_solution
    bound, objective, x = model.dual_bound, model.objective, model.x
    released.set()
    assert model.solve() == "optimal"
    assert -np.inf < bound <= model.objective + 1e-6
    assert objective == pytest.approx(model.objective) == 5 - values @ x


def test_ctrl_c_ends_a_dive_among_unbounded_integers():
    row, others = [[-0.07590295, 1.16073548, -0.53118905]], set(threading.enumerate())
    bounds = [0, -8, -np.inf], [np.inf, 8, np.inf]
    options = {"integer": np.ones(3), "mip_feasibility_tolerance": 1e-9}
    model = HighsModel([1.18, 0.36, 1.28], row, 0.49752463, 0.49752463, *bounds, **options)
    press_ctrl_c_in(1.0)
    with pytest.raises(KeyboardInterrupt):
        model.solve_interruptibly(60)
    for _ in range(200):
        time.sleep(0.05 if set(threading.enumerate()) - others else 0)
    assert not set(threading.enumerate()) - others


@pytest.mark.parametrize("script", [LONG_FACTORIZATION, RETURN_DURING_SHUTDOWN], ids=["busy", "returning"])
def test_the_process_exits_with_its_own_status_after_an_abandoned_solve(script):
    assert subprocess.run([sys.executable, "-c", script], cwd=ROOT, timeout=40).returncode == 7
