"""Rows in which only the right-hand side is random: a_j @ z + h_ij <= 0.

At most k scenarios are removed, so the row must hold at its (k+1)-th largest h, its *quantile*. With weights,
that is the first h at which the weights from the top exceed the budget. Only the scenarios above the quantile
matter. Their distinct values are the *levels* of a mixing set (Luedtke, Ahmed and Nemhauser 2010).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from thesis_lib._base.ranking import largest
from thesis_lib._engine.chance.options import ROUNDING, RemovalBudget
from thesis_lib._engine.chance.row_blocks import ONE
from thesis_lib._engine.chance.scaled_model import ScaledModel
from thesis_lib._engine.solvers.cones import Array


@dataclass(frozen=True)
class MixingSet:
    row: int
    slope: sp.csr_array  # a_j, as a matrix of one row.
    quantile: float
    rises: Array  # From the quantile to the lowest level, and from each level to the next.
    scenarios: np.ndarray  # Those above the quantile,
    levels: np.ndarray  # and the number of the level of each.


def mixing_sets_of(model: ScaledModel, budget: RemovalBudget) -> list[MixingSet]:
    """A mixing set for each row that has one."""
    blocks, mixing_sets = model.blocks, []
    # Data that are the same in all scenarios are not random.
    is_random = np.append((model.theta != model.theta[0]).any(axis=0), False)
    first = np.append(model.theta[0], 1.0)
    for row in np.flatnonzero((blocks.heights == 1) & (blocks.widths == 0)).tolist():
        terms = blocks.terms.select(np.arange(blocks.starts[row], blocks.starts[row + 1]))
        left, right = terms.select(terms.column != ONE), terms.select(terms.column == ONE)
        if is_random[left.source].any():
            continue
        entries = (left.value * first[left.source], (np.zeros_like(left.column), left.column))
        slope = sp.csr_array(entries, shape=(1, len(model.cost)))
        random = right.select(right.source != ONE)
        heights = model.theta[:, random.source] @ random.value + right.value[right.source == ONE].sum()
        if model.exempt is not None:
            heights[model.exempt[:, row]] = -np.inf
        if (quantile := _quantile(heights, budget)) > -np.inf:
            scenarios = np.flatnonzero(heights > quantile)
            values, levels = np.unique(heights[scenarios], return_inverse=True)
            mixing_sets.append(
                MixingSet(row, slope, quantile, np.diff(values, prepend=quantile), scenarios, levels)
            )
    return mixing_sets


def _quantile(heights: Array, budget: RemovalBudget) -> float:
    quantile = -np.inf
    highest = largest(heights, budget.most_removals + 1)
    highest = highest[np.argsort(-heights[highest], kind="stable")]
    for group, limit in enumerate(budget.limits):
        members = highest[budget.groups[highest] == group]
        is_beyond = (np.cumsum(budget.weights[members]) > limit + ROUNDING) | (limit <= 0)
        quantile = max(quantile, heights[members[is_beyond]].max(initial=-np.inf))
    return float(quantile)


def at_the_quantiles(model: ScaledModel, mixing_sets: Sequence[MixingSet]) -> ScaledModel:
    """The model with each mixing set's row at its quantile, which every removal leaves, in the base."""
    if not mixing_sets:
        return model
    slopes = sp.vstack([mixing.slope for mixing in mixing_sets], format="coo")
    return model.with_base_rows(slopes, -np.array([mixing.quantile for mixing in mixing_sets]), "nonneg")
