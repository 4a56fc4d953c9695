"""Building and checking a small notebook, end to end."""

import shutil

import nbformat
import pytest

import thesis_lib as tl
from compendium import ROOT, execute, pages
from thesis_lib.report import Report

CODE = """\
import time
from thesis_lib.report import Report, seconds
report = Report("09_trial", profile, seed)
report.claim("9.1", "<b>Six times seven</b>", thesis=42, ours=6 * 7 + seed, tolerance=0, reason="exact")
print(f"{6 * 7 + seed} apples in {seconds(time.time() % 100)}")"""


@pytest.fixture
def notebook(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "data" / "thesis", tmp_path / "data" / "thesis")
    for module in (execute, pages):
        monkeypatch.setattr(module, "ROOT", tmp_path)
        monkeypatch.setattr(module, "NOTEBOOKS", tmp_path)
    cells = [
        nbformat.v4.new_markdown_cell("# Trial\n$x^2$"),
        nbformat.v4.new_code_cell('profile = "quick"\nseed = 0', metadata={"tags": ["parameters"]}),
        nbformat.v4.new_code_cell(CODE),
    ]
    metadata = {"kernelspec": {"name": "python3", "display_name": "Python 3", "language": "python"}}
    nbformat.write(nbformat.v4.new_notebook(cells=cells, metadata=metadata), tmp_path / "09_trial.ipynb")
    return tmp_path / "09_trial.ipynb"


def test_a_report_is_built_once_and_needs_no_network(notebook, capsys):
    execute.build(notebook, "quick", {"seed": 1})
    execute.build(notebook, "quick", {"seed": 1})
    assert capsys.readouterr().out.count("unchanged") == 1
    with pytest.raises(tl.InputError, match="'sead' is unknown"):
        execute.build(notebook, "quick", {"sead": 2})
    front = pages.render("quick")
    page = front.with_name("09_trial.html").read_text()
    assert "&lt;b&gt;Six times seven" in front.read_text()
    assert "differs: 1" in front.read_text()
    assert "43 apples" in page
    assert "http" not in page


def test_a_changed_number_fails_the_check_and_a_timing_does_not(notebook):
    execute.refresh(notebook)
    assert execute.check([notebook]) == 0
    notebook.write_text(notebook.read_text().replace("42 apples", "41 apples"))
    assert execute.check([notebook]) == 1


def test_wrong_arguments_are_errors(notebook):
    assert execute.find(["9"]) == [notebook]
    assert execute.parse_parameters(["a=1e-3", "b=false", "c=x.csv"]) == {
        "a": 0.001,
        "b": False,
        "c": "x.csv",
    }
    with pytest.raises(tl.InputError, match="There are: 09_trial"):
        execute.find(["7"])
    with pytest.raises(tl.InputError, match="profile='fast' is unknown"):
        Report("trial", "fast", 0)
