"""Finding the three files of an instance."""

import os
from pathlib import Path

from thesis_lib.errors import InputError

PathLike = str | os.PathLike[str]

_EXTENSIONS = {
    "core": (".cor", ".core", ".mps"),
    "time": (".tim", ".time"),
    "stoch": (".sto", ".stoch", ".stoc", ".stch"),
}


def locate(core: PathLike, time: PathLike | None, stoch: PathLike | None) -> tuple[Path, Path, Path]:
    """The paths as given, and for those left out the core's siblings. The core may lack its extension."""
    path = _path(core, "core")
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
    if stem is None:
        return files
    exact = [path for path in files if _split(path)[0] == stem]
    return exact or [path for path in files if _split(path)[0].lower() == stem.lower()]


def _sibling(folder: Path, stem: str, kind: str) -> Path:
    """The file of this kind with the core's name, or else the only one beside the only core."""
    found = _candidates(folder, kind, stem)
    found = [path for path in found if path.suffix.lower() != ".gz"] or found
    others = _candidates(folder, kind)
    if not found and len(_candidates(folder, "core")) <= 1:
        found = others
    if len(found) == 1:
        return found[0]
    names = ", ".join(path.name for path in (found or others)[:8]) or "none"
    raise InputError(
        f"Cannot tell which {kind} file ({', '.join(_EXTENSIONS[kind])}) to read in {folder}; "
        f"found {names}. Give its path as {kind}=."
    )
