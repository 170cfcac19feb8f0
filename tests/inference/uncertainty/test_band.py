"""Bands keep the frontier's direction and bounds, whatever rows are asked for."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from sfmastats import SFMA
from sfmastats.exceptions import SFMAWarning
from sfmastats.inference.covariance import covariance_of_refits
from sfmastats.inference.uncertainty.extremes import largest_values
from tests.models.samples import SPLINE, model, sample

BOOTSTRAP = {"cov_type": "bootstrap", "cov_kwds": {"reps": 25, "progress": False}}


def plateau(rows=150):
    rng = np.random.default_rng(3)
    data = pd.DataFrame(rng.uniform(size=(rows, 3)), columns=["x", "z", "t"])
    data["g"] = rng.choice(["a", "b"], rows)
    best = np.minimum(3 * data.x, 1) - 0.1 * data.z + 0.05 * data.t
    data["y"] = best + rng.normal(0, 0.1, rows) - np.abs(rng.normal(0, 0.3, rows))
    return data


@pytest.mark.parametrize("seed", range(4))
def test_extremes_match_a_general_solver(seed):
    rng = np.random.default_rng(seed)
    rows, functions = rng.normal(size=(6, 4)), rng.normal(size=(12, 4))
    rows[:, 0] = np.abs(rows[:, 0])
    rows[5] = rows[0] + rows[1]  # as a surface's inequalities depend on each other
    room = -rng.uniform(size=6) * [0, 0, 1, 1, 3, 0]
    functions[:2] = -rows[1:3]  # a whole face is best
    functions[2] = 0
    rules = [
        {"type": "ineq", "fun": lambda u: 1 - u @ u},
        {"type": "ineq", "fun": lambda u: rows @ u - room},
    ]
    expected = [
        -optimize.minimize(
            lambda u, a=a: -a @ u, np.zeros(4), constraints=rules, tol=1e-12
        ).fun
        for a in functions
    ]
    assert_allclose(largest_values(functions, rows, room), expected, atol=1e-6)


@pytest.mark.grid
@pytest.mark.parametrize("options", [{}, BOOTSTRAP], ids=["analytic", "bootstrap"])
@pytest.mark.parametrize(
    "formula",
    [
        "y ~ bs_shape(x, df=7, incr) + bs_shape(z, df=4, decr, convex) + t",
        "y ~ C(g) + C(g):bs_shape(x, df=4, incr, concave) + bs_shape(z, df=4, decr)",
        "y ~ te_shape(x, z, shape={'x': ('incr', 'concave'), 'z': ('decr',)}, df=4)",
    ],
)
def test_limits_keep_directions_and_bounds_row_by_row(formula, options):
    fitted = SFMA.from_formula(formula, plateau(), se=0.1, frontier_bounds=(-0.5, 1.05))
    results, steps = fitted.fit(**options), np.linspace(-0.2, 1.2, 15)
    grid = pd.MultiIndex.from_product([["a", "b"], steps, steps[::2]], names=[*"gxz"])
    grid = grid.to_frame(index=False).assign(t=0.9)
    prediction = results.get_prediction(grid)
    pointwise = prediction.conf_int()
    for limits in (pointwise, prediction.conf_int(0.01, simultaneous=True)):
        limits = limits.reshape(2, 15, 8, 2)
        assert np.diff(limits, axis=1).min() > -1e-9
        assert np.diff(limits, axis=2).max() < 1e-9
        assert limits.min() >= -0.5
        assert limits.max() == 1.05
    mean = prediction.predicted_mean.clip(-0.5, 1.05)
    assert (pointwise[:, 0] <= mean).all()
    assert (mean <= pointwise[:, 1]).all()
    for row in (0, 77, 150, 239):
        alone = results.get_prediction(grid.iloc[[row]]).conf_int()
        assert_allclose(alone[0], pointwise[row], atol=1e-9)


def test_a_band_whose_direction_is_beyond_doubt_is_left_as_it_is():
    results = model(
        sample(3000), "y ~ bs_shape(x1, df=2, degree=2, incr) + x2", se="2 * se"
    ).fit()
    new = {"x1": np.linspace(1, 4, 7), "x2": 0}
    found = results.get_prediction(new).conf_int()
    plain = pickle.loads(pickle.dumps(results))
    plain._covariance = replace(plain._covariance, keeps_shape=False)
    assert_allclose(found, plain.get_prediction(new).conf_int(), 1e-12)


def test_an_unsupported_end_is_held_by_the_rest_of_the_curve(shared_data):
    formula = "le ~ bs_shape(np.log(gdp), df=7, incr, concave)"
    results = SFMA.from_formula(formula, shared_data("gdp_le.csv")).fit(
        trim=0.03, cov_type="cluster", cov_kwds={"groups": "country"}
    )
    limits = results.get_prediction({"gdp": np.geomspace(1, 2e5, 200)}).conf_int()
    assert np.diff(limits, axis=0).min() > -1e-8
    assert limits[0, 1] < 45


@pytest.fixture(scope="module")
def logged():
    return model(sample().assign(y=lambda d: np.exp(d.y)), "np.log(y) ~ x1").fit()


def test_a_simultaneous_band_along_a_line_is_working_and_hotellings(logged):
    far = np.tan(np.linspace(-1.57, 1.57, 200))
    prediction = logged.get_prediction({"x1": [*(2.5 + far), np.nan]})
    lower, upper = prediction.conf_int(simultaneous=True).T
    critical = (upper - lower)[:-1] / (2 * prediction.se_mean[:-1])
    assert_allclose(critical, np.sqrt(stats.chi2.ppf(0.95, 2)), 0.01)
    assert np.isnan([lower[-1], upper[-1]]).all()


def test_one_row_needs_no_widening(logged):
    prediction = logged.get_prediction({"x1": [2.0]})
    assert_allclose(prediction.conf_int(simultaneous=True), prediction.conf_int())


def test_the_original_scale_transforms_the_limits(logged):
    prediction = logged.get_prediction({"x1": [1.0, 3.0]})
    left, level = (prediction.summary_frame(original_scale=on) for on in (False, True))
    assert_allclose(level.drop(columns="mean_se"), np.exp(left.drop(columns="mean_se")))
    assert_allclose(level["mean_se"], level["mean"] * left["mean_se"])


def test_an_unknown_scale_is_not_undone_in_silence():
    with pytest.warns(SFMAWarning, match="changes nothing"):
        model(sample()).fit().get_prediction().summary_frame(original_scale=True)


def test_a_prediction_shows_as_a_short_table():
    data = sample().rename(columns={"region": "<b>"})
    results = model(data, SPLINE).fit(cov_type="cluster", cov_kwds={"groups": "<b>"})
    prediction = results.get_prediction()
    assert "240 rows, with its 95% band (clustered by <b>)" in repr(prediction)
    assert len(repr(prediction).splitlines()) == 12
    assert "clustered by &lt;b&gt;" in prediction._repr_html_()
    assert prediction._repr_html_().count("<tr") == 11


@pytest.mark.parametrize("columns", [slice(None), slice(4, 6)])
def test_refits_that_break_down_widen_a_band_only_past_its_level(columns):
    fitted = SFMA.from_formula("y ~ bs_shape(x, df=5, incr)", plateau(), se=0.1)
    prediction = fitted.fit().bootstrap(100, progress=False).get_prediction()
    band, x = prediction._band, prediction._x[np.argsort(plateau().x)]

    def width(broken, alpha=0.05, simultaneous=False):
        refits = band.covariance.refits.copy()
        refits[:broken, columns] += 20
        changed = replace(band, covariance=covariance_of_refits(refits))
        lower, upper = changed.limits(x, alpha, simultaneous)
        assert min(np.diff(lower).min(), np.diff(upper).min()) > -1e-7
        return (upper - lower).max()

    # Two misses in 101 leave 3.1% for a normal band.
    widening = stats.norm.isf((0.05 - 2 / 101) / (99 / 101) / 2) / stats.norm.isf(0.025)
    assert_allclose(width(2) / width(0), widening, rtol=0.05)
    assert width(2) < width(2, simultaneous=True) < 2 * width(0)
    assert min(width(2, alpha=0.01), width(8)) > 10 * width(0)
