"""The normal law cut off at zero, accurate over the whole line.

Throughout, X is N(z, 1) given X > 0.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from sfmastats.typing import Array, PerRow

LOG_2PI = float(np.log(2 * np.pi))

# Below this, differences such as z + hazard cancel, and a continued fraction is used.
_FAR = -8.0
_FRACTION_DEPTH = 16
# Above this the density is under 1e-147; holding it there avoids slow subnormals.
_CERTAIN = 26.0
# Above this Phi rounds to one, which spares most rows with a precise `se` its cost.
_ROUNDS_TO_ONE = 8.3


class Tail(NamedTuple):
    """log Phi(z), phi(z) / Phi(z), and the mean and variance of X."""

    log_cdf: Array
    hazard: Array
    mean: Array
    variance: Array


def _moment_ratios(z: Array) -> tuple[Array, Array, Array]:
    """E[X^j] / E[X^(j-1)] for j = 1, 2, 3, by Laplace's continued fraction."""
    ratio = -_FRACTION_DEPTH / z
    for j in range(_FRACTION_DEPTH - 1, 2, -1):
        ratio = j / (ratio - z)
    second = 2 / (ratio - z)
    return 1 / (second - z), second, ratio


def _cdf_and_log(z: Array) -> tuple[Array, Array]:
    """Return Phi(z) and its log, both held at their values at `_FAR` below it."""
    unsure = ~(z > _ROUNDS_TO_ONE)
    if np.count_nonzero(unsure) > 0.8 * z.size:
        cdf = special.ndtr(np.maximum(z, _FAR))
        return cdf, np.log(cdf)
    cdf, log, where = np.ones(z.shape), np.zeros(z.shape), unsure.nonzero()
    cdf[where] = part = special.ndtr(np.maximum(z[where], _FAR))
    log[where] = np.log(part)
    return cdf, log


def log_cdf(z: Array) -> Array:
    """Return log Phi(z), to absolute accuracy, in half the time of `log_ndtr`."""
    value = _cdf_and_log(z)[1]
    far = (z < _FAR).nonzero()
    value[far] = special.log_ndtr(z[far])
    return value


def tail(z: PerRow) -> Tail:
    """Return the first two moments of X, with one special-function call a row."""
    z = np.atleast_1d(z)
    near = z.clip(_FAR, _CERTAIN)
    cdf, log = _cdf_and_log(z)
    hazard = np.exp(-0.5 * (near * near + LOG_2PI)) / cdf
    mean = z + hazard
    result = Tail(log, hazard, mean, 1 - hazard * mean)
    far = (z < _FAR).nonzero()
    if far[0].size:
        z = z[far]
        first, second, _ = _moment_ratios(z)
        result.log_cdf[far] = special.log_ndtr(z)
        result.hazard[far] = first - z
        result.mean[far] = first
        result.variance[far] = first * (second - first)
    return result


def higher_cumulants(z: PerRow, cut: Tail) -> tuple[Array, Array]:
    """Return the third and fourth cumulants of X."""
    z = np.atleast_1d(z)
    third = cut.hazard * (cut.mean * cut.mean - cut.variance)
    far = (z < _FAR).nonzero()
    if far[0].size:
        one, two, three = _moment_ratios(z[far])
        third[far] = cut.hazard[far] * one * one * two * (three - two)
    fourth = cut.hazard * (2 * cut.mean * cut.variance - third) - cut.mean * third
    return third, fourth


def log_mills(z: PerRow) -> Array:
    """Return log(Phi(z) / phi(z)), without forming either in the left tail."""
    left = np.log(special.erfcx(np.abs(z) / np.sqrt(2)) * np.sqrt(np.pi / 2))
    return np.where(z < 0, left, special.log_ndtr(z) + 0.5 * (z * z + LOG_2PI))


@dataclass(frozen=True)
class CutNormal:
    """The law of ``scale * X``: inefficiency, given the residual.

    Attributes
    ----------
    z : ndarray
        The mean of the normal law before it is cut, in units of `scale`.
    scale : ndarray or float
        Its standard deviation. Zero means that there is no inefficiency.
    """

    z: Array
    scale: PerRow

    def mean(self) -> Array:
        """Return the conditional mean (Jondrow et al., 1982)."""
        return self.scale * tail(self.z).mean

    def mode(self) -> Array:
        """Return the conditional mode."""
        return self.scale * np.maximum(self.z, 0)

    def efficiency(self) -> Array:
        """Return E[exp(-v)] (Battese and Coelli, 1988)."""
        z, scale = self.z, self.scale
        right = special.log_ndtr(z - scale) - special.log_ndtr(z)
        right -= scale * (z - scale / 2)
        log_value = np.where(z > scale, right, log_mills(z - scale) - log_mills(z))
        return np.exp(np.minimum(log_value, 0))

    def quantile(self, probability: PerRow) -> Array:
        """Return a conditional quantile (Horrace and Schmidt, 1996)."""
        z, log_above = self.z, np.log1p(-probability)
        exact = z - special.ndtri_exp(log_above + special.log_ndtr(z))
        # Far out that difference cancels, and X is exponential to eight digits.
        distant = z < -1e4
        standard = np.where(distant, log_above / np.where(distant, z, 1), exact)
        return self.scale * np.maximum(standard, 0)

    def for_rows(self, unit_of_row: Array, factor: PerRow) -> "CutNormal":
        """Return the law of some of the units, which may repeat, times a factor."""
        scale = np.broadcast_to(self.scale, self.z.shape)
        return CutNormal(self.z[unit_of_row], scale[unit_of_row] * factor)
