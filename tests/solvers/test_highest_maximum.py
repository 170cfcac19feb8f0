"""A fit is never below a brute-force search of its variances, unless it warns."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from sfmastats import SFMA, PanelSFMA
from sfmastats.exceptions import ConvergenceWarning

# The seeds that are listed beside these draws have a second or a faint peak.
DRAWS = 12
VARIANCES = np.geomspace(1e-5, 30, 22)


def quiet_fit(model, **options):
    """Return the fit, or None if it says that it found no maximum."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = model.fit(**options)
    warned = any(issubclass(w.category, ConvergenceWarning) for w in caught)
    assert warned != fit.converged
    return None if warned else fit


def uneven_rows(seed):
    """Return a few rows whose errors differ widely, and need not be honest."""
    rng = np.random.default_rng(seed)
    count = rng.integers(4, 13) if seed % 5 else 60
    se = np.exp(rng.uniform(-4, 0.5, count))
    scatter = rng.choice([0, 0.1, 0.5]) + se * rng.choice([1, 3])
    return scatter * rng.normal(size=count), se


def meta_profile(y, se, reml):
    w = 1 / (se**2 + np.r_[0, np.geomspace(1e-6, 100, 600)][:, None])
    mean = (w @ y / w.sum(axis=1))[:, None]
    values = stats.norm.logpdf(y, mean, w**-0.5).sum(axis=1)
    return values + reml * 0.5 * np.log(2 * np.pi * len(y) / w.sum(axis=1))


def log_density(law, r, w, eta):
    if law == "exponential":
        s = np.sqrt(eta)
        z = -r / np.sqrt(w) - np.sqrt(w) / s
        return r / s + w / (2 * eta) + special.log_ndtr(z) - np.log(s)
    z = -r * np.sqrt(eta / (w * (w + eta)))
    return special.log_ndtr(z) - (r**2 / (w + eta) + np.log((w + eta) * np.pi / 2)) / 2


def frontier_search(law, y, se, gammas):
    levels = np.r_[np.linspace(y.min(), y.max(), 15), y[np.argsort(se)[:5]]]
    r = y - np.r_[levels, levels + se.min() + 1e-3][:, None, None, None]
    w = se**2 + gammas[:, None]
    return log_density(law, r, w, VARIANCES[:, None, None]).sum(axis=-1).max()


def test_a_meta_analysis_with_two_peaks_takes_the_higher():
    y, se = [-0.45, 0.42, -0.23, -1.17], [0.38, 0.05, 1.16, 0.57]
    fit = SFMA(y, se=se, inefficiency=None).fit()
    assert_allclose(fit.params, [-0.193, 0.261], atol=5e-4)


def test_reml_takes_two_studies():
    fit = SFMA([0.3, 0.9], se=[0.1, 0.2], inefficiency=None).fit(reml=True)
    assert_allclose(fit.params, [0.575, 0.155], atol=1e-6)
    assert_allclose(fit.heterogeneity().Q, 0.6**2 / 0.05)
    assert "REML" in str(fit.summary())


@pytest.mark.grid
@pytest.mark.parametrize("reml", [False, True])
def test_meta_analyses(reml):
    for seed in [*range(4 * DRAWS), 132, 145, 253, 269]:
        y, se = uneven_rows(seed)
        fit = SFMA(y, se=se, inefficiency=None).fit(reml=reml)
        assert fit.converged
        assert fit.llf > meta_profile(y, se, reml).max() - 1e-6, seed


@pytest.mark.grid
@pytest.mark.parametrize("law", ["half-normal", "exponential", "truncated-normal"])
@pytest.mark.parametrize("noise", ["se", "both", "gamma"])
def test_frontiers(law, noise):
    for seed in [*range(DRAWS // (3 if law == "truncated-normal" else 1)), 71]:
        y, se = uneven_rows(seed)
        if len(y) < 5:
            continue
        options = {"se": se, "random_effect": noise == "both"}
        if noise == "gamma":
            se, options = 0 * se, {}
        gammas = np.zeros(1) if noise == "se" else VARIANCES[::2]
        if fit := quiet_fit(SFMA(y, inefficiency=law, **options)):
            assert fit.llf > frontier_search(law, y, se, gammas) - 1e-6, seed


def panel_search(y, decays):
    """Integrate an entity's half-normal inefficiency out, on a grid."""
    best, periods = -np.inf, y.shape[1]
    r = y - (y.mean() + np.linspace(-0.05, 0.3, 15))[:, None, None]
    gamma = y.var() * np.geomspace(0.6, 1.05, 9)[:, None, None]
    eta = np.geomspace(1e-3, 0.4, 12)[:, None, None, None]
    for decay in decays:
        d = np.exp(decay * np.arange(periods)[::-1])
        d /= d.max()
        pooled, w = r @ d / (d @ d), gamma / (d @ d)
        within = ((r**2).sum(axis=-1) - pooled**2 * (d @ d)) / gamma
        rest = np.log(2 * np.pi * w) - periods * np.log(2 * np.pi * gamma) - within
        values = log_density("half-normal", pooled, w, eta) + rest / 2
        best = max(best, values.sum(axis=-1).max())
    return best


@pytest.mark.grid
@pytest.mark.parametrize("decay", [False, True])
def test_panels_with_weak_inefficiency(decay):
    decays = np.sinh(np.linspace(-2.4, 2.4, 17)) if decay else [0.0]
    entity, time = np.divmod(np.arange(200), 8)
    for seed in [*range(DRAWS // 2), 53, 61, 96]:
        rng = np.random.default_rng(seed)
        y = rng.normal(0, 0.25, (25, 8)) - np.abs(rng.normal(0, 0.15, (25, 1)))
        model = PanelSFMA(pd.Series(y.ravel()), None, entity, time, decay=decay)
        if fit := quiet_fit(model):
            assert fit.llf > panel_search(y, decays) - 1e-6, seed
