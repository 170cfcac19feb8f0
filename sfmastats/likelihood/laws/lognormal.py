"""Lognormal inefficiency."""

import numpy as np

from sfmastats.likelihood.law import Moments, shape
from sfmastats.likelihood.normal_tail import LOG_2PI
from sfmastats.likelihood.quadrature.law import QuadratureLaw
from sfmastats.typing import Array


class Lognormal(QuadratureLaw):
    """scipy's ``lognorm(shape)``, whose median is the square root of eta."""

    name = "lognormal"
    own = shape(starts=(0.6, 0.3, 1.1), limits=(0.03, 8.0), humped=0.3)

    def log_density_of_log(self, u: Array, shape: float) -> Array:
        return u * u * (-0.5 / shape**2) - (np.log(shape) + LOG_2PI / 2)

    def shape_slopes(self, u: Array, shape: float) -> tuple[Array, Array]:
        square = (u / shape) ** 2
        return square - 1, -2 * square

    def peak(self, shape: float) -> tuple[float, float]:
        return 0.0, shape

    def unit_moments(self, shape: float) -> Moments:
        mean, excess = np.exp(shape**2 / 2), np.expm1(shape**2)
        return Moments(mean, mean**2 * excess, mean**3 * excess**2 * (excess + 3))

    def has_pole(self, mu: float) -> bool:
        # Its mode is then a spike, which sharpens without limit as the shape grows.
        return bool(mu > np.log(2.5))

    def cause_of_drift(self, mu: float) -> str:
        if mu < np.log(0.1):
            return (
                "shape runs to zero, where the lognormal law becomes normal and its "
                "mean can't be told from the intercept. Use a law of fixed shape, such "
                'as inefficiency="rayleigh" or "half-normal".'
            )
        if mu > np.log(4):
            return (
                "shape runs to infinity, where all but a few rows are fully efficient. "
                'Those few may be outliers: try trim, or inefficiency="exponential".'
            )
        return ""
