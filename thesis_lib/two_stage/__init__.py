"""Two-stage convex stochastic programs (chapters 1 to 3 of the thesis)."""

from thesis_lib.algorithms.protocols import RecourseOracle, RecourseValues
from thesis_lib.two_stage.estimation import SamplingResult
from thesis_lib.two_stage.outcomes import Outcomes
from thesis_lib.two_stage.problem import TwoStageProblem
from thesis_lib.two_stage.reactions import Reactions
from thesis_lib.two_stage.result import TwoStageResult
from thesis_lib.two_stage.risk import cvar, expected, worst_case
from thesis_lib.two_stage.steps import Cut, Step

__all__ = [
    "Cut",
    "Outcomes",
    "Reactions",
    "RecourseOracle",
    "RecourseValues",
    "SamplingResult",
    "Step",
    "TwoStageProblem",
    "TwoStageResult",
    "cvar",
    "expected",
    "worst_case",
]
