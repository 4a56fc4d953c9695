import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.sampling import half_of
from tests.two_stage.linear.programs import KINDS, plain_cost, problem_of, random_program
from thesis_lib._engine.solvers.highs import HighsModel
from thesis_lib._engine.two_stage.oracles.shared_bases import SimplexOracle
from thesis_lib._engine.two_stage.search import Search
from thesis_lib._engine.two_stage.settings import Settings


def oracle_of(program, **options):
    return SimplexOracle(problem_of(program)._model.program, Search(Settings(**options)))


@half_of(25)
@given(st.integers(0, 10**6), st.lists(st.sampled_from(KINDS), unique=True), st.booleans())
def test_shared_bases_give_the_costs_and_valid_cuts_of_plain_solves(seed, kinds, complete):
    program = random_program(seed, 200, kinds, complete)
    differences, _ = program.distribution.listed()
    oracle, rng = oracle_of(program), np.random.default_rng(seed)
    for x in rng.uniform(0, 2, (2, 4)):
        answer, values = oracle.solve(x, np.arange(200)), oracle.react(x, np.arange(200)).values
        assert (np.inf in answer.values) == (np.inf in values)
        assert np.inf in values or not np.isnan(answer.values).any()
        for s in [*rng.integers(200, size=6), *np.flatnonzero(answer.values == np.inf)[:3]]:
            cost = plain_cost(program, differences[s], x)
            assert values[s] == pytest.approx(cost, abs=1e-6)
            if np.isnan(answer.values[s]):
                continue
            assert answer.values[s] == pytest.approx(cost, abs=1e-6)
            height = answer.intercepts[s] + answer.slopes[s] @ x
            assert height > 0 if cost == np.inf else height == pytest.approx(cost, abs=1e-6)
            for u in x + rng.normal(0, 1, 4) * [[0.01], [-0.01], [2]]:
                there = plain_cost(program, differences[s], u)
                ceiling = 0.0 if cost == np.inf and there < np.inf else there
                assert answer.intercepts[s] + answer.slopes[s] @ u <= ceiling + 1e-6


@pytest.mark.parametrize("kinds", [["rhs"], KINDS])
def test_shared_bases_spare_most_solves(kinds, monkeypatch):
    """The values do not show which scenarios HiGHS solved, so the calls of that solver are counted."""
    program = random_program(1, 2000, kinds, spread=0.5)
    calls, solve = [], HighsModel.solve
    monkeypatch.setattr(HighsModel, "solve", lambda *arguments: calls.append(1) or solve(*arguments))
    values = oracle_of(program, workers=2).solve(np.ones(4), np.arange(2000)).values
    assert 0 < len(calls) < 200
    differences = program.distribution.listed()[0]
    assert values[::20] == pytest.approx([plain_cost(program, row, np.ones(4)) for row in differences[::20]])
