"""Step 6 of a solve, for every method: from a run's path to the user's Variables and a `ChanceResult`."""

from dataclasses import replace

import numpy as np
import pandas as pd

from thesis_lib._engine.model.variables import Layout
from thesis_lib.chance.guarantees.rank import support_rank
from thesis_lib.chance.guarantees.theorem import Sample
from thesis_lib.chance.path import Step
from thesis_lib.chance.result import ChanceResult
from thesis_lib.chance.run import Run


def report(run: Run, method: str) -> ChanceResult:
    model, path, layout = run.model, run.path, run.model.layout
    steps = path.steps or [Step.without_solution(-1, 0.0)]
    points = np.array([np.full(len(model.cost), np.nan) if step.z is None else step.z for step in steps])
    objectives = model.cost_scale * (points @ model.cost) + model.offset
    if not np.isnan(path.objective):
        objectives[-1] = path.objective
    infinite = {"infeasible": np.inf, "unbounded": -np.inf}.get(path.status)
    layout.assign(None if path.z is None else model.decision(path.z))
    # The last column stands for the entries of a Variable that are always zero.
    decisions = np.pad((points * model.column_scales)[:, : layout.size], [(0, 0), (0, 1)])
    names = _unique_names(layout)
    ever_removed = [*path.put_back, *(step.scenario for step in steps[1:])]
    if run.options.has_client:
        path.note("This method ran on local threads, not on the Dask cluster.")
    trade_off = {
        "removals": np.arange(len(steps)) if len(steps) > 1 else [len(path.removed) + len(path.put_back)],
        "scenario": [step.scenario for step in steps],
        "objective": objectives,
        "violation": [step.violation for step in steps],
        "seconds": [step.seconds for step in steps],
    }
    return ChanceResult(
        status=path.status,
        objective=float(objectives[-1] if infinite is None else infinite * np.sign(model.cost_scale)),
        bound=float(_bound_of(run, objectives[-1])),
        max_violation=path.max_violation,
        discarded=np.array(path.removed, np.intp),
        put_back=np.setdiff1d(ever_removed, path.removed).astype(np.intp),
        support=np.sort(steps[-1].support),
        trade_off=pd.DataFrame(trade_off),
        method=method,
        engine=run.engine,
        iterations=run.pool.iterations,
        seconds=run.clock.seconds,
        message=path.message,
        _decisions={names[v.id]: decisions[:, layout.columns(v)] for v in layout.variables},
        _names=names,
        _sample=replace(_sample_of(run), withheld=_unmet_premise(run)),
    )


def _bound_of(run: Run, objective: float) -> float:
    """In the user's units. Without removals there is no choice, and the answer is its own bound."""
    model, path = run.model, run.path
    bound = path.bound
    if run.options.method == "cvar":
        return np.nan
    if not run.options.removals and path.status in ("optimal", "infeasible"):
        bound = np.inf
    if path.z is not None and bound >= model.cost @ path.z:
        return objective
    bound = model.cost_scale * bound + model.offset
    return objective if (bound - objective) * model.cost_scale > 0 else bound


def _sample_of(run: Run) -> Sample:
    """The support rank is read from the compiled model, unless it has already set the removals."""
    sample = run.options.sample
    if not sample.is_rank or sample.epsilon or sample.obstacle or run.options.is_candidate:
        return sample
    return replace(sample, variables=support_rank(run.statement, run.model))


def _unmet_premise(run: Run) -> str:
    """Every statement about the risk takes it that the kept scenarios hold."""
    if not run.path.missed:
        return ""
    is_own = run.options.delta is not None
    return (
        f"the solution violates {run.path.missed:,} of the scenarios that were kept, by up to "
        f"{run.path.max_violation:.3g}. "
        + ("Give a smaller delta." if is_own else "If the data have a large common offset, subtract it.")
    )


def _unique_names(layout: Layout) -> dict[int, str]:
    names: dict[int, str] = {}
    for variable in layout.variables:
        is_taken = variable.name() in names.values()
        names[variable.id] = f"{variable.name()}#{len(names)}" if is_taken else variable.name()
    return names
