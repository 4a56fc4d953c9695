"""Pool & Discard as the thesis has it (Kůdela 2019, section 4.3): pooling, then greedy removal."""

from functools import partial

from thesis_lib.chance.best.proof import Proof
from thesis_lib.chance.discarding import Rule, discard
from thesis_lib.chance.feasibility import first_solution
from thesis_lib.chance.rules.greedy import Greedy
from thesis_lib.chance.run import Run


def pool_and_discard(run: Run) -> None:
    incumbent = first_solution(run, greedily=True)
    if run.path.status == "infeasible" and run.options.removals:
        incumbent = Proof(run).find_any()
    if incumbent is not None:
        discard(run, incumbent, run.budget, _rule_of(run))
        if run.options.counts_violated:
            _replace_those_put_back(run)
    if run.options.is_exact and run.options.removals:
        Proof(run).close_gap()


def _rule_of(run: Run) -> Rule:
    return Greedy(persistent=True) if run.options.rule is None else partial(run.options.rule, run)


def _replace_those_put_back(run: Run) -> None:
    """A k from Theorem 4.2.12 counts violated scenarios, so others take the places of those that hold."""
    path = run.path
    while path.status == "optimal" and len(violated := run.discarded()) < len(path.removed):
        path.removed = violated
        before = run.pool.solve(violated)
        discard(run, before, run.budget, _rule_of(run))
        gain = 0.0 if path.z is None else before.value - float(run.model.cost @ path.z)
        if len(run.discarded()) <= len(violated) and gain <= 1e-8 * max(abs(before.value), 1e-3):
            return
