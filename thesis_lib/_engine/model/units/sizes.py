"""How large each variable of a conic program is, judged from its data and from any solution seen so far.

The terms of a row tend to be of one size, so the logarithms of the sizes are fitted to

    log |a_ij| + log size_j = log size of row i,      log |b_i| = log size of row i,

after Curtis and Reid (1972). The fit does not depend on the units in which the model was written. Each
equation is a vote, and votes count by their number and not by their distance, so that an outlier has no say.
Some are one-sided: x <= 1e9 shows that x is no larger, but hardly that it is so large.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import cg, splu

from thesis_lib._engine.model.units.cone_rows import ConeRows
from thesis_lib._engine.solvers.cones import Array, ConeProgram, column_bounds, linear_rows, rows_of

# The weights of votes, where they are not one.
COST = 0.05  # Costs may differ by any factor, as a penalty shows.
PRECAUTION = 0.01  # A limit, or a big M, that is above its row.
EPSILON = 0.003  # A bound such as x >= 1e-9 that is below its variable.
CERTAIN = 1e3  # An integer is at least one, and a binary no more.
NEAR_ONE = 1e-9  # Decides only where nothing else does.
SEEN_LARGER, SEEN_SMALLER = 30.0, 0.6  # For each term of a variable. A small value may be a zero's noise.

LEAST_SHARE = 2.0**-8  # of the size that the data suggest, to which a solution can lower it
_ROUNDS = 6
_LARGEST_FACTORIZED = 50_000


@dataclass(frozen=True)
class Sizes:
    """The size of each variable and of the objective. Limits far beyond them are set aside, if allowed."""

    columns: Array
    cost: float
    may_set_aside: bool = True


class Sample(NamedTuple):
    """The program of a few scenarios. Column j is a copy of variable `kinds[j]`, which may be `integer`."""

    program: ConeProgram
    kinds: np.ndarray
    integer: np.ndarray


class _Votes(NamedTuple):
    """Each says `terms @ unknowns + logs = 0`, with one weight for a positive residual and one otherwise."""

    terms: sp.csr_array
    logs: Array
    if_above: Array
    if_below: Array


def fitted(sample: Sample, seen: Array | None = None) -> Sizes:
    """`seen` holds the sizes of the variables in a solution, and zero where they are not known."""
    count, rows = len(sample.integer), ConeRows(sample.program.cones)
    # The unknowns are the variables, the rows and the objective.
    variables = sp.eye_array(count, count + rows.height + 1, format="csr")
    row_sizes = sp.csr_array(rows.ties @ sp.eye_array(rows.height, variables.shape[1], k=count))
    objective = sp.eye_array(1, variables.shape[1], k=count + rows.height, format="csr")
    votes = _row_votes(sample, rows, variables, row_sizes) + _cost_votes(sample, variables, objective)
    most = _largest_values(sample).clip(1) if sample.integer.any() else np.ones(count)
    if_large = np.where(most <= 1, CERTAIN, PRECAUTION)[sample.integer]
    votes.append(_votes(variables[sample.integer], np.ones(len(if_large)), if_large, CERTAIN))
    if seen is not None:
        votes += _solution_votes(sample, seen, 2.0 ** _agreed(votes)[:count], variables)
    columns = 2.0 ** _agreed(votes)[:count].clip(-200, 200)
    columns = np.where(sample.integer, columns.clip(1, most), columns)
    return Sizes(columns, _modest_cost(sample, columns))


def _row_votes(
    sample: Sample, rows: ConeRows, variables: sp.csr_array, row_sizes: sp.csr_array
) -> list[_Votes]:
    program = sample.program
    A, b = sp.coo_array(rows.mixing @ program.A), rows.mixing @ program.b
    A = _without_rounding_errors(A, sample.kinds)
    is_inequality, lengths = rows_of(program.cones, "nonneg"), np.bincount(A.row, minlength=len(b))
    kinds = sample.kinds[A.col]
    may_be_big_m = sample.integer[kinds] & is_inequality[A.row]
    entries = _votes(
        variables[kinds] - row_sizes[A.row], A.data, np.where(may_be_big_m, PRECAUTION, 1.0), 1.0
    )

    i = np.flatnonzero(b)
    is_limit, is_need = is_inequality[i] & (b[i] > 0), is_inequality[i] & (b[i] < 0)
    if_above = np.where(is_limit, PRECAUTION, 1.0)
    if_below = np.where(is_need & (lengths[i] == 1), EPSILON, np.where(is_need, 0.5, 1.0))
    return [entries, _votes(-row_sizes[i], b[i], if_above, if_below)]


def _without_rounding_errors(A: sp.coo_array, kinds: np.ndarray) -> sp.coo_array:
    """An entry such as 0.1 + 0.2 - 0.3 is a zero, and says nothing of any size."""
    entries, in_row, of_kind = np.abs(A.data), np.zeros(A.shape[0]), np.zeros(len(kinds))
    np.maximum.at(in_row, A.row, entries)
    np.maximum.at(of_kind, kinds[A.col], entries)
    real = entries > 1e-14 * np.minimum(in_row[A.row], of_kind[kinds[A.col]])
    return sp.coo_array((A.data[real], (A.row[real], A.col[real])), shape=A.shape)


def _largest_values(sample: Sample) -> Array:
    """What each variable's bounds allow."""
    program, largest = sample.program, np.zeros(len(sample.integer))
    rows = rows_of(program.cones, "nonneg")
    lower, upper = column_bounds(sp.csr_array(program.A)[rows], program.b[rows])
    np.maximum.at(largest, sample.kinds, np.maximum(-lower, upper))
    return largest


def _solution_votes(sample: Sample, seen: Array, from_data: Array, variables: sp.csr_array) -> list[_Votes]:
    """In too small a unit a variable would hardly move its rows, and a solver would leave it at zero."""
    program, count = sample.program, len(seen)
    terms = np.bincount(sample.kinds, np.diff(program.A.indptr), count).clip(1)
    is_linear = linear_rows(program.cones)
    is_in_a_row = np.bincount(sample.kinds, is_linear @ abs(program.A), count) > 0
    least = np.where(is_in_a_row, LEAST_SHARE, LEAST_SHARE**2) * from_data
    sizes, j = np.maximum(seen, least), np.flatnonzero((seen > 0) | is_in_a_row)
    if_above = np.where(seen > 0, SEEN_SMALLER * terms, NEAR_ONE)
    return [_votes(variables[j], 1 / sizes[j], if_above[j], SEEN_LARGER * terms[j])]


def _cost_votes(sample: Sample, variables: sp.csr_array, objective: sp.csr_array) -> list[_Votes]:
    votes = []
    for power, costs in enumerate(_costs(sample), 1):
        j = np.flatnonzero(costs)
        votes.append(_votes(power * variables[j] - objective[np.zeros_like(j)], costs[j], COST, COST))
    return votes


def _costs(sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """The linear and the quadratic cost of each variable, summed over its copies."""
    program, count = sample.program, len(sample.integer)
    squares = np.zeros_like(program.c) if program.P is None else program.P.diagonal()
    return np.bincount(sample.kinds, np.abs(program.c), count), np.bincount(sample.kinds, squares, count)


def _modest_cost(sample: Sample, columns: Array) -> float:
    """One of the smaller terms of the objective, since the larger may be penalties that are never paid."""
    linear, squares = _costs(sample)
    terms = linear * columns + squares * columns**2
    return (
        float(max(np.quantile(terms[terms > 0], 0.25, method="lower"), terms.max() / 1e9))
        if terms.any()
        else 1.0
    )


def _votes(terms: sp.sparray, values: Array, if_above: Array | float, if_below: Array | float) -> _Votes:
    ones = np.ones(len(values))
    return _Votes(sp.csr_array(terms), np.log2(np.abs(values)), if_above * ones, if_below * ones)


def _agreed(votes: list[_Votes]) -> Array:
    """The unknowns, by least squares with weights that fall with the last round's residuals."""
    terms = sp.vstack([vote.terms for vote in votes], format="csr")
    logs, if_above, if_below = (np.concatenate([vote[part] for vote in votes]) for part in (1, 2, 3))
    transposed, near_one = terms.T.tocsr(), NEAR_ONE * sp.eye_array(terms.shape[1])
    weights, unknowns = np.minimum(if_above, if_below) * np.where(if_above <= PRECAUTION, 1e-3, 1.0), None
    for _ in range(_ROUNDS):
        normal = sp.csc_array((transposed * weights) @ terms + near_one)
        unknowns, before = _solved(normal, -transposed @ (weights * logs), unknowns), unknowns
        if before is not None and np.abs(unknowns - before).max() < 0.5:
            break
        residuals = terms @ unknowns + logs
        weights = np.where(residuals > 0, if_above, if_below)
        # The further a precaution is from the rest, the less it pulls.
        weights = weights / np.maximum(np.abs(residuals), 1.0) ** np.where(weights <= PRECAUTION, 3, 1)
    assert unknowns is not None
    return unknowns


def _solved(normal: sp.csc_array, target: Array, start: Array | None) -> Array:
    if normal.nnz <= _LARGEST_FACTORIZED:
        return splu(normal, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}).solve(
            target
        )
    return cg(normal, target, start, rtol=1e-7, maxiter=300, M=sp.diags_array(1 / normal.diagonal()))[0]
