"""What a release stored opens whole."""

import json

import numpy as np
import pandas as pd
import pytest

import thesis_lib as tl
from tests.released import probes
from thesis_lib.report import cache
from thesis_lib.report.claims import Claim, claims_html

FOLDERS = [probes.HERE / release / "stored" for release in probes.RELEASES]
RESULTS = [path for folder in FOLDERS for path in sorted(folder.glob("result_*"))]


def is_within(part, whole):
    if isinstance(part, dict):
        return all(key in whole and is_within(value, whole[key]) for key, value in part.items())
    return part == whole


@pytest.mark.parametrize("path", RESULTS, ids=lambda path: f"{path.parts[-3]}-{path.name}")
def test_a_result_opens_whole(path, tmp_path):
    result = tl.load_result(path)
    result.save(tmp_path / "again.json")
    then, now = (json.loads(p.read_text()) for p in (path.with_suffix(".json"), tmp_path / "again.json"))
    del then["version"]
    assert is_within(then, now)
    assert then["status"] in repr(result) and then["status"] in result._repr_html_()


@pytest.mark.parametrize("folder", FOLDERS, ids=probes.RELEASES)
def test_a_cache_entry_opens_whole(folder):
    value, wanted = cache.load(folder / "cache_entry.json"), probes.cached_value()
    pd.testing.assert_frame_equal(value.pop("table"), wanted.pop("table"))
    np.testing.assert_array_equal(value.pop("array"), wanted.pop("array"))
    assert value == wanted


@pytest.mark.parametrize("folder", FOLDERS, ids=probes.RELEASES)
def test_a_notebook_record_opens_whole(folder):
    stored = json.loads((folder / "notebook_record.json").read_text("utf-8"))["claims"]
    claims = [Claim(**claim) for claim in stored]
    assert claims and all(is_within(old, vars(new)) for old, new in zip(stored, claims, strict=True))
    assert claims_html(claims, "Claims").count("<tr") == len(claims) + 1
