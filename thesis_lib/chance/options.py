"""The arguments of `ChanceProblem.solve`, checked, and the number of removals that they allow."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from thesis_lib._base import checks
from thesis_lib._base.stored import FilePath
from thesis_lib._engine.model.variables import Layout
from thesis_lib._engine.solvers.cones import Array
from thesis_lib.chance.budget import ROUNDING, Budget
from thesis_lib.chance.guarantees.choice import CERTIFICATES, certificate_for, theorem_obstacle
from thesis_lib.chance.guarantees.formulas import most_discards
from thesis_lib.chance.guarantees.hold_out import HoldOut
from thesis_lib.chance.guarantees.theorem import Sample
from thesis_lib.chance.pools.slacks import Scenarios
from thesis_lib.chance.statement import Statement
from thesis_lib.chance.steps import UserFunctions
from thesis_lib.errors import InputError


class Margin(NamedTuple):
    """Tightens each chance row by so many of its standard deviations, as these are at some decision."""

    deviations: float
    at: dict[cp.Variable, Array]


@dataclass(frozen=True)
class Options:
    method: str
    removals: int  # The most scenarios to remove, in all groups together.
    limits: tuple[float, ...]  # The same for each group of chance constraints, or else the most probability.
    by_probability: bool
    epsilon: float | None  # Of "cvar", or the most violation on `validation`.
    validation: Scenarios | None
    sample: Sample
    delta: float | None  # None leaves it to the method.
    gamma: float
    tuned: bool
    workers: int
    has_client: bool
    time_limit: float
    checkpoint: FilePath | None
    progress: bool
    functions: UserFunctions
    gap: float | None = None
    hold_out: HoldOut | None = None
    is_candidate: bool = False  # For the hold-out test, which judges a decision however it was found.
    margin: Margin | None = None
    is_first_pass: bool = False  # A modest effort, whose answer stands if the exact search runs out of time.

    @property
    def is_exact(self) -> bool:
        """Whether the best removal is asked for, or one that is proven to be close to it."""
        return (self.method == "big_m" or self.gap is not None) and not self.is_first_pass

    @property
    def is_patient(self) -> bool:
        """Whether only a closed gap or the time limit ends the search for the best removal."""
        has_time = self.method == "auto" and self.time_limit < np.inf
        return self.is_exact or (has_time and not (self.is_candidate or self.is_first_pass))

    def budget(self, statement: Statement) -> Budget:
        budget = Budget.of(self.removals, statement.count)
        return Budget(
            weights=statement.weights if self.by_probability else budget.weights,
            groups=budget.groups if statement.scenario_groups is None else statement.scenario_groups,
            limits=np.pad(np.array(self.limits, float), (0, len(statement.groups) - len(self.limits))),
        )

    def without_removals(self) -> "Options":
        """For a solve in which every scenario holds."""
        method = "pool_discard" if self.method == "big_m" else self.method
        return replace(self, method=method, removals=0, limits=(0.0,) * len(self.limits))

    def for_candidate(self, shares: Array, count: int, margin: Margin | None = None) -> "Options":
        """For a decision that gives up these shares of `count` scenarios, group by group."""
        options = replace(self, hold_out=None, is_candidate=True, margin=margin)
        if self.method == "cvar":
            return replace(options, epsilon=max(float(shares[0]), 1 / (count + 1)))
        limits = np.floor(shares * count + 0.5).clip(0, count - 1)
        return replace(options, removals=int(limits.sum()), limits=tuple(limits.tolist()))


def checked_options(statement: Statement, method: str, given: dict[str, Any]) -> Options:
    """`given` holds the keyword arguments of `solve`, which `methods.check` has matched with the method."""
    validation = given["validation"]
    checks.one_of("certificate", given["certificate"], CERTIFICATES)
    if given["beta"] is not None and given["epsilon"] is None and given["discard"] is None:
        raise InputError(
            "beta needs epsilon. For the level that a result reaches, call result.guarantee(beta)."
        )
    delta, gamma = given["delta"], given["gamma"]
    if checks.positive("gamma", gamma, or_zero=True) >= 1:
        raise InputError(f"gamma is a share of the largest multiplier, so it must be below 1, not {gamma!r}.")
    threads, client = checks.threads_and_client(given["workers"])
    beta = 1e-6 if given["beta"] is None else checks.probability("beta", given["beta"])
    if beta > 0.5:
        advice = (
            f"beta={beta:g} is the chance that the guarantee fails. For that confidence, give {1 - beta:g}."
        )
        warnings.warn(advice, stacklevel=4)
    is_rank = method == "auto" or given["certificate"] == "theorem"
    n = Layout(statement.seen_variables if is_rank else statement.variables).size
    options = Options(
        method=method,
        removals=0,
        limits=(0.0,) * len(statement.chance_groups),
        by_probability=False,
        epsilon=None,
        validation=None if validation is None else statement.other_scenarios(validation, "validation"),
        sample=Sample(statement.count, max(n, 1), 0, None, beta, is_rank),
        delta=None if delta is None else checks.positive("delta", delta, or_zero=True),
        gamma=gamma,
        tuned=given["tuned"],
        workers=threads,
        has_client=client is not None,
        time_limit=checks.seconds_allowed(given["time_limit"]),
        checkpoint=given["checkpoint"],
        progress=given["progress"],
        functions=UserFunctions(given["callback"], given["rule"]),
        gap=None if given["gap"] is None else checks.positive("gap", given["gap"], or_zero=True),
    )
    options = _with_removals(options, statement, given)
    if options.gap is not None and (options.hold_out or options.sample.most_removals is None):
        raise InputError(
            "gap compares the answer with the best of a fixed number of removals, and a test on other "
            "scenarios fixes none. Give discard, or epsilon with certificate='theorem'."
        )
    if options.hold_out and options.functions.are_given:
        raise InputError(
            "The hold-out certificate makes several solves on a part of the scenarios, so it takes no "
            "callback or rule. Give discard, or ask for certificate='theorem'."
        )
    obstacle = theorem_obstacle(statement, removes=options.removals > 0)
    return replace(options, sample=replace(options.sample, obstacle=obstacle))


def _with_removals(options: Options, statement: Statement, given: dict[str, Any]) -> Options:
    """How much may be removed, and what the guarantee may assume about that."""
    size, sample, wanted = statement.count, options.sample, given["certificate"]
    discards = _by_group("discard", given["discard"], statement, checks.whole_number)
    epsilons = _by_group("epsilon", given["epsilon"], statement, checks.probability)
    if (most := max(discards.values(), default=0)) >= size:
        raise InputError(f"discard={most:,} must be smaller than the number of scenarios, {size:,}.")
    if not epsilons:
        return _allowing(options, list(discards.values())) if discards else options
    epsilon = min(epsilons.values())
    if options.method == "cvar" and wanted is None:
        return replace(options, epsilon=epsilon)
    if options.validation and options.method not in ("big_m", "cvar"):
        options = _allowing(options, [most if discards else size - 1])
        return replace(options, epsilon=epsilon, sample=replace(sample, most_removals=None))
    if discards:
        raise InputError("discard and epsilon both set the number of removals. Give one, or add validation.")
    if statement.probabilities is not None:
        masses = np.array(list(epsilons.values()))
        counts = np.searchsorted(np.cumsum(np.sort(statement.probabilities)), masses + ROUNDING, side="right")
        return replace(
            _allowing(options, counts.tolist()), limits=tuple(masses.tolist()), by_probability=True
        )

    if options.method == "auto" or wanted or theorem_obstacle(statement, removes=True):
        certificate = certificate_for(statement, epsilons, sample.beta, wanted)
    else:
        k = most_discards(size, epsilon, sample.beta, sample.variables)
        certificate = replace(sample, most_removals=k, epsilon=epsilon)
    if isinstance(certificate, Sample):
        return replace(
            _allowing(options, [certificate.most_removals or 0]), epsilon=epsilon, sample=certificate
        )
    if options.checkpoint is not None:
        raise InputError(
            "The hold-out certificate makes several solves, which a checkpoint cannot hold. Leave it out, "
            "or ask for certificate='theorem'."
        )
    return replace(options, hold_out=certificate)


def _allowing(options: Options, counts: list[int]) -> Options:
    sample = replace(options.sample, most_removals=sum(counts))
    return replace(options, removals=sum(counts), limits=tuple(map(float, counts)), sample=sample)


def _by_group(
    argument: str, given: Any, statement: Statement, check: Callable[[str, Any], Any]
) -> dict[str, Any]:
    """A number stands for the same in every group."""
    names = [group.name for group in statement.chance_groups]
    if given is None:
        return {}
    if not names:
        raise InputError(f"{argument} needs chance_constraints. Those in `constraints` always hold.")
    if not isinstance(given, Mapping):
        return dict.fromkeys(names, check(argument, given))
    if names == [""]:
        raise InputError(f"{argument} is given by group, so chance_constraints must be a dict of groups too.")
    if set(given) != set(names):
        raise InputError(f"{argument} needs a number for each of the groups {names}, not for {list(given)}.")
    return {name: check(f"{argument}[{name!r}]", given[name]) for name in names}
