"""The two exceptions that the library raises on purpose."""


class InputError(ValueError):
    """A model, an option or a file is wrong. The message names the thing, the place and the remedy."""


class SolverError(RuntimeError):
    """A solver failed, and retries with other settings did not mend it."""
