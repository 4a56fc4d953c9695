"""Convex constraints that imply P(f_0(x) + sum_j xi_j f_j(x) <= 0) >= 1 - epsilon (thesis 4.5).

With Lambda_j(s) = log E exp(s xi_j) and independent xi_j, the Bernstein approximation (4.5.16) asks for a
t > 0 with

    f_0(x) + sum_j t Lambda_j(f_j(x) / t) - t log epsilon <= 0.

Each summand is the perspective of a convex function: a rotated second-order cone for the normal variables
together, and an exponential cone for each value of a discrete one. If all variables are normal, with mean
mu and covariance R R', the chance constraint itself is the cone constraint

    f_0(x) + mu' f(x) + Phi^-1(1 - epsilon) |R' f(x)| <= 0.

Inequalities that must hold jointly share epsilon between them, by Bonferroni's inequality (4.5.12).
"""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.special import ndtri

from thesis_lib._base import checks
from thesis_lib._engine.model.perturbation import PerturbedInequality, perturbed_inequalities
from thesis_lib.chance.safe.discretization import Finite
from thesis_lib.chance.safe.distributions import RandomVector
from thesis_lib.errors import InputError

Constraints: TypeAlias = cp.Constraint | Sequence[cp.Constraint]
Distributions = Mapping[cp.Parameter, Any]

POINTS = 32
# The share of epsilon that pays for cutting off the tails of discretized variables.
_TAIL_SHARE = 1e-3


def bonferroni(epsilon: float, weights: int | ArrayLike) -> np.ndarray:
    """Levels that sum to `epsilon`: equal ones for a count of inequalities, or in proportion to weights.

    If each inequality fails with at most its level, all hold together with probability 1 - epsilon.
    """
    epsilon = checks.probability("epsilon", epsilon)
    if np.ndim(weights) == 0:
        weights = np.ones(checks.whole_number("The number of inequalities", weights, 1))
    shares = np.array([checks.positive("Each weight", weight) for weight in np.ravel(weights)])
    if not 0 < shares.sum() < np.inf:
        raise InputError("weights must hold a finite positive number for each inequality.")
    return epsilon * shares / shares.sum()


def gaussian(
    chance_constraints: Constraints, distributions: Distributions, epsilon: float | ArrayLike
) -> list[cp.Constraint]:
    """Cone constraints for normal data: exact for one inequality, safe for several that hold jointly.

    `distributions` maps each random Parameter to a `scipy.stats.norm` or `multivariate_normal`. `epsilon` is
    the joint probability of violation, split evenly, or a level for each inequality, as from `bonferroni`.
    """
    inequalities, xi = read_model(chance_constraints, distributions)
    return gaussian_cones(inequalities, xi, _levels(epsilon, inequalities))


def bernstein(
    chance_constraints: Constraints,
    distributions: Distributions,
    epsilon: float | ArrayLike,
    *,
    points: int = POINTS,
) -> list[cp.Constraint]:
    """Convex constraints that imply the chance constraints, which must be affine in the random data.

    `distributions` maps each random Parameter to a frozen SciPy distribution, whose arguments broadcast to
    the Parameter's shape, or to a list with one for each entry. Entries are independent, except within a
    `multivariate_normal`. Normal and discrete variables enter exactly. Any other is replaced safely by one
    with `points` values; the default overstates a near-normal standard deviation by about 0.5%.
    `epsilon` is as for `gaussian`.
    """
    inequalities, xi = read_model(chance_constraints, distributions)
    return bernstein_cones(inequalities, xi, _levels(epsilon, inequalities), points)


def read_model(
    chance_constraints: Constraints, distributions: Distributions
) -> tuple[list[PerturbedInequality], RandomVector]:
    constraints: list[cp.Constraint] = (
        list(chance_constraints) if isinstance(chance_constraints, list | tuple) else [chance_constraints]
    )
    if not constraints or not all(isinstance(constraint, cp.Constraint) for constraint in constraints):
        raise InputError(
            "chance_constraints must be a cvxpy inequality or a list of them, as in [t <= r @ x]."
        )
    xi = RandomVector(distributions)
    random = {parameter.id for parameter in xi.parameters}
    parameters = [parameter for constraint in constraints for parameter in constraint.parameters()]
    if not random & {parameter.id for parameter in parameters}:
        raise InputError(
            "No key of distributions appears in the chance constraints, so nothing in them is random."
        )
    for parameter in parameters:
        if isinstance(parameter, cp.CallbackParam):  # Reading its value would run the callback.
            continue
        if parameter.id not in random and parameter.value is None:
            raise InputError(
                f"Parameter {parameter.name()} has neither a value nor a distribution. "
                "Set its .value, or make it a key of distributions."
            )
    return perturbed_inequalities(constraints, xi.parameters), xi


def gaussian_cones(
    inequalities: list[PerturbedInequality], xi: RandomVector, levels: np.ndarray
) -> list[cp.Constraint]:
    cones = []
    for inequality, level in zip(inequalities, levels, strict=True):
        if not xi.is_normal[inequality.entries].all():
            other = inequality.entries[xi.is_normal[inequality.entries].argmin()]
            raise InputError(f"{xi.name(other)} is not normal. Use bernstein, which takes any distribution.")
        if level > 0.5:
            raise InputError(
                f"At a level of {level:g} the constraint is not convex. Keep epsilon at most 0.5."
            )
        cones += _normal_bound(inequality, xi, -ndtri(level))
    return cones


def bernstein_cones(
    inequalities: list[PerturbedInequality], xi: RandomVector, levels: np.ndarray, points: int
) -> list[cp.Constraint]:
    points = checks.whole_number("points", points, 3)
    # Never so thin a tail that its quantile is lost to rounding.
    finite = xi.discretized(points, tail=max(_TAIL_SHARE * levels.min() / (2 * xi.size), 1e-15))
    cones = []
    for inequality, level in zip(inequalities, levels, strict=True):
        if xi.is_normal[inequality.entries].all():
            cones += _normal_bound(inequality, xi, np.sqrt(-2 * np.log(level)))  # t in closed form.
        else:
            cones += _bernstein_bound(inequality, xi, finite, level)
    return cones


def _normal_bound(
    inequality: PerturbedInequality, xi: RandomVector, deviations: float
) -> list[cp.Constraint]:
    if not len(inequality.entries):
        return [inequality.fixed <= 0]
    slopes, cones = _affine_slopes(inequality, xi)
    left = inequality.fixed + xi.mean[inequality.entries] @ slopes
    if (root := _root(inequality, xi)).nnz:
        left = left + deviations * cp.norm(root.T @ slopes)
    return [*cones, left <= 0]


def _bernstein_bound(
    inequality: PerturbedInequality, xi: RandomVector, finite: dict[int, Finite], level: float
) -> list[cp.Constraint]:
    slopes, cones = _affine_slopes(inequality, xi)
    discrete = np.flatnonzero(~xi.is_normal[inequality.entries])
    laws = [finite[entry] for entry in inequality.entries[discrete]]
    remaining = level - sum(law.lost for law in laws)
    if remaining <= 0:
        raise InputError(f"A level of {level:g} is too small for the tails to be resolved. Raise epsilon.")
    means = xi.mean[inequality.entries]
    means[discrete] = [law.values @ law.probabilities for law in laws]

    # excess_j >= t Lambda(f_j / t) for the centred xi_j, as sum_k p_k t exp((v_k f_j - excess_j) / t) <= t.
    owner = np.repeat(np.arange(len(laws)), [len(law.values) for law in laws])
    centred = np.concatenate([law.values for law in laws]) - means[discrete][owner]
    log_probabilities = np.log(np.concatenate([law.probabilities for law in laws]))
    t, excess, summands = cp.Variable(nonneg=True), cp.Variable(len(laws)), cp.Variable(len(owner))
    exponents = cp.multiply(centred, slopes[discrete[owner]]) - excess[owner] + t * log_probabilities
    by_owner = sparse.csr_array((np.ones(len(owner)), (owner, np.arange(len(owner)))))
    cones += [cp.ExpCone(exponents, t * np.ones(len(owner)), summands), by_owner @ summands <= t]

    left = inequality.fixed + means @ slopes + cp.sum(excess) - t * np.log(remaining)
    if (root := _root(inequality, xi)).nnz:
        left = left + cp.quad_over_lin(root.T @ slopes, 2 * t)
    return [*cones, left <= 0]


def _root(inequality: PerturbedInequality, xi: RandomVector) -> sparse.csr_array:
    root = xi.root[inequality.entries]
    return root[:, np.unique(root.nonzero()[1])]


def _affine_slopes(
    inequality: PerturbedInequality, xi: RandomVector
) -> tuple[cp.Expression, list[cp.Constraint]]:
    """The f_j as an affine expression, with new variables that bound any nonlinear factors.

    That loses nothing if the inequality grows with each convex factor for every xi (assumption A1 of 4.5.2).
    """
    summands, bounds = [], []
    for factor, matrix in inequality.terms:
        if not factor.is_affine():
            if not (factor.is_convex() or factor.is_concave()):
                raise InputError("Random data multiplies an expression that is neither convex nor concave.")
            weights = sparse.coo_array(matrix if factor.is_convex() else -matrix)
            entries = inequality.entries[weights.row]
            wrong = np.where(weights.data > 0, xi.lowest[entries] < 0, xi.highest[entries] > 0)
            if wrong.any():
                raise InputError(
                    f"{xi.name(entries[wrong.argmax()])} multiplies a nonlinear expression, and can take a "
                    "sign that makes the product concave. Give it a distribution of the other sign only."
                )
            bound = cp.Variable(factor.size)
            bounds.append(factor <= bound if factor.is_convex() else factor >= bound)
            factor = bound
        summands.append(cp.Constant(matrix) @ factor)
    return sum(summands[1:], summands[0]), bounds


def _levels(epsilon: Any, inequalities: list[PerturbedInequality]) -> np.ndarray:
    if np.ndim(epsilon) == 0:
        # An inequality with nothing random in it always holds, and needs no share.
        return np.full(len(inequalities), bonferroni(epsilon, random_count(inequalities))[0])
    if np.size(epsilon) != len(inequalities):
        raise InputError(
            f"epsilon has {np.size(epsilon)} levels for {len(inequalities)} inequalities. "
            "Give one for each entry of each chance constraint, or a single number for all together."
        )
    return np.array([checks.probability("Each level in epsilon", level) for level in np.ravel(epsilon)])


def random_count(inequalities: list[PerturbedInequality]) -> int:
    return max(1, sum(len(inequality.entries) > 0 for inequality in inequalities))
