import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.linalg import null_space

from sfmastats.exceptions import BoundaryWarning, InferenceWarning, SkewWarning
from tests.models.samples import LINEAR, SPLINE, model, sample

COV_TYPES = ["nonrobust", "opg", "HC0", "cluster"]
each_type = pytest.mark.parametrize("cov_type", COV_TYPES)


def fit(fitted, cov_type, **options):
    keywords = {"groups": "region"} if cov_type == "cluster" else None
    return fitted.fit(cov_type=cov_type, cov_kwds=keywords, **options)


def direct(results, groups, held=None, prior=0):
    """Compute a covariance from the score and Hessian, with `held` @ params fixed."""
    params = results.params.to_numpy()
    free = np.eye(len(params)) if held is None else null_space(np.atleast_2d(held))
    scores = results.model.score_obs(params)
    outer = scores.T @ scores + prior
    information = (
        outer if results.cov_type == "opg" else prior - results.model.hessian(params)
    )
    bread = free @ np.linalg.inv(free.T @ information @ free) @ free.T
    if results.cov_type == "cluster":
        sums = pd.DataFrame(scores).groupby(np.asarray(groups)).sum().to_numpy()
        rows, count = results.nobs, len(sums)
        factor = count / (count - 1) * (rows - 1) / (rows - free.shape[1])
        outer = factor * sums.T @ sums + prior
    return bread if results.cov_type in ("nonrobust", "opg") else bread @ outer @ bread


def assert_same_covariance(found, expected, tolerance=1e-5):
    errors = np.sqrt(np.diag(expected)) + 1e-9
    scale = np.outer(errors, errors)
    assert_allclose(found / scale, expected / scale, 0, tolerance)


@each_type
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"inefficiency": "exponential", "se": "se"},
        {"inefficiency": "truncated-normal", "se": "2 * se", "eta_formula": "z"},
        {"gamma_formula": "x2", "eta_formula": "z"},
        {"panel": True, "decay": True},
        {"panel": True, "se": "se", "random_effect": True, "eta_formula": "z"},
        {"cost": True},
    ],
    ids=str,
)
def test_matches_a_direct_computation(options, cov_type):
    data = sample(panel="panel" in options, cost="cost" in options)
    results = fit(model(data, **options), cov_type)
    groups = (data.drop_duplicates("firm") if "panel" in options else data).region
    assert_same_covariance(results.cov_params(), direct(results, groups))
    assert_allclose(results.bse**2, np.diag(results.cov_params()))


@each_type
@pytest.mark.parametrize(
    "options",
    [{}, {"panel": True}, {"inefficiency": None, "se": "se"}, {"formula": SPLINE}],
    ids=str,
)
def test_weights_are_repeated_rows(options, cov_type):
    data = sample(panel="panel" in options)
    if "formula" in options:  # knots at quantiles do not count weights
        options = {"formula": SPLINE.replace("df=4", "knots=[2.5]")}
    repeated = data.loc[data.index.repeat(data.w)]
    copy = repeated.groupby(level=0).cumcount().astype(str)
    repeated = repeated.assign(firm=repeated.firm + "-" + copy)
    reml = "inefficiency" in options
    found = fit(model(data, weights="w", **options), cov_type, reml=reml)
    expected = fit(model(repeated, **options), cov_type, reml=reml)
    assert_allclose(found.params, expected.params, 1e-6)
    assert_allclose([found.llf, found.bic], [expected.llf, expected.bic])
    assert_same_covariance(found.cov_params(), expected.cov_params())


@each_type
def test_a_prior_adds_its_precision(cov_type):
    data = sample()
    results = fit(model(data, priors={"x2": (0.4, 0.02)}), cov_type)
    prior = np.diag([0, 0, 0.02**-2, 0, 0])
    pull = prior @ (results.params - 0.4)
    assert_allclose(results.model.score(results.params), pull, atol=1e-4)
    assert_same_covariance(
        results.cov_params(), direct(results, data.region, prior=prior)
    )


@each_type
def test_an_equality_removes_a_direction(cov_type):
    data = sample()
    results = fit(model(data, constraints="x1 + x2 = 1"), cov_type)
    expected = direct(results, data.region, [0, 1, 1, 0, 0])
    assert_same_covariance(results.cov_params(), expected)
    assert (results.df_model, results.df_resid) == (1, len(data) - 4)


@each_type
def test_a_far_inequality_changes_nothing(cov_type):
    found = fit(model(sample(), constraints="x2 >= 0"), cov_type)
    expected = fit(model(sample()), cov_type)
    assert_same_covariance(found.cov_params(), expected.cov_params())
    assert found.active_constraints == []


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_an_inequality_that_the_data_press_on_acts_as_an_equality(cov_type):
    data = sample(1000)
    results = fit(model(data, constraints="x2 <= 0.4"), cov_type)
    assert (results.params["x2"], results.bse["x2"]) == (pytest.approx(0.4), 0)
    assert np.isnan(results.pvalues["x2"])
    expected = direct(results, data.region, [0, 0, 1, 0, 0])
    assert_same_covariance(results.cov_params(), expected)


def test_an_inequality_at_the_estimate_binds_half_of_the_time():
    free = model(sample()).fit()
    results = model(sample(), constraints=f"x2 <= {free.params['x2']:.12f}").fit()
    held = direct(results, None, [0, 0, 1, 0, 0])
    assert_same_covariance(results.cov_params(), (free.cov_params() + held) / 2)


@pytest.mark.grid
@each_type
@pytest.mark.parametrize("panel", [False, True])
def test_trimming_conditions_on_the_kept_rows(panel, cov_type):
    data = sample(panel=panel)
    found = fit(model(data, panel=panel, se="2 * se"), cov_type, trim=0.05).raw
    expected = fit(model(data[~found.trimmed], panel=panel, se="2 * se"), cov_type)
    assert_allclose(found.params, expected.params, 1e-6)
    assert_same_covariance(found.cov_params(), expected.cov_params())


@each_type
def test_gamma_on_its_boundary_is_held(cov_type):
    with pytest.warns(BoundaryWarning, match="gamma is on its boundary"):
        found = fit(model(sample(), se="4 * se", random_effect=True), cov_type)
    expected = fit(model(sample(), se="4 * se"), cov_type)
    assert_same_covariance(found.cov_params().iloc[:4, :4], expected.cov_params())
    assert not found.cov_params()["gamma"].any()
    assert np.isnan([found.bse["gamma"], *found.conf_int().loc["gamma"]]).all()


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0", "cluster"])
def test_eta_on_its_boundary_gives_least_squares(cov_type):
    data = sample(cost=True)
    with pytest.warns(SkewWarning, match="cost=True"):
        found = fit(model(data), cov_type)
    keywords = {"groups": data.region} if cov_type == "cluster" else {}
    ols, n = smf.ols(LINEAR, data).fit(cov_type=cov_type, cov_kwds=keywords), len(data)
    factor = {"nonrobust": (n - 3) / n, "HC0": 1, "cluster": (n - 3) / (n - 4)}
    expected = ols.cov_params() * factor[cov_type]
    assert_same_covariance(found.cov_params().iloc[:3, :3], expected)
    assert_allclose(found.llf, ols.llf)


def test_a_frontier_without_noise_has_least_squares_errors():
    data = sample(40)
    data["y"] = data.x1 + data.x2 - np.random.default_rng(0).exponential(size=40)
    with pytest.warns(BoundaryWarning, match="envelops the data"):
        results = model(data, inefficiency="exponential").fit()
    x = results.model.exog
    expected = results.resid.var(ddof=0) * np.linalg.inv(x.T @ x)
    assert_same_covariance(results.cov_params().iloc[:3, :3], expected)
    assert_allclose(results.bse["eta"], 2 * results.eta / np.sqrt(40), 1e-6)


@pytest.mark.grid
@each_type
@pytest.mark.parametrize("formula", [LINEAR, SPLINE])
@pytest.mark.parametrize(
    ("y", "shift", "x"), [(1e-6, 0, 1e9), (1e6, 0, 1e-6), (1, 1e6, 1)]
)
def test_units_only_rescale(y, shift, x, formula, cov_type):
    data = sample()
    moved = data.assign(y=data.y * y + shift, se=data.se * y, x2=data.x2 * x)
    found, expected = (
        fit(model(d, formula, se="se", random_effect=True), cov_type)
        for d in (moved, data)
    )
    units = pd.Series(y, expected.params.index, float)
    units[["x2", "eta", "gamma"]] = y / x, y * y, y * y
    assert_allclose(found.bse / units, expected.bse, 1e-5)
    band = (found.get_prediction().conf_int() - shift) / y
    assert_allclose(band, expected.get_prediction().conf_int(), 1e-5)
    assert_allclose(
        found.wald_test("x2 = 0, eta = gamma").statistic,
        expected.wald_test("x2 = 0, eta = gamma").statistic,
        1e-5,
    )


def test_a_cost_band_mirrors_the_production_band():
    data = sample()
    production = model(data, SPLINE).fit().get_prediction().conf_int()
    mirrored = SPLINE.replace("incr, concave", "decr, convex")
    cost = model(data.assign(y=-data.y), mirrored, cost=True).fit()
    assert_allclose(-cost.get_prediction().conf_int()[:, ::-1], production, 1e-6)


def test_a_linear_band_is_the_delta_method():
    results = model(sample()).fit()
    x, covariance = results.model.exog, results.cov_params().to_numpy()[:3, :3]
    frame = results.get_prediction().summary_frame(0.1)
    assert_allclose(frame["mean_se"] ** 2, np.diag(x @ covariance @ x.T))
    assert_allclose(
        frame["mean_ci_upper"] - frame["mean"], 1.64485363 * frame["mean_se"]
    )


def test_rows_without_a_cluster_are_dropped():
    data = sample()
    data["region"] = data.region.where(data.x2 < 1.5)
    found = fit(model(data, SPLINE), "cluster")
    expected = fit(model(data.dropna(), SPLINE), "cluster")
    assert_allclose(found.bse, expected.bse)
    assert found.resid.index.equals(data.dropna().index)


@pytest.mark.parametrize(
    ("groups", "message"), [("year", "whole entities"), (np.ones(240), "two or more")]
)
def test_unusable_clusters_are_refused(groups, message):
    with pytest.raises(ValueError, match=message):
        model(sample(), panel=True).fit(cov_type="cluster", cov_kwds={"groups": groups})


def test_too_few_clusters_for_a_joint_test_are_refused():
    data = sample().assign(region=lambda d: d.region % 3)
    results = fit(model(data), "cluster")
    with pytest.warns(InferenceWarning, match="not valid"):
        assert np.isnan(results.wald_test("Intercept = 3, x1 = 0.4, x2 = 0.5").pvalue)
