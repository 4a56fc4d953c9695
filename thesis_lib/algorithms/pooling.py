"""The pooling part of Pool & Discard (Kůdela 2019, section 4.3.1).

The scenario problem has a constraint for each of S scenarios, apart from a set I_p of removed ones:

    minimize  c'x  over x in X,   subject to   g(x, xi_i) <= 0  for i in {1, ..., S} \\ I_p.        (4.2.4)

At most n_x of them support its solution (Theorem 4.2.9), however large S is. So the solver sees only a
*pool* I of scenarios that have turned out to be violated, and the others are only ever checked.

    Step 0.  Choose delta > 0, and let I be empty.
    Step 1.  Solve the problem with g(x, xi_i) <= 0 for i in I alone, which gives x^.               (4.3.1)
    Step 2.  Compute the slacks s_i = g(x^, xi_i) of all scenarios.                                 (4.3.2)
    Step 3.  If max s_i > delta, add the scenario with the largest slack to I, and go to step 1.
             Otherwise x* = x^ solves (4.2.4), and I* = I holds its support scenarios.

Problem (4.3.1) is a relaxation, so each of its values is a lower bound on that of (4.2.4). The linearized
variant of section 4.3.3 is the same loop, with a `Separator` whose cuts are tangents.

The engine minimizes, in units of its own, and its vector z stands for the thesis's x. A scenario's constraint
may have several rows, and a *cut* is one row of one scenario, or a tangent to it. The two protocols at the
end of this file say what the loop asks of the engine.

Where this departs from the thesis:

- The thesis takes the maximum of a scenario's rows as one function g. Here each row is pooled on its own,
  which keeps a linear model linear and the pool small.
- A slack is relative to the size of its row, so that one delta serves data in any unit.
- With an empty pool, (4.3.1) is often unbounded, as in both examples of chapter 4. Step 2 then looks along
  the solver's ray, and the problem is reported as unbounded only if no scenario stops that ray.
- Step 3 adds the next largest slacks too, since a solve costs far more than a few further rows. Among equal
  slacks, the lowest scenario comes first.
- A large sample is pooled in stages. The solution for a part of it violates few of the rest, so few
  iterations need all S slacks.

`solve(tuned=False)` switches the last two off.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np


@dataclass(frozen=True, slots=True)
class ScenarioCuts:
    """Pairs of a scenario and a row. If they are linear, `planes @ (z, 1) <= 0` states them."""

    scenarios: np.ndarray
    rows: np.ndarray
    planes: np.ndarray | None

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, which: np.ndarray | slice) -> "ScenarioCuts":
        places = np.arange(len(self.rows))[which]
        planes = None if self.planes is None else self.planes.take(places, axis=0)
        return ScenarioCuts(self.scenarios[places], self.rows[places], planes)

    def __add__(self, other: "ScenarioCuts") -> "ScenarioCuts":
        planes = (
            None if self.planes is None or other.planes is None else np.vstack([self.planes, other.planes])
        )
        return ScenarioCuts(
            np.append(self.scenarios, other.scenarios), np.append(self.rows, other.rows), planes
        )


@dataclass(slots=True)
class RelaxedSolution:
    """The end of a solve: "optimal", "unbounded", "infeasible", "time_limit" or "failed"."""

    status: str
    value: float
    z: np.ndarray
    multipliers: np.ndarray  # One for each cut that was in the pool, which later only grows at its end.
    ray: np.ndarray | None = None  # Along which the objective falls for ever.
    vertex: Any = None  # A basis, from which the solver that made it can start again.
    detail: str = ""
    cuts: int = 0  # The size of the pool at the time.
    support: np.ndarray | None = None  # Filled in when it is first needed.


class Pooling:
    """Step 0, and the state that one solve hands to the next: the pool I and the removed scenarios I_p.

    The pool is `relaxation.cuts`. `tick` is called before each solve, and may raise to stop the work.
    """

    def __init__(
        self, relaxation: "Relaxation", separator: "Separator", scenarios: int, tick: Callable[[], None]
    ) -> None:
        self.relaxation, self.separator, self.tick = relaxation, separator, tick
        self.removed: list[int] = []  # I_p. It is replaced at each change, so a caller may hold on to it.
        self.kept = np.ones(scenarios, bool)  # The complement of I_p, as a mask.
        self.iterations = 0

    def run(
        self, stages: Sequence[int] = (), observe: Callable[[RelaxedSolution], None] | None = None
    ) -> RelaxedSolution:
        """Solve (4.2.4), starting from the present pool.

        Each of the `stages` is a number of leading scenarios that are made to hold before the rest are
        looked at. `observe` sees each x^ that step 3 rejects.
        """
        self.tick()
        outcome = self.relaxation.solve()  # Step 1
        for first in (*stages, None):
            # If the pool alone is infeasible, so is the whole problem.
            while outcome.status != "infeasible" and (following := self.iterate(outcome, first=first)):
                if observe:
                    observe(outcome)
                outcome = following
        self.relaxation.concentrate(outcome)
        return outcome

    def iterate(
        self, outcome: RelaxedSolution, without: int | None = None, first: int | None = None
    ) -> RelaxedSolution | None:
        """Steps 2, 3 and 1, once. Returns the next x^, or None if this one is x*.

        A trial removal (4.3.3) passes the scenario that it goes `without`.
        """
        self.tick()
        self.iterations += 1
        cuts = self._violated(outcome, without, first)  # Step 2
        if cuts is None:
            return None
        self.relaxation.add(cuts)  # Step 3
        return self.relaxation.solve(without, outcome)  # Step 1

    def restart(self, removed: Iterable[int]) -> None:
        """Make these scenarios I_p. The cuts of all others stay in the pool, as a warm start."""
        self.removed = [int(scenario) for scenario in removed]
        self.kept[:] = True
        self.kept[self.removed] = False
        self.keep_cuts(self.kept[self.relaxation.cuts.scenarios], None)

    def remove(self, scenarios: list[int], outcome: RelaxedSolution) -> None:
        """Add scenarios to I_p, and take them out of the pool. `outcome` is the solution without them."""
        self.removed = self.removed + [scenario for scenario in scenarios if self.kept[scenario]]
        self.kept[scenarios] = False
        if outcome.status == "optimal":
            self.keep_cuts(self.kept[self.relaxation.cuts.scenarios], outcome)

    def keep_cuts(self, keep: np.ndarray, incumbent: RelaxedSolution | None) -> None:
        """Shrink the pool to a mask of its cuts. Any cut may go, since step 2 brings back what is needed."""
        cuts, gone = self.relaxation.cuts, (~keep).nonzero()[0]
        self.separator.forget(ScenarioCuts(cuts.scenarios[gone], cuts.rows[gone], None))
        self.relaxation.keep(keep, incumbent)

    def _violated(
        self, outcome: RelaxedSolution, without: int | None, first: int | None
    ) -> ScenarioCuts | None:
        if without is None:
            return self.separator.cuts(outcome, self.kept, first)
        self.kept[without] = False  # For the moment only, which saves a copy of S entries for each trial.
        try:
            return self.separator.cuts(outcome, self.kept, first)
        finally:
            self.kept[without] = True


class Relaxation(Protocol):
    """Problem (4.3.1), or (4.3.4) with tangents: the objective, the set X and the cuts pooled so far."""

    cuts: ScenarioCuts

    def solve(self, without: int | None = None, start: RelaxedSolution | None = None) -> RelaxedSolution:
        """Solve with the cuts of all scenarios but `without`. `start` is an outcome on fewer cuts."""

    def add(self, cuts: ScenarioCuts) -> None:
        """Put these cuts at the end of the pool."""

    def keep(self, keep: np.ndarray, incumbent: RelaxedSolution | None) -> None:
        """Delete the cuts that the mask leaves out. `incumbent` must not rest on them, and stays valid."""

    def concentrate(self, outcome: RelaxedSolution) -> None:
        """Move the multipliers onto linearly independent cuts, so that ties do not inflate the support."""


class Separator(Protocol):
    """Computes the slacks (4.3.2), and turns the largest of them into cuts."""

    def cuts(self, outcome: RelaxedSolution, kept: np.ndarray, first: int | None) -> ScenarioCuts | None:
        """The cuts of the largest slacks, or None if no slack exceeds delta.

        Only the scenarios in the mask `kept` count, and of these only the `first` so many, if that is given.
        For an unbounded outcome, the slacks are those far along its ray.
        """

    def forget(self, cuts: ScenarioCuts) -> None:
        """These cuts have left the pool, and may be called for again."""
