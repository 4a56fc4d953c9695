"""Compile the kernels once, so that the processes of a test run do not each compile them at the same time.

python -m compendium.kernels
"""

import cvxpy as cp
import numpy as np

import thesis_lib as tl
from thesis_lib.studies import examples, waste


def compile_kernels() -> None:
    """Solve a small problem with the interior-point method, the dense simplex and the network simplex."""
    examples.example_1(10).solve("interior_point")

    x, a = cp.Variable(3, nonneg=True), cp.Parameter(3)
    rows = np.random.default_rng(0).uniform(1, 2, (40, 3))
    tl.ChanceProblem(cp.Maximize(cp.sum(x)), [], [a @ x <= 1], {a: rows}).solve(discard=3)

    waste.plan(waste.czech_instance(2), 0.05)


if __name__ == "__main__":
    compile_kernels()
