import zipfile
from datetime import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from thesis_lib import InputError
from thesis_lib.formats import read_table

CLEAN = "Date,ČEZ,B\n2024-01-30,1234.5,2\n2024-01-31,0.25,-3\n2024-02-01,7,4.125\n"
VALUES = [[1234.5, 2], [0.25, -3], [7, 4.125]]
DAYS = [datetime(2024, 1, 30), datetime(2024, 1, 31), datetime(2024, 2, 1)]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, **options)

    return write_and_read


VARIANTS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "windows-1250": EUROPEAN.replace("\n", "\r\n").encode("cp1250"),
    "old line ends": CLEAN.replace("\n", "\r"),
    "thousands points": EUROPEAN.replace("1234", "1.234"),
    "thousands spaces": EUROPEAN.replace("1234", "1\u00a0234").replace(";-3", ";−3"),
    "thousands commas": CLEAN.replace("1234.5", '"$1,234.5"'),
    "percent": CLEAN.replace("0.25", "25 %"),
    "declared separator": "sep=;\n" + EUROPEAN,
    "title": "Prices, daily\n\nExported:,2024-02-02\nRows:,3\n" + CLEAN,
    "groups and units": ",Stocks,Stocks\n" + CLEAN.replace("B\n", "B\n,EUR,EUR\n"),
    "empty rows": CLEAN.replace("\n", ",\n \n,,,\n"),
    "spaces": CLEAN.replace(",", " , "),
    "notes": CLEAN.replace("\n", ",some words\n"),
    "totals": CLEAN + "Total,1241.75,3.125\n",
    "row numbers": "".join(f"{n},{line}\n" for n, line in zip(["", 0, 1, 2], CLEAN.split(), strict=True)),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_variants_read_like_the_clean_file(read, name):
    frame = read(VARIANTS[name])
    assert list(frame.columns) == ["ČEZ", "B"]
    assert frame.to_numpy().tolist() == VALUES
    assert list(frame.index) == DAYS


@pytest.mark.parametrize(
    "spelling",
    ["%d/%m/%Y", "%m/%d/%y", "%d. %m. %Y", "%Y/%m/%d", "%d-%b-%y", '"%A, %B %d, %Y"', "%Y%m%d"]
    + ["%Y-%m-%dT00:00:00+01:00", "%m/%d/%Y 12:00 AM"],
)
def test_date_spellings(read, spelling):
    assert list(read("date,A\n" + "".join(f"{day:{spelling}},1\n" for day in DAYS)).index) == DAYS


def test_serial_dates_need_a_name_that_says_so(read):
    assert list(read("Date,A\n45321,1\n45322,2\n45323,3\n").index) == DAYS
    assert list(read("Dow,A\n45321,1\n45322,2\n").columns) == ["Dow", "A"]


def test_options_settle_what_is_ambiguous(read):
    assert read("d,A\n01/02/2024,1\n01/03/2024,2\n", dayfirst=False).index[1] == datetime(2024, 1, 3)
    assert read("A;B\n1.234;1\n", decimal=",")["A"][0] == 1234
    assert read("1.5 2.5\n3.5 4.5\n", header=False).to_numpy().tolist() == [[1.5, 2.5], [3.5, 4.5]]
    assert list(read("0.5,1.5\n3,4\n", header=True).columns) == ["0.5", "1.5"]
    assert list(read("è\n1\n".encode("cp1252"), encoding="cp1252").columns) == ["è"]


def test_the_rest_of_the_file_settles_what_is_ambiguous(read):
    assert read("A;B\n1.234;0,5\n")["A"][0] == 1234
    assert read("A;B\n1.234;0.5\n")["A"][0] == 1.234
    assert read("d,A\n01/11/2023,1\n01/12/2023,1\n02/01/2023,1\n").index[2] == datetime(2023, 2, 1)


def test_labels_and_numeric_names(read):
    frame = read("case,7203,6758,note\nwet,1,2,x\ndry,3,4,\n")
    assert list(frame.index) == ["wet", "dry"]
    assert list(frame.columns) == ["7203", "6758"]
    assert frame.attrs == {"ignored": ["note"], "rows": (2, 3)}
    assert read("0,1,2\n5.5,6,7\n").shape == (1, 3)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("0.25", ""), "row 3, column 'ČEZ': the cell is empty"),
        (CLEAN.replace("1234.5,2", "n/a,#DIV/0!"), "row 2, column 'ČEZ': 'n/a' is not a finite number"),
        (CLEAN.replace("0.25", "1e999"), "row 3, column 'ČEZ'.*not a finite number"),
        (CLEAN.replace("0.25", "1_0"), "row 3, column 'ČEZ'.*not a finite number"),
        (CLEAN.replace("0.25", "0,25"), "row 3, column 4.*beyond the header"),
        (CLEAN.replace("0.25", '"0.25'), "row 3: a quote"),
        (CLEAN.replace("01-31", "02-31"), "row 3, column 'Date': '2024-02-31' is not a date"),
        (CLEAN.replace("ČEZ", "B"), "row 1, column 'B': the name is repeated"),
        (CLEAN + "Average,413.9,1.04\n", "row 5, column 'Date'.*summary row"),
        (EUROPEAN.replace("0,25", "0.25"), "column 'ČEZ'.*another decimal mark"),
        ("A;B\n1.234;1\n", "row 2, column 'A': '1.234' is ambiguous"),
        ('A,B\n"1,234",1\n', "row 2, column 'A': '1,234' is ambiguous"),
        ("d,A\n01/02/2024,1\n01/03/2024,2\n", "row 2, column 'd'.*ambiguous"),
        ("A,B\n1,12 kg\n2,13 kg\n", "row 2, column 'B'"),
        ("A,B,C\n1,,3\n2,,4\n", "row 2, column 'B': the cell is empty"),
        ("A\nn/a\n2\n", "row 2, column 'A'"),
        ("1.5,2.5\n3.5,4.5\n", "row 1.*header=False"),
        ("A,B\n", "no row of numbers"),
        ("", "empty"),
        ("Žďár,Říčany\n1,2\n".encode() + b"\xe9,3\n", "row 3.*encoding"),
        (b"\xd0\xcf\x11\xe0 and so on", "old .xls"),
        (b"PK\x03\x04 and so on", "not a readable workbook"),
    ],
)
def test_faults_are_named_with_their_place(read, content, message):
    with pytest.raises(InputError, match="table.csv.*" + message):
        read(content)


def test_workbook(tmp_path):
    book = openpyxl.Workbook()
    page = book.create_sheet("prices")
    for row in [["Prices"], [], [None, "Date", "ČEZ", "B"]]:
        page.append(row)
    for day, values in zip(DAYS, VALUES, strict=True):
        page.append([None, day, *values])
    page["C5"] = "0,25"
    book.save(tmp_path / "book.xlsx")
    frame = read_table(tmp_path / "book.xlsx")
    assert frame.to_numpy().tolist() == VALUES
    assert list(frame.index) == DAYS
    with pytest.raises(InputError, match="no sheet 'other'"):
        read_table(tmp_path / "book.xlsx", sheet="other")


def test_size_limits(read, tmp_path):
    with (tmp_path / "large.csv").open("wb") as file:
        file.truncate(256 * 2**20 + 1)
    with pytest.raises(InputError, match="limit of 256 MB"):
        read_table(tmp_path / "large.csv")
    with pytest.raises(InputError, match="limit of 20,000,000 cells"):
        read(("," * 9_999 + "\n") * 2_001)


@pytest.mark.parametrize("members", [["table.csv"], ["sheet.xml", "styles.xml"]])
def test_an_archive_is_refused_by_the_size_that_it_declares(tmp_path, members):
    with zipfile.ZipFile(tmp_path / "packed", "w") as archive:
        for name in members:
            archive.writestr(name, " ")
            archive.getinfo(name).file_size = 256 * 2**20 // len(members) + 1
    with pytest.raises(InputError, match="limit of 256 MB"):
        read_table(tmp_path / "packed")


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    values=st.lists(st.tuples(*[st.floats(-1e9, 1e9)] * 3), min_size=1, max_size=6),
    dialect=st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), (",", ",")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1250"]),
)
def test_what_pandas_writes_reads_back_exactly(tmp_path_factory, values, dialect, encoding):
    path = tmp_path_factory.getbasetemp() / "written.csv"
    written = pd.DataFrame([*values, (0.5, 0.5, 0.5)], columns=["Plzeň", "b", "c"])
    written.to_csv(path, sep=dialect[0], decimal=dialect[1], encoding=encoding)
    frame = read_table(path, missing=[])
    assert list(frame.columns) == list(written.columns)
    np.testing.assert_array_equal(frame, written)
