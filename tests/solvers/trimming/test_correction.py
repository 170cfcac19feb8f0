"""The correction of a trimmed fit."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.tools.numdiff import approx_hess

from sfmastats import SFMA, PanelSFMA, load
from sfmastats.exceptions import InferenceWarning, InputError
from sfmastats.solvers.trimming import correction
from tests.models.samples import LAWS, SPLINE, law_of_inefficiency, model, sample


def draw(rows, law="half-normal", seed=0):
    rng = np.random.default_rng(seed)
    x, se = rng.uniform(size=rows), rng.uniform(0.1, 0.3, rows)
    shortfall = law_of_inefficiency(law, 0.25, 0.5).rvs(rows, random_state=rng)
    error = se * rng.normal(size=rows) - shortfall
    error[: rows // 50] = rng.uniform(1.5, 3, rows // 50)
    return pd.DataFrame({"x": x, "y": 1 + x + error, "se": se})


@pytest.fixture(scope="module")
def data():
    return draw(1500)


@pytest.fixture(scope="module")
def fit(data):
    return SFMA.from_formula("y ~ x", data, se="se").fit(trim=0.05)


def test_it_maximises_the_likelihood_in_the_windows(data):
    data, se = data.assign(y=data.y - data.x), 0.2
    fit = SFMA(data.y, se=se).fit(trim=0.05)
    kept = data.y[~fit.trimmed].to_numpy()

    def law(level, eta):
        return stats.skewnorm(-(eta**0.5) / se, level, np.hypot(eta**0.5, se))

    raw = law(*fit.raw.params)
    cut, middle = raw.logpdf(kept).min(), np.median(kept)
    ends = [optimize.brentq(lambda y: raw.logpdf(y) - cut, middle, e) for e in (-5, 3)]

    def loglike(params):
        mass = np.diff(law(*params).cdf(ends))[0]
        return law(*params).logpdf(kept).sum() - len(kept) * np.log(mass)

    best = optimize.minimize(
        lambda p: -loglike(p), fit.raw.params, method="Nelder-Mead", tol=1e-7
    )
    assert_allclose(fit.params, best.x, rtol=1e-4)
    hessian = approx_hess(best.x, loglike)
    assert_allclose(fit.bse, np.sqrt(np.diag(np.linalg.inv(-hessian))), rtol=2e-3)


@pytest.mark.parametrize(
    ("law", "se"), [*((law, "se") for law in LAWS), ("half-normal", None)]
)
def test_a_large_sample_recovers_the_truth(law, se):
    data = draw(20_000, law)
    if se is None:  # the noise must be even for gamma to stand in for it
        rng = np.random.default_rng(1)
        data["y"] += np.sqrt(0.09 - data.se**2) * rng.normal(size=len(data))
    fit = SFMA.from_formula("y ~ x", data, se=se, inefficiency=law).fit(trim=0.06)
    truth = pd.Series({"Intercept": 1, "x": 1, "eta": 0.25, "gamma": 0.09, "mu": 0.5})
    truth = truth[fit.params.index]
    assert (abs(fit.params - truth) < 3.5 * fit.bse).all()
    assert abs(fit.raw.eta - 0.25) > 3.5 * fit.raw.bse["eta"]


@pytest.mark.parametrize("reml", [False, True])
def test_a_meta_analysis_recovers_gamma(reml):
    rng = np.random.default_rng(0)
    se = rng.uniform(0.1, 0.5, 4000)
    y = np.hypot(se, 0.3) * rng.normal(size=4000)
    fit = SFMA(y, se=se, inefficiency=None).fit(trim=0.1, reml=reml)
    assert abs(fit.gamma - 0.09) < 3 * fit.bse["gamma"]
    assert fit.raw.gamma < 0.05


def test_a_panel_recovers_both_variances():
    rng = np.random.default_rng(0)
    entity = np.arange(12_000) // 4
    y = rng.normal(0, 0.2, 12_000) - np.abs(rng.normal(0, 0.5, 3000))[entity]
    fit = PanelSFMA(y, None, entity).fit(trim=0.1)
    truth = np.array([0, 0.25, 0.04])
    assert (abs(fit.params - truth) < 3 * fit.bse).all()
    assert (abs(fit.raw.params - truth) > 3 * fit.raw.bse)[["eta", "gamma"]].all()


def test_raw_is_the_fit_without_the_correction(fit):
    paper = fit.model.fit(trim=0.05, debias=False)
    assert paper.raw is paper and fit.raw.raw is fit.raw
    assert fit.raw.params.equals(paper.params) and fit.raw.bse.equals(paper.bse)
    assert fit.trimmed.equals(paper.trimmed)
    for name in ("llf", "nobs", "aic", "bic"):
        assert getattr(fit, name) == getattr(paper, name)
    assert fit.eta > 1.1 * paper.eta
    assert fit.inefficiency().mean() > paper.inefficiency().mean()
    report = fit.trimmed_report()
    assert_allclose(report["frontier"], fit.predict(report))


@pytest.mark.parametrize("trim", [0, "auto"])
def test_only_a_fixed_share_is_corrected(fit, trim):
    other = fit.model.fit(trim=trim)
    assert other.raw is other


def test_debias_must_be_a_flag(fit):
    with pytest.raises(InputError, match="debias must be True or False"):
        fit.model.fit(trim=0.05, debias="no")


def test_the_values_of_trimmed_rows_have_no_say(data, fit):
    far = data.assign(y=data.y + 5 * np.sign(fit.resid) * fit.trimmed)
    moved = SFMA.from_formula("y ~ x", far, se="se").fit(trim=0.05)
    assert_allclose(moved.params, fit.params, rtol=1e-6)


def test_cost_units_and_the_method_change_nothing(data, fit):
    mirrored = data.assign(y=-100 * data.y, se=100 * data.se)
    cost = SFMA.from_formula("y ~ x", mirrored, se="se", cost=True).fit(trim=0.05)
    assert_allclose(cost.params, fit.params * [-100, -100, 1e4], rtol=1e-6)
    assert_allclose(cost.bse, fit.bse * [100, 100, 1e4], rtol=1e-5)
    assert_allclose(fit.model.fit("block", trim=0.05).params, fit.params, rtol=1e-4)


def test_even_weights_change_only_the_errors(data, fit):
    twice = SFMA.from_formula("y ~ x", data, se="se", weights=2).fit(trim=0.05)
    assert_allclose(twice.params, fit.params, rtol=1e-6)
    assert_allclose(twice.bse * 2**0.5, fit.bse, rtol=1e-5)


def test_shapes_priors_and_formulas_hold_after_it():
    options = {"eta_formula": "z", "priors": {"x2": (0, 1e-3)}, "se": "2 * se"}
    fit = model(sample(800), SPLINE, **options).fit(trim=0.05)
    assert fit.raw is not fit and abs(fit.params["x2"]) < 0.01
    curve = fit.predict({"x1": np.linspace(0, 5, 50), "x2": np.zeros(50)})
    assert np.diff(curve).min() > -1e-9 and np.diff(curve, 2).max() < 1e-9


@pytest.mark.filterwarnings("ignore::sfmastats.exceptions.SFMAWarning")
@pytest.mark.parametrize("seed", range(5))
def test_a_quarter_of_a_small_sample_gives_a_sane_fit(seed):
    fit = SFMA.from_formula("y ~ x", draw(300, seed=seed)).fit(trim=0.25)
    assert fit.eta + fit.gamma < 1.5
    assert abs(fit.predict({"x": [0.5]})[0] - 1.5) < 0.6
    assert fit.bse[["Intercept", "x"]].between(0.01, 2).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sfmastats.exceptions.SFMAWarning")
def test_outliers_do_not_inflate_the_truncated_normals_gamma():
    gammas = []
    for seed in range(8):
        data = draw(1000, "truncated-normal", seed)
        fitted = SFMA.from_formula("y ~ x", data, inefficiency="truncated-normal")
        gammas.append(fitted.fit(trim=0.05).gamma / np.mean(data.se**2))
    # One fit's ratio has a deviation of about 0.45.
    assert_allclose(np.mean(gammas), 1, atol=0.4)


def test_a_correction_that_fails_says_so(fit, monkeypatch):
    monkeypatch.setattr(correction, "in_windows", lambda *_: None)
    with pytest.warns(InferenceWarning, match="raw trimmed estimates"):
        left = fit.model.fit(trim=0.05)
    assert left.raw is left and left.params.equals(fit.raw.params)
    assert "raw trimmed estimates" in " ".join(str(left.summary()).split())


def test_refits_repeat_it(fit):
    corrected, raw = (f.bootstrap(20, progress=False) for f in (fit, fit.raw))
    assert abs(corrected.replicates["eta"].mean() - fit.eta) < fit.bse["eta"]
    assert abs(raw.replicates["eta"].mean() - fit.raw.eta) < fit.raw.bse["eta"]
    assert fit.model.trim_sensitivity([0.05]).fits[0.05].params.equals(fit.params)


@pytest.mark.parametrize("keep_rows", [True, False])
def test_both_fits_are_saved(fit, keep_rows):
    loaded = pickle.loads(pickle.dumps(fit))
    if not keep_rows:
        loaded.remove_data()
        loaded = pickle.loads(pickle.dumps(loaded))
    for ours, expected in ((loaded, fit), (loaded.raw, fit.raw)):
        assert str(ours.summary()) == str(expected.summary())


def test_eta_on_the_real_coverage_data_hardly_depends_on_the_share(shared_data):
    formula = "uhc ~ bs_shape(phys, df=7, incr, concave)"
    uhc = SFMA.from_formula(formula, shared_data("uhc.csv"), se="se")
    for fit in uhc.trim_sensitivity([0.02, 0.05, 0.1]).fits.values():
        assert 0.033 < fit.eta < 0.038
        assert abs(fit.fittedvalues - fit.raw.fittedvalues).mean() < 0.01
        assert np.isfinite(fit.get_prediction().conf_int()).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sfmastats.exceptions.SFMAWarning")
def test_where_trimming_hides_the_skew_the_intervals_still_cover(tmp_path):
    rng, at, found = np.random.default_rng(0), {"x": [0.5]}, []
    while len(found) < 3:
        x, noise, shortfall = rng.uniform(size=120), *rng.normal(size=(2, 120))
        data = {"x": x, "y": 1 + x + 0.2 * noise - 0.5 * np.abs(shortfall)}
        fit = SFMA.from_formula("y ~ x", data).fit(trim=0.1)
        if fit.eta == 0:
            frontier, limits = fit.get_prediction(at), fit.conf_int().loc["eta"]
            band, wald = frontier.conf_int(), 2 * frontier.se_mean
            assert limits[0] == 0 and frontier.predicted_mean + wald < 1.5
            found.append([band[0, 0] < 1.5 < band[0, 1], limits[1] > 0.25])
    assert (np.mean(found, axis=0) >= 0.5).all()
    fit.save(tmp_path / "fit", remove_data=True)
    assert_allclose(load(tmp_path / "fit").get_prediction(at).conf_int(), band)


@pytest.mark.filterwarnings("ignore::sfmastats.exceptions.SFMAWarning")
@pytest.mark.parametrize("seed", range(2))
def test_a_humped_law_does_not_lose_the_inefficiency_that_the_raw_fit_found(seed):
    data = draw(300, "truncated-normal", seed)
    model = SFMA.from_formula("y ~ x", data, inefficiency="truncated-normal")
    fit = model.fit(trim=0.05)
    assert fit.raw is not fit and (fit.eta > 0) == (fit.raw.eta > 0)
