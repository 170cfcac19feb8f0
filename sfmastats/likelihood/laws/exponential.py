"""Exponential inefficiency (Meeusen and van den Broeck, 1977)."""

import numpy as np
from scipy import special

from sfmastats.likelihood.law import ETA, FRONTIER, GAMMA, Law, Moments, Terms
from sfmastats.likelihood.laws import convolution
from sfmastats.likelihood.laws.convolution import A
from sfmastats.likelihood.normal_tail import CutNormal
from sfmastats.typing import Array, PerRow


class Exponential(Law):
    """The exponential law whose mean is the square root of eta."""

    name = "exponential"

    def log_density(self, r: Array, w: PerRow, eta: PerRow, mu: PerRow) -> Array:
        return convolution.log_density(r, w, -(eta**-0.5), 0.0) - 0.5 * np.log(eta)

    def terms(self, r: Array, w: PerRow, eta: PerRow, mu: PerRow, noise: bool) -> Terms:
        a = -(eta**-0.5)
        value, first, second = convolution.terms(r, w, a, 0.0, noise)
        a_slope = -a / 2
        first[ETA] = a_slope * first[A] - 0.5
        second[ETA, ETA] = a_slope * (a_slope * second[A, A] - first[A] / 2)
        second[FRONTIER, ETA] = a_slope * second[FRONTIER, A]
        if noise:
            second[ETA, GAMMA] = a_slope * second[GAMMA, A]
        return Terms(value - 0.5 * np.log(eta), first, second)

    def cdf(self, r: Array, w: PerRow, eta: PerRow, mu: PerRow) -> Array:
        density = np.exp(self.log_density(r, w, eta, mu))
        return special.ndtr(r / np.sqrt(w)) + np.sqrt(eta) * density

    def conditional(self, r: Array, w: PerRow, eta: PerRow, mu: PerRow) -> CutNormal:
        return convolution.conditional(r, w, -(eta**-0.5), 0.0)

    def moments(self, eta: PerRow, mu: PerRow) -> Moments:
        return Moments(np.sqrt(eta), eta, 2 * eta**1.5)
