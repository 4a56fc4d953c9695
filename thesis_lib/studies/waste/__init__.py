"""Planning waste transfer stations (chapter 3 of the thesis). See docs/waste.md."""

from thesis_lib.studies.waste.czech import czech_instance
from thesis_lib.studies.waste.folder import read_instance, write_instance
from thesis_lib.studies.waste.instance import Instance
from thesis_lib.studies.waste.maps import plot_plan, plot_region
from thesis_lib.studies.waste.planning import Plan, plan, trade_off
from thesis_lib.studies.waste.simulation import evaluate

__all__ = [
    "Instance",
    "Plan",
    "czech_instance",
    "evaluate",
    "plan",
    "plot_plan",
    "plot_region",
    "read_instance",
    "trade_off",
    "write_instance",
]
