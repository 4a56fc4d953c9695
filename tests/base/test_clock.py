"""Ctrl-C is heard even where compiled code wraps it in another error."""

import pytest

from thesis_lib._base.clock import Clock


def test_an_interrupt_inside_a_system_error():
    clock = Clock()
    clock.raises_interrupts = False  # An earlier Report may have set it for all clocks.
    with clock.running():
        raise SystemError("returned a result with an exception set") from KeyboardInterrupt()
    assert clock.stopped_by == "interrupted"
    with pytest.raises(SystemError), Clock().running():
        raise SystemError("anything else")
