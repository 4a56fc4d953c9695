"""Nonlinear models against cvxpy, with one copy of the constraints for each scenario."""

import itertools

import cvxpy as cp
import numpy as np
import pytest

import thesis_lib as tl

COUNT = 12


def ellipsoids(rng):
    x, data = cp.Variable(3, nonneg=True), rng.normal(size=(COUNT, 2, 3))
    return cp.Maximize(cp.sum(x)), [], lambda xi: [cp.square(xi) @ cp.square(x) <= 10], data


def enclosing_ball(rng):
    centre, radius = cp.Variable(2), cp.Variable()
    return cp.Minimize(radius), [], lambda xi: [cp.norm(centre - xi) <= radius], rng.normal(size=(COUNT, 2))


def explicit_cone(rng):
    x, t = cp.Variable(2), cp.Variable()
    return cp.Minimize(t), [], lambda xi: [cp.SOC(t, xi @ x - 1)], 1 + rng.normal(size=(COUNT, 3, 2))


def joint_exponentials(rng):
    x, data = cp.Variable(2), rng.normal(size=(COUNT, 3, 2))
    return cp.Minimize(cp.sum_squares(x - 2)), [], lambda xi: [cp.exp(xi @ x) + cp.abs(x[0]) <= 3], data


def logarithm(rng):
    x, t, data = cp.Variable(3, nonneg=True), cp.Variable(), rng.lognormal(size=(COUNT, 3))
    return cp.Maximize(t), [cp.sum(x) == 1], lambda xi: [t <= cp.log(xi @ x)], data


def semidefinite(rng):
    X, factors = cp.Variable((2, 2), symmetric=True), rng.normal(size=(COUNT, 2, 2))
    return cp.Minimize(cp.trace(X)), [], lambda xi: [xi << X], factors @ factors.swapaxes(1, 2)


def not_dpp(rng):
    x = cp.Variable(2)

    def chance(xi):
        return [cp.abs(xi[0]) * cp.square(x[0] + xi[1] * x[1] - 1) + cp.square(x[1]) / cp.abs(xi[2]) <= 4]

    return cp.Maximize(x[0] + 2 * x[1]), [], chance, rng.uniform(0.5, 2, size=(COUNT, 3))


def polyhedral(rng):
    x, data = cp.Variable(2), rng.normal(size=(COUNT, 3, 2))
    return cp.Maximize(cp.sum(x)), [], lambda xi: [cp.norm1(xi @ x - 0.1) <= 2], data


def random_domain(rng):
    x, data = cp.Variable(2), rng.normal(size=(COUNT, 2))
    return cp.Minimize(cp.sum(x)), [], lambda xi: [cp.sum(cp.sqrt(x - xi)) >= 1], data


def smallest_ellipsoid(rng):
    """With too few scenarios the objective is unbounded, but along no ray."""
    A, b, data = cp.Variable((2, 2), PSD=True), cp.Variable(2), rng.normal(size=(COUNT, 2))
    return cp.Maximize(cp.log_det(A)), [], lambda xi: [cp.norm(A @ xi + b) <= 1], data


def quadratic_objective(rng):
    x, data = cp.Variable((2, 2)), rng.normal(size=(COUNT, 2, 2))
    return cp.Minimize(cp.sum_squares(x - 3)), [], lambda xi: [xi @ x <= np.array([[1, 2], [3, 4]])], data


MODELS = [
    *(ellipsoids, enclosing_ball, explicit_cone, joint_exponentials, logarithm),
    *(semidefinite, not_dpp, polyhedral, quadratic_objective, random_domain, smallest_ellipsoid),
]


def build(model, scale=1.0):
    objective, constraints, chance, data = model(np.random.default_rng(0))
    xi = cp.Parameter(data.shape[1:])
    problem = tl.ChanceProblem(objective, constraints, chance(xi), {xi: scale * data})
    copies = [chance(cp.Constant(row)) for row in data]

    def value(removed):
        kept = [constraint for i in range(COUNT) if i not in removed for constraint in copies[i]]
        return cp.Problem(objective, constraints + kept).solve(cp.CLARABEL)

    return problem, value, max if isinstance(objective, cp.Maximize) else min


@pytest.mark.parametrize("model", MODELS)
def test_every_method_agrees_with_cvxpy(model):
    problem, value, best = build(model)
    assert problem.solve("extensive").objective == pytest.approx(value([]), abs=1e-5)
    result = problem.solve(discard=2)
    first, second = result.path["scenario"]
    assert result.trade_off["objective"][0] == pytest.approx(value([]), abs=1e-5)
    assert result.objective == pytest.approx(best(value([first, i]) for i in range(COUNT)), abs=1e-5)
    assert result.objective == pytest.approx(value([first, second]), abs=1e-5)
    assert problem.solve(discard=2, tuned=False).objective == pytest.approx(result.objective, abs=1e-5)
    if model is random_domain:
        with pytest.raises(tl.SolverError, match="domain"):
            problem.solve("linearized")
    else:
        assert problem.solve("linearized", discard=2).objective == pytest.approx(result.objective, abs=2e-5)


def test_the_exact_search_finds_the_best_pair():
    problem, value, best = build(enclosing_ball)
    expected = best(value(pair) for pair in itertools.combinations(range(COUNT), 2))
    assert problem.solve("big_m", discard=2).objective == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize(("model", "power"), [(ellipsoids, -1), (enclosing_ball, 1), (semidefinite, 1)])
def test_the_unit_of_the_data_does_not_matter(model, power, scale):
    expected, result = build(model)[0].solve(discard=3), build(model, scale)[0].solve(discard=3)
    assert result.objective == pytest.approx(scale**power * expected.objective, rel=1e-6, abs=0)
    assert result.discarded.tolist() == expected.discarded.tolist()


def test_a_support_scenario_with_a_tiny_multiplier_is_kept():
    """The second row hardly matters to the objective, until its outlier is removed."""
    x, xi = cp.Variable(2), cp.Parameter(2)
    data = np.array([[1.0, 1e4], [1.0001, 1e4], [4.0, 1.0]])
    problem = tl.ChanceProblem(cp.Maximize(x[0] + 1e-5 * x[1]), [], [cp.square(x) <= xi], {xi: data})
    assert {0, 2} <= set(problem.solve().support)
    assert problem.solve(discard=1).discarded.tolist() == [2]


def test_a_black_box_follows_the_cvxpy_model():
    data = np.random.default_rng(1).normal(size=(300, 2, 4)) ** 2
    x, xi = cp.Variable(4, nonneg=True), cp.Parameter((2, 4), nonneg=True)
    box = tl.BlackBox(x, xi, value=lambda x, xi: xi @ x**2 - 10, subgradient=lambda x, xi: 2 * xi * x)
    closed = tl.ChanceProblem(cp.Maximize(cp.sum(x)), [], [box], {xi: data})
    expected = tl.ChanceProblem(cp.Maximize(cp.sum(x)), [], [xi @ cp.square(x) <= 10], {xi: data}).solve(
        discard=10
    )
    result = closed.solve("linearized", discard=10)
    assert result.objective == pytest.approx(expected.objective, abs=1e-5)
    assert result.discarded.tolist() == expected.discarded.tolist()
    with pytest.raises(tl.InputError, match="linearized"):
        closed.solve()


def test_a_wrong_black_box_is_reported():
    x, xi = cp.Variable(2, bounds=[-5, 5]), cp.Parameter(2)

    def solve(value, subgradient):
        box = tl.BlackBox(x, xi, value, subgradient)
        tl.ChanceProblem(cp.Maximize(cp.sum(x)), [], [box], {xi: np.ones((5, 2))}).solve("linearized")

    with pytest.raises(tl.InputError, match=r"shape \(\) for 5 scenarios"):
        solve(lambda x, xi: 1.0, lambda x, xi: xi)
    with pytest.raises(tl.InputError, match="subgradient of the BlackBox has shape"):
        solve(lambda x, xi: xi @ x - 1, lambda x, xi: 1.0)
    with pytest.raises(tl.InputError, match="subgradient is wrong"):
        solve(lambda x, xi: xi @ x**2 - 1, lambda x, xi: xi * x / 2)
    with pytest.raises(tl.InputError, match="NaN in scenario 0"):
        solve(lambda x, xi: xi @ x * np.nan, lambda x, xi: xi)


@pytest.mark.parametrize("rows", [1, 3])
@pytest.mark.parametrize("curved", [False, True])
def test_cvar_on_the_tail_equals_cvar_on_all(rows, curved):
    count, epsilon = 2500, 0.05
    data = np.random.default_rng(2).normal(1, 0.3, size=(count, rows, 4)) * np.logspace(0, 0.2, rows)[:, None]
    x, xi, tau = cp.Variable(4, nonneg=True), cp.Parameter((rows, 4)), cp.Variable()
    bend = cp.square if curved else lambda value: value
    result = tl.ChanceProblem(cp.Maximize(cp.sum(x)), [], [bend(xi @ x) <= 2], {xi: data}).solve(
        "cvar", epsilon=epsilon
    )
    assert np.mean((data @ x.value).max(axis=1) > 2 ** (0.5 if curved else 1)) <= epsilon
    worst = cp.max(cp.vstack([bend(data[:, j] @ x) - 2 for j in range(rows)]), axis=0)
    reference = cp.Problem(
        cp.Maximize(cp.sum(x)), [tau + cp.sum(cp.pos(worst - tau)) / (epsilon * count) <= 0]
    )
    assert result.objective == pytest.approx(reference.solve(cp.CLARABEL), abs=1e-5)
