"""What the two-stage algorithms ask of the engine, and what passes between them.

The problem is (2.3.1) of the thesis, always as a minimization:

    minimize  f(x) + sum_k p_k Q_k(x)   over the first stage's set,

where Q_k(x) is the optimum of the subproblem (2.3.3) of scenario k. A `RecourseOracle` solves subproblems,
a `Recourse` sums their answers into cuts, a `Master` collects the cuts, and a `Rule` picks the next point.
"""

from dataclasses import dataclass
from typing import Any, Literal, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Box = tuple[Array, Array]

# What a master returns in place of a point when it has no optimum.
Verdict = Literal["infeasible", "unbounded"]

# The group of a feasibility cut.
FEASIBILITY = -1


def relative_gap(lower: float, upper: float) -> float:
    """(upper - lower) / max(1, |upper|), which is an absolute gap for objectives near zero."""
    if not (np.isfinite(lower) and np.isfinite(upper)):
        return np.inf
    return max(upper - lower, 0.0) / max(1.0, abs(upper))


@dataclass(frozen=True)
class RecourseValues:
    """An oracle's answer at a point x, with one entry or row for each scenario asked.

    values: Q_k(x), or the cost of a feasible recourse if the solve was inexact; inf if the scenario is
        infeasible at x, and -inf if it is unbounded.
    slopes, intercepts: a cut, Q_k(u) >= intercept + slope @ u for all u. For an infeasible scenario,
        0 >= intercept + slope @ u holds wherever it is feasible, and fails at x.
        Without `intercepts`, each cut passes through its value at x, which must then be finite.

    Under a first stage that maximizes, the values are profits, and every sign and inequality is reversed.
    """

    values: Array
    slopes: Array
    intercepts: Array | None = None


@runtime_checkable
class RecourseOracle(Protocol):
    """A second stage given as code.

    `solve` gets the first-stage Variables as one vector (each in C order, in the order that the problem
    displays) and the indices of some scenarios. It is called once a pass, unless the oracle has an
    attribute `block_size`. Then each pass is cut into the same blocks of that many scenarios, which are
    solved side by side on the workers.

    On a Dask cluster each worker gets a copy, unless there is a method `subset(scenarios)`. That returns an
    oracle which holds only these scenarios, numbered from 0 in the order given.
    """

    @property
    def scenario_count(self) -> int: ...

    def solve(self, x: Array, scenarios: Indices) -> RecourseValues: ...


@dataclass(frozen=True)
class Cuts:
    """Rows theta[group] >= intercept + slope @ x, or 0 >= ... where the group is FEASIBILITY.

    In (2.3.2) the slopes are the rows of E or D, and the intercepts are -e or -d. The thetas sum to the
    expected recourse, so the probabilities are inside the cuts.
    """

    groups: Indices
    intercepts: Array
    slopes: Array

    def __len__(self) -> int:
        return len(self.groups)

    def __getitem__(self, rows: Any) -> "Cuts":
        return Cuts(self.groups[rows], self.intercepts[rows], self.slopes[rows])

    def __add__(self, other: "Cuts") -> "Cuts":
        return Cuts.joined([self, other])

    def at(self, x: Array) -> Array:
        return self.intercepts + self.slopes @ x

    @staticmethod
    def joined(parts: "list[Cuts]") -> "Cuts":
        return Cuts(
            np.concatenate([part.groups for part in parts]),
            np.concatenate([part.intercepts for part in parts]),
            np.concatenate([part.slopes for part in parts]),
        )

    @staticmethod
    def none(size: int) -> "Cuts":
        return Cuts(np.empty(0, np.intp), np.empty(0), np.empty((0, size)))


@dataclass(frozen=True)
class Proposal:
    """A point to evaluate, and what the master learned in finding it.

    bound: a proven lower bound on the whole problem, or -inf.
    value: the master's estimate f(x) + sum(theta), or -inf while a group has no cut.
    phase: the label of this step in the history, and nothing more.
    author: the rule that chose the point, if it wants to know the point again in `observe`.
    is_candidate: whether the point is meant as a decision, and so is worth an exact evaluation.
    """

    x: Array
    bound: float = -np.inf
    value: float = -np.inf
    phase: str = "master"
    author: object = None
    is_candidate: bool = False


@dataclass(frozen=True)
class Evaluation:
    """The outcome of Step 2. There may be any number of cuts for a group, and they may be inexact.

    value: an upper bound on the expected recourse at the point; inf if a scenario is infeasible, -inf if
        all are feasible and one is unbounded, and None if the pass failed or solved only a relaxation.
    blamed: the scenarios behind the feasibility cuts, or the unbounded one.
    reactions: the solutions y_k behind `value`, a row each, if they were kept.
    """

    value: float | None
    cuts: Cuts
    blamed: tuple[int, ...] = ()
    reactions: Array | None = None


class FirstStage(Protocol):
    """The decision x, as a vector of `size` entries."""

    @property
    def size(self) -> int: ...

    @property
    def integer(self) -> NDArray[np.bool_]: ...

    def cost(self, x: Array) -> float:
        """f(x)."""


class Master(Protocol):
    """Problem (2.3.2) or (2.5.4). A theta with no cut yet is left out, and the bound is then -inf."""

    def add(self, cuts: Cuts) -> None: ...

    def solve(self, box: Box | None = None) -> Proposal | Verdict:
        """Minimize the cutting-plane model. Within a box, the proposal's bound is -inf."""

    def project(self, centre: Array, level: float) -> Proposal | None:
        """The point nearest to `centre` at which the model is at most `level`, if one is found."""

    def prox(self, centre: Array, weight: float) -> Proposal | None:
        """The minimizer of the model plus weight |x - centre|^2 / 2, if one is found."""


class Recourse(Protocol):
    """The expected recourse, split into `groups` parts with a theta each."""

    @property
    def groups(self) -> int: ...

    def evaluate(self, proposal: Proposal) -> Evaluation: ...


class Bounds(Protocol):
    """What a solve has proven so far. It is true at every moment, so a limit or Ctrl-C may end the loop.

    lower, upper: bounds on the optimum. `incumbent` is the decision that costs `upper`.
    tolerance: the relative gap at which the bounds have `converged`; the epsilon of (2.3.6).
    blamed: the scenarios behind the feasibility cuts.
    notes: sentences for the user.
    """

    lower: float
    upper: float
    incumbent: Array | None
    blamed: set[int]
    notes: list[str]

    @property
    def tolerance(self) -> float: ...

    @property
    def converged(self) -> bool: ...

    @property
    def iterations(self) -> int: ...

    def raise_lower(self, bound: float) -> None:
        """Take note of a proven lower bound."""

    def offer(self, x: Array, value: float, reactions: Array | None = None) -> None:
        """Take note of a feasible decision and its true cost."""

    def record(self, phase: str, value: float | None, x: Array, cuts: Cuts) -> None:
        """Log an iteration, and show it to the user's callback."""

    def check_limits(self) -> None:
        """Raise an exception if the time or the iterations are used up."""


class Rule(Protocol):
    """Step 1: the choice of the next point."""

    def propose(self, master: Master, bounds: Bounds) -> Proposal | Verdict:
        """A verdict is about the master without a box or a level."""

    def observe(self, proposal: Proposal, evaluation: Evaluation, value: float | None) -> None:
        """Learn the objective at a point, which may be fractional or another rule's proposal."""


class Wrapper:
    """A rule that defers to another one, except where a subclass steps in."""

    def __init__(self, inner: Rule) -> None:
        self.inner = inner

    def propose(self, master: Master, bounds: Bounds) -> Proposal | Verdict:
        return self.inner.propose(master, bounds)

    def observe(self, proposal: Proposal, evaluation: Evaluation, value: float | None) -> None:
        self.inner.observe(proposal, evaluation, value)
