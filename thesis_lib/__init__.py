"""Two-stage and chance-constrained convex programs, after J. Kůdela's thesis (2019)."""

from thesis_lib import chance, two_stage
from thesis_lib.chance import BlackBox, ChanceProblem, ChanceResult
from thesis_lib.errors import InputError, SolverError
from thesis_lib.formats import read_table
from thesis_lib.formats.saved_results import load_result
from thesis_lib.formats.smps import read_smps
from thesis_lib.two_stage import (
    Outcomes,
    Reactions,
    RecourseOracle,
    RecourseValues,
    SamplingResult,
    TwoStageProblem,
    TwoStageResult,
    cvar,
    expected,
    worst_case,
)

__all__ = [
    "BlackBox",
    "ChanceProblem",
    "ChanceResult",
    "InputError",
    "Outcomes",
    "Reactions",
    "RecourseOracle",
    "RecourseValues",
    "SamplingResult",
    "SolverError",
    "TwoStageProblem",
    "TwoStageResult",
    "chance",
    "cvar",
    "expected",
    "load_result",
    "read_smps",
    "read_table",
    "two_stage",
    "worst_case",
]
