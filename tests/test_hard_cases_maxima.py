"""The wrong maximum, one that means nothing, and laws from scipy."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sfmastats import SFMA, PanelSFMA, datasets
from sfmastats.exceptions import (
    BoundaryWarning,
    InferenceWarning,
    InputError,
    NoMaximumWarning,
    SkewWarning,
)

RICE = "np.log(prod) ~ np.log(area) + np.log(labor) + np.log(npk)"
NOT_IDENTIFIED = "is not identified: a normal"


def wide():
    rng = np.random.default_rng(1)
    x = np.c_[np.ones(500), rng.normal(size=(500, 40))]
    y = 0.1 * x.sum(1) + rng.normal(0, 0.3, 500) - abs(rng.normal(0, 0.8, 500))
    return y, x


@pytest.mark.parametrize(
    ("sign", "copies", "weights"),
    [(1, 1, None), (-1, 1, None), (1, 2, None), (1, 1, 2)],
)
def test_many_coefficients_make_a_higher_peak_without_noise(sign, copies, weights):
    y, x = (each.repeat(copies, axis=0) for each in wide())
    options, mass = {"cost": sign < 0, "weights": weights}, copies * (weights or 1)
    with pytest.warns(BoundaryWarning, match="two peaks.*Trust the one with") as caught:
        results = SFMA(sign * y, x, **options).fit()
    assert results.gamma == 0
    assert_allclose(results.llf / mass, -370.346, atol=1e-3)
    se = float(re.search(r"se=([\d.]+)", str(caught[0].message))[1])
    inner = SFMA(sign * y, x, se=se, **options).fit()
    assert_allclose(inner.llf / mass, -383.308, atol=1e-3)


def panel(draw):
    rng, firm = np.random.default_rng(1), np.repeat(np.arange(500), 6)
    x = rng.normal(size=3000)
    y = 1 + x - draw(rng)[firm] + rng.normal(0, 0.1, 3000)
    return pd.DataFrame({"firm": firm, "year": np.arange(3000) % 6, "x": x, "y": y})


def summary(data, **options):
    options = {"entity": "firm", "inefficiency": "truncated-normal", **options}
    results = PanelSFMA.from_formula("y ~ x", data, **options).fit()
    return " ".join(str(results.summary()).split())


@pytest.mark.parametrize(
    "options",
    [{}, {"cost": True}, {"time": "year", "decay": True}, {"inefficiency": "weibull"}],
    ids=str,
)
def test_a_normal_effect_leaves_the_level_unidentified(options):
    data = panel(lambda rng: rng.normal(0, 0.2, 500))
    assert f"{NOT_IDENTIFIED} effect" in summary(data, **options)


def test_a_hump_that_the_data_show_gets_no_such_note():
    law = stats.truncnorm(-1, np.inf, loc=0.3, scale=0.3)
    assert NOT_IDENTIFIED not in summary(panel(lambda rng: law.rvs(500, rng)))


@pytest.mark.filterwarnings("ignore::sfmastats.exceptions.DataWarning")
@pytest.mark.parametrize("maxiter", [60, pytest.param(200, marks=pytest.mark.slow)])
def test_mu_that_crawls_away_is_not_blamed_on_maxiter(maxiter, shared_data):
    data = shared_data("uhc.csv").query("year % 3 == 1")
    model = PanelSFMA.from_formula(
        "logit(uhc) ~ np.log(phys)",
        data,
        entity="location_id",
        time="year",
        se="se",
        se_scale="level",
        decay=True,
        inefficiency="truncated-normal",
    )
    with pytest.warns(NoMaximumWarning, match="mu runs to plus infinity"):
        assert not model.fit(maxiter=maxiter).converged


@pytest.mark.parametrize("law", ["gamma", "lognormal"])
def test_a_shape_that_lifts_the_frontier_off_the_data_warns(law):
    rng = np.random.default_rng(0)
    x = rng.uniform(size=2000)
    y = x - rng.gamma(60, 0.02, 2000) + rng.normal(0, 0.01, 2000)
    model = SFMA.from_formula("y ~ x", {"x": x, "y": y}, se=0.01, inefficiency=law)
    with pytest.warns(InferenceWarning, match="nearly normal.*hardly identified"):
        model.fit()
    assert model.update(constraints="Intercept = 0").fit().converged  # and is silent


def drawn_from(law, sign=1):
    rng = np.random.default_rng(1)
    x = rng.normal(size=600)
    y = x + rng.normal(0, 0.05, 600) - law.rvs(600, random_state=rng)
    return pd.DataFrame({"x": x, "y": sign * y, "firm": np.arange(600)})


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("se", [None, 0.05])
def test_tests_and_notes_follow_a_left_skewed_law(sign, se):
    law = stats.beta(4, 1.5)
    options = {"inefficiency": law, "cost": sign < 0, "se": se}
    results = SFMA.from_formula("y ~ x", drawn_from(law, sign), **options).fit()
    assert results.skew_test().pvalue < 1e-6
    assert "wrong way" not in " ".join(str(results.summary()).split())


def test_a_panel_of_a_left_skewed_law_is_warned_only_of_the_other_skew():
    law = stats.beta(4, 1.5)
    summary(panel(lambda rng: law.rvs(500, rng)), inefficiency=law)
    with pytest.warns(SkewWarning, match="This law is skewed to the left"):
        summary(panel(lambda rng: rng.exponential(0.2, 500)), inefficiency=law)


def test_skew_says_nothing_of_a_symmetric_law():
    law = stats.beta(2, 2)
    results = SFMA.from_formula("y ~ x", drawn_from(law), inefficiency=law).fit()
    with pytest.warns(InferenceWarning, match="symmetric"):
        assert "both tails" in results.skew_test().distribution


@pytest.mark.parametrize(
    ("underflowing", "twin"),
    [
        (stats.foldnorm(0), "half-normal"),
        (stats.gamma(1), "exponential"),
        (stats.truncnorm(0, np.inf), "half-normal"),
        (stats.rice(0), "rayleigh"),
        (stats.genexpon(1, 1e-12, 1), "exponential"),
    ],
    ids=lambda each: getattr(getattr(each, "dist", None), "name", each),
)
def test_a_far_row_is_scored_where_scipy_underflows(underflowing, twin):
    rice = datasets.rice.load_pandas().data
    fits = [
        SFMA.from_formula(RICE, rice, inefficiency=law).fit()
        for law in (underflowing, twin)
    ]
    new = rice[:3].assign(prod=rice["prod"][:3] * np.exp([-3, -28, -300]))
    assert_allclose(*(fit.inefficiency(new=new) for fit in fits), rtol=1e-4)


@pytest.mark.parametrize(
    ("mode", "spread"), [(0.7, 0.3), (0.9, 0.3), (-0.7, 0.3), (0.1, 0.7)]
)
def test_a_support_that_rounding_moves_starts_at_zero(mode, spread):
    data = drawn_from(stats.halfnorm(scale=0.5))
    shifted = stats.truncnorm(-mode / spread, np.inf, loc=mode, scale=spread)
    models = [
        SFMA.from_formula("y ~ x", data, inefficiency=law)
        for law in (shifted, "truncated-normal")
    ]
    assert_allclose(
        models[0].loglike([0, 1, 1, 0.01]),
        models[1].loglike([0, 1, spread**2, 0.01, mode]),
    )


def test_a_support_that_is_truly_negative_is_still_refused():
    law = stats.truncnorm(-2.34, np.inf, loc=0.7, scale=0.3)
    with pytest.raises(InputError, match="negative support"):
        SFMA.from_formula("y ~ x", drawn_from(law), inefficiency=law)
