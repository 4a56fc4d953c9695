import cvxpy as cp
import numpy as np
import pytest

from thesis_lib import InputError
from thesis_lib._engine.model.compiling import compile_stage
from thesis_lib._engine.model.lifting import lift
from thesis_lib._engine.solvers import clarabel

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

y, Y = cp.Variable(3), cp.Variable((2, 3), nonneg=True)
S, D = cp.Variable((3, 3), PSD=True), cp.Variable((3, 3), diag=True)
boxed = cp.Variable(3, bounds=[np.array([-1, -np.inf, 0]), 2])
a, r, M = cp.Parameter(nonneg=True), cp.Parameter(3), cp.Parameter((2, 3))
P, fixed = cp.Parameter((3, 3), PSD=True), cp.Parameter(nonneg=True, value=2.0)
capped = cp.Variable(3, bounds=[0, a])
near = cp.sum_squares(y - r)

PROBLEMS = [
    cp.Problem(cp.Minimize(near + a)),
    cp.Problem(cp.Maximize(r @ boxed + fixed), [boxed >= -3, boxed <= np.array([np.inf, 1, np.inf])]),
    cp.Problem(cp.Maximize(r @ capped)),
    cp.Problem(cp.Minimize(a * cp.abs(y[0] + r[1] * y[1]) + a * near)),
    cp.Problem(cp.Minimize(cp.quad_form(y - r, P) + cp.sum(y) / (a * fixed) + near)),
    cp.Problem(cp.Maximize(r @ y), [cp.quad_form(y, P) <= a, cp.norm(y, 3) <= 5]),
    cp.Problem(cp.Minimize(cp.sum(cp.huber(Y - M, a)) + cp.sum_squares(Y)), [M @ (y + r) == Y[:, 0]]),
    cp.Problem(cp.Minimize(cp.norm(S - P + np.eye(3), "fro") + cp.lambda_max(S + P))),
    cp.Problem(cp.Minimize(cp.sum_squares(D - P))),
    cp.Problem(cp.Maximize(a * cp.sum(cp.log(y + cp.exp(r))) - cp.sum(fixed * y**2))),
    cp.Problem(cp.Minimize(cp.sum_squares(cp.kron(M, Y) - 1) + cp.sum_squares(cp.convolve(r, y) - 1))),
    cp.Problem(cp.Maximize(cp.geo_mean(y, approx=False)), [cp.abs(r) @ y <= 1]),
    cp.Problem(cp.Minimize(cp.sum(cp.power(cp.abs(y + r), 1.5, approx=False)) + near)),
]


def sample(count=3):
    rng = np.random.default_rng(1)
    roots = rng.normal(size=(count, 3, 3))
    return {
        a: rng.uniform(0.5, 2, count),
        r: rng.normal(size=(count, 3)),
        M: rng.normal(size=(count, 2, 3)),
        P: roots @ roots.swapaxes(1, 2),
    }


@pytest.mark.parametrize("quadratic", [False, True])
@pytest.mark.parametrize("problem", PROBLEMS, ids=range(len(PROBLEMS)))
def test_a_stage_matches_cvxpy(problem, quadratic):
    scenarios = sample()
    stage, layout, sign, lifted = compile_stage(problem, scenarios, quadratic=quadratic)
    for k in (1, 2):
        for parameter, data in scenarios.items():
            parameter.value = data[k]
        expected = problem.solve(cp.CLARABEL, ignore_dpp=True)
        solution = clarabel.solve(stage.program(lifted.scenarios.vectors()[k]))
        assert sign * solution.objective == pytest.approx(expected, rel=1e-6, abs=1e-6)
        layout.assign(solution.x)
        assert problem.objective.value == pytest.approx(expected, rel=1e-5, abs=1e-5)


def test_stacked_scenarios_share_the_leading_columns():
    scenarios, weights = sample(), np.array([0.2, 0.3, 0.5])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(Y - M) + near))
    compiled = compile_stage(problem, scenarios, leading=[y], quadratic=True)
    solution = clarabel.solve(compiled.stage.stacked(compiled.scenarios.vectors(), shared=3, weights=weights))
    np.testing.assert_allclose(solution.x[:3], weights @ scenarios[r], atol=1e-6)


def test_integer_columns_and_binary_bounds():
    flags, mixed = cp.Variable(2, boolean=True), cp.Variable((2, 2), integer=[(0,), (1,)])
    stage = compile_stage(cp.Problem(cp.Maximize(flags[0] - flags[1]), [mixed == 0])).stage
    assert stage.integer.tolist() == [True, True, False, True, False, False]
    assert stage.is_linear
    np.testing.assert_allclose(clarabel.solve(stage.constant).x[:2], [1, 0], atol=1e-7)


def test_unconstrained_leading_variables_add_no_rows():
    stage = compile_stage(cp.Problem(cp.Minimize(0)), leading=[Y, S], constrain_leading=False).stage
    assert stage.shape == (0, 12)


def test_a_bare_parameter_is_not_copied():
    scenarios = sample()
    lifted = lift(cp.Problem(cp.Minimize(0), [r @ y <= 1]), scenarios)
    assert np.shares_memory(lifted.scenarios.vectors(), scenarios[r])


@pytest.mark.parametrize(
    ("objective", "message"),
    [
        (r[0] * cp.abs(y[0]), "not convex"),
        (cp.log(r[0]) * y[0], "not finite in scenario"),
        (cp.power(y[0], a), "exponent"),
        (cp.Parameter(name="toll") * y[0], "toll has no value"),
        (np.nan * y[0], "NaN"),
    ],
)
def test_bad_models_are_refused(objective, message):
    with pytest.raises(InputError, match=message):
        compile_stage(cp.Problem(cp.Minimize(objective)), sample(20))


def test_certificates():
    program = compile_stage(cp.Problem(cp.Minimize(0), [y >= 1, cp.sum(y) <= 0])).stage.constant
    solution = clarabel.solve(program)
    assert solution.status == "infeasible" and program.b @ solution.z < 0
    program = compile_stage(cp.Problem(cp.Minimize(y[0]), [y <= 1])).stage.constant
    solution = clarabel.solve(program)
    assert solution.status == "unbounded" and program.c @ solution.x < 0


@pytest.mark.parametrize("units", [[1e-4, 1, 1e7], [1e-7] * 3, [1e8] * 3])
@pytest.mark.parametrize("random", [False, True])
def test_a_quadratic_form_in_mixed_units_keeps_every_direction(units, random):
    units = np.array(units)
    matrix = (np.eye(3) + 0.5) * np.outer(units, units)
    form = cp.quad_form(y, P if random else matrix)
    (row,) = lift(cp.Problem(cp.Minimize(0), [form <= 1]), {P: matrix[None]}).problem.constraints
    compiled = compile_stage(cp.Problem(cp.Minimize(0), [form <= 1]), {P: matrix[None]})
    program = compiled.stage.program(compiled.scenarios.vectors())
    factor = program.A.toarray()[-3:, :3] / units
    assert not row.args[0].is_affine()
    gram = factor.T @ factor
    np.testing.assert_allclose(gram / gram[0, 0], (np.eye(3) + 0.5) / 1.5, rtol=1e-6)
