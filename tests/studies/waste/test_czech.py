import numpy as np
import pandas as pd
import pytest

from thesis_lib.studies import waste
from thesis_lib.studies.waste.flow_oracle import shortest_paths


@pytest.fixture(scope="module")
def czech():
    return waste.czech_instance()


def test_the_stand_in_has_the_size_of_the_thesis(czech):
    km, bulk_km = shortest_paths(czech)
    assert np.isfinite(km).all()
    assert (len(czech.places), 2 * len(czech.roads), np.isfinite(bulk_km).sum()) == (6258, 24_770, 5075)
    assert (czech.fees.shape, len(czech.sites), len(czech.stations)) == ((1000, 44), 116, 6)
    assert czech.plants.index.str.startswith("abroad").sum() == 15
    assert (czech.stations["cost"] / czech.stations["capacity"]).is_monotonic_decreasing


def test_city_districts_do_not_count_twice(czech):
    names = set(czech.places["name"])
    assert {"Prague", "Brno", "Kladno"} <= names
    assert not names & {"Žižkov", "Stodůlky", "Brno střed", "Královo Pole"}


def test_fewer_scenarios_are_the_first_of_more(czech):
    fewer = waste.czech_instance(3, production_spread=0.15)
    pd.testing.assert_frame_equal(fewer.fees, czech.head(3).fees)
    pd.testing.assert_frame_equal(fewer.roads, czech.roads)
    assert fewer.production.sum(axis=1).nunique() == 3


def check_plan(instance):
    result = waste.plan(instance, gap=0.002)
    assert result.status == "optimal"
    assert 0 < len(result.stations) < len(instance.sites)
    everything = dict.fromkeys(instance.sites, instance.stations["capacity"][1])
    for other in (None, everything):
        assert result.upper_bound < waste.evaluate(instance, other)["cost"].mean()


def test_the_choice_of_sites_is_a_real_one(czech):
    check_plan(czech.head(4))


def test_the_real_municipalities(testsets):
    real = pd.read_csv(testsets / "czech" / "municipalities.csv", index_col="code")
    instance = waste.czech_instance(4, municipalities=real)
    assert len(instance.places) == 6258 + 15
    check_plan(instance)
