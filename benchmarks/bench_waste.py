"""The waste study against HiGHS on the arc model. See docs/benchmarks/waste.md."""

from functools import partial

import numpy as np
import pandas as pd
import scipy.sparse as sp

from benchmarks.harness import Results, best_time, peak_resident, testsets
from thesis_lib._engine.solvers.highs import HighsModel
from thesis_lib.studies import waste
from thesis_lib.studies.waste.flow_oracle import FlowOracle, shortest_paths

TIMED = 20
SIMPLEX = {"dual": 1, "primal": 4}


def arc_model(instance, built, **options):
    """(3.2.2) to (3.2.4) for one scenario, and the columns of y, whose costs are the fees."""
    at, roads, nodes = instance.positions, instance.roads, len(instance.places)
    start, end, plants, sites = map(at, (roads["from"], roads["to"], instance.plants.index, instance.sites))
    bulk_km = shortest_paths(instance)[1]
    site, plant = np.nonzero(np.isfinite(bulk_km))
    unit = sp.eye_array(nodes + len(sites), format="csc")
    regular = unit[:, np.r_[start, end]] - unit[:, np.r_[end, start]]
    bulk = unit[:, sites[site]] - unit[:, plants[plant]] + unit[:, nodes + site]
    km = np.r_[roads["km"], roads["km"], bulk_km[site, plant] / instance.bulk_factor]
    produced = instance.places["waste"].to_numpy()
    model = HighsModel(
        np.r_[instance.cost_per_tonne_km * km, instance.fees.iloc[0]],
        sp.hstack([regular, bulk, unit[:, plants]]),
        np.r_[produced, np.full(len(sites), -np.inf)],
        np.r_[produced, built @ instance.stations["capacity"].to_numpy()],
        0,
        np.r_[np.full(len(km), np.inf), instance.plants],
        **options,
    )
    return model, len(km) + np.arange(len(plants))


def hot_highs(instance, built, strategy):
    """A function that solves scenarios in turn, each from the last one's basis, and returns their costs."""
    model, treated = arc_model(instance, built)
    model.solve()
    model.set_options(simplex_strategy=strategy)

    def solve(scenario):
        model.set_costs(treated, instance.fees.iloc[scenario])
        assert model.solve() == "optimal"
        return model.objective

    return lambda scenarios: [solve(scenario) for scenario in scenarios]


def one_scenario(instance, built):
    """Mean seconds for HiGHS by default and at its best, for our flow, and for our flow and cut.

    The last three take turns on each scenario, so that they meet the same load on the machine, and each
    counts its best of three rounds. Every round has new oracles, which have seen none of the scenarios.
    """
    solvers = {name: hot_highs(instance, built, strategy) for name, strategy in SIMPLEX.items()}
    trial = {name: best_time(partial(solve, [-1, -2, -3]), 1)[1] / 3 for name, solve in solvers.items()}
    faster = min(trial, key=trial.get)
    seconds, error = np.empty((3, TIMED, 3)), 0.0
    for times in seconds:
        for_flows, for_cuts = FlowOracle(instance), FlowOracle(instance)
        route = partial(for_flows.route, *for_flows.outlets(built))
        for k in range(TIMED):
            (expected,), times[k, 0] = best_time(partial(solvers[faster], [k + 1]), 1)
            flow, times[k, 1] = best_time(partial(route, k + 1), 1)
            _, times[k, 2] = best_time(partial(for_cuts.solve, built.ravel(), np.array([k + 1])), 1)
            error = max(error, abs((flow.direct_cost + flow.bulk_cost + flow.fee_cost) / expected - 1))
    return faster, trial["dual"], *seconds.min(axis=0).mean(axis=0), error


def timed_plan(instance, gap):
    plan, seconds = best_time(lambda: waste.plan(instance, gap, progress=False), 1)
    assert plan.status == "optimal"
    return plan, seconds, f"gap {plan.gap:.3%}, {plan.iterations} passes, {len(plan.stations)} stations"


def main():
    results, instance = Results("waste"), waste.czech_instance()
    waste.plan(instance.head(1), 0.5, progress=False)  # compiles the kernels
    _, rough_seconds, rough_summary = timed_plan(instance, 0.015)
    fine, fine_seconds, fine_summary = timed_plan(instance, 0.001)
    peak = peak_resident() / 1e9

    faster, default, baseline, flow, with_cut, error = one_scenario(instance, fine.first_stage["build"])
    results.speedup(f"one scenario, against hot {faster} simplex", ours=flow, baseline=baseline, target=50)
    ratio = f"{baseline / with_cut:.1f}×"
    results.add("the same with its 696 knapsacks", ours=with_cut, baseline=baseline, measured=ratio)
    case = "one scenario, against hot dual simplex (the default)"
    results.add(case, ours=flow, baseline=default, measured=f"{default / flow:.0f}×")
    results.add("difference in cost", ours="", measured=f"{error:.0e}", target="1e-9", met=error < 1e-9)

    one_pass = baseline * len(instance.fees)
    case = f"full instance to 1.5% ({rough_summary}), against one HiGHS pass"
    results.speedup(case, ours=rough_seconds, baseline=one_pass, target=1)
    results.add("peak memory", ours="", measured=f"{peak:.2f} GB", target="4 GB", met=peak < 4)
    met = fine.gap <= 0.001
    results.add("full instance to 0.1%", ours=fine_seconds, measured=fine_summary, target="reached", met=met)
    if folder := testsets():
        real = pd.read_csv(folder / "czech" / "municipalities.csv", index_col="code")
        plan, seconds, summary = timed_plan(waste.czech_instance(municipalities=real), 0.001)
        met = plan.gap <= 0.001
        results.add("real municipalities to 0.1%", ours=seconds, measured=summary, target="reached", met=met)


if __name__ == "__main__":
    main()
