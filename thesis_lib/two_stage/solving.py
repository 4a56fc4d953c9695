"""Running the method that the settings name."""

from thesis_lib.two_stage.hedging import progressive_hedging
from thesis_lib.two_stage.protocols import Model
from thesis_lib.two_stage.search import Search


def run(model: Model, search: Search) -> None:
    if search.settings.method == "progressive_hedging":
        progressive_hedging(model, search.settings, search)
    else:
        model.solve(search.settings, search)
