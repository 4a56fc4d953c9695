import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from tests.linear.programs import KINDS, plain_cost, random_program
from thesis_lib.two_stage.linear.second_stage import SecondStage
from thesis_lib.two_stage.linear.sweep import Sweeper


def sweep(sweeper, differences, x):
    stage, count = sweeper.stage, len(differences)
    sweeper.begin()
    found = sweeper.solve(
        stage.common_shift(x), stage.changes(x, differences), np.arange(count), np.inf, True
    )
    slopes = stage.slopes(sparse.eye_array(count, format="csr"), differences, found.duals, found.which)
    return found.values + stage.direct_costs(x, differences), slopes


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.lists(st.sampled_from(KINDS), unique=True), st.booleans())
def test_shared_bases_give_the_costs_and_valid_cuts_of_plain_solves(seed, kinds, complete):
    program = random_program(seed, 200, kinds, complete)
    differences, _ = program.distribution.listed()
    sweeper, rng = Sweeper(SecondStage(program), 200, workers=1), np.random.default_rng(seed)
    for x in rng.uniform(0, 2, (2, 4)):
        values, slopes = sweep(sweeper, differences, x)
        for s in rng.integers(200, size=8):
            assert values[s] == pytest.approx(plain_cost(program, differences[s], x), abs=1e-6)
            for step in rng.normal(0, 0.01, 4) * [[1], [-1]] if np.isfinite(values[s]) else []:
                assert plain_cost(program, differences[s], x + step) >= values[s] + slopes[s] @ step - 1e-6


@pytest.mark.parametrize("kinds", [["rhs"], KINDS])
def test_shared_bases_spare_most_solves(kinds):
    program = random_program(1, 2000, kinds, spread=0.5)
    differences, _ = program.distribution.listed()
    fast, plain = (Sweeper(SecondStage(program), 2000, 2, share_bases=share) for share in (True, False))
    assert sweep(fast, differences, np.ones(4))[0] == pytest.approx(sweep(plain, differences, np.ones(4))[0])
    assert fast.solves < 200 and plain.solves == 2000


def test_the_number_of_workers_changes_nothing():
    program = random_program(2, 100)
    differences, _ = program.distribution.listed()
    one, three = (sweep(Sweeper(SecondStage(program), 100, n), differences, np.ones(4)) for n in (1, 3))
    assert np.array_equal(one[0], three[0]) and np.array_equal(one[1], three[1])
