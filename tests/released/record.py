"""Store what the checked-out release offers and writes: python -m tests.released.record <commit>

Run it once, at the release, and add the commit to `probes.RELEASES`.
The files that it makes are never edited afterwards.
"""

import contextlib
import json
import shutil
import sys
import tempfile

import cvxpy as cp
import pandas as pd
from scipy import stats

import thesis_lib as tl
from tests.released import probes, solves
from thesis_lib.chance import safe
from thesis_lib.report import cache


def record_examples(folder):
    answers = {}
    for page in [probes.ROOT / "README.md", *sorted((probes.ROOT / "docs").glob("*.md"))]:
        if blocks := probes.python_blocks(page):
            (folder / page.name).write_text("\n".join(f"```python\n{block}```\n" for block in blocks))
            with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
                answers[page.name] = probes.answers_of(page)
    return answers


def record_checkpoint(folder, name):
    """Keep a two-stage solve two thirds of the way through, or a whole chance solve. Returns the optimum."""
    make, options = (solves.TWO_STAGE | solves.CHANCE)[name]
    with tempfile.TemporaryDirectory() as scratch:
        whole = make().solve(**options, checkpoint=f"{scratch}/whole.json")
    limit = {"iteration_limit": 2 * len(whole.history) // 3} if name in solves.TWO_STAGE else {}
    make().solve(**options, **limit, checkpoint=folder / f"checkpoint_{name}.json")
    return whole.objective


def results():
    stock, demand = cp.Variable(2, name="stock"), cp.Parameter(2, name="demand")
    model = cp.Minimize(cp.sum(stock)), [], [stock >= demand]
    days = pd.DataFrame(solves.DRAWS, index=pd.date_range("2030-01-01", periods=len(solves.DRAWS)))
    return {
        "two_stage": solves.quadratic_stocking().solve("level"),
        "sampling": solves.stocking().estimate(10, replications=3),
        "chance": solves.packing().solve(discard=4),
        "labelled": tl.ChanceProblem(*model, {demand: days}).solve("auto", epsilon=0.5, beta=0.1),
        "tuning": safe.tune(*model, {demand: stats.norm(100, 15)}, 0.1, method="gaussian", samples=2000),
    }


def record_files(folder):
    for name, result in results().items():
        for suffix in ("json", "csv", "xlsx"):
            result.save(folder / f"result_{name}.{suffix}")
    cache.store(folder / "cache_entry.json", cache.encoded(probes.cached_value))
    shutil.copy(probes.ROOT / "figures" / "paper" / "01_introduction.json", folder / "notebook_record.json")
    return {name: record_checkpoint(folder, name) for name in solves.TWO_STAGE | solves.CHANCE}


def write_by_line(path, content):
    lines = ",\n".join(f" {json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
    path.write_text(f"{{\n{lines}\n}}\n")


if __name__ == "__main__":
    release = probes.HERE / sys.argv[1]
    for part in ("examples", "stored"):
        (release / part).mkdir(parents=True)
    observed = {
        "interface": probes.interface(),
        "notebook_parameters": probes.notebook_parameters(),
        "make_targets": {"Makefile": probes.make_targets()},
        "answers": record_examples(release / "examples"),
        "objectives": record_files(release / "stored"),
    }
    for name, content in observed.items():
        write_by_line(release / f"{name}.json", content)
