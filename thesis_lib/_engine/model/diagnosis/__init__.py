"""Why a model of either family is infeasible or unbounded."""
