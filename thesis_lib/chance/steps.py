"""What a user's `callback` and `rule` see of a solve, in the user's units, signs and scenario numbers."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from thesis_lib._base import callbacks
from thesis_lib._base.display import Summarized, abridged
from thesis_lib._engine.chance.options import RemovalBudget
from thesis_lib._engine.chance.pool import Pool
from thesis_lib._engine.chance.run import Run
from thesis_lib._engine.chance.statement import Statement
from thesis_lib._engine.model.duals import multipliers
from thesis_lib._engine.solvers.cones import Array
from thesis_lib.algorithms.discarding import Removal
from thesis_lib.algorithms.pooling import RelaxedSolution, ScenarioCuts
from thesis_lib.errors import InputError


class Numbering:
    """The user's scenarios and the pool's, which has a copy of each for every group.

    A user's scenario is its position or, with named groups, the pair of a group and a position. The copies
    that serve the random `constraints` come last, and have no name, since they cannot be removed.
    """

    def __init__(self, statement: Statement) -> None:
        self._count = statement.count // len(statement.groups)
        self._groups = [group.name for group in statement.chance_groups if group.name]
        self._end = self._count * len(statement.chance_groups)

    def removable(self, copies: Sequence[int] | np.ndarray) -> np.ndarray:
        copies = np.array(copies, np.intp)
        return copies[copies < self._end]

    def named(self, copies: Sequence[int] | np.ndarray) -> Any:
        copies = self.removable(copies)
        if not self._groups:
            return copies
        return [(self._groups[copy // self._count], copy % self._count) for copy in copies.tolist()]

    def copy_of(self, scenario: Any, source: str) -> int:
        """`source` begins the message of the error, as in "rule returned"."""
        is_pair = bool(self._groups) and isinstance(scenario, tuple) and len(scenario) == 2
        group, position = scenario if is_pair else (None, scenario)
        is_whole = isinstance(position, int | np.integer) and not isinstance(position, bool)
        has_group = not self._groups or (isinstance(group, str) and group in self._groups)
        if not (is_whole and has_group and 0 <= position < self._count):
            wanted = f"a position from 0 to {self._count - 1:,}"
            wanted = f"a pair of one of the groups {self._groups} and {wanted}" if self._groups else wanted
            raise InputError(f"{source} {scenario!r}, but a scenario is {wanted}, as in step.support.")
        return int(position) + (self._groups.index(str(group)) * self._count if is_pair else 0)


class ChanceStep(Summarized):
    """One solution on the way through Pool & Discard. It can be kept, and read after the solve.

    `phase` is "pooling" or "discarding". `is_feasible` says whether all kept scenarios hold, which is true of
    the last step of pooling and of all later ones. `objective` is infinite while the pool is too small to
    bound it. `pool` lists the scenarios that the solver was given, `support` those of them that the solution
    rests on, and `removed` those given up so far, in order. Each is an array of positions or, with named
    groups, a list of pairs (group, position).
    """

    _TITLE = "Step of Pool & Discard"

    def __init__(
        self, run: Run, z: Array | None, cuts: ScenarioCuts, support: np.ndarray, is_feasible: bool
    ) -> None:
        statement, removed = run.statement, run.path.removed
        # Questions are answered on a spare pool, so that asking them does not change the solve.
        self._numbering, self._spare, self._model = Numbering(statement), run.spare_pool, run.model
        self._z, self._cuts, self._support, self._removed = z, cuts, support, list(removed)
        self.phase = "discarding" if removed else "pooling"
        self.is_feasible = is_feasible
        self.objective = -statement.sign * np.inf if z is None else self._model.objective(z)
        self.support = self._numbering.named(support)
        self.removed = self._numbering.named(removed)

    @cached_property
    def pool(self) -> Any:
        return self._numbering.named(np.setdiff1d(self._cuts.scenarios, self._removed))

    def value(self, variable: cp.Variable | str) -> Array:
        """A Variable's value at this step, or NaN while the objective is unbounded."""
        layout = self._model.layout
        x = np.full(layout.size, np.nan) if self._z is None else self._model.decision(self._z)
        for own, value in layout.unpack(x).items():
            if own is variable or (isinstance(variable, str) and own.name() == variable):
                return value
        names = abridged(own.name() for own in layout.variables)
        raise InputError(f"The step has no variable {variable}. It has {names}.")

    @cached_property
    def multipliers(self) -> Array:
        """For each of `support`: the objective's gain per unit by which all its rows are loosened.

        These are the mu of section 4.3.2, so none is negative. Integer variables are held at their values.
        """
        model, support = self._model, self._numbering.removable(self._support)
        if self._z is None or not len(support):
            return np.empty(0)
        cuts = self._cuts[~np.isin(self._cuts.scenarios, self._removed)]
        program, heads = model.program(cuts)
        whole = np.flatnonzero(model.integer)
        duals = np.abs(multipliers(program, whole, self._z[whole])[heads])
        prices = np.zeros(len(support))
        for place, scenario in enumerate(support):
            own = cuts.scenarios == scenario
            scales = [self._spare.separator.scale_of(self._z, scenario, row) for row in cuts.rows[own]]
            prices[place] = duals[own] @ scales
        return abs(model.cost_scale) * prices

    def objective_without(self, scenario: Any) -> float:
        """The optimal objective if this scenario is removed too: problem (4.3.3), pooled to its end."""
        copy = self._numbering.copy_of(scenario, "objective_without was given")
        outcome = self._spare.solve([*self._removed, copy])
        if outcome.status == "optimal":
            return self._model.objective(outcome.z)
        return float(np.sign(self._model.cost_scale)) * (
            np.inf if outcome.status == "infeasible" else -np.inf
        )

    def _summary(self) -> dict[str, str]:
        rows = {"phase": self.phase, "objective": f"{self.objective:.6g}"}
        return rows | {name: abridged(getattr(self, name)) for name in ("support", "pool", "removed")}


class StepObserver:
    """The `callback` and `rule` of one call of `solve`. While they run, the Variables hold the step."""

    def __init__(self, callback: Any, rule: Any) -> None:
        callbacks.check(callback, rule)
        self._callback, self._rule = callback, rule
        self._choices: dict[int, int] = {}

    def show(
        self, run: Run, z: Array | None, cuts: ScenarioCuts, support: np.ndarray, is_feasible: bool
    ) -> None:
        callbacks.notify(self._callback, _entered(run, z, cuts, support, is_feasible))

    def next_removal(
        self, run: Run, pool: Pool, incumbent: RelaxedSolution, support: np.ndarray, budget: RemovalBudget
    ) -> Removal:
        """The user's choice need not be a support scenario, but it must fit the budget.

        A solve that is repeated in other units makes the same choices, without asking the rule again.
        """
        before, numbering = hash(tuple(run.path.removed)), Numbering(run.statement)
        if before not in self._choices:
            named = callbacks.call(
                self._rule, _entered(run, incumbent.z, pool.relaxation.cuts, support, True)
            )
            self._choices[before] = numbering.copy_of(named, "rule returned")
            if self._choices[before] in run.path.removed:
                raise InputError(f"rule returned {named}, which has been removed already.")
        scenario = self._choices[before]
        if not len(budget.affordable(np.array([scenario]))):
            raise InputError(
                f"rule returned {numbering.named([scenario])[0]}, whose removal exceeds what is "
                "left of discard or epsilon. Every scenario in step.support fits."
            )
        return [scenario], pool.solve([*pool.removed, scenario])


def _entered(
    run: Run, z: Array | None, cuts: ScenarioCuts, support: np.ndarray, is_feasible: bool
) -> ChanceStep:
    """The step, once the Variables hold its decision."""
    run.model.layout.assign(None if z is None else run.model.decision(z))
    return ChanceStep(run, z, cuts, support, is_feasible)
