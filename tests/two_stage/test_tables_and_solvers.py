"""The user's own tables, solvers and Sobol points."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import thesis_lib as tl

HOURS, SITES = pd.Index(["day", "night"], name="hour"), pd.Index(["=north", "south", "east"], name="site")
YEARS = {
    year: pd.DataFrame(np.random.default_rng(year).uniform(1, 9, (2, 3)), HOURS, SITES)
    for year in (2021, 2019, 2020)
}
PRICES = pd.Series({2019: 2.0, 2020: 3.0, 2021: 4.0})


def dispatch(loads):
    x, bought = cp.Variable(name="x", nonneg=True), cp.Variable((2, 3), name="bought", nonneg=True)
    load, price = cp.Parameter((2, 3), name="load"), cp.Parameter(name="price")
    second = cp.Problem(cp.Minimize(price * cp.sum(bought)), [(x + bought >= load).set_label("balance")])
    problem = tl.TwoStageProblem(cp.Problem(cp.Minimize(9 * x)), second, {load: loads, price: dict(PRICES)})
    return problem.recourse({"x": 4.0})


@pytest.mark.parametrize(
    "loads",
    [
        YEARS,
        YEARS | {2019: YEARS[2019].iloc[::-1, ::-1]},
        pd.concat(YEARS, names=["year"]),
        pd.concat(YEARS, names=["year"]).sort_index(level="hour", sort_remaining=False),
        pd.DataFrame({year: table.stack() for year, table in YEARS.items()}).T,
    ],
)
def test_labels_of_matrices_reach_the_frames(loads):
    reactions = dispatch(loads)
    wide, prices = reactions.frame("bought"), reactions.frame("balance")
    assert list(wide.index) == list(YEARS)
    for year, load in YEARS.items():
        short = (load - 4).clip(lower=0).stack()
        pd.testing.assert_series_equal(wide.loc[year], short, check_names=False)
        assert prices.loc[year].to_numpy() == pytest.approx(PRICES[year] * (short > 0))


def test_a_missing_row_is_named():
    with pytest.raises(tl.InputError, match="has shape|rectangular|no row"):
        dispatch(pd.concat(YEARS).iloc[:-1])
    with pytest.raises(tl.InputError, match="no column labelled east"):
        dispatch(YEARS | {2019: YEARS[2019].rename(columns={"east": "west"})})


def test_long_tables_are_tidy_and_are_saved(tmp_path):
    reactions = dispatch(YEARS)
    table = reactions.frame(["x", "bought"], long=True)
    assert list(table.columns) == ["scenario", "probability", "name", "hour", "site", "value"]
    assert list(table.value[table.name == "x"]) == [4, 4, 4]
    bought = table[table.name == "bought"].set_index(["scenario", "hour", "site"]).value
    assert bought.to_dict() == pytest.approx((pd.concat(YEARS) - 4).clip(lower=0).stack().to_dict())
    for name, read, site in (("a.csv", pd.read_csv, "'=north"), ("a.xlsx", pd.read_excel, "=north")):
        reactions.save(tmp_path / name)
        saved = read(tmp_path / name)
        assert list(saved.value) == pytest.approx(list(bought))
        assert list(saved.loc[0, ["scenario", "hour", "site"]]) == [2021, "day", site]
    with pytest.raises(tl.InputError, match=r"\.csv or \.xlsx"):
        reactions.save(tmp_path / "a.json")


def shortage(cost, integer=False, limits=lambda y: []):
    x, y, d = cp.Variable(2, integer=integer, name="x"), cp.Variable(2, nonneg=True), cp.Parameter(2)
    first = cp.Problem(cp.Minimize(1e3 * cp.sum(x)), [x >= 0, *limits(y)])
    second = cp.Problem(cp.Minimize(1e3 * cost(y)), [x + y >= d])
    return tl.TwoStageProblem(first, second, {d: np.random.default_rng(0).uniform(1, 6, (5, 2))})


@pytest.mark.parametrize(
    ("solver", "cost", "integer"),
    [
        ("scipy", lambda y: 3 * cp.sum(y), False),
        ("HIGHS", cp.sum_squares, False),
        ("SCIP", lambda y: 3 * cp.sum(y), False),
        ("HIGHS", lambda y: 3 * cp.sum(y), True),
        ("SCIP", lambda y: 3 * cp.norm(y), True),
        ("CLARABEL", cp.sum_squares, False),
        ("CLARABEL", lambda y: cp.sum(cp.exp(y)), False),
        ("CLARABEL", lambda y: cp.sum(cp.power(y, 1.7, approx=False)), False),
        ("CLARABEL", lambda y: 9 - 9 * cp.geo_mean(cp.hstack([9 - y, 1]), approx=False), False),
        ("CLARABEL", lambda y: 3 * cp.lambda_max(cp.bmat([[y[0], 1, 2], [1, y[1], 0], [2, 0, 0]])), False),
    ],
)
def test_another_solver_finds_the_same_optimum(solver, cost, integer):
    if solver.upper() not in cp.installed_solvers():
        pytest.skip(f"{solver} is not installed")
    limit = []
    problem = shortage(cost, integer, lambda y: limit.append(tl.expected(y[0]) <= 0.1) or limit)
    optimum, price = problem.solve().objective, limit[0].dual_value
    result = problem.solve("extensive", solver=solver)
    assert (result.status, result.choices["solver"], result.notes) == ("optimal", solver.upper(), ())
    assert result.objective == pytest.approx(optimum, rel=2e-6)
    assert limit[0].dual_value == pytest.approx(price, rel=1e-3, abs=1e-2)


def test_another_solvers_answer_is_checked():
    problem = shortage(lambda y: 3 * cp.norm(y))
    for solver, options in [("SCS", {"eps_abs": 0.1}), ("CLARABEL", {"tol_gap_rel": 0.1, "tol_feas": 0.1})]:
        result = problem.solve(solver=solver, solver_options=options)
        assert "solved again" in " ".join(result.notes)
        assert result.objective == pytest.approx(problem.solve().objective, rel=2e-6)
    impossible = shortage(cp.sum, limits=lambda y: [tl.expected(y) <= -1])
    assert impossible.solve(solver="HIGHS").status == "infeasible"
    for options, cause in [
        ({"solver": "NOSUCH"}, "installed"),
        ({"solver_options": {"a": 1}}, "installed"),
        ({"solver": "HIGHS"}, "cones"),
        ({"solver": "SCS", "method": "level"}, "extensive"),
        ({"solver": "CLARABEL", "solver_options": {"no_such": 1}}, "no_such"),
    ]:
        with pytest.raises(tl.InputError, match=cause):
            problem.solve(**options)


def test_sobol_points_fill_the_joint_range(tmp_path):
    x, y, a, b = cp.Variable(name="x"), cp.Variable(name="y"), cp.Parameter(), cp.Parameter()
    second = cp.Problem(cp.Minimize(y), [y >= x + a + 4 * b])
    problem = tl.TwoStageProblem(
        cp.Problem(cp.Minimize(0), [x == 0]), second, {a: range(16), b: np.zeros(16)}
    )
    laws = dict.fromkeys([a, b], stats.randint(0, 4))

    def draws(problem, seed=0, **options):
        return list(problem.sample(16, sampling="sobol", seed=seed, **options).evaluate([0.0]).total.round())

    for found in (
        draws(problem, sampler=laws),
        draws(problem),
        draws(tl.read_smps(problem.write_smps(tmp_path))),
    ):
        assert sorted(found) == list(range(16))
    assert draws(problem) == draws(problem) != draws(problem, seed=1)
    assert problem.estimate(5, replications=2, sampling="sobol").choices["sampling"] == "sobol"
