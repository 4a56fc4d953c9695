"""The claims of a method, held against the user's own expressions, and the repair of those that fail.

    "optimal"      The decision meets the constraints and the kept scenarios, and has the stated objective.
    "unbounded"    A point does so, and keeps doing so along a ray on which the objective improves.
    "infeasible"   No shift of the pooled rows by less than a solver's accuracy makes them feasible.

The kept scenarios are also judged by each row's spread over the scenarios. A miss that is not negligible
against it breaks the premise of a certificate, and a coarse one is a fault.

A solver is accurate only near the units that it was given, so a solution far from them raises a doubt.
An answer that fails its check is sought again, in the units that it has shown.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from thesis_lib._engine.chance.relaxations import solve_program
from thesis_lib._engine.chance.run import Run
from thesis_lib._engine.chance.scaled_model import ScaledModel
from thesis_lib._engine.chance.slacks import EvaluatedSlacks
from thesis_lib._engine.chance.statement import BlackBox
from thesis_lib._engine.model.catalog import shown
from thesis_lib._engine.model.cone_programs import least_shift
from thesis_lib._engine.model.expressions import evaluate
from thesis_lib._engine.model.units.scaling import Units
from thesis_lib._engine.model.units.sizes import Sizes
from thesis_lib._engine.model.verifying import TOLERANCE, Solution, Violation
from thesis_lib._engine.solvers.cones import Array, is_polyhedral
from thesis_lib.errors import SolverError

_FAR = 1e3  # From its unit, for a variable or the objective.
_NEGLIGIBLE, _COARSE = 1e-4, 1e-2  # Shares of a row's spread.
_FEW = 64  # Scenarios that show the sizes of the rows.
_CHUNK = 500_000  # Numbers in the scenarios that are evaluated at once.

_MOST_REPAIRS = 3
_UNCONFIRMED = "The decision is feasible, but solves in other units did not confirm that it is optimal."
_CLAIMS = ("optimal", "infeasible", "unbounded")


@dataclass(frozen=True)
class AnswerCheck:
    fault: str = ""  # Why the claim does not hold.
    is_doubtful: bool = False  # It may hold, but the units were off.
    is_nil: bool = False  # The objective has no size to learn: it is zero but for its constant.
    is_infeasible: bool = False  # The decision is.
    seen: Array | None = None  # A point that shows better units.
    violation: float = np.nan  # The largest, in the user's units.
    z: Array | None = None  # The decision, with its integers rounded and within its own bounds.
    objective: float = np.nan  # By the user's expression, where that differs from the model's.
    missed: int = 0  # The kept scenarios that the decision violates by more than a certificate allows.


def check_answer(run: Run) -> AnswerCheck:
    """The two certificates take solves, and may raise as a method does."""
    if run.path.status == "unbounded":
        return _on_ray(run)
    if run.path.status == "infeasible":
        return _on_infeasibility(run)
    return AnswerCheck() if run.path.z is None else check_decision(run, run.path.z)


def check_decision(run: Run, z: Array) -> AnswerCheck:
    model, statement = run.model, run.statement
    solution, violation = _judged(run, z, run.path.removed)
    terms = float(np.abs(model.cost) @ np.abs(z))
    stated, value = model.objective(z), solution.values(statement.objective.expr).item()
    slack = abs(model.cost_scale) * (terms + 1e-3) + 1e-9 * abs(model.offset)
    tidied = np.append(solution.x / model.column_scales[: len(solution.x)], z[len(solution.x) :])
    missed, coarse = _misses(run, tidied, violation.largest)
    fault = _described(violation) or coarse

    def may_be(level: float) -> bool:
        """Whether the objective is at this level, within the tolerance of a constraint."""
        return (
            solution.violation(cp.Problem(cp.Minimize(0), [statement.objective.expr == level])).broken is None
        )

    if not (fault or abs(value - stated) <= TOLERANCE * slack or may_be(stated)):
        fault = f"The objective is {value:.9g} at the decision, where the solver has {stated:.9g}."
    is_small = 0 < terms < 0.1 / _FAR
    is_far = np.abs(z).max() > _FAR or 0 < np.abs(z).max() < 1 / _FAR
    return AnswerCheck(
        fault=fault,
        is_doubtful=bool(is_far or is_small),
        is_nil=bool(is_small and may_be(model.offset)),
        is_infeasible=violation.broken is not None,
        seen=z,
        violation=violation.largest,
        z=tidied,
        missed=missed,
        objective=value if 1e-8 * slack < abs(value - stated) < np.inf else np.nan,
    )


def _misses(run: Run, z: Array, largest: float) -> tuple[int, str]:
    """How many kept scenarios z violates by more than a certificate allows, and the fault if it is one.

    `largest` is its largest violation in the user's units, which mostly saves a scan of all scenarios.
    """
    if run.options.method == "cvar" or run.options.is_candidate:  # Other checks judge these.
        return 0, ""
    if largest <= TOLERANCE * run.slacks.scan(z, _FEW).sizes.min():
        return 0, ""
    scan = run.slacks.scan(z, run.slacks.count)
    slacks = scan.slacks
    slacks[run.path.removed] = -np.inf
    slacks[slacks == np.inf] = 0.0  # On the edge of a domain, which the user's expressions have judged.
    worst, spreads = slacks.max(axis=0), scan.spreads / scan.sizes
    negligible = np.maximum(_NEGLIGIBLE * spreads, TOLERANCE)
    missed = int((slacks > negligible).any(axis=1).sum())
    is_coarse = (spreads > 0) & (worst > np.maximum(_COARSE * spreads, 10 * max(run.delta, TOLERANCE)))
    if not is_coarse.any():
        return missed, ""
    row = int(is_coarse.argmax())
    return missed, (
        f"The decision misses a kept scenario by {worst[row] * scan.sizes[row]:.3g}, where the scenarios "
        f"differ by about {scan.spreads[row]:.3g}. If the data have a large common offset, subtract it."
    )


def _on_ray(run: Run) -> AnswerCheck:
    model, removed = run.model, run.path.removed
    start, ray = run.feasible_point, run.ray
    if start is None:
        found = run.new_pool(run.statement, model.without_objective()).solve(removed)
        start = found.z if found.status == "optimal" else None
    if ray is None:
        ray = run.pool.solve(removed).ray
    if start is None or ray is None or not ray.any():
        return AnswerCheck("The solver calls the problem unbounded, but shows no point and ray to prove it.")
    ray = ray[: len(start)] / np.abs(ray).max()
    ray[np.abs(ray) < (1e-12 if run.engine in ("HiGHS", "compiled simplex") else 1e-7)] = 0.0
    values = []
    for length in (0.0, 1e3, 1e6, 1e10, 1e15, 1e30):
        z = start + length * ray
        solution, violation = _judged(run, z, removed, is_relaxed=length > 0)
        if violation.broken is not None:
            return AnswerCheck(f"The solver's ray of improvement ends. {_described(violation)}", seen=z)
        values.append(run.statement.sign * solution.values(run.statement.objective.expr).item())
    if values[-1] < values[0] - 1e15 * abs(model.cost_scale):
        return AnswerCheck()
    return AnswerCheck(
        "The objective does not improve for ever along the solver's ray.", seen=start + 1e6 * ray
    )


def _on_infeasibility(run: Run) -> AnswerCheck:
    """That all scenarios cannot hold. Whether some removal would help is for the message to say."""
    model = run.model.without_objective()
    pool = run.new_pool(run.statement, model)
    found = pool.solve()
    if found.status == "optimal":
        return AnswerCheck(
            "The solver calls the problem infeasible, but finds a point without the objective.", seen=found.z
        )
    program = model.program(pool.relaxation.cuts)[0]
    least = solve_program(least_shift(program), time_limit=run.time_left(), interior=True)
    run.time_left()
    if least.status == "infeasible" or model.is_integer:  # The equations clash, or a search has proven it.
        return AnswerCheck()
    z = least.z[: len(model.cost)] if least.status == "optimal" else least.ray
    seen = None if z is None else z[: len(model.cost)]
    if least.status != "optimal" or least.value < 1e-8:
        return AnswerCheck(
            "The solver calls the problem infeasible, but has no certificate of that.", seen=seen
        )
    is_far = not is_polyhedral(program.cones) and np.abs(least.z).max() > _FAR
    return AnswerCheck(is_doubtful=bool(is_far), seen=seen)


def _judged(run: Run, z: Array, removed: list[int], is_relaxed: bool = False) -> tuple[Solution, Violation]:
    model, statement, layout = run.model, run.statement, run.model.layout
    scales = model.column_scales[: layout.size]
    units = Units(scales, 1.0, Sizes(scales, 1.0), layout.integer & (not is_relaxed))
    solution = Solution(layout, units, {}, model.decision(z))
    base = cp.Problem(statement.objective, [*statement.constraints, *statement.definitions])
    violation = solution.violation(base)
    if run.options.method == "cvar":
        return solution, violation | _of_tail(run, solution.x)
    is_kept = np.ones(statement.count, bool)
    is_kept[removed] = False
    for number, row in enumerate(statement.rows):
        applies = is_kept
        if statement.scenario_groups is not None:
            applies = is_kept & (statement.scenario_groups == statement.row_groups[number])
        violation |= _of_row(run, row, applies, units, solution.x)
    return solution, violation


def _of_row(
    run: Run, row: cp.Expression | BlackBox, applies: np.ndarray, units: Units, x: Array
) -> Violation:
    layout, scenarios = run.model.layout, run.statement.scenarios
    if isinstance(row, BlackBox) or run.delta > TOLERANCE / 10:  # The tolerance is the method's own.
        scan = EvaluatedSlacks(layout, units.columns, [row], scenarios).scan(x / units.columns)
        slacks = scan.slacks[applies]
        is_broken = slacks.max(initial=0.0) > max(10 * run.delta, TOLERANCE)
        return Violation(float((slacks * scan.sizes).max(initial=0.0)), row if is_broken else None)
    length = max(_CHUNK // (row.size + sum(data[0].size for data in scenarios.values())), 1)
    values, is_suspect = layout.unpack(x), applies.copy()
    for start in range(0, len(applies), length):
        chunk = {parameter: data[start : start + length] for parameter, data in scenarios.items()}
        holds = (evaluate(row, chunk, values).reshape(-1, row.size) <= 0).all(axis=1)
        is_suspect[start : start + length] &= ~holds
    suspects, found = np.flatnonzero(is_suspect), Violation()
    for start in range(0, len(suspects), length):
        chunk = {parameter: data[suspects[start : start + length]] for parameter, data in scenarios.items()}
        found |= Solution(layout, units, chunk, x).violation(cp.Problem(cp.Minimize(0), [row <= 0]))
    return found


def _of_tail(run: Run, x: Array) -> Violation:
    """Of the constraint (4.5.11): the mean of the worst share epsilon of the largest rows."""
    statement, model = run.statement, run.model
    assert run.options.epsilon is not None
    scales = model.column_scales[: len(x)]
    scan = EvaluatedSlacks(model.layout, scales, statement.rows, statement.scenarios).scan(x / scales)
    values = scan.slacks * scan.sizes
    worst = np.argsort(-values.max(axis=1), kind="stable")
    mass = run.options.epsilon * statement.count
    shares = np.clip(mass - np.arange(int(np.ceil(mass))), 0, 1) / mass
    tail = values[worst[: len(shares)]]
    excess, size = shares @ tail.max(axis=1), shares @ scan.sizes[tail.argmax(axis=1)]
    return Violation(
        max(float(excess), 0.0), "the CVaR constraint" if excess > 10 * TOLERANCE * size else None
    )


def _described(violation: Violation) -> str:
    if violation.broken is None:
        return ""
    broken = violation.broken
    name = (
        broken if isinstance(broken, str) else "a BlackBox" if isinstance(broken, BlackBox) else shown(broken)
    )
    return f"The decision violates {name}; the largest violation is {violation.largest:.3g}."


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
