"""Steps 2 and 3 of pooling: the cuts that a relaxed solution calls for.

`RowSeparator` pools violated rows as they are (Kůdela 2019, section 4.3.1). `TangentSeparator` is the
linearized variant of section 4.3.3. There a violated row g enters the pool as its tangent
g(x0) + d @ (x - x0) <= 0, where d is a subgradient at x0. A scenario may give many tangents, and removing it
removes them all.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Protocol

import cvxpy as cp
import numpy as np

from thesis_lib._base.ranking import largest
from thesis_lib._engine.chance.relaxations import solve_program
from thesis_lib._engine.chance.scaled_model import ScaledModel
from thesis_lib._engine.chance.slacks import AffineSlacks, EvaluatedSlacks, Scan, Slacks, slacks_of
from thesis_lib._engine.chance.statement import BlackBox, ScenarioArrays, Statement
from thesis_lib._engine.model.expressions import evaluate
from thesis_lib._engine.model.rows import subgradients
from thesis_lib._engine.solvers.cones import Array
from thesis_lib.algorithms import pooling
from thesis_lib.algorithms.pooling import RelaxedSolution, ScenarioCuts
from thesis_lib.errors import InputError, SolverError

_MOST_DIFFERENCES = 200  # With more variables, cvxpy's own gradient is the cheaper one.


class PoolSeparator(pooling.Separator, Protocol):
    """What a `Pool` asks beyond the algorithm, to keep the pool well stocked."""

    batch: int
    delta: float

    @property
    def slacks(self) -> Slacks: ...

    def nearby(self, z: Array, kept: np.ndarray, count: int) -> ScenarioCuts | None:
        """Cuts that hold at z but are likely to be called for soon."""

    def scale_of(self, z: Array, scenario: int, row: int) -> float:
        """What the user's row is multiplied by to make its cut at z."""


def pairs_above(scan: Scan, level: float, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray, Array]:
    """The scenarios, rows and slacks above a level, among the scenarios that are kept."""
    slacks, width = scan.slacks.ravel(), scan.slacks.shape[1]
    places = (slacks > level).nonzero()[0]
    at = places if width == 1 else places // width
    scenarios = at if scan.scenarios is None else scan.scenarios[at]
    wanted = kept[scenarios].nonzero()[0]
    places = places[wanted]
    return scenarios[wanted], places % width, slacks[places]


class RowSeparator:
    """With a violated row come the next tightest ones, `batch` in all: they would be called for soon."""

    def __init__(self, model: ScaledModel, slacks: Slacks, delta: float, batch: int) -> None:
        self.model, self.slacks, self.delta, self.batch = model, slacks, delta, batch
        self._pooled = np.zeros((slacks.count, len(model.row_scales)), bool)
        if model.exempt is not None:
            self._pooled |= model.exempt

    def forget(self, cuts: ScenarioCuts) -> None:
        self._pooled[cuts.scenarios, cuts.rows] = False

    def cuts(
        self, outcome: RelaxedSolution, kept: np.ndarray, first: int | None = None
    ) -> ScenarioCuts | None:
        if outcome.status == "optimal":
            scan = self.slacks.scan(outcome.z, first)
        elif (
            outcome.status == "unbounded"
            and outcome.ray is not None
            and isinstance(self.slacks, AffineSlacks)
        ):
            scan = self.slacks.scan_ray(outcome.ray, first)
        else:
            return self._doubling(kept)
        scenarios, rows, slacks = pairs_above(scan, self.delta, kept)
        if not len(rows):
            return None
        # A pooled row is as well satisfied as the solver can make it.
        is_new = ~self._pooled[scenarios, rows]
        if not is_new.any():
            return None
        scenarios, rows, slacks = scenarios[is_new], rows[is_new], slacks[is_new]
        if self.batch == 1:  # Step 3 as the thesis has it.
            return self._pool(scenarios[[slacks.argmax()]], rows[[slacks.argmax()]])
        # The worst scenarios of one row are much alike, so each violated row gets its share of the batch.
        worst = np.zeros(scan.slacks.shape[1])
        np.maximum.at(worst, rows, slacks)
        violated = largest(worst, min(int(np.count_nonzero(worst)), self.batch))
        scanned, open_slacks = self._open_slacks(scan, kept, violated)
        chosen = [largest(line, max(self.batch // len(worst), 2)) for line in open_slacks]
        lines, places = np.repeat(np.arange(len(violated)), len(chosen[0])), np.concatenate(chosen)
        is_open = open_slacks[lines, places] > -np.inf
        return self._pool(scanned[places[is_open]], violated[lines[is_open]])

    def nearby(self, z: Array, kept: np.ndarray, count: int) -> ScenarioCuts:
        scanned, slacks = self._open_slacks(self.slacks.scan(z), kept, slice(None))
        chosen = largest(slacks.ravel(), count)
        rows, places = np.divmod(chosen[slacks.flat[chosen] > -np.inf], len(scanned))
        return self._pool(scanned[places], rows)

    def scale_of(self, z: Array, scenario: int, row: int) -> float:
        return self.model.row_scales[row]

    def _open_slacks(
        self, scan: Scan, kept: np.ndarray, rows: np.ndarray | slice
    ) -> tuple[np.ndarray, Array]:
        """The scanned scenarios, and a line of their slacks for each row: -inf if removed or pooled."""
        scanned = np.arange(len(scan.slacks)) if scan.scenarios is None else scan.scenarios
        at = slice(len(scanned)) if scan.scenarios is None else scanned
        return scanned, np.where(kept[at] & ~self._pooled[at].T[rows], scan.slacks.T[rows], -np.inf)

    def _doubling(self, kept: np.ndarray) -> ScenarioCuts | None:
        """With no point and no usable ray to go by, double the pool."""
        scenarios, rows = np.nonzero(~self._pooled & kept[:, None])
        exempt = 0 if self.model.exempt is None else np.count_nonzero(self.model.exempt)
        count = max(np.count_nonzero(self._pooled) - exempt, self.batch, self._pooled.shape[1])
        return self._pool(scenarios[:count], rows[:count]) if len(rows) else None

    def _pool(self, scenarios: np.ndarray, rows: np.ndarray) -> ScenarioCuts:
        self._pooled[scenarios, rows] = True
        return self.model.cuts(scenarios, rows)


class _NoTangentError(SolverError):
    pass


def _length(plane: Array) -> float:
    return max(np.abs(plane[:-1]).max(), 1e-12 * abs(plane[-1]), 1e-300)


class TangentSeparator:
    def __init__(
        self,
        model: ScaledModel,
        rows: Sequence[cp.Expression | BlackBox],
        scenarios: ScenarioArrays,
        delta: float,
        batch: int,
    ) -> None:
        self.model, self.delta, self.batch = model, delta, batch
        self.slacks = EvaluatedSlacks(model.layout, model.column_scales, rows, scenarios)
        self._rows, self._scenarios = rows, scenarios
        self._columns = {variable: model.layout.columns(variable) for variable in model.layout.variables}
        self._last: tuple[Array, np.ndarray] | None = None
        self._recent: ScenarioCuts | None = None
        self._rounds = 0  # Since the last outcome that stood.

    def forget(self, cuts: ScenarioCuts) -> None:
        """A scenario may give any number of tangents, so there is no record to keep."""

    def nearby(self, z: Array, kept: np.ndarray, count: int) -> None:
        """Tangents are too costly to make on speculation."""

    def cuts(
        self, outcome: RelaxedSolution, kept: np.ndarray, first: int | None = None
    ) -> ScenarioCuts | None:
        self._rounds += 1
        if self._rounds > 500 * (1 + len(self.model.cost)):
            raise SolverError(
                "The tangents do not converge. The optimum may not be attained: bound the variables."
            )
        if outcome.status == "optimal":
            cuts = self._towards(outcome.z, kept, first)
        elif outcome.ray is not None:
            # Followed far enough, an interior point's noise would violate rows that the ray does not move.
            ray = np.where(np.abs(outcome.ray) > 1e-7 * np.abs(outcome.ray).max(), outcome.ray, 0.0)
            cuts = self._on_the_way(outcome.z, ray, np.inf, kept, first)
        else:
            raise SolverError(f"The linearized problem gave no direction to follow. {outcome.detail}")
        if cuts is None:
            self._rounds = 0
        return cuts

    def scale_of(self, z: Array, scenario: int, row: int) -> float:
        if not self.slacks.row_counts:
            self.slacks.scan(z, 1)
        return 1 / _length(self._tangent(z, scenario, row)[0])

    def _towards(self, z: Array, kept: np.ndarray, first: int | None) -> ScenarioCuts | None:
        """Tangents at z, or on the way to it if they would overflow or lose their constants to rounding."""
        if np.abs(z).max() > 1e5 and (cuts := self._on_the_way(0 * z, z, 1.0, kept, first)):
            return cuts
        try:
            return self._at_optimum(z, kept, first)
        except _NoTangentError:
            if z.any() and (cuts := self._on_the_way(0 * z, z, 1.0, kept, first)):
                return cuts
            raise

    def _on_the_way(
        self, z: Array, direction: Array, end: float, kept: np.ndarray, first: int | None
    ) -> ScenarioCuts | None:
        """The nearest tangents that stop a move of `end` times the direction from z."""
        for step in 10.0 ** np.arange(-2, 13) / np.abs(direction).max():
            if step >= end:
                break
            cuts, _ = self._tangents(z + step * direction, kept, first)
            if cuts is not None and cuts.planes is not None:
                slopes = cuts.planes[:, :-1]
                if (slopes @ direction > 1e-9 * np.abs(slopes) @ np.abs(direction)).any():
                    return cuts
        return None

    def _at_optimum(self, z: Array, kept: np.ndarray, first: int | None) -> ScenarioCuts | None:
        cuts, worst = self._tangents(z, kept, first)
        last = self._last
        self._last = None if cuts is None else (z, cuts.scenarios)
        if cuts is None or last is None:
            return cuts
        is_repeated = np.array_equal(last[0], z) and np.array_equal(last[1], cuts.scenarios)
        if not is_repeated:
            return cuts
        if worst < np.inf:  # The same tangents moved nothing, so the solver's own tolerance is reached.
            return None
        raise SolverError(
            f"Scenario {cuts.scenarios[0]} is outside the domain of the chance constraint, where it has no "
            "tangent. Add constraints that keep the variables inside, or use method='pool_discard'."
        )

    def _tangents(self, z: Array, kept: np.ndarray, first: int | None) -> tuple[ScenarioCuts | None, float]:
        """Tangents to the most violated rows, and the largest slack; infinite unless they touch at z."""
        scan = self.slacks.scan(z, first)
        self._check_recent(z, scan)
        scenarios, rows, slacks = pairs_above(scan, self.delta, kept)
        if not len(rows):
            return None, 0.0
        chosen = largest(slacks, self.batch)
        planes, touching = zip(*(self._tangent(z, scenarios[i], rows[i]) for i in chosen), strict=True)
        cuts = ScenarioCuts(scenarios[chosen], rows[chosen], np.array(planes))
        first_tangents = self._recent is None
        self._recent = cuts if self._recent is None else (cuts + self._recent)[:100]
        if first_tangents:  # A short step shows a wrong slope that long ones can miss.
            probe = z + 0.01 * (self._centre - z)
            self._check_recent(probe, self.slacks.scan(probe, first))
        lengths = list(map(_length, planes))
        scaled = replace(cuts, planes=np.array(planes) / np.array(lengths)[:, None])
        return scaled, slacks.max() if all(touching) or slacks.max() < 1e-5 else np.inf

    def _check_recent(self, z: Array, scan: Scan) -> None:
        """A convex function lies above all its tangents. One that does not would give a wrong answer."""
        if self._recent is None:
            return
        cuts = self._recent[self._recent.scenarios < len(scan.slacks)]
        assert cuts.planes is not None
        values, point = scan.slacks[cuts.scenarios, cuts.rows] * scan.sizes[cuts.rows], np.append(z, 1.0)
        noise = 1e-5 * (np.abs(cuts.planes) @ np.abs(point) + scan.sizes[cuts.rows])
        if (wrong := cuts.planes @ point > values + noise).any():
            if not any(isinstance(row, BlackBox) for row in self._rows):  # Convex by cvxpy's rules.
                raise SolverError(f"A tangent in scenario {cuts.scenarios[wrong][0]} was spoilt by rounding.")
            raise InputError(
                f"A tangent of the chance constraint in scenario {cuts.scenarios[wrong][0]} lies above it at "
                "another point. The constraint is not convex, or its subgradient is wrong."
            )

    def _tangent(self, z: Array, scenario: int, row: int) -> tuple[Array, bool]:
        """The plane at z, and True; or, if z is on the edge of the domain, at a point further inside."""
        ends = np.cumsum(self.slacks.row_counts)
        index = int(np.searchsorted(ends, row, side="right"))
        function, row = self._rows[index], row - ends[index]
        for inwards in (0, 1e-8, 1e-6, 1e-4, 1e-2, 0.1, 0.5, 1):
            at = z + inwards * (self._centre - z) if inwards else z
            found = (
                None if isinstance(function, BlackBox) else self._by_differences(function, at, scenario, row)
            )
            value, slope = found or self._by_subgradient(function, at, scenario, row)
            if np.isfinite(value) and np.isfinite(slope).all():
                return np.append(slope, value - slope @ at), inwards == 0
        raise _NoTangentError(
            f"Scenario {scenario} has no finite value and subgradient near the current point. "
            "Add constraints that keep the variables inside the domain of the chance constraint."
        )

    def _by_differences(
        self, function: cp.Expression, z: Array, scenario: int, row: int
    ) -> tuple[float, Array] | None:
        """The value and the gradient from one evaluation on arrays, which is ten times faster than cvxpy's.

        By convexity the slope lies between the two one-sided differences. None if they disagree, as at a
        kink.
        """
        n = self.model.layout.size
        if n > _MOST_DIFFERENCES:
            return None
        step = (1.0 if function.is_affine() else 1e-6) * np.maximum(
            np.abs(z[:n]), np.clip(np.abs(z[:n]).max(), 1e-3, 1.0)
        )
        points = z[:n] + step * np.vstack([np.zeros(n), np.eye(n), -np.eye(n)])
        padded = np.hstack([points * self.model.column_scales[:n], np.zeros((len(points), 1))])
        batch = {variable: padded[:, columns] for variable, columns in self._columns.items()}
        fixed = {parameter: data[scenario] for parameter, data in self._scenarios.items()}
        values = evaluate(function, batch, fixed).reshape(len(points), -1)[:, row]
        if not np.isfinite(values).all():
            return None
        right, left = (values[1 : n + 1] - values[0]) / step, (values[0] - values[n + 1 :]) / step
        if np.abs(right - left).max() > 2e-5 * np.abs(right).max():
            return None
        return values[0], np.append((left + right) / 2, np.zeros(len(z) - n))

    def _by_subgradient(
        self, function: cp.Expression | BlackBox, z: Array, scenario: int, row: int
    ) -> tuple[float, Array]:
        """The value and a subgradient, either of which is not finite where there is none."""
        point = self.model.layout.unpack(self.model.decision(z))
        values = self.slacks.values(function, point, slice(scenario, scenario + 1))[0]
        point |= {parameter: data[scenario] for parameter, data in self._scenarios.items()}
        slopes: list[Array] | None = None
        if np.isfinite(values[row]) and isinstance(function, BlackBox):
            slopes = [function.subgradients(point, len(values))]
        elif np.isfinite(values[row]):
            slopes = subgradients(function, function.variables(), point)
        if slopes is None:
            return np.inf, z
        slope = np.zeros(len(z) + 1)  # The last place takes the entries that are always zero.
        for variable, part in zip(function.variables(), slopes, strict=True):
            np.add.at(slope, self._columns[variable], part[row])
        return values[row], slope[:-1] * self.model.column_scales

    @cached_property
    def _centre(self) -> Array:
        """Without an objective, an interior-point method ends well inside the base constraints."""
        return solve_program(self.model.base_program().without_objective(), interior=True).z


def separator_for(statement: Statement, model: ScaledModel, delta: float, *, tuned: bool) -> PoolSeparator:
    if model.is_linearized:
        return TangentSeparator(model, statement.rows, statement.scenarios, delta, 4 if tuned else 1)
    # A row costs a simplex far less than an interior-point method.
    # An integer program costs most, but little for each further row.
    is_cheap = model.is_linear or model.is_integer
    batch = min(3 * len(model.cost) + 20, 200) if is_cheap else model.layout.size + 1
    return RowSeparator(model, slacks_of(statement, model), delta, batch if tuned else 1)
