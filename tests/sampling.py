"""`make test` takes a sample of the costly tests' cases, and `make test-all` takes every case."""

import itertools
import math
import os

import pytest
from hypothesis import settings

EVERY_CASE = bool(os.environ.get("THESIS_LIB_EVERY_CASE"))


def half_of(examples):
    """Hypothesis's settings for so many examples in a full run, and half as many otherwise."""
    return settings(max_examples=examples if EVERY_CASE else math.ceil(examples / 2))


def pairs(many, few):
    """Every pair in a full run. Otherwise the `few` take turns, so that each value is still met."""
    assert len(many) >= len(few)
    return list(itertools.product(many, few) if EVERY_CASE else zip(many, itertools.cycle(few)))


def in_a_full_run(*values):
    """A case for `parametrize` that costs far more than the others of its kind."""
    return pytest.param(*values, marks=pytest.mark.skipif(not EVERY_CASE, reason="make test-all runs it"))
