"""Gamma inefficiency."""

import numpy as np
from scipy import special

from sfmastats.likelihood.law import Moments, shape
from sfmastats.likelihood.quadrature.law import (
    QuadratureLaw,
    cannot_tell,
)
from sfmastats.typing import Array


class Gamma(QuadratureLaw):
    """scipy's ``gamma(shape)``, scaled by the square root of eta."""

    name = "gamma"
    own = shape(starts=(1.0, 4.0, 0.3), limits=(1e-3, 400.0), humped=4.0)

    def log_density_of_log(self, u: Array, shape: float) -> Array:
        return shape * u - np.exp(u) - special.gammaln(shape)

    def shape_slopes(self, u: Array, shape: float) -> tuple[Array, Array]:
        slope = shape * (u - special.digamma(shape))
        return slope, slope - shape * shape * special.zeta(2, shape)

    def peak(self, shape: float) -> tuple[float, float]:
        return np.log(shape), min(shape**-0.5, 1.0)

    def unit_moments(self, shape: float) -> Moments:
        return Moments(shape, shape, 2 * shape)

    def cause_of_drift(self, mu: float) -> str:
        if mu > np.log(50):
            return (
                "shape runs to infinity, where the gamma law becomes normal and its "
                "mean can't be told from the intercept. Use a law of fixed shape, such "
                'as inefficiency="rayleigh" or "half-normal".'
            )
        if mu < np.log(0.01):
            return (
                "shape runs to zero, where all but a few rows are fully efficient. "
                'Those few may be outliers: try trim, or inefficiency="exponential".'
            )
        return ""

    def remark(self, mu: float, error: float) -> str:
        return cannot_tell(mu, error, 1, "exponential", "exponential")
