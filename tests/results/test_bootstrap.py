import pickle
import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from threadpoolctl import threadpool_info, threadpool_limits

from sfmastats.exceptions import InferenceWarning
from sfmastats.parallel import parallel_map
from tests.models.samples import SPLINE, model, sample


def draw(data, labels, number):
    """Return the rows of one refit, with each copy of an entity as a new entity."""
    codes, levels = pd.factorize(labels)
    drawn = np.random.default_rng([7, number]).integers(len(levels), size=len(levels))
    rows = [np.flatnonzero(codes == code) for code in drawn]
    copies = np.repeat(np.arange(len(rows)), list(map(len, rows))).astype(str)
    resample = data.iloc[np.concatenate(rows)]
    return resample.assign(firm=resample.firm + "-" + copies.astype(object))


@pytest.mark.parametrize(
    ("options", "unit", "trim"),
    [
        ({}, None, 0),
        ({"constraints": "x2 <= 0.48", "priors": {"x1": (0.3, 0.05)}}, None, 0),
        ({"weights": "w + 1"}, "region", 0),
        ({"panel": True}, "firm", 0),
        ({"panel": True, "weights": "w + 1"}, "region", 0),
        ({"inefficiency": None}, None, 0),
        ({}, None, 0.05),
        ({}, "region", "auto"),
    ],
    ids=str,
)
def test_a_refit_is_the_fit_to_its_resample(options, unit, trim):
    data = sample(panel="panel" in options)
    if trim:
        data.loc[data.index[:4], "y"] += 5
    fit = {"trim": trim, "reml": "inefficiency" in options}
    results = model(data, se="2 * se", **options).fit(**fit)
    groups = "region" if unit == "region" else None
    found = results.bootstrap(2, seed=7, groups=groups, progress=False)
    resample = draw(data, data[unit] if unit else data.index, 1)
    expected = model(resample, se="2 * se", **options).fit(**fit)
    assert_allclose(found.replicates.loc[1], expected.params, 1e-6)
    names = {None: "rows", "firm": "entities", "region": "clusters"}
    assert found.resampled == names[unit]


def test_refits_with_too_many_outliers_are_reported():
    data = sample(80)
    data.loc[data.index[:2], "y"] += 50
    results = model(data, se="2 * se").fit(trim=2 / 80)
    count = sum((draw(data, data.index, i).y > 40).sum() > 2 for i in range(6))
    with pytest.warns(InferenceWarning, match=f"{count} of 6 refits failed: outliers"):
        found = results.bootstrap(6, seed=7, progress=False)
    assert found.n_failed == count > 0
    assert (found.bse < 3 * results.bse).all()


@pytest.mark.parametrize("groups", [None, "firm"])
def test_under_a_shape_no_limit_is_narrower_than_the_analytic_one(groups):
    fitted = model(sample(), SPLINE, se="2 * se", outcome_scale="log")
    given = {"groups": groups} if groups else {}
    plain = fitted.fit(cov_type="cluster" if groups else "nonrobust", cov_kwds=given)
    given |= {"reps": 4, "progress": False}
    refitted = fitted.fit(cov_type="bootstrap", cov_kwds=given)
    for at_once in (False, True):
        wide, narrow = (
            r.get_prediction().conf_int(simultaneous=at_once) for r in (refitted, plain)
        )
        assert ((wide - narrow) * [-1, 1] > -1e-9).all()
    wide, narrow = (r.average_elasticities()["std_err"] for r in (refitted, plain))
    assert (wide > narrow - 1e-9).all()


def test_weights_are_drawn_as_repeated_rows():
    results = model(sample(), se="2 * se", weights="10 * w").fit(cov_type="HC0")
    found = results.bootstrap(200, progress=False)
    # A standard deviation of 200 draws has a relative error of 0.05.
    assert_allclose(found.bse, results.bse, 0.2)


def test_fractional_weights_need_groups():
    with pytest.raises(ValueError, match="whole numbers"):
        model(sample(), weights="w / 2").fit().bootstrap(5)


def test_intervals_and_bands_are_percentiles(capsys):
    results = model(sample(), "y ~ bs(x1, df=4) + x2", se="2 * se").fit()
    found = results.bootstrap(12)
    assert "12/12" in capsys.readouterr().err
    draws = found.replicates.to_numpy()
    assert_allclose(found.conf_int(0.2), np.quantile(draws, [0.1, 0.9], axis=0).T)
    assert_allclose(found.cov_params(), np.cov(draws.T))
    curves = results.model.exog @ draws[:, :-1].T
    frame = found.get_prediction(sample()).summary_frame(0.2)
    assert_allclose(frame["mean"], results.fittedvalues)
    assert_allclose(frame["mean_se"], curves.std(axis=1, ddof=1))
    # 80% of the way through 12 + 1 gaps lies between the 10th and 11th distance.
    distances = np.sort(np.abs(curves - frame[["mean"]].to_numpy()))
    half = distances[:, 9:11] @ [0.6, 0.4]
    assert_allclose(frame["mean_ci_lower"], frame["mean"] - half)
    assert_allclose(frame["mean_ci_upper"], frame["mean"] + half)


def test_a_warning_from_a_cached_property_points_at_the_callers_line():
    data = sample().assign(rare=lambda d: 1.0 * (d.index == d.index[0]))
    options = {"reps": 12, "seed": 7, "progress": False}
    rare = model(data, "y ~ x1 + x2 + rare", se="2 * se")
    with pytest.warns(InferenceWarning, match="refits failed") as caught:
        rare.fit(cov_type="bootstrap", cov_kwds=options).conf_int()
    assert {each.filename for each in caught} == {__file__}


def test_failed_refits_are_counted():
    data = sample().assign(rare=lambda d: 1.0 * (d.index == d.index[0]))
    results = model(data, "y ~ x1 + x2 + rare", se="2 * se").fit()
    with pytest.warns(InferenceWarning, match="refits failed"):
        found = results.bootstrap(12, seed=7, progress=False)
    kept = [i for i in range(12) if draw(data, data.index, i).rare.any()]
    assert found.replicates.index.tolist() == kept
    assert (found.reps, found.n_failed) == (12, 12 - len(kept))
    assert f"{found.n_failed} failed: a term was not identified" in str(found)


@pytest.mark.filterwarnings("ignore::sfmastats.exceptions.SFMAWarning")
def test_decay_has_no_value_in_a_refit_without_inefficiency():
    data = sample(80).assign(y=lambda d: d.x1 + d.x2)
    results = model(data, panel=True, decay=True, se="se").fit()
    replicates = results.bootstrap(3, progress=False).replicates
    assert (replicates["eta"] == 0).all()
    assert replicates["decay"].isna().all()


def many_refits(n_jobs):
    fitted = model(sample(120), SPLINE, se="2 * se")
    results = fitted.fit(trim=0.02)
    return pd.concat(
        [
            results.bootstrap(4, n_jobs=n_jobs, progress=False).replicates,
            fitted.select_df([3, 4, 7], n_jobs=n_jobs).table,
        ]
    )


def blas_threads(n_jobs):
    def most(_):
        return max(
            p["num_threads"] for p in threadpool_info() if p["user_api"] == "blas"
        )

    return parallel_map(most, range(6), n_jobs)


@pytest.fixture(scope="module")
def serial():
    return many_refits(1)


@pytest.mark.grid
@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_workers_give_the_same_numbers(backend, serial):
    filters = list(warnings.filters)
    with joblib.parallel_config(backend=backend), threadpool_limits(2, "blas"):
        before = threadpool_info()
        assert_frame_equal(many_refits(2), serial, check_exact=True)
        assert blas_threads(2) == [1] * 6
        assert threadpool_info() == before
    assert warnings.filters == filters


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_numbers(serial):
    distributed = pytest.importorskip("distributed", reason="needs dask.distributed")
    cluster = distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    with cluster, distributed.Client(cluster), joblib.parallel_config(backend="dask"):
        assert_frame_equal(many_refits(-1), serial, check_exact=True)
        assert blas_threads(-1) == [1] * 6


def test_a_clustered_fit_draws_its_clusters_also_after_saving():
    plain = model(sample())
    expected = plain.fit().bootstrap(4, groups="firm", progress=False)
    clustered = plain.fit(cov_type="cluster", cov_kwds={"groups": "firm"})
    refits = pickle.loads(pickle.dumps(clustered)).bootstrap(4, progress=False)
    assert refits.resampled == "clusters"
    assert_frame_equal(refits.replicates, expected.replicates)
