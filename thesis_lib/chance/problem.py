"""Chance-constrained convex programs, solved on a sample (Kůdela 2019, chapter 4).

minimize f(x)   subject to   x in X,   P(g(x, xi) <= 0) >= 1 - epsilon.                        (4.1.1)
"""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import cvxpy as cp
import pandas as pd

from thesis_lib._base import checks
from thesis_lib._base.clock import Clock
from thesis_lib._base.display import SEE_DIAGNOSIS, Summarized, abridged
from thesis_lib._base.labels import labels_of, naming_scenarios
from thesis_lib._base.scenario_data import checked_probabilities, in_scenario_order
from thesis_lib._base.stored import FilePath
from thesis_lib._engine.model.duals import fill_in
from thesis_lib._engine.model.first_release import as_first_release
from thesis_lib._engine.model.restating import Auxiliary, completed
from thesis_lib._engine.model.variables import Layout
from thesis_lib.chance import methods
from thesis_lib.chance.answer import report
from thesis_lib.chance.black_box import BlackBox
from thesis_lib.chance.checkpoint import is_of_version_1
from thesis_lib.chance.claims import qualified
from thesis_lib.chance.diagnosis import Given, as_lists, diagnosis
from thesis_lib.chance.inputs import checked_statement
from thesis_lib.chance.options import Options, checked_options
from thesis_lib.chance.prices import duals_of
from thesis_lib.chance.repair import verified
from thesis_lib.chance.restating.layers import solve_restated
from thesis_lib.chance.result import ChanceResult
from thesis_lib.chance.run import Run
from thesis_lib.chance.statement import Statement
from thesis_lib.chance.steps import ChanceStep, UserError
from thesis_lib.chance.violations import Estimate, Violations
from thesis_lib.errors import InputError


def _solve(statement: Statement, name: str, given: dict[str, Any]) -> ChanceResult:
    """The six steps of every solve. One that is restated or certified by hold-out repeats the last five."""
    methods.check(name, statement, given)
    options = checked_options(statement, name, given)  # 1. Check the options.
    if statement.extensions or options.hold_out:
        result = solve_restated(_solve_plain, statement, options)
    else:
        result = _solve_plain(statement, options)
    fill_in(statement.constraints, result._duals if result.status == "optimal" else None)
    result = qualified(result, statement, options, wants_certificate=given["epsilon"] is not None)
    message = f"{result.message} {methods.ignored_options(name, given)}".strip()
    return replace(result, message=message, _duals=None)


def _solve_plain(statement: Statement, options: Options) -> ChanceResult:
    clock = Clock(options.time_limit)
    statement, method = statement.flattened(), methods.METHODS[options.method]  # 2. Choose a method.
    linearized = method.uses_tangents or statement.has_black_box
    model = statement.scaled(clock, may_set_aside=True, linearized=linearized)  # 3. Compile the model.
    run = Run(statement, model, options, clock)
    run.carry_out(method.solve)  # 4. Run it.
    run = verified(run, method.solve)  # 5. Verify the answer.
    return replace(report(run, method.name), _duals=duals_of(run))  # 6. Report.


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
        listed = objective, as_lists(constraints), as_lists(chance_constraints)
        self._statement = statement = checked_statement(*listed, scenarios, probabilities, recourse)
        self._given = Given(*listed, statement.scenarios, statement.probabilities, statement.recourse)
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
        callback: Callable[[ChanceStep], bool | None] | None = None,
        rule: Callable[[ChanceStep], Any] | None = None,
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

        `callback(step)` is called after each iteration of pooling and each removal. If it returns True, the
        solve ends with the status "interrupted". `rule(step)` returns the scenario to remove next, in place
        of the greedy choice, which is `min(step.support, key=step.objective_without)` for a minimization.
        A step also has `objective`, `value(variable)`, `multipliers`, `pool` and `removed`.
        """
        given = {name: value for name, value in locals().items() if name not in ("self", "method")}
        labels, raised = labels_of(self._statement.scenarios), None
        try:
            with naming_scenarios(labels):
                if is_of_version_1(checkpoint):
                    with as_first_release():
                        result = _solve(checked_statement(*self._given), method, given)
                else:
                    result = _solve(self._statement, method, given)
        except UserError as carrier:
            raised = carrier.args[0]
        if raised is not None:  # Outside the handler, so that it keeps its own cause and context.
            raise raised
        if result.status in ("infeasible", "unbounded"):
            result = replace(result, message=f"{result.message} {SEE_DIAGNOSIS}".strip())
        self._last = result if labels is None else result._labelled(labels)
        return self._last

    def diagnose(self, *, progress: bool = True) -> pd.DataFrame:
        """Why the problem is infeasible with all its scenarios, or unbounded, as a table under a sentence.

        It names the scenarios, constraints and entries to blame and how far they must be loosened, or the
        Variables that run away. It is empty if nothing is wrong.
        """

        def solve(given: Given) -> ChanceResult:
            method = "linearized" if given.has_black_box else "pool_discard"
            return ChanceProblem(*given).solve(method, progress=progress)

        return diagnosis(self._given, solve, self._last, progress)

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
        if obstacle := self._statement.recourse_obstacle:
            warnings.warn(f"The estimate may be too low: {obstacle}", stacklevel=2)
        return Violations(self._statement, fresh).estimate(decision, confidence, probabilities)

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
