"""Models written in cvxpy reach the linear parts, and agree with cvxpy's own extensive form."""

import cvxpy as cp
import numpy as np
import pytest

import thesis_lib as tl

RNG = np.random.default_rng(0)
DEMAND, PRICE, YIELD = RNG.uniform(1, 6, (8, 3)), RNG.uniform(3, 6, (8, 3)), RNG.uniform(3, 5, 8)


def first_stage(x):
    return -4 * cp.sum(x) - cp.norm1(x - 0.3), [x >= 0, cp.sum(x) <= 2.5]


def second_stage(x, demand, price, harvest, whole=False, curved=False):
    y = cp.Variable(3, integer=whole)
    profit = price @ y - cp.max(demand - y) + 0.1 * harvest * x[0] + harvest
    profit -= 0.2 * cp.sum_squares(y) if curved else 0
    return profit, [y >= 0, y <= demand, y <= harvest * x, cp.sum(y) / harvest <= 1.9]


def both_ways(kind, **flavour):
    x, parameters = (
        cp.Variable(3, name="x", **kind),
        (cp.Parameter(3), cp.Parameter(3), cp.Parameter(pos=True)),
    )
    now, limits = first_stage(x)
    stages = [second_stage(x, *data, **flavour) for data in zip(DEMAND, PRICE, YIELD, strict=True)]
    total = cp.Maximize(now + sum(profit for profit, _ in stages) / 8)
    plain = cp.Problem(total, limits + [c for _, constraints in stages for c in constraints])
    later, constraints = second_stage(x, *parameters, **flavour)
    scenarios = dict(zip(parameters, (DEMAND, PRICE, YIELD), strict=True))
    first, second = cp.Problem(cp.Maximize(now), limits), cp.Problem(cp.Maximize(later), constraints)
    return x, plain, tl.TwoStageProblem(first, second, scenarios)


@pytest.mark.parametrize(
    ("kind", "whole"), [({}, False), ({"integer": True}, False), ({"boolean": True}, True)]
)
def test_linear_models(kind, whole):
    x, plain, problem = both_ways(kind, whole=whole)
    expected = plain.solve(solver=cp.HIGHS, mip_rel_gap=0.0)
    assert problem._model.program.is_linear
    for method in ("auto", "benders", "level", "trust_region", "regularized", "extensive"):
        result = problem.solve(method)
        assert result.status == "optimal" and result.objective == pytest.approx(expected, rel=2e-6)
        assert problem.evaluate({x: x.value}).attrs["expected"] == pytest.approx(expected, rel=2e-6)


@pytest.mark.parametrize("method", ["trust_region", "regularized"])
def test_the_proximity_rules_on_the_conic_master(method):
    _, plain, problem = both_ways({}, curved=True)
    assert problem.solve(method).objective == pytest.approx(plain.solve(solver=cp.CLARABEL), rel=2e-6)


def test_an_integer_first_stage_with_conic_recourse():
    _, _, problem = both_ways({"boolean": True}, curved=True)
    points = [np.array(point) for point in np.ndindex(2, 2, 2) if sum(point) <= 2]
    best = max(problem.evaluate(point).attrs["expected"] for point in points)
    assert problem.solve().objective == pytest.approx(best, rel=2e-6)


class Shortage:
    """Each scenario pays 3 for every unit of demand that the opened capacity misses."""

    def __init__(self, sizes, demands):
        self.sizes, self.demands, self.scenario_count = sizes, demands, len(demands)

    def solve(self, x, scenarios):
        missed = np.maximum(self.demands[scenarios] - self.sizes @ x, 0)
        return tl.RecourseValues(3 * missed, -3 * np.outer(missed > 0, self.sizes))


@pytest.fixture(scope="module")
def sites():
    rng = np.random.default_rng(1)
    sizes, demands = rng.uniform(1, 3, 60), rng.uniform(30, 70, 40)
    x = cp.Variable(60, boolean=True)
    cost = sizes * rng.uniform(1, 2, 60) @ x
    plain = cp.Problem(cp.Minimize(cost + 3 * cp.sum(cp.pos(demands - sizes @ x)) / 40))
    problem = tl.TwoStageProblem(cp.Problem(cp.Minimize(cost)), Shortage(sizes, demands))
    return problem, plain.solve(solver=cp.HIGHS, mip_rel_gap=0.0)


@pytest.mark.parametrize("options", [{}, {"warm_start": "sample"}, {"method": "level", "multicut": False}])
def test_an_oracle_under_an_integer_first_stage(sites, options):
    problem, expected = sites
    result = problem.solve(**options)
    assert result.status == "optimal" and result.objective == pytest.approx(expected, rel=2e-6)
    assert result.history.phase.iloc[-1] == "integer"


def test_rounding_closes_a_wide_gap_without_an_integer_master(sites):
    problem, expected = sites
    result = problem.solve(gap=0.02, rounding=lambda x: [np.round(x), np.ceil(x)])
    assert result.status == "optimal" and result.lower_bound <= expected <= result.objective + 1e-9
    assert "rounding" in set(result.history.phase) and "integer" not in set(result.history.phase)
    with pytest.raises(tl.InputError, match="rounding must return"):
        problem.solve(rounding=lambda x: [x + 0.3])


def degenerate_cases():
    x, y, d = cp.Variable(nonneg=True), cp.Variable(), cp.Parameter()
    now, data = cp.Problem(cp.Minimize(x), [x <= 10]), {d: np.arange(1.0, 301.0) / 100}
    yield "no rows", now, cp.Problem(cp.Minimize(d * y), [y >= 2]), data, 2 * 1.505
    yield "no recourse variables", now, cp.Problem(cp.Minimize(d * x), [x >= d]), data, 3 + 3 * 1.505
    yield "only a random constant", now, cp.Problem(cp.Minimize(2 * y + d), [y >= 4 - x, y >= 0]), data, 5.505
    yield "crossed bounds", now, cp.Problem(cp.Minimize(y), [y >= 2, y <= 1, y >= d - x]), data, np.inf
    yield "scenarios that exclude each other", now, cp.Problem(cp.Minimize(y), [y >= 0, x == d]), data, np.inf
    yield (
        "a crossed first stage",
        cp.Problem(cp.Minimize(x), [x <= -1]),
        cp.Problem(cp.Minimize(y), [y >= d]),
        data,
        np.inf,
    )


@pytest.mark.parametrize("case", list(degenerate_cases()), ids=lambda case: case[0])
def test_degenerate_models(case):
    _, first, second, scenarios, expected = case
    problem = tl.TwoStageProblem(first, second, scenarios)
    for method in ("auto", "benders", "level", "trust_region", "regularized", "extensive"):
        result = problem.solve(method, multicut=None if method == "extensive" else 3)
        assert result.status == ("optimal" if expected < np.inf else "infeasible"), method
        assert result.objective == pytest.approx(expected), method


@pytest.mark.parametrize("method", ["auto", "benders", "level", "trust_region", "regularized"])
def test_tiny_quantities_at_huge_prices(method):
    demands = np.random.default_rng(0).uniform(1e-5, 2e-5, 40)
    x, y, demand = cp.Variable(nonneg=True), cp.Variable(nonneg=True), cp.Parameter()
    second = cp.Problem(cp.Minimize(3e6 * y), [x + y >= demand])
    result = tl.TwoStageProblem(cp.Problem(cp.Minimize(1e6 * x)), second, {demand: demands}).solve(method)
    best = min(1e6 * order + 3e6 * np.maximum(demands - order, 0).mean() for order in demands)
    assert result.status == "optimal" and result.objective == pytest.approx(best, rel=1e-6)
