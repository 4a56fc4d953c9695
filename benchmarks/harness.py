"""Shared by the benchmarks: clocks, memory, and a table of measured ratios against their targets."""

import os
import resource
import runpy
import sys
import time
import tracemalloc
from pathlib import Path
from types import SimpleNamespace

from thesis_lib._base.files import write_text
from thesis_lib.report.fingerprint import package_versions
from thesis_lib.report.notebook import hardware

REPORTS = Path(__file__).parents[1] / "reports" / "benchmarks"


def best_time(function, repeat=3):
    """What `function()` returns, and the shortest of `repeat` times in seconds."""
    times = []
    for _ in range(repeat):
        start = time.perf_counter()
        value = function()
        times.append(time.perf_counter() - start)
    return value, min(times)


def peak_allocation(function):
    """The most bytes that Python and NumPy held during the call, beyond what they held before it."""
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def peak_resident():
    """The most bytes that this process, or a child in which a solver ran, has held."""
    sizes = [resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)]
    return max(sizes) * (1 if sys.platform == "darwin" else 1024)


def testsets():
    """The folder of the public test sets, or None."""
    folder = os.environ.get("THESIS_LIB_TESTSETS")
    return Path(folder) if folder else None


def shared_model(family, name):
    """One of the realistic models beside the public test sets; `family` is "two_stage" or "chance"."""
    return SimpleNamespace(**runpy.run_path(str(testsets().parent / "models" / family / f"{name}.py")))


class Results:
    """A Markdown table, printed row by row and kept in reports/benchmarks/<topic>.md."""

    def __init__(self, topic):
        self.path, self.lines = REPORTS / f"{topic}.md", []
        versions = ", ".join(f"{name} {version}" for name, version in package_versions().items())
        self._write(f"## {topic}\n\n{hardware()}; {versions}\n")
        self._write("| case | ours | baseline | measured | target | met |\n|---|---|---|---|---|---|")

    def add(self, case, *, ours, baseline="", measured="", target="", met=None):
        """`ours` and `baseline` are seconds or text; `met` is None for a row without a target."""
        times = [value if isinstance(value, str) else f"{value:.3g} s" for value in (ours, baseline)]
        verdict = "" if met is None else "yes" if met else "**no**"
        self._write(f"| {' | '.join([case, *times, measured, target, verdict])} |")

    def speedup(self, case, *, ours, baseline, target):
        ratio = baseline / ours
        self.add(
            case,
            ours=ours,
            baseline=baseline,
            measured=f"{ratio:,.1f}×",
            target=f"{target:,}×",
            met=ratio >= target,
        )

    def _write(self, line):
        print(line, flush=True)
        self.lines.append(line)
        write_text(self.path, "\n".join(self.lines) + "\n")
