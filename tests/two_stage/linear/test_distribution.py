import numpy as np
import pytest

from thesis_lib import InputError
from thesis_lib._engine.model.scenarios import Discrete, Distribution, Normal


def coin(entry, heads=0.25):
    return Discrete(np.array([entry]), np.array([[0.0], [1.0]]), np.array([1 - heads, heads]))


def test_listing_multiplies_probabilities():
    outcomes, probabilities = Distribution(2, (coin(1), coin(0, 0.5))).listed()
    assert outcomes.tolist() == [[0, 0], [1, 0], [0, 1], [1, 1]]
    assert probabilities.tolist() == [0.375, 0.375, 0.125, 0.125]


def test_a_latin_hypercube_has_exact_margins_and_independent_components():
    distribution = Distribution(2, (coin(0), coin(1, 0.5)))
    sample = distribution.sample(4000, np.random.default_rng(0), latin_hypercube=True)
    assert sample.mean(axis=0).tolist() == distribution.mean.tolist() == [0.25, 0.5]
    assert abs(np.corrcoef(sample.T)[0, 1]) < 4 / 4000**0.5


@pytest.mark.parametrize(
    ("factors", "words"),
    [(tuple(map(coin, range(2000))), "1.1e602"), ((Normal(np.array([0]), 0.0, 1.0),), "infinitely many")],
)
def test_too_many_scenarios_are_refused(factors, words):
    with pytest.raises(InputError, match=f"{words} scenarios.*sampling"):
        Distribution(2000, factors).listed()
