"""Confidence intervals for the public instances that must be sampled, against the published estimates."""

import csv

import thesis_lib as tl
from benchmarks.harness import Results, testsets

SAMPLE_SIZE, EVALUATION_SIZE, REPLICATIONS = 400, 1000, 10


def main():
    if testsets() is None:
        return print("Skipped: THESIS_LIB_TESTSETS does not name the folder of the public test sets.")
    folder, results = testsets() / "smps", Results("sampling")
    with open(folder / "expected.csv") as file:
        rows = [row for row in csv.DictReader(file) if row["expect"] == "estimate"]
    for row in rows:
        published, margin = map(float, row["value"].split("+-"))
        problem = tl.read_smps(*(folder / row["folder"] / row[key] for key in ("core", "time", "stoch")))
        result = problem.estimate(
            SAMPLE_SIZE, replications=REPLICATIONS, evaluation_size=EVALUATION_SIZE, progress=False
        )
        low, high = result.lower_bound, result.upper_bound
        results.add(
            f"{row['folder']}, {problem.scenario_count:.1e} scenarios",
            ours=result.seconds,
            measured=f"[{low:,.3f}, {high:,.3f}], gap at most {result.optimality_gap_bound:.3g}",
            target=f"overlaps {published:,} ± {margin}",
            met=high - low < float("inf") and low <= published + margin and published - margin <= high,
        )


if __name__ == "__main__":
    main()
