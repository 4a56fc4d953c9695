"""Reading an instance: find the files, parse each, and assemble the program."""

import os
from pathlib import Path
from typing import NamedTuple

from thesis_lib._base.checks import one_of
from thesis_lib._engine.model.matrices import LinearTwoStage
from thesis_lib.errors import InputError
from thesis_lib.formats.smps.assemble import assemble
from thesis_lib.formats.smps.core import SENSES, read_core
from thesis_lib.formats.smps.periods import read_periods
from thesis_lib.formats.smps.stoch import read_stoch
from thesis_lib.formats.smps.text import read_text

PathLike = str | os.PathLike[str]

_EXTENSIONS = {
    "core": (".cor", ".core", ".mps", ".lp"),
    "time": (".tim", ".time"),
    "stoch": (".sto", ".stoch", ".stoc", ".stch"),
}


class SmpsInstance(NamedTuple):
    """``program`` is a minimization, so its costs are negated if the core file maximizes."""

    program: LinearTwoStage
    maximize: bool


def read_instance(
    core: PathLike,
    time: PathLike | None = None,
    stoch: PathLike | None = None,
    probabilities: str | None = None,
    sense: str | None = None,
) -> SmpsInstance:
    one_of("probabilities", probabilities, (None, "normalize", "as_written"))
    if not (isinstance(sense, str) and sense.upper() in SENSES):
        one_of("sense", sense, (None, "minimize", "maximize"))
    core_path, time_path, stoch_path = _locate(core, time, stoch)
    model = read_core(core_path)
    if sense is not None:
        model.maximize = SENSES[sense.upper()]
    periods = read_periods(time_path, model)
    sources = read_stoch(stoch_path, model, periods, probabilities)
    return SmpsInstance(assemble(model, periods, sources), model.maximize)


def _locate(core: PathLike, time: PathLike | None, stoch: PathLike | None) -> tuple[Path, Path, Path]:
    """The paths as given, and for those left out the core's siblings. The core may lack its extension."""
    path = _path(core, "core")
    if _split(path)[1] == ".smps" and path.is_file():
        listed = _listed(path)
        return _locate(listed[0], time or listed[1], stoch or listed[2])
    if path.is_dir():
        path = _sibling(path, "", "core")
    elif not path.exists():
        if not _candidates(path.parent, "core", path.name):
            raise InputError(f"The core file {path} does not exist. Check the path.")
        path = _sibling(path.parent, path.name, "core")
    stem = _split(path)[0]
    return (
        path,
        _sibling(path.parent, stem, "time") if time is None else _path(time, "time"),
        _sibling(path.parent, stem, "stoch") if stoch is None else _path(stoch, "stoch"),
    )


def _listed(path: Path) -> list[Path]:
    """The core, time and stoch file that a list file of SCIP names, told apart by extension or by order."""
    lines = [line.strip() for line in read_text(path).split("\n")]
    names = [line.replace("\\", "/") for line in lines if line and not line.startswith(("*", "#"))]
    if len(names) != 3:
        raise InputError(
            f"{path} has {len(names)} lines. A .smps file names the core, time and stoch file, a line each."
        )
    files = [path.parent / name for name in names]
    for name, file in zip(names, files, strict=True):
        if not os.path.isfile(file) or _split(file)[1] == ".smps":
            raise InputError(
                f"{path} names {name[:200]!r}, but no such core, time or stoch file is beside it."
            )
    by_kind = [[file for file in files if _split(file)[1] in known] for known in _EXTENSIONS.values()]
    return [found[0] for found in by_kind] if all(by_kind) else files


def _path(value: PathLike, kind: str) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{kind} is a {type(value).__name__}. Give the path of the {kind} file.")
    return Path(value).expanduser()


def _split(path: Path) -> tuple[str, str]:
    """The stem and the extension, looking through .gz."""
    plain = path.with_suffix("") if path.suffix.lower() == ".gz" else path
    return plain.stem, plain.suffix.lower()


def _candidates(folder: Path, kind: str, stem: str | None = None) -> list[Path]:
    files = [path for path in sorted(folder.glob("*")) if _split(path)[1] in _EXTENSIONS[kind]]
    if stem is not None:
        exact = [path for path in files if _split(path)[0] == stem]
        files = exact or [path for path in files if _split(path)[0].lower() == stem.lower()]
    # Beside a core, a file of these types is more likely an extensive form.
    for extension in (".lp", ".mps"):
        files = [path for path in files if _split(path)[1] != extension] or files
    return files


def _sibling(folder: Path, stem: str, kind: str) -> Path:
    """The file of this kind with the core's name, or else the only one beside the only core."""
    found = _candidates(folder, kind, stem)
    found = [path for path in found if path.suffix.lower() != ".gz"] or found
    others = _candidates(folder, kind)
    cores = [path for path in folder.glob("*") if _split(path)[1] in (".cor", ".core", ".mps")]
    if not found and len({_split(path)[0] for path in cores}) <= 1:
        found = others
    if len(found) == 1:
        return found[0]
    names = ", ".join(path.name for path in (found or others)[:8]) or "none"
    raise InputError(
        f"Cannot tell which {kind} file ({', '.join(_EXTENSIONS[kind])}) to read in {folder}; "
        f"found {names}. Give its path as {kind}=."
    )
