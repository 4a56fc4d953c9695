"""Calling a user's `callback` and `rule`, in the same way for both families of methods."""

from typing import Any

import numpy as np

from thesis_lib._base.clock import Stopped
from thesis_lib.errors import InputError


class _Carrier(Exception):
    """Carries an exception of the user's code past the handlers that are meant for the library's own."""


def check(callback: Any, rule: Any) -> None:
    for name, function in (("callback", callback), ("rule", rule)):
        if function is not None and not callable(function):
            raise InputError(f"{name} must be a function of one step, not a {type(function).__name__}.")


def call(function: Any, step: Any) -> Any:
    """What the function returns. This must run inside `UsersErrors`."""
    try:
        return function(step)
    except Exception as error:
        raise _Carrier(error) from None


def notify(callback: Any, step: Any) -> None:
    """Only True stops the solve, so that a callback may return the lines of a plot, say."""
    answer = call(callback, step)
    if isinstance(answer, bool | np.bool_) and answer:
        raise Stopped("interrupted")


class UsersErrors:
    """A `with` block that raises the exceptions of a callback or rule as they were, with their own context.

    It is no `contextmanager`, since a generator cannot raise a user's StopIteration.
    """

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: Any, carrier: BaseException | None, traceback: Any) -> None:
        if isinstance(carrier, _Carrier):
            error = carrier.args[0]
            context = error.__context__
            try:
                raise error
            finally:
                error.__context__ = context
