"""What makes a large trimmed fit quick must not change it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sfmastats import SFMA
from sfmastats.likelihood import window
from sfmastats.likelihood.laws import LAWS
from sfmastats.likelihood.quadrature import patches
from sfmastats.solvers.trimming import large


@pytest.mark.parametrize(("name", "shape"), [("weibull", 2.4), ("gamma", 0.6)])
def test_patches_give_each_row_its_own_integral(name, shape, monkeypatch):
    rng, law = np.random.default_rng(0), LAWS[name]
    se = rng.uniform(0.005, 0.03, 1500)
    at = se * rng.uniform(-4, 0, 1500), se**2, 0.05, np.log(shape)
    patches._series.cache_clear()
    found, cdf = law.terms(*at, True), law.cdf(*at)
    assert patches._series.cache_info().misses >= 4
    monkeypatch.setattr(patches, "_FEWEST_ROWS", np.inf)
    at = tuple(each[::-1] if np.ndim(each) else each for each in at)  # not remembered
    true = law.terms(*at, True)
    assert 0 < np.abs(found.value - true.value[::-1]).max() < 1e-8
    assert_allclose(cdf, law.cdf(*at)[::-1], atol=1e-8)
    for key, term in true.second.items():
        assert_allclose(found.second[key], term[::-1], atol=1e-6 * np.abs(term).max())


def test_interpolated_windows_end_at_the_cut():
    rng, law = np.random.default_rng(0), LAWS["half-normal"]
    w = rng.uniform(0.1, 0.3, 3000) ** 2
    for side in (-1, 1):
        ends = window._smooth_end(law, side, w, 1.0, 0.0, -2.0)
        assert_allclose(law.log_density(ends, w, 1.0, 0.0), -2, atol=1e-6)


def test_the_border_and_a_brisk_correction_reach_the_same_fit(monkeypatch):
    rng = np.random.default_rng(0)
    x, se = rng.uniform(size=40_000), rng.uniform(0.1, 0.3, 40_000)
    y = x + se * rng.normal(size=len(x)) - np.abs(rng.normal(size=len(x)))
    y[:800] += 4
    model = SFMA(y, np.c_[np.ones(len(x)), x], se=se)
    plain = model.fit(trim=0.05)
    monkeypatch.setattr(large, "_FEWEST_UNITS", 0)
    quick = model.fit(trim=0.05)
    assert quick.llf == pytest.approx(plain.llf, abs=0.01)
    assert (abs(quick.params - plain.params) < 0.05 * plain.bse).all()
