import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from thesis_lib import InputError
from thesis_lib._engine.model.perturbation import perturbed_inequalities

x, X = cp.Variable(3), cp.Variable((3, 2))
s, r, A = cp.Parameter(), cp.Parameter(3), cp.Parameter((2, 3))
known = cp.Parameter(3, value=[1.0, -2.0, 0.5])
M = np.arange(6.0).reshape(2, 3) - 2


@pytest.mark.parametrize(
    "expression",
    [
        r @ x - s,
        x @ r,
        A @ x + s,
        A @ X,
        X.T @ A.T,
        r @ X,
        x @ A.T,
        (M + 0.1 * A) @ (x - 1),
        cp.multiply(A, x),
        cp.multiply(X.T, r) / 4,
        s * x[1] - r[2] * x[0],
        s * X,
        cp.sum(cp.multiply(A.T, X), axis=0),
        cp.hstack([r @ x, x[0], s]),
        cp.vstack([r, x]) - A,
        cp.reshape(A, (3, 2), order="F").T @ x,
        cp.reshape(A, 6, order="C")[::-2] @ x,
        cp.cumsum(r) @ x + cp.norm(x - known),
        (known @ r) * (known @ x),
        cp.multiply(known, 1 + r) @ x,
        sparse.csr_array(M) @ r + M @ x,
        cp.diag(r) @ x,
        cp.trace(A @ X),
        cp.kron(np.ones((2, 1)), A) @ x,
        A @ cp.square(x) + cp.sum_squares(X),
        M @ x,
    ],
    ids=lambda expression: str(expression.shape),
)
def test_rows_evaluate_like_the_expression(expression):
    rng = np.random.default_rng(0)
    rows = perturbed_inequalities([expression <= 1], [A, s, r])
    for _ in range(2):
        for leaf in (x, X, s, r, A):
            leaf.value = rng.normal(size=leaf.shape)
        xi = np.concatenate([np.ravel(p.value) for p in (A, s, r)])[None]
        assert_allclose([row.values(xi)[0][0] for row in rows], np.ravel(expression.value) - 1, atol=1e-12)


@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        (cp.square(r) @ x <= 1, "not affine in the random data"),
        (cp.norm(A @ x) <= 1, "not affine in the random data"),
        (s * (r @ x) <= 1, "not affine in the random data"),
        (x / s <= 1, "not affine in the random data"),
        (x[0] * (r @ x) <= 1, "one expression in the variables"),
        (r @ x == 1, "must be an inequality"),
        (r @ x <= cp.norm(x), "not convex"),
    ],
)
def test_other_forms_are_refused(constraint, message):
    with pytest.raises(InputError, match=message):
        perturbed_inequalities([constraint], [A, s, r])
