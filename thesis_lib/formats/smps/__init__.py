"""The SMPS format for stochastic programs."""

from typing import Literal

from thesis_lib._engine.two_stage.models.smps_model import SmpsModel
from thesis_lib.formats.smps.reader import PathLike, read_instance
from thesis_lib.two_stage.problem import TwoStageProblem

__all__ = ["read_smps"]


def read_smps(
    core: PathLike,
    time: PathLike | None = None,
    stoch: PathLike | None = None,
    *,
    probabilities: Literal["normalize", "as_written"] | None = None,
    sense: Literal["minimize", "maximize"] | None = None,
) -> TwoStageProblem:
    """Read a linear or mixed-integer two-stage program from its core, time and stoch files.

    Results name the first stage's values by their columns. A file that is wrong or unsupported raises
    InputError with its name and line; see docs/smps.md.

    Args:
        core: The core file, in MPS or LP format, or a `.smps` file that lists all three.
        time, stoch: By default the core's siblings.
        probabilities: For those that do not sum to 1: "normalize" scales them, and "as_written" keeps them.
            By default a miss of up to 2% is kept with a warning, and a larger one is refused.
        sense: "maximize" or "minimize", in place of what the core file says or leaves unsaid.
    """
    program, maximize = read_instance(core, time, stoch, probabilities, sense)
    return TwoStageProblem._from_model(SmpsModel(program, -1.0 if maximize else 1.0))
