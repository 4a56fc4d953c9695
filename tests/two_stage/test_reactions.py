import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import thesis_lib as tl
from tests.formats.smps import bakery
from tests.two_stage.linear.programs import one_scenario, plain_cost, problem_of, random_program
from tests.two_stage.plants import KINDS, Plants, solve

SENSES = st.sampled_from([(1, 1), (1, -1), (-1, 1), (-1, -1)])
UNITS = st.sampled_from([(1.0, 1.0), (1.0, 1.0), (1e-3, 1e6), (1e7, 1e-2), (1e5, 1e9)])
SIZE = np.array([2.2, 2.9])


@settings(max_examples=12)
@given(st.sampled_from(KINDS), st.integers(0, 999), SENSES, st.booleans(), UNITS)
def test_values_and_duals_are_those_of_single_scenarios(kind, seed, senses, complete, units):
    tonne, euro = units
    plain = Plants(kind, seed, 3, senses, complete)
    model = Plants(kind, seed, 3, senses, complete, tonne=tonne, euro=euro)
    later = model.problem().recourse({"size": tonne * SIZE, "crews": 2})
    for k in range(3):
        values, duals, objective = plain.single(k, SIZE)
        assert later.status[k] == ("optimal" if np.isfinite(objective) else "infeasible")
        if not np.isfinite(objective):
            assert np.isnan(later.value("ship")[k]).all()
            assert np.isnan(later.dual(model.rows[0])[k]).all()
            continue
        assert later.value(model.second.objective.expr)[k] / euro == pytest.approx(objective, rel=1e-6)
        for variable, value in zip(model.variables, values, strict=True):
            assert_allclose(later.value(variable)[k] / tonne, value, atol=3e-4)
        for i, (row, dual) in enumerate(zip(model.rows, duals, strict=True)):
            in_tonnes = i < (2 if complete else 3)
            assert_allclose(later.dual(row)[k] / euro * (tonne if in_tonnes else 1), dual, atol=1e-3)


def test_scenarios_that_share_a_basis_get_their_own_values():
    model = Plants(count=1500)
    problem = model.problem()
    later = problem.recourse({"size": SIZE, "crews": 2})
    costs = problem.evaluate({"size": SIZE, "crews": 2}).second_stage
    assert_allclose(later.value(model.second.objective.expr), costs, rtol=1e-8)
    assert_allclose(later.value(model.rows[0].expr), 0, atol=1e-8)
    assert later.value(model.rows[1].expr).max() < 1e-8


@pytest.mark.parametrize("kinds", [["rhs"], ["cost", "constant"], ["rhs", "technology", "recourse", "cost"]])
@pytest.mark.parametrize("integer", ["", "y"])
def test_matrix_models_react_at_their_least_cost(kinds, integer):
    program = random_program(1, 4 if integer else 400, kinds, integer=integer)
    problem, x = problem_of(program), np.zeros(4)
    later = problem.recourse(x)
    y = np.column_stack([later.value(f"C{j}") for j in range(4, len(program.second.cost))])
    for difference, reaction in list(zip(program.distribution.listed()[0], y, strict=True))[-4:]:
        scenario, both = one_scenario(program, difference), np.append(x, reaction)
        assert scenario.cost @ both + scenario.offset == pytest.approx(plain_cost(program, difference, x))
        rows = scenario.matrix @ both
        assert (scenario.row_lower - 1e-7 <= rows).all()
        assert (rows <= scenario.row_upper + 1e-7).all()


@pytest.mark.parametrize("cone", ["SOC", "ExpCone", "PowCone3D", "NonNeg"])
def test_the_duals_of_explicit_cones(cone):
    x, y, d = cp.Variable(), cp.Variable(3), cp.Parameter(3)
    row = {
        "SOC": lambda: cp.SOC(y[0], y[1:]),
        "ExpCone": lambda: cp.ExpCone(y[0], y[1], y[2]),
        "PowCone3D": lambda: cp.PowCone3D(y[0], y[1], y[2], 0.3),
        "NonNeg": lambda: cp.NonNeg(y - 1),
    }[cone]()
    second = cp.Problem(cp.Minimize(cp.sum_squares(y - x * d)), [row])
    d.value = np.array([0.8, 0.3, 1.1])
    dual = tl.TwoStageProblem(cp.Problem(cp.Minimize(x)), second, {d: [d.value]}).recourse([1]).dual(row)
    solve(cp.Problem(second.objective, [row, x == 1]))
    assert_allclose(
        np.hstack([np.ravel(part) for part in dual]),
        np.hstack([np.ravel(part) for part in row.dual_value]),
        atol=1e-4,
    )


class Shop:
    def __init__(self, integer=False, index=("wet", "mild", "dry")):
        self.stock = cp.Variable(2, nonneg=True, name="stock")
        self.short = cp.Variable(2, nonneg=True, integer=integer, name="short")
        self.demand, self.fine = cp.Parameter(2), cp.Parameter(2, value=[3, 12])
        self.serve = (self.stock + self.short >= self.demand).set_label("serve")
        self.shelf = cp.sum(self.stock) <= 4.25
        self.table = pd.DataFrame([[1, 1.5], [2, 2.5], [3, 3.5]], list(index), ["tea", "$ice$"])
        self.problem = tl.TwoStageProblem(
            cp.Problem(cp.Minimize(cp.sum(self.stock)), [self.shelf]),
            cp.Problem(cp.Minimize(self.fine @ self.short), [self.serve]),
            {self.demand: self.table},
        )


def test_tables_carry_the_labels_of_scenarios_and_entries():
    shop = Shop()
    result = shop.problem.solve()
    later = shop.problem.recourse()
    wanted = (shop.table - [0.75, 3.5]).clip(lower=0).rename_axis("scenario")
    pd.testing.assert_frame_equal(later.frame(shop.short), wanted, atol=1e-8)
    pd.testing.assert_frame_equal(later.frame("short"), wanted, atol=1e-8)
    assert later.frame(shop.serve).tea.to_dict() == pytest.approx({"wet": 3, "mild": 3, "dry": 3})
    assert later.frame("serve").equals(later.frame(shop.serve))
    assert list(later.frame(shop.short[::-1]).columns) == [0, 1]
    assert list(shop.problem.evaluate(result).label) == ["wet", "mild", "dry"]


def test_expressions_of_both_stages_keep_the_parameters_of_their_solve():
    shop = Shop()
    later = shop.problem.recourse({"stock": [1, 2]})
    shop.fine.value = [0, 0]
    assert later.value(shop.fine @ shop.short + cp.sum(shop.stock - shop.demand)) == pytest.approx(
        [0.5, 7.5, 20.5]
    )
    assert later.value("stock").shape == (3, 2)


@pytest.mark.parametrize(
    ("index", "only", "wanted"),
    [
        (("wet", "mild", "dry"), ["dry", "wet"], [2, 0]),
        (("wet", "mild", "dry"), "mild", [1]),
        (("wet", "mild", "dry"), [-1, 1], [2, 1]),
        (("wet", "mild", "dry"), np.array([True, False, True]), [0, 2]),
        ((2021, 2022, 2023), [2022], [1]),
        ((2021, 2022, 2023), range(2), [0, 1]),
        (pd.date_range("2020-01-01", periods=3), ["2020-01-03"], [2]),
    ],
)
def test_only_picks_scenarios(index, only, wanted):
    shop = Shop(index=index)
    later = shop.problem.recourse({"stock": [0, 0]}, only=only)
    assert_allclose(later.value("short"), shop.table.iloc[wanted])
    assert list(later.status.index) == list(shop.table.index[wanted])


def test_fresh_scenarios_follow_their_column_labels():
    shop = Shop()
    result = shop.problem.solve()
    fresh = pd.DataFrame({"$ice$": [4.5, 0, 0, 5.5], "tea": [0, 0, 1.75, 0]})
    assert_allclose(
        shop.problem.recourse(scenarios={shop.demand: fresh}).value("short")[:, 1], [1, 0, 0, 2], atol=1e-9
    )
    outcomes = shop.problem.evaluate(result, scenarios={shop.demand: fresh})
    assert outcomes.total.to_list() == pytest.approx(4.25 + np.array([12, 0, 3, 24]))
    assert outcomes.attrs["standard_error"] == pytest.approx(outcomes.total.sem())
    assert outcomes.cvar(0.375) == pytest.approx(4.25 + (24 + 12 + 3 / 2) / 2.5)
    weighted = shop.problem.evaluate(result, scenarios={shop.demand: fresh}, probabilities=[0, 0, 0.5, 0.5])
    assert weighted.attrs["expected"] == pytest.approx(4.25 + 13.5)


def test_integer_recourse_has_values_but_no_duals():
    shop = Shop(integer=True)
    later = shop.problem.recourse({"stock": [0.5, 2]})
    assert later.value("short").tolist() == [[1, 0], [2, 1], [3, 2]]
    assert shop.problem.recourse({"stock": [1 - 1e-11, 0]}).value("short")[:, 0].tolist() == [0, 1, 2]
    with pytest.raises(tl.InputError, match="Integer recourse has no duals"):
        later.dual(shop.serve)
    shop.problem.solve()
    assert shop.shelf.dual_value is None
    with pytest.raises(tl.InputError, match="Integer recourse has no duals"):
        shop.problem.prices()
    shop.problem.solve(relax=True)
    assert shop.shelf.dual_value == pytest.approx(2)
    assert shop.problem.recourse().dual("serve")[0] == pytest.approx([3, 0])


def test_derived_problems_answer_for_the_constraints_of_their_origin():
    shop = Shop()
    averse = shop.problem.mean_cvar(0.7, 1.0)
    result = averse.solve()
    assert_allclose(averse.recourse().dual(shop.serve), averse.recourse(result.first_stage).dual(shop.serve))
    assert set(averse.recourse().dual(shop.serve)[:, 0].round(6)) <= {0, 3}
    lenient = shop.problem.penalized(1.0).recourse({"stock": [0, 0]})
    assert_allclose(lenient.dual(shop.serve), [[0, 1]] * 3)


def test_smps_models_answer_by_name(tmp_path):
    lines = [
        "SCENARIOS DISCRETE",
        " SC QUIET ROOT 0.5 LATER",
        " RHS DEMAND 10",
        " SC BUSY ROOT 0.5 LATER",
        " RHS DEMAND 30",
    ]
    problem = tl.read_smps(bakery.write(tmp_path, stoch=bakery.stoch(*lines)))
    later = problem.recourse({"BAKE": 20})
    assert later.frame("SELL").SELL.to_dict() == pytest.approx({"QUIET": 10, "BUSY": 23})
    assert (later.variables, later.constraints) == (["SELL", "BUY"], ["STOCK", "DEMAND"])
    assert later.frame(["BUY", "DEMAND"]).loc["BUSY"].to_dict() == pytest.approx({"BUY": 3, "DEMAND": 0})
    assert later.dual("DEMAND") == pytest.approx([5, 0])
    assert later.frame("STOCK").STOCK.to_list() == pytest.approx([0, 5])
    assert list(problem.evaluate({"BAKE": 20}).label) == ["QUIET", "BUSY"]
    assert problem.penalized(2).recourse({"BAKE": 20}, only="QUIET").status.to_list() == ["unbounded"]
    assert len(problem.recourse({"BAKE": 20}, scenarios=problem.sample(6)).value("BUY")) == 6
    with pytest.raises(tl.InputError, match="belongs to the first stage"):
        later.dual("OVEN")


@pytest.mark.parametrize("loss", [cp.abs, cp.square, lambda miss: 2 * miss])
def test_a_second_stage_without_variables_of_its_own(loss):
    x, d = cp.Variable(), cp.Parameter()
    second = cp.Problem(cp.Minimize(loss(x - d)), [x >= d - 1])
    later = tl.TwoStageProblem(cp.Problem(cp.Minimize(x)), second, {d: [1, 2.5, 4]}).recourse([2])
    assert later.status.to_list() == ["optimal", "optimal", "infeasible"]
    assert later.dual(second.constraints[0])[:2] == pytest.approx([0, 0], abs=1e-6)


def test_a_result_serves_as_a_decision(tmp_path):
    problem = Shop().problem
    problem.solve().save(tmp_path / "result.json")
    result = tl.load_result(tmp_path / "result.json")
    assert problem.evaluate(result).attrs["expected"] == pytest.approx(result.objective)
    assert problem.solve("level", start=[result, result]).history.value[0] == pytest.approx(result.objective)
    estimate = problem.estimate(3, replications=2, decision=result)
    assert_allclose(problem.recourse(estimate).value("short"), problem.recourse(result).value("short"))


def test_mistakes_are_named():
    shop = Shop()
    later = shop.problem.recourse({"stock": [1, 1]})
    for mistake, message in [
        (shop.problem.recourse, "no solution yet"),
        (shop.problem.prices, "no prices until"),
        (lambda: shop.problem.recourse([1, 1], only=["damp"]), "no scenario for 'damp'"),
        (lambda: shop.problem.recourse([1, 1], only=[3]), "positions from 0 to 2"),
        (lambda: shop.problem.recourse([1, 1], only=[]), "picks no scenario"),
        (lambda: shop.problem.evaluate(shop.problem.solve(time_limit=0)), "holds no first stage"),
        (lambda: later.value("shrot"), "The second stage decides short"),
        (lambda: later.value(cp.Variable(name="stranger")), "stranger is in neither stage"),
        (lambda: later.value(shop.serve), r"call dual\(\)"),
        (lambda: later.dual(shop.shelf), "belongs to the first stage"),
        (lambda: later.dual(shop.short >= 0), "has no constraint"),
    ]:
        with pytest.raises(tl.InputError, match=message):
            mistake()


def test_pictures_weigh_scenarios_by_their_probability():
    shop = Shop()
    arguments = {"decision": [1, 2], "probabilities": [0.5, 0.25, 0.25]}
    later, outcomes = shop.problem.recourse(**arguments), shop.problem.evaluate(**arguments)
    histogram = later.plot(shop.short[0])
    assert [bar.get_height() for bar in histogram.patches if bar.get_height()] == [50, 25, 25]
    fan = later.plot(shop.short)
    assert fan.lines[0].get_ydata() == pytest.approx([0.75, 0.5])
    assert [label.get_text() for label in fan.get_xticklabels()] == ["tea", r"\$ice\$"]
    marks = [line.get_xdata()[0] for line in outcomes.plot(alpha=0.5).lines]
    assert marks == pytest.approx([outcomes.attrs["expected"], outcomes.total.iloc[1:].mean()])
    assert len(outcomes.plot(y="total").lines) == 1
    plt.close("all")
