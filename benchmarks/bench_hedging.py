"""Progressive hedging on the small public instances, against the extensive form."""

import csv
import warnings

import thesis_lib as tl
from benchmarks.harness import Results, testsets

INSTANCES = ["lands", "bl42", "pgp2", "farmer", "chem", "pltexpa-2-6", "pltexpa-2-16"]
INSTANCES += ["env-15", "4node-16", "baa99", "dakota"]


def main():
    if testsets() is None:
        return print("Skipped: THESIS_LIB_TESTSETS does not name the folder of the public test sets.")
    warnings.simplefilter("ignore", UserWarning)  # probabilities that miss 1
    folder, results = testsets() / "smps", Results("hedging")
    with open(folder / "expected.csv") as file:
        rows = [row for row in csv.DictReader(file) if row["expect"].startswith(("optimal", "equals"))]
    for row in rows:
        if (name := row["stoch"].removesuffix(".sto")) not in INSTANCES:
            continue
        problem = tl.read_smps(*(folder / row["folder"] / row[key] for key in ("core", "time", "stoch")))
        hedged, plain = (problem.solve(m, progress=False) for m in ("progressive_hedging", "extensive"))
        error = abs(hedged.objective - plain.objective) / max(1, abs(plain.objective))
        phases = ", ".join(f"{n} {phase}" for phase, n in hedged.history.phase.value_counts().items())
        results.add(
            name,
            ours=hedged.seconds,
            baseline=plain.seconds,
            measured=f"{phases}; error {error:.0e}",
            target="1e-06",
            met=hedged.status == "optimal" and error <= 1e-6,
        )


if __name__ == "__main__":
    main()
