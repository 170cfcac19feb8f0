"""Weibull inefficiency."""

import numpy as np
from scipy import special

from sfmastats.likelihood.law import Moments, shape
from sfmastats.likelihood.quadrature.law import (
    QuadratureLaw,
    cannot_tell,
    central_moments,
)
from sfmastats.typing import Array


class Weibull(QuadratureLaw):
    """scipy's ``weibull_min(shape)``, scaled by the square root of eta."""

    name = "weibull"
    own = shape(starts=(1.0, 2.0, 0.6), limits=(0.05, 100.0), humped=2.0)

    def log_density_of_log(self, u: Array, shape: float) -> Array:
        power = shape * u
        return np.log(shape) + power - np.exp(power)

    def shape_slopes(self, u: Array, shape: float) -> tuple[Array, Array]:
        power = shape * u
        product = power * np.exp(power)
        return 1 + power - product, power - product * (1 + power)

    def peak(self, shape: float) -> tuple[float, float]:
        return 0.0, 1 / shape

    def unit_moments(self, shape: float) -> Moments:
        return central_moments(*special.gamma(1 + np.arange(1, 4) / shape))

    def cause_of_drift(self, mu: float) -> str:
        if mu > np.log(20):
            return (
                "shape runs to infinity, where the mean of the Weibull law can't be "
                "told from the intercept. Its skew is then reversed, so check cost=, "
                'or use inefficiency="rayleigh" or "half-normal".'
            )
        if mu < np.log(0.15):
            return (
                "shape runs to zero, where all but a few rows are fully efficient. "
                'Those few may be outliers: try trim, or inefficiency="exponential".'
            )
        return ""

    def remark(self, mu: float, error: float) -> str:
        if mu > np.log(3.6):
            return (
                "A Weibull shape above 3.6 reverses the skew of inefficiency, and its "
                "mean is then hard to tell from the intercept. Check cost=."
            )
        return cannot_tell(mu, error, 1, "exponential", "exponential") or cannot_tell(
            mu, error, 2, "Rayleigh", "rayleigh"
        )
