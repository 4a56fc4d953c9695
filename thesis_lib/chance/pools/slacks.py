"""The slacks g_j(x, xi_i) of (4.3.2), for all scenarios at once.

A scan reports each slack relative to the size of its row, which `tolerances` defines, so that one tolerance
serves data in any unit and with any offset.
"""

from collections.abc import Sequence
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from thesis_lib._engine.model.expressions import evaluate
from thesis_lib._engine.model.lifting import lift
from thesis_lib._engine.model.rows import summands
from thesis_lib._engine.model.variables import Layout
from thesis_lib._engine.solvers.cones import Array
from thesis_lib.chance.black_box import BlackBox
from thesis_lib.chance.model import Model
from thesis_lib.chance.pools.screening import Screen
from thesis_lib.chance.pools.tolerances import row_sizes, spread_of, typical_scenarios
from thesis_lib.chance.row_blocks import ONE
from thesis_lib.chance.statement import Scenarios, Statement

Values = dict[cp.Variable, Array]
_TINY = 1e-200
_CONSTANTS = 1e-4  # The weight of a term without variables, so that a large offset loosens no tolerance.
_LEAST = 1e-4  # The least size of a row, as a share of what it would be with the variables at their units.
_STEP = 1e-4
_FEW = slice(0, 64)


class Scan(NamedTuple):
    """Relative slacks (scenarios, rows) of some scenarios, among them all that are violated."""

    scenarios: np.ndarray | None  # None stands for 0, 1, 2, ...
    slacks: Array
    sizes: Array  # slacks * sizes is g in the user's units.
    spreads: Array  # Of g over the scenarios, or 0.
    term_sizes: Array

    def violated(self, delta: float) -> np.ndarray:
        at = np.flatnonzero((self.slacks > delta).any(axis=1))
        return at if self.scenarios is None else self.scenarios[at]


class EvaluatedSlacks:
    """Slacks of any convex rows, from their expressions or black boxes.

    The rows' spreads are taken from the `typical` scenarios, which are by default a few of these.
    """

    def __init__(
        self,
        layout: Layout,
        scales: Array | float,
        rows: Sequence[cp.Expression | BlackBox],
        scenarios: Scenarios,
        exempt: np.ndarray | None = None,
        typical: Scenarios | None = None,
    ) -> None:
        self._exempt, self._typical = exempt, typical or typical_of(scenarios)
        self._layout, self._scales, self._rows, self._scenarios = layout, scales, rows, scenarios
        self.count = len(next(iter(scenarios.values())))
        self._chunk = max(1, 1_000_000 // sum(data[0].size for data in scenarios.values()))
        self.row_counts: list[int] = []  # Known after the first scan: a black box does not declare its rows.

    def start_screening(self) -> None:
        """Nothing bounds how fast these slacks move, so every scan is a full one."""

    def scan(self, z: Array, first: int | None = None) -> Scan:
        """The slacks at z, of all scenarios or of the `first` so many."""
        values = self._layout.unpack(z * self._scales)
        count = min(first or self.count, self.count)
        parts = self.parts(values, count)
        self.row_counts = [part.shape[1] for part in parts]
        typical, moved = self._typical_values(values, parts)
        terms = self.term_sizes(values, parts, _CONSTANTS)
        terms = np.maximum(terms, _LEAST * self._unit_sizes(parts, moved)) + _TINY
        sizes, spreads = row_sizes(terms, _spread(typical), lambda: _spread(moved))
        slacks = np.hstack(parts) / sizes
        slacks[np.isnan(slacks)] = np.inf  # Outside the domain of a function.
        if self._exempt is not None:
            slacks[self._exempt[:count]] = -np.inf
        return Scan(None, slacks, sizes, spreads, terms)

    def copies(self, scenario: int, row: int, among: np.ndarray) -> np.ndarray:
        """Those of some scenarios whose data are the same as this one's."""
        for data in self._scenarios.values():
            among = among[(data[among] == data[scenario]).reshape(len(among), data[0].size).all(axis=1)]
        return among

    def effort(self) -> float:
        """Roughly the seconds of a scan."""
        width = sum(self.row_counts) + sum(data[0].size for data in self._scenarios.values())
        return 3e-4 * len(self._rows) + 1e-8 * self.count * width

    def parts(self, values: Values, count: int) -> list[Array]:
        """For each expression or black box, its values (scenarios, rows) in the first so many scenarios."""
        chunks = [slice(start, min(start + self._chunk, count)) for start in range(0, count, self._chunk)]
        return [np.vstack([self.values(row, values, chunk) for chunk in chunks]) for row in self._rows]

    def values(self, row: cp.Expression | BlackBox, values: dict[cp.Variable, Array], which: slice) -> Array:
        some = {parameter: data[which] for parameter, data in self._scenarios.items()}
        if isinstance(row, BlackBox):
            return row.values(values, some, which.start or 0)
        return evaluate(row, some, values).reshape(-1, row.size)

    def term_sizes(self, values: Values, parts: list[Array], constants: float) -> Array:
        """The mean size of each row's summands, where those without variables have the weight `constants`."""
        sizes = []
        for row, part in zip(self._rows, parts, strict=True):
            size = np.zeros(part.shape[1])
            for term in [] if isinstance(row, BlackBox) else summands(row):
                mean = _mean_size(self.values(term, values, _FEW)) * (1.0 if term.variables() else constants)
                size += mean if len(mean) == len(size) else mean.mean()
            sizes.append(_mean_size(part[_FEW]) if isinstance(row, BlackBox) else size)
        return np.concatenate(sizes)

    def _typical_values(self, values: Values, parts: list[Array]) -> tuple[list[Array], list[Array]]:
        """The rows in the typical scenarios, and their changes as the variables move by their units."""
        if isinstance(self._scales, float):  # No solve has told the units.
            units = {variable: 0.01 * np.abs(value).max(initial=0) for variable, value in values.items()}
        else:
            units = self._layout.unpack(self._scales * _uneven(len(self._scales)))
        moved = {variable: value + _STEP * units[variable] for variable, value in values.items()}
        typical, changes = [], []
        for row, part in zip(self._rows, parts, strict=True):
            if isinstance(row, BlackBox):  # Its size is that of its values, which hold no offset.
                before = after = part[_FEW]
            else:
                before, after = (evaluate(row, self._typical, at) for at in (values, moved))
            typical.append(before.reshape(-1, part.shape[1]))
            with np.errstate(invalid="ignore"):
                changes.append((after - before).reshape(-1, part.shape[1]) / _STEP)
        return typical, changes

    def _unit_sizes(self, parts: list[Array], changes: list[Array]) -> Array:
        """The sizes of the rows with the variables at their units. A row's terms may all be zero."""
        sizes = [
            np.full(part.shape[1], 0.01 * _mean_size(part[_FEW]).max())
            if isinstance(row, BlackBox)
            else _mean_size(change)
            for row, part, change in zip(self._rows, parts, changes, strict=True)
        ]
        return np.concatenate(sizes)


def typical_of(scenarios: Scenarios) -> Scenarios:
    chosen = typical_scenarios(scenarios.values())
    return {parameter: data[chosen] for parameter, data in scenarios.items()}


def _spread(parts: list[Array]) -> Array:
    with np.errstate(invalid="ignore"):
        differences = [np.diff(part, axis=0) for part in parts]
    return np.concatenate([spread_of(np.where(np.isfinite(part), part, 0.0)) for part in differences])


def _uneven(count: int) -> Array:
    """Steps near 1 that do not cancel in a row."""
    return 1 + np.cos(np.arange(count)) / 2


def _mean_size(table: Array) -> Array:
    return np.abs(table, where=np.isfinite(table), out=np.zeros(table.shape)).mean(axis=0)


class AffineSlacks:
    """Slacks of a flat model. They are affine in theta, so one matrix product gives them all."""

    def __init__(self, model: Model, theta: Array, exempt: np.ndarray | None = None) -> None:
        self._exempt = exempt
        self._model, self._theta, self.count = model, theta, len(theta)
        self._screen: Screen | None = None
        self._unit_spreads: Array | None = None
        terms, self._shape = model.blocks.terms, (theta.shape[1] + 1, len(model.row_scales))
        self._row = np.repeat(np.arange(self._shape[1]), np.diff(model.blocks.starts))
        self._place = terms.source % self._shape[0] * self._shape[1] + self._row
        self._term_sizes = model.theta_sizes[terms.source] * np.where(terms.column == ONE, _CONSTANTS, 1.0)
        self._differences = np.diff(model.theta[typical_scenarios([model.theta])], axis=0)
        # A solver may leave u >= x^2 loose, so rows with such variables take their weights from x itself.
        self._probes: dict[cp.Parameter, Array] = {}
        if (terms.column >= model.layout.size).any() and (lifted := model.source.lifted_parameters):
            basis = np.eye(self._shape[0], self._shape[0] - 1)
            parts = np.split(basis, np.cumsum([parameter.size for parameter in lifted])[:-1], axis=1)
            self._probes = {p: part.reshape(-1, *p.shape) for p, part in zip(lifted, parts, strict=True)}

    def start_screening(self) -> None:
        """Prepare for many scans at nearby points, if the data are large enough to repay it."""
        if self._screen is None and self.count >= 5000 and self._exempt is None:
            self._screen = Screen(self._theta)

    def scan(self, z: Array, first: int | None = None) -> Scan:
        """The slacks at z, of all scenarios that could be violated or of the `first` so many."""
        weights, terms = self._weights(np.concatenate((z, (1.0,))))
        if self._probes and np.isfinite(tight := self._probed_weights(z)).all():
            weights = tight
        sizes, spreads = row_sizes(terms, spread_of(self._differences @ weights[:-1]), self._sensitivity)
        scenarios, theta = None, self._theta[:first]
        if self._screen is not None and first is None:
            scenarios, theta = self._screen.candidates(weights)
        return Scan(scenarios, self._product(theta, weights / sizes), sizes, spreads, terms)

    def copies(self, scenario: int, row: int, among: np.ndarray) -> np.ndarray:
        """Those of some scenarios in which this row has the same data as in this one."""
        used = np.setdiff1d(self._model.blocks.terms.source[self._row == row], ONE)
        for sources in (used[-1:], used):  # One number tells most of them apart.
            among = among[(self._theta[np.ix_(among, sources)] == self._theta[scenario, sources]).all(axis=1)]
        return among

    def effort(self) -> float:
        """Roughly the seconds of a scan."""
        width, rows = self._shape
        scanned = self.count if self.count < 5000 else 500 + self.count / 20
        return 3e-5 + 1e-8 * len(self._row) + 1e-9 * scanned * (width + rows * (3 + width / 10))

    def scan_ray(self, ray: Array, first: int | None = None) -> Scan:
        """How fast the slacks grow along a ray."""
        weights, terms = self._weights(np.append(ray, 0.0))
        return Scan(None, self._product(self._theta[:first], weights / terms), terms, 0 * terms, terms)

    def _sensitivity(self) -> Array:
        if self._unit_spreads is None:
            weights = self._weights(np.append(_uneven(len(self._model.cost)), 0.0))[0]
            self._unit_spreads = spread_of(self._differences @ weights[:-1])
        return self._unit_spreads

    def _product(self, theta: Array, relative: Array) -> Array:
        slacks = (theta @ relative[:-1, 0])[:, None] if relative.shape[1] == 1 else theta @ relative[:-1]
        slacks += relative[-1]
        if self._exempt is not None:
            slacks[self._exempt[: len(slacks)]] = -np.inf
        return slacks

    def _weights(self, z: Array) -> tuple[Array, Array]:
        terms, scales = self._model.blocks.terms, self._model.row_scales
        products = terms.value * z[terms.column]
        weights = np.bincount(self._place, products, self._shape[0] * self._shape[1]).reshape(self._shape)
        sizes = np.bincount(self._row, np.abs(products) * self._term_sizes, self._shape[1])
        return weights / scales, (sizes + _LEAST * np.abs(z).max()) / scales

    def _probed_weights(self, z: Array) -> Array:
        model = self._model
        values = model.layout.unpack(model.decision(z))
        sides = model.source.lifted_rows
        at = np.hstack([evaluate(g, self._probes, values).reshape(self._shape[0], -1) for g in sides])
        with np.errstate(invalid="ignore"):
            return np.vstack([at[:-1] - at[-1], at[-1]])


Slacks = EvaluatedSlacks | AffineSlacks


def slacks_of(statement: Statement, model: Model, scenarios: Scenarios | None = None) -> Slacks:
    """The slacks of the model's own scenarios, or of others."""
    if model.is_linearized or not model.is_flat:
        data, exempt = (scenarios, None) if scenarios else (statement.scenarios, model.exempt)
        return EvaluatedSlacks(
            model.layout, model.column_scales, statement.rows, data, exempt, typical_of(statement.scenarios)
        )
    if scenarios is None:
        return AffineSlacks(model, model.theta, model.exempt)
    lifted = lift(
        cp.Problem(cp.Minimize(0), [g <= 0 for g in statement.expressions]), scenarios, "chance_constraints"
    )
    return AffineSlacks(model, lifted.scenarios.vectors())
