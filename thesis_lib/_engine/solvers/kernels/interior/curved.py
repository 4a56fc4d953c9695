"""The curved cones. Each linearizes its optimality condition as dz = aim - R'R ds, with a sparse R.

A second-order cone takes the scaling of Nesterov and Todd, R'R = eta (2 n n' - J), where J negates all but
the first entry. R is an arrow: a full first row, and below it a first column and a multiple of the identity.

An exponential cone is the concave inequality s_1 log(s_2 / s_1) + (b - Aw)_0 = s_0 >= 0, whose first row has
been negated. Then s_0 z_0 = mu as for a linear inequality, and z = z_0 n at a solution, for the gradient n.
R has one row for that gradient and one for the curvature.

All views are indexed by node.
"""

from typing import NamedTuple

from thesis_lib._engine.solvers.kernels.interior.lanes import (
    Lanes,
    View,
    inlined,
    larger,
    log,
    smaller,
    spread,
    sqrt,
)

ROOT_TWO = 2**0.5
# A logarithm is far from linear near zero, so a step keeps its arguments further from there.
CAUTION = 1.2
# The slack follows the logarithm's curve, where that changes it by less than this factor.
SLACK_PLAY = 1.5
# The curvature differs from the logarithm's own by no more than this factor.
CURVATURE_PLAY = 3.0


class Curved(NamedTuple):
    """`head` is the first row of each R, and `side` the rest of it."""

    head: View
    side: View
    normal: View
    aim: View


class Band(NamedTuple):
    """The rows of the table that steer a correction."""

    primal_length: Lanes
    dual_length: Lanes
    low: Lanes
    high: Lanes
    cap: Lanes
    damping: Lanes


@inlined
def shortfall(product: Lanes, band: Band) -> Lanes:
    """The change that brings a product of s and z into the band."""
    product *= band.damping
    return larger(smaller(larger(product, band.low), band.high) - product, -band.cap)


@inlined
def _tail(a: View, b: View, r: int, end: int) -> Lanes:
    total = spread(0.0)
    for i in range(r + 1, end):
        total += a[i] * b[i]
    return total


@inlined
def _lorentz(a: View, b: View, r: int, end: int) -> Lanes:
    return a[r] * b[r] - _tail(a, b, r, end)


@inlined
def scale_second_order(c: Curved, s: View, z: View, r: int, end: int) -> Lanes:
    """Set R and the predictor's aim. Returns s'z."""
    s_norm, z_norm = sqrt(_lorentz(s, s, r, end)), sqrt(_lorentz(z, z, r, end))
    product, eta = s[r] * z[r] + _tail(s, z, r, end), z_norm / s_norm
    unit, root = 1.0 / sqrt(2.0 * z_norm * (z_norm + product / s_norm)), sqrt(eta)
    first = unit * (z[r] + eta * s[r])
    slope = 1.0 / (first + 1 / ROOT_TWO)
    c.normal[r], c.aim[r] = first, -z[r]
    c.head[r], c.side[r] = root * (2.0 * first - slope) * (1 / ROOT_TWO), root
    for i in range(r + 1, end):
        c.normal[i], c.aim[i] = unit * (z[i] - eta * s[i]), -z[i]
        c.head[i], c.side[i] = root * ROOT_TWO * c.normal[i], root * slope * c.normal[i]
    return product


@inlined
def _rotate(normal: View, sign: float, factor: Lanes, v: View, r: int, end: int) -> None:
    """Multiply v by `factor` times the symmetric root of 2 n n' - J, or of its inverse if `sign` is -1."""
    tail = sign * _tail(normal, v, r, end)
    shift = sign * (v[r] + tail / (1.0 + normal[r]))
    v[r] = factor * (normal[r] * v[r] + tail)
    for i in range(r + 1, end):
        v[i] = factor * (v[i] + shift * normal[i])


@inlined
def correct_second_order(
    c: Curved, band: Band, s: View, z: View, ds: View, dz: View, a: View, b: View, r: int, end: int
) -> None:
    """Aim to move the two eigenvalues of the scaled Jordan product into the band. a and b are scratch."""
    root, t = c.side[r], c.aim
    for i in range(r, end):
        a[i], b[i] = s[i] + band.primal_length * ds[i], z[i] + band.dual_length * dz[i]
    _rotate(c.normal, 1.0, root, a, r, end)
    _rotate(c.normal, -1.0, 1.0 / root, b, r, end)
    for i in range(r + 1, end):
        t[i] = a[r] * b[i] + b[r] * a[i]
    middle, radius = a[r] * b[r] + _tail(a, b, r, end), sqrt(_tail(t, t, r, end)) + 1e-100
    upper, lower = shortfall(middle + radius, band), shortfall(middle - radius, band)
    t[r], stretch = 0.5 * (upper + lower), 0.5 * (upper - lower) / radius
    a[r] = s[r]
    for i in range(r + 1, end):
        t[i], a[i] = stretch * t[i], s[i]

    # Divide by the scaled point, and scale back.
    _rotate(c.normal, 1.0, root, a, r, end)
    t[r], inverse = _lorentz(a, t, r, end) / _lorentz(a, a, r, end), 1.0 / a[r]
    for i in range(r + 1, end):
        t[i] = (t[i] - t[r] * a[i]) * inverse
    _rotate(c.normal, 1.0, root, t, r, end)


@inlined
def shrink_second_order(point: View, change: View, r: int, end: int) -> Lanes:
    """1 / t for the t at which point + t change leaves the cone; not positive if it stays."""
    inverse = 1.0 / _lorentz(point, point, r, end)
    mean = _lorentz(point, change, r, end) * inverse
    return sqrt(larger(mean * mean - _lorentz(change, change, r, end) * inverse, 0.0)) - mean


@inlined
def scale_exponential(c: Curved, s: View, z: View, residual: View, r: int) -> Lanes:
    """Set R and the predictor's aim, and complete the residual.

    Returns what the dual bound loses because z is not z_0 n. The curvature is that of z_2 s_2 = z_0 s_1,
    which Newton's method follows further than z_2 = z_0 s_1 / s_2.
    """
    ratio = s[r + 1] / s[r + 2]
    logarithm = log(ratio)
    slack = residual[r] + s[r] - s[r + 1] * logarithm
    s[r] = smaller(larger(slack, s[r] / SLACK_PLAY), s[r] * SLACK_PLAY)
    residual[r] = slack - s[r]
    c.normal[r], c.normal[r + 1], c.normal[r + 2] = spread(1.0), -logarithm - 1.0, ratio
    misfit = z[r + 2] / (z[r] * ratio) - 1.0
    bent = smaller(larger(1.0 + misfit, 1 / CURVATURE_PLAY), CURVATURE_PLAY)
    root, bend = sqrt(z[r] / s[r]), sqrt(bent * z[r] * ratio / s[r + 2])
    for i in range(r, r + 3):
        c.head[i], c.aim[i] = root * c.normal[i], -z[i]
    c.side[r + 1], c.side[r + 2] = bend / ratio, -bend
    curvature = z[r] * (abs(misfit) + misfit * misfit / bent)
    return s[r + 1] * (abs(z[r + 1] - z[r] * c.normal[r + 1]) + curvature)


@inlined
def correct_exponential(c: Curved, band: Band, s: View, z: View, ds: View, dz: View, r: int) -> None:
    product = (s[r] + band.primal_length * ds[r]) * (z[r] + band.dual_length * dz[r])
    pull = shortfall(product, band) / s[r]
    for i in range(r, r + 3):
        c.aim[i] = pull * c.normal[i]


@inlined
def shrink_exponential(s: View, z: View, ds: View, dz: View, r: int) -> tuple[Lanes, Lanes]:
    arguments = CAUTION * larger(-ds[r + 1] / s[r + 1], -ds[r + 2] / s[r + 2])
    return larger(-ds[r] / s[r], arguments), -dz[r] / z[r]
