"""Trimming only beyond the frontier."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from statsmodels.tools.numdiff import approx_hess

from sfmastats import SFMA, PanelSFMA, load
from sfmastats.exceptions import DataWarning, InputError

BEYOND = {"trim_side": "beyond"}
HIGH, LOW = slice(0, 8), slice(8, 12)


def draw(rows=400, se=0.2):
    """Return rows of which eight are wrongly high, and four very inefficient."""
    rng = np.random.default_rng(0)
    x = rng.uniform(size=rows)
    error = rng.normal(0, se, rows) - np.abs(rng.normal(0, 0.5, rows))
    error[HIGH], error[LOW] = rng.uniform(1.5, 3, 8), -2.8
    return pd.DataFrame({"x": x, "y": 1 + x + error, "error": error})


@pytest.fixture(scope="module")
def model():
    return SFMA.from_formula("y ~ x", draw(), se=0.2)


@pytest.fixture(scope="module")
def fit(model):
    return model.fit(trim=0.05, **BEYOND)


@pytest.mark.parametrize("options", [{}, {"method": "block"}, {"trim": "auto"}])
def test_the_very_inefficient_stay(model, options):
    options = {"trim": 0.05, **options}
    fit = model.fit(**options, **BEYOND)
    assert fit.trimmed.sum() == (8 if options["trim"] == "auto" else 20)
    assert fit.trimmed[HIGH].all()
    assert (fit.resid[fit.trimmed] > 0).all()
    assert model.fit(**options).trimmed[LOW].all()


def test_the_correction_maximises_a_likelihood_cut_on_one_side():
    y, se = draw().error, 0.2
    fit = SFMA(y, se=se).fit(trim=0.05, **BEYOND)
    assert set(y[fit.trimmed]) == set(y.nlargest(20))
    kept = y[~fit.trimmed].to_numpy()

    def loglike(params):
        level, root = params[0], params[1] ** 0.5
        law = stats.skewnorm(-root / se, level, np.hypot(root, se))
        return law.logpdf(kept).sum() - len(kept) * np.log(law.cdf(kept.max()))

    best = optimize.minimize(
        lambda p: -loglike(p), fit.raw.params, method="Nelder-Mead", tol=1e-7
    )
    assert_allclose(fit.params, best.x, rtol=1e-4, atol=1e-6)
    covariance = np.linalg.inv(-approx_hess(best.x, loglike))
    assert_allclose(fit.bse, np.sqrt(np.diag(covariance)), rtol=2e-3)


def test_a_cost_frontier_is_the_mirror_image(fit):
    cost = SFMA.from_formula("I(-y) ~ x", draw(), se=0.2, cost=True)
    mirrored = cost.fit(trim=0.05, **BEYOND)
    assert_array_equal(mirrored.trimmed, fit.trimmed)
    assert_allclose(mirrored.params * [-1, -1, 1], fit.params, rtol=1e-6)


def test_even_weights_change_only_the_errors(model, fit):
    doubled = model.update(weights=np.full(400, 2)).fit(trim=0.05, **BEYOND)
    assert_allclose(doubled.params, fit.params, rtol=1e-5)
    assert_allclose(doubled.bse, fit.bse / np.sqrt(2), rtol=1e-4)


@pytest.mark.parametrize("weights", [None, np.arange(400) % 3 + 1])
def test_a_share_is_an_upper_limit(model, weights):
    model = model.update(weights=weights)
    fit = model.fit(trim=0.3, **BEYOND)
    assert 20 < fit.trimmed.sum() < 80
    assert (fit.resid[fit.trimmed] > 0).all()
    assert (fit.raw.resid[fit.trimmed] > 0).all()
    raw = model.fit(trim=0.3, debias=False, **BEYOND)
    assert_allclose(raw.params, fit.raw.params)


def test_refits_trim_the_same_side(model, fit):
    # Were the inefficient rows cut from the refits, eta would fall by a third.
    eta = fit.bootstrap(12, progress=False).replicates["eta"]
    assert abs(eta.median() - fit.eta) < 1.5 * fit.bse["eta"]
    fits = model.trim_sensitivity([0.025, 0.05], **BEYOND).fits
    assert_allclose(fits[0.05].params, fit.params)


def test_a_saved_fit_keeps_its_side(model, tmp_path):
    fit = model.fit(trim=0.05, cov_type="HC0", **BEYOND)
    fit.save(tmp_path / "fit.sfma")
    again = load(tmp_path / "fit.sfma")
    assert_allclose(again.conf_int(), fit.conf_int())
    assert_allclose(
        again.bootstrap(3, progress=False).replicates,
        fit.bootstrap(3, progress=False).replicates,
    )


def test_a_panel_loses_entities_beyond_the_frontier():
    rng = np.random.default_rng(0)
    entity, time = np.divmod(np.arange(6000), 4)
    y = rng.normal(0, 0.3, 6000) - np.abs(rng.normal(0, 0.5, 1500))[entity]
    y[entity < 15] += 3
    fit = PanelSFMA(y, np.ones((6000, 1)), entity, time).fit(trim=0.05, **BEYOND)
    assert fit.trimmed.sum() == 75 * 4
    assert (pd.Series(fit.resid).groupby(entity).mean()[entity[fit.trimmed]] > 0).all()
    assert (abs(fit.params - [0, 0.25, 0.09]) < 3 * fit.bse).all()
    assert abs(fit.raw.params.iloc[0]) > 3 * fit.raw.bse.iloc[0]


def test_with_entity_effects_single_rows_go_or_none():
    data = draw(se=0.1).assign(entity=np.arange(400) % 40)
    data["y"] += np.random.default_rng(1).normal(0, 0.3, 40)[data.entity]
    data.loc[8:11, "y"] -= 2
    model = PanelSFMA.from_formula("y ~ x", data, entity="entity", effects="random")
    with pytest.raises(InputError, match="no whole entity lies beyond"):
        model.fit(trim=0.05, **BEYOND)
    trimmed = model.fit(trim="auto", trim_by="row", **BEYOND).trimmed
    assert_array_equal(np.flatnonzero(trimmed), np.arange(8))


def test_an_unknown_side_is_refused(model):
    with pytest.raises(InputError, match="trim_side"):
        model.fit(trim=0.05, trim_side="above")


def test_a_side_without_a_share_warns(model):
    with pytest.warns(DataWarning, match="trims nothing by itself"):
        model.fit(**BEYOND)


def test_candidates_lose_equally_many_rows(model):
    fits = model.select_law(["half-normal", "exponential"], trim=0.3, **BEYOND).fits
    assert len({fit.nobs for fit in fits.values()}) == 1
    assert "fewer than trim=0.3" in str(model.fit(trim=0.3, **BEYOND).summary())
