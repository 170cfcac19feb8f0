"""Adaptive Gauss-Lobatto integration of a law times a kernel, for many rows at once.

The first panels are cut along both the law and each row's kernel, so that both are
monotone on each. That bounds a panel's mass, and most are dropped unseen. The rest
are split until their Legendre series have died away.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from sfmastats.likelihood.normal_tail import log_cdf
from sfmastats.likelihood.quadrature.density import UnitDensity
from sfmastats.typing import Array

_DEGREE = 16
_LAST = legendre.Legendre.basis(_DEGREE)
_POINTS = np.r_[-1.0, _LAST.deriv().roots(), 1.0]
#: The rule on a panel from 0 to 1, as columns.
NODES = (1 + _POINTS[:, None]) / 2
WEIGHTS = 1 / (_DEGREE * (_DEGREE + 1) * _LAST(_POINTS[:, None]) ** 2)
# From values at the nodes to the series' first coefficient, and its last two.
_SERIES = np.linalg.inv(legendre.legvander(_POINTS, _DEGREE))[[0, -2, -1]]

# Estimates of the error are far too high for a smooth law, and not so at a kink.
_LOG_TOLERANCE = {True: np.log(1e-9), False: np.log(1e-11)}
_LOG_NEGLIGIBLE = np.log(1e-12)
# The rule is exact to twice the series' degree, so its error is nearly the square of
# the last coefficients. Past `_UNRESOLVED` they say nothing, and the bound is used.
_ERROR_POWER = 1.6
_UNRESOLVED = 0.03
_PIECES = np.linspace(0, 1, 4)
_MOST_ROUNDS, _MOST_PANELS = 24, 400
# The kernel is cut where its log has fallen by these amounts, and this far below the
# log of the distance from an end over which it changes.
_KERNEL_DROPS = np.array([7.0, 32.0])
_END_CUTS = np.array([0.0, -4.0])
_LOWEST = -1e300


@dataclass(frozen=True)
class Integrand:
    """The density of u times a kernel in z, for some rows.

    With `side` at 0 the kernel is exp(-z^2 / 2), over its highest value on the
    support. Otherwise it is Phi(side z).
    """

    density: UnitDensity
    t: Array
    s: Array
    side: int = 0

    @cached_property
    def origin(self) -> Array:
        """The point of the support that is nearest to t."""
        return np.clip(self.t, self.density.support.low, self.density.support.high)

    @cached_property
    def gap(self) -> Array:
        """The z of the origin."""
        return (self.origin - self.t) / self.s

    def __call__(self, u: Array, rows: Array | slice) -> tuple[Array, Array, Array]:
        """Return the logs of both factors, and (x - origin) / s; a column a row."""
        step = self.density.support.offset(u, self.origin[rows])
        step /= self.s[rows]
        np.minimum(step, 1e60, out=step)
        if self.side:
            kernel = log_cdf(self.side * (step + self.gap[rows]))
        else:
            kernel = step * -0.5
            kernel -= self.gap[rows]
            kernel *= step
        return self.density.log_density(u), kernel, step

    def cuts(self) -> Array:
        """Return the ends of the first panels, in a column for each row."""
        own, support = self.density.cuts, self.density.support
        far, drops = np.abs(self.gap), 2 * _KERNEL_DROPS[:, None]
        reach = self.s * drops / (far + np.sqrt(far * far + drops))
        offsets = np.vstack([-reach, 0 * far, reach])
        kernel = support.coordinate(self.origin, offsets)
        cuts = [np.broadcast_to(own[:, None], (len(own), len(far))), kernel]
        # The kernel can draw the mass outward, but beyond it the law alone decides.
        for end, way in ((support.low, -1), (support.high, 1)):
            tail = own[0 if way < 0 else -1] - self.density.centre
            if end == np.inf:
                cuts.append(kernel[-1:] + max(tail, 0))
                continue
            near = self.s / (1 + np.abs(self.t - end) / self.s)
            near = np.minimum(near, (support.high - support.low) / 2)
            steps = np.append(-way * _END_CUTS, tail)[:, None]
            cuts.append(support.coordinate(end, -way * near) + steps)
        joined = np.vstack(cuts)
        return np.sort(np.where(np.isfinite(joined), joined, own[0]), axis=0)


class Panels(NamedTuple):
    """Each panel's row and ends, and in its column its nodes with their weights.

    A row's weights sum to one, and `log_total` has the log of each row's integral.
    """

    rows: Array
    left: Array
    right: Array
    u: Array
    step: Array
    weights: Array
    log_total: Array


def _log_bounds(law: Array, kernel: Array) -> Array:
    """Bound the log integrand between each point and the next."""
    return np.maximum(law[1:], law[:-1]) + np.maximum(kernel[1:], kernel[:-1])


def _first_panels(integrand: Integrand) -> tuple[Array, Array, Array]:
    cuts = integrand.cuts()
    law, kernel, _ = integrand(cuts, slice(None))
    log_width = np.log(np.diff(cuts, axis=0))
    most, least = _log_bounds(law, kernel), -_log_bounds(-law, -kernel)
    floor = (least + log_width).max(axis=0) + _LOG_NEGLIGIBLE
    place, rows = np.nonzero((most + log_width >= floor) & (log_width > -np.inf))
    return rows, cuts[place, rows], cuts[place + 1, rows]


def integrate(integrand: Integrand) -> Panels:
    """Integrate each row to a relative error of about 1e-10."""
    rows, left, right = _first_panels(integrand)
    count, done = len(integrand.t), []
    largest = np.full(count, _LOWEST)
    for turn in range(_MOST_ROUNDS):
        width = right - left
        u = left + width * NODES
        law, kernel, step = integrand(u, rows)
        values = law + kernel
        peak = values.max(axis=0, initial=_LOWEST)
        values -= peak
        np.exp(np.maximum(values, -200, out=values), out=values)  # underflow is slow
        mean, *last = _SERIES @ values
        rough = (np.abs(last[0]) + np.abs(last[1])) / mean
        log_mass = peak + np.log(mean * width)

        guess = largest.copy()
        np.maximum.at(guess, rows, log_mass - np.log1p(30 * rough))
        guess = guess[rows]
        rounding = 3e-14 * np.abs(guess)
        error = log_mass + _ERROR_POWER * np.log(np.maximum(rough - rounding, 0))
        unsure = np.flatnonzero(rough - rounding > _UNRESOLVED)
        bounds = _log_bounds(law[:, unsure], kernel[:, unsure])
        error[unsure] = bounds.max(axis=0) + np.log(width[unsure])
        split = error > guess + _LOG_TOLERANCE[integrand.density.is_smooth]
        if turn == _MOST_ROUNDS - 1:
            split[:] = False
        elif split.sum() > _MOST_PANELS:
            split &= np.bincount(rows, split)[rows] < _MOST_PANELS
        keep = np.flatnonzero(~split & (log_mass >= guess + _LOG_NEGLIGIBLE - 4))
        np.maximum.at(largest, rows[keep], log_mass[keep])
        found = rows, left, right, u, step, values, log_mass, mean
        done.append([array.take(keep, axis=-1) for array in found])
        if not split.any():
            break
        edges = left[split] + width[split] * _PIECES[:, None]
        rows = np.tile(rows[split], len(_PIECES) - 1)
        left, right = edges[:-1].ravel(), edges[1:].ravel()

    rows, left, right, u, step, values, log_mass, mean = (
        np.concatenate(arrays, axis=-1) for arrays in zip(*done, strict=True)
    )
    mass = np.exp(log_mass - largest[rows])
    total = np.bincount(rows, mass, count)
    values *= mass / (mean * total[rows])
    values *= WEIGHTS
    return Panels(rows, left, right, u, step, values, largest + np.log(total))
