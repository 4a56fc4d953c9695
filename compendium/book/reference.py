"""The API reference: what each public package lists in `__all__`, with its docstring read as Markdown."""

import dataclasses
import functools
import importlib
import inspect
from pathlib import Path
from typing import Any

from compendium.book.docstrings import docstring_markdown
from compendium.book.manual import toctree
from thesis_lib._base.files import write_text

PACKAGES = {
    "thesis_lib": "Problems, results and readers",
    "thesis_lib.two_stage": "Two-stage programs",
    "thesis_lib.chance": "Chance constraints",
    "thesis_lib.chance.safe": "Safe approximations",
    "thesis_lib.studies.waste": "Waste transfer stations",
    "thesis_lib.studies.beam": "Beam design",
    "thesis_lib.report": "Reports",
    "thesis_lib.report.evidence": "Tests for claims",
}


def write(source: Path) -> str:
    """Write a page for each package, and return the name of the page that lists them."""
    seen: set[int] = set()
    lines = []
    for name, title in PACKAGES.items():
        package = importlib.import_module(name)
        things = {key: getattr(package, key) for key in _public_names(package)}
        new = {key: thing for key, thing in things.items() if callable(thing) and id(thing) not in seen}
        seen.update(map(id, new.values()))
        if new:
            parts = [f"# {title}", f"```{{py:module}} {name}\n```", f"`{name}`: {_markdown(package)}"]
            parts += [_entry(key, thing) for key, thing in new.items()]
            write_text(source / "api" / f"{name}.md", "\n\n".join(parts) + "\n")
            lines.append((f"api/{name}", f"| [{title}](api/{name}.md) | `{name}` | {', '.join(new)} |"))
    head = "# API reference\n\nEach name stands once, under the shortest path that has it.\n\n"
    table = ["| page | package | names |", "|---|---|---|", *(row for _, row in lines), ""]
    write_text(source / "api.md", head + "\n".join(table) + toctree([page for page, _ in lines]))
    return "api"


def _public_names(package: Any) -> list[str]:
    own = [name for name, thing in vars(package).items() if inspect.getmodule(thing) is package]
    return list(getattr(package, "__all__", [name for name in own if not name.startswith("_")]))


def _entry(name: str, thing: Any) -> str:
    if not inspect.isclass(thing):
        return _directive("function", name + _signature(thing), _markdown(thing))
    parts = [_markdown(thing)]
    if dataclasses.is_dataclass(thing):
        fields = [f"`{field.name}`" for field in dataclasses.fields(thing) if not field.name.startswith("_")]
        parts += [f"Fields: {', '.join(fields)}."] if fields else []
    bases = [base for base in reversed(thing.__mro__) if base.__module__.startswith("thesis_lib")]
    for key, member in {key: value for base in bases for key, value in vars(base).items()}.items():
        if key.startswith("_"):
            continue
        if isinstance(member, property | functools.cached_property):
            parts.append(_directive("property", key, _markdown(member)))
        elif inspect.isroutine(member):
            method = getattr(thing, key)
            parts.append(_directive("method", key + _signature(method), _markdown(method)))
    is_made_by_users = not name.endswith("Result") and not issubclass(thing, Exception)
    return _directive("class", name + (_signature(thing) if is_made_by_users else ""), "\n\n".join(parts))


def _directive(kind: str, signature: str, body: str) -> str:
    fence = "`" * (5 if kind == "class" else 4)
    return f"{fence}{{py:{kind}}} {signature}\n\n{body}\n{fence}"


def _signature(thing: Any) -> str:
    """Without annotations, and with "..." for a default that is no plain value."""
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(thing).parameters.values()
        if parameter.name != "self" and not parameter.name.startswith("_")
    ]
    plain = int | float | str | tuple | None
    for number, parameter in enumerate(parameters):
        if parameter.default is not parameter.empty and not isinstance(parameter.default, plain):
            parameters[number] = parameter.replace(default=...)
    return str(inspect.Signature(parameters)).replace("=Ellipsis", "=...")


def _markdown(thing: Any) -> str:
    text = inspect.getdoc(thing) or ""
    if inspect.isclass(thing) and text.startswith(f"{thing.__name__}("):  # What a dataclass gives itself.
        return ""
    return docstring_markdown(text)
