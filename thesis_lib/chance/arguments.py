"""The arguments of `ChanceProblem.solve`, checked, and the number of removals that they allow."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from thesis_lib._base import checks
from thesis_lib._engine.chance.methods import METHODS
from thesis_lib._engine.chance.options import ROUNDING, Options
from thesis_lib._engine.chance.statement import Statement
from thesis_lib._engine.model.variables import Layout
from thesis_lib._engine.solvers.external import Solver
from thesis_lib.chance.guarantees.certification import (
    CERTIFICATES,
    HoldOut,
    SampleRecord,
    certificate_for,
    theorem_obstacle,
)
from thesis_lib.chance.guarantees.formulas import most_discards
from thesis_lib.chance.steps import StepObserver
from thesis_lib.errors import InputError


class Request(NamedTuple):
    """What the engine is to do, and what the guarantee may assume about that."""

    options: Options
    sample: SampleRecord
    hold_out: HoldOut | None = None

    def allowing(self, counts: list[int], **changes: Any) -> "Request":
        """With so many removals in each group, and further changes to the options."""
        options = replace(self.options, removals=sum(counts), limits=tuple(map(float, counts)))
        return Request(replace(options, **changes), replace(self.sample, most_removals=sum(counts)))


def checked_request(statement: Statement, method: str, given: dict[str, Any]) -> Request:
    """`given` holds the keyword arguments of `solve`."""
    _check_method(method, statement, given)
    checks.one_of("certificate", given["certificate"], CERTIFICATES)
    is_rank = method == "auto" or given["certificate"] == "theorem"
    n = Layout(statement.seen_variables if is_rank else statement.variables).size
    sample = SampleRecord(statement.count, max(n, 1), 0, None, _checked_beta(given), is_rank)
    request = Request(_checked_options(statement, method, given), sample)
    options, sample, hold_out = _with_removals(request, statement, given)
    if options.gap is not None and (hold_out or sample.most_removals is None):
        raise InputError(
            "gap compares the answer with the best of a fixed number of removals, and a test on other "
            "scenarios fixes none. Give discard, or epsilon with certificate='theorem'."
        )
    if hold_out and options.has_functions:
        raise InputError(
            "The hold-out certificate makes several solves on a part of the scenarios, so it takes no "
            "callback or rule. Give discard, or ask for certificate='theorem'."
        )
    obstacle = theorem_obstacle(statement, removes=options.removals > 0)
    options = replace(options, wants_rank=is_rank and not (sample.epsilon or obstacle))
    return Request(options, replace(sample, obstacle=obstacle), hold_out)


def _checked_beta(given: dict[str, Any]) -> float:
    if given["beta"] is None:
        return 1e-6
    if given["epsilon"] is None and given["discard"] is None:
        raise InputError(
            "beta needs epsilon. For the level that a result reaches, call result.guarantee(beta)."
        )
    if (beta := checks.probability("beta", given["beta"])) > 0.5:
        advice = (
            f"beta={beta:g} is the chance that the guarantee fails. For that confidence, give {1 - beta:g}."
        )
        warnings.warn(advice, stacklevel=5)
    return beta


def _checked_options(statement: Statement, method: str, given: dict[str, Any]) -> Options:
    """The options of a solve without removals."""
    validation, delta, gamma = given["validation"], given["delta"], given["gamma"]
    if checks.positive("gamma", gamma, or_zero=True) >= 1:
        raise InputError(f"gamma is a share of the largest multiplier, so it must be below 1, not {gamma!r}.")
    observer = StepObserver(given["callback"], given["rule"])
    return Options(
        method=method,
        removals=0,
        limits=(0.0,) * len(statement.chance_groups),
        by_probability=False,
        epsilon=None,
        validation=None if validation is None else statement.other_scenarios(validation, "validation"),
        delta=None if delta is None else checks.positive("delta", delta, or_zero=True),
        gamma=gamma,
        tuned=given["tuned"],
        workers=checks.threads_and_client(given["workers"])[0],
        time_limit=checks.seconds_allowed(given["time_limit"]),
        checkpoint=given["checkpoint"],
        progress=given["progress"],
        callback=None if given["callback"] is None else observer.show,
        rule=None if given["rule"] is None else observer.next_removal,
        solver=Solver.checked(given["solver"], given["solver_options"]),
        gap=None if given["gap"] is None else checks.positive("gap", given["gap"], or_zero=True),
    )


def _with_removals(request: Request, statement: Statement, given: dict[str, Any]) -> Request:
    """How much `discard` or `epsilon` allows to be removed, and under which certificate."""
    (options, sample, _), size, wanted = request, statement.count, given["certificate"]
    discards = _by_group("discard", given["discard"], statement, checks.whole_number)
    epsilons = _by_group("epsilon", given["epsilon"], statement, checks.probability)
    if (most := max(discards.values(), default=0)) >= size:
        raise InputError(f"discard={most:,} must be smaller than the number of scenarios, {size:,}.")
    if not epsilons:
        return request.allowing(list(discards.values())) if discards else request
    epsilon = min(epsilons.values())
    if options.method == "cvar" and wanted is None:
        return Request(replace(options, epsilon=epsilon), sample)
    if options.validation and options.method not in ("big_m", "cvar"):
        options = request.allowing([most if discards else size - 1], epsilon=epsilon).options
        return Request(options, replace(sample, most_removals=None))
    if discards:
        raise InputError("discard and epsilon both set the number of removals. Give one, or add validation.")
    if statement.probabilities is not None:
        masses = np.array(list(epsilons.values()))
        counts = np.searchsorted(np.cumsum(np.sort(statement.probabilities)), masses + ROUNDING, side="right")
        return request.allowing(counts.tolist(), limits=tuple(masses.tolist()), by_probability=True)
    if options.method == "auto" or wanted or theorem_obstacle(statement, removes=True):
        certificate = certificate_for(statement, epsilons, sample.beta, wanted)
    else:
        k = most_discards(size, epsilon, sample.beta, sample.variables)
        certificate = replace(sample, most_removals=k, epsilon=epsilon)
    if isinstance(certificate, SampleRecord):
        request = request.allowing([certificate.most_removals or 0], epsilon=epsilon, counts_violated=True)
        return Request(request.options, certificate)
    if options.checkpoint is not None:
        raise InputError(
            "The hold-out certificate makes several solves, which a checkpoint cannot hold. Leave it out, "
            "or ask for certificate='theorem'."
        )
    return Request(options, sample, certificate)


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


# What each method can take

_CANNOT_TAKE = {
    "linearized": ("groups", "random `constraints`"),
    "cvar": ("groups", "random `constraints`", "probabilities", "recourse"),
}


def _check_method(name: str, statement: Statement, given: dict[str, Any]) -> None:
    """Refuse a model or an option with which the method would answer another question."""
    checks.one_of("method", name, METHODS)
    method = METHODS[name]
    if statement.has_black_box and not method.uses_tangents and name != "auto":
        raise InputError(
            "A BlackBox gives only values and subgradients, so it needs method='auto' or 'linearized'."
        )
    if given["checkpoint"] is not None and "checkpoint" not in method.accepts:
        raise InputError(f"method={name!r} makes one solve, so it has nothing to put in a checkpoint.")
    if given["solver"] is not None and name not in ("extensive", "big_m"):
        raise InputError(
            f"solver takes the program of method='extensive' or 'big_m', but the method is {name!r}."
        )
    if name == "cvar" and (given["epsilon"] is None or given["discard"]):
        raise InputError("method='cvar' takes epsilon, the share of the tail, and removes no scenarios.")
    if name == "cvar" and given["gap"] is not None:
        raise InputError("method='cvar' removes no scenarios, so it has no gap to close. Use method='auto'.")
    if name == "extensive" and (given["epsilon"] is not None or given["discard"]):
        raise InputError(
            "method='extensive' keeps every scenario. To remove some, use 'pool_discard' or 'big_m'."
        )
    _check_extensions(name, statement.extensions, given)
    _check_certificate(name, statement, given)
    _check_functions(name, statement, given)


def _check_extensions(name: str, extensions: list[str], given: dict[str, Any]) -> None:
    is_validated = given["epsilon"] is not None and given["validation"] is not None
    for extension in extensions:
        if extension in _CANNOT_TAKE.get(name, ()):
            raise InputError(f"method={name!r} cannot solve a model with {extension}. Use method='auto'.")
        if given["checkpoint"] is not None:
            raise InputError(f"A checkpoint cannot hold the solve of a model with {extension}. Leave it out.")
        if is_validated:
            raise InputError(
                f"validation cannot stop the removals of a model with {extension}. Add those scenarios to "
                "the problem's own and give epsilon alone, or give discard to record the violation."
            )


def _check_certificate(name: str, statement: Statement, given: dict[str, Any]) -> None:
    certificate = given["certificate"]
    if statement.probabilities is not None and (given["beta"] is not None or certificate is not None):
        raise InputError(
            "With probabilities the scenarios are the distribution itself, so there is no sampling error "
            "for beta or a certificate to cover. Give epsilon alone."
        )
    if certificate is not None and (given["epsilon"] is None or given["validation"] is not None):
        raise InputError(f"certificate={certificate!r} needs epsilon, and takes no validation.")
    if name == "cvar" and certificate == "theorem":
        raise InputError("Theorem 4.2.12 does not hold for method='cvar'. Use certificate='hold_out'.")


def _check_functions(name: str, statement: Statement, given: dict[str, Any]) -> None:
    if given["callback"] is None and given["rule"] is None:
        return
    if name in ("extensive", "cvar"):
        raise InputError(f"method={name!r} does not pool or discard, so it takes no callback or rule.")
    if statement.recourse:
        raise InputError(
            "A model with recourse is solved several times, on cuts that stand for the recourse. The steps "
            "of those solves need not be feasible, so it takes no callback or rule."
        )
    if given["rule"] is None:
        return
    if name in ("auto", "big_m") or given["gap"] is not None:
        raise InputError(
            "The search for the best removal would overrule the rule. Use it with method='pool_discard' or "
            "'linearized', and without gap."
        )
    if given["discard"] is None and given["epsilon"] is None:
        raise InputError("rule chooses the scenarios to remove, so it needs discard or epsilon.")
    if given["checkpoint"] is not None:
        raise InputError(
            "A checkpoint cannot tell whether the rule is still the same. Give one or the other."
        )


def ignored_options(name: str, given: dict[str, Any]) -> list[str]:
    """Notes on the options that were given and play no part in this method."""
    defaults = {"beta": None, "delta": None, "gamma": 1e-7, "tuned": True, "workers": None}
    used = {*METHODS[name].accepts, *(["beta"] if given["certificate"] else [])}
    ignored = [key for key, default in defaults.items() if key not in used and given[key] != default]
    on_threads = checks.is_client(given["workers"])
    ignored = [key for key in ignored if not (on_threads and key == "workers")]
    notes = ["This method ran on local threads, not on the Dask cluster."] if on_threads else []
    return notes + ([f"method={name!r} ignores {' and '.join(ignored)}."] if ignored else [])
