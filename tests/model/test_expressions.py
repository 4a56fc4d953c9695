import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from thesis_lib import InputError
from thesis_lib._engine.model.expressions import evaluate

x, X = cp.Variable(3), cp.Variable((2, 3))
a, r, M = cp.Parameter(nonneg=True), cp.Parameter(3), cp.Parameter((2, 3))
P, fixed = cp.Parameter((3, 3), PSD=True), cp.Parameter(3, value=[1.0, -2.0, 0.5])
SPARSE = sp.csr_array(np.array([[1.0, 0, 2], [0, 3, 0]]))
Z = M + X

EXPRESSIONS = [
    *(r @ x, M @ x, x @ M.T, X @ r, M @ X.T, X @ P, r @ P, M @ r, x @ P, fixed @ x, a * x, x / a, r - a),
    *(SPARSE @ (r + x), SPARSE @ Z.T, Z @ SPARSE.T, r @ SPARSE.T, cp.multiply(SPARSE, Z), Z + r),
    *(Z[0], Z[:, 1], Z[1, 2], Z[::-1, 1:], Z[[0, 1], [2, 0]], Z[None, 0], r[-1], Z.T, cp.diag(r + x)),
    *(cp.reshape(Z, (3, 2), order="F"), cp.vec(Z, order="C"), cp.hstack([r, x, a]), cp.vstack([Z, x])),
    *(cp.diag(P), cp.upper_tri(P), cp.trace(P), cp.cumsum(Z, axis=1), cp.diff(r + x), cp.kron(M, X)),
    *(cp.sum(Z), cp.sum(Z, axis=0), cp.sum(Z, axis=-1, keepdims=True), cp.max(Z, axis=1), cp.min(Z)),
    *(cp.norm(r + x), cp.norm(Z, 2, axis=0), cp.norm1(Z), cp.norm_inf(Z, axis=1), cp.pnorm(r + x, 3)),
    *(cp.norm(Z, "fro"), cp.norm(Z, "nuc"), cp.sigma_max(Z), cp.lambda_max(P + cp.diag(x)), cp.log_det(P)),
    *(cp.quad_form(x, P), cp.quad_form(x - r, P), cp.quad_form(x - r, np.eye(3)), cp.sum_squares(Z)),
    *(cp.quad_over_lin(Z, a), cp.log_sum_exp(Z, axis=1), cp.sum_largest(r + x, 2), cp.geo_mean(cp.exp(r))),
    *(cp.abs(Z), cp.exp(Z), Z**4, cp.sqrt(cp.abs(Z)), cp.huber(Z, a), cp.maximum(Z, a, 0), cp.logistic(Z)),
    *(cp.entr(cp.abs(Z)), cp.log(a), cp.kl_div(cp.exp(Z), a), cp.inv_pos(a), r**3, cp.pos(Z), cp.square(a)),
]


@pytest.mark.parametrize("expression", EXPRESSIONS, ids=range(len(EXPRESSIONS)))
def test_matches_cvxpy_scenario_by_scenario(expression):
    rng = np.random.default_rng(0)
    roots = rng.normal(size=(4, 3, 3))
    scenarios = {a: rng.uniform(0.5, 2, 4), r: rng.normal(size=(4, 3)), M: rng.normal(size=(4, 2, 3))}
    scenarios[P] = roots @ roots.swapaxes(1, 2)
    values = {x: rng.normal(size=3), X: rng.normal(size=(2, 3))}
    result = evaluate(expression, scenarios, values)
    assert result.shape == (4, *expression.shape)
    for k in range(4):
        for leaf, value in [*values.items(), *((p, data[k]) for p, data in scenarios.items())]:
            leaf.value = value
        expected = expression.value
        expected = expected.toarray() if sp.issparse(expected) else expected
        np.testing.assert_allclose(result[k], np.reshape(expected, expression.shape), atol=1e-10)


def test_functions_are_infinite_outside_their_domain():
    point = {x: [-1.0, -1e-10, 4.0]}
    assert evaluate(cp.sqrt(x), {}, point).tolist() == [[-np.inf, 0, 2]]
    assert evaluate(cp.inv_pos(x), {}, point).tolist() == [[np.inf, np.inf, 0.25]]
    assert evaluate(x**3, {}, point).tolist() == [[np.inf, 0, 64]]
    assert evaluate(cp.log(x), {}, point)[0, 0] == -np.inf


def test_a_leaf_without_a_value_is_named():
    with pytest.raises(InputError, match="price has no value"):
        evaluate(cp.Parameter(name="price") + 1, {})


def test_a_wider_tolerance_projects_onto_the_domain():
    assert evaluate(cp.sqrt(x), {}, {x: [-1.0, 0, 4]}, domain_tolerance=np.inf).tolist() == [[0, 0, 2]]
    assert evaluate(cp.sqrt(x), {}, {x: [-1.0, 0, 4]})[0, 0] == -np.inf


def test_a_sparse_quadratic_form_stays_sparse():
    long = cp.Variable(300_000)
    form = cp.quad_form(long - a, cp.psd_wrap(sp.eye_array(long.size, format="csc")))
    assert evaluate(form, {a: np.array([1.0, 2])}, {long: np.zeros(long.size)}).tolist() == [3e5, 12e5]
