import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

from thesis_lib import InputError
from thesis_lib._base.scenario_data import check_entry_order, checked_scenarios, in_scenario_order

price, rain, flow = (
    cp.Parameter(2, name="price"),
    cp.Parameter(name="rain"),
    cp.Parameter((2, 3), name="flow"),
)
YEARS = ["wet", "normal", "dry"]
PRICES = pd.DataFrame([[1.0, 2], [3, 4], [5, 6]], YEARS, ["wheat", "corn"])
RAIN = pd.Series([9.0, 8, 7], YEARS)


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(YEARS),
        pd.RangeIndex(3),
        pd.date_range("2020-01-01", periods=3, tz="UTC"),
        pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1)]),
        pd.CategoricalIndex(YEARS),
    ],
)
def test_rows_follow_the_first_table(index):
    shuffled = RAIN.set_axis(index).iloc[[2, 0, 1]]
    data = checked_scenarios({price: PRICES.set_axis(index), rain: shuffled})
    assert data[rain].tolist() == in_scenario_order(shuffled, data, "probabilities").tolist() == [9, 8, 7]
    assert data.labels.equals(index)
    assert checked_scenarios(data).labels.equals(index)
    assert data.take([2]).labels.equals(index[[2]])


def test_numbered_rows_pair_by_position():
    snow = cp.Parameter()
    data = checked_scenarios({snow: pd.Series([1, 2, 3]), price: PRICES, rain: RAIN[::-1]})
    assert (data[snow].tolist(), data[rain].tolist(), list(data.labels)) == ([1, 2, 3], [9, 8, 7], YEARS)
    assert in_scenario_order(pd.Series([3, 2, 1]), data, "probabilities").tolist() == [3, 2, 1]
    assert in_scenario_order({"dry": 1, "wet": 3, "normal": 2}, data, "probabilities") == [3, 2, 1]


def test_probabilities_beside_arrays():
    data = checked_scenarios({rain: [9, 8, 7]})
    assert in_scenario_order({2: 0.1, 0: 0.7, 1: 0.2}, data, "probabilities") == [0.7, 0.2, 0.1]
    with pytest.raises(InputError, match="one for each scenario: 0, 1, 2"):
        in_scenario_order(dict(RAIN), data, "probabilities")
    with pytest.warns(UserWarning, match="taken by position"):
        assert in_scenario_order(pd.Series([1, 2, 3])[::-1], data, "probabilities").tolist() == [3, 2, 1]


def test_rows_that_cannot_be_paired_are_refused():
    with pytest.raises(InputError, match=r"scenarios\[rain\] has no row labelled dry"):
        checked_scenarios({price: PRICES, rain: RAIN.rename({"dry": "arid"})})
    twice = PRICES.set_axis(["wet", "wet", "dry"])
    assert checked_scenarios({price: twice, rain: twice.corn})[rain].tolist() == [2, 4, 6]
    with pytest.raises(InputError, match="wet occurs twice"):
        checked_scenarios({price: twice, rain: twice.corn[::-1]})


def test_further_scenarios_follow_the_columns():
    own = checked_scenarios({price: PRICES})
    rows = [row[::-1] for _, row in PRICES.iterrows()]
    for fresh in (PRICES[["corn", "wheat"]], PRICES.assign(note="a").iloc[:, ::-1], PRICES.to_numpy(), rows):
        np.testing.assert_array_equal(checked_scenarios({price: fresh}, like=own)[price], PRICES)
    with pytest.raises(InputError, match=r"validation\[price\] has no column labelled corn"):
        checked_scenarios({price: PRICES.rename(columns={"corn": "rye"})}, "validation", own)
    with pytest.raises(InputError, match="same keys"):
        checked_scenarios({rain: RAIN}, like=own)


def test_a_table_for_each_scenario():
    own = checked_scenarios({flow: [PRICES.T, PRICES.T.iloc[::-1, ::-1]]})
    np.testing.assert_array_equal(own[flow], [PRICES.T] * 2)
    np.testing.assert_array_equal(checked_scenarios({flow: [PRICES.T[::-1]]}, like=own)[flow], [PRICES.T])


def test_two_orders_of_the_same_entries_are_refused():
    with pytest.raises(InputError, match="another order"):
        checked_scenarios({price: PRICES, cp.Parameter(2): PRICES[["corn", "wheat"]]})
    own = checked_scenarios({price: PRICES})
    check_entry_order(pd.Series({"wheat": 1, "corn": 2}), own, "acres")
    with pytest.raises(InputError, match="acres lists corn, wheat"):
        check_entry_order(pd.Series({"corn": 2, "wheat": 1}), own, "acres")
