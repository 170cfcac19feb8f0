"""The density of a residual with its derivatives.

Each function returns a matrix with a column for each row of the data. Every
derivative is a moment of the nodes that give the value, so the law itself is never
differentiated in x.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from sfmastats.likelihood.law import ETA, FRONTIER, GAMMA, SHAPE
from sfmastats.likelihood.normal_tail import LOG_2PI
from sfmastats.likelihood.quadrature import hermite
from sfmastats.likelihood.quadrature.density import UnitDensity
from sfmastats.likelihood.quadrature.panels import Integrand, Panels, integrate
from sfmastats.likelihood.quadrature.patches import Rule, interpolated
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

# So many rows keep the nodes in the processor's cache.
_PANEL_ROWS = 200

#: The mean, for each row, of a product of functions of the nodes.
Mean = Callable[..., Array]
_SUMS = {2: "ij,ij->j", 3: "ij,ij,ij->j"}


def _dense_mean(weights: Array, *factors: Array) -> Array:
    return np.einsum(_SUMS[1 + len(factors)], weights, *factors)


def panel_mean(panels: Panels, *factors: Array) -> Array:
    """Return the weighted mean of a product over each row's panels."""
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
        slope, bend = finite_slopes(density, u)
        score = mean(slope)
        slope -= score[rows]
        c1, c2 = mean(slope, step), mean(slope, square)
        found += [score, -c1, -(both * c1 + c2) / 2, z * c1 + c2 / 2]
        found.append(mean(bend) + mean(slope, slope))
    return [*found, y]


def finite_slopes(density: UnitDensity, u: Array) -> tuple[Array, Array]:
    """Return a law's derivatives in its shape, held short of overflow."""
    assert density.shape_slopes
    slope, bend = density.shape_slopes(u)
    # Only nodes of no weight are so far out.
    return np.maximum(slope, -1e30, out=slope), np.maximum(bend, -1e30, out=bend)


def _by_hermite(
    density: UnitDensity, t: Array, s: Array, derivatives: bool
) -> tuple[Array, Array]:
    wide, u, weights, value, is_accurate = hermite.nodes(density, t, s)
    share = (s / wide) ** 2
    if is_faint := share.min() < 1:  # the heat equation leads back to the true noise
        value -= (1 - share) * ((hermite.Z[:, 0] ** 2 - 1) @ weights) / 2
    if not derivatives:
        return value[None], is_accurate
    mean = partial(_dense_mean, weights)
    *found, y = _derivatives(density, mean, slice(None), u, hermite.Z, t / wide, 0.0)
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
    mean, origin = partial(panel_mean, panels), integrand.origin / s
    *found, y = _derivatives(
        density, mean, panels.rows, panels.u, panels.step, origin, gap
    )
    return np.array([value, *found, y * s])


# Patches are remembered by their rule, so each is made once.
_BY_PANELS = {flag: partial(_by_panels, derivatives=flag) for flag in (False, True)}


def by_either_rule(
    quick: Callable[[Array, Array], tuple[Array, Array]],
    general: Rule,
    count: int,
    density: UnitDensity,
    t: Array,
    s: Array,
) -> Array:
    """Try Gauss-Hermite where it may do, and take the other rows by panels."""
    result, is_left = np.full((count, len(t)), np.nan), np.isfinite(t / s + s)
    clear = np.flatnonzero(is_left & hermite.is_clear(density, t, s))
    for rows in in_chunks(clear, hermite.ROWS):
        result[:, rows], is_done = quick(t[rows], s[rows])
        is_left[rows[is_done]] = False
    left = np.flatnonzero(is_left)
    if len(left) and s[left].min() < s[left].max():  # one noise has its own table
        for rows, found in interpolated(general, density, t[left], s[left]):
            result[:, left[rows]], is_left[left[rows]] = found, False
    for rows in in_chunks(np.flatnonzero(is_left)):
        result[:, rows] = general(density, t[rows], s[rows])
    return result


def _convolve(density: UnitDensity, t: Array, s: Array, derivatives: bool) -> Array:
    count = len(DERIVATIVES) if density.shape_slopes else _WITHOUT_SHAPE
    quick = partial(_by_hermite, density, derivatives=derivatives)
    general = _BY_PANELS[derivatives]
    return by_either_rule(quick, general, 1 + derivatives * (count + 1), density, t, s)


def log_density(density: UnitDensity, t: Array, s: Array) -> Array:
    """Return the log density of t."""
    return _convolve(density, t, s, False)


def with_derivatives(density: UnitDensity, t: Array, s: Array) -> Array:
    """Return the log density, its `DERIVATIVES`, and the mean of x given t."""
    return _convolve(density, t, s, True)
