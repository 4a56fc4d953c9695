"""Two realistic models with a limit on an expectation and one on a CVaR, against vectorized cvxpy.

The models are in the folder `models/two_stage` beside the public test sets. Times are CPU
seconds on one thread, from the cvxpy model to the answer, with the kernels compiled.
"""

import time

import cvxpy as cp
import numpy as np

import thesis_lib as tl
from benchmarks.harness import Results, shared_model, testsets

ALPHA, AGREEMENT = 0.8, 2e-6


def cvar(values):
    threshold = cp.Variable()
    return threshold + cp.mean(cp.pos(values - threshold)) / (1 - ALPHA)


def named(stage, name):
    return next(variable for variable in stage.variables() if variable.name() == name)


def limited(stages, limits):
    first = stages["first_stage"]
    return stages | {"first_stage": cp.Problem(first.objective, first.constraints + limits)}


class CapacityExpansion:
    """Limits on the expected emissions, in tonnes, and on the CVaR of the running cost."""

    name, scenarios, emissions, tail = "capacity_expansion", 200, 9e5, 1.28e9
    RATES = np.array([0, 0.35, 0.55, 0, 0])

    def ours(self, model, count):
        stages = model.build(count, 0)
        second = stages["second_stage"]
        co2 = 8760 / model.HOURS * cp.sum(self.RATES @ named(second, "output"))
        limits = [tl.expected(co2) <= self.emissions, tl.cvar(second.objective.expr, ALPHA) <= self.tail]
        return limited(stages, limits), limits

    def plain(self, model, count):
        """In GW and millions, as a careful user would write it."""
        load, wind, solar = model.data(count, 0)
        size, (power, energy) = cp.Variable(5, bounds=[0, 30]), cp.Variable(2, nonneg=True)
        *output, charge, discharge, level, shed = (cp.Variable(load.shape, nonneg=True) for _ in range(9))
        rows = [sum(output) + discharge - charge + shed == load / 1e3]
        rows += [charge <= power, discharge <= power, level <= energy]
        rows += [output[g] <= share * size[g] for g, share in enumerate((1, 1, 1, wind, solar))]
        before = level[:, np.arange(model.HOURS) - 1]
        rows += [level == before + model.EFFICIENCY * charge - discharge / model.EFFICIENCY]

        def yearly(rates, parts):
            hourly = sum(rate * part for rate, part in zip(rates, parts, strict=True) if rate)
            return 8.76 / model.HOURS * cp.sum(hourly, axis=1)

        running = yearly([*model.TECH.opex, model.VOLL], [*output, shed])
        rows += [
            cp.mean(yearly(self.RATES, output)) <= self.emissions / 1e6,
            cvar(running) <= self.tail / 1e6,
        ]
        capital = model.TECH.capex.values @ size + model.BATTERY_MW * power + model.BATTERY_MWH * energy
        return cp.Problem(cp.Minimize(capital / 1e3 + cp.mean(running)), rows), 1e6


class Newsvendor:
    """Limits on the expected number of unsold items, and on the low tail of the profit."""

    name, scenarios, unsold, tail = "newsvendor", 2000, 7000, 1.046e6

    def ours(self, model, count):
        stages = model.build(count, 0)
        first, second = stages["first_stage"], stages["second_stage"]
        unsold = cp.sum(named(first, "order") - named(second, "sold"))
        profit = first.objective.expr + second.objective.expr
        limits = [tl.expected(unsold) <= self.unsold, -tl.cvar(-profit, ALPHA) >= self.tail]
        return limited(stages, limits), limits

    def plain(self, model, count):
        """In thousands."""
        cost, price, demand = map(np.asarray, model.data(count, 0))
        order, sold = cp.Variable(len(cost), nonneg=True), cp.Variable(demand.shape, bounds=[0, demand / 1e3])
        income = (
            cp.sum(cp.multiply(1.1 * price - 0.2 * cost, sold), axis=1) - (price * demand).sum(axis=1) / 1e4
        )
        spent = cp.Variable()
        profit = income - 0.8 * spent
        rows = [spent == cost @ order, spent <= model.BUDGET / 1e3, sold <= order[None]]
        rows += [cp.sum(order) - cp.sum(sold) / count <= self.unsold / 1e3, -cvar(-profit) >= self.tail / 1e3]
        return cp.Problem(cp.Maximize(cp.mean(profit)), rows), 1e3


def ours(case, model, count):
    start = time.process_time()
    stages, limits = case.ours(model, count)
    result = tl.TwoStageProblem(**stages).solve(workers=1, progress=False)
    seconds = time.process_time() - start
    assert result.status == "optimal", result
    assert any(limit.dual_value > 1e-4 for limit in limits), "Neither limit binds."
    return result, seconds


def main():
    if testsets() is None:
        return print("Skipped: THESIS_LIB_TESTSETS does not name the folder of the public test sets.")
    results = Results("risk")
    for case in (CapacityExpansion(), Newsvendor()):
        model, count = shared_model("two_stage", case.name), case.scenarios
        result, seconds = min((ours(case, model, count) for _ in range(2)), key=lambda run: run[1])
        start = time.process_time()
        problem, unit = case.plain(model, count)
        problem.solve("CLARABEL", max_threads=1)
        baseline = time.process_time() - start
        assert abs(unit * problem.value / result.objective - 1) <= AGREEMENT, (
            problem.value,
            result.objective,
        )
        results.speedup(f"{case.name}, {count:,} scenarios", ours=seconds, baseline=baseline, target=3)
        larger, longer = ours(case, model, 10 * count)
        results.add(
            f"{case.name}, {10 * count:,} scenarios",
            ours=longer,
            measured=f"{longer / seconds:.1f} times as long",
            target="at most 15 times",
            met=longer <= 15 * seconds,
        )


if __name__ == "__main__":
    main()
