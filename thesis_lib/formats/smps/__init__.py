"""The SMPS format for stochastic programs."""
