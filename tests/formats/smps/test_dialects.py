"""The options of `read_smps`, and what other programs write."""

import gzip

import pytest

import thesis_lib as tl
from tests.formats.smps.bakery import CORE, OPTIMUM, STOCH, TIME, optimum, read, stoch, write

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def solved(path, **options):
    return tl.read_smps(path, **options).solve().objective


def test_rounded_probabilities(tmp_path):
    lines = [" RHS DEMAND 10 0.038"] * 26 + [" SELL COST -5 0.33"] * 3
    path = write(tmp_path, stoch=stoch("INDEP", *lines))
    with pytest.raises(tl.InputError, match='all combinations.*"normalize".*"as_written"'):
        solved(path)
    assert solved(path, probabilities="normalize") == pytest.approx(20 - 50)
    assert solved(path, probabilities="as_written") == pytest.approx(20 - 50 * 0.988 * 0.99)


def test_weights_are_normalized_unless_all_are_zero(tmp_path):
    path = write(tmp_path, stoch=STOCH.replace("0.5", " 50"))
    with pytest.raises(tl.InputError, match='no probability.*"normalize"'):
        solved(path, probabilities="as_written")
    assert solved(path, probabilities="normalize") == pytest.approx(OPTIMUM)
    with pytest.raises(tl.InputError, match="sum to 0"):
        solved(write(tmp_path, stoch=STOCH.replace("0.5", "0.0")), probabilities="normalize")


def test_the_sense_can_be_given(tmp_path):
    core = CORE.replace(" 2.0", "-2.0").replace("-5.0", " 5.0").replace(" 4.0", "-4.0")
    assert solved(write(tmp_path, core=core), sense="maximize") == pytest.approx(-OPTIMUM)
    path = write(tmp_path, core=CORE.replace("ROWS", "OBJSENSE MAX\nROWS"))
    assert solved(path, sense="minimize") == pytest.approx(OPTIMUM)
    for option in ("sense", "probabilities"):
        with pytest.raises(tl.InputError, match=f"{option}='best' is unknown"):
            solved(path, **{option: "best"})


def test_a_list_file(tmp_path):
    (tmp_path / "the data").mkdir()
    write(tmp_path / "the data")
    (tmp_path / "more.sto").write_text(STOCH.replace("20.0", "10.0"))
    path = tmp_path / "run.smps"
    path.write_bytes(b"* files\r\nthe data/bakery.sto\r\n\r\nthe data\\bakery.cor \r\nthe data/bakery.tim")
    assert solved(path) == pytest.approx(OPTIMUM)
    assert solved(path, stoch=tmp_path / "more.sto") == pytest.approx(-30)
    for text, message in [("more.sto\n", "has 1 lines"), ("a.cor\na.tim\nmore.sto", "names 'a.cor'")]:
        path.write_text(text)
        with pytest.raises(tl.InputError, match=f"run.smps {message}"):
            solved(path)


LP = """\\ The bakery, with a constant and a first-stage column that has no cost.
Minimize
 COST: 2 BAKE - 5 SELL + 4 BUY + 7
Subject To
 OVEN: BAKE + IDLE = 100
 STOCK: - BAKE + SELL - BUY <= 0
 DEMAND: SELL <= 10
Bounds
 BUY <= 3
End
"""


def test_a_core_in_lp_format(tmp_path):
    write(tmp_path).unlink()
    (tmp_path / "bakery.lp.gz").write_bytes(gzip.compress(LP.encode()))
    result = tl.read_smps(tmp_path / "bakery").solve()
    assert result.objective == pytest.approx(OPTIMUM + 7)
    assert result.first_stage["BAKE"] + result.first_stage["IDLE"] == pytest.approx(100)


def test_an_lp_core_with_integers_a_sense_and_a_random_cost(tmp_path):
    core = LP.replace("Minimize", "MAX").replace("COST: 2 BAKE - 5 SELL + 4", "-2 BAKE + 5 SELL - 4")
    core = core.replace("End", "General\n BAKE\nEnd").replace("<= 10", "<= 10.5")
    assert solved(write(tmp_path, core, stoch=stoch("INDEP", " SELL OBJ 4.5 1"))) == pytest.approx(32.25)
    core = LP.replace("End", " 22 <= BAKE <= 60\nSemi-Continuous\n BAKE\nEnd")
    assert solved(write(tmp_path, core)) == pytest.approx(44 - 75 + 7)


@pytest.mark.parametrize("unit", [1e-9, 1e-11, 1e16])
def test_an_lp_core_keeps_coefficients_of_any_size(tmp_path, unit):
    """The stock costs 1 a unit and a shortage 3, so the best stock is the larger demand."""
    core = f"Minimize\n {unit} x + 3 y\nSubject To\n a: {unit} x + 0 z <= 10\n b: {unit} x + y >= 3\nEnd\n"
    time = "TIME m\nPERIODS\n x a T1\n y b T2\nENDATA\n"
    path = write(tmp_path, core, time, stoch("INDEP", " RHS b 2 0.5\n RHS b 4 0.5"))
    assert solved(path) == pytest.approx(4)


def test_a_bound_on_a_scenarios_cost_changes_nothing(tmp_path):
    def outcomes(bound):
        lines = (f" SC D{d} ROOT 0.5 LATER {bound}\n RHS b {d}" for d in (2, 4))
        return stoch("SCENARIOS", "\n".join(lines))

    core = "Minimize\n x + 3 y\nSubject To\n a: x <= 10\n b: x + y >= 3\nEnd\n"
    time = "TIME m\nPERIODS\n x a NOW\n y b LATER\nENDATA\n"
    assert solved(write(tmp_path, core, time, outcomes(-3.0))) == pytest.approx(4)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("SELL <= 10", "1e-13 SELL <= 10", ": .*as small as 1e-13.*MPS"),
        ("End", "", ", line 9: .*truncated"),
        ("SELL <= 10", "SELL <= <= 10", ", line 7: HiGHS cannot read"),
        ("SELL <= 10", "SELL + 1 <= 10", ", line 7: .*constant"),
        ("+ 7", "+ [ BUY^2 ] / 2", ": .*quadratic"),
        ("STOCK", "OVEN", ".*name"),
    ],
)
def test_a_wrong_lp_core(tmp_path, old, new, message):
    with pytest.raises(tl.InputError, match="bakery.cor" + message):
        read(tmp_path, core=LP.replace(old, new))


EXPLICIT = "TIME\nPERIODS EXPLICIT\n NOW\n LATER\nROWS\n OVEN NOW\n STOCK LATER\n DEMAND LATER\n"
EXPLICIT += "COLUMNS\n BAKE NOW\n SELL LATER\n BUY LATER\nENDATA"
SECTIONS = [
    STOCH,
    stoch("BLOCKS", *(f" BL B1        LATER     0.5\n    RHS       DEMAND    {d}" for d in (10, 20))),
    stoch(
        "SCENARIOS",
        *(f" SC S{d}       ROOT      0.5            LATER\n    RHS       DEMAND    {d}" for d in (10, 20)),
    ),
]


@pytest.mark.parametrize("period", ["STAGE 2", "PERIOD 02", "THE SECOND  STAGE"])
@pytest.mark.parametrize("row", ["DEMAND", "DEM ND"])
@pytest.mark.parametrize("section", SECTIONS, ids=["INDEP", "BLOCKS", "SCENARIOS"])
def test_periods_with_spaces(tmp_path, period, row, section):
    for time in (TIME, TIME.replace(" " * 20, " " * 5), *([EXPLICIT] if row == "DEMAND" else [])):
        texts = {"core": CORE, "time": time.replace("NOW", "STAGE 1"), "stoch": section}
        texts = {kind: text.replace("LATER", period).replace("DEMAND", row) for kind, text in texts.items()}
        assert optimum(read(tmp_path, **texts)) == OPTIMUM


@pytest.mark.parametrize(
    "lines",
    [
        ["LO BND BAKE 22", "SC BND BAKE 60"],
        ["LO BND BAKE 22", "SC BND BAKE 1e30"],
        ["SC BND BAKE", "LO BND BAKE 22"],
        ["UP BND BAKE 60", "SC BND BAKE 1e30", "LO BND BAKE 22"],
        ["LC BND BAKE 22", "UP BND BAKE 60"],
        ["LI BND BAKE 21.5", "SI BND BAKE"],
    ],
)
def test_the_lower_bound_of_a_semicontinuous_column(tmp_path, lines):
    core = CORE.replace("ENDATA", "".join(f" {line}\n" for line in lines) + "ENDATA")
    assert optimum(read(tmp_path, core=core)) == pytest.approx(2 * 22 - 75)


def test_a_semicontinuous_value_below_an_upper_bound_is_the_lower(tmp_path):
    with pytest.warns(UserWarning, match="22 is taken as the lower"):
        program = read(tmp_path, core=CORE.replace("ENDATA", " SC BND BAKE 22\n UP BND BAKE 60\nENDATA"))
    assert optimum(program) == pytest.approx(2 * 22 - 75)


def test_random_rows_limit_a_semicontinuous_column_or_it_is_refused(tmp_path):
    core = CORE.replace("ENDATA", " SC BND SELL\n LO BND SELL 15\nENDATA")
    assert optimum(read(tmp_path, core=core)) == pytest.approx(2 * 17 + (4 * 3 - 5 * 20) / 2)
    with pytest.raises(tl.InputError, match="line 17: .*'BUY'. Give the largest"):
        read(tmp_path, core=CORE.replace("UP BND       BUY", "LO BND BUY 1\n SC BND BUY\n*"))


@pytest.mark.parametrize("ending", ["x", ".1.", "e+", ""])
def test_a_million_digits_are_refused(tmp_path, ending):
    """In quadratic time this would take hours."""
    for kind, text, old in (("core", CORE, "100.0"), ("stoch", STOCH, "0.5")):
        with pytest.raises(tl.InputError, match="line") as caught:
            read(tmp_path, **{kind: text.replace(old, "1" * 10**6 + ending)})
        assert len(str(caught.value)) < 500
