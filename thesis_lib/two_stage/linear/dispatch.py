"""Where linear and integer models get their own methods."""

from typing import Any

from thesis_lib.errors import InputError
from thesis_lib.two_stage.protocols import Model, Stabilization


def specialized(model: Any) -> Model:
    """The model that solves a `ConicModel` or `OracleModel` best, which may be the same one."""
    return model


def stabilization(method: str) -> Stabilization:
    """The rule for "trust_region" or "regularized", for any master."""
    raise InputError(f"method={method!r} is not available for this model.")
