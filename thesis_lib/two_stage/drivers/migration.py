"""Taking over a checkpoint of the first release for a model that this release compiles differently.

Its cuts are valid, because that release's model lacked at most the smallest terms of a quadratic form. For
the same reason its values may be too low, so they are left out, and its best decision is priced again.
"""

from pathlib import Path
from typing import Any

import numpy as np

from thesis_lib._base import stored
from thesis_lib.errors import InputError
from thesis_lib.modeling.first_release import as_first_release
from thesis_lib.two_stage.drivers.checkpoint import KIND, VERSION
from thesis_lib.two_stage.protocols import Array
from thesis_lib.two_stage.stages.compilation import specialized
from thesis_lib.two_stage.stages.inputs import checked_model, checked_starts


def migrate_checkpoint(path: Path, model: Any, arguments: tuple[Any, ...]) -> tuple[Array, ...]:
    """Rewrite the file for `model` if the first release wrote it for these arguments of `TwoStageProblem`.

    Returns the decisions to start from, which are none unless the file was rewritten.
    """
    if (
        not path.exists()
        or (record := stored.read(path, {KIND: VERSION})).get("problem") == model.fingerprint()
    ):
        return ()
    try:
        with as_first_release():
            earlier: Any = specialized(checked_model(*arguments))
    except InputError:  # The first release refused this model too.
        return ()
    if record.get("problem") != earlier.fingerprint():
        return ()

    def widened(vector: list[float]) -> Any:
        """Restating may have added auxiliary Variables to the first stage. No cut depends on them."""
        known = earlier.first_stage.layout.unpack(np.array(vector, float))
        layout = model.first_stage.layout
        return layout.pack([known.get(variable, np.zeros(variable.shape)) for variable in layout.variables])

    try:
        for entry in record["entries"]:
            evaluation, cuts = entry["evaluation"], entry["evaluation"]["cuts"]
            entry["x"], cuts["slopes"] = widened(entry["x"]), list(map(widened, cuts["slopes"]))
            evaluation["value"] = None
        best = earlier.first_stage.layout.unpack(np.array(record["incumbent"], float))
    except (LookupError, TypeError, ValueError):
        raise InputError(f"The checkpoint {path} is damaged. Delete it to start afresh.") from None
    migrated = {"problem": model.fingerprint(), "upper": np.inf, "incumbent": None}
    stored.write_checkpoint(path, KIND, VERSION, record | migrated)
    try:
        return checked_starts(model.first_stage, best)
    except InputError:  # It is not feasible, or the solve had found none.
        return ()
