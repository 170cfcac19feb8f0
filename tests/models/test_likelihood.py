import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from tests.models.samples import LAWS, derivative, law_of_inefficiency, model, sample

OPTIONS = {
    "plain": {},
    "cost": {"cost": True, "se": "se"},
    "weights": {"weights": "w", "se": "se", "random_effect": True},
    "formulas": {"eta_formula": "z", "gamma_formula": "x1", "se": "se"},
    "equality": {"constraints": "x1 + x2 = 1", "priors": {"x1": (0, 1)}},
}


def some_params(fitted):
    names = fitted.data.param_names
    return np.r_[3.0, np.linspace(0.45, 0.2, len(names) - 1)]


def check_derivatives(fitted, params):
    assert_allclose(
        fitted.score_obs(params), derivative(fitted.loglikeobs, params), 1e-6, 1e-6
    )
    assert_allclose(fitted.score(params), derivative(fitted.loglike, params), 1e-6)
    assert_allclose(
        fitted.hessian(params), derivative(fitted.score, params), 1e-6, 1e-5
    )
    assert_allclose(fitted.information(params), -fitted.hessian(params))


@pytest.mark.parametrize("panel", [False, True])
@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
@pytest.mark.parametrize("law", LAWS)
def test_derivatives_match_differences(law, options, panel):
    extra = {"decay": True} if panel else {}
    if law == "truncated-normal" and "eta_formula" in options:
        extra["mu_formula"] = "z"
    fitted = model(
        sample(60, panel=panel), panel=panel, inefficiency=law, **options, **extra
    )
    check_derivatives(fitted, some_params(fitted))


@pytest.mark.parametrize("options", [{}, {"se": "se"}, {"gamma_formula": "z"}])
def test_derivatives_of_a_meta_analysis(options):
    fitted = model(sample(60), inefficiency=None, **options)
    check_derivatives(fitted, some_params(fitted))


@pytest.mark.parametrize(
    ("law", "panel"),
    [(None, False), *((law, p) for law in LAWS for p in (False, True))],
)
def test_derivatives_at_gamma_zero_are_one_sided(law, panel):
    data = sample(60, panel=panel)
    fitted = model(data, panel=panel, inefficiency=law, se="3 * se", random_effect=True)
    params, position = some_params(fitted), fitted.data.param_names.index("gamma")
    params[position], step = 0, 1e-6 * np.eye(len(params))[position]

    def forward(function):
        values = [function(params + k * step) for k in range(3)]
        return (4 * values[1] - 3 * values[0] - values[2]) / 2e-6

    assert_allclose(fitted.score(params)[position], forward(fitted.loglike), 1e-6)
    assert_allclose(fitted.hessian(params)[position], forward(fitted.score), 1e-6, 1e-5)
    assert_allclose(fitted.score_obs(params).sum(axis=0), fitted.score(params))


@pytest.mark.parametrize("cost", [False, True])
@pytest.mark.parametrize("law", LAWS)
def test_a_panel_matches_integration_over_each_entity(law, cost):
    data = sample(80, panel=True, cost=cost)
    options = {"se": "se", "random_effect": True, "decay": True, "cost": cost}
    fitted = model(data, panel=True, inefficiency=law, **options)
    values = {"Intercept": 3, "x1": 0.4, "x2": 0.5, "eta": 0.4, "gamma": 0.05}
    values.update(mu=0.3, decay=0.1)
    params = [values[name] for name in fitted.data.param_names]
    resid = (data.y - 3 - 0.4 * data.x1 - 0.5 * data.x2) * (-1 if cost else 1)
    v = np.linspace(0, 6, 12_001)
    prior, expected = law_of_inefficiency(law, 0.4, 0.3).pdf(v), []
    for _, rows in data.assign(resid=resid).groupby("firm", sort=False):
        shrink = np.exp(-0.1 * (rows.year - data.year.max())).to_numpy()
        noise = rows.resid.to_numpy() + v[:, None] * shrink
        density = stats.norm.pdf(noise, scale=np.sqrt(rows.se.to_numpy() ** 2 + 0.05))
        expected.append(np.log(integrate.simpson(density.prod(axis=1) * prior, x=v)))
    assert_allclose(fitted.loglikeobs(params), expected, 1e-8)


def test_rows_match_the_skew_normal():
    data = sample(60)
    resid = data.y - 3 - 0.4 * data.x1 - 0.5 * data.x2
    fitted, noise = model(data, se="se", random_effect=True), data.se**2 + 0.05
    expected = stats.skewnorm.logpdf(
        resid, -np.sqrt(0.4 / noise), 0, np.sqrt(0.4 + noise)
    )
    assert_allclose(fitted.loglikeobs([3, 0.4, 0.5, 0.4, 0.05]), expected)
    without = stats.norm.logpdf(resid, scale=np.sqrt(noise))
    assert_allclose(fitted.loglikeobs([3, 0.4, 0.5, 0, 0.05]), without)


def test_llf_covers_the_kept_rows_without_priors():
    fitted = model(sample(), priors={"x2": (0, 0.05)}, weights="w", se="se")
    results = fitted.fit(trim=0.05)
    kept = fitted.loglikeobs(results.raw.params)[~results.trimmed]
    assert_allclose(results.llf, kept.sum())
    assert results.nobs == sample().w[~results.trimmed].sum()


@pytest.mark.parametrize(
    ("params", "message"),
    [([1, 2], "5 finite numbers"), ([1, 1, 1, -1, 1], "can't be negative")],
)
def test_bad_params_are_refused(params, message):
    with pytest.raises(ValueError, match=message):
        model(sample()).loglike(params)
