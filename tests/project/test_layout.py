"""Rules that hold for the project as a whole."""

import ast
import json
import re
import subprocess
import sys
import tomllib
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

import pandas as pd
import pytest
import yaml

ROOT = Path(__file__).parents[2]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
# A part imports only from itself and from the layers below its own.
LAYERS = [
    ["errors", "algorithms"],
    ["_base"],
    ["_engine.solvers"],
    ["_engine.model"],
    ["_engine.two_stage", "_engine.chance"],
    ["two_stage", "chance"],
    ["formats"],
    ["studies", "report"],
]
LEVELS = {part: level for level, parts in enumerate(LAYERS) for part in parts}


@cache
def imports(path):
    names = []
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            names += [f"{node.module}.{alias.name}" for alias in node.names]
    return names


def part_of(name):
    return next((part for part in LEVELS if f"{name}.".startswith(f"thesis_lib.{part}.")), None)


def test_imports_run_one_way():
    wrong = []
    for path in (ROOT / "thesis_lib").rglob("*.py"):
        part = part_of(".".join(path.relative_to(ROOT).with_suffix("").parts))
        for name in imports(path) if part else ():
            other, package = part_of(name), name.partition(".")[0]
            is_upwards = other not in (None, part) and LEVELS[other] >= LEVELS[part]
            is_across = other and {part.split(".")[-1], other.split(".")[-1]} == {"two_stage", "chance"}
            is_a_solver = package in ("highspy", "clarabel", "numba") and part != "_engine.solvers"
            if is_upwards or is_across or is_a_solver or (package == "thesis_lib" and other is None):
                wrong.append(f"{path.relative_to(ROOT)} imports {name}")
    assert not wrong


def test_the_algorithms_need_only_numpy():
    allowed = (*sys.stdlib_module_names, "numpy")
    names = {name for path in (ROOT / "thesis_lib" / "algorithms").glob("*.py") for name in imports(path)}
    foreign = [name for name in names if not name.startswith("thesis_lib.algorithms.")]
    assert names and not [name for name in foreign if name.partition(".")[0] not in allowed]


def import_graph():
    """For each module, those of the library that it imports anywhere, even inside a function."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "thesis_lib").rglob("*.py")
    }
    return {
        module: {name if name in paths else name.rpartition(".")[0] for name in imports(path)} & set(paths)
        for module, path in paths.items()
    }


def test_no_kernel_of_the_solvers_serves_only_a_study():
    graph = import_graph()
    used = {name for module, names in graph.items() if ".studies." not in module for name in names}
    kernels = (ROOT / "thesis_lib").glob("**/solvers/kernels/[a-z]*.py")
    assert {path.stem for path in kernels} <= {name.rpartition(".")[2] for name in used}


def test_there_is_no_import_cycle():
    graph = import_graph()
    assert len(list(TopologicalSorter(graph).static_order())) == len(graph)  # A cycle raises, and is named.


def test_importing_the_library_loads_no_heavy_extras():
    script = "import sys, thesis_lib; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True).split()
    assert "thesis_lib.chance" in loaded
    assert not {"matplotlib", "numba", "dask", "distributed", "IPython"} & set(loaded)


def test_the_conda_environment_agrees_with_the_package():
    *conda, pip = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    wanted = [*PROJECT["dependencies"], *PROJECT["optional-dependencies"]["notebooks"]]
    assert sorted(conda + pip["pip"]) == sorted(
        [*wanted, f"python{PROJECT['requires-python']}", "pip", "-e ."]
    )


def test_the_docs_name_only_source_files_that_exist():
    files = [
        path.as_posix()
        for part in ("thesis_lib", "compendium", "tests")
        for path in (ROOT / part).rglob("*.py")
    ]
    named = re.findall(
        r"`([\w/]+\.py)`", "".join(page.read_text("utf-8") for page in (ROOT / "docs").rglob("*.md"))
    )
    assert named and not [name for name in named if not any(file.endswith(f"/{name}") for file in files)]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_cell_that_judges_times_is_tagged(path):
    for cell in json.loads(path.read_text("utf-8"))["cells"]:
        source = "".join(cell["source"])
        if "timed=True" in source and "evidence." in source:
            assert "compares-times" in cell["metadata"].get("tags", [])


def test_every_dependency_is_pinned():
    pinned = set(re.findall(r"^([\w-]+)==", (ROOT / "constraints.txt").read_text(), re.MULTILINE))
    wanted = PROJECT["dependencies"] + sum(PROJECT["optional-dependencies"].values(), [])
    assert {re.match(r"[\w-]+", requirement)[0] for requirement in wanted} <= pinned


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_committed_executed_and_clean(path):
    """nbval would pass over a cell that has no execution count."""
    code = [cell for cell in json.loads(path.read_text("utf-8"))["cells"] if cell["cell_type"] == "code"]
    assert code[0]["metadata"]["tags"] == ["parameters"]
    assert re.match(r'profile = "quick".*\nseed = ', "".join(code[0]["source"]))
    assert path.stem.startswith("your_") or "stop_on_interrupt=True" in path.read_text("utf-8")
    assert [cell["execution_count"] for cell in code] == list(range(1, len(code) + 1))
    outputs = [output for cell in code for output in cell["outputs"]]
    assert not [
        output for output in outputs if output["output_type"] == "error" or output.get("name") == "stderr"
    ]


def test_every_table_and_figure_of_the_thesis_is_made():
    shown = set(
        re.findall(
            r'id=\\"((?:table|fig)_\d_\d\d)\\"', "".join(path.read_text("utf-8") for path in NOTEBOOKS)
        )
    )
    assert shown == {
        f"{kind}_{row.chapter}_{number + 1:02}"
        for row in pd.read_csv(ROOT / "data" / "thesis" / "contents.csv").itertuples()
        for kind, count in (("table", row.tables), ("fig", row.figures))
        for number in range(count)
    }
