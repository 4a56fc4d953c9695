"""The cheapest cross-section and material for given demands (thesis 5.2.1, 5.2.2 and appendix A).

    minimize E^p a b  subject to  v_M / (a b^2) <= sigma_M,  w_M / (E a b^3) <= delta_M,  b / a <= r_M

and bounds on a, b and E. This geometric program is a linear program in y = log (a, b, E), namely
(5.2.23) to (5.2.27), and the demands enter its right-hand side only. Which bases are dual feasible
therefore does not depend on the load. We list those once; for any demands, the optimum is the vertex of
whichever of them is also primal feasible. That solves a million designs in a few array operations.

The optimum need not be unique. With the thesis's p = 1/2, and the deflection and the ratio both at their
limits, a stiffer material saves exactly as much section as it costs. Such designs differ in stress, and
so in reliability. We take the one with most in reserve, by a reward too small to matter otherwise.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd

from thesis_lib.errors import InputError
from thesis_lib.studies.beam.elements import Demands, checked_interval, checked_quantity, is_finite_number

# y @ RESISTANCE.T is log (a b^2, E a b^3): what stands against stress, and against deflection.
RESISTANCE = np.array([[1.0, 2.0, 0.0], [1.0, 3.0, 1.0]])
# A limit counts as met when it is exceeded by less than this fraction.
TOLERANCE = 1e-9
_RESERVE_REWARD = 1e-5
_MPA_PER_GPA = 1000.0


@dataclass(frozen=True)
class Limits:
    """What a design must respect, and what it costs. The defaults are those of thesis 5.5."""

    stress: float = 120.0  # sigma_M, MPa
    deflection: float = 0.5  # delta_M, mm
    ratio: float = 5.0  # r_M, the largest height / width
    width: tuple[float, float] = (10.0, 100.0)  # a, mm
    height: tuple[float, float] = (10.0, 100.0)  # b, mm
    modulus: tuple[float, float] = (190.0, 220.0)  # E, GPa
    cost_exponent: float = 0.5  # p

    def __post_init__(self) -> None:
        for name, unit in (("stress", "MPa"), ("deflection", "mm"), ("ratio", "")):
            checked_quantity(f"The {name} limit", getattr(self, name), unit)
        for name, unit in (("width", "mm"), ("height", "mm"), ("modulus", "GPa")):
            object.__setattr__(self, name, checked_interval(name, getattr(self, name), unit))
        if not is_finite_number(self.cost_exponent):
            raise InputError(f"cost_exponent is {self.cost_exponent!r}; give a finite number, such as 0.5.")
        if self.height[0] > self.ratio * self.width[1]:
            raise InputError(
                f"No beam meets these limits: the least height, {self.height[0]:g} mm, is more than "
                f"{self.ratio:g} times the greatest width, {self.width[1]:g} mm. Relax one of the three."
            )

    def log_cost(self, reserve: int = 1) -> np.ndarray:
        """The linear program's objective, with a reward for reserve that breaks ties; -1 makes it a fine."""
        return np.array([1.0, 1.0, self.cost_exponent]) - reserve * _RESERVE_REWARD * RESISTANCE.sum(axis=0)

    @property
    def log_allowed(self) -> np.ndarray:
        """A design y meets demands when log (v_M, w_M) <= RESISTANCE @ y + log_allowed."""
        return np.log([self.stress, _MPA_PER_GPA * self.deflection])

    @property
    def log_bounds(self) -> np.ndarray:
        """The lower bounds of y, and the upper ones."""
        return np.log([self.width, self.height, self.modulus]).T


@dataclass(frozen=True, eq=False)
class Designs:
    """Beams, as rows log (a, b, E) with a and b in mm and E in GPa. NaN marks demands that none meets."""

    logarithms: np.ndarray
    limits: Limits

    def __len__(self) -> int:
        return len(self.logarithms)

    @property
    def cost(self) -> np.ndarray:
        """E^p a b, the objective in the thesis's units."""
        return np.exp(self.logarithms @ [1.0, 1.0, self.limits.cost_exponent])

    @property
    def log_capacity(self) -> np.ndarray:
        """The logarithms of the greatest demands v_M and w_M that each design meets."""
        return self.logarithms @ RESISTANCE.T + self.limits.log_allowed

    def frame(self) -> pd.DataFrame:
        """A row for each design: its width, height, modulus and cost."""
        columns = ["width (mm)", "height (mm)", "modulus (GPa)"]
        return pd.DataFrame(np.exp(self.logarithms), columns=columns).assign(cost=self.cost)


def stress_only_design(demand: float, limits: Limits) -> tuple[float, float]:
    """Width and height in mm that solve (5.2.13) and (5.2.14) for v_M = `demand`, by appendix A.

    Height resists stress better than width and weighs the same, so it grows first.
    """
    needed = demand / limits.stress
    height = float(np.clip(np.sqrt(needed / limits.width[0]), *limits.height))
    width = max(limits.width[0], needed / height**2)
    if width > limits.width[1] * (1 + TOLERANCE):
        raise InputError(
            f"No beam meets these limits: even the largest section, {limits.width[1]:g} x {height:g} mm, has "
            f"a stress of {demand / (limits.width[1] * height**2):.4g} MPa where {limits.stress:g} is "
            "allowed. Allow a larger section or more stress, or lighten the load."
        )
    return width, height


def design_for(demands: Demands, limits: Limits) -> Designs:
    """The one cheapest design that meets all of `demands`, by (5.4.10) and (5.4.11)."""
    require_feasible(demands, limits)
    return cheapest_designs(demands.logarithms().max(axis=0, keepdims=True), limits)


def cheapest_designs(log_demands: np.ndarray, limits: Limits, reserve: int = 1) -> Designs:
    """The cheapest design for each row (log v_M, log w_M)."""
    # The constraints are rows @ y >= floor + shift @ log_demand.
    rows = np.vstack([RESISTANCE, [1.0, -1.0, 0.0], np.eye(3), -np.eye(3)])
    lower, upper = limits.log_bounds
    floor = np.concatenate([-limits.log_allowed, [-np.log(limits.ratio)], lower, -upper])
    shift = np.eye(len(rows), 2)

    solutions = np.full((len(log_demands), 3), np.nan)
    unsolved, demands = np.arange(len(log_demands)), np.ascontiguousarray(log_demands.T)
    for basis in _dual_feasible_bases(rows, limits.log_cost(reserve)):
        offset, slope = np.linalg.solve(rows[basis], floor[basis]), np.linalg.solve(rows[basis], shift[basis])
        least = floor - rows @ offset - TOLERANCE / 10
        feasible = np.all((rows @ slope - shift) @ demands >= least[:, None], axis=0)
        if feasible.any():
            solutions[unsolved[feasible]] = offset + demands[:, feasible].T @ slope.T
            unsolved, demands = unsolved[~feasible], demands[:, ~feasible]
    return Designs(solutions, limits)


def _dual_feasible_bases(rows: np.ndarray, cost: np.ndarray) -> list[list[int]]:
    bases = map(list, combinations(range(len(rows)), 3))
    # The rows are integers, so a determinant below one half is zero.
    regular = (basis for basis in bases if abs(np.linalg.det(rows[basis])) > 0.5)
    return [basis for basis in regular if np.linalg.solve(rows[basis].T, cost).min() >= -1e-12]


def require_feasible(demands: Demands, limits: Limits) -> None:
    """Raise an InputError that says in plain words why no beam meets all of `demands`, if that is so."""
    width, modulus = limits.width[1], limits.modulus[1]
    height = min(limits.height[1], limits.ratio * width)
    stress = demands.stress.max() / (width * height**2)
    deflection = demands.deflection.max() / (_MPA_PER_GPA * modulus * width * height**3)
    faults = [
        f"a {name} of {value:.4g} {unit} where {allowed:g} is allowed"
        for name, value, allowed, unit in (
            ("stress", stress, limits.stress, "MPa"),
            ("deflection", deflection, limits.deflection, "mm"),
        )
        if value > allowed * (1 + TOLERANCE / 100)
    ]
    if faults:
        raise InputError(
            f"No beam meets these limits: even the strongest, {width:g} x {height:g} mm with a modulus of "
            f"{modulus:g} GPa, has {' and '.join(faults)}. Allow a larger section, relax the limit, shorten "
            "the beam or lighten the load."
        )
