"""With cov_type="bootstrap", all uncertainty comes from the refits."""

import io

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import sfmastats
from sfmastats.exceptions import InferenceWarning, InputError
from tests.models.samples import SPLINE, model, sample

NEW = {"x1": [1.0, 2.0, 3.5], "x2": [0.0, 1.0, -1.0]}


def refitted(fitted, trim=0, **keywords):
    keywords = {"reps": 20, "seed": 4, "progress": False, **keywords}
    return fitted.fit(trim=trim, cov_type="bootstrap", cov_kwds=keywords)


@pytest.fixture(scope="module")
def results():
    fitted = model(sample(), SPLINE, se="2 * se", eta_formula="z", outcome_scale="log")
    return refitted(fitted, 0.03, groups="firm")


def test_everything_follows_the_refits(results):
    refits = results.bootstrap(20, seed=4, progress=False)
    table = refits.replicates
    assert_allclose(results.cov_params(), table.cov(), atol=1e-12)
    z = results.params["x2"] / table["x2"].std()
    assert_allclose(results.t_test("x2 = 0").statistic, z)
    assert_allclose(
        np.ptp(results.conf_int(0.1).loc["x2"]),
        2 * stats.norm.ppf(0.95) * table["x2"].std(),
    )
    band = results.get_prediction(NEW)
    assert_frame_equal(band.summary_frame(), refits.get_prediction(NEW).summary_frame())
    assert band.kind == "bootstrap of clusters"

    curves = results.model.exog @ table.to_numpy()[:, :6].T
    assert_allclose(np.sort(results.draws(size=40)), np.sort(curves).repeat(2, axis=1))
    kept = sample()["z"][~results.trimmed].to_numpy()
    start, slope = table["log_eta:Intercept"], table["log_eta:z"]
    means = np.sqrt(2 / np.pi * np.exp(start.to_numpy() + np.outer(kept, slope)))
    effects = means.mean(axis=0) * slope / 2
    assert_allclose(results.average_marginal_effects()["std_err"], effects.std())


def test_the_raw_fit_gets_its_own_refits_from_the_same_run(results):
    assert "_covariance" in vars(results.raw)
    expected = results.raw.bootstrap(20, seed=4, progress=False)
    assert_allclose(results.raw.bse, expected.bse)


@pytest.mark.parametrize("remove_data", [False, True])
def test_the_refits_are_saved(results, remove_data, monkeypatch):
    results.save(file := io.BytesIO(), remove_data=remove_data)
    monkeypatch.delattr("sfmastats.results.bootstrap.Resampler")
    loaded = sfmastats.load(io.BytesIO(file.getvalue()))
    assert loaded.cov_kwds == results.cov_kwds
    for ask in (
        lambda r: r.conf_int(),
        lambda r: r.raw.conf_int(),
        lambda r: r.get_prediction(NEW).summary_frame(simultaneous=True),
        lambda r: r.draws(NEW, 7),
        lambda r: r.elasticities(NEW),
    ):
        assert_frame_equal(ask(loaded), ask(results))


def test_the_bar_shows_unless_turned_off(capsys):
    fitted = model(sample(80), se="2 * se")
    refitted(fitted, reps=3)
    assert not capsys.readouterr().err
    fitted.fit(cov_type="bootstrap", cov_kwds={"reps": 3})
    assert "3/3" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore::sfmastats.exceptions.BoundaryWarning")
def test_a_variance_that_refits_put_at_zero_gets_percentiles():
    data = sample(80)
    results = refitted(
        model(data, se=1.05 * data.y.std(), formula="y ~ 1", inefficiency=None)
    )
    gammas = results.bootstrap(20, seed=4, progress=False).replicates["gamma"]
    assert results.gamma == gammas.min() == 0 < gammas.max()
    assert_allclose(results.bse["gamma"], gammas.std())
    assert_allclose(results.conf_int().loc["gamma"], gammas.quantile([0.025, 0.975]))


def test_no_refits_leave_no_errors():
    fitted = model(sample(), "y ~ x1 + C(region)", se="2 * se")
    with pytest.warns(InferenceWarning) as caught:
        results = refitted(fitted, groups="region", reps=3)
    assert "no standard errors: 3 of 3 refits failed" in str(caught[-1].message)
    assert results.bse.isna().all()
    assert np.isnan(results.get_prediction().conf_int(simultaneous=True)).all()
    with pytest.raises(InputError, match="no draws"):
        results.draws()


@pytest.mark.parametrize(
    ("cov_type", "keywords", "message"),
    [
        ("bootstrap", {"reps": 10**10}, "the limit is 1,000,000"),
        ("bootstrap", {"reps": 1}, "from 2 up"),
        ("bootstrap", {"rep": 5}, "Did you mean 'reps'"),
        ("bootstrap", {"seed": -1}, "seed must be"),
        ("bootstrap", {"use_correction": False}, "Use cov_type='cluster'"),
        ("cluster", {"groups": "firm", "reps": 5}, "Use cov_type='bootstrap'"),
    ],
)
def test_bad_keywords_are_refused(cov_type, keywords, message):
    with pytest.raises(InputError, match=message):
        model(sample(40)).fit(cov_type=cov_type, cov_kwds=keywords)


def test_endless_requests_are_refused(results):
    for ask in (results.bootstrap, lambda size: results.draws(size=size)):
        with pytest.raises(InputError, match="the limit is 1,000,000"):
            ask(10**10)
    with pytest.raises(InputError, match="rows times size"):
        results.draws({"x1": np.ones(2000), "x2": 0}, 10**6)
