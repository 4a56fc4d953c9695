"""The claims under other seeds: a verdict that changes with the seed rests on luck."""

from functools import partial
from pathlib import Path

import pandas as pd

from compendium import ROOT, execute, schedule
from compendium.counts import seeds_file
from compendium.records import read_record
from thesis_lib._base.files import write_csv
from thesis_lib.report.claims import VERDICTS

SEEDS = (1, 2, 3, 4, 5)


def try_other_seeds(notebooks: list[Path], profile: str) -> None:
    """Count the seeds under which each claim gets each verdict, into reports/<profile>/seeds.csv.

    A count over all the chapters also replaces the committed one in figures/seeds/.
    """
    chapters = [notebook for notebook in notebooks if notebook.name[0].isdigit()]
    rows = []
    for seed in SEEDS:
        print(f"seed {seed}")
        folder = ROOT / ".cache" / "seeds" / profile / str(seed)
        run = partial(execute.run, parameters={"profile": profile, "seed": seed}, figures=folder)
        schedule.run_each(run, chapters, profile)
        for notebook in chapters:
            claims = read_record(folder / f"{notebook.stem}.json").claims
            rows += [(claim.where, claim.statement, claim.verdict) for claim in claims]
    judged = pd.DataFrame(rows, columns=["where", "statement", "verdict"])
    given = pd.get_dummies(judged["verdict"]).reindex(columns=VERDICTS, fill_value=False)
    table = given.groupby([judged["where"], judged["statement"]], sort=False).sum()
    write_csv(ROOT / "reports" / profile / "seeds.csv", table.reset_index())
    if chapters == [notebook for notebook in execute.find([]) if notebook.name[0].isdigit()]:
        write_csv(seeds_file(ROOT, profile), table.reset_index())
    for (where, statement), counts in table.iterrows():
        print(f"{where}: {statement}\n    " + ", ".join(f"{name}: {n}" for name, n in counts.items() if n))
