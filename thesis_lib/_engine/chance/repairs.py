"""An answer that fails its check is sought again, in the units that it has shown."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from thesis_lib._engine.chance.run import Run
from thesis_lib._engine.chance.scaled_model import ScaledModel
from thesis_lib._engine.chance.verification import AnswerCheck, check_answer, check_decision
from thesis_lib.errors import SolverError

_MOST_REPAIRS = 3
_UNCONFIRMED = "The decision is feasible, but solves in other units did not confirm that it is optimal."
_CLAIMS = ("optimal", "infeasible", "unbounded")


def verified(run: Run, solve: Callable[[Run], None]) -> Run:
    """The run whose answer stands, or else the best one with the status "inaccurate" and the cause."""
    tries = [(run, _check(run))]
    while len(tries) <= _MOST_REPAIRS and not _is_final(tries):
        run, check = tries[-1]
        model = run.model.rescaled(check.seen, literally=len(tries) > 1)
        if _has_same_units(model, run.model):
            model = run.model.rescaled(check.seen, literally=True)
        if _has_same_units(model, run.model) and len(tries) > 1:
            break
        again = Run(run.statement, model, replace(run.options, checkpoint=None), run.clock)
        again.carry_out(solve)
        tries.append((again, _check(again)))
    run, check = min(reversed(tries), key=lambda pair: _rank(*pair))
    if run.error and run.path.z is None:
        raise tries[0][0].error or run.error
    is_confirmed = _agree(tries) or check.is_nil or run.path.status == "infeasible"
    if check.fault or (check.is_doubtful and not is_confirmed):
        feasible = [pair for pair in tries if pair[0].path.z is not None and not pair[1].is_infeasible]
        run, check = min(feasible or [(run, check)], key=lambda pair: _cost(*pair))
        check = replace(check, fault=check.fault or _UNCONFIRMED)
    _conclude(run, check)
    return run


def _cost(run: Run, check: AnswerCheck) -> float:
    if run.path.z is None:
        return np.inf
    value = run.model.objective(run.path.z) if np.isnan(check.objective) else check.objective
    return run.statement.sign * value


def _has_same_units(model: ScaledModel, other: ScaledModel) -> bool:
    return np.array_equal(model.column_scales, other.column_scales) and model.cost_scale == other.cost_scale


def _check(run: Run) -> AnswerCheck:
    path = run.path
    if run.error:
        checked = AnswerCheck(seen=run.pool.latest) if path.z is None else check_decision(run, path.z)
        return replace(checked, fault=checked.fault or str(run.error))
    if path.status not in ("infeasible", "unbounded"):
        return check_answer(run)
    with run.clock.running():
        try:
            return check_answer(run)
        except SolverError as error:
            return AnswerCheck(f'The status "{path.status}" could not be checked. {error}')
    path.note(f"The problem seems {path.status}, but the check of that was cut short.")
    path.status = run.clock.stopped_by or path.status
    return AnswerCheck()


def _is_final(tries: list[tuple[Run, AnswerCheck]]) -> bool:
    run, check = tries[-1]
    return bool(run.clock.stopped_by) or not (check.fault or (check.is_doubtful and not _agree(tries)))


def _agree(tries: list[tuple[Run, AnswerCheck]]) -> bool:
    """Whether the last two runs, in different units, have passed their checks with the same answer."""
    if len(tries) < 2 or any(check.fault for _, check in tries[-2:]):
        return False
    (before, _), (after, check) = tries[-2:]
    if check.is_nil:
        return True
    if before.path.z is None or after.path.z is None:
        return before.path.status == after.path.status
    size = abs(after.model.cost_scale) * (np.abs(after.model.cost) @ np.abs(after.path.z))
    difference = before.model.objective(before.path.z) - after.model.objective(after.path.z)
    return bool(abs(difference) <= 1e-6 * size)


def _rank(run: Run, check: AnswerCheck) -> int:
    """The lower the better. A checked decision disproves "infeasible", so that claim comes after it."""
    if run.path.status in _CLAIMS and not check.fault:
        return 2 if run.path.status == "infeasible" else int(check.is_doubtful)
    if run.path.z is not None:
        return 4 if check.is_infeasible else 3
    return 6 if run.error else 5


def _conclude(run: Run, check: AnswerCheck) -> None:
    path = run.path
    if check.fault:
        path.status, path.bound = run.clock.stopped_by or "inaccurate", -np.inf
        path.note(check.fault)
    path.max_violation, path.objective, path.missed = check.violation, check.objective, check.missed
    if check.z is not None:
        path.steps[-1] = replace(path.steps[-1], z=check.z)
    discarded = run.discarded()  # The other removed scenarios hold, and are put back.
    path.put_back = sorted(set(path.removed) - set(discarded))
    path.removed = discarded
