"""Truncated-normal inefficiency (Stevenson, 1980)."""

import numpy as np
from scipy import special

from sfmastats.likelihood.law import ETA, FRONTIER, GAMMA, MODE, MU, Law, Moments, Terms
from sfmastats.likelihood.laws import convolution
from sfmastats.likelihood.laws.convolution import A, B
from sfmastats.likelihood.laws.exponential import Exponential
from sfmastats.likelihood.laws.half_normal import HalfNormal
from sfmastats.likelihood.normal_tail import LOG_2PI, CutNormal, log_mills, tail
from sfmastats.typing import Array, PerRow

# With mu this many deviations above zero, the kernel's constant starts to cancel.
_BARELY_CUT = 4.0
# With mu this many below zero, the closed form of the distribution function cancels.
_MOSTLY_CUT = 3.0
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)


def _cumulants(eta: PerRow, mu: PerRow) -> tuple[Array, Array, Array, Array]:
    law = CutNormal(mu / np.sqrt(eta), np.sqrt(eta))
    return convolution.cumulants(law, tail(law.z))


def _log_constant(eta: PerRow, mu: PerRow) -> Array:
    return 0.5 * np.log(eta) + log_mills(mu / np.sqrt(eta))


def _barely_cut(r: Array, w: PerRow, eta: PerRow, mu: PerRow) -> Terms:
    """Return the usual normal density times a ratio of Phis, in log eta and mu."""
    total = w + eta
    noise_share, eta_share = w / total, eta / total
    mode, mode_rate = mu / np.sqrt(eta), eta**-0.5
    own, data = mode * np.sqrt(noise_share), -r * np.sqrt(eta_share / w)
    given, prior = tail(own + data), tail(mode)
    pull = (r + mu) / total
    square = (r + mu) * pull
    # The derivatives of z = own + data.
    own_rate, data_rate = -(1 + eta_share) / 2, noise_share / 2
    turn = noise_share * eta_share / 2
    z_mu, z_eta = np.sqrt(noise_share / eta), own_rate * own + data_rate * data
    z_eta_eta = (own_rate**2 - turn) * own + (data_rate**2 - turn) * data
    lift, bend = given.hazard, -given.hazard * given.mean
    prior_lift, prior_bend = prior.hazard, -prior.hazard * prior.mean
    prior_turn = prior_lift + mode * prior_bend
    first = {
        ETA: eta_share * (square - 1) / 2 + lift * z_eta + prior_lift * mode / 2,
        MU: lift * z_mu - pull - prior_lift * mode_rate,
    }
    normal_eta_eta = turn * (square - 1) - eta_share**2 * square / 2
    cut_eta_eta = lift * z_eta_eta + bend * z_eta**2 - mode * prior_turn / 4
    cut_eta_mu = z_mu * (lift * own_rate + bend * z_eta) + mode_rate * prior_turn / 2
    second = {
        (ETA, ETA): normal_eta_eta + cut_eta_eta,
        (ETA, MU): eta_share * pull + cut_eta_mu,
        (MU, MU): bend * z_mu**2 - 1 / total - prior_bend / eta,
    }
    normal = -0.5 * (LOG_2PI + np.log(total) + square)
    return Terms(normal + given.log_cdf - prior.log_cdf, first, second)


def _owen_cdf(r: Array, w: Array, eta: Array, mu: Array) -> Array:
    """Return a bivariate normal probability, by Owen (1956), over that of v > 0."""
    total = np.sqrt(w + eta)
    h, k = (np.where(v == 0, 1e-100, v) for v in ((r + mu) / total, mu / np.sqrt(eta)))
    rho, rest = np.sqrt(eta) / total, np.sqrt(w) / total
    both = (special.ndtr(h) + special.ndtr(k) - ((h < 0) != (k < 0))) / 2
    both -= special.owens_t(h, (k / h - rho) / rest)
    both -= special.owens_t(k, (h / k - rho) / rest)
    return both / special.ndtr(k)


class TruncatedNormal(Law):
    """N(mu, eta), given that it is positive."""

    name = "truncated-normal"
    own = MODE
    at_zero_mu = HalfNormal()
    limit = Exponential()

    def log_density(self, r: Array, w: PerRow, eta: PerRow, mu: PerRow) -> Array:
        value = convolution.log_density(r, w, mu / eta, 1 / eta)
        value = value - _log_constant(eta, mu)
        if np.any(high := mu > _BARELY_CUT * np.sqrt(eta)):
            return np.where(high, _barely_cut(r, w, eta, mu).value, value)
        return value

    def terms(self, r: Array, w: PerRow, eta: PerRow, mu: PerRow, noise: bool) -> Terms:
        a, b = mu / eta, 1 / eta
        value, first, second = convolution.terms(r, w, a, b, noise)
        own_first, own_second = convolution.kernel_derivatives(*_cumulants(eta, mu))
        in_a, in_b = (first[key] - own_first[key] for key in (A, B))
        in_aa, in_ab, in_bb = (
            second[pair] - own_second[pair] for pair in ((A, A), (A, B), (B, B))
        )
        # Both a and b fall at rate one in log eta, and a rises at rate b in mu.
        first[ETA] = -(a * in_a + b * in_b)
        first[MU] = b * in_a
        second[ETA, ETA] = a * (a * in_aa + 2 * b * in_ab) + b * b * in_bb - first[ETA]
        second[ETA, MU] = -b * (a * in_aa + b * in_ab + in_a)
        second[MU, MU] = b * b * in_aa
        second[FRONTIER, ETA] = -(a * second[FRONTIER, A] + b * second[FRONTIER, B])
        second[FRONTIER, MU] = b * second[FRONTIER, A]
        if noise:
            second[ETA, GAMMA] = -(a * second[GAMMA, A] + b * second[GAMMA, B])
            second[GAMMA, MU] = b * second[GAMMA, A]
        value = value - _log_constant(eta, mu)
        if np.any(high := mu > _BARELY_CUT * np.sqrt(eta)):
            usual = _barely_cut(r, w, eta, mu)
            value = np.where(high, usual.value, value)
            for key, term in usual.first.items():
                first[key] = np.where(high, term, first[key])
            for pair, term in usual.second.items():
                second[pair] = np.where(high, term, second[pair])
        return Terms(value, first, second)

    def cdf(self, r: Array, w: PerRow, eta: PerRow, mu: PerRow) -> Array:
        r, w, eta, mu = np.broadcast_arrays(r, w, eta, mu)
        cdf, is_far = np.empty(r.shape), mu < -_MOSTLY_CUT * np.sqrt(eta)
        for rows, method in ((~is_far, _owen_cdf), (is_far, self._far_cdf)):
            if rows.any():
                cdf[rows] = method(r[rows], w[rows], eta[rows], mu[rows])
        return cdf

    def _far_cdf(self, r: Array, w: Array, eta: Array, mu: Array) -> Array:
        """Integrate by parts: F = Phi + f E[1 / hazard(v)], with a smooth hazard."""
        law, scale = self.conditional(r, w, eta, mu), np.sqrt(eta)
        start = np.maximum(law.z - 7, 0)
        width = law.z + np.sqrt(np.minimum(law.z, 0) ** 2 + 49) - start
        x = start[:, None] + width[:, None] * (1 + _NODES) / 2
        weights = _WEIGHTS * np.exp(
            -(x - start[:, None]) * ((x + start[:, None]) / 2 - law.z[:, None])
        )
        standard = (law.scale[:, None] * x - mu[:, None]) / scale[:, None]
        mills = special.erfcx(standard / np.sqrt(2)) * np.sqrt(np.pi / 2)
        mean = scale * (weights * mills).sum(axis=1) / weights.sum(axis=1)
        density = np.exp(self.log_density(r, w, eta, mu))
        return special.ndtr(r / np.sqrt(w)) + density * mean

    def cdf_slopes(
        self, r: Array, w: PerRow, eta: PerRow, mu: PerRow, cdf: Array, density: Array
    ) -> tuple[Array, Array]:
        scale = np.sqrt(eta)
        prior, gap = tail(mu / scale), special.ndtr(r / np.sqrt(w)) - cdf
        at_zero = prior.hazard / scale  # the density of v there
        slope = density + at_zero * gap
        in_mu = (self.conditional(r, w, eta, mu).mean() - scale * prior.mean) / eta
        return slope, density * in_mu - at_zero * (prior.mean / scale * gap + slope)

    def conditional(self, r: Array, w: PerRow, eta: PerRow, mu: PerRow) -> CutNormal:
        return convolution.conditional(r, w, mu / eta, 1 / eta)

    def moments(self, eta: PerRow, mu: PerRow) -> Moments:
        shape = np.broadcast(eta, mu).shape
        return Moments(*(k.reshape(shape) for k in _cumulants(eta, mu)[:3]))

    def mean_slopes(self, eta: PerRow, mu: PerRow) -> dict[str, PerRow]:
        mean, variance, third = self.moments(eta, mu)
        in_eta = (third / 2 + (mean - mu) * variance) / eta
        return {ETA: in_eta, MU: variance / eta}
