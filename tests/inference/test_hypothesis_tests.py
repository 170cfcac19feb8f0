import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

from sfmastats import SFMA, datasets
from sfmastats.exceptions import InferenceWarning, SkewWarning
from sfmastats.inference.hypothesis_tests import mixture_pvalue
from tests.models.samples import LINEAR, SPLINE, model, sample


@pytest.mark.parametrize(("statistic", "df"), [(2.706, 1), (5.138, 2), (7.045, 3)])
def test_mixtures_have_the_critical_values_of_kodde_and_palm(statistic, df):
    assert round(mixture_pvalue(statistic, df), 4) == 0.05


@pytest.mark.grid
@pytest.mark.parametrize(
    ("options", "df"),
    [
        ({}, 1),
        ({"inefficiency": "exponential", "eta_formula": "z"}, 2),
        ({"inefficiency": "truncated-normal", "mu_formula": "z"}, 3),
        ({"panel": True}, 1),
        ({"panel": True, "decay": True, "inefficiency": "truncated-normal"}, 3),
    ],
    ids=str,
)
def test_the_null_of_lr_test_is_least_squares(options, df):
    data = sample(panel="panel" in options)
    results = model(data, **options).fit()
    test, ratio = results.lr_test(), 2 * (results.llf - smf.ols(LINEAR, data).fit().llf)
    tail = (stats.chi2.sf(ratio, df) + (df > 1 and stats.chi2.sf(ratio, df - 1))) / 2
    assert_allclose([test.statistic, test.pvalue, test.df], [ratio, tail, df], 1e-6)
    assert f"0.5 chi2({df - 1}) + 0.5 chi2({df})" in repr(test)


@pytest.mark.parametrize(
    "options",
    [
        {"se": "2 * se", "random_effect": False},
        {"formula": SPLINE, "weights": "w", "gamma_formula": "x2"},
        {"constraints": "x1 + x2 = 1"},
    ],
    ids=str,
)
def test_the_null_of_lr_test_keeps_the_other_options(options):
    results = model(sample(), **options).fit()
    null = model(sample(), inefficiency=None, **options).fit()
    assert_allclose(results.lr_test().statistic, 2 * (results.llf - null.llf), 1e-6)


def test_wrong_skew_is_no_evidence():
    with pytest.warns(SkewWarning):
        results = model(sample(cost=True)).fit()
    assert (results.lr_test().statistic, results.lr_test().pvalue) == (0, 1)
    assert results.skew_test().pvalue > 0.5


@pytest.mark.parametrize("cost", [False, True])
def test_skew_test_uses_least_squares_residuals(cost):
    data = sample(cost=cost)
    repeated = data.loc[data.index.repeat(data.w)]
    skew = stats.skew(smf.ols(LINEAR, repeated).fit().resid) * np.sqrt(
        len(repeated) / 6
    )
    test = model(data, cost=cost, weights="w").fit().skew_test()
    assert_allclose(
        [test.statistic, test.pvalue], [skew, stats.norm.sf(abs(skew))], 1e-6
    )


@pytest.mark.parametrize("test", ["lr_test", "skew_test"])
def test_tests_say_where_they_do_not_hold(test):
    with pytest.warns(InferenceWarning, match="kept rows"):
        getattr(model(sample(), se="se").fit(trim=0.05), test)()
    clustered = model(sample()).fit(cov_type="cluster", cov_kwds={"groups": "region"})
    with pytest.warns(InferenceWarning, match="ignores the clusters"):
        getattr(clustered, test)()
    with pytest.raises(ValueError, match="has none"):
        getattr(model(sample(), inefficiency=None).fit(), test)()


def meta(formula="yi ~ 1", scale=1, **options):
    data = datasets.bcg.load_pandas().data
    data["vi"] *= scale
    model = SFMA.from_formula(
        formula, data, se="np.sqrt(vi)", inefficiency=None, **options
    )
    return data, model


def weighted(formula, data, gamma):
    return smf.wls(formula, data, weights=1 / (data.vi + gamma)).fit()


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("formula", ["yi ~ 1", "yi ~ ablat"])
def test_a_meta_analysis_is_weighted_least_squares_at_its_gamma(formula, reml):
    data, studies = meta(formula)
    results = studies.fit(reml=reml)
    gamma, found = results.gamma, results.heterogeneity(0.1)
    wls, fixed = weighted(formula, data, gamma), weighted(formula, data, 0)
    assert_allclose(results.params[:-1], wls.params, 1e-6)
    assert_allclose(
        results.cov_params().iloc[:-1, :-1], wls.normalized_cov_params, 1e-6
    )
    assert_allclose(
        results.random_effects(), gamma / (gamma + data.vi) * wls.resid, 1e-5
    )
    assert_allclose(
        [found.Q, found.df, found.pvalue],
        [fixed.ssr, fixed.df_resid, stats.chi2.sf(fixed.ssr, fixed.df_resid)],
    )
    profile = [
        weighted(formula, data, g).ssr for g in (found.gamma_lower, found.gamma_upper)
    ]
    assert_allclose(profile, stats.chi2.isf([0.05, 0.95], found.df))
    frame = results.get_prediction().summary_frame()
    half = stats.norm.ppf(0.975) * np.sqrt(frame["mean_se"] ** 2 + gamma)
    assert_allclose(frame["pi_upper"] - frame["mean"], half)
    assert_allclose(frame["mean"] - frame["pi_lower"], half)


def test_a_fixed_effect_has_the_classical_i2():
    data, studies = meta(random_effect=False)
    results, fixed = studies.fit(), weighted("yi ~ 1", data, 0)
    assert_allclose([results.params.item(), results.gamma], [fixed.params.item(), 0])
    assert_allclose(results.bse**-2, (1 / data.vi).sum())
    assert_allclose(results.heterogeneity().I2, 100 * (1 - 12 / fixed.ssr))
    assert not results.random_effects().any()


@pytest.mark.parametrize("reml", [False, True])
def test_studies_that_agree_have_gamma_zero(reml):
    data, studies = meta(scale=100)
    results = studies.fit(reml=reml)
    found, frame = results.heterogeneity(), results.get_prediction().summary_frame()
    assert (results.gamma, found.I2, found.gamma_lower, found.gamma_upper) == (
        0,
        0,
        0,
        0,
    )
    assert_allclose(results.bse["Intercept"] ** -2, (1 / data.vi).sum())
    assert_allclose(frame["pi_lower"], frame["mean_ci_lower"])


def test_the_prediction_interval_follows_a_gamma_formula():
    results = model(sample(), inefficiency=None, se="se", gamma_formula="z").fit()
    frame = results.get_prediction({"x1": [2], "x2": [0], "z": [1.5]}).summary_frame()
    gamma = np.exp(results.params[-2:] @ [1, 1.5])
    half = stats.norm.ppf(0.975) * np.sqrt(frame["mean_se"] ** 2 + gamma)
    assert_allclose(frame["pi_upper"] - frame["mean"], half)


@pytest.mark.parametrize(
    "method", ["efficiency", "inefficiency", "efficiency_frame", "plot_efficiency"]
)
def test_a_meta_analysis_has_no_efficiency(method):
    with pytest.raises(ValueError, match="inefficiency=None"):
        getattr(meta()[1].fit(), method)()
