"""The continuation of a log density past the point where scipy's underflows.

Many of scipy's laws take the log of their density, which is zero below e^-745. An
outlier can lie farther out than that, and would meet a wall that the law lacks.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from sfmastats.typing import Array

# A log density that ends between these has underflowed: its law does not end there.
_UNDERFLOW = (-800.0, -100.0)
# The stretch that is learnt from, as shares of that last value.
_STRETCH = (0.9, 0.4)
_LARGEST_POWER = 300.0


@dataclass(frozen=True)
class FarTail:
    """A log density in d = (u - start) / step: a line, and powers of x = exp(u).

    With a free power and its half, it is exact for normal, exponential, Weibull and
    power tails, shifted or not.
    """

    start: float
    step: float
    power: float
    coefficients: Array

    def covers(self, u: Array) -> Array:
        """Return which points lie past the start."""
        return (u - self.start) * self.step > 0

    def __call__(self, u: Array) -> Array:
        """Return the log density."""
        return _basis((u - self.start) / self.step, self.power) @ self.coefficients


def _basis(d: Array, power: float) -> Array:
    growth = np.expm1(np.minimum(power * d, _LARGEST_POWER) / 2)
    return np.stack([np.ones_like(d), d, growth, growth**2], axis=-1)


def far_tail(
    log_density: Callable[[Array], Array], centre: float, end: float
) -> FarTail | None:
    """Return the tail on the side of `end`, if the density underflows before that."""
    if np.isfinite(log_density(np.array([end]))[0]):
        return None

    def last_above(height: float) -> float:
        near, far = centre, end
        for _ in range(4):
            u = np.linspace(near, far, 65)
            at = min(np.flatnonzero(log_density(u) > height).max(initial=0), 63)
            near, far = u[at], u[at + 1]
        return near

    last = log_density(np.array([last_above(-np.inf)]))[0]
    if not _UNDERFLOW[0] < last < _UNDERFLOW[1]:
        return None
    start, inner = (last_above(share * last) for share in _STRETCH)
    if start == inner:
        return None
    d = np.linspace(-1, 0, 16)
    values = log_density(start + (start - inner) * d)

    def fitted(power: float) -> FarTail:
        found = np.linalg.lstsq(_basis(d, power), values, rcond=None)[0]
        return FarTail(start, start - inner, power, found)

    def misfit(power: float) -> float:
        tail = fitted(power)
        falls = np.diff(tail(start + tail.step * np.geomspace(1e-2, 1e4, 60))) <= 0
        error = np.abs(tail(start + tail.step * d) - values).max()
        return float(error if falls.all() else -last)

    if not np.isfinite(values).all():
        return None
    powers = np.geomspace(0.01, 3, 60)
    best = powers[np.argmin([misfit(power) for power in powers])]
    found = optimize.minimize_scalar(
        misfit, bounds=(best / 1.1, best * 1.1), options={"xatol": 1e-10}
    )
    if (error := misfit(best)) > found.fun:
        return fitted(found.x)
    if error < -last:
        return fitted(best)
    slope = (values[-1] - values[-2]) / (d[-1] - d[-2])
    return FarTail(start, start - inner, 1.0, np.array([values[-1], slope, 0, 0]))
