"""A two-stage program, whose matrix has the shape of an arrow, made ready for the method.

The scenarios keep only the first-stage columns that their rows or squares mention, called links. Where many
columns enter a few rows with fixed coefficients, T x, these sums become first-stage columns of their own
(tenders), and the links in their place.

A row across scenarios, sum_k p_k a_k u_k = m, is an equation of the first stage whose multiplier v is a link.
Each scenario has the term v a_k u_k in its objective, so that its gradient in v is its part of the row, and
its Schur complement eliminates it from that row as from any other link.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from thesis_lib._engine.solvers.cones import Array, Cone
from thesis_lib._engine.solvers.interior.analysis import analyse, operations, schur_places
from thesis_lib._engine.solvers.interior.family import Family, Indices, Places
from thesis_lib._engine.solvers.interior.layout import LANES, Index, Pattern

# A sum becomes a tender from this many terms, unless the links would grow by more than this factor.
TENDER_TERMS, LINK_GROWTH = 3, 1.5


class Border(NamedTuple):
    """For each row across scenarios: the column of m, the column of u, and a row of the `factors` a_k."""

    first: Indices
    second: Indices
    factors: Array


NO_BORDER = Border(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros((0, 1)))


@dataclass(frozen=True)
class Arrow:
    """Minimize the objective of `first` plus the expected one of `second`, both in kernel order.

    The leading columns of `second` are the columns `links` of `first`. The others are the scenario's own.
    The last links are the multipliers of the `border`, and name the nodes of its rows.
    """

    first: Family
    second: Family
    links: Indices
    probabilities: Array
    first_pattern: Pattern
    second_pattern: Pattern
    schur_places: Index
    sources: tuple[
        Indices, Indices
    ]  # For each row of the two, the one that it was before the kernel's order.
    border: Border

    @classmethod
    def of(
        cls,
        first: Family,
        second: Family,
        size: int,
        probabilities: Array,
        most_operations: float = np.inf,
        border: Border = NO_BORDER,
    ) -> "Arrow":
        """For families that share their first `size` columns. Raises `TooDense` beyond `most_operations`."""
        costs = np.zeros(len(first.constant))
        costs[:size] = second.mean(probabilities)[:size]
        first = replace(first, constant=first.constant + costs)
        first, second, labels = _with_tenders(first, second, size)
        if len(border.first):
            first, second, labels = _with_border(first, second, labels, border)
        second, links = _linked(second, labels)
        border = border._replace(second=border.second - size + len(links))
        (first, early), (second, late) = first.in_kernel_order(), second.in_kernel_order()
        second_pattern, _ = analyse(second, len(links), most_operations=most_operations)
        rows, columns = schur_places(second_pattern)
        first_pattern, places = analyse(first, 0, Places(links[rows], links[columns]), most_operations)
        return cls(
            first, second, links, probabilities, first_pattern, second_pattern, places, (early, late), border
        )

    def work(self) -> tuple[float, float]:
        """For one iteration: the entries that its passes visit, and the multiplications of its factors."""
        counts = np.array([LANES, LANES * -(-self.second.count // LANES)])
        patterns = self.first_pattern, self.second_pattern
        entries = [len(p.elimination.nodes) + len(p.A) + len(p.RA) + p.sizes.nodes for p in patterns]
        return float(counts @ entries), float(counts @ [operations(p) for p in patterns])


def _with_tenders(first: Family, second: Family, size: int) -> tuple[Family, Family, Indices]:
    """Also, for each column of the second stage, the first stage's column that it is, or -1."""
    A, (c, b, in_A, in_P) = second.A, second.positions()
    labels = np.where(np.arange(second.columns) < size, np.arange(second.columns), -1)
    fixed = (A.columns < size) & ~second.is_random()[in_A]
    summed = fixed & (np.bincount(A.rows[fixed], minlength=second.rows)[A.rows] >= TENDER_TERMS)
    rows, tender = np.unique(A.rows[summed], return_inverse=True)
    before, after = (len(np.unique(A.columns[(A.columns < size) & kept])) for kept in (True, ~summed))
    if not len(rows) or after + len(rows) > LINK_GROWTH * before:
        return first, second, labels

    new, zeros, ones = np.arange(len(rows)), np.zeros(len(rows)), np.ones(len(rows))
    c1, b1, A1, P1 = first.split(first.constant)
    first = replace(
        first,
        cones=(*first.cones, Cone("zero", len(rows))),
        columns=first.columns + len(rows),
        A=Places(
            np.concatenate([first.A.rows, first.rows + tender, first.rows + new]),
            np.concatenate([first.A.columns, A.columns[summed], first.columns + new]),
        ),
        constant=np.concatenate([c1, zeros, b1, zeros, A1, second.constant[in_A[summed]], -ones, P1]),
    )
    added = len(second.constant) + new
    second = second.picked(
        np.concatenate([c, added, b, in_A[~summed], added + len(rows), in_P]),
        np.append(zeros, ones),
        columns=second.columns + len(rows),
        A=Places(np.append(A.rows[~summed], rows), np.append(A.columns[~summed], second.columns + new)),
    )
    return first, second, np.append(labels, len(c1) + new)


def _with_border(
    first: Family, second: Family, labels: Indices, border: Border
) -> tuple[Family, Family, Indices]:
    count = len(border.first)
    new, zeros, (c, b, A, P) = np.arange(count), np.zeros(count), first.split(first.constant)
    nodes = first.columns + sum(cone.size for cone in first.cones if cone.kind == "zero") + new
    first = replace(
        first,
        cones=(*first.cones, Cone("zero", count)),
        A=Places(np.append(first.A.rows, first.rows + new), np.append(first.A.columns, border.first)),
        constant=np.concatenate([c, b, zeros, A, -np.ones(count), P]),
    )
    constant = np.append(np.insert(second.constant, second.columns, zeros), zeros)
    moved = second.random + count * (second.random >= second.columns)
    second = replace(
        second,
        columns=second.columns + count,
        P=Places(np.append(second.P.rows, border.second), np.append(second.P.columns, second.columns + new)),
        constant=constant,
        random=np.append(moved, len(constant) - count + new),
        varying=np.vstack([second.varying, border.factors]),
    )
    return first, second, np.append(labels, nodes)


def _linked(second: Family, labels: Indices) -> tuple[Family, Indices]:
    """The second stage with its links first and free of linear costs, and their labels."""
    A, P, (c, *rest) = second.A, second.P, second.positions()
    mentioned = np.bincount(np.append(A.columns, P.columns), minlength=second.columns) > 0
    links, own = np.flatnonzero(mentioned & (labels >= 0)), np.flatnonzero(labels < 0)
    new = np.zeros(second.columns, np.intp)
    new[np.append(links, own)] = np.arange(len(links) + len(own))
    second = second.picked(
        np.concatenate([len(second.constant) + np.arange(len(links)), c[own], *rest]),
        np.zeros(len(links)),
        columns=len(links) + len(own),
        A=Places(A.rows, new[A.columns]),
        P=Places(new[P.rows], new[P.columns]),
    )
    return second, labels[links]
