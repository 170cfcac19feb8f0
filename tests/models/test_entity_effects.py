"""Panels with entity effects, as a user meets them."""

import json
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, stats

import sfmastats
from sfmastats import SFMA, PanelSFMA, compare_fits, datasets
from sfmastats.exceptions import (
    BoundaryWarning,
    DataWarning,
    InferenceWarning,
    InputError,
)

REFERENCE = Path(__file__).parents[1] / "reference" / "entity_effects.json"
CASES = {case["id"]: case for case in json.loads(REFERENCE.read_text())["cases"]}
MODELS = {
    "random": {"effects": "random"},
    "fixed": {"effects": "fixed"},
    "four": {"effects": "random", "persistent": True},
}


def simulate(entities=60, periods=6, seed=0, eta=0.16, lasting=0.0, noise=0.15):
    rng, rows = np.random.default_rng(seed), entities * periods
    data = pd.DataFrame({"id": np.repeat(np.arange(entities), periods)})
    data["t"] = np.tile(np.arange(periods), entities)
    data["x"], data["z"] = rng.uniform(1, 4, rows), rng.normal(size=rows)
    data["size"], data["se"] = (
        rng.normal(size=entities)[data.id],
        rng.uniform(0.05, 0.15, rows),
    )
    effects = rng.normal(0, 0.2, entities) - np.abs(
        rng.normal(0, lasting**0.5, entities)
    )
    data["y"] = 1 + 0.5 * np.log(data.x) + effects[data.id] + rng.normal(0, noise, rows)
    data["y"] -= np.abs(rng.normal(0, eta**0.5, rows))
    return data


DATA = simulate(seed=1, lasting=0.3)


def model(data=DATA, formula="y ~ np.log(x)", **options):
    options = {"entity": "id", "time": "t", "outcome_scale": "log", **options}
    return PanelSFMA.from_formula(formula, data, **options)


@cache
def fitted(kind):
    return model(**MODELS[kind]).fit()


@pytest.mark.filterwarnings("ignore::sfmastats.exceptions.SFMAWarning")
@pytest.mark.parametrize("name", CASES)
def test_reference_results(name, shared_data):
    case = CASES[name]
    is_bundled = case["data"] == "rice.csv"
    data = datasets.rice.load_pandas().data if is_bundled else shared_data(case["data"])
    panel = PanelSFMA.from_formula(case["formula"], data, **case["options"])
    results, bse = panel.fit(**case.get("fit", {})), pd.Series(case["bse"])
    assert results.converged
    assert list(results.params.index) == list(case["params"])
    assert_allclose(results.llf, case["llf"], atol=1e-7)
    assert_allclose(results.params, list(case["params"].values()), rtol=1e-5)
    assert_allclose(results.bse[bse.index], bse, rtol=1e-5)
    assert list(results.bse.index[results.bse.isna()]) == case.get("on_boundary", [])
    scores = {
        "transient_inefficiency_first5": lambda: results.inefficiency(part="transient"),
        "persistent_inefficiency_first5": lambda: results.inefficiency(
            part="persistent"
        ),
        "efficiency_first5": lambda: results.efficiency(scale="log"),
        "entity_effect_first5_entities": results.entity_effects,
    }
    for key in scores.keys() & case.keys():
        assert_allclose(scores[key]().iloc[:5], case[key], atol=1e-6, err_msg=key)


@pytest.mark.parametrize("kind", MODELS)
def test_order_units_and_the_side_of_the_frontier_change_nothing(kind):
    results = fitted(kind)
    data = DATA.assign(y=7 - 100 * DATA.y).sample(frac=1, random_state=1)
    mirrored = model(data, cost=True, **MODELS[kind]).fit()
    dimensions = len(data) - 60 * (kind == "fixed")
    assert_allclose(mirrored.llf + dimensions * np.log(100), results.llf)
    assert_allclose(mirrored.predict(DATA), 7 - 100 * results.predict(), rtol=1e-6)
    assert_allclose(
        mirrored.inefficiency()[DATA.index], 100 * results.inefficiency(), 1e-5
    )
    effects = mirrored.entity_effects().sort_index() - 7 * (kind == "fixed")
    assert_allclose(effects, -100 * results.entity_effects(), atol=1e-4)


@pytest.mark.parametrize("kind", MODELS)
def test_weights_count_whole_entities(kind):
    data = DATA.assign(w=DATA.id % 3)
    copies = pd.concat([data[data.w > 0], data[data.w == 2].eval("id = id + 100")])
    weighted = model(data, weights="w", **MODELS[kind]).fit(cov_type="HC0")
    repeated = model(copies.reset_index(), **MODELS[kind]).fit(cov_type="HC0")
    assert_allclose(weighted.llf, repeated.llf)
    assert_allclose(weighted.bse, repeated.bse, rtol=1e-4)
    assert_allclose(weighted.predict(DATA), repeated.predict(DATA), rtol=1e-6)


@pytest.mark.parametrize("kind", MODELS)
def test_the_model_speaks_in_params(kind):
    results = fitted(kind)
    panel, params = results.model, results.params
    assert_allclose(panel.loglike(params), results.llf)
    assert_allclose(panel.score(params.to_numpy()) * results.bse, 0, atol=1e-5)
    assert_allclose(
        np.linalg.inv(-panel.hessian(params)), results.cov_params(), rtol=1e-4
    )
    assert_allclose(panel.predict(params), results.predict(), rtol=1e-7)
    assert_allclose(panel.predict(params, panel.exog), results.predict(), rtol=1e-7)
    assert_allclose(panel.fit(start_params=params).llf, results.llf)
    assert_allclose(results.aic, 2 * len(params) - 2 * results.llf)
    test = results.t_test("np.log(x) = 0.5")
    assert_allclose(test.sd, results.bse["np.log(x)"])


@pytest.mark.parametrize("kind", MODELS)
def test_the_parts_add_up_to_the_residual(kind):
    results = fitted(kind)
    effects = results.entity_effects()
    effects -= effects.mean() * (kind == "fixed")
    parts = (
        effects[DATA.id].to_numpy() + results.random_effects() - results.inefficiency()
    )
    assert_allclose(parts, results.resid, atol=1e-7)


@pytest.mark.grid
@pytest.mark.parametrize("kind", MODELS)
def test_tables_plots_and_files(kind, tmp_path):
    results = fitted(kind)
    text = str(results.summary())
    assert "Entity effects" in text
    assert ("Intercept" in text) == (kind != "fixed")
    assert ("Mean persistent" in text) == (kind == "four")
    assert "np.log(x)" in str(compare_fits({kind: results}))
    for plot in (results.plot_frontier, results.plot_diagnostics):
        assert plot().axes
    results.save(tmp_path / "light", remove_data=True)
    light = sfmastats.load(tmp_path / "light")
    assert str(light.summary()) == text
    for one in (light, results):
        assert_allclose(
            one.inefficiency(new=DATA[:12]), results.inefficiency()[:12], 1e-7
        )
    bands = [one.get_prediction(DATA[:3]).summary_frame() for one in (light, results)]
    assert_allclose(*bands)


def test_the_released_panel_says_that_it_is_not_greenes():
    assert 'effects="random"' in " ".join(str(model().fit().summary()).split())


def test_fixed_effects_without_inefficiency_are_the_within_regression():
    results = model(effects="fixed", inefficiency=None).fit()
    dummies = smf.ols("y ~ np.log(x) + C(id)", DATA).fit()
    assert_allclose(results.params, [dummies.params.iloc[-1], dummies.ssr / 300])
    assert_allclose(
        fitted("fixed").lr_test(results).pvalue, fitted("fixed").lr_test().pvalue
    )


def test_random_effects_without_inefficiency_are_the_mixed_model():
    for reml in (False, True):
        results = model(effects="random", inefficiency=None).fit(reml=reml)
        mixed = smf.mixedlm("y ~ np.log(x)", DATA, groups="id").fit(reml=reml)
        expected = [*mixed.fe_params, mixed.scale, mixed.cov_re.iloc[0, 0]]
        assert_allclose(results.params, expected, rtol=1e-4)


def test_the_frontier_of_fixed_effects_is_at_their_mean():
    results = fitted("fixed")
    effects, at_one = results.entity_effects(), results.get_prediction({"x": [1.0]})
    assert effects.index.name == "id"
    assert_allclose(at_one.predicted_mean, effects.mean(), rtol=1e-7)
    middle = results.get_prediction({"x": [np.exp(np.log(DATA.x).mean())]})
    # The level is that of the mean outcome plus the mean inefficiency.
    in_eta = results.bse["eta"] / np.sqrt(2 * np.pi * results.eta)
    assert_allclose(middle.se_mean, np.hypot(stats.sem(effects), in_eta), rtol=0.1)
    refits = results.bootstrap(20, progress=False)
    assert list(refits.bse.index) == list(results.params.index)
    assert_allclose(
        refits.get_prediction({"x": [1.0]}).predicted_mean, effects.mean(), 1e-7
    )


def test_fixed_effects_need_no_intercept_to_be_written():
    expected, logs = fitted("fixed"), np.log(DATA[["x"]])
    arrays = [logs, logs.to_numpy(), logs.assign(const=1.0)]
    panels = [PanelSFMA(DATA.y, x, DATA.id, effects="fixed") for x in arrays]
    panels.append(model(formula="y ~ 0 + np.log(x)", effects="fixed"))
    for panel, new in zip(panels, [*arrays, DATA], strict=True):
        results = panel.fit()
        assert_allclose(results.params, expected.params, rtol=1e-6)
        assert_allclose(results.predict(new), expected.predict(), rtol=1e-6)


@pytest.mark.grid
@pytest.mark.filterwarnings("ignore::sfmastats.exceptions.BoundaryWarning")
@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("spline", ["df=5", 'penalty="auto"'])
def test_shaped_splines_with_known_errors(kind, spline):
    data = simulate(seed=2, lasting=0.5, noise=0.1).assign(se=0.1)
    formula = f"y ~ bs_shape(x, incr, concave, {spline})"
    results = model(data, formula, se="se", **MODELS[kind]).fit()
    grid = pd.DataFrame({"x": np.linspace(1.1, 3.9, 30)})
    curve = results.get_prediction(grid).summary_frame()["mean"]
    assert results.converged
    assert np.diff(curve, 2).max() < 1e-9
    assert np.ptp(curve - 0.5 * np.log(grid.x)) < 0.12


def test_determinants_of_each_part():
    options = {"eta_formula": "z", "gamma_formula": "x", "eta_entity_formula": "size"}
    results = model(**MODELS["four"], **options).fit()
    params = results.params
    assert results.converged
    assert results.llf >= fitted("four").llf
    log_eta = (
        params["log_eta_entity:Intercept"]
        + params["log_eta_entity:size"] * DATA["size"]
    )
    slope = np.sqrt(2 / np.pi * np.exp(log_eta)) * params["log_eta_entity:size"] / 2
    assert_allclose(results.marginal_effects()["size"], slope, rtol=1e-6)
    log_eta = params["log_eta:Intercept"] + params["log_eta:z"] * DATA.z
    assert_allclose(results.eta, np.exp(log_eta).mean())


@pytest.mark.filterwarnings("ignore::sfmastats.exceptions.BoundaryWarning")
def test_the_truncated_normal_holds_the_other_laws():
    llf = {
        law: model(effects="fixed", inefficiency=law).fit().llf
        for law in ("exponential", "truncated-normal")
    }
    assert llf["truncated-normal"] >= max(
        fitted("fixed").llf, llf["exponential"] - 0.01
    )


def test_each_part_has_its_test():
    four = fitted("four")
    assert_allclose(
        four.lr_test(part="persistent").statistic,
        2 * (four.llf - fitted("random").llf),
        1e-6,
    )
    mixed = model(effects="random", inefficiency=None).fit()
    overall = four.lr_test()
    assert_allclose(overall.statistic, 2 * (four.llf - mixed.llf), 1e-6)
    tails = stats.chi2.sf(overall.statistic, [1, 2])
    assert_allclose(overall.pvalue, tails @ [0.5, 0.25])
    pooled = SFMA.from_formula("y ~ np.log(x)", DATA).fit()
    found = fitted("random").lr_test(part="effects")
    assert_allclose(found.statistic, 2 * (fitted("random").llf - pooled.llf), 1e-6)


def test_a_variance_at_zero_names_the_simpler_model():
    data = DATA.assign(y=DATA.y - DATA.groupby("id").y.transform("mean"))
    with pytest.warns(
        BoundaryWarning, match="gamma_entity is on its.*SFMA to the pooled"
    ):
        results = model(data, effects="random").fit()
    pooled = SFMA.from_formula("y ~ np.log(x)", data).fit()
    assert_allclose(results.llf, pooled.llf)
    assert_allclose(results.bse, [*pooled.bse, np.nan], rtol=1e-5)
    data = DATA.assign(y=DATA.y - 2 * DATA.groupby("id").y.transform("mean"))
    with pytest.warns(BoundaryWarning, match="eta_entity is on its.*persistent=False"):
        results = model(data, **MODELS["four"]).fit()
    assert not results.inefficiency(part="persistent").any()


@pytest.mark.parametrize("kind", ["random", "fixed"])
def test_a_panel_without_noise_is_found(kind):
    data = simulate(40, 5, noise=0.0)
    with pytest.warns(BoundaryWarning, match="gamma is on its boundary"):
        results = model(data, **MODELS[kind]).fit()
    assert results.converged
    assert results.gamma == 0
    assert 0.02 < results.bse["np.log(x)"] < 0.06
    params = results.params.mask(results.params.index == "gamma", 1e-7)
    assert 0 < results.llf - results.model.loglike(params) < 0.02
    frame = results.efficiency_frame()
    assert (frame.inefficiency_lower < frame.inefficiency).all()
    assert (frame.inefficiency < frame.inefficiency_upper).all()


@pytest.mark.filterwarnings("ignore::sfmastats.exceptions.BoundaryWarning")
def test_vague_variances_get_the_limits_of_the_profile_likelihood(tmp_path):
    results = model(simulate(25, 4, 3, lasting=0.1), "y ~ 1", **MODELS["four"]).fit()
    limits, start = results.conf_int(0.1), np.r_[1.5, 0.3, 0.2, 0.2, 0.2]
    assert limits.loc["eta_entity", 0] == 0
    for at, side in ((0, 0), (0, 1), (3, 1), (4, 1)):
        highest = brute_force(results.model, [start], at, limits.iloc[at, side])
        root = np.sqrt(2 * (results.llf - highest))
        assert_allclose(root, stats.norm.ppf(0.95), atol=0.06)
    results.save(tmp_path / "light", remove_data=True)
    assert_allclose(sfmastats.load(tmp_path / "light").conf_int(0.1), limits)


def test_three_level_heterogeneity():
    results = model(effects="random", inefficiency=None, se="se").fit(reml=True)
    found, precision = results.heterogeneity(), DATA.se**-2
    assert_allclose(
        found.Q, smf.wls("y ~ np.log(x)", DATA, weights=precision).fit().ssr
    )
    assert_allclose(
        found.I2_entity / found.I2,
        results.params.iloc[-1] / results.params.iloc[-2:].sum(),
    )
    weights = 1 / (DATA.se**2 + found.gamma_lower)
    within = smf.wls("y ~ np.log(x) + C(id)", DATA, weights=weights).fit()
    assert_allclose(stats.chi2.sf(within.ssr, within.df_resid), 0.025)
    row = results.get_prediction(DATA[:1]).summary_frame().iloc[0]
    variance = row.mean_se**2 + results.params.iloc[-2:].sum()
    assert_allclose(
        row.pi_upper - row["mean"], stats.norm.ppf(0.975) * np.sqrt(variance)
    )


def brute_force(panel, starts, held=None, value=None):
    """The highest likelihood that BFGS finds, over the roots of the variances."""
    size = panel.exog.shape[1]

    def loss(values):
        params = np.r_[values[:size], values[size:] ** 2 + 1e-9]
        rates = np.r_[np.ones(size), 2 * values[size:]]
        if held is not None:
            params[held], rates[held] = value, 0
        return -panel.loglike(params), -panel.score(params) * rates

    return -min(
        optimize.minimize(loss, start, jac=True, tol=1e-4).fun for start in starts
    )


@pytest.mark.grid
@pytest.mark.filterwarnings("ignore::sfmastats.exceptions.BoundaryWarning")
@pytest.mark.parametrize(("seed", "kind"), list(enumerate(MODELS)))
def test_small_panels_reach_the_highest_peak(kind, seed):
    panel = model(
        simulate(8, 4, seed, lasting=0.1),
        "y ~ 1",
        se="se",
        random_effect=True,
        **MODELS[kind],
    )
    results, rng = panel.fit(), np.random.default_rng(seed)
    starts = rng.uniform(0.02, 0.6, (3, len(results.params)))
    assert results.converged
    assert results.llf > brute_force(panel, starts) - 1e-6


@pytest.mark.grid
@pytest.mark.parametrize("reml", [False, True])
def test_three_level_fits_are_never_below_a_grid_of_the_variances(reml):
    grid = np.r_[0, np.geomspace(1e-4, 10, 30)]
    for seed in range(12):
        rng = np.random.default_rng(seed)
        entity, se = (
            np.r_[0, 0, 1, rng.integers(4, size=4)],
            np.exp(rng.normal(-1, 1.3, 7)),
        )
        y = rng.normal(0, 0.3, 4)[entity] + rng.normal(0, np.hypot(se, 0.3))
        panel = PanelSFMA(y, None, entity, se=se, effects="random", inefficiency=None)
        same = entity[:, None] == entity
        v = (
            np.diag(se**2)
            + grid[:, None, None, None] * np.eye(7)
            + grid[:, None, None] * same
        )
        inverse = np.linalg.inv(v)
        total, pull = inverse.sum(axis=(2, 3)), inverse.sum(axis=2) @ y
        deviance = (
            np.linalg.slogdet(2 * np.pi * v)[1] + y @ inverse @ y - pull**2 / total
        )
        deviance += reml * np.log(total / (14 * np.pi))
        assert panel.fit(reml=reml).llf > -deviance.min() / 2 - 1e-7, seed


@pytest.mark.parametrize("kind", MODELS)
def test_wild_rows_are_cut_one_by_one(kind):
    data, wild = DATA.copy(), [3, 4, 20, 77, 150, 301]
    data.loc[wild, "y"] += [2.5, 2.4, -4, 1e6, 2, -3.5]
    results = model(data, **MODELS[kind]).fit(trim="auto", trim_by="row")
    clean = model(data.drop(wild), **MODELS[kind]).fit()
    assert list(data.index[results.trimmed]) == wild
    assert results.nobs == clean.nobs
    assert_allclose(results.params, clean.params, rtol=1e-4)
    assert_allclose(results.bse, clean.bse, rtol=1e-3)
    assert_allclose(results.inefficiency().drop(wild), clean.inefficiency(), rtol=1e-4)
    assert_allclose(results.entity_effects(), clean.entity_effects(), atol=1e-5)
    report = results.trimmed_report().loc[wild]
    assert list(report.side == "above") == [True, True, False, True, True, False]
    assert report.tail_probability.max() < 0.01 / len(data)
    with pytest.warns(InferenceWarning, match="kept rows"):
        results.lr_test()


def test_whole_entities_are_trimmed_by_default():
    data = simulate(30, 4)
    data.loc[data.id == 2, "y"] += 3
    data.loc[21, "y"] -= 5
    results = model(data, effects="random").fit(trim="auto")
    assert list(data.id[results.trimmed]) == [2] * 4 + [5] * 4


def test_entities_of_one_row_get_a_note():
    data = DATA[(DATA.id > 1) | (DATA.t == 0)]
    with pytest.warns(DataWarning, match="2 entities have one row"):
        results = model(data, effects="fixed").fit()
    assert_allclose(results.llf, model(data[data.id > 1], effects="fixed").fit().llf)
    assert_allclose(results.inefficiency()[0], np.sqrt(2 / np.pi * results.eta))
    assert "2 entities have one row" in str(
        model(data, effects="random").fit().summary()
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"effects": "rand"}, "Did you mean 'random'"),
        ({"effects": True}, "effects=True is not one of"),
        ({"effects": "random", "decay": True}, "decay=True can't go with effects"),
        ({"persistent": True}, 'needs effects="random"'),
        ({"effects": "fixed", "persistent": True}, 'needs effects="random"'),
        ({**MODELS["four"], "inefficiency": None}, "no meaning with inefficiency=None"),
        ({"effects": "random", "inefficiency": "gamma"}, "closed form"),
        ({"effects": "random", "eta_entity_formula": "size"}, "persistent=True"),
        ({**MODELS["four"], "eta_entity_formula": "z"}, "varies within entity 0"),
        ({"effects": "fixed", "formula": "y ~ x + size"}, "size never varies within"),
        ({"effects": "fixed", "formula": "y ~ x + C(id % 3)"}, r"C\(id % 3\) never"),
        (
            {"effects": "fixed", "formula": "y ~ t + I(t + size)"},
            "are taken out.*collinear",
        ),
        ({"effects": "fixed", "frontier_bounds": (0, 9)}, "free level"),
        ({"effects": "fixed", "priors": {"Intercept": (0, 1)}}, "no Intercept"),
        ({"effects": "random", "data": DATA[DATA.t == 0]}, "Every entity has one row"),
        ({"effects": "fixed", "formula": "size ~ x"}, "fit the outcome exactly"),
    ],
)
def test_models_without_a_meaning_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        model(**options)


def test_requests_without_a_meaning_are_refused():
    for request, message in [
        (
            lambda: fitted("fixed").model.fit(trim=0.1, trim_by="row"),
            'needs trim="auto"',
        ),
        (lambda: fitted("fixed").model.fit(trim_by="rows"), "Did you mean 'row'"),
        (lambda: model().fit(trim="auto", trim_by="row"), "needs effects="),
        (lambda: model().fit().entity_effects(), "needs PanelSFMA with effects"),
        (lambda: fitted("fixed").inefficiency(part="persistent"), "is transient"),
        (lambda: model(effects="fixed", inefficiency=None).fit(reml=True), "no REML"),
    ]:
        with pytest.raises(InputError, match=message):
            request()


@pytest.mark.parametrize("terms", ["C(id)", "0 + C(id, Helmert)", "dummies"])
def test_many_dummies_are_warned_of(terms):
    data = simulate(30, 5, eta=0.0)
    dummies = pd.get_dummies(data.id, drop_first=True, dtype=float).to_numpy()  # noqa: F841
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        SFMA.from_formula(f"y ~ {terms} + x", data).fit()
    (message,) = (str(w.message) for w in caught if w.category is InferenceWarning)
    assert "30 groups of about 5 rows" in message
    assert 'effects="fixed"' in message


@pytest.mark.filterwarnings("error")
def test_dummies_for_large_groups_are_not_warned_of():
    data = simulate(40, 12)
    SFMA.from_formula("y ~ x + C(t)", data).fit()
    model(data, "y ~ x + C(t)", effects="random").fit()
