"""Claims, tables, stored files and the cache of experiments."""

import json
import signal
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import special

import thesis_lib as tl
from tests.studies.waste.conftest import plan_until_ctrl_c, random_region
from thesis_lib._base import stored
from thesis_lib._base.files import replacing
from thesis_lib.report import Report
from thesis_lib.report.claims import judge
from thesis_lib.report.html_tables import table_html


@pytest.fixture
def report(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Report("trial", "quick", 0)


def defined(source, **names):
    """A function as a notebook would define it."""
    exec(source, names)
    return names["experiment"]


NOISE = "import numpy as np\ndef experiment(n): return helper(np.random.default_rng().random(n)) * SCALE\n"


def test_an_experiment_runs_again_only_when_something_changed(report):
    first = report.run(defined(NOISE + "def helper(x): return x", SCALE=1), 3)
    assert np.array_equal(first, report.run(defined(NOISE + "def helper(x): return x", SCALE=1), 3))
    for source, scale, n in (("x", 1, 4), ("x", 1.0, 3), ("+x", 1, 3)):
        assert report.run(defined(f"{NOISE}def helper(x): return {source}", SCALE=scale), n)[0] != first[0]


def test_a_damaged_entry_is_computed_again(report, tmp_path):
    experiment = defined("def experiment(): return 125")
    report.run(experiment)
    (entry,) = (tmp_path / ".cache" / "experiments").iterdir()
    for damaged in (entry.read_text().replace(": 125", ": 126"), entry.read_text()[:20], "[]"):
        entry.write_text(damaged)
        assert report.run(experiment) == 125


def press_ctrl_c(*arguments):
    raise KeyboardInterrupt


@pytest.mark.parametrize("kind", ["two_stage", "sampling", "chance", "waste"])
def test_a_chapter_never_goes_on_with_an_interrupted_solve(report, request, kind):
    x, y, h = cp.Variable(nonneg=True), cp.Variable(nonneg=True), cp.Parameter()
    first, second = cp.Problem(cp.Minimize(x)), cp.Problem(cp.Minimize(2 * y), [x + y >= h])
    oracle, scenarios = SimpleNamespace(scenario_count=1, solve=press_ctrl_c), {h: np.arange(9.0)}
    solve = {
        "two_stage": lambda: tl.TwoStageProblem(first, oracle).solve("benders"),
        "sampling": lambda: tl.TwoStageProblem(first, second, scenarios).estimate(5, sampler=press_ctrl_c),
        "chance": lambda: tl.ChanceProblem(cp.Minimize(x), [], [x >= h], scenarios).solve(
            discard=1, callback=press_ctrl_c
        ),
        "waste": lambda: plan_until_ctrl_c(random_region(1)),
    }[kind]
    assert solve().status == "interrupted"
    Report("trial", "quick", 0, stop_on_interrupt=True)
    request.addfinalizer(lambda: Report("trial", "quick", 0))
    with pytest.raises(KeyboardInterrupt):
        solve()


def test_an_interrupted_experiment_is_not_stored(report, tmp_path):
    source = (
        "def experiment():\n try: signal.raise_signal(2)\n except KeyboardInterrupt: return 'best so far'"
    )
    with pytest.raises(KeyboardInterrupt):
        report.run(defined(source, signal=signal))
    assert not (tmp_path / ".cache").exists()


def test_an_experiment_that_calls_a_special_function_is_cached_under_its_name(report, tmp_path):
    values = [
        report.run(defined("def experiment(): return f(0.0)", f=f)) for f in (special.ndtr, special.erf)
    ]
    assert values == [0.5, 0.0] and len(list((tmp_path / ".cache" / "experiments").iterdir())) == 2


def test_an_experiment_with_hidden_state_is_not_cached(report):
    experiment = defined("def experiment(): return rng.random()", rng=np.random.default_rng(0))
    assert report.run(experiment) != report.run(experiment)


def test_cached_values_keep_their_types(report):
    frame = pd.DataFrame(
        {"n": [1, 2], "x": [np.nan, np.inf], "s": ["a", "b"]}, index=pd.Index([5, 7], name="S")
    )
    loaded = report.run(defined("def experiment(value): return value"), {(1, 2): frame, "a": np.eye(2)})
    pd.testing.assert_frame_equal(loaded[1, 2], frame)
    assert np.array_equal(loaded["a"], np.eye(2))


def test_verdicts_are_computed():
    def verdict(**test):
        return judge("4.4", "claim", thesis=1.0, reason="why", **test).verdict

    assert verdict(ours=1.05, tolerance=0.1) == verdict(ours="yes", holds=True) == "reproduced"
    assert verdict(ours=1.2, tolerance=0.1) == verdict(ours=np.nan, tolerance=0.1) == "differs"
    assert verdict(ours=9, comparable=False) == "not comparable"
    with pytest.raises(tl.InputError, match="either a tolerance"):
        verdict(ours=1.0)


def test_text_stays_text(report):
    table = pd.DataFrame({"=name": ["=1+1", "<script>"], "value": [-1.5, 2]})
    report.table("4.2", table, "Caption")
    assert (report.folder / "table_4_02.csv").read_text() == "'=name,value\n'=1+1,-1.5\n<script>,2.0\n"
    assert "<script>" not in table_html(table, "<script>", {}, ())
    assert json.loads((report.folder / "trial.json").read_text())["outputs"][0]["number"] == "Table 4.2"


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "a.txt").write_text("old")
    with pytest.raises(KeyboardInterrupt), replacing(tmp_path / "a.txt") as draft:
        draft.write_text("half of the n")
        raise KeyboardInterrupt
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("name", ["a.json", "a.csv"])
def test_stored_files_are_whole_or_refused(tmp_path, name):
    path, content = tmp_path / name, {"=a/b~": {"0": [[1, 2.5], []], "": 'x,"\n'}, "none": None, "empty": {}}
    stored.write(path, "thing", 2, content)
    assert stored.read(path, {"thing": 2}).items() >= content.items()
    with pytest.raises(tl.InputError, match="later release"):
        stored.read(path, {"thing": 1})
    path.write_text(path.read_text()[:-17])
    with pytest.raises(tl.InputError, match="damaged"):
        stored.read(path, {"thing": 2})


def test_published_values_and_caps_stand_in_our_cells(report):
    ours = pd.DataFrame({"S": [10, 20], "time": [1.5, np.nan], "time, at least": [np.nan, 45.0]})
    report.table(
        "4.1", ours, "Caption", thesis=pd.DataFrame({"S": [20, 30], "time": [7.0, 8]}).set_index("S")
    )
    saved = pd.read_csv(report.folder / "table_4_01.csv")
    assert saved["time, thesis"].fillna(0).tolist() == [0, 7]
    html = table_html(saved, "", {}, ())
    assert html.count("<th ") == 2
    assert "<td>1.5</td>" in html and '<td>&gt; 45 <small class="thesis">(7)</small></td>' in html
    with pytest.raises(tl.InputError, match="no column 'speed'"):
        report.table("4.1", ours, "Caption", thesis=pd.DataFrame({"S": [20], "speed": [7]}).set_index("S"))


def test_the_published_folder_is_written_only_when_it_is_named(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert Report("trial", "paper", 0).folder == tmp_path / "figures" / "paper"  # outside the project
    (tmp_path / "data" / "thesis").mkdir(parents=True)
    assert Report("trial", "paper", 0, output="").folder == tmp_path / "figures" / "unpublished"
    assert Report("trial", "paper", 0, output="figures/paper").folder == tmp_path / "figures" / "paper"
    monkeypatch.setenv("THESIS_LIB_FIGURES", str(tmp_path / "elsewhere"))
    assert Report("trial", "paper", 0).folder == tmp_path / "elsewhere"
    assert Report("trial", "quick", 0, output=2024).folder == tmp_path / "2024"
    (tmp_path / "file").touch()
    for wrong in ("file", "file/below", True):
        with pytest.raises(tl.InputError, match="output"):
            Report("trial", "quick", 0, output=wrong)
