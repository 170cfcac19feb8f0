import numpy as np
import pytest
from scipy import stats

from sfmastats.exceptions import InputError
from sfmastats.stoned.cnls import fit_cnls
from sfmastats.stoned.decomposition import decompose

both_methods = pytest.mark.parametrize("method", ["moments", "qle"])


def draw(rows, noise=0.4):
    rng = np.random.default_rng(0)
    error = rng.normal(0, noise, rows) - np.abs(rng.normal(0, 1, rows))
    return error - error.mean()


def law(eta, gamma):
    return stats.skewnorm(-np.sqrt(eta / gamma), scale=np.sqrt(eta + gamma))


def test_moments_match_the_skew_normal_law():
    resid = draw(500)
    found = decompose(resid)
    mean, variance, skewness = law(found.eta, found.gamma).stats("mvs")
    assert found.mean_inefficiency == pytest.approx(-mean)
    assert variance == pytest.approx(resid.var())
    assert skewness == pytest.approx(stats.skew(resid))
    assert found.skewness == pytest.approx(skewness)
    assert not (found.wrong_skew or found.excess_skew or found.perfect_fit)


@pytest.mark.parametrize("noise", [0, 0.1, 0.6])
def test_quasi_likelihood_is_the_highest_on_a_fine_grid(noise):
    resid = draw(300, noise)

    def loglike(ratio):
        unit = stats.skewnorm(-ratio)
        scale = resid.std() / unit.std()
        shifted = resid[:, None] + scale * unit.mean()
        return stats.skewnorm.logpdf(shifted, -ratio, scale=scale).sum(axis=0)

    found = decompose(resid, method="qle")
    shifted = resid - found.mean_inefficiency
    best = law(found.eta, found.gamma).logpdf(shifted).sum()
    assert best == pytest.approx(loglike(np.sqrt([found.eta / found.gamma]))[0])
    assert best >= loglike(np.geomspace(0.01, 1e4, 1000)).max() - 1e-9


@both_methods
def test_both_stages_recover_the_truth(method):
    rng = np.random.default_rng(1)
    x = rng.uniform(1, 10, 50_000)
    y = 3 * np.log(x) + rng.normal(0, 0.4, x.size) - np.abs(rng.normal(0, 1, x.size))
    curve = fit_cnls(x, y)
    found = decompose(curve.resid, method=method)
    assert found.eta == pytest.approx(1, abs=0.05)
    assert found.gamma == pytest.approx(0.16, abs=0.02)
    assert np.abs(curve.fitted + found.mean_inefficiency - 3 * np.log(x)).mean() < 0.03


@both_methods
@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_cost_mirrors_production_in_any_units(method, unit):
    resid = draw(200)
    production = decompose(resid, method=method)
    cost = decompose(-unit * resid, method=method, cost=True)
    assert cost.eta / unit**2 == pytest.approx(production.eta)
    assert cost.gamma / unit**2 == pytest.approx(production.gamma)


@both_methods
@pytest.mark.parametrize("resid", [-draw(200), np.linspace(-0.3, 0.3, 11)])
def test_wrong_or_no_skew_gives_no_inefficiency(method, resid):
    found = decompose(resid, method=method)
    assert found.wrong_skew
    assert found.eta == found.mean_inefficiency == 0
    assert found.gamma == pytest.approx(resid.var())


def test_too_strong_a_skew_gives_no_noise():
    resid = -np.random.default_rng(0).exponential(size=500)
    found = decompose(resid)
    assert found.excess_skew
    assert found.gamma == 0
    assert stats.halfnorm(scale=np.sqrt(found.eta)).var() == pytest.approx(resid.var())
    assert decompose(resid, method="qle").gamma > 0


@both_methods
def test_a_perfect_fit(method):
    x = np.arange(1.0, 30)
    found = decompose(fit_cnls(x, np.sqrt(x)).resid, method=method)
    assert found.perfect_fit
    assert found.eta == found.gamma == found.mean_inefficiency == 0
    assert not (found.wrong_skew or found.excess_skew)


def test_bad_input_is_refused():
    with pytest.raises(InputError, match="moments"):
        decompose(draw(10), method="moment")
    with pytest.raises(InputError, match="finite"):
        decompose(np.array([1, np.nan]))
