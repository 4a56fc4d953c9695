"""Loading what `result.save` wrote."""

from typing import Any

from thesis_lib._base import stored
from thesis_lib._base.stored import Result
from thesis_lib.chance import ChanceResult
from thesis_lib.chance.safe.tuning import TuningResult
from thesis_lib.errors import InputError
from thesis_lib.two_stage import SamplingResult, TwoStageResult

_RESULTS: tuple[type[Result], ...] = (ChanceResult, TwoStageResult, SamplingResult, TuningResult)


def load_result(path: stored.FilePath) -> Any:
    """A result of any kind, from JSON, CSV or a workbook."""
    classes = {result._KIND: result for result in _RESULTS}
    record = stored.read(path, {kind: result._VERSION for kind, result in classes.items()})
    try:
        return classes[record["kind"]]._restored(record)
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{path} is damaged: a field is missing or wrong ({error}).") from None
