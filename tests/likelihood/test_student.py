"""Student's t noise, against direct integration and finite differences."""

import numpy as np
import pytest
from scipy import integrate, stats

from sfmastats.likelihood.assemble import log_likelihoods, scores, totals
from sfmastats.likelihood.law import ETA, FRONTIER, GAMMA
from sfmastats.likelihood.laws import LAWS
from sfmastats.likelihood.sample import Sample
from sfmastats.likelihood.student.law import StudentNoise

W, ETA_VALUE = 0.01, 0.25
# The law's own parameter, and inefficiency at ETA_VALUE as scipy has it.
CASES = {
    "half-normal": (0.0, stats.halfnorm(scale=0.5)),
    "exponential": (0.0, stats.expon(scale=0.5)),
    "truncated-normal": (0.4, stats.truncnorm(-0.8, np.inf, 0.4, 0.5)),
    "rayleigh": (0.0, stats.rayleigh(scale=0.5)),
    "gamma": (np.log(0.7), stats.gamma(0.7, scale=0.5)),
    "lognormal": (np.log(0.6), stats.lognorm(0.6, scale=0.5)),
}
RESIDUALS = np.array([-30.0, -2.6, -0.5, 0.05, 1.5])


def against(density, r, function, high=np.inf):
    """Integrate the law's density times a function of v, on fine fixed panels."""
    near = -r + 0.1 * np.sinh(np.linspace(-9, 9, 90))
    edges = np.unique(
        np.r_[np.geomspace(1e-16, 1e3, 250), near[near > 0]].clip(0, high)
    )
    nodes, weights = np.polynomial.legendre.leggauss(12)
    half = np.diff(edges)[:, None] / 2
    v = edges[:-1, None] + half * (1 + nodes)
    return np.sum(half * weights * density.pdf(v) * function(v))


@pytest.mark.grid
@pytest.mark.parametrize("df", [1.0, 3.5, 60.0])
@pytest.mark.parametrize("name", CASES)
def test_density_tails_and_scores_match_direct_integration(name, df):
    (mu, density), noise = CASES[name], stats.t(df, scale=np.sqrt(W))
    law, at = StudentNoise(LAWS[name], df, False), (RESIDUALS, W, ETA_VALUE, mu)
    given, (lower, upper) = law.conditional(*at), law.tails(*at)
    found = [np.exp(law.log_density(*at)), given.mean(), given.efficiency()]
    quantiles = {p: given.quantile(p) for p in (0.025, 0.5, 0.975)}
    modes = given.mode()
    for row, r in enumerate(RESIDUALS):

        def kernel(v, r=r):
            return noise.pdf(r + v)

        total = against(density, r, kernel)
        truth = [
            total,
            against(density, r, lambda v: v * kernel(v)) / total,
            against(density, r, lambda v: np.exp(-v) * kernel(v)) / total,
        ]
        assert [each[row] for each in found] == pytest.approx(truth, 2e-6, 1e-9)
        sides = [
            against(density, r, lambda v, f=f, r=r: f(r + v))
            for f in (noise.cdf, noise.sf)
        ]
        assert [lower[row], upper[row]] == pytest.approx(sides, 1e-4, 0)
        for p, values in quantiles.items():
            assert against(density, r, kernel, values[row]) / total == pytest.approx(
                p, abs=2e-4
            )
        v = np.r_[max(modes[row], 1e-12), np.linspace(1e-3, 40, 4000)]
        heights = density.logpdf(v) + noise.logpdf(r + v)
        assert heights[0] > heights.max() - 1e-6


def test_without_inefficiency_it_is_students_law():
    law, r = StudentNoise(LAWS[None], 2.5, False), np.array([-1e6, -3.0, 0.0, 40.0])
    truth = stats.t(2.5, scale=0.1)
    assert law.log_density(r, W, 0.0, 0.0) == pytest.approx(truth.logpdf(r), abs=1e-7)
    assert law.tails(r, W, 0.0, 0.0)[0] == pytest.approx(truth.cdf(r), 1e-6, 0)
    assert not law.conditional(r, W, 0.0, 0.0).quantile(0.5).any()


def test_the_density_integrates_to_the_distribution_function():
    law, r = StudentNoise(LAWS["half-normal"], 3.0, False), np.linspace(-2, 1, 1201)
    area = integrate.simpson(np.exp(law.log_density(r, W, ETA_VALUE, 0.0)), x=r)
    assert area == pytest.approx(np.ptp(law.cdf(r, W, ETA_VALUE, 0.0)), abs=1e-7)


def test_a_table_gives_what_the_rows_do():
    law = StudentNoise(LAWS["half-normal"], 3.0, True)
    r = np.random.default_rng(0).standard_t(3, 2000) * 0.3 - 0.4
    tabulated = law.terms(r, W, ETA_VALUE, 0.0, True)
    direct = law.terms(r[:100], W, ETA_VALUE, 0.0, True)
    assert tabulated.value[:100] == pytest.approx(direct.value, abs=1e-7)
    for pair, term in direct.second.items():
        assert tabulated.second[pair][:100] == pytest.approx(term, 1e-4, 1e-5)


@pytest.mark.parametrize("windowed", [False, True])
@pytest.mark.parametrize("name", ["half-normal", "truncated-normal", "gamma", None])
def test_derivatives_match_differences(name, windowed):
    rng, law, rows = np.random.default_rng(1), LAWS[name], 6
    x = np.c_[np.ones(rows), rng.normal(size=rows)]
    designs = {FRONTIER: x, **dict.fromkeys(law.order()[1:]), GAMMA: x}
    if ETA in designs:
        designs[ETA] = x
    windows = rng.uniform(0.5, 2, (rows, 2)) if windowed else None
    y, known = rng.standard_t(3, rows), rng.uniform(0, 0.2, rows)
    sample = Sample(y, designs, law, known, -1.0, windows=windows).with_t_noise()
    theta = np.r_[rng.normal(0, 0.3, sample.n_params - 1), np.log(3.0)]
    _, gradient, hessian = totals(sample, theta)
    assert scores(sample, theta).sum(axis=0) == pytest.approx(gradient)
    direction = rng.normal(size=len(theta))
    down, up = (totals(sample, theta + s * direction) for s in (-1e-4, 1e-4))
    assert up.value == pytest.approx(
        log_likelihoods(sample, theta + 1e-4 * direction).sum()
    )
    assert (up.value - down.value) / 2e-4 == pytest.approx(gradient @ direction, 1e-5)
    change = (up.gradient - down.gradient) / 2e-4
    assert change == pytest.approx(hessian @ direction, 1e-4, 1e-4)
