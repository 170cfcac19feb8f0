"""A law at scale one, in a coordinate that stretches its support over the line.

A power of the distance to an end becomes an exponential there, so that a density
with a pole is as easy to integrate as any other.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from sfmastats.typing import Array, PerRow

_LARGEST_LOG = 700.0
_SCAN = np.sinh(np.linspace(-14, 14, 561))
# The law is cut where its log density has fallen by these amounts.
_DROPS = np.array([3.0, 13.0, 34.0])
_MOST_MODES = 40


@dataclass(frozen=True)
class Support:
    """The range of x. Its coordinate u is log(x - low), or with two ends a logit."""

    low: float = 0.0
    high: float = np.inf

    def rise(self, u: Array) -> Array:
        """Return x - low."""
        if self.high == np.inf:
            return np.exp(np.minimum(u, _LARGEST_LOG))
        return (self.high - self.low) * special.expit(u)

    def offset(self, u: Array, origin: PerRow) -> Array:
        """Return x - origin, with all of its digits if the origin is an end."""
        from_low = self.rise(u) - (origin - self.low)
        if self.high == np.inf:
            return from_low
        return np.where(u < 0, from_low, (self.high - origin) - self.rise(-u))

    def coordinate(self, origin: PerRow, offset: PerRow = 0.0) -> Array:
        """Return the u of origin + offset, which is not finite outside the range."""
        u = np.log((origin - self.low) + offset)
        return u if self.high == np.inf else u - np.log((self.high - origin) - offset)

    def log_slope(self, u: Array) -> Array:
        """Return the log of dx / du."""
        if self.high == np.inf:
            return u
        return np.log(self.high - self.low) + u - 2 * np.logaddexp(0, u)


@dataclass(frozen=True, eq=False)
class UnitDensity:
    """What the quadrature knows of a law, at one value of its shape.

    Attributes
    ----------
    log_density : callable
        The log density of u.
    shape_slopes : callable or None
        Its first two derivatives in the log of the shape.
    centre, width : float
        Roughly where the density of u peaks, and how wide the peak is.
    support : Support
        The range of x.
    is_smooth : bool
        Whether the density is known to have no kink or jump inside that range.
    """

    log_density: Callable[[Array], Array]
    shape_slopes: Callable[[Array], tuple[Array, Array]] | None
    centre: float
    width: float
    support: Support = Support()
    is_smooth: bool = True

    @cached_property
    def scan(self) -> tuple[Array, Array]:
        """A grid of u that reaches far into both tails, and the log density on it."""
        u = self.centre + self.width * _SCAN
        with np.errstate(all="ignore"):
            return u, self.log_density(u)

    @cached_property
    def cuts(self) -> Array:
        """Points of u that hold all the mass, between which the density has no peak."""
        u, values = self.scan
        drop = values.max() - values
        within = drop < _DROPS[:, None]
        first = within.argmax(axis=1) - 1
        last = len(u) - within[:, ::-1].argmax(axis=1)
        inner = drop[1:-1]
        is_mode = (inner < drop[:-2]) & (inner <= drop[2:]) & (inner < _DROPS[-1])
        modes = 1 + np.flatnonzero(is_mode)
        modes = modes[np.argsort(drop[modes])[:_MOST_MODES]]
        return u[np.unique(np.concatenate([first, modes, last]).clip(0, len(u) - 1))]

    def of_x(self, u: Array) -> Array:
        """Return the log density of x."""
        return self.log_density(u) - self.support.log_slope(u)

    @cached_property
    def poles(self) -> tuple[bool, bool]:
        """Whether the density of x has no bound at its lower end, and at its upper."""
        with np.errstate(all="ignore"):
            values = self.of_x(np.array([-2e5, -1e5, 1e5, 2e5]))
            return bool(values[0] > values[1] + 10), bool(values[3] > values[2] + 10)
