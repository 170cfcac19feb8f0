"""Gamma inefficiency of shape 2, which is the exponential weighted by v."""

import numpy as np

from sfmastats.likelihood.law import ETA, FRONTIER, GAMMA, Moments, Terms
from sfmastats.likelihood.laws.exponential import Exponential
from sfmastats.likelihood.laws.scipy_law import ScipyLaw
from sfmastats.likelihood.laws.size_biased import SizeBiased
from sfmastats.likelihood.normal_tail import higher_cumulants, tail
from sfmastats.typing import Array, PerRow


class GammaTwo(SizeBiased, ScipyLaw):
    """scipy's ``gamma(2)``, scaled by the square root of eta."""

    #: The name and the arguments by which it is known.
    IDENTITY = ("gamma", (("a", 2.0), ("loc", 0.0), ("scale", 1.0)))
    plain = Exponential()

    def log_density(self, r: Array, w: PerRow, eta: PerRow, mu: PerRow) -> Array:
        mean = self.plain.conditional(r, w, eta, mu).mean()
        return self.plain.log_density(r, w, eta, mu) + np.log(mean / np.sqrt(eta))

    def terms(self, r: Array, w: PerRow, eta: PerRow, mu: PerRow, noise: bool) -> Terms:
        value, first, second = self.plain.terms(r, w, eta, mu, noise)
        # The weight is ratio * m(z), where m is the mean of a standard cut normal.
        root, ratio = np.sqrt(w), np.sqrt(w / eta)
        z = -r / root - ratio
        cut = tail(z)
        slope = cut.variance / cut.mean
        bend = higher_cumulants(z, cut)[0] / cut.mean - slope * slope
        rates = {FRONTIER: -1 / root, ETA: ratio / 2}
        curves = {(ETA, ETA): ratio / -4}
        first[ETA] = first[ETA] - 0.5
        if noise:
            rates[GAMMA] = z / -2 - ratio
            curves[FRONTIER, GAMMA] = 0.5 / root
            curves[ETA, GAMMA], curves[GAMMA, GAMMA] = ratio / 4, z / 4
            first[GAMMA] = first[GAMMA] + 0.5
        keys = list(rates)
        for at, key in enumerate(keys):
            first[key] = first[key] + slope * rates[key]
            for other in keys[at:]:
                second[key, other] = second[key, other] + bend * (
                    rates[key] * rates[other]
                )
        for pair, curve in curves.items():
            second[pair] = second[pair] + slope * curve
        return Terms(value + np.log(ratio * cut.mean), first, second)

    def cdf(self, r: Array, w: PerRow, eta: PerRow, mu: PerRow) -> Array:
        density = np.exp(self.log_density(r, w, eta, mu))
        return np.minimum(self.plain.cdf(r, w, eta, mu) + np.sqrt(eta) * density, 1.0)

    def unit_moments(self, shape: float) -> Moments:
        return Moments(2.0, 2.0, 4.0)
