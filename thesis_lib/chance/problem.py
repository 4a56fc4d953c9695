"""Chance-constrained convex programs, solved on a sample (Kůdela 2019, chapter 4).

minimize f(x)   subject to   x in X,   P(g(x, xi) <= 0) >= 1 - epsilon.                        (4.1.1)
"""

import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import fields, replace
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from thesis_lib._base import callbacks, checks
from thesis_lib._base.display import SEE_DIAGNOSIS, Summarized, abridged
from thesis_lib._base.labels import labels_of, naming_scenarios
from thesis_lib._base.scenario_data import checked_probabilities, in_scenario_order
from thesis_lib._base.stored import FilePath
from thesis_lib._engine.chance.answer import Answer
from thesis_lib._engine.chance.removal_path import is_of_version_1
from thesis_lib._engine.chance.solving import solved
from thesis_lib._engine.chance.statement import BlackBox, Statement
from thesis_lib._engine.chance.violations import Violations, recourse_obstacle
from thesis_lib._engine.model.duals import fill_in
from thesis_lib._engine.model.first_release import as_first_release
from thesis_lib._engine.model.restating import Auxiliary, completed
from thesis_lib._engine.model.variables import Layout
from thesis_lib.chance.arguments import Request, checked_request, ignored_options
from thesis_lib.chance.diagnosis import diagnosis
from thesis_lib.chance.guarantees.certification import HoldOut
from thesis_lib.chance.guarantees.hold_out import solve_by_hold_out
from thesis_lib.chance.inputs import checked_statement
from thesis_lib.chance.result import TIME_SERIES, ChanceResult, Estimate
from thesis_lib.chance.steps import ChanceStep
from thesis_lib.errors import InputError

_TIMES = ("datetime64", "datetime", "date", "period", "time", "timedelta64")
_WRITTEN_DATE = re.compile(r"\d{4}-\d\d(-\d\d|$)|\d\d?[./]\d\d?[./]\d{4}")


class ChanceProblem(Summarized):
    """A convex cvxpy model whose `chance_constraints` must hold jointly, in all or most scenarios.

    A Parameter is random when it is a key of `scenarios`, and the first axis of its array counts the
    scenarios. Other Parameters are read at each solve. The arrays are not copied, so leave them as they are.

    A random objective means its expectation, and a random member of `constraints` holds in every scenario.
    `chance_constraints` may be a dict of named groups, each joint within itself and with its own risk.
    `probabilities` makes the scenarios a known distribution in place of a sample. The Variables in `recourse`
    are chosen after the scenario is seen, at no cost: a scenario holds if some choice satisfies it.
    """

    _TITLE = "Chance-constrained problem"

    def __init__(
        self,
        objective: cp.Minimize | cp.Maximize,
        constraints: Sequence[cp.Constraint] = (),
        chance_constraints: Sequence[cp.Constraint | BlackBox] | Mapping[str, Sequence[cp.Constraint]] = (),
        scenarios: Mapping[cp.Parameter, Any] | None = None,
        probabilities: Any = None,
        recourse: Sequence[cp.Variable] = (),
    ) -> None:
        arguments = objective, constraints, chance_constraints, scenarios, probabilities, recourse
        self._statement = checked_statement(*arguments)
        self._last: ChanceResult | None = None
        self._variables = Layout(self._statement.variables)

    def solve(
        self,
        method: str = "pool_discard",
        *,
        discard: int | Mapping[str, int] | None = None,
        epsilon: float | Mapping[str, float] | None = None,
        beta: float | None = None,
        certificate: str | None = None,
        validation: Mapping[cp.Parameter, Any] | None = None,
        gap: float | None = None,
        delta: float | None = None,
        gamma: float = 1e-7,
        tuned: bool = True,
        workers: Any = None,
        time_limit: float | None = None,
        checkpoint: FilePath | None = None,
        progress: bool = True,
        callback: Callable[[ChanceStep], Any] | None = None,
        rule: Callable[[ChanceStep], Any] | None = None,
        solver: str | None = None,
        solver_options: Mapping[str, Any] | None = None,
    ) -> ChanceResult:
        """Solve, and fill in each `Variable.value` and the `dual_value` of each deterministic constraint.

        How many scenarios are removed:
            nothing given          none; every scenario holds.
            discard=k              k. With `validation`, each step's violation is recorded too.
            epsilon, beta          as many as can be certified with confidence 1 - beta; 1e-6 by default.
            epsilon, validation    as many as keep the violation on `validation` within epsilon.

        Groups take a dict of such numbers, or one for all. With `probabilities`, epsilon is the probability
        that may be removed. "auto" picks the certificate that spends most of epsilon; the other methods use
        Theorem 4.2.12 with all variables counted, or hold-out where the theorem fails. `certificate` asks
        for "theorem", with the support rank, or for "hold_out".

        method:
            "auto"           the best removal that a modest effort finds, with a bound. Recommended.
            "pool_discard"   pooling and greedy removal (section 4.3). The removal is a heuristic.
            "linearized"     the same on tangents of the constraints (section 4.3.3). It takes a BlackBox.
            "extensive"      all scenarios in one program (4.2.1).
            "big_m"          the best removal (4.2.7), for small samples.
            "cvar"           the CVaR approximation (4.5.11) at the level epsilon.

        "auto" reports in `result.bound` the best objective that any such removal could give. It narrows the
        gap with a modest effort, or while `time_limit` lasts. With `gap`, any method that removes scenarios
        goes on until the objective is proven to be within that share of the best.

        `delta` is the violation that is tolerated, relative to the size of a row: 1e-9, or 1e-7 for
        tangents, which approach a curved set slowly. The size is that of the row's terms, but at most 1,000
        times its spread over the scenarios. A scenario is tried for removal if its multiplier
        exceeds `gamma` times the largest; a smaller gamma can only add trials. `tuned=False` runs the
        algorithm as printed, one row and one full scan at a time. `workers` is the number of threads, by
        default all cores; a removal is too short to send to a Dask client, so one is left unused. With a
        `checkpoint` file, the same call continues a solve that was stopped or killed.

        `solver` names any solver that cvxpy has installed, and `solver_options` are the keyword arguments
        that cvxpy passes to it. It gets the program of "extensive", or the integer programs of "big_m".

        `callback(step)` is called after each iteration of pooling and each removal. If it returns True, the
        solve ends with the status "interrupted". `rule(step)` returns the scenario to remove next, in place
        of the greedy choice, which is `min(step.support, key=step.objective_without)` for a minimization.
        A step also has `objective`, `value(variable)`, `multipliers`, `pool` and `removed`.
        """
        given = {name: value for name, value in locals().items() if name not in ("self", "method")}
        labels, is_old = labels_of(self._statement.scenarios), is_of_version_1(checkpoint)
        with (
            callbacks.UsersErrors(),
            naming_scenarios(labels),
            as_first_release() if is_old else nullcontext(),
        ):
            statement = checked_statement(*self._statement.arguments) if is_old else self._statement
            result = _solve(statement, method, given)
        self._last = result if labels is None else result._labelled(labels)
        return self._last

    def diagnose(self, *, progress: bool = True) -> pd.DataFrame:
        """Why the problem is infeasible with all its scenarios, or unbounded, as a table under a sentence.

        It names the scenarios, constraints and entries to blame and how far they must be loosened, or the
        Variables that run away. It is empty if nothing is wrong.
        """

        method = "linearized" if self._statement.has_black_box else "pool_discard"

        def solve(*arguments: Any) -> ChanceResult:
            return ChanceProblem(*arguments).solve(method, progress=progress)

        return diagnosis(self._statement, solve, self._last, progress)

    def violation(
        self, scenarios: Mapping[cp.Parameter, Any], confidence: float = 0.95, *, probabilities: Any = None
    ) -> Estimate:
        """Estimate how often the present values of the Variables violate the chance constraints.

        The interval is valid only for independent scenarios that played no part in choosing those values.
        With `probabilities` the scenarios are the distribution itself, and the answer is exact.
        """
        fresh = self._statement.other_scenarios(scenarios, "scenarios")
        variables = self._variables.variables
        own = [variable for variable in variables if not isinstance(variable, Auxiliary)]
        for variable in own:
            if variable.value is None:
                raise InputError(f"Variable {variable.name()} has no value. Solve the problem first.")
        values = completed({variable: variable.value for variable in own}, variables)
        decision = self._variables.pack([values[variable] for variable in variables])
        if probabilities is not None:
            ordered = in_scenario_order(probabilities, fresh, "probabilities")
            probabilities = checked_probabilities(ordered, fresh.count)
        confidence = checks.probability("confidence", confidence)
        if obstacle := recourse_obstacle(self._statement):
            warnings.warn(f"The estimate may be too low: {obstacle}", stacklevel=2)
        table = Violations(self._statement, fresh).violated(decision)
        jointly = Estimate.of(table.any(axis=0), confidence, probabilities)
        groups = zip(self._statement.chance_groups, table, strict=True)
        jointly.groups = {g.name: Estimate.of(row, confidence, probabilities) for g, row in groups if g.name}
        return jointly

    def _summary(self) -> dict[str, str]:
        def listed(leaves: Any) -> str:
            return abridged(f"{leaf.name()} {leaf.shape}" if leaf.shape else leaf.name() for leaf in leaves)

        statement = self._statement
        rows = {"variables": listed(self._variables.variables)}
        if statement.recourse:
            rows["recourse"] = listed(statement.recourse)
        if names := [group.name for group in statement.groups if group.name]:
            rows["groups"] = abridged(names)
        rows["random parameters"] = listed(statement.scenarios)
        known = "" if statement.probabilities is None else ", with probabilities"
        return rows | {"scenarios": f"{statement.count:,}{known}"}


def _solve(statement: Statement, method: str, given: dict[str, Any]) -> ChanceResult:
    """Check the arguments, solve, fill in the Variables and the dual values, and report."""
    request = checked_request(statement, method, given)
    if request.hold_out:
        answer, passed = solve_by_hold_out(statement, request.options, request.hold_out)
    else:
        answer, passed = solved(statement, request.options), None
    layout = Layout(statement.variables)
    decision = answer.vectors(layout)[-1]
    layout.assign(decision if np.isfinite(decision).all() else None)
    Layout(statement.recourse).assign(None)  # They have a value for each scenario, and so no single one.
    fill_in(statement.constraints, answer.duals if answer.status == "optimal" else None)
    return _qualified(_result_of(answer, statement, request, passed), request, given)


def _result_of(
    answer: Answer, statement: Statement, request: Request, passed: HoldOut | None
) -> ChanceResult:
    names: dict[int, str] = {}
    for variable in statement.variables:
        is_taken = variable.name() in names.values()
        names[variable.id] = f"{variable.name()}#{len(names)}" if is_taken else variable.name()
    sample = replace(
        request.sample,
        variables=answer.support_rank or request.sample.variables,
        withheld=answer.withheld or recourse_obstacle(statement),
        is_dated=_are_dates(labels_of(statement.scenarios)),
    )
    return ChanceResult(
        **{
            field.name: getattr(answer, field.name)
            for field in fields(ChanceResult)
            if hasattr(answer, field.name)
        },
        method=request.options.method,
        _decisions={names[variable.id]: answer.decisions[variable] for variable in statement.variables},
        _names=names,
        _sample=sample,
        _hold_out=passed,
        _by_group=answer.by_group,
        _probabilities=statement.probabilities,
    )


def _qualified(result: ChanceResult, request: Request, given: dict[str, Any]) -> ChanceResult:
    """The result with a message that says what its status and its certificate claim, and what they do not."""
    options, sample, notes = request.options, result._sample, [result.message]
    wants_certificate = given["epsilon"] is not None
    is_certifying = request.hold_out or sample.epsilon or (wants_certificate and options.by_probability)
    if sample.withheld and is_certifying and (result.status == "optimal" or result._hold_out):
        notes.append(f"The decision is not certified: {sample.withheld}")
        warnings.warn(notes[-1], stacklevel=4)
        result = replace(result, status="uncertified")
    if result.status == "infeasible" and sample.epsilon:
        notes.append(
            f"At epsilon={sample.epsilon:g} and beta={sample.beta:g}, Theorem 4.2.12 allowed "
            f"{options.removals:,} of the {sample.size:,} scenarios to be removed. A larger sample, "
            "epsilon or beta allows a larger share."
        )
    if sample.is_dated and wants_certificate and result.certificate:
        notes.append(TIME_SERIES)
    if options.seeks_best:
        notes.insert(0, result._open_gap())
    notes += ignored_options(options.method, given)
    if result.status in ("infeasible", "unbounded"):
        notes.append(SEE_DIAGNOSIS)
    return replace(result, message=" ".join(filter(None, notes)))


def _are_dates(labels: pd.Index | None) -> bool:
    levels = [] if labels is None else [labels.get_level_values(k) for k in range(labels.nlevels)]
    return any(level.inferred_type in _TIMES or _WRITTEN_DATE.match(str(level[0])) for level in levels)
