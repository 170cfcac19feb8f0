"""Two-way clusters, their degrees of freedom, and too few of them."""

import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from sfmastats.exceptions import InferenceWarning, InputError
from tests.models.samples import LINEAR, SPLINE, model, sample


def clustered(fitted, groups, **keywords):
    return fitted.fit(cov_type="cluster", cov_kwds={"groups": groups, **keywords})


@pytest.fixture(scope="module")
def data():
    return sample().assign(week=np.arange(240) % 20)


@pytest.mark.parametrize("correct", [True, False])
def test_two_ways_match_statsmodels(data, correct):
    shocks = np.random.default_rng(1).normal(size=(3, 20))[:, data.week].T
    data = data.assign(
        y=data.y + shocks[:, 0] + shocks[:, 1] * data.x1 + shocks[:, 2] * data.x2
    )
    fitted = model(data, se=0.5, inefficiency=None, random_effect=False)
    found = clustered(fitted, ["region", "week"], use_correction=correct)
    keywords = {
        "groups": data[["region", "week"]].to_numpy(),
        "use_correction": correct,
    }
    expected = smf.ols(LINEAR, data).fit(cov_type="cluster", cov_kwds=keywords)
    assert_allclose(found.cov_params(), expected.cov_params(), 1e-7)
    test, truth = (r.f_test("x1 = 0.4, x2 = 0.5") for r in (found, expected))
    assert test.df_denom == truth.df_denom == 11
    assert_allclose(test.pvalue, truth.pvalue, 1e-6)
    test, truth = (r.t_test("x1 = 0.4", use_t=True) for r in (found, expected))
    assert_allclose(test.conf_int(), truth.conf_int(), 1e-7)
    assert found.cov_kwds == {"groups": ["region", "week"], "use_correction": correct}
    assert found.get_prediction().kind == "clustered by region and week"


def test_two_ways_come_in_any_form(data):
    data = data.assign(week=data.week.mask(data.index == "r7"))
    expected = clustered(model(data.dropna()), ["firm", "week"]).bse
    pair = data[["firm", "week"]]
    for groups in (
        ("firm", "week"),
        pair[::-1],
        pair.to_numpy(),
        [data.firm, data.week.to_numpy()],
        list(pair.itertuples(index=False, name=None)),
    ):
        assert_allclose(clustered(model(data), groups).bse, expected, 1e-9)


def test_two_ways_stay_positive_semi_definite(data):
    fitted = model(data.assign(a=data.region % 6, b=data.week % 7), SPLINE + " + z")
    one, other = (clustered(fitted, name).cov_params() for name in "ab")
    cells = clustered(fitted, data.region % 6 * 7 + data.week % 7).cov_params()
    assert np.linalg.eigvalsh(one + other - cells).min() < -1e-6
    assert np.linalg.eigvalsh(clustered(fitted, ["a", "b"]).cov_params()).min() > -1e-15


def test_the_summary_counts_both_ways(data):
    results = clustered(model(data, SPLINE + " + z"), ["region", data.week % 7])
    (note,) = results._covariance.notes
    assert "by region (12) and another (7). That gave some" in note


def test_three_ways_and_a_bootstrap_of_two_are_refused(data):
    with pytest.raises(InputError, match="one-way or two-way"):
        clustered(model(data), ["firm", "week", "g"])
    with pytest.raises(InputError, match="clusters of one kind"):
        model(data).fit(cov_type="bootstrap", cov_kwds={"groups": ["firm", "week"]})
    with pytest.raises(InputError, match="clusters of one kind"):
        clustered(model(data), ["firm", "week"]).bootstrap(5)


def test_labels_come_back_as_codes(data):
    results = clustered(model(sample(panel=True), panel=True), data.region + 100)
    assert results.cov_kwds["groups"].equals(data.region + 100)
    loaded = pickle.loads(pickle.dumps(results))
    again = clustered(loaded.model, loaded.cov_kwds["groups"])
    assert_allclose(again.bse, results.bse)


@pytest.mark.parametrize(
    ("formula", "options", "groups", "message"),
    [
        (LINEAR, {}, "half", "only 2 clusters.*Intercept, x1, x2, eta"),
        (LINEAR, {}, ["region", "half"], "only 2 clusters"),
        (LINEAR + " + I(1 * (region == 3))", {}, "region", r"of I\(1 .* 3\)\) rest"),
        (
            SPLINE + " + I(region < 2)",
            {},
            "region",
            r"of I\(region < 2\)\[T.True\] rest",
        ),
        (LINEAR, {"eta_formula": "I(region == 3)"}, "region", "of log_eta:I"),
        (LINEAR + " + one", {}, None, "of one rest on one or two rows"),
        (
            LINEAR + " + I(firm == 'f1')",
            {"panel": True, "random_effect": True},
            None,
            "one or two entities",
        ),
    ],
)
def test_errors_that_rest_on_too_little_are_named(
    data, formula, options, groups, message
):
    data = data.assign(half=data.region % 2, one=1.0 * (data.index == "r5"))
    fitted = model(data, formula, se="2 * se", **options)
    with pytest.warns(InferenceWarning, match=message):
        results = clustered(fitted, groups) if groups else fitted.fit(cov_type="HC0")
    assert "far too small" in results._covariance.notes[0]


@pytest.mark.filterwarnings("error")
def test_eight_clusters_and_common_dummies_raise_no_alarm(data):
    fitted = model(data, SPLINE + " + g", se="2 * se")
    assert clustered(fitted, np.arange(240) % 8).f_test("x2 = 0").df_denom == 7
    assert fitted.fit(cov_type="HC0").f_test("x2 = 0").df_denom == 240 - 9
