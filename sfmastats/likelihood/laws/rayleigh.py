"""Rayleigh inefficiency, which is the half-normal weighted by v."""

import numpy as np
from scipy import special

from sfmastats.likelihood.law import ETA, FRONTIER, GAMMA, Moments, Terms
from sfmastats.likelihood.laws.half_normal import HalfNormal
from sfmastats.likelihood.laws.size_biased import SizeBiased
from sfmastats.likelihood.normal_tail import Tail, tail
from sfmastats.likelihood.quadrature.law import central_moments
from sfmastats.typing import Array, PerRow

_MEAN = float(np.sqrt(np.pi / 2))


def _value(square: Array, w: PerRow, total: PerRow, cut: Tail) -> Array:
    return cut.log_cdf + np.log(cut.mean * (np.sqrt(w) / total)) - 0.5 * square


class Rayleigh(SizeBiased):
    """scipy's ``rayleigh()``, whose mode is the square root of eta."""

    name = "rayleigh"
    plain = HalfNormal()

    def log_density(self, r: Array, w: PerRow, eta: PerRow, mu: PerRow) -> Array:
        total = w + eta
        return _value(r * r / total, w, total, tail(r * -np.sqrt(eta / (w * total))))

    def terms(self, r: Array, w: PerRow, eta: PerRow, mu: PerRow, noise: bool) -> Terms:
        total = w + eta
        noise_share, eta_share = w / total, eta / total
        steepness = np.sqrt(eta_share / w)
        z, pull = r * -steepness, r / total
        cut, square = tail(z), r * pull
        # Two derivatives in z of log(Phi(z) m(z)), where m is the cut normal's mean.
        slope = 1 / cut.mean
        bend = -cut.variance * slope * slope
        lift, lift_slope = z * slope, slope + z * bend
        grow, turn = 0.5 * noise_share, z * lift_slope  # z grows so in log eta
        excess = 0.5 * square - 1
        mixed = noise_share * eta_share * (excess - 0.5 * lift)
        first = {
            FRONTIER: -steepness * slope - pull,
            ETA: eta_share * excess + grow * lift,
        }
        second = {
            (FRONTIER, FRONTIER): (eta_share / w) * bend - 1 / total,
            (FRONTIER, ETA): eta_share * pull - (steepness * grow) * lift_slope,
            (ETA, ETA): mixed - 0.5 * eta_share**2 * square + grow * grow * turn,
        }
        if noise:
            shrink = 0.5 + grow  # z falls at this rate in log w
            first[GAMMA] = 0.5 + noise_share * excess - shrink * lift
            second[FRONTIER, GAMMA] = (
                noise_share * pull + (steepness * shrink) * lift_slope
            )
            second[ETA, GAMMA] = -mixed - grow * (eta_share * square + shrink * turn)
            second[GAMMA, GAMMA] = (
                mixed - grow * noise_share * square + shrink**2 * turn
            )
        return Terms(_value(square, w, total, cut), first, second)

    def cdf(self, r: Array, w: PerRow, eta: PerRow, mu: PerRow) -> Array:
        # By parts: P(v > t) is the half-normal's density, times this law's mean.
        plain = np.exp(self.plain.log_density(r, w, eta, mu))
        return np.minimum(
            special.ndtr(r / np.sqrt(w)) + _MEAN * np.sqrt(eta) * plain, 1
        )

    def log_density_of_log(self, u: Array, shape: float) -> Array:
        return 2 * u - 0.5 * np.exp(2 * u)

    def peak(self, shape: float) -> tuple[float, float]:
        return np.log(2) / 2, 0.5

    def unit_moments(self, shape: float) -> Moments:
        return central_moments(_MEAN, 2.0, 3 * _MEAN)
