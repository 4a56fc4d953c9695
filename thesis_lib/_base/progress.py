"""The progress bar of long work."""

import os
import threading
from typing import Any, Self

from thesis_lib._base.quiet import without_warnings

DELAY, PERIOD = 1.0, 0.2  # in seconds


class Progress:
    """A bar that appears once the work has lasted a second, and leaves nothing behind.

    It exists inside a `with` block. A thread of its own draws it, so its clock runs during a long step too,
    and the work only has to set `count` and `remark`. THESIS_LIB_PROGRESS=0 silences all bars.
    """

    def __init__(self, description: str, unit: str, total: int | None = None, *, show: bool = True) -> None:
        self.count, self.remark = 0, ""
        self._options = {"desc": description, "unit": f" {unit}", "total": total}
        self._is_shown = show and os.environ.get("THESIS_LIB_PROGRESS") != "0"

    def __enter__(self) -> Self:
        if self._is_shown:
            self._ended = threading.Event()
            self._thread = threading.Thread(target=self._draw, args=[_bar_class()], daemon=True)
            self._thread.start()
        return self

    def __exit__(self, *error: object) -> None:
        if self._is_shown:
            self._ended.set()
            self._thread.join()

    def _draw(self, tqdm: Any) -> None:
        if self._ended.wait(DELAY):  # Short work builds no widget, which would add to its time.
            return
        bar = tqdm(**self._options, leave=False, dynamic_ncols=True)
        bar.start_t -= DELAY
        while not self._ended.is_set():
            bar.n = self.count
            bar.set_postfix_str(self.remark)
            self._ended.wait(PERIOD)
        bar.total = bar.n  # In Jupyter, a bar that ends short would stay and turn red.
        bar.close()


def _bar_class() -> Any:
    with without_warnings():  # Without ipywidgets, tqdm warns and then draws a text bar.
        from tqdm.auto import tqdm
    return tqdm
