import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import thesis_lib as tl
from tests.formats.smps import bakery

YEARS = ["wet", "mild", "dry", "hot"]
UNITS = [(1.0, 1.0), (1e-4, 1e6), (1e8, 1e-2)]


def town(demands, rooms=(50, 50, 50, 50), budget=100, *, tonne=1.0, euro=1.0, probabilities=None):
    """Stock costs 2 and 5, and must cover the demand but fit into a room that varies."""
    stock, used = cp.Variable(2, nonneg=True, name="stock"), cp.Variable(2, nonneg=True, name="used")
    demand, room = cp.Parameter(2, name="demand"), cp.Parameter(name="room")
    spent = np.array([2, 5]) * euro / tonne @ stock
    first = cp.Problem(cp.Minimize(spent), [(spent <= budget * euro).set_label("budget")])
    rows = [used >= demand, used <= stock, cp.sum(stock) <= room, used <= 1e12 * tonne]
    table = pd.DataFrame(tonne * np.array(demands, float), YEARS, ["north", "south"])
    scenarios = {demand: table, room: tonne * np.array(rooms, float)}
    return tl.TwoStageProblem(first, cp.Problem(cp.Minimize(0), rows), scenarios, probabilities)


@pytest.mark.parametrize(("tonne", "euro"), UNITS)
def test_a_scenario_that_no_decision_serves(tonne, euro):
    problem = town([[1, 1], [2, 2], [0, 23], [3, 1]], tonne=tonne, euro=euro, budget=100)
    result, table = problem.solve(), problem.diagnose()
    assert (result.status, result.scenario, result.scenario_label) == ("infeasible", 2, "dry")
    assert "2 (dry)" in repr(result)
    assert "diagnose()" in repr(result)
    assert (table.attrs["cause"], table.attrs["scenarios"]) == ("scenario", [2])
    blamed = table[table.cause == "scenario"]
    assert blamed.constraint.to_list() == ["budget", "demand <= used", "used <= stock"]
    assert blamed.entry.to_list() == ["", "south", "south"]
    assert blamed.scenario.to_list() == [None, "dry", "dry"]
    assert blamed.place.iloc[2] == "second_stage.constraints[1]"
    assert blamed.alone.to_numpy() == pytest.approx([15 * euro, 3 * tonne, 3 * tonne], rel=1e-6)


def test_an_impossible_scenario_is_not_blamed():
    table = town([[1, 1], [2, 2], [0, 23], [3, 1]], probabilities=[0.5, 0.25, 0, 0.25]).diagnose()
    assert table.empty
    assert "Nothing is wrong" in repr(table)


@pytest.mark.parametrize(("tonne", "euro"), UNITS)
def test_scenarios_that_conflict(tonne, euro):
    table = town([[1, 1], [9, 2], [2, 1], [7, 1]], [8, 50, 50, 50], tonne=tonne, euro=euro).diagnose()
    assert (table.attrs["cause"], table.attrs["scenarios"]) == ("conflict", [0, 1])
    assert "0 (wet), 1 (mild) conflict" in repr(table)
    assert table.relaxation.sum() == pytest.approx(3 * tonne, rel=1e-6)


def test_a_first_stage_that_is_infeasible_alone():
    x, y, d = cp.Variable(2, bounds=[0, [4, 5]], name="<b>"), cp.Variable(), cp.Parameter()
    first = cp.Problem(cp.Minimize(cp.sum(x)), [x[0] <= 30, cp.sum(x) >= 11])
    table = tl.TwoStageProblem(first, cp.Problem(cp.Minimize(y), [y >= d]), {d: [1, 2]}).diagnose()
    assert set(table.cause) == {"first stage"}
    assert table.place.to_list() == ["first_stage.constraints[1]", "bounds", "bounds"]
    assert table.alone.to_list() == pytest.approx([2, 2, 2])
    assert "<b>" not in table._repr_html_()


@settings(max_examples=3)
@given(st.integers(0, 999), st.booleans(), st.booleans())
def test_the_named_scenarios_are_all_needed_and_the_relaxation_does(seed, curved, integer):
    rng = np.random.default_rng(seed)
    matrices, limits = rng.normal(size=(10, 4, 3)), rng.normal(0.3, 1.0, (10, 4))

    def problem(kept=slice(None), room=np.zeros(6)):  # noqa: B008
        x, y = cp.Variable(2, integer=integer), cp.Variable(1)
        A, b = cp.Parameter((4, 3)), cp.Parameter(4)
        size = cp.norm(cp.hstack([x, y]), 2 if curved else 1)
        first = cp.Problem(cp.Minimize(cp.sum(x)), [cp.sum(cp.abs(x)) <= 3 + room[0]])
        second = cp.Problem(cp.Minimize(y[0]), [A @ cp.hstack([x, y]) <= b + room[1:5], size <= 4 + room[5]])
        return tl.TwoStageProblem(first, second, {A: matrices[kept], b: limits[kept]})

    table = problem().diagnose()
    named = table.attrs["scenarios"]
    if table.attrs["cause"] == "scenario":
        assert all(problem([k]).solve().status == "infeasible" for k in named)
    else:
        assert problem(named).solve().status == "infeasible"
        assert all(problem(np.setdiff1d(named, k)).solve().status == "optimal" for k in named)
    room = np.zeros(6)
    for row in table.itertuples():
        place = {"first_stage.constraints[0]": 0, "second_stage.constraints[1]": 5}.get(row.place)
        room[1 + int(row.entry[1]) if place is None else place] = row.relaxation
    assert problem(room=room + 1e-4).solve().status == "optimal"
    assert problem(room=0.98 * room).solve().status == "infeasible"


def test_integer_recourse_that_only_its_relaxation_serves():
    x, crates, d = cp.Variable(boolean=True), cp.Variable(integer=True), cp.Parameter()
    second = cp.Problem(cp.Minimize(crates), [crates <= 10 * x, (4 * crates == d).set_label("whole crates")])
    table = tl.TwoStageProblem(cp.Problem(cp.Minimize(x)), second, {d: [8, 13, 4]}).diagnose()
    assert table[["scenario", "constraint"]].to_numpy().tolist() == [[1, "whole crates"]]
    assert table.relaxation[0] == pytest.approx(1)


def test_the_domain_of_the_objective_is_a_constraint():
    x, d = cp.Variable(name="x"), cp.Parameter(name="d")
    second = cp.Problem(cp.Maximize(cp.sqrt(x - d)))
    table = tl.TwoStageProblem(cp.Problem(cp.Maximize(-x), [x <= 2]), second, {d: [1, 5]}).diagnose()
    assert table.place.to_list() == ["first_stage.constraints[0]", "domain of the objective"]
    assert table.alone[0] == pytest.approx(3)


def test_smps_rows_bounds_and_scenarios_by_name(tmp_path):
    core = bakery.CORE.replace(" L  DEMAND", " G  DEMAND")
    lines = [
        "SCENARIOS DISCRETE",
        " SC QUIET ROOT 0.5 LATER",
        " RHS DEMAND 10",
        " SC BUSY ROOT 0.5 LATER",
        " RHS DEMAND 110",
    ]
    table = tl.read_smps(bakery.write(tmp_path, core, stoch=bakery.stoch(*lines))).diagnose()
    assert set(table.entry) == {"OVEN", "STOCK", "DEMAND", "BUY"}
    assert set(table.scenario) == {None, "BUSY"}
    assert table.alone.to_list() == pytest.approx([7] * 4)
    assert table.set_index("entry").relaxation["STOCK"] == 0


@pytest.mark.parametrize("gain", [lambda y: y, cp.sqrt, lambda y: y - cp.exp(-y)], ids=["ray", "root", "exp"])
def test_a_decision_that_runs_away(gain):
    tonne = 1e6
    x, y, idle, d = cp.Variable(3, name="x"), cp.Variable(name="y"), cp.Variable(name="idle"), cp.Parameter()
    first = cp.Problem(cp.Maximize(x[0] / tonne), [x[0] <= 5 * tonne, x[2] >= 0])
    second = cp.Problem(cp.Maximize(gain(y / tonne)), [y <= d * tonne - x[1], idle >= d])
    table = tl.TwoStageProblem(first, second, {d: [1, 2]}).diagnose()
    assert table[["variable", "entry", "direction"]].to_numpy().tolist() == [
        ["x", "[1]", "down"],
        ["y", "", "up"],
    ]


def test_a_reaction_that_runs_away_in_one_scenario():
    x, y, price = cp.Variable(nonneg=True), cp.Variable(2, nonneg=True, name="buy"), cp.Parameter(2)
    prices = pd.DataFrame([[1, 2], [1, 1], [3, -1], [1, 2]], YEARS)
    second = cp.Problem(cp.Minimize(price @ y), [y >= 1 - x])
    table = tl.TwoStageProblem(cp.Problem(cp.Minimize(x)), second, {price: prices}).diagnose()
    assert table.to_numpy().tolist() == [["unbounded", "dry", "buy", "[1]", "up"]]


def test_an_oracle_is_blamed_by_scenario():
    class Floor:
        scenario_count, demand = 3, np.array([1.0, 9.0, 3.0])

        def solve(self, x, scenarios):
            demand = self.demand[scenarios]
            is_short = demand > x[0] + 1e-9
            return tl.RecourseValues(
                np.where(is_short, np.inf, 0), -1.0 * is_short[:, None], demand * is_short
            )

    x = cp.Variable(nonneg=True)
    table = tl.TwoStageProblem(cp.Problem(cp.Minimize(x), [x >= 4, x <= 5]), Floor()).diagnose()
    assert (table.attrs["cause"], table.attrs["scenarios"]) == ("scenario", [1])
    assert tl.TwoStageProblem(cp.Problem(cp.Minimize(x)), Floor()).diagnose().empty


def test_an_error_names_its_scenario_by_label():
    x, d = cp.Variable(), cp.Parameter()
    second = cp.Problem(cp.Minimize(cp.abs(x - 1 / d)))
    with pytest.raises(tl.InputError, match=r"scenario 1 \(mild\)"):
        tl.TwoStageProblem(cp.Problem(cp.Minimize(x)), second, {d: pd.Series([1, 0, 2, 3], YEARS)})
