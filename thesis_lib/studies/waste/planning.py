"""Problem (3.2.1) to (3.2.7), solved by the library's Benders loop with the flow oracle.

A pass over all scenarios is the costly step, so the loop starts from guesses made on a few of them. Every
cut that the master gets, and so every bound, is summed over all scenarios. The loop first works on the
relaxation within a trust region, rounds its points to plans, and turns to the integer master only if the
gap is still open.

The expected value cut of section 2.4 is not used: the recourse is concave in the fees, so EV lies above
the optimum and the cut would remove it.
"""

import math
import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from thesis_lib._base import checks, files
from thesis_lib._base.clock import Clock
from thesis_lib._base.progress import Progress
from thesis_lib._base.threads import in_order
from thesis_lib.algorithms.protocols import Array
from thesis_lib.errors import InputError
from thesis_lib.studies.waste.flow_oracle import FlowOracle
from thesis_lib.studies.waste.instance import Instance
from thesis_lib.studies.waste.simulation import arc_flows, decision, simulate
from thesis_lib.two_stage import TwoStageProblem, TwoStageResult

_STEPS, _STEP_LENGTH = 20, 0.22
_MOMENTUM = 0.7  # the weight of earlier batches in the gradient
_GOLDEN = (np.sqrt(5) - 1) / 2


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Plan(TwoStageResult):
    """A two-stage result whose objective is the expected yearly cost, plus any weighted distance.

    stations: by site id, the name, lat, lon, capacity, yearly cost and expected tonnes of each station.
    outcomes: the costs and distance in each scenario, as from `evaluate`.
    Both are empty if a limit or Ctrl-C came before the first plan.
    """

    stations: pd.DataFrame
    outcomes: pd.DataFrame
    instance: Instance
    distance_weight: float

    def flows(self, scenario: int = 0) -> pd.DataFrame:
        """The tonnes on each road and bulk arc in one scenario, counted from 0."""
        self._require_stations()
        if checks.whole_number("scenario", scenario) >= len(self.instance.fees):
            raise InputError(f"scenario={scenario} is too large. The last is {len(self.instance.fees) - 1}.")
        oracle = FlowOracle(self.instance, self.distance_weight)
        return arc_flows(self.instance, oracle, decision(self.instance, self.stations), int(scenario))

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the table of stations."""
        self._require_stations()
        files.write_csv(path, self.stations.round({"tonnes": 1}).reset_index())

    def _require_stations(self) -> None:
        if not self.first_stage:
            raise InputError(f"There is no plan yet: the status is {self.status!r}. Allow more time.")

    def _summary(self) -> dict[str, object]:
        rows = super()._summary()
        if self.first_stage:
            rows["objective"] = _five_digits(self.objective)
            rows["bounds"] = f"{_five_digits(self.lower_bound)} to {_five_digits(self.upper_bound)}"
            rows["gap"] = f"{self.gap:.3%}"
            rows["decision"] = (
                f"stations at {len(self.stations)} of {len(self.instance.sites)} sites, "
                f"for {self.stations['capacity'].sum():,.0f} t a year"
            )
        return rows


def plan(
    instance: Instance,
    gap: float = 1e-3,
    *,
    distance_weight: float = 0.0,
    time_limit: float | None = None,
    workers: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Plan:
    """Choose the stations with the least expected yearly cost.

    Args:
        gap: Stop once the plan is proven to be within this share of the optimum. Fees are most of the
            cost, so all that stations can save may be a few per cent.
        distance_weight: A charge for each kilometre that a vehicle drives, added to the objective.
        time_limit: Seconds after which to return the best plan so far, as Ctrl-C does. Tabulating its
            outcomes takes one more pass over the scenarios.
        workers: The number of threads, by default one for each core, or a Dask client.
        checkpoint: A file that keeps the cuts. If the solve is killed, the same call continues from it.
    """
    clock = Clock(checks.seconds_allowed(time_limit))
    if not isinstance(instance, Instance):
        raise InputError(
            f"plan needs an Instance, not a {type(instance).__name__}. Use read_instance(folder)."
        )
    if checks.positive("gap", gap, or_zero=True) >= 1:
        raise InputError(f"gap={gap} would accept any plan. It is a share: 1.5% is 0.015.")
    if math.isinf(checks.positive("distance_weight", distance_weight, or_zero=True)):
        raise InputError("distance_weight must be finite.")
    threads = checks.threads_and_client(workers)[0]

    build = cp.Variable((len(instance.sites), len(instance.stations)), boolean=True, name="build")
    construction = cp.sum(build @ instance.stations["cost"].to_numpy(float))
    first_stage = cp.Problem(cp.Minimize(construction), [cp.sum(build, axis=1) <= 1])
    oracle = FlowOracle(instance, distance_weight)
    problem = TwoStageProblem(first_stage, oracle, probabilities=instance.weights)
    sizes = instance.stations["capacity"].to_numpy(float)
    with clock.running():
        guess = _relaxed_guess(instance, oracle, threads, clock, progress)
    if clock.stopped_by:
        result = replace(problem.solve(time_limit=0, progress=False), status=clock.stopped_by)
    else:
        first_plan = rounded(guess, sizes)
        result = problem.solve(
            "trust_region",
            gap=gap,
            start=[first_plan] if np.array_equal(first_plan, guess) else [first_plan, guess],
            rounding=lambda x: [rounded(x, sizes)],
            time_limit=clock.remaining,
            workers=workers,
            checkpoint=checkpoint,
            progress=progress,
        )
    preparation = clock.seconds - result.seconds
    stations, table = _tabulate(instance, oracle, result, threads, progress)
    result = replace(
        result,
        history=result.history.assign(seconds=result.history["seconds"] + preparation),
        notes=result.notes + instance.notes,
        seconds=clock.seconds,
    )
    return Plan(
        **vars(result), stations=stations, outcomes=table, instance=instance, distance_weight=distance_weight
    )


def trade_off(
    instance: Instance, distance_weights: Iterable[float], gap: float = 1e-3, **options: Any
) -> pd.DataFrame:
    """The cost-distance curve: for each weight, a plan's stations, expected cost and km, gap and status.

    The cost leaves out the charge on distance. Further options go to `plan`.
    """
    rows = {}
    for weight in distance_weights:
        best = plan(instance, gap, distance_weight=weight, **options)
        table = best.outcomes
        cost, km = table["probability"] @ table[["cost", "km"]] if len(table) else (np.nan, np.nan)
        rows[weight] = (len(best.stations), cost, km, best.gap, best.status)
        if best.status == "interrupted":
            break
    columns = ["stations", "cost", "km", "gap", "status"]
    return pd.DataFrame(list(rows.values()), pd.Index(rows, name="distance_weight"), columns)


def _tabulate(
    instance: Instance, oracle: FlowOracle, result: TwoStageResult, workers: int, progress: bool
) -> tuple[pd.DataFrame, pd.DataFrame]:
    built = result.first_stage.get("build", np.zeros((len(instance.sites), len(instance.stations))))
    site, size = np.nonzero(np.round(built))
    stations = instance.places.loc[instance.sites[site], ["name", "lat", "lon"]].rename_axis("id")
    stations[["capacity", "cost"]] = instance.stations[["capacity", "cost"]].to_numpy(float)[size]
    if not result.first_stage:
        return stations.assign(tonnes=0.0), pd.DataFrame()
    table, passing = simulate(instance, oracle, built, workers, progress)
    return stations.assign(tonnes=instance.weights @ passing[:, site]), table


def _five_digits(money: float) -> str:
    return f"{float(f'{money:.5g}'):,.15g}"


def _relaxed_guess(
    instance: Instance, oracle: FlowOracle, workers: int, clock: Clock, progress: bool = False
) -> Array:
    """A fractional d near the optimum of the relaxation, from about a third of a pass if there are many.

    It comes from the Frank-Wolfe method on small batches of scenarios. Each step moves towards the plan that
    builds, at each site, the size whose knapsack gain most exceeds its cost. No bound rests on it.
    """
    costs, cumulated = instance.stations["cost"].to_numpy(float), np.cumsum(instance.weights)
    batch = int(np.clip(len(cumulated) // (3 * _STEPS), 4, 16))
    share = np.zeros((len(instance.sites), len(costs)))
    gradient = np.zeros(share.shape)
    with Progress("Finding a start", "steps", _STEPS, show=progress) as bar:
        for step in range(_STEPS):
            bar.count = step
            if clock.remaining == 0:
                break
            draws = (np.arange(batch) + (step + 1) * _GOLDEN % 1) / batch
            scenarios, counts = np.unique(np.searchsorted(cumulated, draws), return_counts=True)
            answers = in_order(partial(oracle.solve, share.ravel()), list(scenarios[:, None]), workers)
            slope = np.average([answer.slopes[0] for answer in answers], axis=0, weights=counts)
            gradient = _MOMENTUM * gradient + costs + slope.reshape(share.shape)
            share *= 1 - _STEP_LENGTH
            share[np.arange(len(share)), gradient.argmin(axis=1)] += _STEP_LENGTH * (gradient.min(axis=1) < 0)
            share = _without_small_shares(share)
    return share.ravel()


def rounded(x: Array, sizes: Array) -> Array:
    """Open the sites that are more than half open, each with the size nearest to its mixture of sizes.

    At a city, a small share of a large station stands for a whole smaller one. So any other site gets the
    largest size that its shares add up to, if there is one.
    """
    share = x.reshape(-1, len(sizes))
    is_open, capacity = share.sum(axis=1) > 0.5, share @ sizes
    mixture = capacity[is_open] / share[is_open].sum(axis=1)
    whole = np.zeros(share.shape)
    whole[is_open, np.abs(mixture[:, None] - sizes).argmin(axis=1)] = 1
    fitting = np.where(sizes <= capacity[:, None], sizes, 0.0)
    is_smaller = ~is_open & fitting.any(axis=1)
    whole[is_smaller, fitting[is_smaller].argmax(axis=1)] = 1
    return whole.ravel()


def _without_small_shares(share: Array) -> Array:
    """Hand small shares to the site's other sizes, because every share slows the flow solver."""
    kept = np.where(share < _STEP_LENGTH / 2, 0.0, share)
    return kept * (share.sum(axis=1) / np.maximum(kept.sum(axis=1), 1e-9))[:, None]
