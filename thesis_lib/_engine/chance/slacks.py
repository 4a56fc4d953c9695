"""The slacks g_j(x, xi_i) of (4.3.2), for all scenarios at once.

A scan reports each slack relative to the *size* of its row, so that one tolerance serves data in any unit and
with any offset.

A solver's noise grows with the terms of a row, so their size is the natural unit. But a probability depends
on the row's *spread*: how much its value differs from one scenario to the next. A large offset, as in times
that count seconds since 1970, makes the terms dwarf the spread, and a tolerance on the terms would then hide
whole scenarios. So the size is that of the terms, but at most 1,000 times the spread.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from thesis_lib._base.ranking import largest
from thesis_lib._engine.chance.row_blocks import ONE
from thesis_lib._engine.chance.scaled_model import ScaledModel
from thesis_lib._engine.chance.statement import BlackBox, ScenarioArrays, Statement
from thesis_lib._engine.model.expressions import evaluate
from thesis_lib._engine.model.lifting import lift
from thesis_lib._engine.model.rows import summands
from thesis_lib._engine.model.variables import Layout
from thesis_lib._engine.solvers.cones import Array

Values = dict[cp.Variable, Array]
_TINY = 1e-200
_CONSTANTS = 1e-4  # The weight of a term without variables, so that a large offset loosens no tolerance.
_LEAST = 1e-4  # The least size of a row, as a share of what it would be with the variables at their units.
_STEP = 1e-4
_FEW = slice(0, 64)
VIOLATION_TOLERANCE = 1e-7  # A smaller relative slack is a solver's noise. It is at most 1e-4 of the spread.
_MOST_SPREADS = 1e3
_LEAST_SHARE = 1e-7  # Of the terms, so that the tolerance stays above their rounding errors.
_ROUNDING = 1e-14
_TYPICAL = 32
_SHARE = 8  # One scenario in this many is copied into the sorted block.
_RENT = 3  # Sorting costs about as much as this many full scans, so it waits until they have been spent.
_FEWEST = 512  # Enough to hold the nearly violated scenarios too, which the pool likes to know.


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
        scenarios: ScenarioArrays,
        exempt: np.ndarray | None = None,
        typical: ScenarioArrays | None = None,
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


def typical_of(scenarios: ScenarioArrays) -> ScenarioArrays:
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

    def __init__(self, model: ScaledModel, theta: Array, exempt: np.ndarray | None = None) -> None:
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


def slacks_of(statement: Statement, model: ScaledModel, scenarios: ScenarioArrays | None = None) -> Slacks:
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


def typical_scenarios(tables: Iterable[Array]) -> np.ndarray:
    """A few scenarios from all over the sample, among which every number varies that varies at all."""
    chosen = []
    for data in tables:
        evenly = np.linspace(0, len(data) - 1, _TYPICAL).astype(np.intp)
        chosen.append(evenly)
        if (seems_constant := (data[evenly] == data[0]).all(axis=0)).any():
            chosen.append((data != data[0])[:, seems_constant].argmax(axis=0).ravel())
    return np.unique(np.concatenate(chosen))


def spread_of(differences: Array) -> Array:
    """For each column, the median size of the entries that are not zero. Outliers do not move it."""
    if not len(differences):
        return np.zeros(differences.shape[1])
    sizes = np.abs(differences)
    sizes.sort(axis=0)
    if sizes[0].all():
        return sizes[(len(sizes) - 1) // 2]
    middle = (len(sizes) - 1 + (sizes == 0).sum(axis=0)) // 2
    return sizes[middle, np.arange(len(middle))]


def row_sizes(terms: Array, spreads: Array, sensitivity: Callable[[], Array]) -> tuple[Array, Array]:
    """The size of each row, and its spread or 0.

    `sensitivity` gives the spread that a move of the variables by their units adds. A spread that rounding
    or a solver's noise in the variables explains counts as none, as for a portfolio of cash alone.
    """
    if (terms <= _MOST_SPREADS * spreads).all():
        return terms, spreads
    is_random = spreads > _ROUNDING * terms + VIOLATION_TOLERANCE * sensitivity()
    capped = np.clip(_MOST_SPREADS * spreads, _LEAST_SHARE * terms, terms)
    return np.where(is_random, capped, terms), spreads * is_random


def has_large_offset(data: Array) -> bool:
    """Whether some number varies by so little of its size that a tolerance on the terms would hide that."""
    few = data[typical_scenarios([data])]
    few = few.reshape(len(few), -1)
    spreads, sizes = spread_of(np.diff(few, axis=0)), np.median(np.abs(few), axis=0)
    return bool(((spreads > _ROUNDING * sizes) & (spreads < 100 * VIOLATION_TOLERANCE * sizes)).any())


class Screen:
    """Tells which scenarios can be violated near a point at which all slacks are known.

    The slack of a row is w0 + theta_i @ w, where the weights depend on the decision. Write theta_i = mean +
    spread * u_i. When the weights change, the Cauchy-Schwarz inequality bounds the slack's change by

        |(1, u_i)| * |(dw0 + mean @ dw, spread * dw)|  =  length_i * distance.

    So scenario i stays satisfied while the distance is below its *reach*, its old margin over its length.
    The scenarios are sorted by reach, and a scan need only look at the first few.
    """

    def __init__(self, theta: Array) -> None:
        self._theta, self._mean = theta, theta.mean(axis=0)
        chunks = np.array_split(theta, theta.size // 100_000 + 1)
        self._spread = np.sqrt(
            sum(np.square(chunk - self._mean).sum(axis=0) for chunk in chunks) / len(theta)
        )
        divisor = np.where(self._spread > 0, self._spread, 1.0)
        squares = [np.square((chunk - self._mean) / divisor).sum(axis=1) for chunk in chunks]
        self._lengths = np.sqrt(1 + np.concatenate(squares))
        self._stretch = np.append(self._spread, 1.0)[:, None]
        self._scanned = np.inf

    def candidates(self, weights: Array) -> tuple[np.ndarray | None, Array]:
        """Scenarios that include every violated one (None for all), and their rows of theta.

        `weights` has a column for each row of the constraint, and w0 in its last row.
        """
        centred = weights * self._stretch
        centred[-1] += self._mean @ weights[:-1]
        if self._scanned >= _RENT * len(self._theta):
            self._anchor_at(weights, centred)
        moved = (centred - self._anchor) / self._units
        distance = math.sqrt(np.einsum("ij,ij->j", moved, moved).max())
        count = max(int(self._reach.searchsorted(distance * (1 + 1e-9) + 1e-9)), _FEWEST)
        if count >= len(self._order):
            self._scanned += len(self._theta)
            return None, self._theta
        self._scanned += count
        return self._order[:count], self._near[:count]

    def _anchor_at(self, weights: Array, centred: Array) -> None:
        self._anchor, self._units, self._scanned = centred, np.linalg.norm(centred, axis=0) + 1e-100, 0
        reach = -((self._theta @ weights[:-1] + weights[-1]) / self._units).max(axis=1) / self._lengths
        nearest = largest(-reach, len(reach) // _SHARE)
        self._order = nearest[np.argsort(reach[nearest], kind="stable")]
        self._reach, self._near = reach[self._order], np.ascontiguousarray(self._theta[self._order])
