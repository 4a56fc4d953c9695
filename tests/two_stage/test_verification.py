"""A method that errs is found out.

No model makes a method err at will, so faults are planted. The checks call the same solvers as the methods
do, and must stay sound, so each fault goes into the answer that a method hands over.
"""

import cvxpy as cp
import numpy as np
import pytest

import thesis_lib as tl
from tests.two_stage.linear.programs import plain_optimum, problem_of, random_program
from tests.two_stage.units.test_units import LINEAR, NEED, QUADRATIC, stocking
from thesis_lib._engine.model.matrices import LinearTwoStage
from thesis_lib._engine.model.units.scaling import Units
from thesis_lib._engine.model.units.sizes import Sizes
from thesis_lib._engine.two_stage import methods


def too_cheap(search):
    search.lower = search.upper = search.upper - 1


def bound_too_high(search):
    search.lower += 1


def decision_outside(search):
    search.incumbent, search.reactions = search.incumbent + 100, None


def reactions_too_small(search):
    search.reactions = np.zeros((len(NEED), 50))[:, : search.reactions.shape[1]]


FAULTS = {
    "further apart": too_cheap,
    "lower bound exceeded": bound_too_high,
    "violated `x <= 50": decision_outside,
    "violated": reactions_too_small,
    "looked infeasible": lambda search: search.conclude("infeasible"),
    "looked unbounded": lambda search: search.conclude("unbounded"),
}
MODELS = {"linear": (lambda s: 3 * s, LINEAR), "quadratic": (cp.square, QUADRATIC)}


def plant(monkeypatch, fault, names):
    sound = methods.METHODS["extensive"]

    def faulty(model, settings, search):
        sound.run(model, settings, search)
        search.choices["method"] = settings.method
        fault(search)

    for name in names:
        monkeypatch.setitem(methods.METHODS, name, sound._replace(run=faulty))


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("cause", FAULTS)
def test_a_wrong_answer_is_repaired(cause, kind, monkeypatch):
    plant(monkeypatch, FAULTS[cause], ["extensive"])
    result = stocking(lambda x: x, MODELS[kind][0], lambda x: [x <= 50]).solve("extensive")
    assert (result.status, result.objective) == ("optimal", pytest.approx(MODELS[kind][1], rel=2e-6))
    assert cause in " ".join(result.notes) and result.max_violation < 1e-6


@pytest.mark.parametrize("cause", FAULTS)
def test_a_fault_beyond_repair_is_reported_with_true_bounds(cause, monkeypatch):
    plant(monkeypatch, FAULTS[cause], list(methods.METHODS))
    result = stocking(lambda x: x, cp.square, lambda x: [x <= 50]).solve("extensive")
    assert result.status == "inaccurate" and cause in result.notes[-1]
    assert result.lower_bound - 1e-5 <= QUADRATIC <= result.upper_bound + 1e-5


@pytest.mark.parametrize("seed", range(6))
def test_matrices_in_other_units(seed):
    program, rng = random_program(seed, 8, complete=seed % 2), np.random.default_rng(seed)
    columns = 10 ** rng.uniform(-9, 4, len(program.second.cost))
    sizes = Sizes(10 ** rng.uniform(-4, 4, len(columns)), 1.0, may_set_aside=False)  # They upset the rows.
    restated = LinearTwoStage.of(
        problem_of(program)._model.program.in_units(Units(columns, 1e-7, sizes, np.zeros(len(columns), bool)))
    )
    result = problem_of(restated).solve(["auto", "level", "trust_region"][seed % 3])
    assert result.objective == pytest.approx(1e7 * plain_optimum(program), rel=1e-5)


def test_growth_without_a_ray_is_never_called_optimal():
    x, y, d = cp.Variable(nonneg=True), cp.Variable(), cp.Parameter()
    second = cp.Problem(cp.Maximize(cp.log(y)), [y <= d + x])
    with pytest.raises(tl.SolverError, match="probably unbounded"):
        tl.TwoStageProblem(cp.Problem(cp.Maximize(0 * x)), second, {d: [1, 2]}).solve()


def test_an_ignored_option_gets_a_note():
    result = stocking(lambda x: x, cp.square).solve("extensive", start={"x": 3}, multicut=True)
    assert result.notes == ("The method 'extensive' does not use multicut or start.",)
