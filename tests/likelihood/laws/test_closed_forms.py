import itertools

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from sfmastats.likelihood.law import ETA, FRONTIER, GAMMA, MU
from sfmastats.likelihood.laws import LAWS
from sfmastats.likelihood.normal_tail import CutNormal

CASES = [
    ("half-normal", 0.0),
    ("exponential", 0.0),
    ("truncated-normal", 0.8),
    ("truncated-normal", -2.0),
]


def scipy_law(name, eta, mu):
    sd = np.sqrt(eta)
    if name == "exponential":
        return stats.expon(scale=sd)
    return stats.truncnorm(-mu / sd, np.inf, mu, sd)


def exact_log_density(name, r, log_eta, log_w, mu):
    eta, w = mpmath.exp(log_eta), mpmath.exp(log_w)
    if name == "exponential":
        mean = mpmath.sqrt(eta)
        z = -(r + w / mean) / mpmath.sqrt(w)
        return mpmath.log(mpmath.ncdf(z) / mean) + r / mean + w / (2 * eta)
    z = (mu * w - r * eta) / mpmath.sqrt(w * eta * (w + eta))
    ratio = mpmath.ncdf(z) / mpmath.ncdf(mu / mpmath.sqrt(eta))
    return mpmath.log(ratio * mpmath.npdf(r, -mu, mpmath.sqrt(w + eta)))


@pytest.mark.parametrize(("name", "mu"), CASES)
@pytest.mark.parametrize("r", [-2.5, -0.3, 1.1])
def test_density_and_conditional_law_match_integration(name, mu, r):
    eta, w = 0.7, 0.2
    prior = scipy_law(name, eta, mu)
    v = np.linspace(0, 12, 40001)
    joint = prior.pdf(v) * stats.norm.pdf(r + v, scale=np.sqrt(w))
    density = integrate.simpson(joint, x=v)
    law, row = LAWS[name], np.array([r])
    assert_allclose(law.log_density(row, w, eta, mu), np.log(density), atol=1e-10)
    given = law.conditional(row, w, eta, mu)
    for ours, values in [(given.mean(), v), (given.efficiency(), np.exp(-v))]:
        assert_allclose(ours, integrate.simpson(joint * values, x=v) / density, 1e-9)
    assert_allclose(given.mode(), v[joint.argmax()], atol=3e-4)
    cdf = integrate.cumulative_simpson(joint, x=v, initial=0) / density
    assert_allclose(np.interp(given.quantile(0.9), v, cdf), 0.9, atol=1e-6)


@pytest.mark.parametrize(("name", "mu"), CASES)
def test_moments_and_their_slopes(name, mu):
    law, eta, step = LAWS[name], 0.7, 1e-5
    mean, variance, skew = scipy_law(name, eta, mu).stats("mvs")
    assert_allclose(law.moments(eta, mu), [mean, variance, skew * variance**1.5])
    moves = {ETA: (np.exp(step), 0.0), MU: (1.0, step)}
    for key, slope in law.mean_slopes(eta, mu).items():
        factor, shift = moves[key]
        up = scipy_law(name, eta * factor, mu + shift).mean()
        down = scipy_law(name, eta / factor, mu - shift).mean()
        assert_allclose(slope, (up - down) / (2 * step), rtol=1e-7)


@pytest.mark.parametrize(
    ("name", "mu"), [*CASES, *(("truncated-normal", mu) for mu in (-300.0, 3.0, 1e5))]
)
@pytest.mark.parametrize("standard_errors", [-1000, -100, -9, 0.5, 7.9, 8.5, 100, 1000])
@pytest.mark.parametrize("w", [1e-4, 2.0])
def test_derivatives_match_mpmath_in_both_tails(name, mu, standard_errors, w):
    law, eta, r = LAWS[name], 0.5, standard_errors * np.sqrt(w)
    r -= mu * (mu > 100)
    terms = law.terms(np.array([r]), w, eta, mu, noise=True)
    assert_allclose(law.log_density(np.array([r]), w, eta, mu), terms.value, 1e-13)
    keys = [FRONTIER, ETA, GAMMA, MU][: 2 + len(law.parameters)]

    def exact(*wanted):
        orders = [wanted.count(key) for key in (FRONTIER, ETA, GAMMA, MU)]
        with mpmath.workdps(40):
            at = [mpmath.mpf(r), mpmath.log(eta), mpmath.log(w), mpmath.mpf(mu)]
            return float(
                mpmath.diff(lambda *a: exact_log_density(name, *a), at, orders)
            )

    assert_allclose(terms.value, exact(), rtol=1e-12)
    for key in keys:
        assert_allclose(terms.first[key], exact(key), rtol=1e-8, atol=1e-11)
    for pair in itertools.combinations_with_replacement(keys, 2):
        assert_allclose(terms.second[pair], exact(*pair), rtol=1e-7, atol=1e-10)


@pytest.mark.parametrize("z", [-1e6, -2e4, -300.0, 0.0, 300.0])
def test_conditional_summaries_far_in_the_tails(z):
    law = CutNormal(np.array([z]), 0.1)
    with mpmath.workdps(50):
        at, scale = mpmath.mpf(z), mpmath.mpf(0.1)
        mean = scale * (at + mpmath.npdf(at) / mpmath.ncdf(at))
        ratio = mpmath.ncdf(at - scale) / mpmath.ncdf(at)
        efficiency = mpmath.exp(scale**2 / 2 - scale * at) * ratio
        above = mpmath.ncdf(at - law.quantile(0.9)[0] / scale) / mpmath.ncdf(at)
    assert_allclose(law.mean(), float(mean), rtol=1e-12)
    assert_allclose(law.efficiency(), float(efficiency), rtol=1e-12)
    assert_allclose(float(above), 0.1, rtol=1e-7)


@pytest.mark.parametrize(("name", "mu"), CASES)
@pytest.mark.parametrize("w", [1e-6, 0.05, 4.0])
def test_tail_probabilities_match_integration(name, mu, w):
    eta, sd = 0.5, np.sqrt(w)
    prior = scipy_law(name, eta, mu)
    r = np.array([-6.0, -0.7, -0.01, 0.0, 3 * sd, 10 * sd])
    lower, upper = LAWS[name].tails(r, w, eta, mu)
    for row, below, above in zip(r, lower, upper, strict=True):
        noise = np.linspace(max(row, -14 * sd), max(row, 0) + 14 * sd, 8001)
        density = stats.norm.pdf(noise, scale=sd)
        exact = integrate.simpson(density * prior.cdf(noise - row), x=noise)
        assert_allclose(above, exact, rtol=1e-6)
        exact = integrate.simpson(density * prior.sf(noise - row), x=noise)
        assert_allclose(below, exact + stats.norm.cdf(row / sd), rtol=1e-6)
