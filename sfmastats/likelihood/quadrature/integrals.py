"""The density of a residual with its derivatives, and its distribution function.

Each function returns a matrix with a column for each row of the data. Every
derivative is a moment of the nodes that give the value, so the law itself is never
differentiated in x.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from numpy.polynomial import hermite_e
from scipy import special

from sfmastats.likelihood.law import ETA, FRONTIER, GAMMA, SHAPE
from sfmastats.likelihood.normal_tail import LOG_2PI
from sfmastats.likelihood.quadrature.density import UnitDensity
from sfmastats.likelihood.quadrature.panels import Integrand, Panels, integrate
from sfmastats.typing import Array

#: The derivatives that follow the log density in `with_derivatives`. Those in the
#: residual are per standard deviation of the noise; the last five need a shape.
DERIVATIVES = (
    (FRONTIER,),
    (ETA,),
    (GAMMA,),
    (FRONTIER, FRONTIER),
    (FRONTIER, ETA),
    (FRONTIER, GAMMA),
    (ETA, ETA),
    (ETA, GAMMA),
    (GAMMA, GAMMA),
    (SHAPE,),
    (FRONTIER, SHAPE),
    (ETA, SHAPE),
    (GAMMA, SHAPE),
    (SHAPE, SHAPE),
)
_WITHOUT_SHAPE = 9

_COUNT = 12
_Z, _WEIGHTS = (column[:, None] for column in hermite_e.hermegauss(_COUNT))
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
_ORDERS = np.arange(_COUNT - 2, _COUNT)
# From weighted values to the last two coefficients in orthonormal Hermite polynomials.
_SERIES = hermite_e.hermevander(_Z[:, 0], _COUNT - 1).T[_ORDERS]
_SERIES /= np.sqrt(special.factorial(_ORDERS))[:, None]
# Those coefficients may be this large, without and with a chance of kinks.
_SMOOTH, _KINKED = 3e-5, 1e-7
# Gauss-Hermite needs this many deviations of noise between t and either end.
_CLEAR = 7.0
# Noise below this share of that distance would drown the derivatives in rounding. It
# is raised to that share, and the heat equation carries the results back.
_FAINT = 1e-5
# So many rows keep the nodes in the processor's cache.
_HERMITE_ROWS, _PANEL_ROWS = 2048, 384

#: The mean, for each row, of a product of functions of the nodes.
Mean = Callable[..., Array]
_SUMS = {2: "ij,ij->j", 3: "ij,ij,ij->j"}


def _dense_mean(weights: Array, *factors: Array) -> Array:
    return np.einsum(_SUMS[1 + len(factors)], weights, *factors)


def _panel_mean(panels: Panels, *factors: Array) -> Array:
    sums = _dense_mean(panels.weights, *factors)
    return np.bincount(panels.rows, sums, len(panels.log_total))


def in_chunks(rows: Array, size: int = _PANEL_ROWS) -> Iterator[Array]:
    """Cut some rows into runs of nearly equal length."""
    if len(rows):
        yield from np.array_split(rows, -(-len(rows) // size))


def _derivatives(
    density: UnitDensity,
    mean: Mean,
    rows: Array | slice,
    u: Array,
    step: Array,
    origin: Array,
    gap: Array | float,
) -> list[Array]:
    """Return `DERIVATIVES` and E[x / s], as x / s = origin + step = z - gap + origin.

    A second derivative is the mean of that of the log integrand, plus the covariance
    of two first ones. All of those are quadratics in the step.
    """
    centre = mean(step)
    step = step - centre[rows]
    square = step * step
    m2, m3 = mean(square), mean(square, step)
    m4 = mean(square, square) - m2 * m2
    z, y = centre + gap, centre + origin
    zz, zy, both = z * z + m2, z * y + m2, z + y
    found = [
        -z,
        -zy / 2,
        (zz - 1) / 2,
        m2 - 1,
        (both * m2 + m3 - y) / 2,
        z * (1 - m2) - m3 / 2,
        (both * (both * m2 + 2 * m3) + m4 - y * y - m2 - zy) / 4,
        zy / 2 - (2 * z * both * m2 + (both + 2 * z) * m3 + m4) / 4,
        z * (z * m2 + m3) + m4 / 4 - zz / 2,
    ]
    if density.shape_slopes:
        slope, bend = _finite_slopes(density, u)
        score = mean(slope)
        slope -= score[rows]
        c1, c2 = mean(slope, step), mean(slope, square)
        found += [score, -c1, -(both * c1 + c2) / 2, z * c1 + c2 / 2]
        found.append(mean(bend) + mean(slope, slope))
    return [*found, y]


def _finite_slopes(density: UnitDensity, u: Array) -> tuple[Array, Array]:
    assert density.shape_slopes
    slope, bend = density.shape_slopes(u)
    # Only nodes of no weight are so far out.
    return np.maximum(slope, -1e30, out=slope), np.maximum(bend, -1e30, out=bend)


def _by_hermite(
    density: UnitDensity, t: Array, s: Array, room: Array, derivatives: bool
) -> tuple[Array, Array]:
    """Integrate on nodes around t; also return the rows in which that is accurate."""
    wide = np.maximum(s, _FAINT * room)
    u = density.support.coordinate(t, wide * _Z)
    weights = density.of_x(u)
    peak = weights.max(axis=0)
    weights = np.exp(weights - peak) * _WEIGHTS
    total = weights.sum(axis=0)
    weights /= total
    value = peak + np.log(total)
    limit = _SMOOTH if density.is_smooth else _KINKED
    is_accurate = np.abs(_SERIES @ weights).sum(axis=0) < limit
    # The mass at an end, which may be most of the law's, must be out of reach too.
    is_accurate &= (room / wide) ** 2 / 2 + value + np.log(wide) > 24
    share = (s / wide) ** 2
    if is_faint := share.min() < 1:
        value -= (1 - share) * ((_Z[:, 0] ** 2 - 1) @ weights) / 2
    if not derivatives:
        return value[None], is_accurate
    mean = partial(_dense_mean, weights)
    *found, y = _derivatives(density, mean, slice(None), u, _Z, t / wide, 0.0)
    if is_faint:
        for term, keys in zip(found, DERIVATIVES, strict=False):
            term *= share ** (keys.count(FRONTIER) / 2 + (GAMMA in keys))
    mean_x = t + share * (y * wide - t)
    return np.array([value, *found, mean_x]), is_accurate


def _by_panels(density: UnitDensity, t: Array, s: Array, derivatives: bool) -> Array:
    integrand = Integrand(density, t, s)
    panels, gap = integrate(integrand), integrand.gap
    value = panels.log_total - np.log(s) - (gap * gap + LOG_2PI) / 2
    if not derivatives:
        return value[None]
    mean, origin = partial(_panel_mean, panels), integrand.origin / s
    *found, y = _derivatives(
        density, mean, panels.rows, panels.u, panels.step, origin, gap
    )
    return np.array([value, *found, y * s])


def _convolve(density: UnitDensity, t: Array, s: Array, derivatives: bool) -> Array:
    count = len(DERIVATIVES) if density.shape_slopes else _WITHOUT_SHAPE
    result = np.full((count + 2 if derivatives else 1, len(t)), np.nan)
    room = np.minimum(t - density.support.low, density.support.high - t)
    is_left = np.isfinite(t / s + s)
    for rows in in_chunks(np.flatnonzero(is_left & (room > _CLEAR * s)), _HERMITE_ROWS):
        found, is_done = _by_hermite(density, t[rows], s[rows], room[rows], derivatives)
        result[:, rows] = found
        is_left[rows[is_done]] = False
    for rows in in_chunks(np.flatnonzero(is_left)):
        result[:, rows] = _by_panels(density, t[rows], s[rows], derivatives)
    return result


def log_density(density: UnitDensity, t: Array, s: Array) -> Array:
    """Return the log density of t."""
    return _convolve(density, t, s, False)


def with_derivatives(density: UnitDensity, t: Array, s: Array) -> Array:
    """Return the log density, its `DERIVATIVES`, and the mean of x given t."""
    return _convolve(density, t, s, True)


def _tail(density: UnitDensity, t: Array, s: Array, side: int, slopes: bool) -> Array:
    result = np.full((3 if slopes else 1, len(t)), np.nan)
    for rows in in_chunks(np.flatnonzero(np.isfinite(t / s + s))):
        panels = integrate(Integrand(density, t[rows], s[rows], side))
        result[0, rows] = panels.log_total
        if slopes:
            slope, bend = _finite_slopes(density, panels.u)
            result[1, rows] = _panel_mean(panels, slope)
            result[2, rows] = _panel_mean(panels, slope * slope + bend)
    return result


def log_lower_tail(density: UnitDensity, t: Array, s: Array) -> Array:
    """Return log F, where F is the probability of a residual below -t.

    For a law with a shape, two derivatives of F in its log follow, each over F.
    """
    return _tail(density, t, s, 1, density.shape_slopes is not None)


def log_upper_tail(density: UnitDensity, t: Array, s: Array) -> Array:
    """Return the log of the probability of a residual above -t."""
    return _tail(density, t, s, -1, False)
