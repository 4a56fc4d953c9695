"""Small synthetic chance models of every kind, and their best removal by enumeration.

`make enumeration MODELS=2000` checks so many of them, and names each seed that gets a false claim.
"""

import argparse
import sys
from dataclasses import dataclass
from itertools import combinations, product

import cvxpy as cp
import highspy
import numpy as np

import thesis_lib as tl

REACH = 3  # The bound on each variable that has one.
CALLS = [
    {"method": "auto"},
    {"method": "auto", "time_limit": 600},
    {"method": "big_m"},
    # These start from greedy removal, so that a good answer hides fewer bounds that are too high.
    {"method": "pool_discard", "gap": 0.0},
    {"method": "pool_discard", "gap": 0.1},
]
STATUSES = {np.inf: "infeasible", -np.inf: "unbounded"}


@dataclass
class Rows:
    """a[i] @ x + w[i] y <= b[i] in scenario i, where the reaction y lies between -1 and 1."""

    a: np.ndarray
    w: np.ndarray
    b: np.ndarray

    @classmethod
    def drawn(cls, rng, count, size, has_recourse, is_packing):
        height, data = rng.integers(1, 3), rng.choice(["general", "rounded", "repeated"])
        a = rng.normal(rng.choice([0, 1]), 1, (count, height, size))
        w = rng.normal(size=(count, height)) * has_recourse
        b = rng.normal(rng.choice([0, 1, 2]), 1.5, (count, height))
        if is_packing:  # All scenarios compete for the same room, so the best removal is hard to see.
            a, b = rng.uniform(0.1, 2, a.shape), np.ones(b.shape)
        elif rng.random() < 0.3:  # Only the right-hand sides are random.
            a[:] = a[0]
        if rng.random() < 0.7:
            w[:] = w[0]
        again = rng.integers(count - 1, size=count) if data == "repeated" else np.arange(count)
        return cls(*(values[again].round(0 if data == "rounded" else 2) for values in (a, w, b)))

    def stated(self, x, scenarios, recourse):
        """The constraints in cvxpy. Their Parameters join `scenarios`, and their reaction `recourse`."""

        def coefficients(values):
            if (values == values[0]).all():
                return values[0]
            parameter = cp.Parameter(values.shape[1:])
            scenarios[parameter] = values
            return parameter

        side = cp.Parameter(self.b.shape[1])
        scenarios[side] = self.b
        if not self.w.any():
            return [coefficients(self.a) @ x <= side]
        recourse.append(y := cp.Variable(bounds=[-1, 1]))
        return [coefficients(self.a) @ x + coefficients(self.w) * y <= side]


class RandomModel:
    """A linear model with groups, probabilities, ties, an equation, integers or recourse, as its seed has it.

    Some are infeasible before any removal, and a few are unbounded after one.
    """

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.count, self.size = int(rng.integers(4, 8)), int(rng.integers(2, 4))
        self.integers = rng.choice([0, 0, 0, 0, 1, 2])
        self.cost = rng.normal(size=self.size).round(2)
        self.reach = np.full(self.size, float(REACH))
        if self.integers < self.size and rng.random() < 0.15:
            self.reach[-1] = np.inf
        self.equation = np.append(rng.normal(size=self.size - 1).round(1), 1) * (rng.random() < 0.2)
        names, is_packing = ["north", "south"][: rng.choice([1, 2, 2])], rng.random() < 0.3
        if is_packing:
            self.cost = -rng.uniform(0.8, 1.2, self.size).round(2)
        shape = self.count, self.size
        self.groups = {name: Rows.drawn(rng, *shape, rng.random() < 0.1, is_packing) for name in names}
        self.robust = Rows.drawn(rng, *shape, False, False) if rng.random() < 0.15 else None
        if self.robust:
            self.robust.b += 2
        self.probabilities = None
        self.limits = {name: int(rng.integers(name == "north", 3)) for name in names}
        if rng.random() < 0.3:
            weights = rng.integers(0, 5, self.count) + (np.arange(self.count) < 2)
            self.probabilities = weights / weights.sum()
            self.limits = {name: rng.choice([0.1, 0.2, 0.25, 0.4]) for name in names}
        self.call = CALLS[rng.integers(len(CALLS))]

    def solve(self):
        """The library's result and decision."""
        whole = (np.arange(self.integers),) if self.integers else False
        x = cp.Variable(self.size, integer=whole)
        scenarios, recourse, bounded = {}, [], np.flatnonzero(self.reach < np.inf)
        constraints = [x[bounded] <= REACH, x[bounded] >= -REACH]
        constraints += [self.equation @ x == 1] if self.equation.any() else []
        constraints += self.robust.stated(x, scenarios, recourse) if self.robust else []
        groups = {name: rows.stated(x, scenarios, recourse) for name, rows in self.groups.items()}
        limits = self.limits
        if len(groups) == 1:
            groups, limits = groups["north"], limits["north"]
        objective = cp.Minimize(self.cost @ x)
        problem = tl.ChanceProblem(objective, constraints, groups, scenarios, self.probabilities, recourse)
        budget = {"discard" if self.probabilities is None else "epsilon": limits}
        return problem.solve(**self.call, **budget, progress=False), x.value

    def fits(self, name, removed):
        spent = len(removed) if self.probabilities is None else self.probabilities[list(removed)].sum()
        return spent <= self.limits[name] + 1e-12

    def best(self):
        """The least value over all removals and all values of the integers, each a linear program."""
        program, values = Enumeration(self), [np.inf]
        for removal in product(*map(self._largest_removals, self.groups)):
            program.remove(removal)
            for integers in product(range(-REACH, REACH + 1), repeat=self.integers):
                values.append(program.value_at(integers))
        return min(values)

    def _largest_removals(self, name):
        everyone = range(self.count)
        subsets = (set(subset) for size in everyone for subset in combinations(everyone, size))
        allowed = [subset for subset in subsets if self.fits(name, subset)]
        return [subset for subset in allowed if not any(subset < other for other in allowed)]


class Enumeration:
    """The model as one linear program in HiGHS, with a reaction for each group and scenario."""

    def __init__(self, model):
        self._highs, self._places = highspy.Highs(), []
        self._highs.silent()
        self._highs.setOptionValue("presolve", "off")
        x = np.array(
            [self._highs.addVariable(-r, r, c) for r, c in zip(model.reach, model.cost, strict=True)]
        )
        for group, rows in enumerate([*model.groups.values(), *filter(None, [model.robust])]):
            for scenario in range(model.count):
                y = self._highs.addVariable(-1, 1)
                for a, w, b in zip(rows.a[scenario], rows.w[scenario], rows.b[scenario], strict=True):
                    self._highs.addConstr(a @ x + w * y <= b)
                    self._places.append((group, scenario, b))
        if model.equation.any():
            self._highs.addConstr(model.equation @ x == 1)

    def remove(self, removal):
        """Keep all scenarios but these, which are listed group by group."""
        for row, (group, scenario, side) in enumerate(self._places):
            is_removed = group < len(removal) and scenario in removal[group]
            self._highs.changeRowBounds(row, -np.inf, np.inf if is_removed else side)

    def value_at(self, leading, tolerance=0.0):
        """The optimum with the first variables fixed at these values."""
        for column, value in enumerate(leading):
            self._highs.changeColBounds(column, value - tolerance, value + tolerance)
        self._highs.clearSolver()
        self._highs.run()
        status = self._highs.getModelStatus().name
        return {"kOptimal": self._highs.getObjectiveValue(), "kInfeasible": np.inf, "kUnbounded": -np.inf}[
            status
        ]


def check(seed):
    """Hold the status, the decision, the objective and the bound of one model against enumeration."""
    model = RandomModel(seed)
    best, (result, x) = model.best(), model.solve()
    claim = (
        f"Seed {seed}: {result.status}, {result.objective} with the bound {result.bound}; the best is {best}."
    )
    assert result.status == STATUSES.get(best, "optimal"), claim
    if result.status != "optimal":
        return
    tolerance = 1e-6 * (1 + abs(best))
    assert result.bound - tolerance <= best <= result.objective + tolerance, claim
    if model.call != {"method": "auto"}:  # A modest effort may leave the gap open.
        wanted = model.call.get("gap", 0) * abs(result.objective)
        assert result.objective - result.bound <= wanted + tolerance, claim

    is_named = len(model.groups) > 1
    removal = [result.discarded_in(name) if is_named else result.discarded for name in model.groups]
    assert all(map(model.fits, model.groups, removal)), claim
    program = Enumeration(model)
    program.remove(removal)
    assert abs(program.value_at(x, 1e-7) - result.objective) <= tolerance, claim


def main():
    parser = argparse.ArgumentParser(description="Check random chance models against enumeration.")
    parser.add_argument("count", type=int)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    arguments, failures = parser.parse_args(), 0
    for seed in range(arguments.first, arguments.first + arguments.count):
        try:
            check(seed)
        except Exception as error:
            failures += 1
            print(f"Seed {seed} fails. {error!r}", flush=True)
        if (seed + 1) % 100 == 0:
            print(f"Checked up to seed {seed}.", flush=True)
    print(f"{failures} of {arguments.count} models failed.")
    sys.exit(failures > 0)


if __name__ == "__main__":
    main()
