"""What each part of the format means."""

import highspy
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from tests.formats.smps.bakery import CORE, OPTIMUM, optimum, read, stoch, write
from tests.two_stage.linear.programs import one_scenario
from thesis_lib.formats.smps.reader import read_instance


def scenarios(program):
    """Each scenario as (probability, demand, price, yield of baking)."""
    differences, probabilities = program.distribution.listed()
    stages = (one_scenario(program, difference) for difference in differences)
    return [
        (round(p, 9), s.row_upper[1], -s.cost[1], -s.matrix[0, 0])
        for p, s in zip(probabilities, stages, strict=True)
    ]


def test_the_plain_instance(tmp_path):
    instance = read_instance(write(tmp_path))
    assert instance.program.names.columns[: instance.program.first_size] == ("BAKE",)
    assert scenarios(instance.program) == [(0.5, 10, 5, 1), (0.5, 20, 5, 1)]
    assert optimum(instance.program) == OPTIMUM


@pytest.mark.parametrize(("rule", "demand"), [("", 3), ("REPLACE", 3), ("ADD", 13), ("MULTIPLY", 30)])
@pytest.mark.parametrize(
    "lines",
    [
        ["INDEP DISCRETE {}", " RHS DEMAND 3 1"],
        ["BLOCKS DISCRETE {}", " BL B LATER 1", " RHS DEMAND 3"],
        ["SCENARIOS {}", " SC A ROOT 1 LATER", " RHS DEMAND 3"],
    ],
)
def test_rules(tmp_path, lines, rule, demand):
    assert scenarios(read(tmp_path, stoch=stoch(*lines).format(rule))) == [(1, demand, 5, 1)]


def test_blocks_inherit_from_their_first_outcome(tmp_path):
    lines = [" BL B LATER .5", " RHS DEMAND 7", " SELL COST -6", " BL B LATER .3", " RHS DEMAND 8"]
    lines += [" BL B LATER .2", " BAKE STOCK -0.5"]
    program = read(tmp_path, stoch=stoch("BLOCKS DISCRETE", *lines))
    assert scenarios(program) == [(0.5, 7, 6, 1), (0.3, 8, 6, 1), (0.2, 7, 6, 0.5)]


def test_scenarios_inherit_from_their_parent(tmp_path):
    lines = [" SC A 'ROOT' .5 NOW", " RHS DEMAND 7 OVEN 50", " SC B A .3 LATER", " SELL COST -6"]
    program = read(tmp_path, stoch=stoch("SCENARIOS", *lines, " SC C B .2 LATER", " BAKE STOCK -2"))
    assert scenarios(program) == [(0.5, 7, 5, 1), (0.3, 7, 6, 1), (0.2, 7, 6, 2)]
    assert list(program.first.row_upper) == [50]


def test_mixed_sections_are_independent(tmp_path):
    lines = ["INDEP DISCRETE ADD", " RHS DEMAND 1 .5", " RHS DEMAND 2 .5"]
    lines += ["BLOCKS DISCRETE ADD", " BL B .2", " RHS DEMAND 100", " BL B .8", " RHS DEMAND 200"]
    lines += ["SCENARIOS", " SC A ROOT 1", " SELL COST -9"]
    expected = [(0.1, 111, 9, 1), (0.4, 211, 9, 1), (0.1, 112, 9, 1), (0.4, 212, 9, 1)]
    assert scenarios(read(tmp_path, stoch=stoch(*lines))) == expected


@pytest.mark.parametrize(
    ("header", "mean", "deviation"),
    [("NORMAL", 4, 4), ("NORMAL ADD", 14, 4), ("NORMAL MULTIPLY", 40, 40), ("UNIFORM", 10, 12**0.5)],
)
def test_continuous_laws(tmp_path, header, mean, deviation):
    program = read(tmp_path, stoch=stoch(f"INDEP {header}", " RHS DEMAND 4 LATER 16"))
    demand = 10 + program.distribution.sample(4000, np.random.default_rng(0), latin_hypercube=True)
    assert (demand.mean(), demand.std()) == pytest.approx((mean, deviation), rel=0.01)
    assert 10 + program.distribution.mean == pytest.approx([mean])


@pytest.mark.parametrize("start", [" UP BND SELL", " UP SELL", " BND SELL"])
def test_a_random_bound_acts_like_the_row(tmp_path, start):
    core = CORE.replace("10.0", "99.0").replace("ENDATA", " UP BND SELL 1\nENDATA")
    text = stoch("INDEP DISCRETE", f"{start} 10 LATER .5", f"{start} 20 .5")
    assert optimum(read(tmp_path, core=core, stoch=text)) == OPTIMUM


def test_a_bound_that_only_some_scenarios_have(tmp_path):
    text = stoch("SCENARIOS", " SC A ROOT .5", " UP BND SELL 10", " SC B ROOT .5")
    assert optimum(read(tmp_path, core=CORE.replace("10.0", "20.0"), stoch=text)) == OPTIMUM


def test_sense_and_constants(tmp_path):
    core = CORE.replace("ROWS", "OBJSENSE\n    MAX\nROWS").replace("BOUNDS", " RHS COST -7\nBOUNDS")
    core = core.replace(" 2.0", "-2.0").replace("-5.0", " 5.0").replace(" 4.0", "-4.0")
    instance = read_instance(write(tmp_path, core=core))
    assert instance.maximize and -optimum(instance.program) == 7 - OPTIMUM
    text = stoch("INDEP", " RHS COST -1 .5", " RHS COST -3 .5", " BAKE COST -1 1")
    assert -optimum(read(tmp_path, core=core, stoch=text)) == 2 + 10 * (5 - 1)


def test_an_explicit_time_file_may_interleave_the_stages(tmp_path):
    core = CORE.replace(" L  OVEN\n", "").replace("COLUMNS", " L  OVEN\nCOLUMNS\n BUY DEMAND 0")
    time = "TIME\nPERIODS EXPLICIT\n NOW\n LATER\nROWS\n OVEN NOW\n STOCK LATER\n DEMAND LATER\n"
    time += "COLUMNS\n BUY LATER\n BAKE NOW\n SELL LATER\nENDATA"
    assert optimum(read(tmp_path, core=core, time=time)) == OPTIMUM


def test_a_first_stage_without_rows(tmp_path):
    time = "TIME\nPERIODS\n BAKE COST NOW\n SELL OVEN LATER\nENDATA"
    program = read(tmp_path, time=time)
    assert program.first.matrix.shape == (0, 1) and optimum(program) == OPTIMUM


@pytest.mark.parametrize(("least", "value"), [(22, 2 * 22 - 75), (50, -3.0)])
def test_a_semicontinuous_variable_is_zero_or_in_range(tmp_path, least, value):
    core = CORE.replace("ENDATA", f" SC BND BAKE 60\n LO BND BAKE {least}\nENDATA")
    assert optimum(read(tmp_path, core=core)) == pytest.approx(value)


BOUNDS = ["", "UP 4", "LO -2", "FX 3", "FR", "MI", "PL", "BV", "LI 2", "UI 7", "UP 1e30"]


@settings(max_examples=40)
@given(
    rows=st.lists(
        st.tuples(st.sampled_from("LGE"), st.integers(-3, 3), st.integers(-2, 2)), min_size=1, max_size=4
    ),
    columns=st.lists(st.tuples(st.sampled_from(BOUNDS), st.booleans()), min_size=2, max_size=5),
)
def test_the_core_reads_as_in_highs(tmp_path_factory, rows, columns):
    lines = ["NAME", "ROWS", " N obj", *(f" {kind} r{i}" for i, (kind, _, _) in enumerate(rows)), "COLUMNS"]
    for j, (_, whole) in enumerate(columns):
        entries = [f" c{j} obj {j - 2}", *(f" c{j} r{i} {i + 2 * j + 1}" for i in range(len(rows)))]
        lines += [" M 'MARKER' 'INTORG'", *entries, " M 'MARKER' 'INTEND'"] if whole else entries
    lines += ["RHS", " b obj 5", *(f" b r{i} {rhs}" for i, (_, rhs, _) in enumerate(rows))]
    lines += ["RANGES", *(f" w r{i} {width}" for i, (_, _, width) in enumerate(rows) if width), "BOUNDS"]
    lines += [f" {bound[:2]} bnd c{j} {bound[3:]}" for j, (bound, _) in enumerate(columns) if bound]
    core, folder = "\n".join([*lines, "ENDATA\n"]), tmp_path_factory.mktemp("core")
    ours = read(
        folder, core=core, time="TIME\nPERIODS\n c0 obj A\n c1 r0 B\nENDATA", stoch=stoch()
    ).extensive_form()
    (folder / "plain.mps").write_text(core)
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(folder / "plain.mps"))
    lp = highs.getLp()
    matrix = sparse.csc_array((lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_))
    assert np.array_equal(ours.matrix.toarray(), matrix.toarray())
    assert (list(ours.cost), ours.offset) == (list(lp.col_cost_), lp.offset_)
    assert (list(ours.lower), list(ours.upper)) == (lp.col_lower_, lp.col_upper_)
    assert (list(ours.row_lower), list(ours.row_upper)) == (lp.row_lower_, lp.row_upper_)
    assert list(ours.integer) == ([int(kind) == 1 for kind in lp.integrality_] or [False] * len(columns))


def test_the_program_keeps_its_names(tmp_path):
    text = stoch("SCENARIOS", " SC wet ROOT .5", " UP BND SELL 10", " SC dry ROOT .5")
    program = read(tmp_path, stoch=text)
    assert program.names.columns == ("BAKE", "SELL", "BUY") and program.names.first_rows == ("OVEN",)
    assert program.names.second_rows == ("STOCK", "DEMAND", "SELL UP bound")
    assert program.names.scenarios == ("wet", "dry")
    assert program.with_scenarios(program.distribution.mean[None]).names.scenarios is None
    assert read(tmp_path).names.scenarios is None
