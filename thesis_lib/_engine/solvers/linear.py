"""A linear program as rows and bounds, which is the form that HiGHS and MPS files have."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from thesis_lib._engine.solvers.cones import Array, Cone, ConeProgram, column_bounds, rows_of
from thesis_lib._engine.solvers.highs import HighsModel

# HiGHS takes a number within 1e-6 of a whole one for whole. Beside larger ratios that buys too much.
TRUSTED_RATIO = 1e5
ROUNDING_TOLERANCE = 1e-7


@dataclass(frozen=True)
class LinearProgram:
    """Minimize ``offset + cost @ x`` with ``row_lower <= matrix @ x <= row_upper`` and bounds on x."""

    cost: Array
    matrix: sparse.csr_array
    row_lower: Array
    row_upper: Array
    lower: Array
    upper: Array
    integer: NDArray[np.bool_]
    offset: float = 0.0

    @classmethod
    def of(
        cls, program: ConeProgram, integer: NDArray[np.bool_], is_bound: NDArray[np.bool_] | None = None
    ) -> "LinearProgram":
        """From a polyhedral one. Its rows with one entry become bounds, or those that `is_bound` marks."""
        matrix, b, equal = sparse.csr_array(program.A), program.b, rows_of(program.cones, "zero")
        matrix.eliminate_zeros()
        is_bound = np.diff(matrix.indptr) == 1 if is_bound is None else is_bound
        mirrored, kept = is_bound & equal, ~is_bound
        bounds = column_bounds(
            sparse.vstack([matrix[is_bound], -matrix[mirrored]], format="csr"),
            np.append(b[is_bound], -b[mirrored]),
        )
        sides = np.where(equal, b, -np.inf)[kept], b[kept]
        return cls(program.c, matrix[kept], *sides, *bounds, integer, program.offset)

    def conic_rows(self, shared: int = 0) -> tuple[sparse.csr_array, Array, tuple[Cone, ...]]:
        """S, b and K such that the rows, and the bounds beyond the first `shared`, say b - S (Mx, x) in K."""
        lower, upper = np.append(self.row_lower, self.lower), np.append(self.row_upper, self.upper)
        ignored = slice(len(self.row_lower), len(self.row_lower) + shared)
        lower[ignored], upper[ignored] = -np.inf, np.inf
        equal = lower == upper
        above, below = np.isfinite(upper) & ~equal, np.isfinite(lower) & ~equal
        sides = np.concatenate([np.flatnonzero(kind) for kind in (equal, above, below)])
        signs = np.repeat([1.0, -1.0], [len(sides) - below.sum(), below.sum()])
        selection = sparse.csr_array((signs, sides, np.arange(len(sides) + 1)), (len(sides), len(lower)))
        cones = Cone("zero", int(equal.sum())), Cone("nonneg", int(above.sum() + below.sum()))
        b = np.concatenate([upper[equal], upper[above], -lower[below]])
        return selection, b, tuple(cone for cone in cones if cone.size)

    def as_cone_program(self) -> ConeProgram:
        """The relaxation."""
        selection, b, cones = self.conic_rows()
        A = selection @ sparse.vstack([self.matrix, sparse.eye_array(len(self.cost))], format="csr")
        return ConeProgram(self.cost, sparse.csc_array(A), b, cones, self.offset)

    def to_highs(self, **options: Any) -> HighsModel:
        bounds = self.row_lower, self.row_upper, *self.whole_bounds()
        return HighsModel(
            self.cost, self.matrix, *bounds, integer=self.integer, offset=self.offset, **options
        )

    def whole_bounds(self) -> tuple[Array, Array]:
        """The bounds, rounded inwards on integer columns. HiGHS can miss the optimum if they are not."""
        lower, upper = np.ceil(self.lower - 1e-9), np.floor(self.upper + 1e-9)
        return np.where(self.integer, lower, self.lower), np.where(self.integer, upper, self.upper)

    def tolerance(self, shifts: ArrayLike = ()) -> float:
        """For rows and bounds: HiGHS's usual 1e-7, or down to its least if all right-hand sides are small."""
        sides = np.concatenate([self.row_lower, self.row_upper, np.ravel(shifts)])
        size = np.abs(sides[np.isfinite(sides)]).max(initial=0.0) or 1.0
        return float(np.clip(1e-6 * size, 1e-10, 1e-7))

    def cost_scale(self, probabilities: Array) -> float:
        """A factor for costs weighted by these, which would drown in the solver's absolute tolerance."""
        rarest, largest = probabilities[probabilities > 0].min(), np.abs(self.cost).max()
        return float(2.0 ** np.floor(np.log2(max(1.0, min(1e-3 / rarest, 1e6 / max(largest, 1e-6))))))

    def has_big_m(self) -> bool:
        """Whether an integer's entry dwarfs the continuous entries of its row, or else the least entry."""
        entries, height = np.abs(self.matrix.data), len(self.row_upper)
        rows, is_whole = (
            np.repeat(np.arange(height), np.diff(self.matrix.indptr)),
            self.integer[self.matrix.indices],
        )
        usual, least = np.zeros(height), np.full(height, np.inf)
        np.maximum.at(usual, rows[~is_whole], entries[~is_whole])
        np.minimum.at(least, rows[entries > 0], entries[entries > 0])
        return bool((entries > TRUSTED_RATIO * np.where(usual > 0, usual, least)[rows])[is_whole].any())

    def rounded(self, x: Array) -> Array | None:
        """x with exact integers, unless that breaks a row by more than x does."""
        whole = np.where(self.integer, np.round(x), x) + 0.0
        before, after = self.matrix @ x, self.matrix @ whole
        slack = ROUNDING_TOLERANCE * (1 + np.abs(after))
        is_above, is_below = (
            after > np.maximum(self.row_upper, before) + slack,
            after < np.minimum(self.row_lower, before) - slack,
        )
        return None if (is_above | is_below).any() else whole

    def relaxed(self) -> "LinearProgram":
        return replace(self, integer=np.zeros_like(self.integer))


def conic_multipliers(program: ConeProgram, highs: HighsModel) -> Array:
    """The multipliers of the program's rows, once `highs` has solved its `LinearProgram`.

    A column's reduced cost goes to the tightest of the rows that bound it on that side.
    """
    matrix = sparse.csr_array(program.A)
    matrix.eliminate_zeros()
    is_bound, z = np.diff(matrix.indptr) == 1, np.zeros(len(program.b))
    z[~is_bound] = -highs.row_duals
    rows = np.flatnonzero(is_bound)
    columns, entries = matrix.indices[matrix.indptr[rows]], matrix.data[matrix.indptr[rows]]
    wanted = -highs.column_duals[columns] / entries
    slacks = (program.b[rows] - entries * highs.x[columns]) / np.abs(entries)
    able = np.flatnonzero((wanted > 0) | rows_of(program.cones, "zero")[rows])
    able = able[np.argsort(slacks[able], kind="stable")]
    tightest = able[np.unique(columns[able], return_index=True)[1]]
    z[rows[tightest]] = wanted[tightest]
    return z
