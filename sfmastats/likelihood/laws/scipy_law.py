"""Inefficiency that follows a frozen scipy.stats distribution."""

import warnings
from functools import cached_property
from typing import Any

import numpy as np

from sfmastats.likelihood.law import Moments
from sfmastats.likelihood.laws.far_tail import FarTail, far_tail
from sfmastats.likelihood.quadrature.density import Support, UnitDensity
from sfmastats.likelihood.quadrature.distribution import log_lower_tail
from sfmastats.likelihood.quadrature.law import QuadratureLaw
from sfmastats.typing import Array, PerRow

# Nearer to an end than this share of its size, x has too few digits left, and the
# density is continued as a power of the distance. So it is past e^200 and e^-200.
_NEAREST = 2.0**-24
_FARTHEST_LOG = 200.0
_INWARD = np.array([[0, 0], [1, -1], [2, -2]])
# Where a moment is infinite, the law less this much of its tail stands in for it.
_LEFT_OUT = 1e-3


def support_of(frozen: Any) -> Support:
    """Return a distribution's range, with a start that only rounding moves off zero."""
    low, high = map(float, frozen.support())
    return Support(0.0 if abs(low) < 1e-12 * _shift(frozen) else low, high)


def _shift(frozen: Any) -> float:
    """Return the size of `loc`, which scipy subtracts from x at the cost of digits."""
    after_shapes = frozen.args[frozen.dist.numargs :]
    return abs(float(frozen.kwds.get("loc", after_shapes[0] if after_shapes else 0)))


class ScipyLaw(QuadratureLaw):
    """A frozen distribution, scaled by the square root of eta.

    Only its density is integrated, so its other methods need not be accurate.

    Parameters
    ----------
    frozen : scipy.stats frozen distribution
        Continuous, and never negative.
    identity : hashable
        Equal for two objects that are the same law.
    """

    name = None

    def __init__(self, frozen: Any, identity: Any) -> None:
        self.frozen, self.identity = frozen, identity
        self.support = support_of(frozen)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ScipyLaw) and other.identity == self.identity

    def __hash__(self) -> int:
        return hash(self.identity)

    def _exact(self, u: Array) -> Array:
        values = self.frozen.logpdf(self.support.low + self.support.rise(u))
        return np.where(values < np.inf, values, -np.inf) + self.support.log_slope(u)

    @cached_property
    def _trusted(self) -> tuple[Array, Array]:
        """The range of u in which scipy is asked, and the slopes beyond it."""
        support, ends = self.support, np.array([-_FARTHEST_LOG, _FARTHEST_LOG])
        length = support.high - support.low
        if size := support.low or _shift(self.frozen):
            gap = min(_NEAREST * size, 1e-3 * length)
            ends[0] = support.coordinate(support.low, gap)
        if support.high < np.inf:
            gap = min(_NEAREST * support.high, 1e-3 * length)
            ends[1] = support.coordinate(support.high, -gap)
        with np.errstate(all="ignore"):
            # Doubling the distance twice cancels the part that is linear in it.
            near, middle, far = self._exact(ends + np.log(2) * _INWARD)
            fall = (3 * middle - 2 * near - far) / np.log(2)
        return ends, np.where(np.isfinite(fall) & (fall > 0), fall, 1.0)

    @cached_property
    def _far_tails(self) -> list[FarTail]:
        with np.errstate(all="ignore"):
            found = (far_tail(self._exact, self.peak()[0], u) for u in self._trusted[0])
            return [tail for tail in found if tail]

    def log_density_of_log(self, u: Array, shape: float = 1.0) -> Array:
        """Return the log density of u, which is the coordinate of `support`."""
        ends, falls = self._trusted
        inside = np.clip(u, *ends)
        beyond = u - inside
        values = self._exact(inside) + np.minimum(beyond * falls[0], beyond * -falls[1])
        for tail in self._far_tails:
            if np.any(is_far := tail.covers(u)):
                values = np.where(is_far, tail(u), values)
        return values

    def peak(self, shape: float = 1.0) -> tuple[float, float]:
        with np.errstate(all="ignore"):
            u = self.support.coordinate(self.frozen.ppf([0.25, 0.5, 0.75]))
        low, middle, high = np.clip(u, *self._trusted[0])
        return middle, (high - low) / 2 or 1.0

    @cached_property
    def _density(self) -> UnitDensity:
        with warnings.catch_warnings():  # scipy's, about the far tails
            warnings.simplefilter("ignore")
            density = UnitDensity(
                self.log_density_of_log, None, *self.peak(), self.support, False
            )
            density.scan  # noqa: B018
        return density

    def unit_density(self, mu: PerRow) -> UnitDensity:
        return self._density

    def total_mass(self) -> float:
        """Return the integral of the density."""
        found = self._integrate(log_lower_tail, np.array([100.0]), 1.0, 1.0, 0.0)
        return float(np.exp(found[0, 0]))

    @cached_property
    def tail_index(self) -> float:
        """The order from which the moments are infinite."""
        u, values = self._density.scan
        far = np.flatnonzero(values > values.max() - 150)[-2:]
        if self.support.high < np.inf or values[far[-1]] > values.max() - 20:
            return np.inf if values[-1] < values.max() - 20 else 0.0
        return round(float(-np.diff(values[far])[0] / np.diff(u[far])[0]), 3)

    @cached_property
    def _moments(self) -> Moments:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            mean = float(self.frozen.mean())
        u, values = self._density.scan
        weights = np.exp(values) * np.gradient(u)
        moments = []
        for order in (2, 3):
            used = weights > 1e-200
            if self.tail_index < order + 0.1:
                used &= weights.cumsum() < (1 - _LEFT_OUT) * weights.sum()
            x = self.support.low + self.support.rise(u[used])
            x -= np.average(x, weights=weights[used])
            moments.append(float(np.average(x**order, weights=weights[used])))
        return Moments(mean, *moments)

    def unit_moments(self, shape: float) -> Moments:
        return self._moments
