"""Sparse L D L' without pivoting, stopped before the shared nodes, and the two halves of a solve.

A column is stored as 1 / D and then L D. The matrix is quasi-definite, so every order has a factor, with
positive pivots for the columns of the program and negative ones for its rows (Vanderbei, 1995).
"""

from thesis_lib._engine.solvers.interior.layout import Counts, Elimination, Index
from thesis_lib._engine.solvers.kernels.interior.lanes import Lanes, View, inlined, spread

ROUNDING = 2e-15


@inlined
def factorize(e: Elimination, sizes: Counts, positions: Index, F: View, schur: View, share: Lanes) -> None:
    """Turn the matrix in F into its factor, and add `share` times the Schur complement to `schur`.

    Each pivot is moved away from zero by as much as rounding may have changed it.
    """
    own = sizes.nodes - sizes.shared
    for j in range(sizes.nodes):
        target, terms = F if j < own else schur, spread(0.0)
        if e.updates[j] < e.updates[j + 1]:
            for p in range(e.starts[j], e.starts[j + 1]):
                positions[e.nodes[p]] = p
        for update in range(e.updates[j], e.updates[j + 1]):
            column, entry = e.columns[update], e.entries[update]
            multiplier = F[entry] * F[e.starts[column]]
            if j >= own:
                multiplier *= share
            terms += abs(multiplier * F[entry])
            for p in range(entry, e.starts[column + 1]):
                target[positions[e.nodes[p]]] -= multiplier * F[p]
        if j < own:
            sign = 1.0 if e.order[j] < sizes.columns else -1.0
            F[e.starts[j]] = sign / (abs(F[e.starts[j]]) + ROUNDING * terms)
        else:
            schur[e.starts[j]] += ROUNDING * terms


@inlined
def forward(e: Elimination, sizes: Counts, F: View, v: View) -> None:
    """Eliminate the program's own nodes from the right-hand side v."""
    for j in range(sizes.nodes - sizes.shared):
        multiplier = v[e.order[j]] * F[e.starts[j]]
        for p in range(e.starts[j] + 1, e.starts[j + 1]):
            v[e.nodes[p]] -= multiplier * F[p]


@inlined
def backward(e: Elimination, sizes: Counts, F: View, v: View) -> None:
    """Finish the solve, once v holds the solution at the shared nodes."""
    for j in range(sizes.nodes - sizes.shared - 1, -1, -1):
        total = v[e.order[j]]
        for p in range(e.starts[j] + 1, e.starts[j + 1]):
            total -= F[p] * v[e.nodes[p]]
        v[e.order[j]] = total * F[e.starts[j]]
