"""A scaled program is the same program, with numbers near one."""

import cvxpy as cp
import numpy as np
import pytest

from thesis_lib._base.clock import Clock
from thesis_lib._engine.model.compiling import compile_stage
from thesis_lib._engine.model.units.pilot import estimate
from thesis_lib._engine.model.units.scaling import Scaling, Units
from thesis_lib._engine.model.units.sizes import Sample, Sizes
from thesis_lib._engine.solvers import clarabel

COSTS = {
    "linear": lambda z: 3 * cp.sum(cp.pos(1.5 - z)),
    "square": lambda z: cp.sum_squares(z - 2),
    "cube": lambda z: cp.sum(cp.pos(2 - z) ** 3),
    "power cone": lambda z: -3 * cp.sum(cp.power(z, 0.3, approx=False)),
    "mean": lambda z: cp.inv_pos(cp.geo_mean(z, approx=False)),
    "log": lambda z: -2 * cp.sum(cp.log(z)),
    "exp": lambda z: cp.sum(cp.exp(2 - z)),
    "matrix": lambda z: -cp.log_det(cp.bmat([[z[0], 0.5], [0.5, z[1]]])),
}


def stage_of(cost, units=(1.0, 1.0), money=1.0, limit=None):
    x = cp.Variable(2, nonneg=True)
    z = cp.multiply(1 / np.array(units), x)
    rows = [cp.sum(z) <= 5, *([] if limit is None else [z[0] <= limit])]
    return compile_stage(cp.Problem(cp.Minimize(money * (cp.sum(z) + cost(z))), rows), quadratic=True).stage


@pytest.mark.parametrize("kind", COSTS)
def test_any_units_keep_the_solution_and_its_multipliers(kind):
    stage = stage_of(COSTS[kind])
    program, width = stage.constant, stage.shape[1]
    sizes = Sizes(2.0 ** np.random.default_rng(0).uniform(-3, 3, width), 1.0)
    units = Units(2.0 ** np.round(np.log2(sizes.columns)), 4.0, sizes, np.zeros(width, bool))
    scaling = Scaling.of(stage.constant, units)
    plain, scaled = clarabel.solve(program), clarabel.solve(scaling.stage(stage).constant)
    assert scaling.cost * scaled.objective == pytest.approx(plain.objective, rel=1e-6)
    assert program.objective(scaling.columns * scaled.x) == pytest.approx(plain.objective, rel=1e-6)
    squares = 0 if program.P is None else program.P @ (scaling.columns * scaled.x)
    assert program.c + squares + scaling.multipliers(scaled.z) @ program.A == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize("kind", COSTS)
@pytest.mark.parametrize(("units", "money"), [((1e9, 1e-4), 1e7), ((1e6, 1e6), 1e-5)])
def test_the_sizes_follow_the_units_and_ignore_a_loose_limit(kind, units, money):
    plain = clarabel.solve(stage_of(COSTS[kind]).constant)
    stage = stage_of(COSTS[kind], units, money, limit=1e12)
    sample = Sample(stage.constant, np.arange(stage.shape[1]), stage.integer)
    sizes = estimate(sample, Clock())
    assert np.log10(sizes.columns[:2] / units) == pytest.approx(0, abs=1.5)
    scaling = Scaling.of(stage.constant, Units.of(sizes, stage.integer))
    assert scaling.set_aside.sum() == 1
    scaled = clarabel.solve(scaling.program(sample.program))
    assert scaling.cost * scaled.objective == pytest.approx(money * plain.objective, rel=1e-6)
