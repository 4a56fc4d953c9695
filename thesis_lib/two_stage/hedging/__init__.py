"""Progressive hedging (section 1.4 of the thesis)."""

from thesis_lib.two_stage.hedging.method import progressive_hedging

__all__ = ["progressive_hedging"]
