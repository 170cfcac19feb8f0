"""The untrimmed search, against general optimisers and closed forms."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats

from sfmastats import SFMA, PanelSFMA, datasets
from sfmastats.exceptions import BoundaryWarning, NoMaximumWarning
from sfmastats.simulate import paper
from sfmastats.solvers import maximise

SPLINE = "y ~ bs_shape(x, df=5, incr, concave)"


def line(seed, rows, noise):
    rng = np.random.default_rng(seed)
    x = rng.uniform(1, 10, rows)
    y = np.log(x) + noise * rng.normal(size=rows) - 0.5 * np.abs(rng.normal(size=rows))
    return pd.DataFrame({"x": x, "y": y})


def quiet_fit(model, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BoundaryWarning)
        return model.fit(**options)


@pytest.mark.parametrize("method", ["newton", "block"])
@pytest.mark.parametrize("number", [1, 2, 3])
def test_a_constrained_fit_matches_slsqp_on_scipys_density(number, method):
    data = paper(number, 0)
    model = SFMA.from_formula(SPLINE, data, se="se")
    res, rows = model.fit(method=method), model.specification.restrictions.rows

    def loss(theta):
        resid, eta = data["y"] - model.exog @ theta[:-1], np.exp(theta[-1])
        scale = np.sqrt(eta + data["se"] ** 2)
        return -stats.skewnorm.logpdf(
            resid, -np.sqrt(eta) / data["se"], 0, scale
        ).mean()

    shape = {"type": "ineq", "fun": lambda theta: rows @ theta[:-1]}
    found = optimize.minimize(loss, np.r_[4, np.zeros(6)], constraints=shape, tol=1e-12)
    assert_allclose(res.llf, -len(data) * found.fun, atol=1e-6)
    assert_allclose(res.params[:-1], found.x[:-1], atol=1e-4)


@pytest.mark.parametrize("law", ["exponential", "half-normal"])
def test_without_noise_the_fit_is_aigner_and_chus_program(law):
    on_boundary = 0
    for seed in range(6):
        data = line(seed, 25, 0.0)
        y, x = data["y"].to_numpy(), sm.add_constant(np.log(data["x"].to_numpy()))
        expected = optimize.linprog(x.sum(axis=0), -x, -y, bounds=(None, None)).x
        family, power = stats.expon, 1
        if law == "half-normal":
            family, power = stats.halfnorm, 2
            expected = optimize.minimize(
                lambda b, x=x, y=y: ((x @ b - y) ** 2).sum(),
                expected,
                constraints=optimize.LinearConstraint(x, y),
                method="SLSQP",
                tol=1e-14,
            ).x
        gaps = np.abs(x @ expected - y)
        scale = np.mean(gaps**power) ** (1 / power)
        res = quiet_fit(SFMA(y, x, inefficiency=law))
        assert res.converged
        assert res.llf >= family.logpdf(gaps, scale=scale).sum() - 1e-6
        assert_allclose(res.model.loglike(res.params), res.llf, atol=1e-7)
        if res.gamma == 0:  # by chance, a little noise can fit even better
            on_boundary += 1
            assert_allclose(res.params[:3], [*expected, scale**2], atol=1e-6)
    assert on_boundary >= 3


@pytest.mark.grid
@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("se", [None, 1e-5])
def test_a_likelihood_that_is_linear_in_the_frontier_keeps_its_shape(seed, se):
    model = SFMA.from_formula(
        SPLINE, line(seed, 30, 1e-5), se=se, inefficiency="exponential"
    )
    res, block = (quiet_fit(model, method=method) for method in ("newton", "block"))
    assert res.converged and block.converged
    assert_allclose(block.llf, res.llf, atol=1e-3)
    assert (model.specification.restrictions.rows @ res.params[:6] > -1e-10).all()
    assert_allclose(np.sqrt(res.eta), res.inefficiency().mean(), rtol=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_nested_laws_are_ordered(seed):
    data = line(seed, 120, 0.15).assign(z=np.arange(120) % 7)

    def llf(law, **options):
        model = SFMA.from_formula("y ~ np.log(x)", data, inefficiency=law, **options)
        return quiet_fit(model).llf

    truncated = llf("truncated-normal")
    assert truncated >= max(llf("half-normal"), llf("exponential") - 1e-4, llf(None))
    assert llf("half-normal", eta_formula="z") >= llf("half-normal") - 1e-4
    assert llf("truncated-normal", mu_formula="z") >= truncated - 1e-4


def test_a_variance_that_vanishes_in_one_group_is_no_maximum(shared_data):
    data = shared_data("swissrailways.csv")
    formula = "lnct ~ lnq2 + lnq3 + lnnet + lnpl + lnpk"
    options = {"cost": True, "eta_formula": "tunnel + rack"}
    fits = []
    for law in ("half-normal", "truncated-normal"):
        with pytest.warns(NoMaximumWarning, match="eta goes to zero in rows"):
            fits.append(
                SFMA.from_formula(formula, data, inefficiency=law, **options).fit()
            )
    # mu / sqrt(eta) grows without end here, where a careless density has a false peak.
    assert_allclose(fits[1].llf, fits[0].llf, atol=1e-3)
    assert not fits[1].converged


def test_a_start_far_out_on_a_flat_ridge_is_no_maximum():
    rng = np.random.default_rng(0)
    group, noise = np.arange(400) % 2, rng.normal(0, 0.2, 400)
    shortfall = np.abs(rng.normal(0, 0.6, 400))
    data = {"y": noise + np.where(group, -shortfall, 0.1), "group": group}
    model = SFMA.from_formula(
        "y ~ 1", data, eta_formula="group", inefficiency="truncated-normal"
    )
    with pytest.warns(NoMaximumWarning):
        first = model.fit()
    for depth in (-45, -50, -60, -80):
        start = first.params.copy()
        log_eta = start["log_eta:Intercept"] + start["log_eta:group"]
        start[["log_eta:Intercept", "log_eta:group", "mu"]] = depth, log_eta - depth, 0
        with pytest.warns(NoMaximumWarning):
            assert not model.fit(start_params=start).converged


@pytest.mark.parametrize("panel", [False, True])
def test_a_pilot_fit_changes_nothing(panel, monkeypatch):
    data = datasets.uhc_simulated.load_pandas().data
    make, options = (PanelSFMA, {"entity": "location"}) if panel else (SFMA, {})
    model = make.from_formula("uhc ~ bs_shape(phys, incr)", data, **options)
    expected = quiet_fit(model)
    monkeypatch.setattr(maximise, "_PILOT_ABOVE", 1000)
    monkeypatch.setattr(maximise, "BLOCK_ROWS", 150)
    assert_allclose(quiet_fit(model).llf, expected.llf, atol=1e-6)
