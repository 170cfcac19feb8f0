"""Fits under the laws without a closed form, and the choice between laws."""

import json
import pickle
import pickletools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime

from sfmastats import SFMA, PanelSFMA, datasets
from sfmastats.exceptions import (
    BoundaryWarning,
    DataWarning,
    InputError,
    NoMaximumWarning,
    SkewWarning,
)

RICE = datasets.rice.load_pandas().data
FORMULA = "np.log(prod) ~ np.log(area) + np.log(labor) + np.log(npk)"
# Maxima by an independent quadrature, from the project's reference/exact.json.
CASES = json.loads((Path(__file__).parents[2] / "reference/laws.json").read_text())


def simulated(frozen, rows, noise, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=rows)
    y = 1 + 0.5 * x + noise * rng.normal(size=rows) - frozen.rvs(rows, random_state=rng)
    return pd.DataFrame({"x": x, "y": y, "se": noise})


def rice(law, **options):
    return SFMA.from_formula(FORMULA, RICE, inefficiency=law, **options)


@pytest.mark.parametrize("case", CASES, ids=[case["id"] for case in CASES])
def test_reference_maxima(case, shared_data):
    data = RICE if case["data"] == "rice.csv" else shared_data(case["data"])
    options = dict(case["options"])
    if isinstance(law := options["inefficiency"], dict):
        options["inefficiency"] = getattr(stats, law["scipy"])(*law["args"])
    res = SFMA.from_formula(case["formula"], data, **options).fit()
    params, errors = pd.Series(case["params"]), pd.Series(case["bse"])
    assert res.converged
    assert list(res.params.index) == list(params.index)
    assert_allclose(res.llf, case["llf"], atol=1e-8, rtol=0)
    assert_allclose((res.params - params) / errors, 0, atol=1e-4)
    assert_allclose(res.bse, errors, rtol=1e-4)
    assert_allclose(res.inefficiency()[:5], case["inefficiency_first5"], atol=1e-6)
    assert_allclose(res.efficiency()[:5], case["efficiency_first5"], atol=1e-6)


@pytest.mark.grid
@pytest.mark.parametrize(
    ("options", "fit"),
    [
        ({"eta_formula": "age", "gamma_formula": "np.log(area)"}, {}),
        ({"se": "0.1 + area / 50", "weights": "nadult"}, {"cov_type": "HC0"}),
        ({"se": 0.17}, {"trim": 0.02}),
        ({"entity": "farm", "time": "year", "decay": True}, {}),
        ({"entity": "farm"}, {"trim": "auto"}),
    ],
    ids=["determinants", "se and weights", "corrected", "decay", "auto"],
)
def test_a_scipy_law_fits_as_its_closed_form(options, fit):
    model = PanelSFMA if "entity" in options else SFMA
    ours, closed = (
        model.from_formula(FORMULA, RICE, inefficiency=law, **options).fit(**fit)
        for law in (stats.expon(), "exponential")
    )
    assert ours.trimmed.equals(closed.trimmed)
    assert_allclose(ours.llf, closed.llf, atol=1e-6)
    assert_allclose((ours.params - closed.params) / closed.bse, 0, atol=1e-3)
    assert_allclose(ours.bse, closed.bse, rtol=1e-3)
    frames = [res.efficiency_frame().drop(columns="rank") for res in (ours, closed)]
    assert_allclose(*frames, atol=1e-4)


@pytest.mark.parametrize(
    "panel", [{}, {"entity": "farm", "time": "year", "decay": True}]
)
def test_score_and_hessian_are_in_the_shape_itself(panel):
    model = (PanelSFMA if panel else SFMA).from_formula(
        FORMULA, RICE, inefficiency="weibull", **panel
    )
    params = np.array([-1.1, 0.35, 0.33, 0.27, 0.07, 0.05, 1.3, 0.05])[
        : 7 + bool(panel)
    ]
    for function, derivative in (
        (model.loglike, model.score),
        (model.score, model.hessian),
    ):
        numerical = approx_fprime(params, function, 1e-6, centered=True)
        assert_allclose(derivative(params), numerical, rtol=1e-5, atol=1e-4)
    with pytest.raises(InputError, match="shape must be positive"):
        model.loglike(np.where(params == 1.3, 0, params))


def test_the_correction_recovers_a_shape():
    data = simulated(stats.gamma(2, scale=0.3), 3000, 0.15)
    data.loc[:29, "y"] += 3
    res = SFMA.from_formula("y ~ x", data, se="se", inefficiency="gamma").fit(trim=0.05)
    truth = pd.Series({"Intercept": 1, "x": 0.5, "eta": 0.09, "shape": 2})
    assert res.trimmed[:30].all()
    assert ((res.params - truth).abs() < 3 * res.bse).all()
    assert ((res.raw.params - truth).abs() > 3 * res.raw.bse).any()


def test_the_block_method_needs_no_log_concave_density():
    model = SFMA.from_formula(
        "y ~ x", simulated(stats.gamma(0.4), 200, 0.2), inefficiency="gamma"
    )
    res = model.fit()
    assert res.params["shape"] < 1
    assert_allclose(model.fit(method="block").llf, res.llf, atol=1e-6)


def test_marginal_effects_use_the_shape():
    res = rice("gamma", eta_formula="age").fit()
    slope = res.params["log_eta:age"]
    mean = res.params["shape"] * np.exp(
        (res.params["log_eta:Intercept"] + slope * RICE.age) / 2
    )
    assert_allclose(res.marginal_effects()["age"], mean * slope / 2, rtol=1e-6)


@pytest.mark.parametrize("law", ["gamma", "lognormal"])
def test_symmetric_inefficiency_is_reported_as_normal(law):
    v = stats.norm.ppf((np.arange(300) + 0.5) / 300)
    with pytest.warns(NoMaximumWarning, match="law becomes normal"):
        res = SFMA(-v, se=0.3, inefficiency=law).fit()
    assert not res.converged


def test_a_spike_is_no_maximum():
    """Without noise a shape below 1 has an infinite likelihood, which must not win."""
    data = simulated(stats.gamma(0.5), 150, 0.0)
    with pytest.warns(NoMaximumWarning, match="no bound"):
        SFMA.from_formula("y ~ x", data, inefficiency="gamma").fit()
    data = simulated(stats.gamma(0.5), 150, 0.15)
    res = SFMA.from_formula("y ~ x", data, inefficiency="gamma").fit()
    assert res.converged
    assert res.gamma > 0.005


def test_boundaries():
    with pytest.warns(SkewWarning):
        res = rice("gamma", cost=True).fit()
    assert res.eta == 0
    assert np.isnan(res.bse["shape"])
    data = simulated(stats.weibull_min(2), 300, 0.0)
    with pytest.warns(BoundaryWarning, match="gamma is on its boundary"):
        res = SFMA(data.y - 0.5 * data.x, inefficiency="weibull").fit()
    shape, low, scale = stats.weibull_min.fit(0.5 * data.x - data.y, 2, loc=-1.1)
    assert_allclose(res.params, [-low, scale**2, 0, shape], rtol=1e-3)


def test_the_summary_says_that_a_shape_is_the_exponentials():
    res = rice("gamma").fit()
    assert "can't be told from 1" in " ".join(res.summary().as_text().split())
    assert np.isnan(res.pvalues["shape"])
    assert res.conf_int().loc["shape", 0] > 0
    assert res.lr_test().df == 2


def test_a_scipy_law_is_saved_by_name_and_arguments():
    res = rice(stats.exponweib(2, c=1, scale=0.5)).fit()
    saved = pickle.dumps(res)
    words = [word for _, word, _ in pickletools.genops(saved) if isinstance(word, str)]
    assert "exponweib" in words
    assert b"_distn_infrastructure" not in saved
    again = pickle.loads(saved)
    assert "exponweib(2, 1, scale=0.5)" in again.summary().as_text()
    assert again.efficiency_frame().equals(res.efficiency_frame())


def test_a_law_of_the_users_own_making():
    class Tent(stats.rv_continuous):
        def _pdf(self, x):
            return x * np.exp(-x)

    # Its name must not bring scipy's own law back from a file.
    res = rice(Tent(a=0, name="expon")()).fit()
    assert_allclose(res.llf, rice(stats.gamma(2)).fit().llf, atol=1e-7)
    assert_allclose(pickle.loads(pickle.dumps(res)).inefficiency(), res.inefficiency())


class Doubled(stats.rv_continuous):
    def _pdf(self, x):
        return 2 * np.exp(-x)


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (stats.poisson(2), "discrete"),
        (stats.poisson, "discrete"),
        (stats.norm(), "negative support"),
        (stats.expon(-0.1), "negative support"),
        (stats.gamma, r"not frozen.*gamma\(a\)"),
        (stats.halfcauchy(), "no finite mean"),
        (stats.invweibull(0.8), "no finite mean"),
        (stats.gamma(-1), "scipy rejects"),
        (stats.gamma([1, 2]), "single numbers"),
        (Doubled(a=0)(), "integrates to 2"),
        (["gamma"], "frozen scipy.stats"),
        ("log-normal", "Did you mean 'lognormal'"),
    ],
)
def test_unusable_laws(law, message):
    with pytest.raises(InputError, match=message):
        rice(law)


def test_select_law():
    chosen = rice("half-normal").select_law()
    table, alone = chosen.table, rice("lognormal").fit()
    assert chosen.law == "exponential" == table.aic.idxmin()
    assert len(table) == 7
    assert chosen.results.llf == table.llf["exponential"]
    assert not table.converged["truncated-normal"]
    ranks = stats.spearmanr(alone.inefficiency(), chosen.results.inefficiency())
    expected = [alone.llf, alone.aic, alone.bic, alone.inefficiency().mean(), ranks[0]]
    assert_allclose(table.loc["lognormal"].iloc[:5].astype(float), expected)


@pytest.mark.slow
def test_select_law_keeps_equal_rows_and_returns_a_usable_law():
    data = simulated(stats.gamma(3, scale=0.3), 600, 0.1)
    data.loc[:4, "y"] += 4
    model, truth = SFMA.from_formula("y ~ x", data, se="se"), stats.gamma(3)
    chosen = model.select_law(["half-normal", "exponential", truth], trim="auto")
    assert chosen.law is truth
    assert chosen.label == "gamma(3)"
    assert {fit.nobs for fit in chosen.fits.values()} == {595}


def test_select_law_bootstraps_only_the_winner():
    chosen = rice("gamma").select_law(
        ["half-normal", "exponential"], cov_type="bootstrap", cov_kwds={"reps": 20}
    )
    assert chosen.results.cov_type == "bootstrap"
    assert {fit.cov_type for fit in chosen.fits.values()} == {"nonrobust"}


def test_select_law_with_entity_effects_takes_the_closed_forms():
    model = PanelSFMA.from_formula(FORMULA, RICE, entity="farm", effects="random")
    with pytest.warns(DataWarning, match="gamma.*no closed form"):
        chosen = model.select_law(["gamma", "exponential"])
    assert list(chosen.table.index) == ["exponential"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"laws": "gamma"}, "values to try"),
        ({"laws": [None, "gamma"]}, "lr_test"),
        ({"laws": ["gama"]}, "Did you mean"),
        ({"criterion": "llf"}, "criterion"),
        ({"start_params": [0]}, "carry over"),
        ({"trimm": 0.1}, "trimm"),
    ],
)
def test_select_law_refuses(options, message):
    with pytest.raises(InputError, match=message):
        rice("half-normal").select_law(**options)
