"""Results as workbooks."""

import json
import shutil
from pathlib import Path

import cvxpy as cp
import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import thesis_lib as tl
from thesis_lib._base import stored
from thesis_lib.chance.safe.tuning import TuningResult

RELEASED = Path(__file__).parents[1] / "released" / "0c8dc07" / "stored"
FORMULA = '=HYPERLINK("x")'


def as_json(result, folder):
    result.save(folder / "plain.json")
    return (folder / "plain.json").read_text("utf-8")


@pytest.fixture(scope="module")
def solved():
    x, stock, demand = cp.Variable(name=FORMULA), cp.Variable((2, 3), name="a/b"), cp.Parameter()
    first = cp.Problem(cp.Minimize(x + cp.sum(stock)), [stock >= np.arange(6).reshape(2, 3) / 7])
    second = cp.Problem(cp.Minimize(3 * cp.pos(demand - x)))
    return tl.TwoStageProblem(first, second, {demand: [1, 2]}).solve("benders")


@pytest.mark.parametrize("kind", ["chance", "sampling", "two_stage"])
def test_every_kind_of_result_comes_back(tmp_path, kind):
    shutil.copy(RELEASED / f"result_{kind}.json", tmp_path / "old.xlsx")  # as the first release wrote it
    result = tl.load_result(tmp_path / "old.xlsx")
    result.save(tmp_path / "new.XLSX")
    assert openpyxl.load_workbook(tmp_path / "new.XLSX").sheetnames[0] == "result"
    assert as_json(tl.load_result(tmp_path / "new.XLSX"), tmp_path) == as_json(result, tmp_path)


def test_a_tuning_result_comes_back(tmp_path):
    history = pd.DataFrame({"level": [0.1, 0.2], "objective": [np.inf, 1 / 3], "safe": [True, False]})
    TuningResult("optimal", 1 / 3, 0.2, 0.01, np.nan, history).save(tmp_path / "r.xlsx")
    result = tl.load_result(tmp_path / "r.xlsx")
    assert result.objective == 1 / 3 and np.isnan(result.violation_bound) and result.history.equals(history)


def test_a_person_can_read_it_and_text_stays_text(tmp_path, solved):
    solved.save(path := tmp_path / "r.xlsx")
    book = openpyxl.load_workbook(path)
    values = {row[:2]: row[3] for row in book["result"].values}
    assert values["status", None] == "optimal" and values["objective", None] == solved.objective
    assert values["first_stage", FORMULA] == solved.first_stage[FORMULA]
    assert list(book[values["first_stage", "a/b"]].values)[2] == (1, *solved.first_stage["a/b"][1])
    assert next(book[values["history", None]].values) == ("row", *solved.history.columns)
    assert not [cell for sheet in book for row in sheet for cell in row if cell.data_type == "f"]
    assert as_json(tl.load_result(path), tmp_path) == as_json(solved, tmp_path)


TEXT = st.text(max_size=4) | st.sampled_from(
    ["=1+1", "#N/A", " a ", "a\r\nb", "_x000D_", "12", "row", "value"]
)
LEAVES = st.none() | st.booleans() | st.integers() | st.floats() | TEXT
VALUES = st.recursive(
    LEAVES, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(TEXT, inner, max_size=3)
)


@settings(max_examples=50)
@given(VALUES)
@example("a b_" * 20_000)
@example({"a": [1, None], "row": ["=x", None]})
@example(
    {"a?": np.ones((2, 1, 3)) / 3, "A*": np.ones((1, 1)), "long": np.arange(60), "none": np.ones((2, 0))}
)
@example([[None, None], [None, None]])
@example([[[1], [2]], [[3, 4], [5, 6]]])
def test_any_content_reads_as_it_does_from_json(tmp_path_factory, value):
    records = []
    for suffix in ("json", "xlsx"):
        path = tmp_path_factory.getbasetemp() / f"any.{suffix}"
        stored.write(path, "thing", 1, {"content": value})
        records.append(json.dumps(stored.read(path, {"thing": 1})))
    assert records[0] == records[1]


def test_the_limits_of_a_sheet(tmp_path):
    """A sheet has 16,384 columns and 1,048,576 rows, one of each for the indices and the header."""
    wide = np.arange(16_384)[None]
    stored.write(path := tmp_path / "a.xlsx", "thing", 1, {"a": wide})
    with pytest.raises(tl.InputError, match="too large for a sheet.*json"):
        stored.write(path, "thing", 1, {"a": np.zeros(1_048_576, dtype=bool)})
    assert stored.read(path, {"thing": 1})["a"] == wide.tolist()


def test_damaged_and_foreign_workbooks_are_refused(tmp_path, solved):
    solved.save(path := tmp_path / "r.xlsx")
    (tmp_path / "cut.xlsx").write_bytes(path.read_bytes()[:-200])
    openpyxl.Workbook().save(tmp_path / "foreign.xlsx")
    book = openpyxl.load_workbook(path)
    book["first stage a b"].delete_rows(2)
    book.save(tmp_path / "edited.xlsx")
    for name in ("cut", "foreign", "edited"):
        with pytest.raises(tl.InputError, match="damaged"):
            tl.load_result(tmp_path / f"{name}.xlsx")
