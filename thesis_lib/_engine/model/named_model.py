"""A model of either family in cvxpy, with the names that its user knows.

The columns of a table of scenarios name the entries of its Parameter. Those names pass to every array that
meets the Parameter entry by entry: in `made + bought >= demand` they also name the entries of both Variables
and of the constraint, and in `price @ bought` those of `bought`.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import pandas as pd
from cvxpy import constraints as kinds
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.expressions.leaf import Leaf

from thesis_lib._base.labels import is_numbering, label_text, labels_of
from thesis_lib._base.scenario_data import ScenarioData
from thesis_lib._engine.model.program import Means
from thesis_lib._engine.model.restating import restated
from thesis_lib._engine.model.variables import Layout
from thesis_lib.algorithms.protocols import Array

LONGEST_TEXT = 80
_BY_ENTRY = (Elementwise, kinds.Inequality, kinds.Equality, kinds.NonNeg, kinds.NonPos, kinds.Zero)
_ARITHMETIC = ("AddExpression", "NegExpression", "multiply", "DivExpression")


class EntryNames:
    """The names of the entries of arrays, in C order, by the `id` that cvxpy gives a leaf or a constraint."""

    def __init__(self, known: Mapping[int, pd.Index] | None = None) -> None:
        self.known = dict(known or {})

    @classmethod
    def from_tables(cls, scenarios: ScenarioData, problems: Iterable[cp.Problem]) -> "EntryNames":
        names = cls()
        for parameter, axes in scenarios.axes.items():
            if parameter.shape == tuple(map(len, axes)) and not all(map(is_numbering, axes)):
                names.known[parameter.id] = axes[0] if len(axes) == 1 else _pairs(*axes)
        parts = [part for problem in problems for part in (problem.objective, *problem.constraints)]
        groups = _meetings(parts) if names.known else []
        before = 0
        while len(names.known) > before:
            before = len(names.known)
            for leaves in groups:
                if (found := names._shared(leaves)) is not None:
                    names.known = {leaf.id: found for leaf in leaves} | names.known
        return names

    def of(self, item: Any) -> pd.Index | None:
        """The names for an expression or a constraint, if it is an array that has some."""
        own = self.known.get(item.id) if isinstance(item, cp.Constraint) else None
        return self._shared(list(_aligned_leaves(item))) if own is None else own

    def entries(self, item: Any, shape: tuple[int, ...]) -> list[str]:
        """A text for each entry, in C order: its name, or else its position, as in `[1, 0]`."""
        names = self.of(item)
        if names is not None and shape and len(names) == np.prod(shape):
            return [label_text(name) for name in names]
        return [str(list(position)) if shape else "" for position in np.ndindex(shape)]

    def _shared(self, leaves: list[Any]) -> pd.Index | None:
        found = [self.known[leaf.id] for leaf in leaves if leaf.id in self.known]
        return found[0] if found and all(names.equals(found[0]) for names in found) else None


def item_text(item: Any) -> str:
    """The label that the user gave a constraint or an expression, or else its formula on one line."""
    text = getattr(item, "label", None) or " ".join(item.name().split())
    half = LONGEST_TEXT // 2
    return text if len(text) <= LONGEST_TEXT else f"{text[:half]} ... {text[5 - half :]}"


def _pairs(rows: pd.Index, columns: pd.Index) -> pd.MultiIndex:
    axes = rows.to_flat_index(), columns.to_flat_index()
    return pd.MultiIndex.from_product(axes, names=[rows.name, columns.name])


def _meetings(parts: list[Any]) -> list[list[Any]]:
    """The groups of arrays that meet entry by entry, as they do in a sum or an inner product."""
    groups, waiting, seen = [], list(parts), set()
    while waiting:
        node = waiting.pop()
        if id(node) in seen or not isinstance(
            node, cp.Expression | cp.Constraint | cp.Minimize | cp.Maximize
        ):
            continue
        seen.add(id(node))
        is_inner_product = type(node).__name__ == "MulExpression" and all(arg.ndim == 1 for arg in node.args)
        groups.append(
            [leaf for side in (node.args if is_inner_product else [node]) for leaf in _aligned_leaves(side)]
        )
        waiting += node.args
    return [leaves for leaves in groups if len(leaves) > 1]


def _aligned_leaves(node: Any) -> Iterator[Any]:
    """The Variables and Parameters whose entry i goes into entry i of the node, and into no other."""
    if isinstance(node, Leaf):
        yield from [node] if isinstance(node, cp.Variable | cp.Parameter) and node.ndim else []
    elif isinstance(node, _BY_ENTRY) or type(node).__name__ in _ARITHMETIC:
        for arg in node.args:
            yield from _aligned_leaves(arg) if arg.shape == node.shape else []


class Mean(NamedTuple):
    """A row across scenarios: `first` is the weighted sum of the scenarios' copies of `second`."""

    first: cp.Variable
    second: cp.Variable
    weights: Array


def means_in_columns(means: Sequence[Mean], layout: Layout, probabilities: Array) -> Means | None:
    """For a second stage with this layout."""
    if not means:
        return None
    first, second = (np.concatenate([layout.columns(mean[i]).ravel() for mean in means]) for i in (0, 1))
    ratios = [mean.weights / np.where(probabilities > 0, probabilities, 1.0) for mean in means]
    return Means(first, second, np.repeat(ratios, [mean.first.size for mean in means], axis=0))


@dataclass(frozen=True, eq=False)
class NamedModel:
    """`first` holds before the scenario is known, and `second` in each scenario.

    decided: the Variables that all scenarios share.
    places: where the user put each constraint, such as "first_stage.constraints[2]", by its `id()`.
    has_named_entries: whether it is the entries that have names, as the rows and columns of a file do.
    """

    first: cp.Problem
    second: cp.Problem
    decided: list[cp.Variable]
    scenarios: ScenarioData
    probabilities: Array
    names: EntryNames
    places: dict[int, str] = field(default_factory=dict)
    has_named_entries: bool = False
    means: tuple[Mean, ...] = ()

    @property
    def labels(self) -> pd.Index | None:
        return labels_of(self.scenarios)

    @property
    def possible(self) -> np.ndarray:
        return np.flatnonzero(self.probabilities)

    @property
    def reacting(self) -> list[cp.Variable]:
        """The Variables of which each scenario has its own copy."""
        shared = {variable.id for variable in self.decided}
        return [variable for variable in self.second.variables() if variable.id not in shared]


def places_in(argument: str, constraints: list[Any]) -> dict[int, str]:
    return {id(origin_of(c)): f"{argument}[{i}]" for i, c in enumerate(constraints)}


def origin_of(constraint: Any) -> Any:
    """The user's own constraint, for which this one stands in a model that was derived from theirs."""
    return getattr(constraint, "origin", constraint)


def stand_for(constraint: Any, original: Any) -> Any:
    if constraint is not original:
        constraint.origin = origin_of(original)
    return constraint


def plainly(stage: cp.Problem, where: str) -> cp.Problem:
    """The stage as `restating` leaves it, with each constraint's origin noted."""
    plain = restated(stage, where)
    for constraint, original in zip(plain.constraints, stage.constraints, strict=False):
        stand_for(constraint, original)
    return plain
