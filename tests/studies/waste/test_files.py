import io
import re

import numpy as np
import pandas as pd
import pytest
from scipy.sparse.csgraph import connected_components

from thesis_lib import InputError
from thesis_lib.studies import waste
from thesis_lib.studies.waste.instance import road_graph
from thesis_lib.studies.waste.roads import connect_neighbours, great_circle

FILES = {
    "places": "id,name,lat,lon,waste\n1,Plzeň,49.74,13.38,4500.5\n2,Říčany,49.99,14.65,1200\n"
    "ZR,Žďár,49.56,15.94,800.25\n4,Brno,49.2,16.61,0\n",
    "plants": "id,capacity\n1,3000\n4,5000.5\n",
    "sites": "id\n2\nZR\n",
    "stations": "capacity,cost per year\n1000,9000.5\n2500,15000\n",
    "fees": "1,4\n60.5,70\n80,55.25\n",
    "roads": "from,to,km\n1,2,110.5\n2,ZR,120\nZR,4,70\n",
}


@pytest.fixture
def read(tmp_path_factory):
    def write_and_read(files=FILES, suffix=".csv", **changes):
        folder = tmp_path_factory.mktemp("region")
        for name, content in (files | changes).items():
            if content is not None:
                (folder / (name + suffix)).write_bytes(
                    content.encode() if isinstance(content, str) else content
                )
        return waste.read_instance(folder, cost_per_tonne_km=0.3)

    return write_and_read


def assert_same(ours, theirs):
    for name in ("places", "stations", "fees", "roads"):
        pd.testing.assert_frame_equal(getattr(ours, name), getattr(theirs, name), check_names=False)
    pd.testing.assert_series_equal(ours.plants, theirs.plants, check_names=False)
    assert list(ours.sites) == list(theirs.sites)


def european(text):
    return text.replace(",", ";").replace(".", ",")


def workbook(text):
    book = io.BytesIO()
    rows = [
        [float(c) if re.fullmatch(r"[\d.]+", c) else c for c in line.split(",")] for line in text.splitlines()
    ]
    pd.DataFrame(rows).to_excel(book, header=False, index=False, startrow=2, startcol=1)
    return book.getvalue()


def shouted(text):
    header, rest = text.split("\n", 1)
    return " " + header.upper().replace(",", " , ").replace("PER ", "PER_") + " \n" + rest


VARIANTS = {
    "semicolons in Windows-1250": lambda text: european(text).encode("cp1250"),
    "UTF-16 with tabs": lambda text: text.replace(",", "\t").encode("utf-16"),
    "byte-order mark": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "case and spaces": shouted,
    "extra column": lambda text: text.replace("\n", ",a note\n"),
    "title and empty rows": lambda text: "Waste plan, 2030\n\n" + text.replace("\n", "\n\n,\n"),
    "title and semicolons": lambda text: "Waste plan, 2030\n" + european(text),
    "units": lambda text: text.replace("capacity", "Capacity (t/year)").replace("waste", "Waste [t]"),
    "workbook": workbook,
}


def test_clean_files(read):
    instance = read()
    assert instance.places.loc["ZR"].tolist() == ["Žďár", 49.56, 15.94, 800.25]
    assert instance.plants.to_dict() == {"1": 3000, "4": 5000.5}
    assert instance.stations.to_numpy().tolist() == [[1000, 9000.5], [2500, 15000]]
    assert instance.fees.to_dict("list") == {"1": [60.5, 80], "4": [70, 55.25]}
    assert instance.roads.iloc[2].tolist() == ["ZR", "4", 70]
    assert (list(instance.sites), instance.bulk_factor, instance.notes) == (["2", "ZR"], 3, ())


@pytest.mark.parametrize("variant", VARIANTS)
def test_variants_read_like_clean_files(read, variant):
    files = {name.title(): VARIANTS[variant](text) for name, text in FILES.items()}
    assert_same(read(files, ".xlsx" if variant == "workbook" else ".CSV"), read())


def test_ids_as_spreadsheets_change_them(read):
    assert_same(read(sites="id\n02\nzr\n", fees="no,4.0,1,top\n1,70,60.5,70\n2,55.25,80,80\n"), read())


def test_probabilities_and_production(read):
    instance = read(fees="1,4,Probability\n60,70,25%\n80,55,75%\n", production="scenario,zr\n1,10\n2,20\n")
    assert instance.weights.tolist() == [0.25, 0.75]
    assert instance.waste_by_scenario.tolist() == [[4500.5, 1200, 10, 0], [4500.5, 1200, 20, 0]]


def test_without_roads_neighbours_are_joined_and_the_plan_says_so(read):
    with pytest.warns(UserWarning, match="no roads file"):
        instance = read(roads=None)
    assert instance.roads[["from", "to"]].to_numpy().tolist() == [["1", "2"], ["2", "ZR"], ["ZR", "4"]]
    assert "no roads file" in repr(waste.plan(instance))


@pytest.mark.parametrize(
    "points", [[(1, 1)], [(1, 1), (2, 2)], [(1, 1)] * 5, [(1, k) for k in (3, 1, 1, 4, 2)]]
)
def test_awkward_coordinates_are_connected_too(points):
    places = pd.DataFrame(points, columns=["lat", "lon"])
    graph = road_graph(places.index, connect_neighbours(places))
    assert connected_components(graph, directed=False)[0] == 1


def test_a_quarter_of_the_equator():
    assert great_circle(0, 135, 0, -135) == pytest.approx(6371 * np.pi / 2)


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("sites", "ZR", "ZS", "sites.csv, row 3, column 'id': the id 'ZS' is unknown"),
        ("roads", "2,ZR", "2,9", "roads.csv, row 3, column 'to': the id '9' is unknown"),
        ("places", "\n2,", "\n1,", "places.csv, row 3, column 'id': the id '1' repeats row 2"),
        ("plants", "\n4,", "\n1,", "plants.csv, row 3, column 'id': the id '1' repeats row 2"),
        ("places", "1200", "-1200", "places.csv, row 3, column 'waste': -1200 is negative"),
        ("places", "49.99", "4999", "places.csv, row 3, column 'lat': 4999 is beyond 90"),
        ("fees", "80,", ",", "fees.csv, row 3, column '1': the cell is empty"),
        ("fees", "1,4", "1,5", "fees.csv, row 1, column '5': this id is not in plants"),
        ("fees", "1,4", "1,1", "fees.csv, row 1, column '1': the id is repeated"),
        ("fees", FILES["fees"], "1\n60\n", "fees.csv, row 1: there is no column for the plant '4'"),
        ("fees", FILES["fees"], "1,4,probability\n6,7,0.5\n", "column 'probability': the column sums to 0.5"),
        ("stations", "15000", '"15,000"\n3000,"1,5"', "stations.csv, row .*another decimal mark"),
        ("plants", "capacity", "capacity (kt)", "plants.csv, row 1: there is no column 'capacity'"),
        ("plants", "5000.5", "50", "plants.csv, column 'capacity'.*3,050 t, is below the waste, 6,500.75 t"),
        ("roads", "1,2,110.5\n2,ZR,120\n", "", "places.csv, row 3, column 'waste'.*'2'.*reaches no plant"),
        ("roads", "2,ZR,120\n", "", "capacity on the roads that '1' reaches, 3,000 t, is below the waste"),
        ("production", "", "2,7\n5,5\n6,6\n", "production.csv, row 1, column '7': this id is not in places"),
        (
            "production",
            "",
            ",2\n5,5\n9,6\n",
            "production.csv, row 1, column 1: a column of numbers has no header",
        ),
        ("production", "", "2\n5\n", "production.csv has 1 scenarios, but fees has 2"),
        ("production", "", "2\n5\n9000\n", "below the waste in scenario 2"),
    ],
)
def test_faults_are_named_with_their_place(read, name, old, new, message):
    with pytest.raises(InputError, match=message):
        read(**{name: FILES.get(name, "").replace(old, new)})


def test_missing_doubled_and_oversized_input(read, tmp_path):
    with pytest.raises(InputError, match="not a folder"):
        waste.read_instance(tmp_path / "nowhere", 0.3)
    with pytest.raises(InputError, match="no sites.csv"):
        read(sites=None)
    with pytest.raises(InputError, match="holds both"):
        read(**{"sites.txt": FILES["sites"]})
    ids = range(1, 7101)
    places = "id,name,lat,lon,waste\n" + "".join(f"{k},p{k},49.5,15.5,1\n" for k in ids)
    with pytest.raises(InputError, match="limit of 50,000,000 pairs"):
        read(places=places, sites="id\n" + "".join(f"{k}\n" for k in ids))


def test_written_files_read_back_and_are_never_overwritten(plain, tmp_path):
    instance = plain.region(1, varying=True)
    waste.write_instance(instance, tmp_path)
    again = waste.read_instance(tmp_path, 0.5)
    assert_same(again, instance)
    np.testing.assert_allclose(again.weights, instance.weights)
    np.testing.assert_array_equal(again.waste_by_scenario, instance.waste_by_scenario)
    with pytest.raises(InputError, match="already holds"):
        waste.write_instance(instance, tmp_path)
