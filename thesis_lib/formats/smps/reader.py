"""Reading an instance: find the files, parse each, and assemble the program."""

from typing import NamedTuple

from thesis_lib._base.checks import one_of
from thesis_lib._engine.model.matrices import LinearTwoStage
from thesis_lib.formats.smps.assemble import assemble
from thesis_lib.formats.smps.core import SENSES, read_core
from thesis_lib.formats.smps.files import PathLike, locate
from thesis_lib.formats.smps.lp_core import is_lp, read_lp_core
from thesis_lib.formats.smps.periods import read_periods
from thesis_lib.formats.smps.probabilities import settle_probabilities
from thesis_lib.formats.smps.stoch import read_stoch
from thesis_lib.formats.smps.text import read_text


class Instance(NamedTuple):
    """``program`` is a minimization, so its costs are negated if the core file maximizes."""

    program: LinearTwoStage
    first_stage_names: list[str]
    maximize: bool


def read_instance(
    core: PathLike,
    time: PathLike | None = None,
    stoch: PathLike | None = None,
    probabilities: str | None = None,
    sense: str | None = None,
) -> Instance:
    one_of("probabilities", probabilities, (None, "normalize", "as_written"))
    if not (isinstance(sense, str) and sense.upper() in SENSES):
        one_of("sense", sense, (None, "minimize", "maximize"))
    core_path, time_path, stoch_path = locate(core, time, stoch)
    text = read_text(core_path)
    model = read_lp_core(core_path, text) if is_lp(text) else read_core(core_path, text)
    if sense is not None:
        model.maximize = SENSES[sense.upper()]
    periods = read_periods(time_path, model)
    sources = read_stoch(stoch_path, model, periods, weights=probabilities == "normalize")
    settle_probabilities(sources, probabilities)
    program = assemble(model, periods, sources)
    assert program.names is not None
    return Instance(program, list(program.names.columns[: program.first_size]), model.maximize)
