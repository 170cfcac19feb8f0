"""Normal noise alone: meta-analysis, and every other law at eta = 0."""

import numpy as np
from scipy import special

from sfmastats.likelihood.law import FRONTIER, GAMMA, Law, Moments, Terms
from sfmastats.likelihood.normal_tail import LOG_2PI, CutNormal
from sfmastats.typing import Array, PerRow


class NoInefficiency(Law):
    """Inefficiency that is always zero."""

    name = None
    parameters = ()

    def log_density(self, r: Array, w: PerRow, eta: PerRow, mu: PerRow) -> Array:
        return -0.5 * (LOG_2PI + np.log(w) + r * r / w)

    def terms(self, r: Array, w: PerRow, eta: PerRow, mu: PerRow, noise: bool) -> Terms:
        slope = r / w
        half_square = 0.5 * r * slope
        return Terms(
            -0.5 * (LOG_2PI + np.log(w)) - half_square,
            {FRONTIER: -slope, GAMMA: half_square - 0.5},
            {
                (FRONTIER, FRONTIER): np.broadcast_to(-1 / w, r.shape),
                (FRONTIER, GAMMA): slope,
                (GAMMA, GAMMA): -half_square,
            },
        )

    def cdf(self, r: Array, w: PerRow, eta: PerRow, mu: PerRow) -> Array:
        return special.ndtr(r / np.sqrt(w))

    def conditional(self, r: Array, w: PerRow, eta: PerRow, mu: PerRow) -> CutNormal:
        return CutNormal(np.zeros_like(r), 0.0)

    def moments(self, eta: PerRow, mu: PerRow) -> Moments:
        return Moments(0.0, 0.0, 0.0)
