"""Steps 2 and 3 of pooling: the cuts that a relaxed solution calls for.

`RowSeparator` pools violated rows as they are (section 4.3.1), and `TangentSeparator` their linearizations
(section 4.3.3). Both return None when the outcome stands for all the scenarios that are kept.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import cvxpy as cp
import numpy as np

from thesis_lib.chance.black_box import BlackBox
from thesis_lib.chance.model import Cuts, Model
from thesis_lib.chance.relaxations import Outcome, solve_program
from thesis_lib.chance.slacks import AffineSlacks, EvaluatedSlacks, Scan, Scenarios, Slacks
from thesis_lib.errors import SolverError
from thesis_lib.solvers.cones import Array
from thesis_lib.solvers.rows import subgradients


def _pairs(scan: Scan, level: float, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray, Array]:
    """The scenarios, rows and slacks above a level, among the scenarios that are kept."""
    places = np.flatnonzero(scan.slacks.ravel() > level)
    at, rows = np.divmod(places, scan.slacks.shape[1])
    scenarios = at if scan.scenarios is None else scan.scenarios[at]
    wanted = kept[scenarios]
    return scenarios[wanted], rows[wanted], scan.slacks.ravel()[places[wanted]]


def _largest(values: Array, count: int) -> np.ndarray:
    return np.arange(len(values)) if len(values) <= count else np.argpartition(-values, count)[:count]


class RowSeparator:
    """With a violated row come the next tightest ones, `batch` in all: they would be called for soon."""

    def __init__(self, model: Model, slacks: Slacks, delta: float, batch: int) -> None:
        self.model, self.slacks, self.delta, self.batch = model, slacks, delta, batch
        self._pooled = np.zeros((slacks.count, len(model.row_scales)), bool)

    def forget(self, cuts: Cuts) -> None:
        self._pooled[cuts.scenarios, cuts.rows] = False

    def cuts(self, outcome: Outcome, kept: np.ndarray, first: int | None = None) -> Cuts | None:
        if outcome.status == "optimal":
            scan = self.slacks.scan(outcome.z, first)
        elif outcome.ray is not None and isinstance(self.slacks, AffineSlacks):
            scan = self.slacks.scan_ray(outcome.ray, first)
        else:
            return self._more(kept)
        scenarios, rows, _ = _pairs(scan, self.delta, kept)
        if self._pooled[
            scenarios, rows
        ].all():  # A pooled row is as well satisfied as the solver can make it.
            return None
        return self._tightest(scan, kept, self.batch)

    def nearby(self, z: Array, kept: np.ndarray, count: int) -> Cuts:
        return self._tightest(self.slacks.scan(z), kept, count)

    def _tightest(self, scan: Scan, kept: np.ndarray, count: int) -> Cuts:
        level = self.delta
        if count > 1:  # A sample shows how low to look, which saves ranking every slack.
            stride = scan.slacks.size // 20_000 + 1
            sample = scan.slacks.ravel()[:: stride | 1]
            rank = (3 * count + len(kept) - np.count_nonzero(kept)) // stride + 8
            level = min(level, np.partition(sample, -rank)[-rank]) if rank < len(sample) else -np.inf
        scenarios, rows, slacks = _pairs(scan, level, kept)
        new = np.flatnonzero(~self._pooled[scenarios, rows])
        chosen = new[_largest(slacks[new], count)]
        return self._pool(scenarios[chosen], rows[chosen])

    def _more(self, kept: np.ndarray) -> Cuts | None:
        """With no point and no usable ray to go by, double the pool."""
        scenarios, rows = np.nonzero(~self._pooled & kept[:, None])
        count = max(np.count_nonzero(self._pooled), self.batch, self._pooled.shape[1])
        return self._pool(scenarios[:count], rows[:count]) if len(rows) else None

    def _pool(self, scenarios: np.ndarray, rows: np.ndarray) -> Cuts:
        self._pooled[scenarios, rows] = True
        return self.model.cuts(scenarios, rows)


class TangentSeparator:
    def __init__(
        self,
        model: Model,
        rows: Sequence[cp.Expression | BlackBox],
        scenarios: Scenarios,
        delta: float,
        batch: int,
    ) -> None:
        self.model, self.delta, self.batch = model, delta, batch
        self.slacks = EvaluatedSlacks(model.layout, model.column_scales, rows, scenarios)
        self._rows, self._scenarios = rows, scenarios
        self._last: tuple[Outcome, int] | None = None

    def forget(self, cuts: Cuts) -> None:
        """A scenario may give any number of tangents, so there is no record to keep."""

    def nearby(self, z: Array, kept: np.ndarray, count: int) -> None:
        """Tangents are too costly to make on speculation."""

    def cuts(self, outcome: Outcome, kept: np.ndarray, first: int | None = None) -> Cuts | None:
        if outcome.status == "optimal":
            return self._at_optimum(outcome, kept, first)
        if outcome.ray is None:
            raise SolverError(f"The linearized problem gave no direction to follow. {outcome.detail}")
        for distance in 10.0 ** np.arange(-2, 13):
            cuts = self._tangents(
                outcome.z + distance * outcome.ray / np.abs(outcome.ray).max(), kept, first
            )[0]
            if cuts is not None and cuts.planes is not None:
                growth = cuts.planes[:, :-1] @ outcome.ray
                if (growth > 1e-9 * np.abs(cuts.planes[:, :-1]) @ np.abs(outcome.ray)).any():
                    return cuts
        return None

    def _at_optimum(self, outcome: Outcome, kept: np.ndarray, first: int | None) -> Cuts | None:
        cuts, worst, scenario = self._tangents(outcome.z, kept, first)
        last, self._last = self._last, None if cuts is None else (outcome, scenario)
        if last is None or cuts is None or last[1] != scenario or not np.array_equal(last[0].z, outcome.z):
            return cuts
        if worst < 1e-6:  # The last tangent moved nothing, so the solver's own tolerance is reached.
            return None
        raise SolverError(
            f"Scenario {scenario} stays violated, but its tangent does not cut the point off. Check that the "
            "constraint is convex and its subgradient right, and add constraints that keep x in its domain."
        )

    def _tangents(self, z: Array, kept: np.ndarray, first: int | None) -> tuple[Cuts | None, float, int]:
        """Tangents to the most violated rows, the largest slack, and its scenario."""
        scan = self.slacks.scan(z, first)
        scenarios, rows, slacks = _pairs(scan, self.delta, kept)
        if not len(rows):
            return None, 0.0, -1
        chosen = _largest(slacks, self.batch)
        planes = np.array([self._tangent(z, scenarios[i], rows[i]) for i in chosen])
        planes /= np.maximum(
            np.abs(planes[:, :-1]).max(axis=1, keepdims=True), 1e-12 * np.abs(planes[:, -1:])
        )
        return Cuts(scenarios[chosen], rows[chosen], planes), slacks.max(), scenarios[slacks.argmax()]

    def _tangent(self, z: Array, scenario: int, row: int) -> Array:
        """The plane at z or, if z is on the edge of the domain, at a point further inside."""
        ends = np.cumsum(self.slacks.row_counts)
        index = int(np.searchsorted(ends, row, side="right"))
        function, row, layout = self._rows[index], row - ends[index], self.model.layout
        for inwards in (0, 1e-8, 1e-6, 1e-4, 1e-2, 0.1, 0.5, 1):
            at = z + inwards * (self._centre - z) if inwards else z
            point = layout.unpack(self.model.decision(at))
            values = self.slacks.values(function, point, slice(scenario, scenario + 1))[0]
            point |= {parameter: data[scenario] for parameter, data in self._scenarios.items()}
            if not np.isfinite(values[row]):
                continue
            if isinstance(function, BlackBox):
                variables, slopes = function.variables(), [function.subgradients(point, len(values))]
            else:
                variables = function.variables()
                slopes = subgradients(function, variables, point) or []
            if len(slopes) == len(variables) and all(np.isfinite(slope[row]).all() for slope in slopes):
                plane = np.zeros(len(z) + 1)
                for variable, slope in zip(variables, slopes, strict=True):
                    np.add.at(plane, layout.columns(variable), slope[row])
                plane[:-1] *= self.model.column_scales
                plane[-1] = values[row] - plane[:-1] @ at
                return plane
        raise SolverError(
            f"Scenario {scenario} has no finite value and subgradient near the current point. "
            "Add constraints that keep the variables inside the domain of the chance constraint."
        )

    @cached_property
    def _centre(self) -> Array:
        """Without an objective, an interior-point method ends well inside the base constraints."""
        none = np.empty(0, np.intp)
        program, rows = self.model.program(self.model.cuts(none, none))
        return solve_program(replace(program, c=0 * program.c), rows, interior=True).z


Separator = RowSeparator | TangentSeparator
