"""The best removal and its bound on tiny models, against a list of all removals."""

from dataclasses import dataclass
from itertools import combinations, product

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import thesis_lib as tl

COUNT = 7
ROWS = {
    "sides": lambda x, a, b, fixed: fixed @ x - b,
    "band": lambda x, a, b, fixed: cp.abs(cp.cumsum(x - b)) - 2,
    "coefficients": lambda x, a, b, fixed: a @ x - b,
    "both": lambda x, a, b, fixed: cp.hstack([fixed[0] @ x - b[0], a[0] @ x - b[1]]),
    "distance": lambda x, a, b, fixed: cp.norm(x - a[0], 1) - 1 - b[0],
    # Balls of whole radii could touch in one point, which no interior-point method finds accurately.
    "ball": lambda x, a, b, fixed: cp.norm(x - a[0]) - 1.3 - b[0],
}


@dataclass
class Tiny:
    """Two variables, of which the first `whole` are integer. The model may state them in other `units`."""

    seed: int
    rows: str
    data: str
    whole: int = 0
    is_quadratic: bool = False
    units: tuple[float, float] = (1.0, 1.0)  # Of the rows, and of the objective.

    def __post_init__(self):
        rng = np.random.default_rng(self.seed)
        self.cost, self.fixed = rng.normal(size=2), rng.normal(size=(2, 2))
        self.a, self.b = rng.normal(size=(COUNT, 2, 2)), rng.normal(1, 1, (COUNT, 2))
        if self.data == "rounded":
            self.a, self.b = self.a.round(), self.b.round()
        if self.data == "repeated":
            again = rng.integers(4, size=COUNT)
            self.a, self.b = self.a[again], self.b[again]

    def objective(self, x):
        return cp.sum_squares(x - 2 * self.cost) if self.is_quadratic else self.cost @ x

    def solve(self, method, **options):
        x, a, b = (
            cp.hstack([cp.Variable(integer=bool(j < self.whole)) for j in range(2)]),
            cp.Parameter((2, 2)),
            cp.Parameter(2),
        )
        g = self.units[0] * ROWS[self.rows](x, a, b, self.fixed)
        scenarios = {p: data for p, data in ((a, self.a), (b, self.b)) if any(p is q for q in g.parameters())}
        objective = cp.Maximize(-self.units[1] * self.objective(x))
        result = tl.ChanceProblem(objective, [cp.abs(x) <= 2], [g <= 0], scenarios).solve(method, **options)
        if np.isfinite(result.objective):
            assert np.array_equal(x.value[: self.whole], x.value[: self.whole].round())
            assert set(np.flatnonzero(self.excess(x.value) > 1e-5)) <= set(result.discarded)
            assert len(result.discarded) <= options["discard"]
        return -result.objective / self.units[1], -result.bound / self.units[1], result

    def excess(self, x):
        pairs = zip(self.a, self.b, strict=True)
        return np.array([np.max(ROWS[self.rows](cp.Constant(x), a, b, self.fixed).value) for a, b in pairs])

    def best(self, k):
        """Every choice of the integers and of k scenarios, each solved on its own."""
        x, kept, integers = cp.Variable(2), cp.Parameter(COUNT, nonneg=True), cp.Parameter(2)
        rows = [ROWS[self.rows](x, a, b, self.fixed) for a, b in zip(self.a, self.b, strict=True)]
        limits = [cp.abs(x) <= 2, *(g <= 1e-9 + 100 * (1 - kept[i]) for i, g in enumerate(rows))]
        if self.whole == 2:
            values = [np.inf]
            for x.value in map(np.array, product(np.arange(-2.0, 3), repeat=2)):
                if sum(np.max(g.value) > 1e-9 for g in rows) <= k:
                    values.append(float(self.objective(x).value))
            return min(values)
        problem = cp.Problem(cp.Minimize(self.objective(x)), limits + [x[0] == integers[0]] * self.whole)
        values = []
        for removed, first in product(combinations(range(COUNT), k), range(-2, 3) if self.whole else [0]):
            kept.value, integers.value = 1.0 - np.isin(range(COUNT), removed), np.full(2, first)
            values.append(problem.solve(cp.CLARABEL))
        return min(values)


def drawn(seed, rows, wholes):
    rng = np.random.default_rng([seed, len(rows), *wholes])
    units = rng.choice([1.0, 1e-4, 1e7]), rng.choice([1.0, 1e-4, 1e9])
    data = rng.choice(["general", "rounded", "repeated"])
    return Tiny(rng.integers(10**6), rows, data, rng.choice(wholes), rng.random() < 0.3, units)


def seeded(examples):
    """A seed has no smaller form that would be easier to read, so a failure is not shrunk."""
    return lambda test: settings(max_examples=examples, phases=[Phase.generate])(
        given(seed=st.integers(0, 10**6))(test)
    )


@pytest.mark.parametrize(
    ("rows", "wholes"),
    [*((rows, [0]) for rows in ROWS), ("sides", [1]), ("coefficients", [1, 2]), ("ball", [2])],
)
@seeded(2)
def test_auto_finds_the_best_removal_and_proves_it(rows, wholes, seed):
    model = drawn(seed, rows, wholes)
    best = model.best(2)
    value, bound, result = model.solve("auto", discard=2)
    assert result.status == ("optimal" if best < np.inf else "infeasible")
    assert (value, bound, result.gap) == (pytest.approx(best, abs=1e-4), value, 0.0)


@pytest.mark.parametrize("rows", ["band", "coefficients", "both", "distance", "ball"])
@seeded(3)
def test_the_exact_search_goes_from_greedy_removal_to_the_best(rows, seed):
    """These rows call for the mixing sets, for big M, for both, and for conflicts."""
    model = drawn(seed, rows, [0, 0, 2])
    value, bound, _ = model.solve("pool_discard", discard=3, gap=0.0)
    assert (value, bound) == (pytest.approx(model.best(3), abs=1e-4), value)


@pytest.mark.parametrize("rows", ROWS)
@seeded(2)
def test_an_early_bound_never_passes_the_best_removal(rows, seed):
    """So wide a gap ends the search before a better answer can hide a bound that is too high."""
    model = drawn(seed, rows, [0, 2])
    _, bound, _ = model.solve("pool_discard", discard=2, gap=0.3)
    assert -np.inf < bound <= model.best(2) + 1e-4
