"""The parts of cvxpy that are not plain functions, against the same models written by hand."""

import itertools

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from cvxpy import logic
from cvxpy.atoms.affine.wraps import symmetric_wrap
from cvxpy.reductions.cone2cone.approx import OpRelEntrConeQuad_canon
from cvxpy.transforms.partial_optimize import partial_optimize
from scipy import stats

import thesis_lib as tl
from thesis_lib._engine.model.expressions import evaluate
from thesis_lib.chance import safe

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore:.*sparse:RuntimeWarning")

DEMANDS = np.random.default_rng(3).uniform(1, 4, (5, 2))
SIZES = [0, 1.5, 2.75, 6]


def staged(first, second, scenarios, now=(), later=()):
    return tl.TwoStageProblem(
        cp.Problem(cp.Minimize(first), list(now)), cp.Problem(cp.Minimize(second), list(later)), scenarios
    )


def shortfall(x):
    return 3 * np.maximum(DEMANDS - x, 0).sum(axis=1).mean()


@pytest.mark.parametrize("method", ["auto", "extensive", "benders", "level"])
def test_finite_set_in_the_first_stage(method):
    x, d = cp.Variable(2, name="x"), cp.Parameter(2)
    problem = staged(cp.sum(x), 3 * cp.sum(cp.pos(d - x)), {d: DEMANDS}, [cp.FiniteSet(x, SIZES)])
    best = min(sum(pair) + shortfall(pair) for pair in itertools.product(SIZES, repeat=2))
    result = problem.solve(method)
    assert result.objective == pytest.approx(best)
    assert problem.evaluate(result.first_stage).attrs["expected"] == pytest.approx(best)
    for decision in ({"x": [6, 1.5]}, [6, 1.5]):
        assert problem.evaluate(decision).attrs["expected"] == pytest.approx(7.5 + shortfall([6, 1.5]))
    with pytest.raises(tl.InputError, match="violates"):
        problem.evaluate({x: [6, 2]})


def test_finite_set_with_random_members_in_the_second_stage():
    x, y, d = cp.Variable(bounds=[0, 1]), cp.Variable(), cp.Parameter(2)
    problem = staged(x, y, {d: DEMANDS}, later=[cp.FiniteSet(y, cp.hstack([d, 5])), y >= 2.5 - 1e-3 * x])
    best = np.where(DEMANDS >= 2.5, DEMANDS, 5).min(axis=1).mean()
    assert problem.solve().objective == pytest.approx(best)


@pytest.mark.parametrize("method", ["auto", "pool_discard", "extensive", "big_m"])
def test_finite_set_in_a_chance_problem(method):
    x, d = cp.Variable(2), cp.Parameter(2)
    problem = tl.ChanceProblem(cp.Minimize(cp.sum(x)), [cp.FiniteSet(x, [*SIZES, 4])], [x >= d], {d: DEMANDS})
    best = sum(min(size for size in [*SIZES, 4] if size >= most) for most in DEMANDS.max(axis=0))
    assert problem.solve(method).objective == pytest.approx(best)
    x.value = np.array([2.75, 6])
    assert problem.violation({d: DEMANDS}).probability == (DEMANDS[:, 0] > 2.75).mean()
    with pytest.raises(tl.InputError, match="FiniteSet"):
        tl.ChanceProblem(cp.Minimize(x[0]), [], [cp.FiniteSet(x - d, SIZES)], {d: DEMANDS})


GATES = [
    (logic.And, lambda a, b, c: a and b and c),
    (logic.Or, lambda a, b, c: a or b or c),
    (logic.Xor, lambda a, b, c: a ^ b ^ c),
    (lambda a, b, c: logic.Or(logic.Not(a), logic.And(b, c)), lambda a, b, c: not a or (b and c)),
    (lambda a, b, c: logic.iff(logic.implies(a, b), c), lambda a, b, c: (a <= b) == c),
]


@pytest.mark.parametrize(("gate", "truth"), GATES)
@pytest.mark.parametrize("reward", [-3, 3])
def test_logic(gate, truth, reward):
    a, b, c = (cp.Variable(boolean=True) for _ in range(3))
    flag, flags = cp.Parameter(boolean=True), [1, 0, 1]
    costs = {
        (i, j, k): i
        - 0.7 * j
        + 0.2 * k
        + reward * (truth(i, j, k) + np.mean([truth(i, f, k) for f in flags]))
        for i, j, k in itertools.product([0, 1], repeat=3)
    }
    problem = staged(a - 0.7 * b + 0.2 * c + reward * gate(a, b, c), reward * gate(a, flag, c), {flag: flags})
    assert problem.solve().objective == pytest.approx(min(costs.values()))
    assert problem.evaluate({a: 1, b: 0, c: 1}).attrs["expected"] == pytest.approx(costs[1, 0, 1])

    t, d = cp.Variable(), cp.Parameter()
    rows = [a - 0.7 * b + reward * d * gate(a, b, c) <= t]
    worst = [i - 0.7 * j + max(reward * DEMANDS[:, 0] * truth(i, j, k)) for i, j, k in costs]
    result = tl.ChanceProblem(cp.Minimize(t), [], rows, {d: DEMANDS[:, 0]}).solve()
    assert result.objective == pytest.approx(min(worst))


PERSPECTIVES = [
    (lambda y, d: cp.sum_squares(y - d), lambda y, d, s: cp.quad_over_lin(y - s * d, s)),
    (lambda y, d: d @ cp.square(y) + 1, lambda y, d, s: cp.quad_over_lin(cp.multiply(d**0.5, y), s) + s),
    (lambda y, d: cp.norm(y - d) + d[0], lambda y, d, s: cp.norm(y - s * d) + s * d[0]),
    (lambda y, d: -cp.sum(cp.log(y + d)), lambda y, d, s: cp.sum(cp.rel_entr(s, y + s * d))),
    (lambda y, d: -cp.sqrt(d @ y / 2), lambda y, d, s: -cp.geo_mean(cp.hstack([d @ y / 2, s]))),
    (lambda y, d: cp.cumsum(y - d)[1], lambda y, d, s: cp.sum(y - s * d)),
]


@pytest.mark.parametrize(("f", "by_hand"), PERSPECTIVES)
@pytest.mark.parametrize("sign", [1, -1])
def test_perspective(f, by_hand, sign):
    y, s, d = cp.Variable(2, bounds=[1, 3]), cp.Variable(nonneg=True), cp.Parameter(2, nonneg=True)
    term, first = sign * cp.perspective(sign * f(y, d), s), cp.square(s - 2)
    result, expected = (
        staged(first, second + cp.sum(y), {d: DEMANDS}, [s >= 0.1]).solve()
        for second in (term, by_hand(y, d, s))
    )
    assert result.objective == pytest.approx(expected.objective, rel=1e-5, abs=1e-5)
    point = {y: [1.5, 2.5], s: 0.7}
    np.testing.assert_allclose(*(evaluate(e, {d: DEMANDS}, point) for e in (term, by_hand(y, d, s))))


def test_a_fixed_parameter_in_a_perspective_is_read_at_each_solve():
    x, s, d, price = (
        cp.Variable(),
        cp.Variable(nonneg=True),
        cp.Parameter(),
        cp.Parameter(nonneg=True, value=1),
    )
    first, data = cp.perspective(price * cp.square(x) + 1, s), {d: DEMANDS[:, 0]}
    two_stage = staged(first, 0 * d, data, later=[x >= d])
    chance = tl.ChanceProblem(cp.Minimize(first), [], [x >= d], data)
    for price.value in (1, 4):
        for problem in (two_stage, chance):
            best = 2 * np.sqrt(price.value) * DEMANDS[:, 0].max()
            assert problem.solve().objective == pytest.approx(best, rel=1e-5)
    assert two_stage.evaluate({x: 5, s: 2}).attrs["expected"] == pytest.approx(52)
    with pytest.raises(tl.InputError, match="perspective"):
        tl.ChanceProblem(cp.Minimize(s), [], [cp.perspective(cp.square(x - d), s) <= 1], data)


def test_nested_problems_keep_their_curvature():
    x, u, d = cp.Variable(), cp.Variable(), cp.Parameter()
    data = {d: DEMANDS[:, 0]}
    cheapest = partial_optimize(cp.Problem(cp.Minimize(u), [u >= x, u >= 1]), [u])
    terms = {
        "partial_optimize": cheapest,
        "indicator": cp.transforms.indicator([x <= d]),
        "suppfunc": cp.suppfunc(u, [cp.abs(u) <= 1])(d),
    }
    for name, term in terms.items():
        with pytest.raises(tl.InputError, match=f"(?s){name}.*not convex"):
            staged(x, d - term, data)
    problem = staged(cheapest - x / 2, terms["suppfunc"], data)
    assert problem.solve().objective == pytest.approx(0.5 + DEMANDS[:, 0].mean())
    assert problem.evaluate({x: 4}).attrs["expected"] == pytest.approx(2 + DEMANDS[:, 0].mean())


def test_operator_cone():
    x, d, z = cp.Variable(bounds=[1, 2]), cp.Parameter(2), cp.Variable((2, 2), symmetric=True)

    def cone(d):
        return cp.OpRelEntrConeQuad(symmetric_wrap(cp.diag(d) + 0.3), symmetric_wrap(x * np.eye(2)), z, 2, 2)

    def alone(row):
        lead, others = OpRelEntrConeQuad_canon(cone(row), None)
        return cp.Problem(cp.Minimize(cp.trace(z)), [lead, *others]).solve(cp.CLARABEL)

    result = staged(0 * x, cp.trace(z), {d: DEMANDS[:2]}, later=[cone(d)]).solve()
    assert result.objective == pytest.approx(np.mean([alone(row) for row in DEMANDS[:2]]), rel=1e-5)
    with pytest.raises(tl.InputError, match="OpRelEntrConeQuad"):
        tl.ChanceProblem(cp.Minimize(cp.trace(z)), [], [cone(d)], {d: DEMANDS})


def test_atoms_that_cvxpy_itself_cannot_compile():
    x, d, powers = cp.Variable(2, bounds=[1, 2]), cp.Parameter(2, pos=True), cp.Parameter((1, 2))
    second = cp.sum(cp.real(x + d) + cp.imag(x) + (x + d) ** 0) + cp.sum(cp.gmatmul(powers, d))
    exponents = DEMANDS[::-1] / 4
    expected = 4 + (DEMANDS.sum(axis=1) + (DEMANDS**exponents).prod(axis=1)).mean()
    assert staged(0 * x[0], second, {d: DEMANDS, powers: exponents}).solve().objective == pytest.approx(
        expected
    )


def test_a_tangent_is_a_plain_expression():
    x, d = cp.Variable(2, value=[2, 2]), cp.Parameter(2)
    result = tl.ChanceProblem(cp.Minimize(cp.sum(x)), [], [cp.linearize(x**2) >= d], {d: DEMANDS}).solve()
    assert result.objective == pytest.approx(2 + DEMANDS.max(axis=0).sum() / 4)


def test_the_exponent_of_a_power_cone():
    x, z, d, alpha = cp.Variable(), cp.Variable(), cp.Parameter(), cp.Parameter(value=0.5)
    cone = [cp.PowCone3D(d, x, z, alpha)]
    problem = staged(0 * x, -z, {d: DEMANDS[:, 0]}, [x == 1], cone)
    for alpha.value in (0.5, 0.2):
        assert problem.solve().objective == pytest.approx(-(DEMANDS[:, 0] ** alpha.value).mean())
    with pytest.raises(tl.InputError, match="exponent"):
        staged(0 * x, -z, {d: DEMANDS[:, 0], alpha: DEMANDS[:, 1] / 5}, [x == 1], cone)


def test_callbacks():
    x, d, rate = cp.Variable(), cp.Parameter(value=1), cp.Parameter(value=1)
    data, doubled = {d: DEMANDS[:, 0]}, cp.CallbackParam(lambda: 2 * rate.value)
    builders = (
        lambda bound: staged(x, 0 * x, data, later=[x >= bound]),
        lambda bound: tl.ChanceProblem(cp.Minimize(x), [], [x >= bound], data),
    )
    for build in builders:
        problem = build(doubled * d)
        for rate.value in (1, 3):
            assert problem.solve().objective == pytest.approx(2 * rate.value * DEMANDS[:, 0].max())
        for callback in (lambda: 2 * d.value, lambda: (d + 1).value, lambda: d.value or 0):
            with pytest.raises(tl.InputError, match="CallbackParam"):
                build(cp.CallbackParam(callback))
    assert d.value == 1


class Fee(cp.abs):
    def numeric(self, values):
        return 2 * abs(values[0])


class Rule(cp.constraints.Inequality):
    pass


class Moody(cp.Parameter):
    value = property(lambda self: 1.0)


class Tonnes(cp.Variable):
    unit = "t"

    def __init__(self):
        super().__init__(nonneg=True)


def test_unknown_classes_are_refused():
    x, d = Tonnes(), cp.Parameter()
    data = {d: DEMANDS[:, 0]}
    internal = cp.constraints.SvecPSD(cp.hstack([x, d, x]), 2)
    unknown = {"Fee": Fee(x - d) <= 1, "Rule": Rule(d, x), "Moody": x >= d + Moody(), "SvecPSD": internal}
    for name, constraint in unknown.items():
        with pytest.raises(tl.InputError, match=f"class {name}"):
            staged(x, x, data, later=[constraint])
        with pytest.raises(tl.InputError, match=f"class {name}"):
            tl.ChanceProblem(cp.Minimize(x), [], [constraint], data)
    assert staged(x, 0 * x, data, later=[x >= d]).solve().objective == pytest.approx(DEMANDS[:, 0].max())


def test_safe_approximations_refuse_what_they_would_misread():
    x, d = cp.Variable(2), cp.Parameter(2, value=[1, 1])
    terms = {"Fee": Fee(x[0]), "cumprod": cp.cumprod(d) @ x, "Callback": cp.CallbackParam(lambda: d.value[0])}
    for name, term in terms.items():
        with pytest.raises(tl.InputError, match=name):
            safe.gaussian([d @ x + term <= 1], {d: stats.norm(0, 1)}, 0.1)


PATTERN = ([0, 1], [1, 1])
ATTRIBUTES = {
    **dict.fromkeys(
        ["nonneg", "nonpos", "pos", "neg", "symmetric", "diag", "PSD", "NSD", "complex", "imag", "hermitian"],
        True,
    ),
    **{
        "boolean": True,
        "integer": PATTERN,
        "sparsity": PATTERN,
        "bounds": [-1, np.array([[1, 2], [0, 3.0]])],
    },
}


def test_no_attribute_lacks_a_case():
    assert set(cp.Variable().attributes) == set(ATTRIBUTES)


@pytest.mark.parametrize("name", ATTRIBUTES)
def test_attribute_of_a_variable(name):
    targets = np.random.default_rng(1).normal(0, 2, (3, 2, 2))
    x, t, d = cp.Variable((2, 2), **{name: ATTRIBUTES[name]}), cp.Variable(), cp.Parameter((2, 2))
    builders = (
        lambda: staged(0 * cp.norm1(x), cp.sum(cp.abs(x - d)), {d: targets}),
        lambda: staged(cp.abs(t), cp.sum(cp.abs(x - d)), {d: targets}),
        lambda: tl.ChanceProblem(cp.Minimize(t), [], [cp.sum(cp.abs(x - d)) <= t], {d: targets}),
    )
    if x.is_complex():
        for build in builders:
            with pytest.raises(tl.InputError, match="complex"):
                build().solve()
        return
    misses = cp.hstack([cp.sum(cp.abs(x - target)) for target in targets])
    solver = cp.HIGHS if name in ("boolean", "integer") else cp.CLARABEL
    mean, *own, worst = (
        cp.Problem(cp.Minimize(e)).solve(solver) for e in (cp.mean(misses), *misses, cp.max(misses))
    )
    assert [build().solve().objective for build in builders] == pytest.approx(
        [mean, np.mean(own), worst], rel=1e-5
    )


@pytest.mark.parametrize("name", ATTRIBUTES)
def test_attribute_of_a_random_parameter(name):
    x, d = cp.Variable((2, 2)), cp.Parameter((2, 2), **{name: ATTRIBUTES[name]})
    if d.is_complex():
        with pytest.raises(tl.InputError, match="complex"):
            staged(0 * x[0, 0], cp.sum(cp.abs(x - d)), {d: np.ones((3, 2, 2))})
        return
    projected = (d.project(value) for value in np.random.default_rng(1).normal(0, 2, (3, 2, 2)))
    data = np.array([value.toarray() if hasattr(value, "toarray") else value for value in projected], float)
    problem = staged(0 * x[0, 0], cp.sum(cp.abs(x - d)), {d: data})
    assert problem.solve().objective == pytest.approx(np.abs(data - np.median(data, 0)).sum() / 3, abs=1e-7)


def test_labels_reach_both_families():
    table = pd.DataFrame(DEMANDS, list("abcde"), ["north", "south"])
    odds, swapped = pd.Series([0.4, 0.3, 0.1, 0.1, 0.1], table.index), table[["south", "north"]]
    x, u, d = cp.Variable(2, name="x"), cp.Variable(name="u"), cp.Parameter(2)
    stages = cp.Problem(cp.Minimize(cp.sum(x))), cp.Problem(cp.Minimize([3, 9] @ cp.pos(d - x)))
    problem, by_position = (tl.TwoStageProblem(*stages, {d: table}, p) for p in (odds[::-1], odds.to_numpy()))
    assert problem.solve().objective == pytest.approx(by_position.solve().objective)
    drawn = problem.sample(5, sampler=lambda count, rng: {d: swapped})
    assert drawn.solve().objective == pytest.approx(tl.TwoStageProblem(*stages, {d: table}).solve().objective)
    for derived in (problem, problem.sample(3), problem.penalized(1)):
        with pytest.raises(tl.InputError, match="lists south, north"):
            derived.evaluate({x: swapped.mean()})

    v = cp.Variable(name="v")
    scalars = staged(u + 2 * v, d[0] * u, {d: table})
    assert scalars.evaluate(pd.Series({"v": 1.0, "u": 0.0})).attrs["expected"] == pytest.approx(2)

    chance = tl.ChanceProblem(cp.Minimize(cp.sum(x)), [], [x >= d], {d: table})
    paths = [chance.solve(discard=1, validation={d: fresh}).path["violation"] for fresh in (table, swapped)]
    assert paths[0].tolist() == paths[1].tolist()
    assert chance.violation({d: swapped}).probability == pytest.approx(0.2)
