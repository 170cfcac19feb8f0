"""The closed forms of Rayleigh's law and the gamma of shape 2, against quadrature."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sfmastats.likelihood.laws import LAWS
from sfmastats.likelihood.laws.gamma_two import GammaTwo
from sfmastats.likelihood.laws.scipy_law import ScipyLaw

PAIRS = [
    (LAWS["rayleigh"], stats.rayleigh()),
    (GammaTwo(stats.gamma(2), GammaTwo.IDENTITY), stats.gamma(2)),
]


@pytest.mark.parametrize("noise", [1e-8, 1e-3, 0.3, 20.0, 1e4])
@pytest.mark.parametrize(("law", "frozen"), PAIRS, ids=["rayleigh", "gamma(2)"])
def test_a_closed_form_is_its_integral(law, frozen, noise):
    rng, numerical = np.random.default_rng(0), ScipyLaw(frozen, frozen)
    w, eta = noise * rng.uniform(0.5, 2, 60), rng.uniform(0.5, 2, 60)
    r = np.sqrt(w) * np.linspace(-30, 30, 60) - np.arange(60) % 2 * rng.uniform(
        0, 6, 60
    )
    at = r, w, eta, 0.0
    found, true = law.terms(*at, True), numerical.terms(*at, True)
    assert_allclose(found.value, true.value, atol=1e-8)
    assert_allclose(law.log_density(*at), true.value, atol=1e-8)
    for ours, theirs in zip(found[1:], true[1:], strict=True):
        for key, term in theirs.items():
            unit = np.sqrt(w) ** str(key).count("frontier")
            assert_allclose(ours[key] * unit, term * unit, 1e-6, 1e-6, err_msg=str(key))
    assert_allclose(law.cdf(*at), numerical.cdf(*at), atol=1e-8)
    units = np.arange(60)[::-1]
    given = [each.conditional(*at).for_rows(units, 0.7) for each in (law, numerical)]
    for score in ("mean", "mode", "efficiency"):
        assert_allclose(*(getattr(each, score)() for each in given), rtol=1e-5)
    assert_allclose(*(each.quantile(0.9) for each in given), rtol=1e-6)
