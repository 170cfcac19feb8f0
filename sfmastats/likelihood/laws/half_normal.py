"""Half-normal inefficiency (Aigner, Lovell and Schmidt, 1977)."""

import numpy as np
from scipy import special

from sfmastats.likelihood.law import ETA, FRONTIER, GAMMA, Law, Moments, Terms
from sfmastats.likelihood.normal_tail import CutNormal, log_cdf, tail
from sfmastats.typing import Array, PerRow

_MEAN = float(np.sqrt(2 / np.pi))


class HalfNormal(Law):
    """The absolute value of N(0, eta).

    The default law, so its derivatives are written out for speed.
    """

    name = "half-normal"

    def log_density(self, r: Array, w: PerRow, eta: PerRow, mu: PerRow) -> Array:
        total = w + eta
        z = r * -np.sqrt(eta / (w * total))
        return log_cdf(z) - 0.5 * (r * r / total + np.log(total * (np.pi / 2)))

    def terms(self, r: Array, w: PerRow, eta: PerRow, mu: PerRow, noise: bool) -> Terms:
        total = w + eta
        noise_share, eta_share = w / total, eta / total
        steepness = np.sqrt(eta_share / w)
        z = r * -steepness
        cut = tail(z)
        pull = r / total
        square = r * pull
        bend = cut.hazard * cut.mean
        # E[X^2] and its slope in z: in these, nothing cancels in either tail.
        moment = 1 + z * cut.mean
        moment_slope = cut.mean + z * cut.variance
        z_slope = z * moment_slope
        half_share = 0.5 * noise_share
        first = {
            FRONTIER: -steepness * cut.hazard - pull,
            ETA: half_share * moment - 0.5,
        }
        second = {
            (FRONTIER, FRONTIER): (-eta_share / w) * bend - 1 / total,
            (FRONTIER, ETA): (-steepness * half_share) * moment_slope,
            (ETA, ETA): half_share * (half_share * z_slope - eta_share * moment),
        }
        if noise:
            shrink = 0.5 + half_share  # z falls at this rate in log w
            lift, lift_slope = z * cut.hazard, cut.hazard - z * bend
            excess = square - 1
            first[GAMMA] = half_share * excess - shrink * lift
            second[FRONTIER, GAMMA] = (
                noise_share * pull + (steepness * shrink) * lift_slope
            )
            second[ETA, GAMMA] = half_share * (eta_share * moment - shrink * z_slope)
            second[GAMMA, GAMMA] = (shrink * shrink) * z * lift_slope + half_share * (
                eta_share * (excess - lift) - noise_share * square
            )
        value = cut.log_cdf - 0.5 * (square + np.log(total * (np.pi / 2)))
        return Terms(value, first, second)

    def cdf(self, r: Array, w: PerRow, eta: PerRow, mu: PerRow) -> Array:
        z = r / np.sqrt(w + eta)
        steepness = np.broadcast_to(np.sqrt(eta / w), z.shape)
        normal = special.ndtr(z)
        cdf = np.minimum(2 * normal, 1.0)
        # Owen's function is slow, and matters only within reach of the noise.
        near = (np.abs(z * steepness) < 7).nonzero()
        cdf[near] = normal[near] + 2 * special.owens_t(z[near], steepness[near])
        return cdf

    def conditional(self, r: Array, w: PerRow, eta: PerRow, mu: PerRow) -> CutNormal:
        scale = np.sqrt(w * eta / (w + eta))
        return CutNormal(-r * scale / w, scale)

    def moments(self, eta: PerRow, mu: PerRow) -> Moments:
        mean = _MEAN * np.sqrt(eta)
        return Moments(mean, eta - mean**2, mean * (2 * mean**2 - eta))
