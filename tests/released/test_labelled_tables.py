"""Programs of the first release compute with whole tables, and those of the second read their labels."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import thesis_lib as tl

DEMANDS = np.random.default_rng(3).uniform(1, 5, (7, 2))
LABELS = {
    "words": list("abcdefg"),
    "years": range(2001, 2008),
    "dates": pd.date_range("2030-01-01", periods=7),
}
COMPUTATIONS = [
    *("mean", "sum", "std", "min", "median", "idxmax"),
    *("quantile", "describe", "cumsum", "corr", "diff", "abs"),
    lambda table: table.sum(axis=1),
    lambda table: table.iloc[1:].mean(),
    lambda table: table.agg(["mean", "max"]),
    lambda table: table.rolling(2).mean(),
    lambda table: (table - table.mean()) / 1000,
    lambda table: table - table,
    np.mean,
]


def outcomes(demands):
    stock, short, demand = cp.Variable(2, nonneg=True), cp.Variable(2, nonneg=True), cp.Parameter(2)
    second = cp.Problem(cp.Minimize(3 * cp.sum(short)), [stock + short >= demand])
    problem = tl.TwoStageProblem(cp.Problem(cp.Minimize(cp.sum(stock))), second, {demand: demands})
    return problem.evaluate({stock: [2, 3]})


def trade_off(demands):
    stock, demand = cp.Variable(2), cp.Parameter(2)
    problem = tl.ChanceProblem(cp.Minimize(cp.sum(stock)), [], [stock >= demand], {demand: demands})
    return problem.solve(discard=3).trade_off.drop(columns=["seconds", "violation"])


@pytest.mark.parametrize("kind", LABELS)
@pytest.mark.parametrize("make", [outcomes, trade_off])
def test_labels_change_no_computation(make, kind):
    plain, labelled = pd.DataFrame(make(DEMANDS)), make(pd.DataFrame(DEMANDS, LABELS[kind]))
    assert set(labelled["label"].iloc[1:]) <= set(LABELS[kind])
    assert labelled.agg({"label": "count"})["label"] >= 3
    for compute in COMPUTATIONS:
        ours, wanted = (
            getattr(t, compute)() if isinstance(compute, str) else compute(t) for t in (labelled, plain)
        )
        np.testing.assert_allclose(np.asarray(ours, float), np.asarray(wanted, float), atol=1e-9)
