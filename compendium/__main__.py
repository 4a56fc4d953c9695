"""python -m compendium: build the book, refresh or check the committed notebooks, try other seeds."""

import argparse
import sys
from functools import partial

from compendium import ROOT, counts, execute, schedule, seeds
from compendium.book.build import render
from thesis_lib.errors import InputError
from thesis_lib.report.notebook import PROFILES


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m compendium", description=__doc__)
    parser.add_argument("action", choices=["build", "published", "refresh", "check", "seeds", "counts"])
    parser.add_argument("names", nargs="*", help="notebooks, by the start of their names (default: all)")
    parser.add_argument("--profile", choices=PROFILES, default="quick")
    parser.add_argument("--parameters", nargs="*", default=[], metavar="NAME=VALUE")
    options = parser.parse_args()
    try:
        notebooks = execute.find(options.names)
        if options.action == "check":
            return execute.check(notebooks)
        if options.action == "refresh":
            schedule.run_each(execute.refresh, notebooks, "quick")
            return 0
        if options.action == "counts":
            counts.update(ROOT)
            return 0
        if options.action == "seeds":
            seeds.try_other_seeds(notebooks, options.profile)
        elif options.action == "build":
            parameters = execute.parse_parameters(options.parameters)
            build = partial(execute.build, profile=options.profile, parameters=parameters)
            schedule.run_each(build, notebooks, options.profile)
        if options.action == "seeds" or options.profile == "paper":
            counts.update(ROOT)
        edition = "published" if options.action == "published" else options.profile
        print(f"The report is at {render(ROOT, edition).relative_to(ROOT)}")
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("Stopped. The finished notebooks and experiments are kept.", file=sys.stderr)
        return 130
    return 0


if __name__ == "__main__":
    sys.exit(main())
