"""The algorithms of the thesis, on NumPy alone."""
