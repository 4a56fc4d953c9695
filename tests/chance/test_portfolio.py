"""The model of section 4.4, and returns from files."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import thesis_lib as tl
from thesis_lib.studies.portfolio import exact_optimum, exact_violation, moments, read_returns, sample_returns

RETURNS = pd.DataFrame(
    np.random.default_rng(0).normal(0, 0.01, (200, 3)).round(6),
    index=pd.date_range("2020-01-01", periods=200, name="date"),
    columns=["A", "B", "C"],
)


def test_the_exact_optimum_against_a_general_optimizer():
    mean, deviation = moments(30)
    best = optimize.minimize(
        lambda x: stats.norm.ppf(0.99) * np.linalg.norm(deviation * x) - mean @ x,
        np.full(30, 1 / 30),
        bounds=[(0, 1)] * 30,
        constraints={"type": "eq", "fun": lambda x: x.sum() - 1},
        tol=1e-12,
    )
    assert exact_optimum(30, 0.01) == pytest.approx(-best.fun, abs=1e-7)
    assert exact_violation(best.x, -best.fun) == pytest.approx(0.01)
    assert np.mean(sample_returns(30, 100_000, 0) @ best.x < -best.fun) == pytest.approx(0.01, abs=1e-3)


@pytest.mark.parametrize("kind", ["prices", "returns", "gross"])
@pytest.mark.parametrize("order", [1, -1])
def test_each_kind_of_file_gives_the_same_returns(tmp_path, kind, order):
    table = {"prices": (1 + RETURNS).cumprod(), "returns": RETURNS, "gross": 1 + RETURNS}[kind]
    table.iloc[::order].to_csv(tmp_path / "a.csv")
    returns = read_returns(tmp_path / "a.csv")
    assert returns.attrs["holds"] == kind
    assert returns.to_numpy()[-199:] == pytest.approx(RETURNS.to_numpy()[1:])


@pytest.mark.parametrize(
    ("table", "holds", "message"),
    [
        (100 * RETURNS, "auto", "not clear|Write a loss"),
        (100 * RETURNS, "returns", "row 5, column A: .* Write a loss"),
        (RETURNS, "prices", "row 2, column B"),
        (pd.concat([RETURNS, RETURNS[:1]]), "auto", "row 202: the date 2020-01-01 is repeated"),
        (RETURNS[:3], "auto", "too few"),
    ],
)
def test_a_doubtful_file_is_refused(tmp_path, table, holds, message):
    table.to_csv(tmp_path / "a.csv")
    with pytest.raises(tl.InputError, match=message):
        read_returns(tmp_path / "a.csv", holds)


def test_real_prices_take_the_tuned_path(testsets):
    returns = read_returns(testsets / "returns" / "sp500_20_prices.csv")
    x, loss, r = cp.Variable(20, nonneg=True), cp.Variable(), cp.Parameter(20)
    problem = tl.ChanceProblem(cp.Minimize(loss), [cp.sum(x) == 1], [-r @ x <= loss], {r: returns})
    tuned, plain = problem.solve(discard=60), problem.solve(discard=60, tuned=False)
    assert tuned.engine == "compiled simplex"
    assert tuned.path["scenario"].tolist() == plain.path["scenario"].tolist()
