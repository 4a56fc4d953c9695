"""What papermill's command line does to a notebook's parameters is reported where its user looks."""

import subprocess
import sys

import nbformat


def test_text_that_became_a_number_draws_a_warning(tmp_path):
    cells = [
        nbformat.v4.new_code_cell('seed = 0\noutput = ""\nunit = "t"', metadata={"tags": ["parameters"]}),
        nbformat.v4.new_code_cell(
            'from thesis_lib.report import Report\nReport("a", "quick", seed, output=output)'
        ),
    ]
    nbformat.write(nbformat.v4.new_notebook(cells=cells), tmp_path / "a.ipynb")
    options = "a.ipynb b.ipynb -k python3 -l python -p output 2024_01 -p seed 1 -r unit 007"
    run = subprocess.run(
        [sys.executable, "-m", "papermill", *options.split()], cwd=tmp_path, capture_output=True
    )
    assert run.returncode == 0
    assert b"output came as the number 202401" in run.stderr and run.stderr.count(b"came as the number") == 1
