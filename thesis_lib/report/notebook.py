"""`Report`: the one object through which a notebook runs experiments and publishes what they found."""

import ast
import functools
import json
import os
import platform
import re
import sys
import time
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import asdict
from html import escape
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from thesis_lib._base import checks, style
from thesis_lib._base.clock import Clock
from thesis_lib._base.display import VERBATIM
from thesis_lib._base.files import replacing, write_csv, write_text
from thesis_lib.errors import InputError
from thesis_lib.report.cache import Job, connected, results
from thesis_lib.report.claims import Claim, claims_html, judge
from thesis_lib.report.fingerprint import Unhashable, fingerprint, package_versions
from thesis_lib.report.html_tables import THESIS, Format, table_html

T = TypeVar("T")
PROFILES = ("quick", "paper")
RECORD_VERSION = 2  # Version 1 has three kinds of verdict, and does not keep tables as they were shown.
UNPUBLISHED = "unpublished"


def timed(function: Callable[..., T], /, *args: Any, **kwargs: Any) -> tuple[T, float]:
    """What the call returns, and the seconds that it took."""
    start = time.perf_counter()
    return function(*args, **kwargs), time.perf_counter() - start


class Report:
    """The outputs of one notebook.

    They go to the folder `output`, or else to that in the environment variable THESIS_LIB_FIGURES, or else to
    `figures/<profile>/` in the project's root (outside the project, in the working directory). The project's
    `figures/paper/` is published, so a run that does not name it writes to `figures/unpublished/` instead.
    `<name>.json` beside the outputs records the figures, tables and claims, and the size of each experiment.

    Experiments run in this process, one after another, so that their timings are clean. With a Dask `client`,
    or a scheduler's address in THESIS_LIB_SCHEDULER, those of `run_all` run side by side on the cluster.

    A solve answers Ctrl-C with the best so far. With `stop_on_interrupt`, every solve in this process raises
    KeyboardInterrupt instead, so that the rest of a cell cannot publish an unfinished result.
    """

    def __init__(
        self,
        name: str,
        profile: str,
        seed: int,
        *,
        output: str | os.PathLike[str] | None = None,
        client: Any = None,
        stop_on_interrupt: bool = False,
    ) -> None:
        import matplotlib

        _check_parameters()
        checks.one_of("profile", profile, PROFILES)
        self.name, self.profile, self.seed = name, profile, checks.whole_number("seed", seed)
        here = Path.cwd()
        self.root = next((p for p in (here, *here.parents) if (p / "data" / "thesis").is_dir()), here)
        self.folder = self._choose_folder(output)
        self.client = connected(client)
        self._outputs: dict[str, dict[str, str]] = {}
        self._claims: dict[tuple[str, str], Claim] = {}
        self._experiments: dict[str, None] = {}
        Clock.raises_interrupts = stop_on_interrupt
        matplotlib.rcParams.update(style.settings())

    def pick(self, *, quick: T, paper: T) -> T:
        """The value for this report's profile."""
        return quick if self.profile == "quick" else paper

    def run(self, experiment: Callable[..., T], /, *args: Any, **kwargs: Any) -> T:
        """Call `experiment`, or load what the same code gave for the same arguments before.

        It must return plain data: numbers, text, arrays, DataFrames, or lists, tuples and dicts of them. Pass
        a file as a `Path`, so that its content counts. An experiment that refers to an object with hidden
        state, such as a cvxpy Variable or this report, runs every time; so does any under THESIS_LIB_CACHE=0.
        """
        return results([self._job(experiment, args, kwargs)], None)[0]

    def run_all(self, experiment: Callable[..., T], cases: Iterable[Iterable[Any]]) -> list[T]:
        """`run(experiment, *case)` for each case, on the cluster if there is one."""
        return results([self._job(experiment, tuple(case), {}) for case in cases], self.client)

    def locate(self, path: str | os.PathLike[str]) -> Path:
        """An input named by a parameter, relative to the working directory or else to the project's root."""
        given = Path(str(path)).expanduser()
        for candidate in (given, self.root / given):
            if candidate.exists():
                return candidate
        raise InputError(f"{given} does not exist, in the working directory or in the project's root.")

    def published(self, number: str) -> pd.DataFrame:
        """The thesis's own table of this number."""
        return pd.read_csv(self.root / "data" / "thesis" / f"{self._stem('table', number)}.csv")

    def table(
        self,
        label: str,
        table: pd.DataFrame,
        caption: str,
        *,
        formats: Mapping[Any, Format] | None = None,
        timings: Collection[Any] = (),
        counts: Collection[Any] = (),
        thesis: pd.DataFrame | None = None,
    ) -> None:
        """Show a table and save it as CSV.

        `label` is the thesis's number, such as "4.2", or a word for a table of our own. `formats` gives
        format specifications by column, and `timings` names the columns that depend on the clock. `counts`
        names those that count work, such as iterations, and may differ a little between processors. A named
        index becomes a column.

        `thesis` holds published values under our columns' names, and is indexed by the columns that identify
        a row. Each is shown in brackets beside ours, and saved in a column "<name>, thesis".
        """
        if any(name is not None for name in table.index.names):
            table = table.reset_index()
        published = () if thesis is None else (*thesis.index.names, *thesis.columns)
        if unknown := [
            name for name in (*(formats or ()), *timings, *counts, *published) if name not in table.columns
        ]:
            raise InputError(f"Table {label} has no column {unknown[0]!r}; it has {list(table.columns)}.")
        if thesis is not None:
            table = table.join(thesis.add_suffix(THESIS), on=list(thesis.index.names))
            caption += " The thesis's values are in brackets."
        path, title = self._register("table", label, caption)
        write_csv(path, table)
        html = self._outputs[path.name]["html"] = table_html(table, title, formats or {}, timings, counts)
        self._save_record()
        _show(f'<a id="{path.stem}"></a>{html}', title)

    def figure(self, label: str, figure: Any, caption: str, *, dpi: int = 150) -> None:
        """Show a matplotlib figure, or that of some axes, and save it as PNG. Labels are as for tables."""
        import matplotlib.pyplot as plt
        from IPython.display import Image, display

        path, title = self._register("fig", label, caption)
        figure = figure.figure
        with replacing(path) as draft:
            figure.savefig(draft, dpi=dpi, metadata={"Software": None})
        plt.close(figure)
        display(Image(path.read_bytes(), width=round(100 * figure.get_figwidth()), alt=escape(title)))
        _show(f'<p id="{path.stem}" class="caption {VERBATIM}">{escape(title)}</p>', title)

    def claim(self, where: str, statement: str, **comparison: Any) -> None:
        """Record a claim; `thesis_lib.report.claims.judge` describes the arguments."""
        self._claims[where, statement] = judge(where, statement, **comparison)
        self._save_record()

    def claims(self) -> None:
        """Show the claims recorded so far."""
        _show(claims_html(self._claims.values(), f"Claims, at the {self.profile} profile"), "Claims")

    def _choose_folder(self, output: object) -> Path:
        if output in (None, ""):
            output = os.environ.get("THESIS_LIB_FIGURES") or None
        if output is not None:
            return output_folder(output, Path.cwd())
        if self.profile == "paper" and (self.root / "data" / "thesis").is_dir():
            print(f"The outputs go to figures/{UNPUBLISHED}/. The parameter output names another folder.")
            return self.root / "figures" / UNPUBLISHED
        return self.root / "figures" / self.profile

    def _job(self, experiment: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Job:
        path = None
        if os.environ.get("THESIS_LIB_CACHE") != "0":
            with suppress(Unhashable):
                path = self.root / ".cache" / "experiments" / f"{fingerprint(experiment, args, kwargs)}.json"
        name = getattr(experiment, "__name__", "experiment")
        shown = [*map(_brief, args), *(f"{key}={_brief(value)}" for key, value in kwargs.items())]
        self._experiments[f"{name}({', '.join(shown)})"] = None
        return Job(name, functools.partial(experiment, *args, **kwargs), path)

    def _stem(self, kind: str, label: str) -> str:
        if number := re.fullmatch(r"(\d+)\.(\d+)", label):
            return f"{kind}_{number[1]}_{int(number[2]):02}"
        if not re.fullmatch(r"[\w-]+", f"{self.name}{label}"):
            raise InputError(f"{label!r} of {self.name!r} cannot name a file. Use letters, digits, _ and -.")
        return f"{kind}_{self.name}_{label}"

    def _register(self, kind: str, label: str, caption: str) -> tuple[Path, str]:
        word, suffix = ("Table", "csv") if kind == "table" else ("Figure", "png")
        file = f"{self._stem(kind, label)}.{suffix}"
        number = f"{word} {label}" if "." in label else ""
        self._outputs[file] = {"file": file, "number": number, "caption": caption}
        self._save_record()
        return self.folder / file, f"{number}. {caption}" if number else caption

    def _save_record(self) -> None:
        record = {
            "version": RECORD_VERSION,
            "notebook": self.name,
            "profile": self.profile,
            "seed": self.seed,
            "packages": package_versions(),
            "hardware": hardware() + ("" if self.client is None else ", and a Dask cluster"),
            "experiments": list(self._experiments),
            "outputs": list(self._outputs.values()),
            "claims": [asdict(claim) for claim in self._claims.values()],
        }
        write_text(self.folder / f"{self.name}.json", json.dumps(record, indent=1, ensure_ascii=False) + "\n")


def output_folder(output: object, base: Path) -> Path:
    """The folder that the parameter `output` names, relative to `base`. papermill reads 2024 as a number."""
    if isinstance(output, bool) or not isinstance(output, str | os.PathLike | int | float):
        raise InputError(f"output must be the name of a folder, not {output!r}.")
    folder = base / Path(str(output)).expanduser()
    existing = next(path for path in (folder, *folder.parents) if path.exists())
    if not existing.is_dir():
        raise InputError(f"output={output}: {existing} is a file. Name a folder, which need not exist yet.")
    return folder


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor = model[1] if model else platform.machine()
    return f"{checks.worker_count(None)} cores, {processor}, {platform.system()}"


def _check_parameters() -> None:
    """papermill only warns of a misspelt parameter, and its -p turns text such as 2024_01 into a number."""
    from IPython import get_ipython

    shell = get_ipython()
    cells = shell.user_ns.get("In", []) if shell else []
    if len(cells) > 2 and cells[2].startswith("# Parameters\n"):  # The cell that papermill injects.
        declared, given = map(_assignments, cells[1:3])
        for name, source in given.items():
            checks.one_of("parameter", name, list(declared))
            if declared[name].startswith("'") and re.fullmatch(r"-?\d[\d.e+-]*", source):
                # The spelling is lost by now. The process's own stream reaches the notebook and the terminal.
                print(
                    f"Warning: {name} came as the number {source}, and is used as such. papermill's -p also "
                    f"reads 2024_01, 007 and 1.10 as numbers. To keep the spelling, write -r {name} instead.",
                    file=sys.__stderr__,
                    flush=True,
                )


def _assignments(cell: str) -> dict[str, str]:
    """The names that a cell sets, each with the source of its value."""
    lines = [line for line in ast.walk(ast.parse(cell)) if isinstance(line, ast.Assign | ast.AnnAssign)]
    return {
        node.id: ast.unparse(line.value or line)
        for line in lines
        for node in ast.walk(line)
        if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
    }


def _brief(value: Any) -> str:
    """Sizes and options as they are, anything larger by its type."""
    text = repr(value)
    return text if re.fullmatch(r"[\w\s.,:()\[\]{}'+=-]{1,120}", text) else type(value).__name__


def _show(html: str, text: str) -> None:
    from IPython.display import display

    display({"text/html": html, "text/plain": text}, raw=True)
