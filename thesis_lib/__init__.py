"""Two-stage and chance-constrained convex programs, after J. Kůdela's thesis (2019)."""

from importlib import import_module
from typing import Any

from thesis_lib.errors import InputError, SolverError

__all__ = ["InputError", "SolverError"]


def __getattr__(name: str) -> Any:
    for family in ("chance", "two_stage", "formats"):
        try:
            module = import_module(f"thesis_lib.{family}")
        except ModuleNotFoundError:
            continue
        if name == family:
            return module
        if name in getattr(module, "__all__", ()):
            return getattr(module, name)
    if name == "read_smps":
        return import_module("thesis_lib.formats.smps").read_smps
    if name == "load_result":
        return import_module("thesis_lib.formats.results").load_result
    raise AttributeError(name)
