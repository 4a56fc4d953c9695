from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import thesis_lib as tl
from tests.studies.waste.conftest import plan_until_ctrl_c
from thesis_lib.studies import waste
from thesis_lib.studies.waste import planning

KINDS = st.fixed_dictionaries(dict.fromkeys(["ties", "tight", "islands", "varying"], st.booleans()))


@pytest.fixture(scope="module")
def region(plain):
    return plain.region(5, 30, 9)


@pytest.fixture(scope="module")
def best(region):
    return waste.plan(region, 1e-8, workers=2)


@settings(max_examples=30)
@given(seed=st.integers(0, 10**6), places=st.integers(2, 24), kind=KINDS, weight=st.sampled_from([0, 4]))
def test_the_plan_is_the_optimum_of_the_extensive_form(plain, seed, places, kind, weight):
    instance = plain.region(seed, places, 3, **kind)
    result, optimum = waste.plan(instance, 1e-7, distance_weight=weight), plain.optimum(instance, weight)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(optimum, rel=2e-7, abs=1e-6)
    assert (result.history["lower_bound"] <= optimum * (1 + 1e-8) + 1e-6).all()
    table = result.outcomes
    assert table["probability"] @ (table["cost"] + weight * table["km"]) == pytest.approx(result.objective)


def test_the_table_of_stations(region, best, tmp_path):
    assert isinstance(best, tl.TwoStageResult)
    assert 0 < len(best.stations) == best.first_stage["build"].sum()
    assert (best.stations["tonnes"] <= best.stations["capacity"] + 1e-9).all()
    assert best.stations["cost"].sum() == pytest.approx(best.outcomes["stations"][0])
    pd.testing.assert_frame_equal(waste.evaluate(region, best.stations), best.outcomes)
    best.to_csv(tmp_path / "plan.csv")
    assert list(pd.read_csv(tmp_path / "plan.csv")["id"]) == list(best.stations.index)


def test_building_nothing(plain, region):
    table = waste.evaluate(region)
    assert table["probability"] @ table["cost"] == pytest.approx(plain.optimum(region, built=np.zeros(15)))


def test_flows_meet_the_constraints_and_pay_the_fees(region, best):
    flows = best.flows(4)
    arriving, leaving = (flows.groupby(end)["tonnes"].sum() for end in ("to", "from"))
    treated = region.places["waste"].add(arriving, fill_value=0).sub(leaving, fill_value=0)
    np.testing.assert_allclose(treated.drop(region.plants.index), 0, atol=1e-7)
    treated = treated[region.plants.index]
    assert ((treated > -1e-7) & (treated <= region.plants + 1e-7)).all()
    assert treated @ region.fees.iloc[4] == pytest.approx(best.outcomes["fees"][4])
    shipped = flows[flows["bulk"]].groupby("from")["tonnes"].sum()
    assert len(shipped) and (shipped <= best.stations["capacity"][shipped.index] + 1e-7).all()


def test_the_number_of_workers_changes_nothing(region, best):
    alone = waste.plan(region, 1e-8, workers=1)
    pd.testing.assert_frame_equal(alone.history.drop(columns="seconds"), best.history.drop(columns="seconds"))


def test_a_checkpoint_spares_the_work_done(region, best, tmp_path):
    waste.plan(region, 1e-8, checkpoint=tmp_path / "cuts.json")
    again = waste.plan(region, 1e-8, checkpoint=tmp_path / "cuts.json")
    assert again.objective == pytest.approx(best.objective)
    assert again.solves <= best.solves
    with pytest.raises(tl.InputError):
        waste.plan(region, 1e-8, distance_weight=1, checkpoint=tmp_path / "cuts.json")


def test_the_expected_value_is_no_lower_bound(region, best):
    assert waste.plan(region.averaged(), 1e-8).lower_bound > best.upper_bound


def test_a_weight_on_distance_trades_cost_for_kilometres(region):
    curve = waste.trade_off(region, [0, 5, 50], gap=1e-8)
    assert (curve["cost"].diff().dropna() > 0).all()
    assert (curve["km"].diff().dropna() < 0).all()


def test_limits_and_interruption_before_the_first_plan(region):
    late, interrupted = waste.plan(region, time_limit=0), plan_until_ctrl_c(region)
    for result, status in ((late, "time_limit"), (interrupted, "interrupted")):
        assert (result.status, len(result.stations), result.upper_bound) == (status, 0, np.inf)
        assert status in repr(result)
        for use in (waste.plot_plan, waste.Plan.flows, lambda plan: plan.to_csv("unwritten.csv")):
            with pytest.raises(tl.InputError, match="no plan"):
                use(result)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda region: waste.plan(region, gap=1.5), "1.5% is 0.015"),
        (lambda region: waste.plan(region, distance_weight=-1), "distance_weight"),
        (lambda region: waste.plan("folder"), "read_instance"),
        (lambda region: waste.evaluate(region, {"nowhere": 1}), "'nowhere' is not among the sites"),
        (lambda region: waste.evaluate(region, {region.sites[0]: 1}), "has capacity 1"),
        (lambda region: replace(region, bulk_factor=1 / 3), "at least 1"),
        (lambda region: replace(region, plants=region.plants / 2), "below the waste"),
        (lambda region: replace(region, fees=region.fees * np.nan), "fees must be finite"),
        (lambda region: replace(region, sites=pd.Index(["nowhere"])), "sites has ids that are not in places"),
        (lambda region: replace(region, fees=region.fees[:2]), "probabilities has 9 scenarios"),
    ],
)
def test_bad_arguments(region, call, message):
    with pytest.raises(tl.InputError, match=message):
        call(region)


def test_maps_draw_every_road_and_station_and_keep_names_as_text(region, best):
    named = replace(region, places=region.places.assign(name=r"$\broken{$"))
    for ax, label, count in (
        (waste.plot_region(named), "road", len(region.roads)),
        (waste.plot_plan(replace(best, instance=named)), "station (area: capacity)", len(best.stations)),
    ):
        ax.figure.canvas.draw()
        drawn = next(collection for collection in ax.collections if collection.get_label() == label)
        assert max(len(drawn.get_paths()), len(drawn.get_offsets())) == count
        plt.close(ax.figure)


def test_rounding_keeps_the_capacity_of_a_small_share_of_a_large_station():
    shares = np.array([[0, 0, 0.44], [0.4, 0, 0], [0.1, 0.8, 0], [0, 0, 0]])
    whole = planning.rounded(shares.ravel(), np.array([5.0, 35.0, 100.0]))
    assert whole.reshape(4, 3).tolist() == [[0, 1, 0], [0, 0, 0], [0, 1, 0], [0, 0, 0]]
