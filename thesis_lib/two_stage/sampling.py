"""Drawing the sample average approximation (1.2.5) of a problem.

A Latin hypercube cuts the range of each independent random number into as many strata as there are
scenarios, hits each stratum once, and pairs them at random. Every scenario still has the right
distribution, so sample means stay unbiased, and they usually vary far less than under Monte Carlo.

Scrambled Sobol points are the randomized quasi-Monte Carlo of section 1.2. They are unbiased too, and fill
the joint range of the numbers evenly, best if their count is a power of two.
"""

from collections.abc import Callable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from thesis_lib._base import checks
from thesis_lib._base.display import abridged
from thesis_lib._base.memory import fitting_count
from thesis_lib._base.quiet import without_warnings
from thesis_lib._base.scenario_data import ScenarioData, checked_scenarios
from thesis_lib._engine.model.scenarios import Discrete
from thesis_lib._engine.two_stage.models.cvxpy_model import CvxpyModel
from thesis_lib._engine.two_stage.models.model import KnownSizes, Model
from thesis_lib._engine.two_stage.models.smps_model import SmpsModel
from thesis_lib.algorithms.protocols import Array
from thesis_lib.errors import InputError

Sampler = Callable[[int, np.random.Generator], Mapping[cp.Parameter, ArrayLike]] | Mapping[cp.Parameter, Any]

SCHEMES = ("auto", "latin_hypercube", "sobol", "monte_carlo")
_COPIES = 3  # Of a sample while it is drawn: the uniform numbers, their strata and their quantiles.


class SampleSource:
    """Where samples come from: a user's sampler, or else the problem's own distribution."""

    def __init__(self, model: CvxpyModel | SmpsModel, sampler: Sampler | None, sampling: str) -> None:
        checks.one_of("sampling", sampling, SCHEMES)
        if sampler is not None:
            _check_sampler(sampler, model)
        has_quantiles = sampler is None or (
            isinstance(sampler, Mapping) and all(hasattr(law, "ppf") for law in sampler.values())
        )
        if sampling in ("latin_hypercube", "sobol") and not has_quantiles:
            raise InputError(
                f"sampling={sampling!r} needs quantiles. Let sampler map each random Parameter to a SciPy "
                'distribution of independent entries, or use sampling="monte_carlo".'
            )
        self.model, self.sampler = model, sampler
        self.scheme = (
            sampling if sampling != "auto" else "latin_hypercube" if has_quantiles else "monte_carlo"
        )

    def draw(self, count: int, rng: np.random.Generator) -> Model:
        model = self.model
        fitting_count("The size of the sample", count, _COPIES * (_random_numbers(model) + 1))
        if isinstance(model, CvxpyModel):
            sample = model.with_scenarios(self._scenarios(model, count, rng))
            # Samples are solved side by side, and must not affect each other.
            sample.known_sizes = KnownSizes()
            return sample
        # Probabilities that miss 1 count as written, here as in an exact solve.
        matrices = model.matrices()
        if self.scheme == "sobol":
            differences = matrices.distribution.quantiles(
                _sobol(len(matrices.distribution.factors), count, rng)
            )
        else:
            differences = matrices.distribution.sample(count, rng, self.scheme == "latin_hypercube")
        weights = np.full(count, matrices.distribution.total_probability / count)
        return model.with_matrices(matrices.with_scenarios(differences, weights))

    def _scenarios(self, model: CvxpyModel, count: int, rng: np.random.Generator) -> ScenarioData:
        if self.sampler is None:
            numbers = np.arange(len(model.probabilities))
            law = Discrete(np.zeros(1, np.intp), numbers.astype(float), model.probabilities)
            chosen = law.quantile(self._uniform(1, count, rng)[0]).astype(np.intp)
            rows = {parameter: data[chosen] for parameter, data in model.data.items()}
            return ScenarioData(rows, None, model.data.axes)
        if isinstance(self.sampler, Mapping):
            drawn: Any = self._from_laws(self.sampler, count, rng)
        else:
            drawn = self.sampler(count, rng)
        if isinstance(drawn, Mapping) and drawn:
            _check_keys(drawn, model)
        scenarios = checked_scenarios(drawn, "the sampler's result", like=model.data)
        if (found := len(next(iter(scenarios.values())))) != count:
            raise InputError(f"The sampler was asked for {count:,} scenarios, but returned {found:,}.")
        # A sampler may fill the same arrays again while this sample is being solved.
        return ScenarioData({key: data.copy() for key, data in scenarios.items()}, None, scenarios.axes)

    def _from_laws(self, laws: Mapping[cp.Parameter, Any], count: int, rng: np.random.Generator) -> Any:
        if self.scheme != "sobol":
            return {p: self._values(p, law, count, rng) for p, law in laws.items()}
        ends = np.cumsum([parameter.size for parameter in laws])  # One sequence serves all Parameters.
        parts = np.split(self._uniform(ends[-1], count, rng), ends[:-1])
        return {p: _quantiles(p, law, u) for (p, law), u in zip(laws.items(), parts, strict=True)}

    def _values(self, parameter: cp.Parameter, law: Any, count: int, rng: np.random.Generator) -> Array:
        if not hasattr(law, "ppf"):
            values = np.asarray(law.rvs(size=count, random_state=rng))
            return values[None] if count == 1 and values.shape == parameter.shape else values
        return _quantiles(parameter, law, self._uniform(parameter.size, count, rng))

    def _uniform(self, numbers: int, count: int, rng: np.random.Generator) -> Array:
        """A row for each random number."""
        u = _sobol(numbers, count, rng) if self.scheme == "sobol" else rng.random((numbers, count))
        if self.scheme == "latin_hypercube":
            u = (rng.permuted(np.broadcast_to(np.arange(count), u.shape), axis=-1) + u) / count
        return u.clip(1e-16, 1 - 1e-16)


def _sobol(numbers: int, count: int, rng: np.random.Generator) -> Array:
    from scipy.stats import qmc

    if numbers > qmc.Sobol.MAXDIM:
        raise InputError(
            f"Sobol points have at most {qmc.Sobol.MAXDIM:,} dimensions, but a scenario has {numbers:,} "
            'random numbers. Use sampling="latin_hypercube".'
        )
    with without_warnings():  # on counts that are not powers of two
        return qmc.Sobol(int(numbers), bits=52, seed=rng).random(count).T


def _quantiles(parameter: cp.Parameter, law: Any, uniforms: Array) -> Array:
    shape = np.shape(law.ppf(0.5))
    try:
        np.broadcast_to(np.empty(shape), parameter.shape)
    except ValueError:
        raise InputError(
            f"The distribution of {parameter.name()} has arguments of shape {shape}. "
            f"They must broadcast to the Parameter's shape, {parameter.shape}."
        ) from None
    return law.ppf(uniforms.T.reshape(-1, *parameter.shape))


def generator(seed: Any) -> np.random.Generator:
    if seed is None or isinstance(seed, np.random.Generator):
        return np.random.default_rng(seed)
    return np.random.default_rng(checks.whole_number("seed", seed))


def _random_numbers(model: CvxpyModel | SmpsModel) -> int:
    if isinstance(model, CvxpyModel):
        return sum(parameter.size for parameter in model.data)
    return model.matrices().distribution.size


def _check_sampler(sampler: Any, model: CvxpyModel | SmpsModel) -> None:
    if not isinstance(model, CvxpyModel):
        raise InputError("An SMPS problem is sampled from its stoch file. Leave the argument `sampler` out.")
    if isinstance(sampler, Mapping):
        _check_keys(sampler, model)
        for parameter, law in sampler.items():
            if not hasattr(law, "rvs") or hasattr(law, "freeze"):
                raise InputError(
                    f"sampler[{parameter.name()}] must be a frozen SciPy distribution such as "
                    f"scipy.stats.norm(0, 1), not a {type(law).__name__}."
                )
    elif not callable(sampler):
        raise InputError(
            "sampler must be a function (count, rng) -> scenarios, or map each random Parameter to a "
            f"SciPy distribution. It is a {type(sampler).__name__}."
        )


def _check_keys(given: Mapping[Any, Any], model: CvxpyModel) -> None:
    if set(map(id, given)) != set(map(id, model.data)):
        raise InputError(
            f"The sampler gives {abridged(given)}, but the random Parameters are "
            f"{abridged(model.data)}. Give each of them, with the Parameter itself as the key."
        )
