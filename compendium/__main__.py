"""python -m compendium: build the report, refresh or check the committed notebooks, try other seeds."""

import argparse
import sys

from compendium import ROOT, execute, pages, seeds
from thesis_lib.errors import InputError
from thesis_lib.report.notebook import PROFILES


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m compendium", description=__doc__)
    parser.add_argument("action", choices=["build", "refresh", "check", "seeds"])
    parser.add_argument("names", nargs="*", help="notebooks, by the start of their names (default: all)")
    parser.add_argument("--profile", choices=PROFILES, default="quick")
    parser.add_argument("--parameters", nargs="*", default=[], metavar="NAME=VALUE")
    options = parser.parse_args()
    try:
        notebooks = execute.find(options.names)
        if options.action == "check":
            return execute.check(notebooks)
        if options.action == "refresh":
            for notebook in notebooks:
                execute.refresh(notebook)
            return 0
        if options.action == "seeds":
            seeds.try_other_seeds(notebooks, options.profile)
        else:
            parameters = execute.parse_parameters(options.parameters)
            for notebook in notebooks:
                execute.build(notebook, options.profile, parameters)
        print(f"The report is at {pages.render(options.profile).relative_to(ROOT)}")
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    sys.exit(main())
