"""The one decorator for kernels. Machine code is kept on disk where that is possible."""

import zlib
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba import config, njit
from numba.core.caching import FunctionCache


class _OptionalCache(FunctionCache):
    """A damaged file or a full disk costs a compilation, and does not end the solve."""

    def load_overload(self, *arguments: Any) -> Any:
        with suppress(Exception):
            return super().load_overload(*arguments)
        with suppress(OSError):
            self.flush()
        return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)


def kernel(sources: Iterable[Path] = (), **options: Any) -> Callable[[Callable[..., Any]], Any]:
    """numba's `njit` with these options, which releases the interpreter lock and caches if it can.

    numba watches only the function's own file. Other `sources` of its code outdate the cache too.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        compiled = njit(nogil=True, **options)(function)
        with suppress(RuntimeError, OSError):  # no folder can be written, as in a read-only install
            cache = _OptionalCache(function)
            if checksums := [zlib.crc32(path.read_bytes()) for path in sources]:
                cache._cache_file._source_stamp = cache._cache_file._source_stamp, checksums
            compiled._cache = cache
        return compiled

    return decorate


def can_compile() -> bool:
    """With NUMBA_DISABLE_JIT=1 the kernels stay Python functions, which are slow or cannot run at all."""
    return not config.DISABLE_JIT  # type: ignore[attr-defined]


def is_compiled(compiled: Any) -> bool:
    """Whether a kernel's machine code is in memory or on disk."""
    with suppress(Exception):
        return bool(compiled.signatures or compiled._cache._cache_file._load_index())
    return False
