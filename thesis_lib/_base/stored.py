"""Results and checkpoints as JSON, CSV or a workbook. Each names its kind and version, and holds no code.

The content is nested dicts whose leaves are numbers, text, None, or (nested) lists of these. A number that is
not finite is stored as the text "inf", "-inf" or "nan", which `float` and `np.array(..., float)` read back.
The CSV has a row for each value: `field` is a JSON pointer, `index` the position in a list, and `value` is
JSON. `workbook.py` describes the workbook.
"""

import csv
import hashlib
import io
import json
import math
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import scipy.sparse as sp

from thesis_lib._base import workbook
from thesis_lib._base.display import Summarized
from thesis_lib._base.files import write_text
from thesis_lib.errors import InputError

FilePath = str | os.PathLike[str]


def write(path: FilePath, kind: str, version: int, content: Mapping[str, Any], as_text: bool = False) -> None:
    """Write atomically: as CSV for .csv, as a workbook for .xlsx unless `as_text`, and otherwise as JSON."""
    record = _plain({"kind": kind, "version": version, **content, "complete": True})
    if Path(path).suffix.lower() == ".xlsx" and not as_text:
        workbook.write(Path(path), record)
    elif _is_csv(path):
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows([("field", "index", "value"), *_rows(record, "", "")])
        write_text(path, text.getvalue())
    else:
        write_text(path, json.dumps(record, ensure_ascii=False) + "\n")


def write_checkpoint(path: FilePath, kind: str, version: int, content: Mapping[str, Any]) -> None:
    try:
        write(path, kind, version, content, as_text=True)
    except OSError as error:
        raise InputError(f"The checkpoint {path} cannot be written: {error.strerror}.") from None


def read(path: FilePath, versions: Mapping[str, int]) -> dict[str, Any]:
    """The content of a file of one of these kinds, whose version is at most the one given for its kind."""
    wanted = " or ".join(versions)
    try:
        record = _parsed(path)
        kind, version, _ = str(record["kind"]), int(record["version"]), record["complete"]
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError, csv.Error):
        raise InputError(f"{path} is damaged, or is not a {wanted} of thesis_lib.") from None
    if kind not in versions:
        raise InputError(f"{path} holds a {kind}, not a {wanted}.")
    if version > versions[kind]:
        raise InputError(
            f"{path} has version {version}, from a later release. Upgrade thesis_lib to read it."
        )
    return dict(record)


def digest(parts: Iterable[Any]) -> str:
    """SHA-256 of arrays, sparse matrices and strings."""
    state = hashlib.sha256()
    for part in parts:
        if sp.issparse(part):
            coo = sp.coo_array(part)
            part = digest([coo.shape, coo.row, coo.col, coo.data])
        if isinstance(part, str):
            state.update(f"{len(part)}:{part}".encode())
        else:
            array = np.ascontiguousarray(part, dtype=np.float64)
            state.update(str(array.shape).encode())
            state.update(array.ravel().data)
    return state.hexdigest()


def _parsed(path: FilePath) -> Any:
    """A workbook is known by its content, since an earlier release wrote JSON under the name of one."""
    raw = Path(path).read_bytes()
    if raw.startswith(workbook.SIGNATURE):
        return workbook.read(raw)
    text = io.TextIOWrapper(io.BytesIO(raw), encoding="utf-8-sig").read()
    return _from_rows(text) if _is_csv(path) else json.loads(text)


def _is_csv(path: FilePath) -> bool:
    return Path(path).suffix.lower() == ".csv"


def _plain(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        value = {name: column.to_numpy() for name, column in value.items()}
    if isinstance(value, np.ndarray) and value.dtype.kind in "fiub" and np.isfinite(value).all():
        return value.tolist()
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _rows(value: Any, field: str, index: str) -> Iterator[tuple[str, str, str]]:
    if value and isinstance(value, dict) and not index:
        for key, item in value.items():
            yield from _rows(item, f"{field}/{key.replace('~', '~0').replace('/', '~1')}", "")
    elif value and isinstance(value, list):
        for position, item in enumerate(value):
            yield from _rows(item, field, f"{index} {position}".strip())
    else:
        yield field, index, json.dumps(value, ensure_ascii=False)


def _from_rows(text: str) -> Any:
    record: dict[str, Any] = {}
    for field, index, value in list(csv.reader(io.StringIO(text)))[1:]:
        keys = [key.replace("~1", "/").replace("~0", "~") for key in field.split("/")[1:]]
        steps = [*keys, *map(int, index.split())]
        leaves: list[Any] = [*([] if isinstance(step, int) else {} for step in steps[1:]), json.loads(value)]
        place: Any = record
        for step, leaf in zip(steps, leaves, strict=True):
            if isinstance(place, dict):
                place.setdefault(step, leaf)
            elif step == len(place):
                place.append(leaf)
            place = place[step]
    return record


class Result(Summarized):
    """What all results share: a status, a display, and a file.

    A subclass is a dataclass that names its stored format by `_KIND` and `_VERSION`.
    """

    _KIND: ClassVar[str]
    _VERSION: ClassVar[int]

    status: str

    def save(self, path: FilePath) -> None:
        """Write the result as JSON, or as CSV or a workbook if the name ends in .csv or .xlsx.

        `tl.load_result` reads each of them.
        """
        write(path, self._KIND, self._VERSION, self._content())

    def _content(self) -> dict[str, Any]:
        return vars(self)

    @classmethod
    def _restored(cls, record: dict[str, Any]) -> "Result":
        """The result whose `_content` this is, in this version or an earlier one."""
        raise NotImplementedError

    @classmethod
    def _scalars(cls: Any, record: dict[str, Any]) -> dict[str, Any]:
        """The fields that are plain texts or numbers, each read as its type."""
        kinds: dict[str, Any] = {field.name: field.type for field in fields(cls)}
        return {name: kind(record[name]) for name, kind in kinds.items() if kind in (str, float, int)}
