"""Experiments, run here or on a Dask cluster, and their results, stored as JSON under their fingerprint.

An entry is {"version": 1, "sha256": ..., "value": ...}. One that is damaged, or of another version, is
computed again.
"""

import hashlib
import json
import os
import signal
import threading
from collections.abc import Callable, Generator
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from thesis_lib._base import checks
from thesis_lib._base.files import write_text
from thesis_lib._base.memory import keep_scratch_memory
from thesis_lib._base.progress import Progress
from thesis_lib.errors import InputError
from thesis_lib.report.fingerprint import installation

VERSION = 1
MISSING = object()


def load(path: Path | None) -> Any:
    """The value stored at `path`, or MISSING."""
    if path is not None:
        try:
            entry = json.loads(path.read_text(encoding="utf-8"))
            if entry["version"] == VERSION and entry["sha256"] == _checksum(entry["value"]):
                return _decode(entry["value"])
        except (OSError, ValueError, KeyError, TypeError):
            pass
    return MISSING


def encoded(compute: Callable[[], Any]) -> Any:
    """The result of `compute()` in the form that `store` takes."""
    return _encode(_uninterrupted(compute))


def store(path: Path | None, value: Any) -> Any:
    """Write an encoded value, and return it as `load` will, so that a first run and a later one agree."""
    if path is not None:
        write_text(path, json.dumps({"version": VERSION, "sha256": _checksum(value), "value": value}))
    return _decode(value)


def _uninterrupted(compute: Callable[[], Any]) -> Any:
    """A solve answers Ctrl-C with the best so far, which must not be stored as the experiment's result."""
    previous = signal.getsignal(signal.SIGINT)
    if not callable(previous) or threading.current_thread() is not threading.main_thread():
        return compute()
    interrupts = []

    def handler(number: int, frame: Any) -> None:
        interrupts.append(number)
        previous(number, frame)

    signal.signal(signal.SIGINT, handler)
    try:
        value = compute()
    finally:
        signal.signal(signal.SIGINT, previous)
    if interrupts:
        raise KeyboardInterrupt
    return value


def _checksum(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()


def _encode(value: Any) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, int | float | str):
        return value
    if isinstance(value, list):
        return [_encode(item) for item in value]
    if isinstance(value, tuple):
        return {"tuple": _encode(list(value))}
    if isinstance(value, dict):
        return {"dict": [[_encode(key), _encode(item)] for key, item in value.items()]}
    if isinstance(value, np.ndarray):
        items = value.ravel().tolist()
        return {"array": [_encode(items) if value.dtype.hasobject else items, value.dtype.str, value.shape]}
    if isinstance(value, pd.Index):
        return {"index": _encode([value.tolist(), list(value.names)])}
    if isinstance(value, pd.Series):
        return {"series": _encode([value.to_numpy(), value.index, value.name])}
    if isinstance(value, pd.DataFrame):
        return {
            "frame": _encode([[column.to_numpy() for _, column in value.items()], value.index, value.columns])
        }
    raise InputError(
        f"An experiment returned a {type(value).__name__}. Return numbers, text, arrays or DataFrames, "
        "or lists, tuples and dicts of them."
    )


def _decode(value: Any) -> Any:
    if isinstance(value, list):
        return [_decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    parts = _decode(content)
    if kind == "tuple":
        return tuple(parts)
    if kind == "dict":
        return dict(parts)
    if kind == "array":
        return np.fromiter(parts[0], dtype=parts[1], count=len(parts[0])).reshape(parts[2])
    if kind == "index":
        labels, names = parts
        return (
            pd.MultiIndex.from_tuples(labels, names=names) if names[1:] else pd.Index(labels, name=names[0])
        )
    if kind == "series":
        return pd.Series(parts[0], index=parts[1], name=parts[2])
    return pd.DataFrame(dict(enumerate(parts[0])), index=parts[1]).set_axis(parts[2], axis=1)


class Job(NamedTuple):
    name: str
    compute: Callable[[], Any]
    path: Path | None  # in the cache


def results(jobs: list[Job], client: Any) -> list[Any]:
    """The value of each job: from the cache, or else computed and then stored."""
    values = [load(job.path) for job in jobs]
    todo = {number: job for number, job in enumerate(jobs) if values[number] is MISSING}
    if not todo:
        return values
    here = ((number, encoded(job.compute)) for number, job in todo.items())
    finished = here if client is None else _on_cluster(todo, client)
    with Progress(jobs[0].name, "runs", len(todo)) as bar, closing(finished):
        for number, value in finished:
            values[number] = store(jobs[number].path, value)
            bar.count += 1
    return values


def connected(client: Any) -> Any:
    """The given client, or else one for THESIS_LIB_SCHEDULER, or else None."""
    if client is not None:
        if not checks.is_client(client):
            raise InputError(f"client must be a dask.distributed.Client, not {client!r}.")
        return client
    if not (address := os.environ.get("THESIS_LIB_SCHEDULER")):
        return None
    try:
        from distributed import Client

        return Client(address, set_as_default=False)
    except ImportError:
        raise InputError("THESIS_LIB_SCHEDULER needs Dask. Install thesis_lib[dask], or unset it.") from None
    except (OSError, ValueError) as error:
        raise InputError(
            f"THESIS_LIB_SCHEDULER={address}: no Dask scheduler answers there ({error}). "
            "Start one, or unset the variable."
        ) from None


def _on_cluster(jobs: dict[int, Job], client: Any) -> Generator[tuple[int, Any], None, None]:
    """In the order in which they end. Dask runs the jobs of a lost worker again."""
    from distributed import as_completed

    ours = installation()
    numbers = {client.submit(_checked, job.compute, ours, pure=False): n for n, job in jobs.items()}
    try:
        for future in as_completed(numbers, loop=client.loop):
            yield numbers[future], future.result()
    finally:
        client.cancel(list(numbers))


def _checked(compute: Callable[[], Any], expected: str | None) -> Any:
    """The result will be stored under the client's code, so a worker must run the same."""
    if expected is None or installation() != expected:
        raise InputError(
            "A Dask worker and this notebook run different code: another thesis_lib, Python or numerical "
            "package, or a library that was edited since they started. Install the same, and restart both."
        )
    keep_scratch_memory()
    return encoded(compute)
