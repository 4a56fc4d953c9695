"""Everything that cvxpy exports is solved as a plain extensive form would be, or refused by name.

The tests that solve take a seeded fifth of their cases, or all with THESIS_LIB_EVERY_CASE=1. The cases take
turns with the methods. With THESIS_LIB_EVERY_METHOD=1 every case meets them all.
"""

import cProfile
import inspect
import os
import zlib

import cvxpy as cp
import numpy as np
import pytest

import thesis_lib as tl
from tests.model.cvxpy_cases import CONSTRAINTS, FUNCTIONS, NESTED, NOT_CONVEX, WITH_DATA
from tests.sampling import EVERY_CASE
from thesis_lib._engine.model import expressions
from thesis_lib._engine.model.compiling import compile_stage
from thesis_lib._engine.model.rows import subgradients, violations
from thesis_lib._engine.solvers import clarabel

pytestmark = pytest.mark.filterwarnings("ignore")

SHIFTS = np.array([[0.1, 0.6, 0.3], [0.5, 0.2, 0.1], [0.3, 0.1, 0.7]])
FACTORS, PULL = np.array([0.5, 1.5, 0.8]), np.array([1.3, 0.8, 1.1])
TWO_STAGE = ("auto", "extensive", "benders", "level", "trust_region", "regularized", "progressive_hedging")
TWO_STAGE += ("interior_point",)
CHANCE = ("auto", "pool_discard", "extensive", "linearized", "big_m", "cvar")
CURVED = [name for name, f in FUNCTIONS.items() if name != "conv" and not f(cp.Variable(3)).is_affine()]
NO_GRADIENT = ("von_neumann_entr", "quantum")
# These are in test_restating.py.
ELSEWHERE = """And Or Not Xor iff implies FiniteSet SvecPSD SymbolicQuadForm perspective linearize
    real imag gmatmul OpRelEntrConeQuad
    CallbackParam Constant Parameter Variable Constraint Cone Objective Minimize Maximize Problem"""


def sample(cases, turn):
    """The `turn`-th fifth of the cases, so that tests with different turns meet different atoms."""
    if EVERY_CASE or os.environ.get("THESIS_LIB_EVERY_METHOD"):
        return list(cases)
    return [name for name in cases if zlib.crc32(name.encode()) % 5 == turn]


def in_turn(name, methods):
    if os.environ.get("THESIS_LIB_EVERY_METHOD"):
        return methods
    return [methods[zlib.crc32(name.encode()) % len(methods)]]


def total(function, v):
    """A convex number from the entries, each with a weight of its own."""
    value = function(v)
    sign = 1 if value.is_convex() else -1
    return sign * np.linspace(0.5, 1, value.size) @ cp.vec(value, order="C")


def optimum(objective, constraints):
    bound = cp.Variable()  # cvxpy takes partial_optimize in a constraint, but not in an objective.
    problem = cp.Problem(cp.Minimize(bound), [objective <= bound, *constraints])
    problem.solve(cp.CLARABEL)
    assert problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
    return pytest.approx(problem.value, rel=3e-5, abs=3e-5)


def check_two_stage(name, stage):
    """stage(y, d, q) gives a cost and constraints."""
    x, d, q = cp.Variable(3, bounds=[0.5, 2]), cp.Parameter(3, nonneg=True), cp.Parameter(nonneg=True)

    def second(d, q):
        y = cp.Variable(3, nonneg=True)
        cost, constraints = stage(y, d, q)
        return cost + 4 * cp.sum_squares(y - x), [*constraints, y >= 0.5, y <= 2]

    first = cp.sum_squares(x - PULL)
    costs, constraints = zip(*map(second, map(cp.Constant, SHIFTS), FACTORS), strict=True)
    expected = optimum(first + sum(costs) / 3, sum(constraints, []))
    cost, constraints = second(d, q)
    stages = cp.Problem(cp.Minimize(first)), cp.Problem(cp.Minimize(cost + q), constraints)
    problem = tl.TwoStageProblem(*stages, {d: SHIFTS, q: FACTORS})
    for method in in_turn(name, TWO_STAGE):
        try:
            result = problem.solve(method, workers=1)
        except tl.InputError as error:  # This method alone knows only some of the cones.
            assert method == "interior_point" and "cone" in str(error)
            result = problem.solve(workers=1)
        assert (method, result.status, result.objective - FACTORS.mean()) == (method, "optimal", expected)


def check_chance(name, row, methods=CHANCE, least=-100):
    """row(x, t, d, q) gives a constraint. All methods but one keep every scenario."""
    x, t = cp.Variable(3, nonneg=True), cp.Variable(bounds=[least, 100])
    d, q = cp.Parameter(3, nonneg=True), cp.Parameter(nonneg=True)
    objective, box = t + 4 * cp.sum_squares(x - PULL), [x >= 0.5, x <= 2]
    rows = [row(x, t, cp.Constant(shift), factor) for shift, factor in zip(SHIFTS, FACTORS, strict=True)]
    expected = optimum(objective, box + rows)
    scenarios = {d: SHIFTS, q: FACTORS}
    problem = tl.ChanceProblem(cp.Minimize(objective), box, [row(x, t, d, q), t <= 200 + q], scenarios)
    for method in in_turn(name, methods):
        # A tail of less than one scenario is the worst one.
        result = problem.solve(method, **({"epsilon": 0.2} if method == "cvar" else {}))
        assert (method, result.status, result.objective) == (method, "optimal", expected)


def test_no_export_of_cvxpy_lacks_a_case():
    covered = {key.split("-")[0] for key in (*FUNCTIONS, *NESTED, *NOT_CONVEX, *CONSTRAINTS)}
    homes = ("cvxpy.atoms", "cvxpy.constraints", "cvxpy.transforms", "cvxpy.expressions", "cvxpy.problems")
    exported = {
        name
        for module in (cp, cp.atoms, cp.constraints, cp.transforms, cp.logic, cp.nlp)
        for name, value in inspect.getmembers(module, callable)
        if getattr(value, "__module__", "").startswith(homes)
    }
    assert len(exported) > 150
    assert not exported - covered - set(ELSEWHERE.split())


@pytest.mark.parametrize("name", sample(FUNCTIONS | NESTED, 0))
def test_function_in_two_stages(name):
    f = (FUNCTIONS | NESTED)[name]
    check_two_stage(name, lambda y, d, q: (total(f, y + d) + q * total(f, y), []))


@pytest.mark.parametrize("name", sample(FUNCTIONS, 1))
def test_function_in_a_chance_constraint(name):
    f = FUNCTIONS[name]
    methods = [m for m in CHANCE if m != "linearized" or not name.startswith(NO_GRADIENT)]
    check_chance(name, lambda x, t, d, q: total(f, x + d) + q * total(f, x) <= t, methods)


@pytest.mark.parametrize("name", sample(CURVED, 2))
def test_subgradient(name):
    x, d = cp.Variable(3), cp.Parameter(3)
    g, point = FUNCTIONS[name](x + d), {x: PULL + [0.01, -0.03, 0.06], d: SHIFTS[0]}
    if name.startswith(NO_GRADIENT):
        with pytest.raises(tl.InputError, match="subgradient.*entr"):
            subgradients(g, [x], point)
        return
    near = point[x] + 1e-6 * np.vstack([np.eye(3), -np.eye(3)])
    values = expressions.evaluate(g, {x: near}, {d: point[d]}).reshape(6, -1)
    np.testing.assert_allclose(subgradients(g, [x], point)[0], (values[:3] - values[3:]).T / 2e-6, atol=1e-5)


@pytest.mark.parametrize("name", sample(WITH_DATA, 0))
def test_data_in_a_place_of_its_own(name):
    f = WITH_DATA[name]
    check_two_stage(name, lambda y, d, q: (total(lambda v: f(v, d), y), []))
    check_chance(name, lambda x, t, d, q: total(lambda v: f(v, d), x) + 0 * d[0] <= t)


@pytest.mark.parametrize("name", sample(NESTED, 1))
def test_nested_problem_in_a_chance_constraint(name):
    f = NESTED[name]
    check_chance(name, lambda x, t, d, q: q * total(f, x) + d @ x <= t)
    if name in ("indicator", "targets_and_priorities"):
        check_chance(name, lambda x, t, d, q: total(f, x + d) <= t, CHANCE[:-1])
    else:
        with pytest.raises(tl.InputError, match=name.split("-")[0]):
            check_chance(name, lambda x, t, d, q: total(f, x + d) <= t)


@pytest.mark.parametrize("name", sample(CONSTRAINTS, 0))
def test_constraint_in_two_stages(name):
    def stage(y, d, q):
        t = cp.Variable()
        return q * t, [CONSTRAINTS[name](y + d, t)]

    check_two_stage(name, stage)


@pytest.mark.parametrize("name", sample(CONSTRAINTS, 1))
def test_constraint_as_a_chance_constraint(name):
    def row(x, t, d, q):
        return CONSTRAINTS[name](x + (d - cp.mean(d) if name in ("Equality", "Zero") else d), t)

    if name == "RelEntrConeQuad":
        with pytest.raises(tl.InputError, match=name):
            check_chance(name, row)
    else:
        check_chance(name, row, least=0)


@pytest.mark.parametrize("name", sample(CONSTRAINTS, 2))
def test_violation_is_zero_on_the_boundary(name):
    d, t = cp.Parameter(3), cp.Variable()
    v = cp.Variable(3)
    least = cp.Problem(cp.Minimize(t), [CONSTRAINTS[name](v, t), v == PULL + SHIFTS[1]]).solve(cp.CLARABEL)
    constraint = CONSTRAINTS[name](v + d, t)
    at, below = (violations(constraint, {d: SHIFTS}, {v: PULL, t: least - step}) for step in (0, 0.1))
    assert at[1].max() == pytest.approx(0, abs=1e-6) and below[1].max() > 0.005


@pytest.mark.parametrize("name", NOT_CONVEX)
def test_what_is_not_convex_is_refused_by_name(name):
    x, d = cp.Variable(3), cp.Parameter(3)
    term = cp.sum(NOT_CONVEX[name](x + d))
    word = "(?i)of its " + {"resolvent": "eye_minus_inv", "diff_pos": "one_minus_pos"}.get(name, name)
    with pytest.raises(tl.InputError, match=word):
        tl.TwoStageProblem(cp.Problem(cp.Minimize(x[0])), cp.Problem(cp.Minimize(term)), {d: SHIFTS})
    with pytest.raises(tl.InputError, match=word):
        tl.ChanceProblem(cp.Minimize(x[0]), [], [term <= 1], {d: SHIFTS})


def calls_to_evaluate(expression, x, d, scenarios):
    """A loop over the scenarios would make more calls for more of them."""
    with cProfile.Profile() as profile:
        expressions.evaluate(expression, {d: np.resize(SHIFTS, (scenarios, 3))}, {x: PULL})
    return sum(entry.callcount for entry in profile.getstats())


@pytest.mark.parametrize("name", FUNCTIONS | NOT_CONVEX)
def test_value_on_arrays(name):
    f, x, d = (FUNCTIONS | NOT_CONVEX)[name], cp.Variable(3), cp.Parameter(3)
    for expression in (f(PULL + d), f(x + d)):
        if name in FUNCTIONS and expression.variables():
            assert calls_to_evaluate(expression, x, d, 3) >= calls_to_evaluate(expression, x, d, 30)
        is_rational = expression.variables() and name.startswith(("quantum", "von_neumann_entr-"))
        tolerance = 1e-2 if is_rational else 1e-10
        values = expressions.evaluate(expression, {d: SHIFTS}, {x: PULL})
        for value, shift in zip(values, SHIFTS, strict=True):
            expected = expressions.dense(f(cp.Constant(PULL + shift)).value)
            np.testing.assert_allclose(value, expected.reshape(expression.shape), atol=tolerance)


@pytest.mark.parametrize("name", sample(CURVED, 3))
def test_value_is_that_of_the_conic_form_also_outside_the_domain(name):
    x, d = cp.Variable(3), cp.Parameter(3)
    points = np.array([[-0.9, 1.2, 0.5], [1, -0.2, 0.7], [1, 0.6, -0.4], [-1, -2, -0.5]])
    g = total(FUNCTIONS[name], cp.pos(x) if name == "xexp" else x)
    compiled = compile_stage(cp.Problem(cp.Minimize(g), [x == d]), {d: points})
    solutions = [clarabel.solve(compiled.stage.program(vector)) for vector in compiled.scenarios.vectors()]
    expected = [solution.objective if solution.status == "optimal" else np.inf for solution in solutions]
    np.testing.assert_allclose(expressions.evaluate(g, {x: points}), expected, rtol=1e-4, atol=1e-4)
