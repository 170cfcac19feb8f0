"""Penalised splines in the formulas of the variances and of mu."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from sfmastats import SFMA, PanelSFMA, compare_fits, load

TERM = "bs_shape(z, penalty='auto')"
pytestmark = pytest.mark.filterwarnings("ignore::sfmastats.exceptions.BoundaryWarning")


def wave(z):
    return -1.4 + 1.5 * np.sin(2 * np.pi * z)


def sample(rows=600, log_eta=wave, log_gamma=lambda z: -4.0):
    rng = np.random.default_rng(0)
    x, z = rng.uniform(size=(2, rows))
    noise, shortfall = rng.normal(size=(2, rows))
    y = 1 + x + np.exp(log_gamma(z) / 2) * noise
    y -= np.exp(log_eta(z) / 2) * np.abs(shortfall)
    return pd.DataFrame({"x": x, "z": z, "y": y, "firm": np.arange(rows) // 5})


def fit(data, how=None, formula="y ~ x", **options):
    model = SFMA.from_formula(formula, data, **{"eta_formula": TERM, **options})
    results = model.fit(**(how or {}))
    assert results.converged
    return results


def curve(results, key="eta"):
    coefficients = results.params.filter(like=f"{key}:")
    return results.inputs.matrices[key] @ coefficients.to_numpy()


@pytest.fixture(scope="module")
def plain():
    return fit(sample())


def test_each_variance_gets_the_smoothness_that_it_needs():
    data = sample(3000, lambda z: -1.0 - z, lambda z: wave(z) - 2.5)
    results = fit(data, gamma_formula=TERM)
    assert list(results.edf.index) == [f"log_eta:{TERM}", f"log_gamma:{TERM}"]
    assert results.edf.iloc[0] < 3 and 4 < results.edf.iloc[1] < 9
    assert np.std(curve(results) + data["z"]) < 0.1
    assert np.std(curve(results, "gamma") - wave(data["z"])) < 0.25


def test_a_given_weight_maximises_the_penalised_likelihood():
    results = fit(sample(), eta_formula="bs_shape(z, df=6, penalty=0.3)")
    model = results.model
    rows = model.specification.penalties[0].rows

    def loss(values):
        params = np.r_[values[:-1], np.exp(values[-1])]
        return 0.3 * np.sum((rows @ params[2:-1]) ** 2) / 2 - model.loglike(params)

    best = optimize.minimize(loss, np.r_[1, 1, -1.4, np.zeros(6), -4]).x
    assert_allclose(results.params.iloc[:-1], best[:-1], atol=2e-3)
    assert_allclose(results.llf, model.loglike(results.params))


@pytest.mark.parametrize(
    ("penalised", "same"),
    [
        ("bs_shape(z, penalty=1e12)", "z"),
        ("bs_shape(z, df=5, penalty=0)", "bs_shape(z, df=5)"),
    ],
)
def test_the_extreme_weights_give_a_line_and_a_free_spline(penalised, same):
    one, other = (fit(sample(), eta_formula=each) for each in (penalised, same))
    assert_allclose([one.llf, one.aic], [other.llf, other.aic], atol=0.05)
    assert_allclose(one.bse["x"], other.bse["x"], rtol=0.02)


def test_units_sign_and_weights_change_nothing(plain):
    data = sample()
    moved = fit(data.assign(y=-1e3 * data["y"], z=7 * data["z"] + 100), cost=True)
    assert_allclose(moved.edf, plain.edf, atol=1e-3)
    assert_allclose(curve(moved) - np.log(1e6), curve(plain), atol=1e-3)
    data["w"] = 1 + data.index % 3
    weighted, repeated = (
        fit(data, weights="w"),
        fit(data.loc[data.index.repeat(data["w"])]),
    )
    assert_allclose(weighted.params, repeated.params, atol=2e-3)


def test_the_chosen_weight_can_be_given(plain):
    again = fit(sample(), eta_formula=f"bs_shape(z, penalty={plain.penalties.iloc[0]})")
    assert_allclose(again.params.to_numpy(), plain.params, atol=1e-4)


def test_a_shape_holds():
    data = sample().sort_values("z")
    results = fit(data, eta_formula="bs_shape(z, decr, penalty='auto')")
    assert np.diff(curve(results)).max() < 1e-8 and np.ptp(curve(results)) > 1.5


@pytest.mark.parametrize(
    ("options", "how"),
    [
        ({"formula": "y ~ bs_shape(x, incr, penalty='auto')"}, {}),
        ({"se": 0.135}, {"trim": 0.05}),
        ({}, {"trim": "auto"}),
        ({}, {"method": "block"}),
        ({"eta_formula": "te_shape(x, z, df=5)"}, {}),
        ({}, {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}),
        ({}, {"cov_type": "bootstrap", "cov_kwds": {"reps": 10, "progress": False}}),
    ],
    ids=str,
)
def test_it_joins_the_other_options_and_is_saved(options, how, plain, tmp_path):
    results = fit(sample(), how, **options)
    assert np.std(curve(results) - curve(plain)) < 0.45
    assert np.isfinite(results.bse).all()
    results.save(tmp_path / "fit")
    loaded = load(tmp_path / "fit")
    assert loaded.edf.equals(results.edf) and loaded.aic == results.aic


@pytest.mark.parametrize(
    "effects",
    [
        None,
        *(pytest.param(each, marks=pytest.mark.slow) for each in ("random", "fixed")),
    ],
)
def test_panels_take_it(effects):
    rng, data = np.random.default_rng(1), sample()
    if effects is None:
        z, shortfall = rng.uniform(size=120), np.abs(rng.normal(size=120))
        data["z"] = z[data["firm"]]
        data["y"] = 1 + data["x"] + rng.normal(0, 0.1, 600)
        data["y"] -= (np.exp(wave(z) / 2) * shortfall)[data["firm"]]
    else:
        data["y"] += rng.normal(0, 0.3, 120)[data["firm"]]
    options = {"entity": "firm", "effects": effects, "eta_formula": TERM}
    results = PanelSFMA.from_formula("y ~ x", data, **options).fit()
    assert results.converged and 3 < results.edf.iloc[0] < 8
    assert np.std(curve(results) - wave(data["z"])) < 0.5


def test_tables_and_tests_count_the_edf(plain):
    edf = plain.edf.iloc[0]
    assert_allclose(plain.aic, 2 * (4 + edf) - 2 * plain.llf)
    assert plain.lr_test().df == 1 + np.ceil(edf)
    for text in (str(plain.summary()), str(compare_fits([plain]))):
        assert "log_eta:bs_shape(z)" in text and "[3]" not in text
