"""From a problem to its files, in the user's own units and names. See docs/smps.md."""

import gzip
import os
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from thesis_lib._base.files import replacing
from thesis_lib._engine.model.matrices import LinearTwoStage, Names
from thesis_lib._engine.two_stage.models.model import Model
from thesis_lib._engine.two_stage.models.smps_model import SmpsModel
from thesis_lib.errors import InputError
from thesis_lib.two_stage.writing.mps import extensive_names, legal, mps_lines
from thesis_lib.two_stage.writing.smps import smps_lines

_SMPS_SUFFIXES = (".smps", ".cor", ".core", ".tim", ".sto")


def write_mps(model: Model, path: str | os.PathLike[str]) -> Path:
    target, (matrices, names) = _checked_path(path), _matrices(model, "write_mps")
    title = legal([target.name.partition(".")[0]])[0]
    form, (columns, rows) = matrices.extensive_form(), extensive_names(names, matrices)
    if (program := model.program).means:
        possible = program.scenarios.possible
        border = program.border(possible, program.scenarios.probabilities[possible])
        lower, upper = (np.pad(side, (0, border.shape[0])) for side in (form.row_lower, form.row_upper))
        form = replace(
            form, matrix=sp.vstack([form.matrix, border], format="csr"), row_lower=lower, row_upper=upper
        )
        rows += [f"mean.{k}" for k in range(border.shape[0])]
    _write_all({target: mps_lines(title, form, columns, rows, model.first_stage.sign)})
    return target


def write_smps(model: Model, path: str | os.PathLike[str]) -> Path:
    stem, (matrices, names) = _checked_path(path), _matrices(model, "write_smps")
    if not isinstance(model, SmpsModel) and model.program.means:
        raise InputError(
            "SMPS files cannot hold the rows across scenarios that an expectation or a CVaR in first_stage "
            "needs. write_mps can."
        )
    if stem.is_dir():
        stem = stem / "model"
    elif stem.suffix.lower() in _SMPS_SUFFIXES:
        stem = stem.with_suffix("")
    parts = smps_lines(legal([stem.name])[0], matrices, names, model.first_stage.sign)
    files = {stem.with_name(stem.name + suffix): lines for suffix, lines in parts.items()}
    listing = stem.with_name(f"{stem.name}.smps")
    _write_all({listing: [f"{file.name}\n" for file in files], **files})
    return listing


def _checked_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path is a {type(path).__name__}. Give the name of a file.")
    return Path(path).expanduser()


def _matrices(model: Model, purpose: str) -> tuple[LinearTwoStage, Names]:
    if not isinstance(model, SmpsModel) and not model.program.is_linear:
        raise InputError(
            f"{purpose} needs a linear or mixed-integer linear model, but this one has quadratic or conic "
            "terms. Use to_cvxpy() to hand this model to another solver."
        )
    matrices = model.compiled_again().matrices()  # A file must not depend on earlier solves.
    assert matrices.names is not None
    return matrices, matrices.names


def _write_all(files: Mapping[Path, Iterable[str]]) -> None:
    """No file is replaced before all are written. A name that ends in .gz is compressed."""
    try:
        with ExitStack() as drafts:
            for path, lines in files.items():
                draft = drafts.enter_context(replacing(path))
                opener: Any = gzip.open if path.suffix.lower() == ".gz" else open
                with opener(draft, "wt", encoding="utf-8", newline="") as file:
                    file.writelines(lines)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}. Choose another path.") from None
