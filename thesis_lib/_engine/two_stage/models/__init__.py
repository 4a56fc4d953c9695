"""The two ways into a `Program`, cvxpy and SMPS, and the way back to the user's names."""
