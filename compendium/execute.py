"""Running notebooks with papermill, and checking the committed ones with nbval."""

import ast
import json
import logging
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import nbformat
import papermill
from jupyter_client.manager import AsyncKernelManager
from nbclient.exceptions import DeadKernelError
from traitlets.config import Config

from compendium import NOTEBOOKS, ROOT
from compendium.schedule import side_by_side
from thesis_lib._base.files import write_text
from thesis_lib.errors import InputError
from thesis_lib.report.fingerprint import LIBRARY_FOLDER, fingerprint
from thesis_lib.report.notebook import UNPUBLISHED, output_folder


class _Kernel(AsyncKernelManager):
    """Is killed at the end. Jupyter's polite ways make a kernel print "KeyboardInterrupt" or a traceback."""

    async def shutdown_kernel(self, now: bool = False, restart: bool = False) -> None:  # type: ignore[override]
        if self.provisioner is not None:
            await self.provisioner.kill()
        await self.finish_shutdown()


def find(names: list[str]) -> list[Path]:
    notebooks = sorted(NOTEBOOKS.glob("*.ipynb"))
    prefixes = tuple(name.zfill(2) for name in names)
    for prefix in prefixes:
        if not any(notebook.name.startswith(prefix) for notebook in notebooks):
            known = ", ".join(notebook.stem for notebook in notebooks)
            raise InputError(f"No notebook's name starts with {prefix!r}. There are: {known}.")
    return [notebook for notebook in notebooks if notebook.name.startswith(prefixes or "")]


def parse_parameters(pairs: list[str]) -> dict[str, Any]:
    """Python's values, but a parameter whose default is text keeps its spelling, as a folder 2024_01 must."""
    defaults = (item for notebook in find([]) for item in _defaults(notebook).items())
    texts = {"output"} | {name for name, default in defaults if isinstance(default, str)}
    parameters: dict[str, Any] = {}
    for pair in pairs:
        name, equals, text = pair.partition("=")
        if not equals or not name.isidentifier():
            raise InputError(f"Write a parameter as name=value, not {pair!r}.")
        if name == "profile":
            raise InputError("The profile names the output folder, so choose it with PROFILE= or --profile.")
        try:
            parameters[name] = ast.literal_eval({"true": "True", "false": "False"}.get(text, text))
        except (ValueError, SyntaxError):
            parameters[name] = text
        if name in texts and not isinstance(parameters[name], str | None):
            parameters[name] = text
    return parameters


def build(notebook: Path, profile: str, parameters: dict[str, Any]) -> None:
    """Execute into reports/<profile>/, unless nothing that the last run rested on has changed."""
    target, figures = ROOT / "reports" / profile / notebook.name, _figures(notebook, profile, parameters)
    parameters = {name: value for name, value in parameters.items() if name != "output"}
    stamp = _stamp(notebook, parameters)
    if _is_current(target, figures, stamp):
        print(f"{notebook.stem}: unchanged")
        return
    executed = run(notebook, {"profile": profile} | parameters, figures)
    executed.metadata["stamp"] = [stamp, _outputs_stamp(figures, notebook.stem)]
    executed.metadata["figures"] = _from_root(figures)
    write_text(target, nbformat.writes(executed))
    if figures != ROOT / "figures" / profile:
        print(f"{notebook.stem}: its figures and tables are in {_from_root(figures)}.")


def refresh(notebook: Path) -> None:
    """Execute a notebook in place with its default parameters, as it is to be committed."""
    with _environment(THESIS_LIB_CACHE="0"):
        executed = run(notebook, {}, ROOT / "figures" / "quick")
    executed.metadata = {
        "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
        "language_info": {"name": "python"},
    }
    for cell in executed.cells:
        cell.metadata = {"tags": cell.metadata["tags"]} if cell.metadata.get("tags") else {}
        if "solution" in cell.metadata.get("tags", []):
            cell.metadata["jupyter"] = {"source_hidden": True, "outputs_hidden": True}
    write_text(notebook, nbformat.writes(nbformat.from_dict(executed)) + "\n")


def check(notebooks: list[Path]) -> int:
    """Compute everything afresh, and compare it with the outputs in the notebooks."""
    command = [sys.executable, "-m", "pytest", "--nbval", "--nbval-current-env", "-q", "--durations=3"]
    command += ["-p", "compendium.tolerance"]
    if (width := side_by_side(notebooks)) > 1:  # The timings are masked, so none needs the machine alone.
        command += ["--numprocesses", str(width), "--dist", "loadfile"]
    masks = ["--nbval-sanitize-with", str(Path(__file__).with_name("timings.cfg"))]
    with (
        tempfile.TemporaryDirectory() as scratch,
        _environment(THESIS_LIB_CACHE="0", THESIS_LIB_FIGURES=scratch),
    ):
        return subprocess.run([*command, *masks, *map(str, notebooks)], cwd=ROOT).returncode


def run(notebook: Path, parameters: dict[str, Any], figures: Path) -> Any:
    print(f"{notebook.stem}: running", flush=True)
    start = time.perf_counter()
    logging.getLogger("papermill").setLevel(logging.ERROR)
    with _environment(THESIS_LIB_FIGURES=str(figures)):
        try:
            executed = papermill.execute_notebook(
                notebook,
                None,
                parameters,
                kernel_name="python3",
                kernel_manager_class=_Kernel,
                cwd=notebook.parent,
                progress_bar=False,
                config=Config(KernelManager={"transport_encryption": "auto"}),
            )
        except papermill.PapermillExecutionError as error:
            print(f"{notebook.stem}: failed", flush=True)
            if error.ename == "InputError":
                raise InputError(f"{notebook.stem}: {error.evalue}") from None
            raise
        except DeadKernelError:
            raise InputError(f"{notebook.stem}: its kernel died, most likely for lack of memory.") from None
    print(f"{notebook.stem}: done in {time.perf_counter() - start:.0f} s", flush=True)
    return executed


@contextmanager
def _environment(**variables: str) -> Iterator[None]:
    before = os.environ.copy()
    os.environ.update(variables, THESIS_LIB_PROGRESS="0")
    os.environ.pop("MPLBACKEND", None)
    try:
        yield
    finally:
        os.environ.clear()
        os.environ.update(before)


def _figures(notebook: Path, profile: str, parameters: dict[str, Any]) -> Path:
    """Only a run with the notebook's own parameters replaces the published figures unasked."""
    if parameters.get("output", "") != "":
        return output_folder(parameters["output"], ROOT)
    defaults = _defaults(notebook)
    is_changed = not parameters.items() <= defaults.items()
    return ROOT / "figures" / (UNPUBLISHED if profile == "paper" and is_changed else profile)


def _from_root(path: Path) -> str:
    return str(path.relative_to(ROOT) if path.is_relative_to(ROOT) else path)


def _defaults(notebook: Path) -> dict[str, Any]:
    """The parameters whose defaults are written as plain values."""
    defaults = {}
    for cell in nbformat.read(notebook, as_version=4).cells:
        for line in ast.parse(cell.source).body if "parameters" in cell.metadata.get("tags", []) else ():
            if isinstance(line, ast.Assign):
                with suppress(ValueError):
                    defaults[ast.unparse(line.targets[0])] = ast.literal_eval(line.value)
    return defaults


def _stamp(notebook: Path, parameters: dict[str, Any]) -> str:
    """A hash of the notebook's text, its parameters, the files that they name, the library and the data."""
    cells = nbformat.read(notebook, as_version=4).cells
    given = (_defaults(notebook) | parameters).values()
    names = [value for value in given if isinstance(value, str) and value]
    inputs = [folder / os.path.expanduser(name) for name in names for folder in (notebook.parent, ROOT)]
    # An SMPS core file stands for its siblings too.
    siblings = [
        path for file in inputs if os.path.isfile(file) for path in file.parent.glob(f"{file.stem}.*")
    ]
    return fingerprint(
        [cell.source for cell in cells],
        parameters,
        [path for path in inputs if os.path.exists(path)] + sorted(siblings),
        sorted(LIBRARY_FOLDER.rglob("*.py")),
        ROOT / "data",
    )


def _outputs_stamp(figures: Path, name: str) -> str:
    record = figures / f"{name}.json"
    files = [figures / output["file"] for output in json.loads(record.read_text("utf-8"))["outputs"]]
    return fingerprint(_from_root(figures), record, files)


def _is_current(target: Path, figures: Path, stamp: str) -> bool:
    try:
        stored = json.loads(target.read_text("utf-8"))["metadata"]["stamp"]
        return bool(stored == [stamp, _outputs_stamp(figures, target.stem)])
    except (OSError, ValueError, KeyError):
        return False
