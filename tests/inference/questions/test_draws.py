import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sfmastats
from tests.models.samples import SPLINE, model, sample

GRID = {"x1": np.linspace(1.02, 3.98, 40), "x2": 0}


def assert_rising_and_concave(draws):
    assert np.diff(draws, axis=0).min() > -1e-10
    assert np.diff(draws, 2, axis=0).max() < 1e-10


@pytest.mark.grid
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_draws_keep_every_constraint(cov_type):
    data = sample().assign(y=lambda d: d.y - 0.5 * d.x2)
    options = {"frontier_bounds": (2.9, 4.2), "constraints": "x2 >= 0"}
    results = model(data, SPLINE, se="2 * se", **options).fit(cov_type=cov_type)
    draws = results.draws(GRID, 200)
    assert_rising_and_concave(draws)
    assert 2.9 <= draws.min(axis=None) < draws.max(axis=None) <= 4.2
    assert (results.draws({**GRID, "x2": 0.5}, 200) - draws).min(axis=None) > -1e-10


def test_shaped_draws_spread_as_the_band_does():
    results = model(sample(), SPLINE, se="2 * se").fit()
    draws, prediction = results.draws(GRID), results.get_prediction(GRID)
    assert_allclose(draws.std(axis=1), prediction.se_mean, 0.15)


def test_free_draws_have_the_estimates_mean_and_covariance():
    results = model(sample()).fit(cov_type="cluster", cov_kwds={"groups": "firm"})
    draws = results._uncertainty.draws(20_000)
    assert draws[:, 3:].min() > 0
    errors = results.bse.to_numpy()[:3]
    assert_allclose((draws.mean(axis=0) - results.params)[:3] / errors, 0, atol=0.03)
    found, expected = np.cov(draws.T)[:3, :3], results.cov_params().iloc[:3, :3]
    assert_allclose((found - expected) / np.outer(errors, errors), 0, atol=0.03)


def test_a_seed_gives_the_same_curves_at_any_rows():
    data = sample().assign(y=lambda d: np.exp(d.y))
    results = model(data, SPLINE.replace("y ~", "np.log(y) ~")).fit()
    draws = results.draws(size=30, seed=2)
    assert draws.index.equals(data.index)
    assert_allclose(results.draws(data[5:8], 10, 2), draws.iloc[5:8, :10])
    assert_allclose(results.draws(None, 30, 2, original_scale=True), np.exp(draws))
    assert not np.allclose(results.draws(size=30), draws)
    results.remove_data()
    assert_allclose(results.draws(data, 30, 2), draws)
    assert results.draws({"x1": [np.nan], "x2": 0}, 3).isna().all(axis=None)


def test_memory_is_that_of_the_output():
    results = model(sample()).fit()
    results.draws(size=1)
    tracemalloc.start()
    size = results.draws(size=5000).to_numpy().nbytes
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.1 * size


def test_a_released_file_without_rows_gives_shaped_draws():
    folder = Path(__file__).parents[2] / "storage" / "released" / "version_1"
    draws = sfmastats.load(folder / "light.pickle").draws({"x": GRID["x1"]}, 100)
    assert_rising_and_concave(draws)
    assert draws.std(axis=1).min() > 0.01
