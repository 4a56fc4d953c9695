"""Clarabel, called directly on a `ConeProgram`.

A solve that ends without a clear status is repeated with other settings and with the objective rescaled.
Clarabel releases the interpreter lock while it solves, so threads may each run their own. It keeps the lock
while it sets a program up, and no limit can end that step.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from threading import Event
from typing import Any, Literal

import clarabel
import numpy as np
import scipy.sparse as sp

from thesis_lib._base.background import BackgroundSolve
from thesis_lib._base.clock import Clock, Stopped
from thesis_lib._engine.solvers.cones import Array, Cone, ConeProgram, matrix_order

Status = Literal["optimal", "infeasible", "unbounded", "time_limit", "inaccurate", "failed"]

_STATUSES: dict[str, Status] = {
    "Solved": "optimal",
    "PrimalInfeasible": "infeasible",
    "DualInfeasible": "unbounded",
    "AlmostSolved": "inaccurate",
    "MaxTime": "time_limit",
    "CallbackTerminated": "time_limit",
}

_BRIEF = 5000  # With so few entries, a solve is over before Ctrl-C could be missed.

# Each attempt: the size to which the largest cost is scaled (None: as given), and changed settings.
_ATTEMPTS: tuple[tuple[float | None, dict[str, Any]], ...] = (
    (None, {}),
    # With many exponential cones, Clarabel gives up its primal-dual scaling too early.
    (None, {"min_switch_step_length": 1e-3, "max_iter": 600}),
    (100.0, {"max_step_fraction": 0.8, "equilibrate_enable": False}),
    (None, {"max_step_fraction": 0.6, "min_switch_step_length": 0.01, "equilibrate_max_iter": 50}),
)


@dataclass(frozen=True)
class ConeSolution:
    """The end of a solve, with the slack s = b - Ax.

    "infeasible": z is a certificate, with A'z = 0 and b'z < 0.
    "unbounded": x is a ray of descent. It shows unboundedness only if the program is feasible.
    "inaccurate": no attempt met the tolerance. This is the closest, and `error` says how close.
    "failed": x and z mean nothing, and `detail` lists what Clarabel said at each attempt.
    """

    status: Status
    x: Array
    z: Array
    s: Array
    objective: float
    dual_objective: float
    error: float
    detail: str

    def is_solved(self, tolerance: float) -> bool:
        """Whether this is an optimum, if need be with residuals as large as `tolerance`."""
        return self.status == "optimal" or (self.status == "inaccurate" and self.error <= tolerance)

    def is_final(self, tolerance: float) -> bool:
        """Whether another attempt has nothing to add."""
        return self.status not in ("inaccurate", "failed") or self.is_solved(tolerance)

    def bounds(self, program: ConeProgram) -> tuple[float, float]:
        """The dual and the primal objective, each moved outwards by what its residual is worth."""
        gradient = program.c + self.z @ program.A + (0.0 if program.P is None else program.P @ self.x)
        lower = self.dual_objective + min(float(gradient @ self.x), 0.0)
        upper = self.objective + max(float(self.z @ (program.A @ self.x + self.s - program.b)), 0.0)
        return min(lower, self.objective), max(upper, self.dual_objective)


def solve(
    program: ConeProgram,
    *,
    tolerance: float = 1e-8,
    time_limit: float | None = None,
    retry: bool = True,
    scale: float = 1.0,
    accept: float = 0.0,
    stop: Callable[[], bool] | None = None,
) -> ConeSolution:
    """Solve a program.

    `scale` multiplies the objective in the first attempt; results are in the original units. An inaccurate
    solution with an error up to `accept` is not retried. A program that may take long is solved in the
    background. Ctrl-C ends it, and so does `stop()`, as a time limit would.
    """
    deadline = time.monotonic() + (np.inf if time_limit is None else time_limit)
    attempts = _ATTEMPTS if retry else _ATTEMPTS[:1]
    run = partial(_best_attempt, program, attempts, tolerance, scale, accept, deadline)
    if program.A.nnz + sum(cone.size**2 for cone in program.cones if cone.kind == "psd") <= _BRIEF:
        return run(None)
    stopped = Event()
    background = BackgroundSolve(partial(run, stopped.is_set), stopped.set)
    outcome = background.outcome(lambda: time.monotonic() >= deadline or (stop is not None and stop()))
    return outcome or _without_solution(program, "time_limit", "abandoned")


def _without_solution(program: ConeProgram, status: Status, detail: str) -> ConeSolution:
    x, z = np.zeros(len(program.c)), np.zeros(len(program.b))
    return ConeSolution(status, x, z, z, np.inf, -np.inf, np.inf, detail)


def _best_attempt(
    program: ConeProgram,
    attempts: tuple[tuple[float | None, dict[str, Any]], ...],
    tolerance: float,
    scale: float,
    accept: float,
    deadline: float,
    stop: Callable[[], bool] | None,
) -> ConeSolution:
    largest = max(np.abs(program.c).max(initial=0), 0 if program.P is None else abs(program.P).max())
    results = []
    for size, changes in attempts:
        factor = size / largest if size and largest else scale
        seconds = max(deadline - time.monotonic(), 0.0)
        solver = _solver(program, factor, tolerance, largest, **changes, time_limit=seconds)
        if stop is not None:
            solver.set_termination_callback(lambda info: stop())
        try:
            result = _solution(solver.solve(), program.offset, factor)
        except BaseException as error:  # Clarabel's panics are of a class that cannot be imported.
            if type(error).__name__ != "PanicException":
                raise
            result = _without_solution(program, "failed", str(error))
        if result.is_final(accept):
            return result
        results.append(result)
    best = min(results, key=lambda result: (result.status == "failed", result.error))
    return replace(best, detail=", ".join(result.detail for result in results))


def solve_interruptibly(program: ConeProgram, clock: Clock, **options: Any) -> ConeSolution:
    """`solve_in_units` within the clock's limit, which raises `Stopped`."""
    outcome = solve_in_units(
        program, time_limit=clock.remaining, stop=lambda: clock.remaining == 0, **options
    )
    if outcome.status == "time_limit":
        raise Stopped("time_limit")
    return outcome


def solve_in_units(
    program: ConeProgram, *, unit: float | None = None, retry: bool = True, **options: Any
) -> ConeSolution:
    """`solve`, in units that bring the typical cost and the typical right-hand side near one.

    Clarabel balances the matrix but not these, and misjudges programs whose quantities run to millions or
    millionths.
    `unit` overrides the one for quantities.
    """
    unit = unit or _typical(program.b) / 10
    largest = np.abs(program.b).max(initial=0.0)
    if is_tiny := 1e-8 < largest < 1e-2:
        unit = largest
    if unit > 10 or is_tiny:
        P = None if program.P is None else program.P * unit
        rescaled = replace(program, b=program.b / unit, P=P, offset=program.offset / unit)
        outcome = solve(rescaled, retry=retry, scale=_cost_scale(rescaled), **options)
        if not retry or outcome.is_final(options.get("accept", 0.0)):
            objectives = {name: unit * getattr(outcome, name) for name in ("objective", "dual_objective")}
            return replace(outcome, x=unit * outcome.x, s=unit * outcome.s, **objectives)
    return solve(program, retry=retry, scale=_cost_scale(program), **options)


def _cost_scale(program: ConeProgram) -> float:
    typical = _typical(program.c if program.P is None else np.concatenate([program.c, program.P.data]))
    return 1.0 if 0.1 <= typical <= 10 else 1 / typical


def _typical(values: Array) -> float:
    """The median size of the entries that are more than rounding noise."""
    sizes = np.abs(values)
    return float(np.median(sizes[sizes > 1e-12 * sizes.max()])) if sizes.any() else 1.0


def _solver(program: ConeProgram, scale: float, tolerance: float, largest: float, **changes: Any) -> Any:
    """For the objective times `scale`. Before that, its largest number is `largest`."""
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1  # the callers run one solver per core
    settings.chordal_decomposition_enable = False  # its completed multipliers make poor cuts
    settings.tol_gap_rel = settings.tol_feas = tolerance
    settings.tol_gap_abs = tolerance * min(scale, 1.0)
    # A certificate must rule out solutions as large as the data.
    reach = max(np.abs(program.b).max(initial=1.0), scale * largest)
    settings.tol_infeas_rel = float(np.clip(1e-6 / reach, 1e-15, 1e-8))
    for name, value in changes.items():
        setattr(settings, name, value)
    n, cones = len(program.c), [_cone(cone) for cone in program.cones if cone.size]
    P = sp.csc_array((n, n)) if program.P is None else sp.triu(program.P * scale, format="csc")
    return clarabel.DefaultSolver(P, program.c * scale, program.A.tocsc(), program.b, cones, settings)


@lru_cache(maxsize=1024)
def _cone(cone: Cone) -> Any:
    match cone.kind:
        case "zero":
            return clarabel.ZeroConeT(cone.size)
        case "nonneg":
            return clarabel.NonnegativeConeT(cone.size)
        case "soc":
            return clarabel.SecondOrderConeT(cone.size)
        case "psd":
            return clarabel.PSDTriangleConeT(matrix_order(cone))
        case "exp":
            return clarabel.ExponentialConeT()
        case "power":
            return clarabel.PowerConeT(cone.powers[0])
        case "genpower":
            return clarabel.GenPowerConeT(list(cone.powers), 1)


def _solution(raw: Any, offset: float, scale: float) -> ConeSolution:
    detail = str(raw.status)
    primal, dual = raw.obj_val / scale, raw.obj_val_dual / scale
    error = max(raw.r_prim, raw.r_dual, abs(primal - dual) / max(1.0, abs(primal)))
    return ConeSolution(
        status=_STATUSES.get(detail, "failed"),
        x=np.array(raw.x),
        z=np.array(raw.z) / scale,
        s=np.array(raw.s),
        objective=primal + offset,
        dual_objective=dual + offset,
        error=error if np.isfinite(error) else np.inf,
        detail=detail,
    )
