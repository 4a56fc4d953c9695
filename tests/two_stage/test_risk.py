"""Measures of risk and robust problems, against extensive forms written by hand in cvxpy."""

from types import SimpleNamespace

import cvxpy as cp
import highspy
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import thesis_lib as tl

COST, CO2, CAPITAL = np.array([1.0, 3.0, 12.0]), np.array([1.0, 0.3, 0.0]), np.array([2.0, 1.5])
CUT_METHODS = ["benders", "level", "trust_region", "regularized", "progressive_hedging"]


class ByHand:
    """The measures of a list that has an expression for each scenario."""

    def __init__(self, probabilities):
        self.probabilities = probabilities

    def expected(self, copies, probabilities=None):
        weights = self.probabilities if probabilities is None else probabilities
        return sum(weight * copy for weight, copy in zip(weights, copies, strict=True))

    def cvar(self, copies, alpha):
        threshold = cp.Variable(copies[0].shape)
        return threshold + self.expected([cp.pos(copy - threshold) for copy in copies]) / (1 - alpha)

    def worst_case(self, copies):
        return cp.maximum(*copies)


def plan(seed=0, count=7, size=1.0, money=1.0, integer=False):
    """Two plants and unserved demand. `size` and `money` are the units in which it is written."""
    rng = np.random.default_rng(seed)
    m = SimpleNamespace(size=size, money=money, demands=size * rng.uniform(4, 12, count))
    m.p, m.q = rng.dirichlet(np.full(count, 3.0), 2)
    m.x = cp.Variable(2, name="capacity", bounds=[0, 30 * size], integer=integer)
    m.y, m.demand = cp.Variable(3, nonneg=True, name="output"), cp.Parameter(name="demand")
    m.capital = money / size * CAPITAL @ m.x
    m.cost = lambda y: money / size * COST @ y
    m.rows = lambda y, demand: [cp.sum(y) == demand, y[:2] <= m.x]
    m.second = cp.Problem(cp.Minimize(m.cost(m.y)), m.rows(m.y, m.demand))
    return m


def ours(m, case):
    term, limits = case(m, tl, lambda f: f(m.y, m.demand))
    first = cp.Problem(cp.Minimize(m.capital + term), limits)
    return tl.TwoStageProblem(first, m.second, {m.demand: m.demands}, m.p), limits


def by_hand(m, case, fixed=None):
    copies, measures = [(cp.Variable(3, nonneg=True), d) for d in m.demands], ByHand(m.p)
    term, limits = case(m, measures, lambda f: [cp.Constant(0) + f(*copy) for copy in copies])
    rows = [row for copy in copies for row in m.rows(*copy)] + ([] if fixed is None else [m.x == fixed])
    total = m.capital + term + measures.expected([m.cost(y) for y, _ in copies])
    problem = cp.Problem(cp.Minimize(total), limits + rows)
    problem.solve(*(["HIGHS"] if problem.is_mixed_integer() else ["CLARABEL"]))
    return problem.value, limits


def three_limits(m, risk, each):
    return 0, [
        (risk.expected(each(lambda y, d: CO2 @ y)) <= 4 * m.size).set_label("emissions"),
        risk.expected(each(lambda y, d: y[2])) <= 0.02 * m.size,
        risk.cvar(each(lambda y, d: m.cost(y)), 0.8) <= 24 * m.money,
    ]


def semideviation(m, risk, each):
    mean = risk.expected(each(lambda y, d: m.cost(y)))
    return 0.8 * risk.expected(each(lambda y, d: cp.pos(m.cost(y) - mean))), []


def variance(m, risk, each):
    t = cp.Variable(name="t")
    return 0.1 / m.money * risk.expected(each(lambda y, d: cp.square(m.cost(y) - t))), []


def deviation(m, risk, each):
    mean = risk.expected(each(lambda y, d: y[0]))
    return 0, [risk.expected(each(lambda y, d: cp.abs(y[0] - mean))) <= 0.3 * m.size]


CASES = {
    "three limits": three_limits,
    "semideviation": semideviation,
    "variance": variance,
    "deviation": deviation,
    "equation": lambda m, risk, each: (0, [risk.expected(each(lambda y, d: y[1])) == 3 * m.size]),
    "vector": lambda m, risk, each: (
        0,
        [risk.cvar(each(lambda y, d: y[::2]), 0.5) <= m.size * np.array([5, 0.1])],
    ),
    "worst limit": lambda m, risk, each: (0, [risk.worst_case(each(lambda y, d: CO2 @ y)) <= 6 * m.size]),
    "concave": lambda m, risk, each: (
        0,
        [risk.expected(each(lambda y, d: cp.sqrt(y[1] / m.size + 1))) >= 2],
    ),
    "own probabilities": lambda m, risk, each: (
        0,
        [risk.expected(each(lambda y, d: y[0]), m.q) <= 4 * m.size],
    ),
    "low tail": lambda m, risk, each: (
        0,
        [-risk.cvar(each(lambda y, d: m.cost(y) - 4 * m.money / m.size * d), 0.7) >= 16 * m.money],
    ),
    "data alone": lambda m, risk, each: (0, [m.x[1] >= risk.expected(each(lambda y, d: d)) / 2]),
    "first stage inside": lambda m, risk, each: (
        0,
        [risk.expected(each(lambda y, d: d / m.size * m.x[1])) >= 30 * m.size],
    ),
    "cvar and worst case": lambda m, risk, each: (
        risk.cvar(each(lambda y, d: m.cost(y)), 0.6) / 2 + 2 * risk.worst_case(each(lambda y, d: m.cost(y))),
        [],
    ),
    "inside an atom": lambda m, risk, each: (
        m.money * cp.square(risk.expected(each(lambda y, d: CO2 @ y)) / m.size) / 3,
        [],
    ),
}


@pytest.mark.parametrize("method", ["extensive", "interior_point"])
@pytest.mark.parametrize("name", CASES)
def test_each_measure_agrees_with_cvxpy_in_any_units(name, method):
    seed, (size, money) = len(name), (1e4, 1e7) if method == "extensive" else (1e-3, 1e3)
    optimum, theirs = by_hand(plan(seed), CASES[name])
    problem, limits = ours(plan(seed, size=size, money=money), CASES[name])
    result = problem.solve(method)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(money * optimum, rel=3e-6)
    assert set(result.first_stage) == {"capacity"} | ({"t"} if name == "variance" else set())
    assert result.choices["method"] == method
    assert all(np.max(limit.violation()) <= 1e-5 * np.max(np.abs(limit.args[0].value)) for limit in limits)


@pytest.mark.parametrize("method", ["extensive", "interior_point"])
def test_prices_and_reactions_belong_to_the_optimum(method):
    m = plan(count=20)
    optimum, theirs = by_hand(m, three_limits)
    problem, limits = ours(m, three_limits)
    result = problem.solve(method)
    assert limits[0].dual_value > 0.1
    assert [c.dual_value for c in limits] == pytest.approx([c.dual_value for c in theirs], rel=1e-3, abs=1e-4)
    assert problem.prices()["emissions"] == pytest.approx(limits[0].dual_value)
    for reactions in (problem.recourse(), problem.recourse(dict(result.first_stage))):
        assert reactions.variables == ["output"]
        assert m.p @ reactions.value(CO2 @ m.y) == pytest.approx(4, rel=1e-5)
        assert reactions.value(tl.expected(m.cost(m.y)) + m.capital) == pytest.approx(optimum, rel=1e-5)
    assert limits[0].args[0].value == pytest.approx(4, rel=1e-5)
    # The capacity that is built earns its cost.
    rents = m.p @ problem.recourse().dual(m.second.constraints[1])
    assert rents == pytest.approx(CAPITAL, rel=1e-3)


def test_many_scenarios_go_to_the_interior_point_method():
    problem, _ = ours(plan(count=1500), three_limits)
    result = problem.solve()
    assert (result.status, result.choices["method"]) == ("optimal", "interior_point")
    assert result.objective == pytest.approx(problem.solve("extensive").objective, rel=2e-6)


def test_integers_and_exports(tmp_path):
    m = plan(integer=True)
    optimum, _ = by_hand(m, three_limits)
    problem, limits = ours(m, three_limits)
    result = problem.solve()
    assert result.objective == pytest.approx(optimum, rel=1e-6)
    assert limits[0].dual_value > 0
    assert problem.evaluate(result).attrs["expected"] == pytest.approx(optimum, rel=1e-6)
    assert problem.to_cvxpy().solve("HIGHS") == pytest.approx(optimum, rel=1e-6)
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(problem.write_mps(tmp_path / "plan.mps")))
    highs.run()
    assert highs.getObjectiveValue() == pytest.approx(optimum, rel=1e-6)


def test_a_big_m_is_not_cut_below_what_a_mean_needs():
    """Nothing but the mean asks for any output."""
    built, y, cost = cp.Variable(boolean=True), cp.Variable(nonneg=True), cp.Parameter()
    first = cp.Problem(cp.Minimize(built), [tl.expected(y) >= 50])
    second = cp.Problem(cp.Minimize(cost * y), [y <= 1e7 * built])
    assert tl.TwoStageProblem(first, second, {cost: [1.0, 3.0]}).solve().objective == pytest.approx(51)


def test_a_decision_keeps_its_limits_on_new_scenarios():
    m, new = plan(), plan(seed=5, count=11)
    problem, _ = ours(m, three_limits)
    decision, new.demands = {"capacity": [7.0, 8.0]}, 0.9 * new.demands
    outcomes = problem.evaluate(decision, scenarios={m.demand: new.demands}, probabilities=new.p)
    assert outcomes.attrs["expected"] == pytest.approx(by_hand(new, three_limits, [7, 8])[0], rel=1e-6)
    assert outcomes.probability @ outcomes.total == pytest.approx(outcomes.attrs["expected"])
    assert outcomes.first_stage[0] == pytest.approx(CAPITAL @ [7, 8])
    other = problem.with_scenarios({m.demand: new.demands}, new.p)
    assert other.solve().objective == pytest.approx(by_hand(new, three_limits)[0], rel=1e-6)
    with pytest.raises(tl.InputError, match="cannot meet.*`emissions`"):
        problem.evaluate({"capacity": [20.0, 0.0]})


def test_a_limit_follows_its_parameter_and_is_diagnosed():
    m, cap = plan(), cp.Parameter(name="cap")

    def case(m, risk, each):
        served = risk.expected(each(lambda y, d: y[2])) <= 0
        return 0, [(risk.expected(each(lambda y, d: CO2 @ y)) <= cap).set_label("emissions"), served]

    problem, _ = ours(m, case)
    for cap.value in (5.0, 3.0):
        assert problem.solve().objective == pytest.approx(by_hand(m, case)[0], rel=1e-6)
    cap.value = -1.0
    assert problem.solve().status == "infeasible"
    table = problem.diagnose()
    assert "emissions" in list(table.constraint)
    assert table.relaxation[table.constraint == "emissions"].item() >= 1 - 1e-6


def test_an_answer_that_misses_a_mean_is_not_called_optimal(monkeypatch):
    from thesis_lib._engine.model.program import Program

    border = Program.border
    monkeypatch.setattr(Program, "border", lambda self, k, weights: border(self, k, weights / 2))
    m = plan()
    result = ours(m, three_limits)[0].solve("extensive")
    assert "violated" in result.notes[0]
    assert result.objective == pytest.approx(by_hand(m, three_limits)[0], rel=1e-5)


@pytest.mark.parametrize("method", ["benders", "level"])
@pytest.mark.parametrize("name", ["worst limit", "variance", "cvar and worst case"])
def test_cuts_solve_what_needs_no_row_across_scenarios(name, method):
    m = plan()
    result = ours(m, CASES[name])[0].solve(method)
    assert result.objective == pytest.approx(by_hand(m, CASES[name])[0], rel=1e-5)


@pytest.mark.parametrize(
    "misuse",
    [
        lambda y: tl.cvar(y[0], 0.9) >= 1,
        lambda y: tl.worst_case(y[0]) == 1,
        lambda y: tl.expected(cp.square(y[0])) >= 1,
        lambda y: tl.cvar(cp.sqrt(y[0]), 0.9) <= 1,
        lambda y: tl.expected(y[0] * y[1]) <= 1,
        lambda y: tl.expected(cp.pos(y[0] - tl.cvar(y[0], 0.5))) <= 1,
    ],
)
def test_a_use_that_is_not_convex_is_named(misuse):
    with pytest.raises(tl.InputError, match=r"output\[0\].*not convex"):
        ours(plan(), lambda m, risk, each: (0, [misuse(m.y)]))


def test_what_cannot_work_is_refused_with_its_cause(tmp_path):
    m = plan()
    problem, limits = ours(m, three_limits)
    first, data = cp.Problem(cp.Minimize(m.capital), limits), {m.demand: m.demands}
    oracle = SimpleNamespace(scenario_count=3, solve=lambda x, scenarios: None)
    for call, cause in [
        (lambda: problem.solve("level"), "interior_point"),
        (lambda: problem.write_smps(tmp_path), "rows across scenarios"),
        (problem.estimate, "measure of risk"),
        (problem.value_of_information, "measure of risk"),
        (lambda: tl.TwoStageProblem(first, oracle), "not an oracle"),
        (lambda: tl.TwoStageProblem(cp.Problem(first.objective), first, data), "only in the first_stage"),
        (lambda: tl.TwoStageProblem(first, problem, data), "more than two stages"),
        (first.solve, "needs scenarios"),
        (lambda: tl.cvar(m.y, 1.5), "alpha"),
        (lambda: tl.expected(m.second), "cvxpy expression"),
        (lambda: ours(m, lambda *_: (tl.expected(m.y[0], [0.5, 0.5]), [])), "one entry for each of 7"),
        (lambda: ours(m, lambda *_: (m.demand * tl.expected(m.y[0]), [])), "appears in first_stage"),
        (lambda: problem.robust(radius=2), "from 0 to 1"),
        (problem.robust, "either"),
        (lambda: problem.robust(distributions=[m.p, 2 * m.q]), r"distributions\[1\]"),
        (lambda: problem.robust(0.1).penalized(5), "last"),
        (problem.worst_probabilities, "robust"),
    ]:
        with pytest.raises(tl.InputError, match=cause):
            call()


def worst_within(radius, costs, p):
    """The highest expectation, as a linear program in the probabilities and their changes."""
    n, one = len(p), np.eye(len(p))
    rows = np.block([[one, -one], [-one, -one], [np.zeros(n), np.ones(n) / 2]])
    total = [np.append(np.ones(n), np.zeros(n))]
    return -linprog(np.append(-costs, np.zeros(n)), rows, [*p, *-p, radius], total, [1]).fun


def within(radius):
    """The dual of that program, less the nominal expectation that `by_hand` adds."""

    def case(m, risk, each):
        costs, level, price = cp.hstack(each(lambda y, d: m.cost(y))), cp.Variable(), cp.Variable(nonneg=True)
        excess = cp.Variable(len(m.p))
        term = level + radius * price + m.p @ excess - m.p @ costs
        return term, [excess >= costs - level, cp.abs(excess) <= price / 2]

    return case


def of_both(m, risk, each):
    costs = each(lambda y, d: m.cost(y))
    return cp.maximum(risk.expected(costs, m.q) - risk.expected(costs), 0), []


@pytest.mark.parametrize("method", ["extensive", "interior_point", *CUT_METHODS])
def test_every_method_solves_the_robust_problems(method):
    m = plan(seed=3)
    problem, _ = ours(m, lambda *_: (0, []))
    gap = 1e-3 if method == "progressive_hedging" else 1e-6
    for robust, case in [
        (problem.robust(0.2), within(0.2)),
        (problem.robust(distributions=[m.p, m.q]), of_both),
    ]:
        result = robust.solve(method, gap=gap)
        assert (result.status, list(result.first_stage)) == ("optimal", ["capacity"])
        assert result.objective == pytest.approx(by_hand(m, case)[0], rel=2 * gap)
        totals = problem.evaluate(result).total
        assert robust.worst_probabilities() @ totals == pytest.approx(result.objective, rel=2 * gap)


@pytest.mark.parametrize("radius", [0, 0.3, 1])
def test_the_worst_probabilities_of_a_profit(radius):
    order, sold, demand = cp.Variable(name="order"), cp.Variable(), cp.Parameter()
    first, second = (
        cp.Problem(cp.Maximize(-order)),
        cp.Problem(cp.Maximize(3 * sold), [sold <= cp.minimum(order, demand)]),
    )
    p, demands = np.array([0.1, 0.2, 0.3, 0.4]), pd.Series([4.0, 9, 6, 12], list("abcd"))
    problem = tl.TwoStageProblem(first, second, {demand: demands}, p)
    robust = problem.robust(radius)
    result = robust.solve()
    values = [-worst_within(radius, x - 3 * np.minimum(x, demands.to_numpy()), p) for x in demands]
    assert result.objective == pytest.approx(max(values))
    worst = robust.worst_probabilities()
    assert list(worst.index) == list("abcd")
    assert worst.sum() == pytest.approx(1)
    assert np.abs(worst - p).sum() / 2 <= radius + 1e-12
    assert robust.evaluate(result).attrs["expected"] == pytest.approx(result.objective)
    assert robust.recourse().value(sold) == pytest.approx(np.minimum(order.value, demands))


def test_robust_problems_keep_limits_and_read_files(tmp_path):
    m = plan()

    def both(m, risk, each):
        term, rows = within(0.2)(m, risk, each)
        return term, rows + three_limits(m, risk, each)[1]

    robust = ours(m, three_limits)[0].robust(0.2)
    result = robust.solve()
    assert result.objective == pytest.approx(by_hand(m, both)[0], rel=1e-6)
    assert robust.evaluate(result).first_stage[0] == pytest.approx(
        CAPITAL @ result.first_stage["capacity"], rel=1e-5
    )

    from_file = tl.read_smps(ours(m, lambda *_: (0, []))[0].write_smps(tmp_path)).robust(0.2)
    result = from_file.solve()
    assert result.objective == pytest.approx(by_hand(m, within(0.2))[0], rel=1e-6)
    assert from_file.evaluate(result).attrs["expected"] == pytest.approx(result.objective)
