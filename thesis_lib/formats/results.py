"""Loading what `result.save` wrote."""

from typing import Any

from thesis_lib import _stored
from thesis_lib.chance import result as chance
from thesis_lib.errors import InputError
from thesis_lib.two_stage import result as two_stage
from thesis_lib.two_stage.sampling import result as sampling


def load_result(path: _stored.FilePath) -> Any:
    """A result of any kind, from JSON or CSV."""
    families = {module.KIND: module for module in (chance, two_stage, sampling)}
    record = _stored.read(path, {kind: module.VERSION for kind, module in families.items()})
    try:
        return families[record["kind"]].restored(record)
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{path} is damaged: a field is missing or wrong ({error}).") from None
