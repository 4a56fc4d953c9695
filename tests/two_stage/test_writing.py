"""Written files must mean the same to HiGHS, to SCIP and to our own reader."""

from dataclasses import replace

import cvxpy as cp
import highspy
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import thesis_lib as tl
from tests.formats.smps.bakery import CORE, stoch, write
from tests.sampling import half_of


def by_highs(path):
    highs = highspy.Highs()
    highs.silent()
    highs.setOptionValue("mip_rel_gap", 1e-9)
    assert highs.readModel(str(path)) != highspy.HighsStatus.kError
    highs.run()
    assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    values = dict(zip(highs.getLp().col_names_, highs.getSolution().col_value, strict=True))
    return highs.getObjectiveValue(), values


def by_scip(path):
    model = pytest.importorskip("pyscipopt", reason="SCIP (pyscipopt) is not installed").Model()
    model.hideOutput()
    model.readProblem(str(path))
    model.optimize()
    assert model.getStatus() == "optimal"
    return model.getObjVal()


READERS = {
    "read_smps": lambda problem, folder: (
        tl.read_smps(problem.write_smps(folder / "m")).solve("extensive").objective
    ),
    "HiGHS": lambda problem, folder: by_highs(problem.write_mps(folder / "m.mps"))[0],
    "SCIP, SMPS": lambda problem, folder: by_scip(problem.write_smps(folder / "m")),
    "SCIP, MPS": lambda problem, folder: by_scip(problem.write_mps(folder / "m.mps")),
}
each_reader = pytest.mark.parametrize("reader", READERS)


def random_problem(seed, maximize, whole, count):
    """Every kind of number is random. Also returns the optimum of a plain extensive form in cvxpy."""
    rng = np.random.default_rng(seed)
    sign, sense = (-1, cp.Maximize) if maximize else (1, cp.Minimize)
    x = cp.Variable(3, integer=whole, name="x")
    first_cost, limits = rng.normal(size=3) @ x + cp.abs(x[0] - 1.5) + 7, [x >= -4, x <= [-1, 5, 9]]

    def second_stage(matrix, side, price, rent):
        y, z = cp.Variable(2, nonneg=True), cp.Variable(integer=whole)
        cost = price @ y + 3 * cp.abs(z) + rent[:3] @ x + rent[3] + 2
        return cost, [matrix @ x + y + z >= side, y[0] - y[1] == side[0] / 2]

    data = [rng.normal(size=(count, 2, 3)).round(), rng.normal(0, 5, (count, 2))]
    data += [rng.uniform(1, 4, (count, 2)), rng.normal(size=(count, 4))]
    weights = rng.dirichlet(np.ones(count))
    copies = [second_stage(*scenario) for scenario in zip(*data, strict=True)]
    expected = first_cost + sum(p * cost for p, (cost, _) in zip(weights, copies, strict=True))
    plain = cp.Problem(cp.Minimize(expected), limits + [row for _, rows in copies for row in rows])
    parameters = [cp.Parameter(values.shape[1:]) for values in data]
    cost, rows = second_stage(*parameters)
    stages = cp.Problem(sense(sign * first_cost), limits), cp.Problem(sense(sign * cost), rows)
    problem = tl.TwoStageProblem(*stages, dict(zip(parameters, data, strict=True)), weights)
    return problem, sign * plain.solve(cp.HIGHS, mip_rel_gap=1e-9)


@each_reader
@half_of(8)
@given(st.integers(0, 10**6), st.booleans(), st.booleans(), st.integers(1, 3))
def test_random_models(tmp_path_factory, reader, seed, maximize, whole, count):
    problem, optimum = random_problem(seed, maximize, whole, count)
    assert READERS[reader](problem, tmp_path_factory.mktemp("m")) == pytest.approx(optimum, abs=1e-5)


def newsvendor(name="order", labels=None, probabilities=None):
    """Buy at 2 and sell at 5, for a demand of 1e6, 2e6 or 3e6."""
    x, y, demand = cp.Variable(name=name, nonneg=True), cp.Variable((1, 2), name="sold"), cp.Parameter()
    first = cp.Problem(cp.Maximize(-2 * x))
    second = cp.Problem(cp.Maximize(5 * cp.sum(y)), [cp.sum(y) <= x, y <= demand / 2])
    return tl.TwoStageProblem(first, second, {demand: pd.Series([1e6, 2e6, 3e6], labels)}, probabilities)


def test_files_are_in_the_users_units_and_names(tmp_path):
    problem = newsvendor(labels=["low", "so so", "high"])
    values = by_highs(problem.write_mps(tmp_path / "m.mps"))[1]
    assert values["order"] == pytest.approx(2e6) and values["sold[0,1]@low"] == pytest.approx(5e5)
    again = tl.read_smps(problem.write_smps(tmp_path / "m"))
    assert again.solve().first_stage == pytest.approx({"order": 2e6})
    assert again._model.matrices().names.scenarios == ("low", "so_so", "high")


def test_problems_derived_from_cvxpy_models(tmp_path):
    problem = newsvendor(labels=["low", "middle", "high"])
    for derived in (problem.sample(2), problem.mean_cvar(0.6), problem.penalized(30)):
        optimum, values = by_highs(derived.write_mps(tmp_path / "m.mps"))
        assert optimum == pytest.approx(derived.solve().objective) and "order" in values


@each_reader
def test_names_that_mean_something_to_a_reader(tmp_path, reader):
    for name in [
        "RHS",
        "rhs_a",
        "SC",
        "name",
        "BND",
        "$a",
        "*",
        "a b\n",
        "žluť",
        "x" * 999,
        "sold[0,0]",
        "1e3",
    ]:
        problem = newsvendor(name, labels=[name, name, "ROOT"])
        assert READERS[reader](problem, tmp_path) == pytest.approx(13e6 / 3), name


@each_reader
def test_a_scenario_of_probability_zero_is_left_out(tmp_path, reader):
    x, y, need = cp.Variable(), cp.Variable(), cp.Parameter()
    stages = cp.Problem(cp.Minimize(x)), cp.Problem(cp.Minimize(y), [x >= need, y >= 1])
    problem = tl.TwoStageProblem(*stages, {need: [9, 2, 3]}, [0, 0.5, 0.5])
    assert READERS[reader](problem, tmp_path) == pytest.approx(4)


@each_reader
def test_stages_without_rows_or_columns(tmp_path, reader):
    x, price = cp.Variable(bounds=[1, 2]), cp.Parameter()
    for second, optimum in [
        (cp.Problem(cp.Minimize(price * x)), -2),
        (cp.Problem(cp.Minimize(5), [x >= -price / 2]), 6.5),
    ]:
        problem = tl.TwoStageProblem(cp.Problem(cp.Minimize(x)), second, {price: [-1, -3]})
        assert READERS[reader](problem, tmp_path) == pytest.approx(optimum)


RANGED = CORE.replace("BOUNDS", "RANGES\n RNG DEMAND 1\nBOUNDS").replace("-5.0", " 1.0")
DEMAND = [" RHS DEMAND 10 .5", " RHS DEMAND 20 .5"]
FILES = {
    "a moving range": (RANGED, stoch("INDEP", *DEMAND)),
    "blocks": (CORE, stoch("INDEP", *DEMAND, " SELL DEMAND 1 .3", " SELL DEMAND 2 .7", " BAKE COST 1 1")),
    "sums": (CORE, stoch("INDEP DISCRETE ADD", *DEMAND, "BLOCKS DISCRETE ADD", " BL B 1", " RHS DEMAND 3")),
    "bounds": (CORE, stoch("SCENARIOS", " SC A ROOT .5", " UP BND SELL 4", " SC B ROOT .5")),
    "a row like an objective": (CORE.replace("DEMAND", "job_obj"), stoch("INDEP", " SELL job_obj 2 1")),
    "a free row": (CORE.replace("100.0", " 1e30"), stoch("INDEP", *DEMAND)),
    "semicontinuous": (CORE.replace("ENDATA", " SC BND BAKE 60\n LO BND BAKE 12\nENDATA"), stoch()),
}


@each_reader
@pytest.mark.parametrize("case", FILES)
def test_problems_from_smps_files(tmp_path, reader, case):
    problem = tl.read_smps(write(tmp_path, FILES[case][0], stoch=FILES[case][1]))
    for derived in (problem, problem.mean_cvar(0.6), problem.penalized(30)):
        assert READERS[reader](derived, tmp_path) == pytest.approx(derived.solve("extensive").objective)


@pytest.mark.parametrize("rule", ["", "ADD"])
def test_continuous_laws_stay_continuous(tmp_path, rule):
    lines = [f"INDEP NORMAL {rule}", " RHS DEMAND 15 4", "INDEP UNIFORM", " SELL COST -6 -4"]
    lines += ["INDEP DISCRETE ADD", *DEMAND] if rule else []
    problem = tl.read_smps(write(tmp_path, stoch=stoch(*lines)), sense="maximize")
    assert_same_distribution(problem, tl.read_smps(problem.write_smps(tmp_path / "m")))
    with pytest.raises(tl.InputError, match="infinitely many"):
        problem.write_mps(tmp_path / "m.mps")


def assert_same_distribution(problem, again):
    """The extensive forms agree on scenarios made of the same quantiles."""
    assert again.scenario_count == problem.scenario_count
    forms = []
    for program in (problem._model.matrices(), again._model.matrices()):
        outcomes = np.zeros((4, program.distribution.size))
        for factor in program.distribution.factors:
            outcomes[:, factor.entries] += factor.quantile(np.array([0.013, 0.377, 0.619, 0.991]))
        form = program.with_scenarios(outcomes).extensive_form()
        rows = abs(form.matrix).sum(axis=1) > 0  # A stage without rows is given an empty one.
        sides = {"row_lower": form.row_lower[rows], "row_upper": form.row_upper[rows]}
        forms.append(replace(form, matrix=form.matrix[rows], **sides))
    for field in ("cost", "row_lower", "row_upper", "lower", "upper", "integer", "offset"):
        ours, theirs = (np.atleast_1d(getattr(form, field)).astype(float) for form in forms)
        assert np.allclose(ours, theirs, rtol=1e-12, atol=1e-12), field
    assert abs(forms[0].matrix - forms[1].matrix).max() < 1e-10


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_every_public_instance_reads_back(tmp_path, testsets):
    for row in pd.read_csv(testsets / "smps" / "expected.csv").itertuples():
        if not row.expect.startswith("refused"):
            problem = tl.read_smps(*(testsets / "smps" / row.folder / name for name in row[2:5]))
            assert_same_distribution(problem, tl.read_smps(problem.write_smps(tmp_path / "m")))


@each_reader
@pytest.mark.parametrize(("name", "optimum"), [("farmer", -108389.9994), ("chem", -13009.166667)])
def test_public_optima(tmp_path, testsets, reader, name, optimum):
    assert READERS[reader](tl.read_smps(testsets / "smps" / name), tmp_path) == pytest.approx(optimum)


def test_paths(tmp_path):
    problem = newsvendor()
    for given_path, stem in [("a.cor", "a"), ("b.smps", "b"), ("new/c.v2", "new/c.v2"), ("new", "new/model")]:
        assert problem.write_smps(str(tmp_path / given_path)) == tmp_path / f"{stem}.smps"
        problem.write_mps(tmp_path / f"{stem}.mps")
        assert tl.read_smps(tmp_path / stem).scenario_count == 3
    assert problem.write_mps(tmp_path / "a.mps.gz").read_bytes()[:2] == b"\x1f\x8b"
    with pytest.raises(tl.InputError, match="cannot be written"):
        problem.write_mps(tmp_path / "a.cor" / "m.mps")


def test_a_model_that_is_not_linear_is_refused(tmp_path):
    x, target = cp.Variable(), cp.Parameter()
    stages = cp.Problem(cp.Minimize(x)), cp.Problem(cp.Minimize(cp.square(x - target)))
    problem = tl.TwoStageProblem(*stages, {target: [1, 2]})
    for method in (problem.write_smps, problem.write_mps):
        with pytest.raises(tl.InputError, match="needs a linear"):
            method(tmp_path / "m")
    assert not list(tmp_path.iterdir())
