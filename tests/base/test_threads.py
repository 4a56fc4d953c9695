"""Work that overlaps on two threads leaves the process's settings as it found them."""

import os
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import threadpoolctl

import thesis_lib as tl
from thesis_lib._base.quiet import without_warnings
from thesis_lib.studies import examples


@contextmanager
def overlapping(block):
    """This thread enters first and leaves first. The body runs while only the other thread is inside."""
    inside, may_leave = threading.Event(), threading.Event()

    def stay():
        with block():
            inside.set()
            may_leave.wait(30)

    other = threading.Thread(target=stay)
    with block():
        other.start()
        inside.wait(30)
    try:
        yield
    finally:
        may_leave.set()
        other.join()


def blas_threads():
    return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}


def test_only_the_silenced_thread_loses_its_warnings():
    with warnings.catch_warnings(record=True) as shown:
        warnings.simplefilter("always")
        before = list(warnings.filters)
        with without_warnings("advice"):
            warnings.warn("advice on backends", stacklevel=1)
            warnings.warn("something else", stacklevel=1)
        with overlapping(without_warnings):
            warnings.warn("the user's own", stacklevel=1)
        assert warnings.filters == before
    assert [str(warning.message) for warning in shown] == ["something else", "the user's own"]


def test_overlapping_limits_on_blas_are_lifted():
    script = """
from tests.base.test_threads import blas_threads, overlapping
from thesis_lib._base.threads import one_blas_thread

before = blas_threads()
with one_blas_thread():
    assert blas_threads() == {1}
with overlapping(one_blas_thread):
    pass
assert blas_threads() == before
"""
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parents[2], env=environment, check=True)


def test_solves_on_two_threads_change_no_setting():
    def settings():
        return list(warnings.filters), blas_threads(), np.geterr()

    def solve(seed):
        return examples.example_1(5, seed=seed).solve().objective

    alone = [solve(seed) for seed in range(6)]
    with threadpoolctl.threadpool_limits(2, "blas"), ThreadPoolExecutor(2) as pool:
        before = settings()
        assert list(pool.map(solve, range(6))) == alone
        assert settings() == before


def test_the_library_saves_and_restores_no_process_wide_setting():
    sources = {path.name: path.read_text("utf-8") for path in Path(tl.__file__).parent.rglob("*.py")}
    calls = ["catch_warnings(", "simplefilter(", "filterwarnings(", "seterr(", "os.fork("]
    assert not [(name, call) for name, text in sources.items() for call in calls if call in text]
