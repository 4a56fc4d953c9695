"""The SMPS format for stochastic programs."""

from thesis_lib.formats.smps.files import PathLike
from thesis_lib.formats.smps.reader import read_instance
from thesis_lib.two_stage.linear.columns import NamedColumns
from thesis_lib.two_stage.linear.model import LinearModel
from thesis_lib.two_stage.problem import TwoStageProblem

__all__ = ["read_smps"]


def read_smps(core: PathLike, time: PathLike | None = None, stoch: PathLike | None = None) -> TwoStageProblem:
    """Read a linear or mixed-integer two-stage program from its core, time and stoch files.

    `time` and `stoch` default to the core's siblings. Results name the first stage's values by their columns.
    A file that is wrong or unsupported raises InputError with its name and line; see docs/smps.md.
    """
    program, names, maximize = read_instance(core, time, stoch)
    return TwoStageProblem._from_model(LinearModel(NamedColumns(program.first, names, maximize), program))
