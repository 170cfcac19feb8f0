from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from sfmastats.likelihood.assemble import log_likelihoods, scores, totals
from sfmastats.likelihood.law import DECAY, ETA, FRONTIER, GAMMA, Law
from sfmastats.likelihood.laws import LAWS
from sfmastats.likelihood.sample import Sample
from sfmastats.likelihood.structures.shared_inefficiency import SharedInefficiency
from sfmastats.likelihood.window import find_windows, windowed_terms
from tests.likelihood.test_assemble import draw, jacobian
from tests.models.samples import LAWS as CLOSED_FORMS
from tests.models.samples import law_of_inefficiency


@pytest.mark.parametrize("w", [1e-4, 0.1, 30.0])
@pytest.mark.parametrize(
    ("name", "mu"),
    [(name, 0.0) for name in CLOSED_FORMS]
    + [("truncated-normal", mu) for mu in (-30.0, -2.2, -2.0, 0.6, 5.0)],
)
def test_the_distribution_function_matches_integration(name, mu, w):
    law, v = LAWS[name], law_of_inefficiency(name, 0.5, mu)
    r = np.array([-3, -1, 0, 0.5, 2]) * np.sqrt(w + v.var()) - v.mean()
    r = np.append(r, [0.0, -mu])
    top = v.isf(1e-14)
    edges = np.unique(np.clip([0, top, *-r, *(0.1 - r), *(-0.1 - r)], 0, top))
    expected = sum(
        integrate.fixed_quad(
            lambda x: v.pdf(x) * stats.norm.cdf((r[:, None] + x) / w**0.5), a, b, n=80
        )[0]
        for a, b in pairwise(edges)
    )
    assert_allclose(law.cdf(r, w, 0.5, mu), expected, atol=1e-9)
    assert_allclose(Law.cdf(law, r, w, 0.5, mu), expected, atol=1e-6)


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.parametrize("depth", [1e-6, 2.0, 40.0])
def test_a_window_ends_where_the_density_meets_the_cut(name, depth):
    law, rng = LAWS[name], np.random.default_rng(0)
    w, mu = 10 ** rng.uniform(-8, 1, 50), 0.8
    r = np.sqrt(w) * rng.normal(size=50) - rng.uniform(0, 1, 50) * (name is not None)
    cut = law.log_density(r, w, 0.5, mu) - depth
    windows = find_windows(law, r, w, 0.5, mu, cut, np.ones(50))
    for end in (r - windows[:, 0], r + windows[:, 1]):
        assert_allclose(law.log_density(end, w, 0.5, mu), cut, atol=1e-3)
    inside = law.log_density(r + (windows[:, 1] - windows[:, 0]) / 2, w, 0.5, mu)
    assert (inside > cut).all()


@pytest.mark.parametrize("name", LAWS)
def test_the_score_has_mean_zero_in_any_window(name):
    nodes, weights = np.polynomial.legendre.leggauss(60)
    r = nodes - 0.8
    windows = np.column_stack([r + 1.8, 0.2 - r])
    value, first, _ = windowed_terms(LAWS[name], r, 0.1, 0.5, 0.8, True, windows)
    assert_allclose(np.exp(value) @ weights, 1)
    for key in ("frontier", "gamma", *LAWS[name].parameters):
        assert abs((np.exp(value) * first[key]) @ weights) < 1e-7


@pytest.mark.grid
@pytest.mark.parametrize(("name", "sign"), [("half-normal", 1), ("exponential", -1)])
def test_the_scores_of_kept_entities_have_mean_zero_at_the_truth(name, sign):
    rng = np.random.default_rng(0)
    structure = SharedInefficiency(rng.integers(1, 7, 200_000))
    rows = structure.sizes.sum()
    x, periods = rng.normal(size=(rows, 1)) + 1, rng.integers(0, 6, (rows, 1))
    known = rng.uniform(0, 0.3, rows) ** 2
    shortfall = law_of_inefficiency(name, 0.25, 0).rvs(200_000, random_state=rng)
    error = rng.normal(0, np.sqrt(known + 0.02))
    error -= structure.for_rows(shortfall) * np.exp(0.1 * periods[:, 0])
    designs = {FRONTIER: x, ETA: None, GAMMA: None, DECAY: periods * 1.0}
    y = x[:, 0] + sign * error
    sample = Sample(y, designs, LAWS[name], known, sign, structure=structure)
    theta = np.array([1, np.log(0.25), np.log(0.02), 0.1])
    fits = log_likelihoods(sample, theta) / structure.sizes
    cut = np.quantile(fits, 0.15)
    windows = structure.windows(sample, sample.predictors(theta), cut, fits > cut)

    def t_values(sample):
        return stats.ttest_1samp(scores(sample, theta)[fits > cut], 0).statistic

    assert (abs(t_values(replace(sample, windows=windows))) < 3.5).all()
    assert (abs(t_values(sample)) > 3.5)[1:3].all()


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.parametrize("panel", [False, True])
@pytest.mark.parametrize("formulas", [False, True])
def test_derivatives_in_windows_match_finite_differences(name, panel, formulas):
    sample, theta = draw(name, panel, formulas)
    fits = log_likelihoods(sample, theta) / sample.structure.sizes
    cut = np.sort(fits)[1]
    windows = sample.structure.windows(
        sample, sample.predictors(theta), cut, fits > cut
    )
    sample, theta = replace(sample, windows=windows), theta + 0.05
    value, gradient, hessian = totals(sample, theta)
    by_unit = jacobian(lambda t: log_likelihoods(sample, t), theta)
    assert_allclose(value, log_likelihoods(sample, theta) @ sample.weights)
    assert_allclose(scores(sample, theta), by_unit, rtol=1e-5, atol=1e-6)
    numerical = jacobian(lambda t: totals(sample, t).gradient, theta)
    assert_allclose(hessian, numerical, rtol=1e-5, atol=1e-5)
    assert_allclose(gradient, sample.weights @ by_unit, rtol=1e-5, atol=1e-5)
