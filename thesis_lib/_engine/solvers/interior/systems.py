"""The Newton systems of a family: tied together by a first stage, or each on its own.

Both have the same interface. For tied programs a report or a step length is one number, and for
separate ones it is an array over (block, lane).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from thesis_lib._base.threads import Threads
from thesis_lib._engine.solvers.interior import layout as at
from thesis_lib._engine.solvers.interior import start
from thesis_lib._engine.solvers.interior.arrow import Arrow
from thesis_lib._engine.solvers.interior.family import equilibrated
from thesis_lib._engine.solvers.interior.layout import LANES, Array, Blocks, Inflow, Pattern
from thesis_lib._engine.solvers.interior.start import block_count, by_program, lay_out

NO_INFLOW = Inflow(np.zeros(0), np.zeros(0, np.uint32), np.zeros(0, np.uint32))
# The first iterate stays inside its cones by this share of its mean step, and by no less than the second.
MARGIN, LEAST_MARGIN = 0.5, 0.01
# A share of the scenarios is worth a thread from this many entries and multiplications an iteration.
LEAST_SHARE, MOST_SHARES = 250_000, 32
# Under a time limit of fewer seconds, compiling the passes would take too much of it.
COMPILING_LIMIT = 100.0


def can_start(time_limit: float = np.inf) -> bool:
    """Whether the passes are compiled, or can be within the time."""
    from thesis_lib._engine.solvers.kernels.compiling import can_compile  # loads numba
    from thesis_lib._engine.solvers.kernels.interior import passes

    return can_compile() and (time_limit >= COMPILING_LIMIT or passes.are_compiled())


class System(ABC):
    """`parts` are blocks with their patterns, and `chosen` those of their blocks that the passes visit."""

    def __init__(self, parts: list[tuple[Pattern, Blocks]], degree: int) -> None:
        from thesis_lib._engine.solvers.kernels.interior import passes  # loads numba

        self.passes, self.parts, self.degree = passes, parts, max(degree, 1)
        self.chosen = [np.arange(len(blocks.point), dtype=np.uint32) for _, blocks in parts]
        self.table = np.zeros((sum(map(len, self.chosen)), at.TABLE_HEIGHT, LANES))
        self.has_curvature = any(_has_curvature(pattern) for pattern, _ in parts)
        self.set(at.PRICE, 1.0)
        # Passes over no blocks compile the code here, where Ctrl-C works, and not on another thread.
        nothing = *parts[0], self.chosen[0][:0], self.table
        passes.linearize(*nothing, NO_INFLOW)
        passes.correct(*nothing, NO_INFLOW)
        passes.complete(*nothing, NO_INFLOW.sums, False)

    @abstractmethod
    def total(self, row: int) -> Any: ...

    @abstractmethod
    def largest(self, row: int) -> Any: ...

    @abstractmethod
    def linearize(self) -> None: ...

    @abstractmethod
    def correct(self) -> None: ...

    @abstractmethod
    def complete(self, corrects: bool) -> None: ...

    def set(self, row: int, value: Any) -> None:
        self.table[:, row] = value

    def accept(self) -> None:
        """Make the trial the step."""
        self.parts = [(p, blocks._replace(step=blocks.trial, trial=blocks.step)) for p, blocks in self.parts]

    def begin(self) -> None:
        """Set the first iterate."""
        self.each(lambda part: start.set_plain_point(*self.parts[part]))
        self.linearize()
        self.complete(corrects=False)
        moves = np.concatenate(self.each(lambda part: start.mean_moves(*self.parts[part])), axis=1)
        margins = [np.maximum(MARGIN * self.mean(move), LEAST_MARGIN) for move in moves]
        self.each(lambda part: start.step_inside(*self.parts[part], *margins))

    @abstractmethod
    def mean(self, values: Array) -> Any:
        """Of values over (block, lane), in a form that broadcasts over (block, entry, lane)."""

    def each(self, task: Callable[[int], Any]) -> list[Any]:
        return [task(part) for part in range(len(self.parts))]

    def run(self, kernel: Callable[..., None], part: int, *arguments: Any) -> None:
        kernel(*self.parts[part], self.chosen[part], self.table, *arguments)


class Separate(System):
    """Programs that each go their own way, on the calling thread."""

    def __init__(self, pattern: Pattern, blocks: Blocks) -> None:
        super().__init__([(pattern, blocks)], _degree(pattern))

    def total(self, row: int) -> Any:
        return self.table[:, row].copy()

    largest = total

    def mean(self, values: Array) -> Any:
        return values[:, None]

    def linearize(self) -> None:
        self.run(self.passes.linearize, 0, NO_INFLOW)

    def correct(self) -> None:
        self.run(self.passes.correct, 0, NO_INFLOW)

    def complete(self, corrects: bool) -> None:
        self.run(self.passes.complete, 0, NO_INFLOW.sums, corrects)


class LinkedSystem(System):
    """The first stage is the last part. In the barrier it weighs as much as all scenarios together, and
    each of those weighs the same, however unlikely it is.

    The shares of the scenarios do not depend on the number of threads, and so neither do the sums.
    """

    def __init__(self, arrow: Arrow, threads: Threads) -> None:
        first, second, links = arrow.first, arrow.second, arrow.links
        start = max(first.columns, links.max(initial=0) + 1)
        labels = np.append(links, start + np.arange(second.columns - len(links)))
        labels[arrow.border.second] = arrow.border.first  # A mean has the scale of its terms.
        top, below = equilibrated((first, np.arange(first.columns)), (second, labels))
        self._border = border = slice(len(links) - len(arrow.border.first), len(links))
        below.columns[border] = top.rows[links[border] - first.columns] / top.cost
        self.cost, self._x_units, self._y_units = top.cost, top.columns, below.columns[len(links) :]
        self._z_units = top.rows * first.signs() / top.cost, below.rows * second.signs() / top.cost
        self._arrow, self._threads, self._links = arrow, threads, links.astype(np.uint32)

        count, pattern = block_count(second.count), arrow.second_pattern
        shares = min(2 ** int(np.log2(np.clip(sum(arrow.work()) / LEAST_SHARE, 1, MOST_SHARES))), count)
        self._turns = np.array_split(np.arange(shares), min(threads.count, shares))
        ranges = list(pairwise(count * share // shares for share in range(shares + 1)))
        own_factors, factors = self._factors = first.factors(*top), second.factors(*below)
        parts = list(threads.map(lambda r: (pattern, lay_out(pattern, second, factors, *r, r[0])), ranges))
        root = arrow.first_pattern, lay_out(arrow.first_pattern, first, own_factors, 0, 1, count)
        super().__init__([*parts, root], _degree(arrow.first_pattern) + _degree(pattern))

        # The terms of the border are no curvature, and only they are in the P of a linear program.
        self.has_curvature = _has_curvature(arrow.first_pattern) or _has_curvature(
            pattern, len(links[border])
        )
        spare = count * LANES - second.count
        weights = np.pad(np.full(second.count, 1 / second.count), (0, spare))
        self._weights = np.append(weights, np.eye(LANES)[0])
        self.set(at.SHARE, self._weights.reshape(-1, LANES))
        prices = np.pad(second.count * arrow.probabilities, (0, spare), "edge")
        self.table[:-1, at.PRICE] = prices.reshape(-1, LANES)

    def total(self, row: int) -> Any:
        return self.table[:, row].ravel() @ self._weights

    def largest(self, row: int) -> Any:
        return self.table[:, row].max()

    def mean(self, values: Array) -> Any:
        return values.ravel() @ self._weights / 2

    def each(self, task: Callable[[int], Any]) -> list[Any]:
        return [*self._on_scenarios(task), task(-1)]

    def linearize(self) -> None:
        """The passes take the border's multipliers for columns, in a step's length and in the objective."""
        border, (primal, dual) = self._border, self.table[0, [at.PRIMAL_LENGTH, at.DUAL_LENGTH], 0]
        for _, blocks in self.parts[:-1] if border.start < border.stop else ():
            blocks.point[:, border] += (dual - primal) * blocks.step[:, border]
        sums = self._upwards(self.passes.linearize, None)
        self.table[-1, at.OBJECTIVE] += sums[border] @ self.parts[-1][1].point[0, self._links[border]]

    def correct(self) -> None:
        self._upwards(self.passes.correct, 2 * len(self._links))

    def complete(self, corrects: bool) -> None:
        self.run(self.passes.complete, -1, NO_INFLOW.sums, corrects)
        root = self.parts[-1][1]
        dx = root.trial[0, self._links, 0] - (root.step[0, self._links, 0] if corrects else 0.0)
        self._on_scenarios(lambda part: self.run(self.passes.complete, part, dx, corrects))

    def first_stage(self) -> Array:
        return self._x_units * self.parts[-1][1].point[0, : len(self._x_units), 0]

    def multipliers(self) -> tuple[Array, Array]:
        """Of the rows as they were given: the first stage's, and then any tenders'; and each scenario's.

        A scenario's are divided by its probability.
        """
        arrow, found = self._arrow, []
        stages = (arrow.first, self.parts[-1:]), (arrow.second, self.parts[:-1])
        for (family, parts), source, units in zip(stages, arrow.sources, self._z_units, strict=True):
            rows = slice(family.columns, family.columns + family.rows)
            z = np.concatenate([by_program(blocks.point[:, rows]) for _, blocks in parts])[: family.count]
            shape = family.rows, source.max(initial=-1) + 1
            found.append(z @ sparse.csr_array((units, (np.arange(family.rows), source)), shape))
        return found[0][0], found[1] / (arrow.second.count * arrow.probabilities[:, None])

    def second_stages(self) -> Array:
        """The scenarios' own columns, a row each."""
        own = slice(len(self._links), self._arrow.second.columns)
        rows = np.empty((len(self.table) - 1, LANES, len(self._y_units)))

        def copy(part: int) -> None:
            blocks = self.parts[part][1]
            target = rows[blocks.first : blocks.first + len(blocks.point)]
            np.multiply(blocks.point[:, own].swapaxes(1, 2), self._y_units, out=target)

        self._on_scenarios(copy)
        return rows.reshape(len(rows) * LANES, -1)[: self._arrow.second.count]

    def point(self) -> Array:
        """The whole iterate as one vector."""
        return np.concatenate([blocks.point.ravel() for _, blocks in self.parts])

    def set_point(self, vector: Array) -> None:
        ends = np.cumsum([blocks.point.size for _, blocks in self.parts])
        for (_, blocks), piece in zip(self.parts, np.split(vector, ends[:-1]), strict=True):
            blocks.point[:] = piece.reshape(blocks.point.shape)

    def identity(self) -> list[Array]:
        """Arrays that are equal only for systems that read a `point` alike."""
        patterns = self._arrow.first_pattern, self._arrow.second_pattern
        shapes = [np.array(part, dtype=float) for p in patterns for part in (p.sizes, p.A[:, :2])]
        return [*shapes, *self._factors, self._arrow.first.constant, self._arrow.second.constant]

    def _upwards(self, kernel: Callable[..., None], length: int | None) -> Any:
        self._on_scenarios(lambda part: self.run(kernel, part, NO_INFLOW))
        sums = sum(blocks.sums[0, :length] @ np.ones(LANES) for _, blocks in self.parts[:-1])
        self.run(kernel, -1, Inflow(np.asarray(sums), self._links, self._arrow.schur_places))
        return sums

    def _on_scenarios(self, task: Callable[[int], Any]) -> list[Any]:
        turns = self._threads.map(lambda parts: [task(part) for part in parts], self._turns)
        return [outcome for turn in turns for outcome in turn]


def _has_curvature(pattern: Pattern, border_terms: int = 0) -> bool:
    return len(pattern.P) > border_terms or pattern.sizes.semidefinite < pattern.sizes.nodes


def _degree(pattern: Pattern) -> int:
    """The number of products s z."""
    sizes = pattern.sizes
    curved = len(pattern.cones) - 1 + (sizes.nodes - sizes.semidefinite) // 3
    return sizes.inequalities - sizes.equations + curved + int(pattern.matrices[:, 1].sum())
