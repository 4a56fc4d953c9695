"""The progress bar of long work."""

import os
import warnings
from typing import Any


def progress_bar(description: str, *, total: int | None = None, unit: str = "it", show: bool = True) -> Any:
    """A tqdm bar that appears only once the work has lasted a second, and leaves nothing behind.

    Batch runs silence all bars with the environment variable THESIS_LIB_PROGRESS=0. Show bounds with
    `set_postfix_str(text, refresh=False)`, which respects the delay.
    """
    if not show or os.environ.get("THESIS_LIB_PROGRESS") == "0":
        from tqdm import tqdm

        return tqdm(disable=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Without ipywidgets, tqdm warns and then draws a text bar.
        from tqdm.auto import tqdm as automatic

    return automatic(desc=description, total=total, unit=unit, delay=1.0, leave=False, dynamic_ncols=True)
