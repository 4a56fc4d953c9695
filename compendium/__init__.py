"""Executes the notebooks and renders the report. The Makefile calls it; it is not part of the library."""

from pathlib import Path

ROOT = Path(__file__).parents[1]
NOTEBOOKS = ROOT / "notebooks"
