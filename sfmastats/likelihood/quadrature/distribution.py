"""The distribution function of a residual, F = E[Phi(z)], and its far tails."""

from functools import lru_cache, partial

import numpy as np

from sfmastats.likelihood.quadrature import hermite
from sfmastats.likelihood.quadrature.density import UnitDensity
from sfmastats.likelihood.quadrature.integrals import (
    by_either_rule,
    finite_slopes,
    in_chunks,
    panel_mean,
)
from sfmastats.likelihood.quadrature.panels import NODES, WEIGHTS, Integrand, integrate
from sfmastats.typing import Array


def _with_slopes(density: UnitDensity, u: Array, values: Array) -> Array:
    """Stack values that are proportional to the density with their shape slopes."""
    if not density.shape_slopes:
        return values[None]
    slope, bend = finite_slopes(density, u)
    return np.array([values, values * slope, values * (slope * slope + bend)])


def _masses(density: UnitDensity, left: Array, right: Array) -> Array:
    u = left + (right - left) * NODES
    values = _with_slopes(density, u, np.exp(density.log_density(u)))
    return (WEIGHTS[:, 0] @ values) * (right - left)


@lru_cache(maxsize=4)
def _staircase(density: UnitDensity) -> tuple[Array, Array]:
    """Return the edges of panels that resolve the law, and the mass above each."""
    panels = integrate(Integrand(density, np.array([-100.0]), np.ones(1), 1))
    edges = np.unique([panels.left, panels.right])
    masses = _masses(density, edges, np.append(edges[1:], edges[-1]))
    return edges, masses[:, ::-1].cumsum(axis=1)[:, ::-1]


def _by_hermite(density: UnitDensity, t: Array, s: Array) -> tuple[Array, Array]:
    """Take the law's mass above t, and add what the noise carries across t."""
    edges, above = _staircase(density)
    u = np.clip(density.support.coordinate(t), edges[0], edges[-1])
    place = np.searchsorted(edges, u)
    beyond = above[:, place] + _masses(density, u, edges[place])
    nodes = hermite.nodes(density, t, s)
    carried = hermite.BACK_TO_ZERO @ _with_slopes(density, nodes.u, nodes.weights)
    return beyond + carried * np.exp(
        nodes.log_density
    ) * s * s / nodes.s, nodes.is_accurate


def _by_panels(density: UnitDensity, t: Array, s: Array) -> Array:
    panels = integrate(Integrand(density, t, s, 1))
    total = np.exp(panels.log_total)
    if not density.shape_slopes:
        return total[None]
    slope, bend = finite_slopes(density, panels.u)
    first, second = panel_mean(panels, slope), panel_mean(panels, slope * slope + bend)
    return np.array([total, total * first, total * second])


def cdf(density: UnitDensity, t: Array, s: Array) -> Array:
    """Return F at -t to absolute accuracy, and two derivatives in any log shape."""
    rules = partial(_by_hermite, density), _by_panels
    return by_either_rule(*rules, 3 if density.shape_slopes else 1, density, t, s)


def _log_tail(density: UnitDensity, t: Array, s: Array, side: int) -> Array:
    result = np.full((1, len(t)), np.nan)
    for rows in in_chunks(np.flatnonzero(np.isfinite(t / s + s))):
        result[0, rows] = integrate(
            Integrand(density, t[rows], s[rows], side)
        ).log_total
    return result


def log_lower_tail(density: UnitDensity, t: Array, s: Array) -> Array:
    """Return the log of the probability of a residual below -t."""
    return _log_tail(density, t, s, 1)


def log_upper_tail(density: UnitDensity, t: Array, s: Array) -> Array:
    """Return the log of the probability of a residual above -t."""
    return _log_tail(density, t, s, -1)
