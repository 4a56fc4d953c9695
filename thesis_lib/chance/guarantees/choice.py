"""Which certificate a solve gets. The choice reads S, epsilon, beta and the model, but never the data."""

from thesis_lib.chance.guarantees.formulas import sample_size
from thesis_lib.chance.guarantees.hold_out import HoldOut, best_split, fewest_scenarios
from thesis_lib.chance.guarantees.theorem import Sample, most_covered
from thesis_lib.chance.statement import Statement
from thesis_lib.errors import InputError

CERTIFICATES = (None, "theorem", "hold_out")
# The theorem's decision is made from the whole sample, which is worth a little of the risk budget.
_HOLD_OUT_DISCOUNT = 0.95


def theorem_obstacle(statement: Statement, *, removes: bool) -> str:
    """The assumption of Theorem 4.2.12 that the model breaks, or "" if it meets them all."""
    if statement.probabilities is not None:
        return "with probabilities, the scenarios are the distribution itself and not a sample of it."
    if statement.is_integer:
        needs = "a convex model, and this one has integer variables"
    elif statement.has_random_objective:
        needs = "an objective that does not depend on the sample"
    elif removes and len(statement.groups) > 1:
        needs = "whole scenarios to be removed, which groups and random `constraints` rule out"
    else:
        return ""
    return f"Theorem 4.2.12 needs {needs}. solve('auto', epsilon=...) certifies such a model by hold-out."


def certificate_for(
    statement: Statement, epsilons: dict[str, float], beta: float, wanted: str | None
) -> Sample | HoldOut:
    """The certificate that is expected to spend more of epsilon, unless one is `wanted`."""
    size, epsilon = statement.count, min(epsilons.values())
    obstacle, rank = theorem_obstacle(statement, removes=True), statement.without_objective().support_rank()
    if obstacle and wanted == "theorem":
        raise InputError(f"certificate='theorem' is not available: {obstacle}")
    robust = any(group.is_robust for group in statement.groups)
    spent: dict[float, Sample | HoldOut] = {}
    needed = []
    if wanted != "theorem":
        needed.append(fewest_scenarios(epsilon, beta, robust))
        if split := best_split(size, epsilons, beta, rank, robust):
            spent[_HOLD_OUT_DISCOUNT * split.allowed.min() / split.tests] = split
    if wanted != "hold_out" and not obstacle:
        needed.append(sample_size(epsilon, beta, rank))
        if (k := most_covered(size, epsilon, beta, rank)) >= 0:
            # Between one and `rank` scenarios support the solution, and each adds 1 / S to its risk.
            spent[(k + (1 + rank) / 2) / size] = Sample(size, rank, k, epsilon, beta, is_rank=True)
    if not spent:
        raise InputError(
            f"{size:,} scenarios cannot certify epsilon={epsilon:g} at beta={beta:g}. Bring at least "
            f"{min(needed):,}, and several times that to use most of epsilon; or raise epsilon or beta."
        )
    return spent[max(spent)]
