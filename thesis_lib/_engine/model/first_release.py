"""Compiling a model as the first release did, in order to recognize that release's checkpoints.

A checkpoint knows its problem by a digest of the compiled arrays. The first release handed every atom to
cvxpy as the user wrote it, so its arrays differ wherever `restating` replaces an atom or `lifting` rewrites a
quadratic form. Any further rewrite that changes the arrays must also be skipped inside `as_first_release`.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_IS_ACTIVE = ContextVar("as_first_release", default=False)


@contextmanager
def as_first_release() -> Iterator[None]:
    """Skip the rewrites in whatever this thread compiles inside the block."""
    token = _IS_ACTIVE.set(True)
    try:
        yield
    finally:
        _IS_ACTIVE.reset(token)


def is_first_release() -> bool:
    return _IS_ACTIVE.get()
