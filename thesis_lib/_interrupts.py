"""What a solve does on Ctrl-C: return the best so far, or stop its caller too."""

from typing import Literal

are_raised = False  # set by Report(stop_on_interrupt=True)


def status() -> Literal["interrupted"]:
    """The status of a solve that has caught Ctrl-C, unless the caller wants no unfinished result."""
    if are_raised:
        raise KeyboardInterrupt from None
    return "interrupted"
