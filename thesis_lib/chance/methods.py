"""The table of methods, and the only place that chooses among them.

A method is a function that takes a `Run` and writes its answer into `run.path`. To add one, write that
function in a file of its own and give it a line in `METHODS`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from thesis_lib._base import checks
from thesis_lib.chance.auto import solve_auto, solve_big_m
from thesis_lib.chance.cvar import solve_cvar
from thesis_lib.chance.extensive import solve_extensive
from thesis_lib.chance.pool_discard import pool_and_discard
from thesis_lib.chance.run import Run
from thesis_lib.chance.statement import Statement
from thesis_lib.errors import InputError


@dataclass(frozen=True)
class Method:
    name: str
    solve: Callable[[Run], None]
    accepts: tuple[str, ...]  # Beside `validation`, `time_limit` and `progress`, which all methods take.
    uses_tangents: bool = False


_REMOVAL = ("discard", "epsilon", "beta", "delta", "gamma", "tuned", "gap")
_GREEDY = (*_REMOVAL, "workers", "checkpoint")
METHODS = {
    method.name: method
    for method in (
        Method("auto", solve_auto, _GREEDY),
        Method("pool_discard", pool_and_discard, _GREEDY),
        Method("linearized", pool_and_discard, _GREEDY, uses_tangents=True),
        Method("extensive", solve_extensive, ("beta", "gamma")),
        Method("big_m", solve_big_m, _REMOVAL),
        Method("cvar", solve_cvar, ("epsilon",)),
    )
}
_CANNOT_TAKE = {
    "linearized": ("groups", "random `constraints`"),
    "cvar": ("groups", "random `constraints`", "probabilities", "recourse"),
}


def check(name: str, statement: Statement, given: dict[str, Any]) -> None:
    """Refuse a model or an option with which the method would answer another question."""
    checks.one_of("method", name, METHODS)
    method = METHODS[name]
    if statement.has_black_box and not method.uses_tangents and name != "auto":
        raise InputError(
            "A BlackBox gives only values and subgradients, so it needs method='auto' or 'linearized'."
        )
    if given["checkpoint"] is not None and "checkpoint" not in method.accepts:
        raise InputError(f"method={name!r} makes one solve, so it has nothing to put in a checkpoint.")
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


def ignored_options(name: str, given: dict[str, Any]) -> str:
    """A note on the options that were given and play no part in this method, or nothing."""
    defaults = {"beta": None, "delta": None, "gamma": 1e-7, "tuned": True, "workers": None}
    used = {*METHODS[name].accepts, *(["beta"] if given["certificate"] else [])}
    ignored = [key for key, default in defaults.items() if key not in used and given[key] != default]
    if checks.is_client(given["workers"]):
        ignored = [key for key in ignored if key != "workers"]  # A client has a note of its own.
    return f"method={name!r} ignores {' and '.join(ignored)}." if ignored else ""
