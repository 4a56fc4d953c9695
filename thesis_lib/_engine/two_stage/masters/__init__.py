"""Master problems: the first stage with the cuts so far."""
