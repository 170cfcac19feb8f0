"""The choice of smoothness under declared clusters."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sfmastats import SFMA

FORMULA = "y ~ bs_shape(x, penalty='auto')"
pytestmark = pytest.mark.filterwarnings("ignore::sfmastats.exceptions.SkewWarning")


def grouped(frontier=lambda x: 1 + x):
    rng, g = np.random.default_rng(2), np.repeat(np.arange(40), 25)
    x = rng.uniform(0, 1, 40)[g] + rng.normal(0, 0.01, 1000)
    y = frontier(x) + rng.normal(0, 0.15, 40)[g] + rng.normal(0, 0.05, 1000)
    y -= abs(rng.normal(0, 0.1, 1000))
    return pd.DataFrame({"x": x, "y": y, "g": g, "year": np.arange(1000) % 25})


def fit(data, groups="g", formula=FORMULA, trim=0, **options):
    model = SFMA.from_formula(formula, data, **options)
    return model.fit(trim=trim, cov_type="cluster", cov_kwds={"groups": groups})


@pytest.mark.parametrize(
    "options", [{}, {"groups": ["year", "g"]}, {"trim": 0.02}], ids=str
)
def test_the_clusters_scatter_is_not_taken_for_bends(options):
    assert SFMA.from_formula(FORMULA, grouped()).fit().edf.iloc[0] > 15
    assert fit(grouped(), **options).edf.iloc[0] < 4


def test_real_bends_are_kept():
    data = grouped(lambda x: np.sin(6 * x) / 2)
    results = fit(data)
    assert 4 < results.edf.iloc[0] < 8
    assert np.std(results.fittedvalues - np.sin(6 * data["x"]) / 2) < 0.07


def test_copies_of_rows_in_one_cluster_add_no_evidence():
    data = grouped(lambda x: np.sin(6 * x) / 2)
    once, thrice = fit(data), fit(data, weights=3)
    assert_allclose(thrice.edf, once.edf, atol=0.1)
    limits = [each.get_prediction(data).conf_int() for each in (once, thrice)]
    assert_allclose(*limits, atol=0.01)


def test_a_variance_respects_them_too():
    rng, data = np.random.default_rng(0), grouped()
    spread = np.exp(rng.normal(0, 0.5, 40))[data["g"]]
    data["y"] = rng.normal(0, 0.1, 1000) - spread * abs(rng.normal(0, 0.4, 1000))
    options = {"eta_formula": "bs_shape(x, penalty='auto')"}
    assert SFMA.from_formula("y ~ x", data, **options).fit().edf.iloc[0] > 8
    assert fit(data, formula="y ~ x", **options).edf.iloc[0] < 4


def test_a_bootstrap_of_clusters_keeps_its_refits_smooth():
    data = grouped()
    how = {"groups": "g", "reps": 10, "progress": False}
    model = SFMA.from_formula(FORMULA, data, inefficiency=None)
    results = model.fit(cov_type="bootstrap", cov_kwds=how)
    widths = [
        np.ptp(each.get_prediction(data).conf_int(), axis=1).mean()
        for each in (results, fit(data, inefficiency=None))
    ]
    assert results.edf.iloc[0] < 3 and widths[0] < 1.5 * widths[1]


def test_the_band_allows_for_a_level_that_few_clusters_leave_open():
    data = grouped()
    results = fit(data)
    low, high = results.get_prediction(data).conf_int().T
    assert np.mean((low < 1 + data["x"]) & (1 + data["x"] < high)) > 0.9
    assert np.mean(high - results.fittedvalues) > 0.08  # the true mean inefficiency
