"""An interior-point method for many programs of one pattern, alone or tied by first-stage columns."""
