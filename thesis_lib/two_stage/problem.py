"""`TwoStageProblem`: decide now, see the scenario, then react."""

import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import cvxpy as cp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from thesis_lib._base import checks
from thesis_lib._base.callbacks import UsersErrors
from thesis_lib._base.display import Summarized
from thesis_lib._base.labels import chosen_positions, naming_scenarios, scenario_index
from thesis_lib._base.scenario_data import MissingValue, checked_scenarios
from thesis_lib._base.stored import Result
from thesis_lib._engine.model.diagnosis.table import nothing_found
from thesis_lib._engine.model.duals import fill_in
from thesis_lib._engine.solvers.external import Solver
from thesis_lib._engine.two_stage.methods import uses_cuts
from thesis_lib._engine.two_stage.models.cvxpy_model import CvxpyModel, OracleModel
from thesis_lib._engine.two_stage.models.measured_model import MeasuredModel, checked_model
from thesis_lib._engine.two_stage.models.model import Model, needs_a_model
from thesis_lib._engine.two_stage.models.smps_model import SmpsModel
from thesis_lib._engine.two_stage.old_checkpoints import migrate_checkpoint
from thesis_lib._engine.two_stage.responses import Responses, joint_reactions, optimal_responses
from thesis_lib._engine.two_stage.settings import Settings
from thesis_lib._engine.two_stage.solving import solved
from thesis_lib.algorithms.protocols import Array, RecourseOracle
from thesis_lib.errors import InputError
from thesis_lib.two_stage import information, risk, writing
from thesis_lib.two_stage.decisions import checked_decision, checked_starts
from thesis_lib.two_stage.diagnosis import diagnosis
from thesis_lib.two_stage.equivalent import extensive_problem
from thesis_lib.two_stage.estimation import Estimation, SamplingResult
from thesis_lib.two_stage.outcomes import Outcomes, outcomes_of
from thesis_lib.two_stage.penalty import penalized
from thesis_lib.two_stage.prices import Prices
from thesis_lib.two_stage.reactions import Reactions
from thesis_lib.two_stage.result import TwoStageResult
from thesis_lib.two_stage.robust import Ambiguity, in_cvxpy
from thesis_lib.two_stage.sampling import Sampler, SampleSource, generator
from thesis_lib.two_stage.steps import Observer, Step


class _Solution(NamedTuple):
    """What the last solve left: its result, whether it dropped integrality, and prices if it was optimal."""

    result: Result | None = None
    relax: bool = False
    prices: Prices | None = None


class TwoStageProblem(Summarized):
    """Optimize the first stage's objective plus the expected optimum of the second stage.

    first_stage: a convex cvxpy Problem. The Variables that it mentions are decided before the scenario.
        So a limit here on a second-stage quantity would make that the same in all scenarios. Put the quantity
        inside `tl.expected`, `tl.cvar` or `tl.worst_case` instead.
    second_stage: a convex cvxpy Problem in those and further Variables, or a `RecourseOracle`. If one stage
        minimizes and the other maximizes, the second's optimum is subtracted from the first's objective.
    scenarios: the values of each random Parameter, with the scenario on the first axis, or in a dict by
        label. A matrix may come as a DataFrame for each scenario, or as one with a MultiIndex. Other
        Parameters are read at each solve, as in cvxpy, and need no value until then.
    probabilities: one for each scenario; equal by default. A scenario of probability zero is ignored,
        constraints and all.
    """

    _TITLE = "Two-stage problem"
    _last = _Solution()
    _risk_neutral: "TwoStageProblem | None" = None
    _ambiguity: Ambiguity | None = None

    def __init__(
        self,
        first_stage: cp.Problem,
        second_stage: cp.Problem | RecourseOracle,
        scenarios: Mapping[cp.Parameter, ArrayLike] | None = None,
        probabilities: ArrayLike | None = None,
    ) -> None:
        self._arguments: tuple[Any, Any, Any, Any] = first_stage, second_stage, scenarios, probabilities
        self._compiled: Model | None = None
        with suppress(MissingValue):  # As in cvxpy, a Parameter may get its value later.
            self._compiled = checked_model(*self._arguments)

    @classmethod
    def _from_model(cls, model: Model) -> Self:
        problem = cls.__new__(cls)
        problem._compiled = model
        return problem

    @property
    def _model(self) -> Model:
        """The model for the present values of the fixed Parameters."""
        self._compiled = (
            checked_model(*self._arguments) if self._compiled is None else self._compiled.current()
        )
        return self._compiled

    def _stated(self, purpose: str) -> CvxpyModel | SmpsModel:
        """The model, for a purpose that an oracle cannot serve."""
        if not isinstance(model := self._model, CvxpyModel | SmpsModel):
            raise needs_a_model(purpose)
        return model

    def _nominal(self, purpose: str) -> CvxpyModel | SmpsModel:
        """The model, for a purpose that comes before `robust`."""
        if self._ambiguity is not None:
            raise InputError(f"{purpose} does not apply to a robust problem. Call robust() last.")
        return self._stated(purpose)

    def _without_measures(self, purpose: str) -> Model:
        if isinstance(model := self._model, MeasuredModel):
            raise InputError(
                f"{purpose} holds for an expected cost, and not for a robust problem or one with a measure "
                "of risk in first_stage. evaluate() shows how a decision fares on other scenarios."
            )
        return model

    @property
    def _reacting(self) -> "TwoStageProblem":
        """The problem that gives the reactions. A change in the weights of their costs does not move them."""
        neutral = self._risk_neutral
        return self if neutral is None or isinstance(neutral._model, MeasuredModel) else neutral

    @property
    def scenario_count(self) -> int | float:
        """How many scenarios there are, without listing them; infinite for a continuous distribution."""
        if self._compiled is None:
            _, second, scenarios, _ = self._arguments
            return second.scenario_count if scenarios is None else checked_scenarios(scenarios).count
        return self._compiled.scenario_count

    def with_scenarios(self, scenarios: Any, probabilities: ArrayLike | None = None) -> "TwoStageProblem":
        """This problem on other data, of any count. The arguments are those of the problem itself.

        Both problems share the compiled model, so a backtest or a rolling horizon pays for it once. They
        share the Variables too, whose values are those of the last solve of either.
        """
        if self._risk_neutral and (ambiguity := self._ambiguity):
            other = self._risk_neutral.with_scenarios(scenarios, probabilities)
            return other.robust(ambiguity.radius, ambiguity.distributions)
        if self._compiled is None and isinstance(self._arguments[1], cp.Problem):
            return TwoStageProblem(*self._arguments[:2], scenarios, probabilities)
        model = self._stated("A change of scenarios")
        if not isinstance(model, CvxpyModel) or isinstance(scenarios, TwoStageProblem):
            raise InputError(
                "An SMPS problem takes other scenarios as a problem, such as problem.sample(1000, seed=1), "
                "and a problem brings its own probabilities."
            )
        data = checked_scenarios(model.data if scenarios is None else scenarios, like=model.data)
        other = TwoStageProblem._from_model(model.with_scenarios(data, probabilities))
        other._risk_neutral = self._risk_neutral and self._risk_neutral.with_scenarios(data, probabilities)
        return other

    def solve(
        self,
        method: str = "auto",
        *,
        gap: float = 1e-6,
        time_limit: float | None = None,
        iteration_limit: int | None = None,
        workers: Any = None,
        warm_start: str | None = None,
        bunch_size: int | None = None,
        multicut: bool | int | None = None,
        start: Any = None,
        rounding: Callable[[Array], Iterable[ArrayLike] | None] | None = None,
        relax: bool = False,
        checkpoint: str | os.PathLike[str] | None = None,
        callback: Callable[[Step], Any] | None = None,
        rule: Callable[[Step], Any] | None = None,
        solver: str | None = None,
        solver_options: Mapping[str, Any] | None = None,
        progress: bool = True,
    ) -> TwoStageResult:
        """Solve, and fill in the first stage: each Variable's `value`, and each constraint's `dual_value`.

        method: "auto", "benders", "level", "trust_region", "regularized", "progressive_hedging",
            "extensive" or "interior_point". The result's `choices` say what "auto" picked, and why.
        gap: stop when the proven bounds are within gap * max(1, |objective|).
        time_limit, iteration_limit: return the best decision so far, as Ctrl-C does.
        workers: the number of threads, all cores by default, or a `dask.distributed.Client`.
        warm_start: "ev" or "ws" for the bounding cuts of section 2.4 of the thesis, or "sample" to begin
            at the optimum of a subsample.
        bunch_size: how many scenarios share one solver call.
        multicut: False for one cut an iteration, True for one per bunch (per scenario if `bunch_size` is
            not given), or the number of groups.
        start: a first-stage decision to try first, or a list of them; see `evaluate` for the form.
            Integer Variables may be fractional here.
        rounding: for an integer first stage, a function from a fractional vector to integer candidates.
        relax: drop all integrality.
        checkpoint: a file that keeps the cuts. If the solve is killed, the same call continues from it.
        callback: called with a `Step` after each iteration. If it returns True, the solve ends with the best
            decision so far, as after Ctrl-C.
        rule: for "benders", a function from a `Step` to the next point, in any form that `start` takes. None
            stands for the step's `proposal`. The bounds are valid whatever point it returns.
        solver, solver_options: for "extensive", the name of any solver that cvxpy has installed, and the
            keyword arguments that cvxpy passes to it. Its answer is checked like any other.
        """
        model, (threads, client) = self._model, checks.threads_and_client(workers)
        if checkpoint is not None:  # Its digest must not depend on earlier data or solves.
            model = self._compiled = model.compiled_again()
        if (external := Solver.checked(solver, solver_options)) is not None:
            if method not in ("auto", "extensive"):
                raise InputError(
                    f'solver takes the program of method="extensive", but the method is {method!r}.'
                )
            method = "extensive"
        if self._risk_neutral and self._ambiguity and (uses_cuts(method) or rule is not None):
            model = self._ambiguity.model_for_cuts(in_cvxpy(self._risk_neutral._stated("robust()"))) or model
        observer = Observer(model, callback, rule)
        if rule is not None and method not in ("auto", "benders"):
            raise InputError(f'rule picks the next point of method="benders", but the method is {method!r}.')
        settings = Settings(
            method=method if rule is None else "benders",
            gap=gap,
            time_limit=checks.seconds_allowed(time_limit),
            iteration_limit=iteration_limit,
            workers=threads,
            client=client,
            checkpoint=None if checkpoint is None else Path(checkpoint),
            warm_start=warm_start,
            bunch_size=bunch_size,
            multicut=multicut,
            start=checked_starts(model, start),
            rounding=rounding,
            relax=bool(relax),
            solver=external,
            callback=None if callback is None else observer.after_iteration,
            rule=None if rule is None else observer.next_point,
            progress=progress,
        )
        if settings.checkpoint is not None and (best := migrate_checkpoint(settings.checkpoint, model)):
            with suppress(InputError):  # It is not feasible, or that solve had found none.
                settings = replace(settings, start=(*settings.start, *checked_starts(model, best)))
        with UsersErrors(), naming_scenarios(model.labels):
            search = solved(model, settings)
        model.first_stage.assign(search.incumbent)
        result, prices = TwoStageResult._of(search, model.first_stage, model.labels), None
        if search.status == "optimal" and search.incumbent is not None:
            prices = Prices(
                model, optimal_responses(model, search, Settings(workers=threads, progress=progress))
            )
        if isinstance(model, MeasuredModel) and self._reacting is self:
            y = None if prices is None else prices.responses.solutions(model.program.scenarios.possible)[1]
            model.assign_measures(search.incumbent, y)
        self._remember(_Solution(result, settings.relax, prices))
        return result

    def recourse(
        self,
        decision: Any = None,
        *,
        scenarios: Any = None,
        probabilities: ArrayLike | None = None,
        only: Any = None,
        workers: int | None = None,
        progress: bool = True,
    ) -> Reactions:
        """The best reaction to each scenario and its prices, at a decision or else at the last solution.

        decision, scenarios, probabilities: as for `evaluate`.
        only: the scenarios to solve, by label, by position or as a mask.
        """
        model = self._reacting._on(scenarios, probabilities)._stated("recourse()")
        last = self._last
        if decision is None and not getattr(last.result, "first_stage", None):
            raise InputError("There is no solution yet. Call solve() first, or give recourse() a decision.")
        is_last = decision is None or decision is last.result
        relax = is_last and last.relax
        settings = Settings(workers=checks.worker_count(workers), progress=progress)
        x = checked_decision(model, last.result if is_last else decision, "decision", whole=not relax)
        if is_last and last.prices is not None and last.prices.model is model:
            responses: Responses = last.prices.responses
        elif isinstance(model, MeasuredModel):
            model, responses, _ = joint_reactions(model, x, replace(settings, relax=relax))
        else:
            responses = Responses(model.program.relaxed() if relax else model.program, x, settings)
        with naming_scenarios(model.labels):
            chosen = chosen_positions(only, model.labels, model.program.scenarios.count)
            return Reactions(model, responses, chosen, settings)

    def prices(self) -> pd.Series:
        """The `dual_value` of each first-stage constraint or SMPS row at the last optimum, entry by entry."""
        if self._last.prices is None:
            raise InputError('There are no prices until solve() has ended with the status "optimal".')
        return self._last.prices.table()

    def evaluate(
        self,
        decision: Any,
        *,
        scenarios: Any = None,
        probabilities: ArrayLike | None = None,
        workers: int | None = None,
        progress: bool = True,
    ) -> Outcomes:
        """The outcome of a first-stage decision, as a DataFrame with a row for each scenario.

        decision: a result, a value for each first-stage Variable or its name, or one vector of all entries.
        scenarios, probabilities: other scenarios than the problem's own, given as for the problem itself.
            A problem from `sample` serves too, which is the way for SMPS files.

        The columns are `probability`, `first_stage`, `second_stage` and their sum `total`, which is infinite
        where the scenario is infeasible, and `label` if the scenarios have labels. `attrs` holds the
        `expected` total and its `standard_error`, which is valid for independent draws that the decision has
        not seen. `plot()` draws the distribution.

        Limits on measures of risk are kept over these scenarios. If the decision cannot meet them, an
        InputError says by how much. For a robust problem, `probability` is the worst for this decision.
        """
        problem = self._on(scenarios, probabilities)
        model = (problem._reacting if problem._ambiguity else problem)._model
        settings = Settings(workers=checks.worker_count(workers), progress=progress)
        with naming_scenarios(model.labels):
            x = checked_decision(model, decision, "decision", whole=True)
            return outcomes_of(model, x, settings, problem._ambiguity)

    def diagnose(self, *, progress: bool = True) -> pd.DataFrame:
        """Why the problem is infeasible or unbounded, as a table under a sentence.

        It names the scenarios, constraints and entries to blame and how far they must be loosened, or the
        Variables that run away. It is empty if nothing is wrong.
        """
        model, last = self._model, self._last
        if last.prices is not None and last.prices.model is model and not last.relax:
            return nothing_found("optimal")
        settings = Settings(workers=checks.worker_count(None), progress=progress)
        return diagnosis(model, settings)

    def to_cvxpy(self) -> cp.Problem:
        """The extensive form (2.3.1), over the first stage's own Variables and constraints."""
        return extensive_problem(self._stated("to_cvxpy()"))

    def value_of_information(
        self, *, gap: float = 1e-6, workers: int | None = None, progress: bool = True
    ) -> pd.DataFrame:
        """A table of WS, EV, RP, EEV, EVPI and VSS, with the columns `value` and `meaning`.

        EEV and VSS are infinite if the decision for the means is infeasible in some scenario, and NaN if
        there is no such decision. If there are several, they refer to the one that the solver found.
        """
        model = self._without_measures("The value of information")
        settings = Settings(gap=gap, workers=checks.worker_count(workers), progress=progress)
        search = solved(model, settings)
        if search.status == "interrupted":
            raise KeyboardInterrupt
        return information.value_of_information(model, search)

    def sample(
        self,
        count: int,
        *,
        sampler: Sampler | None = None,
        sampling: str = "auto",
        seed: int | np.random.Generator | None = 0,
    ) -> "TwoStageProblem":
        """The sample average approximation (1.2.5): this problem with `count` drawn scenarios.

        sampler: what to draw from in place of the problem's own scenarios. Either a function
            `(count, rng) -> scenarios`, or a frozen SciPy distribution for each random Parameter.
        sampling: "latin_hypercube", "sobol" or "monte_carlo". "auto" takes the first if quantiles are known.
        seed: a number, a NumPy generator, or None for a different sample each time.
        """
        source = SampleSource(self._nominal("Sampling"), sampler, sampling)
        return TwoStageProblem._from_model(
            source.draw(checks.whole_number("count", count, 1), generator(seed))
        )

    def estimate(
        self,
        sample_size: int = 200,
        *,
        replications: int = 10,
        evaluation_size: int | None = None,
        decision: Any = None,
        confidence: float = 0.95,
        sampler: Sampler | None = None,
        sampling: str = "auto",
        seed: int | np.random.Generator | None = 0,
        method: str = "auto",
        gap: float = 1e-6,
        time_limit: float | None = None,
        workers: Any = None,
        progress: bool = True,
    ) -> SamplingResult:
        """Decide by sampling, with confidence intervals on the optimal value and the decision's gap.

        Each replication solves `sample_size` scenarios, and prices the decision on these and on
        `evaluation_size` others (five times as many by default). The decision is the optimum of one more
        sample, unless `decision` gives one as for `evaluate`. It fills in the first-stage Variables.

        sampler, sampling, seed: as for `sample`.
        method, gap: how each sample is solved, as for `solve`.
        time_limit: return what the finished replications show, as Ctrl-C does.
        workers: a number of threads or a `dask.distributed.Client`. It does not change the answer.
        """
        self._without_measures("The confidence interval of estimate()")
        source = SampleSource(self._stated("Sampling"), sampler, sampling)
        threads, client = checks.threads_and_client(workers)
        settings = Settings(
            method=method,
            gap=gap,
            time_limit=checks.seconds_allowed(time_limit),
            workers=threads,
            client=client,
            progress=progress,
        )
        x = None if decision is None else checked_decision(self._model, decision, "decision", whole=True)
        estimation = Estimation(source, settings, sample_size, replications, evaluation_size, confidence)
        result = estimation.run(x, generator(seed))
        self._remember(_Solution(result))
        return result

    def penalized(self, penalty: float) -> "TwoStageProblem":
        """Problem (1.2.7): a scenario may violate its constraints, and pays `penalty` times the most it does.

        Bounds on second-stage Variables still hold, also those written as constraints such as `y >= 0`.
        """
        return TwoStageProblem._from_model(penalized(self._nominal("A penalty"), penalty))

    def mean_cvar(self, alpha: float = 0.95, weight: float = 0.5) -> "TwoStageProblem":
        """The problem whose objective is (1 - weight) * mean + weight * CVaR.

        CVaR is the mean of the worst 1 - alpha of the outcomes. The first stage gains the variable
        `cvar_threshold`, which ends at the second stage's value at risk.
        """
        averse = TwoStageProblem._from_model(risk.mean_cvar(self._nominal("CVaR"), alpha, weight))
        averse._risk_neutral = self
        return averse

    def robust(self, radius: float | None = None, distributions: Any = None) -> "TwoStageProblem":
        """Problem (1.1.2): the expected objective under the worst of a set of probabilities. Give one of:

        radius: all within this total variation distance, which is half the sum of the absolute differences.
        distributions: a list, in which each is given as the problem's own `probabilities` are.
        """
        model = in_cvxpy(self._nominal("robust()"))
        ambiguity = Ambiguity.checked(model, radius, distributions)
        robust = TwoStageProblem._from_model(ambiguity.model(model))
        robust._risk_neutral, robust._ambiguity = self, ambiguity
        return robust

    def worst_probabilities(self, decision: Any = None) -> pd.Series:
        """Those of a problem from `robust`, for a decision or else for the last solution."""
        if self._ambiguity is None:
            raise InputError("Only a problem from robust() has worst probabilities.")
        if decision is None and self._last.result is None:
            raise InputError("There is no solution yet. Call solve() first, or give a decision.")
        worst = self.evaluate(self._last.result if decision is None else decision)["probability"]
        return pd.Series(worst.to_numpy(), scenario_index(self._model.labels, len(worst)), name="probability")

    def _on(self, scenarios: Any, probabilities: ArrayLike | None) -> "TwoStageProblem":
        """This problem with other scenarios or probabilities, if any are given."""
        if probabilities is None and (scenarios is None or isinstance(scenarios, TwoStageProblem)):
            return scenarios or self
        return self.with_scenarios(scenarios, probabilities)

    def _remember(self, solution: _Solution) -> None:
        self._last = solution
        if isinstance(self._compiled, CvxpyModel | OracleModel):
            fill_in(
                self._compiled.first.constraints,
                None if solution.prices is None else solution.prices.dual_value,
            )

    def write_smps(self, path: str | os.PathLike[str]) -> Path:
        """Write a linear problem as SMPS files: `path` with the suffixes .cor, .tim and .sto.

        Returns a fourth file, .smps, which lists them for SCIP and `read_smps`. See docs/smps.md.
        """
        return writing.write_smps(self._stated("write_smps"), path)

    def write_mps(self, path: str | os.PathLike[str]) -> Path:
        """Write the extensive form of a linear problem as an MPS file, and return its path."""
        return writing.write_mps(self._stated("write_mps"), path)

    def _summary(self) -> dict[str, str]:
        try:
            return (self._compiled or self._model).describe()
        except MissingValue as missing:
            return {"scenarios": f"{self.scenario_count:,}", "not ready": str(missing)}
