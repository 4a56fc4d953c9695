"""What is observed of a release. `record` stores it, and the tests observe the same things today."""

import importlib
import inspect
import json
import re
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
RELEASES = ["0c8dc07", "3424864"]
PACKAGES = ["thesis_lib", "thesis_lib.chance", "thesis_lib.chance.safe", "thesis_lib.two_stage"]
PACKAGES += ["thesis_lib.report", "thesis_lib.studies.beam", "thesis_lib.studies.waste"]
STUDIES = ["beam.figures", "examples", "factor_returns", "portfolio", "quadratic"]


def recorded(release, name):
    return json.loads((HERE / release / f"{name}.json").read_text())


def parameters_of(thing):
    """[name, kind, default] for each parameter, or None for what cannot be called."""
    try:
        parameters = inspect.signature(thing).parameters.values()
    except (TypeError, ValueError):
        return None
    return [[p.name, p.kind.name, _default(p.default)] for p in parameters]


def _default(value):
    if value is inspect.Parameter.empty:
        return None
    return repr(value) if isinstance(value, int | float | str | tuple | None) else type(value).__name__


def members_of(kind):
    """The public attributes that the library gives a class, with its dataclass fields."""
    own = [base for base in kind.__mro__ if base.__module__.startswith("thesis_lib")]
    names = {name for base in own for name in (*vars(base), *vars(base).get("__annotations__", ()))}
    return sorted(name for name in names if not name.startswith("_"))


def interface():
    """The parameters of each public name, by its full path."""
    found = {}
    for path in [*PACKAGES, *(f"thesis_lib.studies.{study}" for study in STUDIES)]:
        module = importlib.import_module(path)
        defined = [name for name, thing in vars(module).items() if getattr(thing, "__module__", "") == path]
        for name in getattr(module, "__all__", [name for name in defined if not name.startswith("_")]):
            thing = getattr(module, name)
            found[f"{path}.{name}"] = parameters_of(thing)
            for member in members_of(thing) if inspect.isclass(thing) else ():
                found[f"{path}.{name}.{member}"] = parameters_of(getattr(thing, member, None))
    return found


def notebook_parameters():
    found = {}
    for path in sorted((ROOT / "notebooks").glob("*.ipynb")):
        for cell in json.loads(path.read_text("utf-8"))["cells"]:
            if "parameters" in cell["metadata"].get("tags", ()):
                found[path.stem] = re.findall(r"^(\w+)(?::.*)? = ", "".join(cell["source"]), re.MULTILINE)
    return found


def make_targets():
    return re.findall(r"^([a-z%-]+):.*## ", (ROOT / "Makefile").read_text(), re.MULTILINE)


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


def answers_of(page):
    """Run a page's blocks in order. After each, take the numbers that its variables hold."""
    namespace, answers = {}, []
    for block in python_blocks(page):
        exec(compile(block, page.name, "exec"), namespace)
        numbers = {name: _number(thing) for name, thing in namespace.items()}
        answers.append({name: number for name, number in numbers.items() if number is not None})
    return answers


def _number(thing):
    if isinstance(thing, cp.Variable) and thing.value is not None:
        return float(np.sum(thing.value))
    if isinstance(thing, pd.DataFrame):
        return float(thing.attrs.get("expected", thing.select_dtypes("number").to_numpy(float).sum()))
    for name in ("objective", "probability", "cost"):
        if isinstance(getattr(thing, name, None), float):
            return getattr(thing, name)
    return None


def cached_value():
    table = pd.DataFrame({"cost": [1.5, 2.5], "site": ["a", "b"]}, index=pd.Index([3, 4], name="size"))
    return {"table": table, "array": np.arange(4.0).reshape(2, 2), ("a", 1): [None, 2.5, "text"]}
