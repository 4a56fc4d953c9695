"""From cvxpy to arrays and back. This is the only code that touches the internals of cvxpy."""
