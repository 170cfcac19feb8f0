"""Knapp and Hartung's errors reach every interval, and are exact for least squares."""

import io

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

from sfmastats import SFMA, PanelSFMA, datasets, load
from sfmastats.exceptions import InputError

BCG = datasets.bcg.load_pandas().data.assign(w=lambda d: d["trial"] % 3)
KNHA, META = {"cov_type": "knapp-hartung"}, {"se": "np.sqrt(vi)", "inefficiency": None}


def meta(formula="yi ~ ablat", data=BCG, **options):
    return SFMA.from_formula(formula, data, **{**META, **options})


def test_equal_effects_are_weighted_least_squares():
    res = meta("yi ~ ablat + alloc", random_effect=False).fit(**KNHA)
    wls = smf.wls("yi ~ ablat + alloc", BCG, weights=1 / BCG["vi"]).fit()
    assert_allclose(res.conf_int(), wls.conf_int())
    assert_allclose(
        res.t_test("ablat = 0.01").pvalue, wls.t_test("ablat = 0.01").pvalue
    )
    terms = [fit.wald_test_terms(scalar=True).table.astype(float) for fit in (res, wls)]
    assert_allclose(*terms)
    assert_allclose(res.get_prediction().conf_int(), wls.get_prediction().conf_int())
    assert "P>|t|" in str(res.summary())


def test_draws_and_simultaneous_bands_follow_t():
    res = meta(data=BCG[:6]).fit(reml=True, **KNHA)
    new = {"ablat": np.linspace(-200, 200, 200)}
    prediction = res.get_prediction(new)
    draws = res.draws({"ablat": [-200]}, size=20_000).iloc[0]
    inside = draws.between(*prediction.conf_int()[0]).mean()
    assert inside == pytest.approx(0.95, abs=0.005)
    half = np.ptp(prediction.conf_int(simultaneous=True), axis=1) / 2
    scheffe = np.sqrt(2 * stats.f.isf(0.05, 2, 4))
    assert scheffe < (half / prediction.se_mean)[0] < 1.15 * scheffe


def test_weights_are_repeated_rows_and_a_saved_fit_keeps_its_df():
    res = meta(weights="w").fit(reml=True, **KNHA)
    repeated = meta(data=BCG.loc[BCG.index.repeat(BCG["w"])]).fit(reml=True, **KNHA)
    assert_allclose(res.egger_test().pvalue, repeated.egger_test().pvalue, 1e-6)
    res.save(file := io.BytesIO(), remove_data=True)
    file.seek(0)
    assert_allclose(load(file).conf_int(), repeated.conf_int(), 1e-6)


def test_three_levels_and_fixed_effects_are_generalised_least_squares():
    data = BCG.assign(g=BCG["ablat"] // 15)
    options = {"entity": "g", **META}
    res = PanelSFMA.from_formula("yi ~ year", data, effects="random", **options)
    res = res.fit(reml=True, **KNHA)
    assert res.params["gamma_entity"] > 0
    same = np.equal.outer(data["g"].to_numpy(), data["g"].to_numpy())
    sigma = np.diag(data["vi"] + res.gamma) + res.params["gamma_entity"] * same
    expected = smf.gls("yi ~ year", data, sigma=sigma).fit()
    assert_allclose(res.conf_int()[:2], expected.conf_int(), 1e-6)
    res = PanelSFMA.from_formula("yi ~ year", data, effects="fixed", **options)
    res = res.fit(**KNHA)
    expected = smf.wls("yi ~ year + C(g)", data, weights=1 / (data["vi"] + res.gamma))
    assert_allclose(res.pvalues["year"], expected.fit().pvalues["year"], 0.05)
    assert res.df_resid_inference == expected.df_resid


def test_a_shaped_curves_band_is_wider_and_keeps_its_direction():
    model = meta("yi ~ bs_shape(ablat, df=3, decr)")
    new = {"ablat": np.arange(13, 56)}
    plain, wide = (model.fit(**o).get_prediction(new).conf_int() for o in ({}, KNHA))
    assert (np.diff(wide, axis=0) < 1e-9).all()
    assert np.ptp(wide, axis=1).mean() > np.ptp(plain, axis=1).mean()


def test_it_is_offered_where_it_helps_and_refused_where_it_has_no_meaning():
    assert "knapp-hartung" in meta().fit().summary().extra_txt
    for res in (meta(weights=5).fit(), meta(random_effect=False).fit()):
        assert "knapp" not in res.summary().extra_txt
    with pytest.raises(InputError, match="is for meta-analysis"):
        meta(inefficiency="half-normal").fit(**KNHA)
    with pytest.raises(InputError, match="trimmed share"):
        meta().fit(trim=0.1, **KNHA)
    with pytest.raises(InputError, match='write "knapp-hartung"'):
        meta().fit(cov_type="knha")


@pytest.mark.parametrize(
    "options", [{}, {"gamma_formula": "ablat"}, {"noise": "t", "noise_df": 4}]
)
def test_eggers_classical_test_is_least_squares_whatever_the_fit(options):
    test = meta("yi ~ 1", **options).fit().egger_test("classical")
    wls = smf.wls("yi ~ np.sqrt(vi)", BCG, weights=1 / BCG["vi"]).fit()
    assert test.pvalue == pytest.approx(wls.pvalues.iloc[1])
    assert_allclose([test.limit_lower, test.limit_upper], wls.conf_int().iloc[0])
