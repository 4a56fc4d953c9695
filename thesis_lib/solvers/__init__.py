"""Adapters: the only code that touches highspy, Clarabel or the internals of cvxpy."""
