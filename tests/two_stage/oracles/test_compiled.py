"""The compiled interior-point method against Clarabel, its plain twin."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.two_stage.random_models import RandomModel
from thesis_lib._engine.model.conic_oracle import ConicOracle
from thesis_lib._engine.solvers import clarabel
from thesis_lib.studies import examples


def oracles(problem):
    p = problem._model.program
    return (
        ConicOracle(p.second, p.scenarios, p.size, bunch_size=10, compiled=flag) for flag in (True, False)
    )


@pytest.mark.parametrize("kind", ["linear", "quadratic", "cone", "exponential", "semidefinite"])
@settings(max_examples=5)
@given(seed=st.integers(0, 10_000), complete=st.booleans(), money=st.sampled_from([1.0, 1e4]))
def test_values_match_and_cuts_hold_elsewhere(kind, seed, complete, money):
    model, scenarios = RandomModel(kind, seed, complete, count=20, money=money), np.arange(20)
    compiled, plain = oracles(model.problem())
    assert compiled.compiled
    x, elsewhere = np.random.default_rng(seed).normal(0, 0.5, (2, model.x.size))
    answer = compiled.solve(x, scenarios)
    np.testing.assert_allclose(answer.values, plain.solve(x, scenarios).values, rtol=1e-6, atol=1e-6 * money)
    there, heights = plain.solve(elsewhere, scenarios).values, answer.intercepts + answer.slopes @ elsewhere
    limits = np.where(np.isfinite(answer.values), there, np.where(np.isfinite(there), 0, np.inf))
    assert (heights <= limits + 1e-6 * money).all()


def test_it_settles_example_1_without_clarabel(monkeypatch):
    """The values would be the same if Clarabel stepped in, so that solver is taken away."""
    compiled, _ = oracles(examples.example_1(200))
    monkeypatch.delattr(clarabel, "solve")
    (q, h), x = examples.example_1_data(200), np.array([1.5, 0.5])
    exact = q[:, 0] * np.exp(x[0] + h[:, 0]) + q[:, 1] * (x[1] + h[:, 1]) ** 4
    np.testing.assert_allclose(compiled.solve(x, np.arange(200)).values, exact, rtol=1e-7)


def test_a_large_instance_matches_the_closed_form():
    result, (optimum, _) = (
        examples.example_1(6000).solve(warm_start="sample"),
        examples.example_1_optimum(6000),
    )
    assert result.choices["subproblems"] == "compiled" and result.status == "optimal"
    assert result.lower_bound <= optimum <= result.upper_bound
