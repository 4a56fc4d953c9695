"""The `distributions` argument: SciPy distributions for the entries of the random Parameters."""

from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse, stats

from thesis_lib.chance.safe.discretization import Finite, discretize
from thesis_lib.errors import InputError

_FAMILIES = (stats.rv_continuous, stats.rv_discrete)
_MULTIVARIATE_NORMAL = type(stats.multivariate_normal())


class RandomVector:
    """The entries of all random Parameters, row by row, as one vector xi.

    Its normal entries, constants among them, are mean + root @ z for a standard normal z. Every other entry
    is independent of the rest, and has zeros in `mean` and `root`.
    """

    def __init__(self, distributions: Any) -> None:
        if not isinstance(distributions, Mapping) or not distributions:
            raise InputError(
                "distributions must map each random cvxpy Parameter to a SciPy distribution, "
                "as in {r: scipy.stats.norm(mean, std)}."
            )
        self.parameters: list[cp.Parameter] = list(distributions)
        self._others: list[tuple[slice, Any, tuple[int, ...]]] = []
        means, roots, supports = [], [], []
        self.size = 0
        for place, distribution, shape in _blocks(distributions):
            size = int(np.prod(shape))
            if normal := _as_normal(distribution, shape, place):
                mean, root = normal
                reach = np.where(abs(root).sum(axis=1) > 0, np.inf, 0)
                supports.append(np.array([mean - reach, mean + reach]))
            else:
                mean, root = np.zeros(size), sparse.csr_array((size, 0))
                supports.append(_support(distribution, shape, place))
                self._others.append((slice(self.size, self.size + size), distribution, shape))
            means.append(mean)
            roots.append(root)
            self.size += size
        self.mean, self.root = np.concatenate(means), sparse.csr_array(sparse.block_diag(roots))
        self.lowest, self.highest = np.hstack(supports)
        self.is_normal = np.ones(self.size, dtype=bool)
        for entries, _, _ in self._others:
            self.is_normal[entries] = False

    def name(self, entry: int) -> str:
        for parameter in self.parameters:
            if entry < parameter.size:
                break
            entry -= parameter.size
        position = [int(i) for i in np.unravel_index(entry, parameter.shape)]
        return f"{parameter.name()}{position or ''}"

    def discretized(self, points: int, tail: float) -> dict[int, Finite]:
        """A safe finite stand-in for each entry that is not normal."""
        return {
            entries.start + offset: finite
            for entries, distribution, shape in self._others
            for offset, finite in enumerate(discretize(distribution, shape, points, tail))
        }

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        xi = self.mean + rng.standard_normal((count, self.root.shape[1])) @ self.root.T
        for entries, distribution, shape in self._others:
            xi[:, entries] = _draw(distribution, (count, *shape), rng).reshape(count, -1)
        return xi


def _draw(distribution: Any, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    if isinstance(distribution.dist, stats.rv_discrete):
        # Their `rvs` may cast to integers, which would be wrong for fractional values.
        return distribution.ppf(rng.uniform(np.finfo(float).tiny, 1, size))
    return distribution.rvs(size=size, random_state=rng)


def _blocks(distributions: Mapping[Any, Any]) -> Iterator[tuple[str, Any, tuple[int, ...]]]:
    """Each distribution, frozen, with its place for messages and the shape of the entries that it covers."""
    for parameter, given in distributions.items():
        if not isinstance(parameter, cp.Parameter):
            raise InputError(f"The keys of distributions must be cvxpy Parameters, not {parameter!r}.")
        place = f"distributions[{parameter.name()}]"
        if any(parameter.attributes[name] for name in ("symmetric", "PSD", "NSD", "diag", "complex")):
            raise InputError(
                f"{place}: the entries must be real and free of one another. Use a plain Parameter."
            )
        if not isinstance(given, list | tuple):
            yield place, _frozen(given, place), parameter.shape
        elif len(given) == parameter.size:
            for entry, item in enumerate(given):
                yield f"{place}[{entry}]", _frozen(item, f"{place}[{entry}]"), ()
        else:
            raise InputError(
                f"{place} lists {len(given)} distributions; give one for each of {parameter.size} entries."
            )


def _frozen(given: Any, place: str) -> Any:
    if isinstance(given, Real):
        return stats.norm(given, 0)
    if isinstance(given, _FAMILIES) and given.numargs == 0:
        return given()
    if isinstance(given, _MULTIVARIATE_NORMAL) or isinstance(getattr(given, "dist", None), _FAMILIES):
        return given
    raise InputError(
        f"{place} is of type {type(given).__name__}. Give a frozen SciPy distribution, such as "
        "stats.norm(mean, std), stats.lognorm(sigma) or stats.rv_discrete(values=(values, probabilities)). "
        "For sampled scenarios, use ChanceProblem."
    )


def _as_normal(distribution: Any, shape: tuple[int, ...], place: str) -> tuple[np.ndarray, Any] | None:
    """The mean and a root of the covariance, or None if the distribution is not normal."""
    if isinstance(distribution, _MULTIVARIATE_NORMAL):
        if distribution.dim != np.prod(shape):
            raise InputError(f"{place} has {distribution.dim} dimensions; it needs {int(np.prod(shape))}.")
        variances, axes = np.linalg.eigh(distribution.cov)
        mean, root = distribution.mean, sparse.csr_array(axes * np.sqrt(np.maximum(variances, 0)))
    elif isinstance(distribution.dist, type(stats.norm)):
        given = {"loc": 0, "scale": 1} | dict(zip(("loc", "scale"), distribution.args, strict=False))
        mean, std = (_entries(value, shape, place) for value in (given | distribution.kwds).values())
        if not np.all(np.isfinite(std) & (std >= 0)):
            raise InputError(f"{place} needs standard deviations that are finite and not negative.")
        root = sparse.diags_array(std).tocsr()
    else:
        return None
    if not np.isfinite(mean).all():
        raise InputError(f"{place} needs a finite mean, but entry {np.isfinite(mean).argmin()} has none.")
    return mean, root


def _support(distribution: Any, shape: tuple[int, ...], place: str) -> np.ndarray:
    for argument in (*distribution.args, *distribution.kwds.values()):
        _entries(argument, shape, place)
    invalid = ~np.isfinite(_entries(distribution.median(), shape, place))
    if invalid.any():
        raise InputError(
            f"{place}: SciPy rejects the arguments of {distribution.dist.name} for entry {invalid.argmax()}. "
            "For an entry that is not random, give a list of distributions with a number in its place."
        )
    return np.array([_entries(end, shape, place) for end in distribution.support()])


def _entries(value: Any, shape: tuple[int, ...], place: str) -> np.ndarray:
    try:
        return np.broadcast_to(np.asarray(value, dtype=float), shape).ravel()
    except ValueError:
        raise InputError(
            f"{place} has an argument of shape {np.shape(value)}; it must broadcast to {shape}."
        ) from None
