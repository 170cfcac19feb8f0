import io
import pickle

import joblib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import optimize, stats

import sfmastats
from sfmastats import SFMA, PanelSFMA, datasets
from sfmastats.estimation.held import Held
from sfmastats.exceptions import InferenceWarning, InputError
from sfmastats.inference.averaging.menu import Menu, Version
from sfmastats.inference.averaging.mixture import mixed_table
from sfmastats.inference.averaging.weights import design_effect

pytestmark = pytest.mark.filterwarnings("ignore::sfmastats.exceptions.BoundaryWarning")

LINE = "y ~ np.log(x + 0.2)"
SPLINE = "y ~ bs_shape(x, df=4, incr, concave)"
GRID = pd.DataFrame({"x": np.linspace(0.02, 0.98, 25)})
FEW = {
    "long tail": {"inefficiency": "exponential"},
    "spread": {"eta_formula": "x"},
    "hump": {"inefficiency": "rayleigh"},
}
CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}


def sample(rows=240, fall=0.0, seed=0):
    rng = np.random.default_rng(seed)
    x, z = rng.uniform(size=(2, rows))
    shortfall = np.abs(rng.normal(0, 0.5, rows)) * np.exp(fall * (0.5 - x))
    y = 3 + np.log(x + 0.2) + rng.normal(0, 0.15, rows) - shortfall
    return pd.DataFrame({"x": x, "z": z, "y": y, "firm": np.arange(rows) // 4})


def model(data=None, formula=LINE, **options):
    data = sample() if data is None else data
    return SFMA.from_formula(formula, data, outcome_scale="log", **options)


def averaged(fit, candidates=FEW, **options):
    return fit.robustness(candidates, progress=False, **options)


@pytest.fixture(scope="module")
def fit():
    return model().fit()


@pytest.fixture(scope="module")
def few(fit):
    return averaged(fit)


@pytest.fixture(scope="module")
def default():
    return averaged(model(sample(500, fall=2.0)).fit(), None)


def test_limits_are_the_quantiles_of_the_mixture():
    weights, means = np.array([0.7, 0.26, 0.04]), np.array([0.0, 1.0, 6.0])
    errors = np.array([1.0, 0.5, 2.0])
    found = mixed_table(weights, means[:, None], errors[:, None], 0.1)
    for limit, share in (("lower", 0.05), ("upper", 0.95)):
        exact = optimize.brentq(
            lambda t, p=share: weights @ stats.norm.cdf(t, means, errors) - p, -9, 9
        )
        # Beyond its outermost limits, each part has a hundredth of alpha.
        assert found[limit][0] == pytest.approx(exact, abs=0.01)
    assert found["std_err"][0] ** 2 == pytest.approx(0.925 + 1.7 - 0.25)


def test_candidates_are_the_fits_of_their_updates(fit, few):
    assert list(few.table.index) == [few.own, *FEW]
    assert few.results[few.own] is fit
    for label, changes in few.candidates.items():
        alone = fit.model.update(**changes).fit()
        assert_allclose(
            few.table.loc[label, ["llf", "aic"]].tolist(), [alone.llf, alone.aic]
        )
        assert_allclose(few.results[label].bse, alone.bse, rtol=1e-3)
        scores = alone.efficiency()
        assert few.table.loc[label, "mean_efficiency"] == pytest.approx(
            scores.mean(), 1e-5
        )
        ranks = stats.spearmanr(scores, fit.efficiency())[0]
        assert few.table.loc[label, "rank_correlation"] == pytest.approx(ranks, 1e-5)
    assert few.weights.sum() == pytest.approx(1)


@pytest.mark.parametrize("options", [CLUSTERED, {"trim": 0.05}])
def test_the_fit_alone_gives_its_own_answers(options):
    fit = model(formula=SPLINE).fit(**options)
    alone = averaged(fit, {"same": {"inefficiency": "half-normal"}})
    assert list(alone.table.index) == ["same"]
    for ask in (
        lambda each: each.get_prediction(GRID).summary_frame(0.1, original_scale=True),
        lambda each: each.get_prediction(GRID).summary_frame(simultaneous=True),
        lambda each: each.required("x", [10, 15]),
        lambda each: each.average_elasticities(),
        lambda each: each.efficiency_frame(),
    ):
        assert_frame_equal(ask(alone), ask(fit), rtol=1e-6)


def test_the_default_menu_finds_a_falling_spread(default):
    weights = default.weights
    assert weights[default.own] < 0.01
    assert weights[weights.index.str.contains("eta")].sum() > 0.9
    assert {"exponential", "gamma(2)", "rayleigh", "weibull"} <= {*weights.index}
    lower, upper = default.get_prediction(GRID).conf_int().T
    truth = 3 + np.log(GRID["x"] + 0.2)
    assert ((lower < truth) & (truth < upper)).mean() > 0.9
    assert "speak against this fit" in " ".join(str(default).split())
    best = weights.idxmax()
    again = default.model.update(**default.candidates[best]).fit()
    assert again.llf == pytest.approx(default.table.loc[best, "llf"])


def test_draws_follow_the_band(few):
    draws, band = few.draws(GRID, 3000), few.get_prediction(GRID)
    lower, upper = band.conf_int(0.2).T
    inside = draws.ge(lower, axis=0) & draws.le(upper, axis=0)
    assert inside.to_numpy().mean() == pytest.approx(0.82, abs=0.05)
    assert_frame_equal(few.draws(GRID[:3], 50, seed=1), few.draws(GRID, 50, seed=1)[:3])


def test_bands_and_draws_keep_the_shape_and_the_bounds():
    found = averaged(model(formula=SPLINE, frontier_bounds=(0, 3.05)).fit())
    frame = found.get_prediction(GRID).summary_frame().drop(columns="mean_se")
    draws = found.draws(GRID, 100)
    for curves in (frame, draws):
        assert curves.diff().min(axis=None) > -1e-9
        assert curves.max(axis=None) <= 3.05 + 1e-9
    assert draws.diff().diff().max(axis=None) < 1e-9
    assert frame["mean_ci_upper"].iloc[-1] == pytest.approx(3.05)


def test_required_inverts_the_band(few):
    found = few.required("x", 12).iloc[0]
    frame = few.get_prediction({"x": found.to_numpy()}).summary_frame(
        original_scale=True
    )
    assert_allclose(
        np.diag(frame[["mean", "mean_ci_upper", "mean_ci_lower"]]), 12, 1e-6
    )


def test_scores_are_those_of_the_mixture(few):
    frame, fits = few.efficiency_frame(0.2), few.results
    mean = sum(weight * fits[k].efficiency() for k, weight in few.weights.items())
    assert_allclose(frame["efficiency"], mean)
    assert_allclose(few.efficiency(), mean)
    assert_allclose(few.inefficiency(), frame["inefficiency"])
    assert (frame["rank"] == mean.rank(ascending=False)).all()
    below = 0
    for label, weight in few.weights.items():
        law = fits[label]._scores.conditional
        shares = (np.arange(200) + 0.5) / 200
        limit = frame["inefficiency_upper"].to_numpy()
        below += weight * np.mean([law.quantile(p) < limit for p in shares], axis=0)
    assert_allclose(below, 0.9, atol=0.008)
    wider = few.efficiency_frame(0.2, estimation_error=True)
    assert (wider["efficiency_lower"] <= frame["efficiency_lower"]).all()
    assert wider["rank"].between(wider["rank_lower"], wider["rank_upper"]).all()
    assert_allclose(few.efficiency(new=sample()[:5]), mean[:5])


def test_trimmed_candidates_have_the_fits_rows_and_windows(trimmed):
    found, fit = trimmed, trimmed.results[trimmed.own]
    for each in found.results.values():
        assert each.trimmed.equals(fit.trimmed)
    # By scipy's law: the density of each kept row, over the probability of its window.
    other, kept = found.results["long tail"], ~fit.trimmed.to_numpy()
    law = stats.exponnorm(np.sqrt(other.eta / other.gamma), scale=np.sqrt(other.gamma))
    gap, (down, up) = -other.resid[kept], other._estimates.windows[kept].T
    llf = law.logpdf(gap) - np.log(law.cdf(gap + down) - law.cdf(gap - up))
    assert found.table.loc["long tail", "llf"] == pytest.approx(llf.sum())
    assert "corrected" in str(other.summary())


def test_copies_in_a_cluster_add_no_evidence():
    data = sample().assign(firm=np.arange(240))
    once, thrice = (model(pd.concat([data] * n)).fit(**CLUSTERED) for n in (1, 3))
    held = Held.of(thrice.model.specification, thrice._estimates)
    assert design_effect(held, thrice._clusters) == pytest.approx(3)
    assert_allclose(averaged(once).weights, averaged(thrice).weights, atol=1e-4)


def test_weights_are_repeated_rows_and_cost_is_a_mirror():
    data = sample().assign(w=np.arange(240) % 3)
    weighted = averaged(model(data, weights="w").fit())
    repeated = averaged(model(data.loc[data.index.repeat(data["w"])]).fit())
    assert_frame_equal(weighted.table, repeated.table, atol=1e-4)
    up = averaged(model(data, "y ~ x").fit())
    down = averaged(model(data.assign(y=-data["y"]), "y ~ x", cost=True).fit())
    limits = [each.get_prediction(GRID).conf_int() for each in (up, down)]
    assert_allclose(limits[0], -limits[1][:, ::-1], atol=1e-5)


@pytest.mark.slow
def test_each_candidate_with_weight_has_the_bootstrap():
    keywords = {"reps": 12, "groups": "firm", "progress": False}
    fit = model().fit(trim=0.03, cov_type="bootstrap", cov_kwds=keywords)
    found = averaged(fit, {"spread": FEW["spread"]})
    assert len(found.results["spread"]._covariance.refits) > 8
    assert "bootstrap of clusters" in found.get_prediction(GRID).kind


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"inefficiency": "cauchy"}, "not one of"),
        ({"eta_formula": "gaps"}, "lacks 24 of the fit's rows"),
        ({"formula": "I(2 * y) ~ ."}, "another outcome"),
        ({"weights": "z"}, "other weights"),
    ],
)
def test_a_candidate_that_fails_is_shown_and_moves_nothing(changes, reason):
    fit = model(
        sample().assign(gaps=np.where(np.arange(240) % 10, np.arange(240), np.nan))
    ).fit()
    found = averaged(fit, {"bad": changes})
    assert reason in found.table.loc["bad", "failure"]
    assert found.weights.to_dict() == {found.own: 1, "bad": 0}
    assert "No weight for bad" in str(found)


def test_a_law_that_runs_away_has_no_weight(shared_data):
    formula = "uhc ~ bs_shape(phys, df=7, incr, concave)"
    fit = SFMA.from_formula(formula, shared_data("uhc.csv")[::5], se="se").fit()
    with pytest.warns(InferenceWarning, match="'gamma' fits better"):
        found = averaged(fit, {"gamma": {"inefficiency": "gamma"}})
    assert found.results["gamma"].fittedvalues.max() > 1.5
    assert "runs" in found.table.loc["gamma", "failure"]
    assert_allclose(found.fittedvalues, fit.fittedvalues)


def test_a_frontier_that_leaves_all_rows_behind_has_no_weight(fit):
    found = averaged(fit, {"lifted": {"priors": {"Intercept": (4.5, 0.001)}}})
    assert "no kept row passes" in found.table.loc["lifted", "failure"]
    assert found.weights["lifted"] == 0


def test_candidates_may_have_other_formulas(fit):
    def bent(x):
        return np.log(x + 0.2)

    found = fit.robustness({"log": {"formula": "y ~ bent(x) + z"}}, progress=False)
    new = GRID.assign(z=0.5)
    mean = sum(w * found.results[k].predict(new) for k, w in found.weights.items())
    assert (found.weights > 0).all()
    assert_allclose(found.get_prediction(new).predicted_mean, mean)
    assert np.isfinite(found.required("x", 12)).all(axis=None)
    assert "Mean slope in np.log(x + 0.2)" in str(found)


def test_the_menu_only_adds_to_what_the_model_allows():
    options = {"eta_formula": "z + x", "noise": "t", "priors": {"Intercept": (2, 1)}}
    own = model(formula=SPLINE, **options)
    menu = Menu(own.specification)
    versions = next(menu.rounds({}))
    assert {version.eta for version in versions} == {"", "eta curved"}
    for version in versions:
        other = own.update(**menu.changes(version)).specification
        assert {*own.specification.param_names} - {"gamma"} <= {*other.param_names}
        assert other.settings.priors == own.specification.settings.priors
    with_mu = model(inefficiency="truncated-normal", mu_formula="z")
    assert {v.law for v in next(Menu(with_mu.specification).rounds({}))} == {""}
    with_se = Menu(model(se=0.1).specification)
    assert with_se.changes(Version(noise="wider noise")) == {"random_effect": True}


@pytest.mark.slow
def test_arrays_give_what_a_formula_does():
    data = sample(120)
    arrays = SFMA(data["y"], np.c_[np.ones(120), data["x"]], outcome_scale="log")
    tables = [
        averaged(each.fit(), None).table for each in (arrays, model(data, "y ~ x"))
    ]
    assert_allclose(*(table["weight"] for table in tables), atol=1e-4)


@pytest.mark.parametrize(
    "effects", [None, pytest.param("fixed", marks=pytest.mark.slow)]
)
def test_a_panel_has_the_candidates_that_it_takes(effects):
    data = datasets.rice.load_pandas().data
    formula = "np.log(prod) ~ np.log(area)"
    fit = PanelSFMA.from_formula(formula, data, entity="farm", effects=effects).fit()
    found = averaged(fit, None)
    assert found.table.loc[found.own, "llf"] == pytest.approx(fit.llf)
    assert "exponential" in found.results
    assert not found.table.index.str.contains("t noise").any()
    assert found.efficiency_frame()["efficiency"].between(0, 1).all()


def test_a_meta_analysis_gains_no_inefficiency():
    data = datasets.bcg.load_pandas().data
    fit = SFMA.from_formula("yi ~ 1", data, se="np.sqrt(vi)", inefficiency=None).fit(
        reml=True
    )
    found = averaged(fit, None)
    assert list(found.table.index) == ["normal (this fit)", "normal, t noise"]
    assert "Ranks" not in str(found)


@pytest.fixture(scope="module")
def trimmed():
    data = sample()
    data.loc[::40, "y"] += 3
    return averaged(model(data).fit(trim=0.05, **CLUSTERED))


@pytest.mark.parametrize("remove_data", [False, True])
def test_it_saves_and_loads(trimmed, remove_data):
    found, file = trimmed, io.BytesIO()
    found.save(file, remove_data)
    loaded = sfmastats.load(io.BytesIO(file.getvalue()))
    assert str(loaded) == str(found)
    for ask in (
        lambda each: each.table,
        lambda each: each.draws(GRID, 20),
        lambda each: each.get_prediction(GRID).summary_frame(),
    ):
        assert_frame_equal(ask(loaded), ask(found))
    assert (
        found.inputs.frame["y"].to_numpy().tobytes() in file.getvalue()
    ) != remove_data


def test_workers_and_loading_change_no_number(fit, few, capsys):
    with joblib.parallel_config(backend="threading"):
        found = pickle.loads(pickle.dumps(fit)).robustness(FEW, n_jobs=2)
    assert_frame_equal(found.table, few.table)
    assert "3/3" in capsys.readouterr().err


def test_the_figure_and_the_table_keep_labels_as_text(fit):
    found = averaged(fit, {"$5_a <b>": FEW["spread"]})
    assert r"\$5\_a" in found.summary().as_latex()
    assert "&lt;b&gt;" in found.summary().as_html()
    (ax,) = found.plot_frontier().axes
    texts = [text.get_text() for text in ax.get_legend().get_texts()]
    assert texts[:2] == ["Average, 95% band", "This fit, 95% band"]
    assert texts[2].startswith(r"\$5_a <b> (weight")
    plt.close(ax.figure)


@pytest.mark.parametrize("candidates", [{}, ["exponential"], {"a": "exponential"}])
def test_candidates_must_be_a_dict_of_options(fit, candidates):
    with pytest.raises(InputError, match="dict of labels"):
        fit.robustness(candidates)


def test_an_ordinary_summary_names_the_call(fit):
    assert "robustness()" in str(fit.summary())
