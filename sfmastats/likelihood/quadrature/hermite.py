"""Gauss-Hermite nodes, for the rows in which the law is smooth across the noise.

They cost a tenth as much as panels, and suit most rows when the noise is small.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import hermite_e
from scipy import special

from sfmastats.likelihood.quadrature.density import UnitDensity
from sfmastats.typing import Array

#: So many rows keep the nodes in the processor's cache.
ROWS = 1300
_COUNT = 12
#: The nodes, as a column.
Z, _WEIGHTS = (column[:, None] for column in hermite_e.hermegauss(_COUNT))
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
_POLYNOMIALS = hermite_e.hermevander(Z[:, 0], _COUNT - 1).T
_FACTORIALS = special.factorial(np.arange(_COUNT))
# From weighted values to the last two coefficients in orthonormal polynomials, which
# may be this large without and with a chance of kinks.
_SERIES = (_POLYNOMIALS / np.sqrt(_FACTORIALS)[:, None])[-2:]
_SMOOTH, _KINKED = 3e-5, 1e-7
#: From weighted values of g to the mean of the integral of g from z to zero. It holds
#: for each polynomial He_n, whose integral is He_(n+1) / (n + 1).
BACK_TO_ZERO = (
    hermite_e.hermevander(0.0, _COUNT)[0, 1:] / (_FACTORIALS * np.arange(1, _COUNT + 1))
) @ _POLYNOMIALS

# There must be this many deviations of noise between t and either end.
_CLEAR = 7.0
# Noise below this share of that distance would drown the derivatives in rounding.
_FAINT = 1e-5
_NEWTON_STEPS = 3


class Nodes(NamedTuple):
    """The nodes of each row, in a column.

    Attributes
    ----------
    s : ndarray
        The noise for which they stand, which is raised where it is too faint.
    u, weights : ndarray
        The nodes, and their shares of the integral.
    log_density : ndarray
        The log of the integral.
    is_accurate : ndarray
        The rows in which these nodes are enough.
    """

    s: Array
    u: Array
    weights: Array
    log_density: Array
    is_accurate: Array


def _room(density: UnitDensity, t: Array) -> Array:
    return np.minimum(t - density.support.low, density.support.high - t)


def is_clear(density: UnitDensity, t: Array, s: Array) -> Array:
    """Return the rows whose nodes lie well inside the law's support."""
    return _room(density, t) > _CLEAR * s


def nodes(density: UnitDensity, t: Array, s: Array) -> Nodes:
    """Weigh the nodes around each t by the law's density."""
    room = _room(density, t)
    s = np.maximum(s, _FAINT * room)
    u = density.support.coordinate(t, s * Z)
    weights = density.of_x(u)
    peak = weights.max(axis=0)
    weights = np.exp(weights - peak) * _WEIGHTS
    total = weights.sum(axis=0)
    weights /= total
    value = peak + np.log(total)
    limit = _SMOOTH if density.is_smooth else _KINKED
    is_accurate = np.abs(_SERIES @ weights).sum(axis=0) < limit
    # The mass at an end, which may be most of the law's, must be out of reach too.
    is_accurate &= (room / s) ** 2 / 2 + value + np.log(s) > 24
    return Nodes(s, u, weights, value, is_accurate)


def series(weights: Array) -> tuple[Array, Array]:
    """Return the density of z over the normal's, as a series in He_n.

    Also return the rows in which it has died away, and so gives quantiles.
    """
    is_short = np.abs(_SERIES @ weights).sum(axis=0) < _KINKED
    return (_POLYNOMIALS @ weights) / _FACTORIALS[:, None], is_short


def quantile(coefficients: Array, normal: Array) -> Array:
    """Return the z that has the probability of a normal quantile, given a `series`."""
    # An upper tail is the lower tail of -z, whose odd terms have the other sign.
    side = np.where(normal > 0, -1.0, 1.0)
    coefficients = coefficients.copy()
    coefficients[1::2] *= side
    start = side * normal
    z, wanted = start + coefficients[1], special.log_ndtr(start)
    for _ in range(_NEWTON_STEPS):
        height = np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
        rest = hermite_e.hermeval(z, coefficients[1:], tensor=False)
        mass = special.ndtr(z) - height * rest
        height *= hermite_e.hermeval(z, coefficients, tensor=False)
        z = z - (np.log(mass) - wanted) * mass / height
    return side * z
