"""A solve from its checked options to its verified answer, and the cost of a given decision."""

from contextlib import nullcontext
from dataclasses import replace

from thesis_lib._base import checks
from thesis_lib._base.clock import Clock, Stopped
from thesis_lib._base.threads import one_blas_thread
from thesis_lib._engine.model.program import Program
from thesis_lib._engine.model.units import pilot
from thesis_lib._engine.model.units.scaling import Units
from thesis_lib._engine.two_stage import methods
from thesis_lib._engine.two_stage.certify.findings import Finding
from thesis_lib._engine.two_stage.certify.repairs import Repairs, first_sizes
from thesis_lib._engine.two_stage.certify.verification import verify
from thesis_lib._engine.two_stage.checkpoint import checked_record
from thesis_lib._engine.two_stage.integer.preprocessing import costs_under_big_m, tighten_big_m
from thesis_lib._engine.two_stage.models.model import Model
from thesis_lib._engine.two_stage.search import Search, Stalled
from thesis_lib._engine.two_stage.settings import Settings
from thesis_lib.algorithms.protocols import Array
from thesis_lib.errors import InputError, SolverError

# After a limit or Ctrl-C the best decision is still checked, for so many seconds and a share of the limit.
GRACE, GRACE_SHARE = 0.4, 0.03


def solved(model: Model, settings: Settings) -> Search:
    """The answer in the user's units. A limit or Ctrl-C leaves the best so far."""
    answer = Search(settings, model.first_stage.sign)
    if settings.checkpoint is not None:
        answer.checkpoint = checked_record(model, settings)
    with answer.running(), one_blas_thread() if model.program.is_linear else nullcontext():
        solve_and_verify(model, answer)
    answer.notes += methods.ignored_options(model.program, answer)
    return answer


def solve_and_verify(model: Model, answer: Search) -> None:
    """Scale, choose, run and verify. If the answer fails a check, repair the cause and solve again."""
    checks.one_of("method", answer.settings.method, ("auto", *methods.METHODS))
    program = model.program.relaxed() if answer.settings.relax else model.program
    _refuse_nonlinear_integer_recourse(program)
    repairs = Repairs(program, answer)
    while True:
        search = answer.in_units(repairs.units, repairs.settings)
        finding = _attempt(model, program.in_units(repairs.units), search, repairs)
        if finding.fault is None or not repairs.mend(finding, search):
            return repairs.conclude(finding)


def _attempt(model: Model, scaled: Program, search: Search, repairs: Repairs) -> Finding:
    answer, finding = repairs.answer, Finding()
    try:
        try:
            scaled = tighten_big_m(scaled, methods.solve, search)
            methods.solve(scaled, search)
        except Stalled as stall:
            search.conclude("iteration_limit", str(stall))
        except SolverError as error:
            finding = Finding(fault=str(error), error=error)
        finding = verify(model, scaled, search, finding, repairs.earlier)
    except (Stopped, KeyboardInterrupt) as stop:
        if stop.args != ("iteration_limit",):
            search.clock = Clock(GRACE + (GRACE_SHARE * answer.clock.seconds if stop.args else 0.0))
        search.status = "optimal" if search.converged else None
        finding = verify(model, scaled, search, finding, repairs.earlier, is_quick=True)
        search.status = None if finding.fault else search.status
        raise
    finally:
        answer.take(scaled, search, keeps_bound=finding.keeps_bound)
    return finding


def scaled_near(program: Program, x: Array | None, clock: Clock, *, is_typical: bool = False) -> Program:
    """For work around a known decision. Nothing checks that work, so no limit is set aside."""
    sample = program.sample(is_typical=is_typical)
    sizes = first_sizes(program, sample, clock)
    sizes = sizes if x is None else pilot.near(sample, sizes, x)
    return program.in_units(Units.of(replace(sizes, may_set_aside=False), sample.integer))


def recourse_costs(program: Program, x: Array, search: Search) -> Array:
    """Q_k(x) for every scenario, in the user's units."""
    _refuse_nonlinear_integer_recourse(program)
    scaled = program if program.oracle is not None else scaled_near(program, x, search.clock)
    return scaled.units.cost * costs_under_big_m(scaled, x / scaled.units.columns[: len(x)], search)


def _refuse_nonlinear_integer_recourse(program: Program) -> None:
    if program.has_integer_recourse and not program.is_linear:
        raise InputError(
            "second_stage has integer Variables in a nonlinear model, which neither HiGHS nor Clarabel "
            "solves. Make both stages linear, or pass relax=True to drop the integrality."
        )
