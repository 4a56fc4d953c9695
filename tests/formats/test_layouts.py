"""Times spread over columns, long preambles and empty columns, as exports have them. All are synthetic."""

from itertools import permutations

import pandas as pd
import pytest

from thesis_lib import InputError, read_table

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def read(tmp_path):
    def write_and_read(*lines, **options):
        (tmp_path / "table.csv").write_text("\n".join(lines) + "\n", encoding="utf-8")
        return read_table(tmp_path / "table.csv", **options)

    return write_and_read


HOURS = ["2030-03-14 22:00", "2030-03-14 23:00", "2030-03-15 00:00"]
MONTHS = ["2030-11-01", "2030-12-01", "2031-01-01"]
# The header and the rows without their last column, the index, and the columns that are left out.
TIMES = {
    "hours": ("Day,Span 14.3.2030,22-23 14.3.2030,23-24 15.3.2030,0-1", HOURS, []),
    "hours with no-break spaces": (
        ",Hours 14-03-2030,22_-_23 14-03-2030,23_-_00 15-03-2030,00_-_01",
        HOURS,
        [],
    ),
    "clock": ("Datum,Cas 2030-03-14,22:00 2030-03-14,23:00 2030-03-14,24:00", HOURS, []),
    "clock first": ("At,On 10:00_PM,3/14/2030 11:00_PM,3/14/2030 12:00_AM,3/15/2030", HOURS, []),
    "clock ranges": ("D,T 2030-03-14,22:00-23:00 2030-03-14,23:00–00:00 2030-03-15,00:00_-_01:00", HOURS, []),
    "start and end": (
        "Datum,Von,Bis 2030-03-14,22:00,23:00 2030-03-14,23:00,00:00 2030-03-15,00:00,01:00",
        HOURS,
        ["Bis"],
    ),
    "clock further on": (
        "Zone,Date,Site,Start A,2030-03-14,x,22:00 A,2030-03-14,x,23:00 A,2030-03-15,x,00:00",
        HOURS,
        ["Zone", "Site"],
    ),
    "clock twice": (
        "Stamp,Time 2030-03-14T22:00,22:00 2030-03-14T23:00,23:00 2030-03-15T00:00,00:00",
        HOURS,
        ["Time"],
    ),
    "year and month": ("year,month 2030,11 2030,12 2031,1", MONTHS, []),
    "month in words": ("Month,Year Nov,2030 Dec,2030 January,2031", MONTHS, []),
    "year, month and day": ("YEAR,MO,DY 2030,11,1 2030,12,1 2031,1,1", MONTHS, []),
    "month beside a date": ("date,month 2030-11-01,11 2030-12-01,12 2031-01-01,1", MONTHS, ["month"]),
    "counted rows": ("no,date 1,2030-11-01 2,2030-12-01 3,2031-01-01", MONTHS, ["no"]),
}


@pytest.mark.parametrize("columns", [None, "load"])
@pytest.mark.parametrize("layout", TIMES)
def test_times_join_the_index_and_no_column_vanishes(read, layout, columns):
    text, index, ignored = TIMES[layout]
    rows = zip(text.split(), ["load", 1.5, 2.5, 3.5], strict=True)
    frame = read(*(f"{row},{load}".replace("_", "\xa0") for row, load in rows), columns=columns)
    assert frame.to_dict("list") == {"load": [1.5, 2.5, 3.5]}
    assert list(frame.index) == list(pd.to_datetime(index))
    assert frame.attrs["ignored"] == ignored


def test_columns_that_are_not_picked_are_listed(read):
    lines = "date,hour,load,note", "2030-03-14,1,1.5,x", "2030-03-14,2,2.5,y"
    assert list(read(*lines)) == ["hour", "load"]
    assert read(*lines, columns="load").attrs["ignored"] == ["hour", "note"]


def test_a_missing_time_is_named_or_dropped(read):
    lines = "date,start,load", "2030-03-14,01:00,1.5", "2030-03-14,,2.5"
    with pytest.raises(InputError, match="row 3, column 'start': the time is missing"):
        read(*lines)
    with pytest.warns(UserWarning, match="dropped 1 of 2"):
        assert list(read(*lines, incomplete="drop").index.hour) == [1]


PREAMBLES = {
    "comments with commas": ["# A site, 10.5, 20.5, version 3", '# {"a": "b", "c": {"d": 1, "e": 2}}', "#"],
    "quoted comments": ['"# Units: time in UTC, load in kW",', '"# a, b, c",'],
    "comments without a space": ["#Station,Somewhere,x,y", '#{"a":1,"b":2,"c":3}', "#Units,kW"],
    "many comments": ["# Notes, and more notes"] * 300,
    "many lines of prose": ["These numbers are provisional"] * 300,
    "many details": [f"Detail {i}: something" for i in range(70)] + [""],
}


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize("preamble", PREAMBLES)
def test_a_preamble_is_passed_over(read, preamble, separator):
    table = (line.replace(",", separator) for line in ("time,load", "2030-11-01,1.5", "2030-12-01,2.5"))
    frame = read(*PREAMBLES[preamble], *table)
    assert (frame.index.name, frame.to_dict("list")) == ("time", {"load": [1.5, 2.5]})


def test_a_hash_may_begin_the_header_or_a_label(read):
    assert list(read("# Notes, of, a, kind", "# north,south", "1.5,2", "2.5,3")) == ["# north", "south"]
    assert list(read("#,north", "1,1.5", "2,2.5")) == ["north"]
    assert list(read("run,north", "#1,1.5", "# 2,2.5").index) == ["#1", "# 2"]
    assert list(read("run,north", "# 1,1.5", "#2,2.5").index) == ["# 1", "#2"]


@pytest.mark.parametrize("nothing", ["", "-", "N/A", "-999"])
@pytest.mark.parametrize("incomplete", ["raise", "drop"])
def test_a_series_without_values_is_left_out(read, nothing, incomplete):
    rows = (f"2030-03-1{day};{nothing};{day},5;{nothing}" for day in (4, 5))
    frame = read("Datum;Closed;Open;Planned", *rows, missing=-999, incomplete=incomplete)
    assert frame.to_dict("list") == {"Open": [4.5, 5.5]}
    assert frame.attrs["ignored"] == ["Closed", "Planned"]


@pytest.mark.parametrize("first", ["CA 120 130 125", "date 2030-11-01 2030-12-01 2031-01-01"])
def test_a_later_id_is_data_unless_it_numbers_the_rows(read, first):
    def columns(ids):
        return list(read(*map(",".join, zip(first.split(), ["ID", *ids], ["WA", *"897"], strict=True))))

    assert "ID" in columns(["35", "31", "35"]) and "ID" in columns(["35", "31", "40"])
    assert "ID" not in columns(["1", "2", "3"]) and "ID" not in columns(["101", "102", "103"])


@pytest.mark.parametrize(
    "below",
    [
        "5s,20d,14n",
        "-,yyyy-mm-dd,m3/s",
        "[text],[UTC],[ft]",
        "code,CET,cfs",
        "# a comment, with, commas",
    ],
)
def test_a_row_of_formats_or_units_is_not_the_header(read, below):
    frame = read("# Flows", "agency,datetime,flow", below, "A,2030-11-01,1.5", "A,2030-12-01,2.5")
    assert (frame.index.name, frame.to_dict("list")) == ("datetime", {"flow": [1.5, 2.5]})
    assert frame.attrs["ignored"] == ["agency"]


@pytest.mark.parametrize("units", ["5s,15s,20d", "kg,m/s,°C", "(a),(b),(c)", "kW,MWh,pieces"])
def test_units_are_known_without_dates(read, units):
    assert list(read("a,b,c", units, "1.5,2,3", "2.5,3,4")) == ["a", "b", "c"]


def test_names_that_look_like_units_are_names_when_alone(read):
    assert list(read("A title", "m,s,kg", "1.5,2,3")) == ["m", "s", "kg"]
    assert list(read("Rates,Short,Long", "Date,1d,30d", "2030-11-01,1.5,2")) == ["1d", "30d"]


def test_two_rows_that_could_be_the_header_draw_a_warning(read):
    lines = "price,demand,stock", "crowns,pieces,crates", "1.5,2,3"
    with pytest.warns(UserWarning, match="row 2 is taken as the header"):
        assert list(read(*lines)) == ["crowns", "pieces", "crates"]
    assert read(*lines, columns="demand").to_numpy().tolist() == [[2]]


COMMENTS = [
    "# sensor replaced",
    "#",
    "#------",
    '# a 5" pipe, "left open',
    "# one, two, three, four",
    "\n# a, b, c",
]


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize("first", ["2030-11-01 2030-12-01", "dry wet", "0.5 0.25"])
@pytest.mark.parametrize("comment", COMMENTS)
def test_a_comment_may_stand_anywhere(read, comment, first, separator):
    rows = [separator.join(row) for row in zip(["x", *first.split()], ["load", "1.5", "2.5"], strict=True)]
    comment = comment.replace(",", separator)
    frame = read(comment, rows[0], comment, rows[1], comment, rows[2], comment)
    assert frame.equals(read(*rows)) and list(frame["load"]) == [1.5, 2.5]


def test_a_row_that_is_commented_out_is_left_out(read):
    frame = read("date,load", "2030-10-01,0.5", "#2030-11-01,1.5", "2030-12-01,2.5")
    assert list(frame["load"]) == [0.5, 2.5] and frame.attrs["rows"] == (2, 4)


@pytest.mark.parametrize("rows", ["1.5,2 #N/A,3", "1.5,2 #NV,3", "1.5,2 ####,3", "red,2 #blue,", "red,2 #2,"])
def test_a_faulty_row_is_not_taken_for_a_comment(read, rows):
    with pytest.raises(InputError, match="row 3"):
        read("a,b", *rows.split())


KINDS_OF_COLUMN = {
    "date": "2030-11-01 2030-12-01",
    "end": "2031-11-01 2031-12-01",
    "site": "north south",
    "id": "1 2",
    "load": "1.5 2.5",
    "limit": "<5 <7",
    "spare": "- -",
}


@pytest.mark.parametrize("columns", [None, "load"])
def test_each_column_is_read_or_the_index_or_listed(read, columns):
    for others in permutations(KINDS_OF_COLUMN.keys() - {"load"}, 3):
        names = [*others[:2], "load", others[2]]
        rows = zip(*([name, *KINDS_OF_COLUMN[name].split()] for name in names), strict=True)
        frame = read(*map(",".join, rows), columns=columns, incomplete="drop")
        assert sorted(filter(None, [*frame, frame.index.name, *frame.attrs["ignored"]])) == sorted(names)
