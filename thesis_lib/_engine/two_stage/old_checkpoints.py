"""Continuing the checkpoints of earlier releases, where these compiled or laid out a model differently."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np

from thesis_lib._base.checkpoint_file import CheckpointFile
from thesis_lib._engine.model.first_release import as_first_release
from thesis_lib._engine.model.matrices import LinearTwoStage
from thesis_lib._engine.model.program import Program
from thesis_lib._engine.two_stage.checkpoint import KIND, VERSION
from thesis_lib._engine.two_stage.models.cvxpy_model import CvxpyModel, OracleModel
from thesis_lib._engine.two_stage.models.model import Model
from thesis_lib._engine.two_stage.models.smps_model import SmpsModel
from thesis_lib._engine.two_stage.search import Search
from thesis_lib.algorithms.protocols import Array
from thesis_lib.errors import InputError


def migrate_checkpoint(path: Path, model: Model) -> dict[cp.Variable, Array] | None:
    """If the first release wrote the file for this model, rewrite it, and return its best decision.

    Its cuts are valid, because that release's model lacked at most the smallest terms of a quadratic form.
    For the same reason its values may be too low, so they are left out.
    """
    file = CheckpointFile(path, KIND, VERSION)
    if not isinstance(model, CvxpyModel | OracleModel) or (record := file.read()) is None:
        return None
    if record.get("problem") == (fingerprint := model.fingerprint()):
        return None
    try:
        with as_first_release():
            earlier = model.compiled_again()
    except InputError:  # The first release refused this model too.
        return None
    if record.get("problem") != earlier.fingerprint():
        return None

    def widened(vector: list[float]) -> Any:
        """Restating may have added auxiliary Variables to the first stage. No cut depends on them."""
        known = earlier.first_stage.layout.unpack(np.array(vector, float))
        layout = model.first_stage.layout
        return layout.pack([known.get(variable, np.zeros(variable.shape)) for variable in layout.variables])

    with file.parsing():
        for entry in record["entries"]:
            evaluation, cuts = entry["evaluation"], entry["evaluation"]["cuts"]
            entry["x"], cuts["slopes"] = widened(entry["x"]), list(map(widened, cuts["slopes"]))
            evaluation["value"] = None
        best = earlier.first_stage.layout.unpack(np.array(record["incumbent"], float))
    with file.writing() as content:
        content |= record | {"problem": fingerprint, "upper": np.inf, "incumbent": None}
    return best


def in_checkpoints_layout(program: Program, search: Search) -> Program:
    """The program as the iterate has it. The second release laid out a linear one as files do."""
    saved = (search.checkpoint or {}).get("iterate")
    if not (isinstance(saved, dict) and saved.get("layout") != "stages" and program.is_linear):
        return program
    if not isinstance(program.source, SmpsModel):
        program = LinearTwoStage.of(program).program()
    A = program.second.A
    return replace(program, second=replace(program.second, A=A[np.lexsort((A.columns, A.rows))]))
