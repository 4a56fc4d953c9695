"""Chance-constrained convex programs: Pool & Discard, its guarantees, and safe approximations."""

from thesis_lib._engine.chance.statement import BlackBox
from thesis_lib.chance import safe
from thesis_lib.chance.guarantees.formulas import (
    clopper_pearson,
    explicit_sample_size,
    most_discards,
    optimality_risk,
    risk_interval,
    sample_size,
)
from thesis_lib.chance.problem import ChanceProblem
from thesis_lib.chance.result import ChanceResult

__all__ = [
    "BlackBox",
    "ChanceProblem",
    "ChanceResult",
    "clopper_pearson",
    "explicit_sample_size",
    "most_discards",
    "optimality_risk",
    "risk_interval",
    "safe",
    "sample_size",
]
