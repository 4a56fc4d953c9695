"""Building and checking a small notebook, end to end."""

import json
import os
import shutil
import textwrap

import nbformat
import pandas as pd
import pytest

import thesis_lib as tl
from compendium import ROOT, counts, execute, schedule, seeds
from compendium.book import chapters, front, manual
from compendium.book.docstrings import docstring_markdown
from compendium.records import read_record
from compendium.tolerance import agree
from thesis_lib.report import Report
from thesis_lib.report.claims import claims_html, judge

CODE = """\
import time
from thesis_lib.report import Report, seconds
report = Report("09_trial", profile, seed, output=output)
report.claim("9.1", "<b>Six times seven</b>", thesis=42, ours=6 * 7 + seed, tolerance=0, reason="exact")
print(f"{6 * 7 + seed} apples in {seconds(time.time() % 100)}")"""


@pytest.fixture
def notebook(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "data" / "thesis", tmp_path / "data" / "thesis")
    monkeypatch.setattr(execute, "ROOT", tmp_path)
    monkeypatch.setattr(execute, "NOTEBOOKS", tmp_path)
    cells = [
        nbformat.v4.new_markdown_cell("# Trial\n$x^2$"),
        nbformat.v4.new_code_cell(
            'profile = "quick"\nseed = 0\noutput = ""', metadata={"tags": ["parameters"]}
        ),
        nbformat.v4.new_code_cell(CODE),
    ]
    metadata = {"kernelspec": {"name": "python3", "display_name": "Python 3", "language": "python"}}
    nbformat.write(nbformat.v4.new_notebook(cells=cells, metadata=metadata), tmp_path / "09_trial.ipynb")
    return tmp_path / "09_trial.ipynb"


def test_a_notebook_is_built_once_and_its_verdicts_reach_the_front_page(notebook, tmp_path, capsys):
    execute.build(notebook, "paper", {"seed": 1})
    execute.build(notebook, "paper", {"seed": 1})
    assert capsys.readouterr().out.count("unchanged") == 1
    assert [folder.name for folder in (tmp_path / "figures").iterdir()] == ["unpublished"]
    with pytest.raises(tl.InputError, match="'sead' is unknown"):
        execute.build(notebook, "quick", {"sead": 2})
    chapter = chapters.load(notebook, tmp_path, "paper")
    page = front.front_page([chapter], "paper")
    assert "&lt;b&gt;Six times seven" in page
    assert "Of 1 claim, 1 differs." in page
    chapters.write(chapter, tmp_path, tmp_path / "source", tmp_path / "pages")
    assert "43 apples" in (tmp_path / "source" / notebook.name).read_text()


@pytest.mark.parametrize(
    ("profile", "parameters", "folder"),
    [
        ("paper", {}, "figures/paper"),
        ("paper", {"seed": 0, "output": ""}, "figures/paper"),
        ("paper", {"seed": 1}, "figures/unpublished"),
        ("paper", {"seed": 1, "output": "figures/paper"}, "figures/paper"),
        ("quick", {"seed": 1}, "figures/quick"),
        ("quick", {"output": "mine"}, "mine"),
    ],
)
def test_only_the_default_parameters_publish_unasked(notebook, tmp_path, profile, parameters, folder):
    assert execute._figures(notebook, profile, parameters) == tmp_path / folder


def test_verdicts_are_counted_over_seeds_and_written_into_the_readme(notebook, tmp_path, monkeypatch):
    def run(notebook, parameters, figures):
        report = Report(notebook.stem, **parameters, output=figures)
        report.claim("9.1", "Steady", thesis=1, ours=1, tolerance=0, reason="exact")
        report.claim("9.2", "Lucky", thesis=1, ours=report.seed, tolerance=1, reason="loose")

    monkeypatch.setattr(execute, "run", run)
    monkeypatch.setattr(seeds, "ROOT", tmp_path)
    seeds.try_other_seeds([notebook], "quick")
    assert "9.2,Lucky,2,0,0,0,3,0" in counts.seeds_file(tmp_path, "quick").read_text()
    run(notebook, {"profile": "paper", "seed": 5}, tmp_path / "figures" / "paper")
    (tmp_path / "README.md").write_text("<!-- claims -->9<!-- /claims --> <!-- seeds --><!-- /seeds -->")
    counts.update(tmp_path)
    assert "Of 2 claims, 1 is reproduced and 1 differs." in (tmp_path / "README.md").read_text()
    assert "1 of 2 claims always get the same verdict" in (tmp_path / "README.md").read_text()


@pytest.mark.parametrize(("version", "shown"), [(1, "<td>0.25</td>"), (2, "<td>25%</td>")])
def test_the_published_edition_takes_the_place_of_the_quick_tables(notebook, tmp_path, version, shown):
    report = Report("09_trial", "paper", 0, output=tmp_path / "figures" / "paper")
    report.table("9.1", pd.DataFrame({"share": [0.25]}), "Full size", formats={"share": ".0%"})
    if version == 1:
        record = json.loads((report.folder / "09_trial.json").read_text()) | {"version": 1}
        del record["outputs"][0]["html"]
        (report.folder / "09_trial.json").write_text(json.dumps(record))
    quick = nbformat.read(notebook, as_version=4)
    quick.cells[2].outputs = [
        nbformat.v4.new_output("stream", text="42 apples"),
        nbformat.v4.new_output("display_data", {"text/html": '<a id="table_9_01"></a>Small size'}),
    ]
    nbformat.write(quick, notebook)
    mark, printed, table = chapters.load(notebook, tmp_path, "published").notebook.cells[2].outputs
    assert "From the quick run" in mark.data["text/html"] and printed.text == "42 apples"
    assert "Full size" in table.data["text/html"] and shown in table.data["text/html"]


def test_the_committed_counts_are_those_of_the_records():
    assert not list(counts.outdated(ROOT)), "Run: python -m compendium counts"


def test_a_record_that_cannot_be_shown_is_named(tmp_path):
    path, table = tmp_path / "trial.json", {"file": "table_4_01.csv", "number": "", "caption": ""}
    for content, message in (
        ({"version": 1}, "trial.json is damaged"),
        ({"version": 99}, "later release"),
        ({"version": 1, "outputs": [table], "claims": []}, "table_4_01.csv is missing"),
    ):
        path.write_text(json.dumps(content))
        with pytest.raises(tl.InputError, match=message):
            read_record(path)


def test_new_pages_of_the_manual_are_found_and_their_links_work(tmp_path):
    links = "[a](../notebooks/a.ipynb) [b](../data/b.csv) [c](../data)"
    files = {"README.md": "docs/old.md", "docs/old.md": "", "docs/old/part.md": "", "docs/new.md": links}
    for name, text in (files | {"notebooks/a.ipynb": "", "data/b.csv": "1"}).items():
        (tmp_path / name).parent.mkdir(exist_ok=True, parents=True)
        (tmp_path / name).write_text(text)
    source, pages = tmp_path / "source", tmp_path / "pages"
    assert manual.write(tmp_path, source, pages) == ["docs/old", "docs/new"]
    assert "/docs/old/part" in (source / "docs/old.md").read_text()
    assert (source / "docs/new.md").read_text() == '[a](../a.ipynb) <a href="../files/data/b.csv">b</a> c'
    assert (pages / "files/data/b.csv").read_text() == "1"


def test_a_docstring_keeps_its_terms_and_its_code():
    terms = "gap, limit: when to\n    stop, at a * b.\nseed: see ``a[0]`` and `b[1]`."
    listed = "- `gap`, `limit`: when to stop, at a \\* b.\n- `seed`: see ``a[0]`` and `b[1]`."
    assert docstring_markdown(f"Solve.\n\n{terms}") == f"Solve.\n\n{listed}"
    assert docstring_markdown("Args:\n" + textwrap.indent(terms, "    ")) == listed
    assert docstring_markdown("As in\n\n    x * y") == "As in\n\n```text\nx * y\n```\n"


def note_process(notebook):
    if notebook.stem == "bad":
        raise tl.InputError("A wrong file.")
    notebook.with_suffix(".pid").write_text(str(os.getpid()))


def test_only_quick_notebooks_that_judge_no_times_share_the_machine(tmp_path, monkeypatch):
    monkeypatch.setattr(schedule, "worker_count", lambda _: 2)
    notebooks = [tmp_path / f"{name}.ipynb" for name in ("a", "timed", "b", "c", "bad")]
    for path in notebooks:
        cell = nbformat.v4.new_code_cell(metadata={"tags": ["compares-times"] * (path.stem == "timed")})
        nbformat.write(nbformat.v4.new_notebook(cells=[cell]), path)

    def run_here(profile):
        schedule.run_each(note_process, notebooks[:-1], profile)
        return [
            path.stem for path in notebooks[:-1] if path.with_suffix(".pid").read_text() == str(os.getpid())
        ]

    assert run_here("quick") == ["timed"]
    assert run_here("paper") == ["a", "timed", "b", "c"]
    with pytest.raises(tl.InputError, match="A wrong file"):
        schedule.run_each(note_process, notebooks, "quick")


def test_a_kernel_that_dies_is_named(notebook):
    notebook.write_text(notebook.read_text().replace("import time", "import os; os._exit(9)"))
    with pytest.raises(tl.InputError, match="09_trial: its kernel died"):
        execute.build(notebook, "quick", {})


def test_the_check_fails_on_a_changed_number_but_not_on_a_timing_or_a_close_count(notebook, capfd):
    def rewrite(old, new):
        notebook.write_text(notebook.read_text().replace(old, new))

    table = 'report.table("work", pd.DataFrame({"passes": [50 * 2]}), "Work.", counts=["passes"])'
    content = nbformat.read(notebook, as_version=4)
    content.cells.append(nbformat.v4.new_code_cell(f"import pandas as pd\n{table}"))
    nbformat.write(content, notebook)
    execute.refresh(notebook)
    rewrite("50 * 2", "55 * 2")
    assert execute.check([notebook]) == 0
    rewrite("55 * 2", "65 * 2")
    rewrite("42 apples", "41 apples")
    assert execute.check([notebook]) == 1
    assert "2 failed, 1 passed" in capfd.readouterr().out


@pytest.mark.parametrize(
    ("other", "agrees"),
    [
        ("cost 100 after 2 iterations, 1,100 scenario solves, 3.0 passes", True),
        ("cost 101 after 1 iteration, 980 scenario solves, 3.5 passes", False),
        ("cost 100 after 3 iterations, 980 scenario solves, 3.5 passes", False),
        ("cost 100 after 1 iteration, 1,200 scenario solves, 3.5 passes", False),
        ("cost 100 after 1 iteration, 980 scenario solves, 2.9 passes", False),
        ("cost 100 after 1 cut, 980 scenario solves, 3.5 passes", False),
    ],
)
def test_only_counts_get_a_tolerance(other, agrees):
    assert agree("cost 100 after 1 iteration, 980 scenario solves, 3.5 passes", other) == agrees


def test_a_claim_on_counts_must_keep_its_verdict():
    def shown(ours, counted=True):
        return claims_html([judge("1", "s", thesis=70, ours=ours, tolerance=6, reason="r", counted=counted)])

    assert agree(shown(67), shown(75))
    assert not agree(shown(75), shown(77))
    assert not agree(shown(67, counted=False), shown(75, counted=False))


def test_wrong_arguments_are_errors(notebook):
    assert execute.find(["9"]) == [notebook]
    assert execute.parse_parameters(["a=1e-3", "b=false", "c=x.csv"]) == {
        "a": 0.001,
        "b": False,
        "c": "x.csv",
    }
    for folder in ("2024_01", "1.10", "0x10", "1e3", "1,2"):
        assert execute.parse_parameters([f"output={folder}"]) == {"output": folder}
    with pytest.raises(tl.InputError, match="There are: 09_trial"):
        execute.find(["7"])
    with pytest.raises(tl.InputError, match="profile='fast' is unknown"):
        Report("trial", "fast", 0)
