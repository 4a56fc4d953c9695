"""A hash of an experiment: its arguments, its code, and all the code and data that this code refers to.

A function of the notebook counts with its bytecode and with the globals that it names. Anything from the
library counts with the source of its module and of every module that this one imports, directly or not.
Other packages count with their versions.

A file that was edited after Python loaded it no longer describes the code that runs, and is unhashable.
"""

import ast
import dataclasses
import dis
import functools
import hashlib
import sys
from collections.abc import Iterator, Mapping
from importlib.metadata import version
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy import special

LIBRARY = "thesis_lib"
LIBRARY_FOLDER = Path(__file__).parents[1]
NUMERICAL_PACKAGES = ("clarabel", "cvxpy", "highspy", "numba", "numpy", "pandas", "scipy")
_LOADED = {path: path.stat().st_mtime_ns for path in LIBRARY_FOLDER.rglob("*.py")}


class Unhashable(Exception):
    """The experiment depends on an object whose content cannot be read, so it cannot be cached."""


def package_versions() -> dict[str, str]:
    return {"python": sys.version.split()[0]} | {name: version(name) for name in NUMERICAL_PACKAGES}


def fingerprint(*things: Any) -> str:
    walk = _Walk()
    walk.add((things, package_versions()))
    for path in sorted(_with_imports(walk.modules)):
        walk.add(_as_loaded(path))
    return walk.digest.hexdigest()


def installation() -> str | None:
    """A hash of the whole library and the packages, or None if it is not the one that was loaded."""
    try:
        return fingerprint([_as_loaded(path) for path in sorted(_LOADED)])
    except (Unhashable, OSError):
        return None


def _as_loaded(path: Path) -> bytes:
    if path in _LOADED and _LOADED[path] != path.stat().st_mtime_ns:
        raise Unhashable(path.name)
    return path.read_bytes()


class _Walk:
    def __init__(self) -> None:
        self.digest = hashlib.sha256()
        self.modules: set[str] = set()
        self.seen: set[int] = set()

    def add(self, thing: Any) -> None:
        self.digest.update(f"<{type(thing).__name__}>".encode())
        if (
            thing is None
            or thing is ...
            or isinstance(thing, int | float | complex | str | range | np.generic)
        ):
            self.digest.update(repr(thing).encode())
        elif isinstance(thing, bytes):
            self.digest.update(hashlib.sha256(thing).digest())
        elif isinstance(thing, Path):
            files = sorted(thing.rglob("*")) if thing.is_dir() else [thing]
            self.add([(file.name, file.read_bytes()) for file in files if file.is_file()])
        elif isinstance(thing, np.ndarray):
            self.add(
                (thing.shape, str(thing.dtype), thing.tolist() if thing.dtype.hasobject else thing.tobytes())
            )
        elif isinstance(thing, pd.DataFrame | pd.Series):
            frame = pd.DataFrame(thing)
            self.add(([str(name) for name in frame], pd.util.hash_pandas_object(frame).to_numpy()))
        elif sp.issparse(thing):
            self.add((thing.shape, sp.find(thing)))
        elif isinstance(thing, Mapping):
            self.add(list(thing.items()))
        elif isinstance(thing, list | tuple | set | frozenset):
            for item in sorted(thing, key=repr) if isinstance(thing, set | frozenset) else thing:
                self.add(item)
            self.digest.update(b"</>")
        elif dataclasses.is_dataclass(thing) and not isinstance(thing, type):
            self.add((type(thing), [getattr(thing, field.name) for field in dataclasses.fields(thing)]))
        else:
            self._add_code(thing)

    def _add_code(self, thing: Any) -> None:
        if isinstance(thing, functools.partial):
            self.add((thing.func, thing.args, thing.keywords))
        elif isinstance(thing, MethodType):
            self.add((thing.__func__, thing.__self__))
        elif isinstance(thing, CodeType):
            self.add((thing.co_code, thing.co_consts, thing.co_names, thing.co_varnames))
        elif isinstance(thing, ModuleType):
            self.modules.add(thing.__name__)
            self.add(thing.__name__)
        elif isinstance(thing, FunctionType) and not _is_installed(thing):
            if id(thing) not in self.seen:
                self.seen.add(id(thing))
                cells = [cell.cell_contents for cell in thing.__closure__ or ()]
                self.add((thing.__code__, thing.__defaults__, thing.__kwdefaults__, cells))
                self.add(list(self._globals_named(thing.__code__, thing.__globals__)))
        elif callable(thing) and hasattr(thing, "__name__") and _is_installed(thing):
            self.modules.add(thing.__module__)
            self.add((thing.__module__, thing.__name__))
        elif callable(thing) and type(thing).__module__.startswith("scipy.stats") and hasattr(thing, "name"):
            self.add(thing.name)
        elif type(thing) is np.ufunc and thing.__name__ in special.__all__:
            self.add(thing.__name__)
        else:
            raise Unhashable(type(thing).__name__)

    def _globals_named(self, code: CodeType, namespace: dict[str, Any]) -> Iterator[Any]:
        """`tl.ChanceProblem` yields the class, so that the rest of the library does not count."""
        steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
        for step, following in zip(steps, steps[1:], strict=False):
            if step.opname == "IMPORT_NAME":
                self.modules.add(LIBRARY)
            elif step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and step.argval in namespace:
                value = namespace[step.argval]
                if value is sys.modules[LIBRARY] and following.opname in ("LOAD_ATTR", "LOAD_METHOD"):
                    value = getattr(value, following.argval)
                yield value
        for constant in code.co_consts:
            if isinstance(constant, CodeType):
                yield from self._globals_named(constant, namespace)


def _is_installed(thing: Any) -> bool:
    package = str(getattr(thing, "__module__", "")).partition(".")[0]
    file = getattr(sys.modules.get(package), "__file__", None) or ""
    return package == LIBRARY or package in sys.stdlib_module_names or "-packages" in file


def _with_imports(modules: set[str]) -> set[Path]:
    """The source files of the library's `modules` and of all that they import, with the data beside them."""
    files: set[Path] = set()
    waiting = list(modules)
    while waiting:
        package, *parts = waiting.pop().split(".")
        base = LIBRARY_FOLDER.joinpath(*parts)
        file = base / "__init__.py" if base.is_dir() else base.with_suffix(".py")
        if package != LIBRARY or file in files or not file.is_file():
            continue
        files.add(file)
        files.update(file.parent.glob("data/*.csv"))
        waiting += _imports(file.read_text(encoding="utf-8"))
    return files


@functools.cache
def _imports(source: str) -> list[str]:
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):  # Relative imports are banned by the lint rules.
            names += [f"{node.module}.{alias.name}" for alias in node.names]
            if node.module != LIBRARY:  # The library's own modules take only modules from its top level.
                names.append(str(node.module))
    return names
