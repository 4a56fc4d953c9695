"""An answer that fails its check is sought again, in the units that it has shown."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from thesis_lib._engine.chance.run import Run
from thesis_lib._engine.chance.scaled_model import Model
from thesis_lib._engine.chance.verification import Verdict, on_decision, verdict_on
from thesis_lib.errors import SolverError

_MOST_REPAIRS = 3
_UNCONFIRMED = "The decision is feasible, but solves in other units did not confirm that it is optimal."
_CLAIMS = ("optimal", "infeasible", "unbounded")


def verified(run: Run, solve: Callable[[Run], None]) -> Run:
    """The run whose answer stands, or else the best one with the status "inaccurate" and the cause."""
    tries = [(run, _verdict(run))]
    while len(tries) <= _MOST_REPAIRS and not _is_settled(tries):
        run, verdict = tries[-1]
        model = run.model.rescaled(verdict.seen, literally=len(tries) > 1)
        if _has_same_units(model, run.model):
            model = run.model.rescaled(verdict.seen, literally=True)
        if _has_same_units(model, run.model) and len(tries) > 1:
            break
        again = Run(run.statement, model, replace(run.options, checkpoint=None), run.clock)
        again.carry_out(solve)
        tries.append((again, _verdict(again)))
    run, verdict = min(reversed(tries), key=lambda pair: _rank(*pair))
    if run.error and run.path.z is None:
        raise tries[0][0].error or run.error
    is_confirmed = _agree(tries) or verdict.is_nil or run.path.status == "infeasible"
    if verdict.fault or (verdict.is_doubtful and not is_confirmed):
        feasible = [pair for pair in tries if pair[0].path.z is not None and not pair[1].is_infeasible]
        run, verdict = min(feasible or [(run, verdict)], key=lambda pair: _cost(*pair))
        verdict = replace(verdict, fault=verdict.fault or _UNCONFIRMED)
    _conclude(run, verdict)
    return run


def _cost(run: Run, verdict: Verdict) -> float:
    if run.path.z is None:
        return np.inf
    value = run.model.objective(run.path.z) if np.isnan(verdict.objective) else verdict.objective
    return run.statement.sign * value


def _has_same_units(model: Model, other: Model) -> bool:
    return np.array_equal(model.column_scales, other.column_scales) and model.cost_scale == other.cost_scale


def _verdict(run: Run) -> Verdict:
    path = run.path
    if run.error:
        checked = Verdict(seen=run.pool.latest) if path.z is None else on_decision(run, path.z)
        return replace(checked, fault=checked.fault or str(run.error))
    if path.status not in ("infeasible", "unbounded"):
        return verdict_on(run)
    with run.clock.running():
        try:
            return verdict_on(run)
        except SolverError as error:
            return Verdict(f'The status "{path.status}" could not be checked. {error}')
    path.note(f"The problem seems {path.status}, but the check of that was cut short.")
    path.status = run.clock.stopped_by or path.status
    return Verdict()


def _is_settled(tries: list[tuple[Run, Verdict]]) -> bool:
    run, verdict = tries[-1]
    return bool(run.clock.stopped_by) or not (verdict.fault or (verdict.is_doubtful and not _agree(tries)))


def _agree(tries: list[tuple[Run, Verdict]]) -> bool:
    """Whether the last two runs, in different units, have passed their checks with the same answer."""
    if len(tries) < 2 or any(verdict.fault for _, verdict in tries[-2:]):
        return False
    (before, _), (after, verdict) = tries[-2:]
    if verdict.is_nil:
        return True
    if before.path.z is None or after.path.z is None:
        return before.path.status == after.path.status
    size = abs(after.model.cost_scale) * (np.abs(after.model.cost) @ np.abs(after.path.z))
    difference = before.model.objective(before.path.z) - after.model.objective(after.path.z)
    return bool(abs(difference) <= 1e-6 * size)


def _rank(run: Run, verdict: Verdict) -> int:
    """The lower the better. A checked decision disproves "infeasible", so that claim comes after it."""
    if run.path.status in _CLAIMS and not verdict.fault:
        return 2 if run.path.status == "infeasible" else int(verdict.is_doubtful)
    if run.path.z is not None:
        return 4 if verdict.is_infeasible else 3
    return 6 if run.error else 5


def _conclude(run: Run, verdict: Verdict) -> None:
    path = run.path
    if verdict.fault:
        path.status, path.bound = run.clock.stopped_by or "inaccurate", -np.inf
        path.note(verdict.fault)
    path.max_violation, path.objective, path.missed = verdict.violation, verdict.objective, verdict.missed
    if verdict.z is not None:
        path.steps[-1] = replace(path.steps[-1], z=verdict.z)
    discarded = run.discarded()  # The other removed scenarios hold, and are put back.
    path.put_back = sorted(set(path.removed) - set(discarded))
    path.removed = discarded
