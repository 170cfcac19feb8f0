"""Rayleigh inefficiency."""

import numpy as np

from sfmastats.likelihood.law import Moments
from sfmastats.likelihood.quadrature.law import QuadratureLaw, central_moments
from sfmastats.typing import Array

_MEAN = float(np.sqrt(np.pi / 2))


class Rayleigh(QuadratureLaw):
    """scipy's ``rayleigh()``, whose mode is the square root of eta."""

    name = "rayleigh"

    def log_density_of_log(self, u: Array, shape: float) -> Array:
        return 2 * u - 0.5 * np.exp(2 * u)

    def peak(self, shape: float) -> tuple[float, float]:
        return np.log(2) / 2, 0.5

    def unit_moments(self, shape: float) -> Moments:
        return central_moments(_MEAN, 2.0, 3 * _MEAN)
