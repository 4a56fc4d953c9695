"""Sample average approximation (section 1.2 of the thesis)."""
