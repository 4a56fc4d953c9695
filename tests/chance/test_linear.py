"""The tuned linear path against greedy removal by brute force, with SciPy's linprog on every scenario."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import thesis_lib as tl
from thesis_lib._engine.chance.slacks import Screen
from thesis_lib._engine.solvers.kernels import simplex_kernel
from thesis_lib.studies.portfolio import sample_returns


class RandomModel:
    """Minimize c @ x subject to A_i @ x <= b_i. Rounded data are full of ties and degenerate vertices."""

    def __init__(self, seed, kind, count=14):
        rng = np.random.default_rng(seed)
        n, rows = rng.integers(1, 5), rng.integers(1, 4)
        self.c, self.A = rng.normal(size=n), rng.normal(size=(count, rows, n))
        self.b = 0.2 + rng.exponential(size=(count, rows)) - (kind == "conflicting")
        if kind == "rounded":
            self.c, self.A, self.b = self.c.round(), self.A.round(), self.b.round()
        if kind == "repeated":
            again = rng.integers(count // 2, size=count)
            self.A, self.b = self.A[again], self.b[again]
        self.lower, self.equal = rng.random(n) < 0.4, rng.normal(size=(int(rng.random() < 0.3), n)).round(1)
        self.x, A, b = cp.Variable(n), cp.Parameter((rows, n)), cp.Parameter(rows)
        constraints = [self.x[j] >= -1 for j in np.flatnonzero(self.lower)] + [
            e @ self.x == 0 for e in self.equal
        ]
        self.problem = tl.ChanceProblem(
            cp.Minimize(self.c @ self.x), constraints, [A @ self.x <= b], {A: self.A, b: self.b}
        )

    def value(self, removed):
        A, b = (np.delete(data, list(removed), axis=0) for data in (self.A, self.b))
        solution = linprog(
            *(self.c, np.vstack(A), b.ravel(), self.equal, np.zeros(len(self.equal))),
            bounds=[(-1 if bounded else None, None) for bounded in self.lower],
            options={"presolve": False},
        )
        return {0: solution.fun, 2: np.inf, 3: -np.inf}[solution.status]


seeds, kinds = st.integers(0, 10**6), st.sampled_from(["general", "rounded", "repeated"])


def portfolio(returns):
    x, t, r = cp.Variable(returns.shape[1], nonneg=True), cp.Variable(), cp.Parameter(returns.shape[1])
    return tl.ChanceProblem(cp.Maximize(t), [cp.sum(x) <= 1], [t <= r @ x], {r: returns})


@settings(max_examples=60)
@given(seeds, kinds, st.sampled_from([{}, {}, {"tuned": False}, {"method": "linearized"}]))
def test_each_removal_is_a_best_one(seed, kind, options):
    model = RandomModel(seed, kind)
    result = model.problem.solve(discard=3, **options)
    if model.value([]) == -np.inf:
        assert (result.status, result.objective) == ("unbounded", -np.inf)
        return
    assert result.trade_off["objective"][0] == pytest.approx(model.value([]), abs=1e-7)
    removed = []
    for scenario, objective in zip(result.path["scenario"], result.path["objective"], strict=True):
        best = min(model.value([*removed, i]) for i in range(len(model.b)) if i not in removed)
        removed.append(scenario)
        assert model.value(removed) == pytest.approx(best, abs=1e-7)
        assert (np.isnan(objective) and best == -np.inf) or objective == pytest.approx(best, abs=1e-7)
    assert result.objective == pytest.approx(model.value(result.discarded), abs=1e-7)
    if result.status == "optimal":
        violated = np.flatnonzero((model.A @ model.x.value - model.b).max(axis=1) > 1e-8)
        assert sorted(result.discarded) == violated.tolist()


@settings(max_examples=25)
@given(seeds, st.sampled_from(["general", "rounded", "conflicting"]))
def test_big_m_finds_the_best_set(seed, kind):
    model = RandomModel(seed, kind, count=8)
    best = min(model.value(pair) for pair in itertools.combinations(range(8), 2))
    assert model.problem.solve("big_m", discard=2).objective == pytest.approx(best, abs=1e-6)


@settings(max_examples=40)
@given(seeds, st.sampled_from(["general", "rounded", "conflicting"]))
def test_pooling_and_the_extensive_form_agree_with_linprog(seed, kind):
    model = RandomModel(seed, kind, count=6)
    for method in ("pool_discard", "extensive"):
        assert model.problem.solve(method).objective == pytest.approx(model.value([]), abs=1e-7)


@settings(max_examples=8)
@given(seeds, st.booleans())
def test_screened_path_equals_the_plain_one(seed, heavy_tails):
    rng = np.random.default_rng(seed)
    noise = rng.standard_t(3 if heavy_tails else 100, size=(9000, 6)) @ rng.normal(size=(6, 6))
    problem = portfolio(1 + 0.1 * rng.random(6) + 0.01 * noise)
    tuned, plain = problem.solve(discard=40), problem.solve(discard=40, tuned=False)
    assert (tuned.engine, plain.engine) == ("compiled simplex", "HiGHS")
    assert tuned.path["scenario"].tolist() == plain.path["scenario"].tolist()
    assert tuned.objective == pytest.approx(plain.objective, abs=1e-9)


@settings(max_examples=20)
@given(seeds, st.integers(1, 3))
def test_the_screen_misses_no_violated_scenario(seed, rows):
    rng = np.random.default_rng(seed)
    theta = rng.standard_t(4, size=(8000, 4)) * [1, 100, 0.01, 0] + 3
    weights = rng.normal(size=(5, rows)) / np.array([[1, 100, 0.01, 1, 1]]).T
    weights[-1] = -np.quantile(theta @ weights[:-1], 0.99, axis=0)
    screen, screened = Screen(theta), 0
    for _ in range(30):
        scenarios, _ = screen.candidates(weights)
        if scenarios is not None:
            screened += 1
            assert np.isin(
                np.flatnonzero((theta @ weights[:-1] + weights[-1]).max(axis=1) > 0), scenarios
            ).all()
        weights = weights * (1 + 0.003 * rng.normal(size=weights.shape))
    assert screened


def test_the_number_of_workers_changes_nothing():
    problem = portfolio(sample_returns(200, 1000, 1).round(2))
    one, three = (problem.solve(discard=6, workers=workers) for workers in (1, 3))
    assert one.path["scenario"].tolist() == three.path["scenario"].tolist()
    assert one.objective == three.objective


def test_highs_takes_over_when_the_kernel_fails(monkeypatch):
    problem = portfolio(sample_returns(8, 300, 2))
    expected = problem.solve(discard=8)
    calls, factorize = itertools.count(), simplex_kernel.factorize
    monkeypatch.setattr(simplex_kernel, "factorize", lambda *state: next(calls) % 5 and factorize(*state))
    result = problem.solve(discard=8)
    assert next(calls) > 10
    assert result.path["scenario"].tolist() == expected.path["scenario"].tolist()


@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize(
    "options",
    [
        {"discard": 10},
        {"discard": 10, "tuned": False},
        {"method": "extensive"},
        {"method": "linearized", "discard": 3},
        {"method": "cvar", "epsilon": 0.1},
    ],
)
def test_the_unit_of_the_data_does_not_matter(scale, options):
    returns = sample_returns(10, 500, 3)
    expected, result = portfolio(returns).solve(**options), portfolio(scale * returns).solve(**options)
    assert result.objective == pytest.approx(scale * expected.objective, rel=1e-8, abs=0)
    assert result.discarded.tolist() == expected.discarded.tolist()


def test_a_large_sample_is_pooled_in_stages_even_when_sorted():
    returns = sample_returns(5, 70_000, 4)
    problem = portfolio(returns[np.argsort(-returns.sum(axis=1))])
    assert problem.solve().objective == pytest.approx(problem.solve(tuned=False).objective, abs=1e-10)


def test_absolute_values_take_the_linear_path():
    rng = np.random.default_rng(5)
    features = rng.normal(size=(200, 3))
    targets = features @ [1, 2, 3] + rng.uniform(-0.1, 0.1, 200) + 50 * (np.arange(200) < 2)
    w, t, a, y = cp.Variable(3), cp.Variable(), cp.Parameter(3), cp.Parameter()
    problem = tl.ChanceProblem(cp.Minimize(t), [], [cp.abs(a @ w - y) <= t], {a: features, y: targets})
    result = problem.solve(discard=4)
    assert result.engine == "compiled simplex"
    kept = np.delete(np.arange(200), result.discarded)
    reference = cp.Problem(cp.Minimize(cp.norm_inf(features[kept] @ w - targets[kept])))
    assert result.objective == pytest.approx(reference.solve(cp.CLARABEL), abs=1e-7)
