"""A fit's check of itself: it finds planted faults, and leaves right models alone."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import special, stats

import sfmastats
from sfmastats import SFMA, PanelSFMA, datasets
from sfmastats.estimation.held import Held
from sfmastats.exceptions import InputError
from sfmastats.inference.checks import tails
from sfmastats.inference.checks.subject import Peak
from sfmastats.likelihood.assemble import log_likelihoods

pytestmark = pytest.mark.filterwarnings("ignore::sfmastats.exceptions.SFMAWarning")

SPLINE = "y ~ bs_shape(x, df=5, incr, concave)"
LINE = "y ~ np.log(x + 0.2)"
CLUSTERS = {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}


def world(rows=1000, seed=0, shortfall=None, noise=None, curve=None, shared=False):
    rng = np.random.default_rng(seed)
    x, g = rng.uniform(size=rows), np.arange(rows) // 8
    v = np.abs(rng.normal(0, 0.5, rows))[g if shared else slice(None)]
    x = x[g] if shared else x
    v = shortfall(rng, x, v) if shortfall else v
    e = noise(rng, x) if noise else rng.normal(0, 0.15, rows)
    top = curve(x) if curve else 3 + np.log(x + 0.2)
    return pd.DataFrame({"x": x, "y": top + e - v, "g": g, "s": 0.15})


def falling(rng, x, v):
    return v * 1.6 * np.exp(-1.4 * x)


def heavy(rng, x):
    return 0.15 * rng.standard_t(3, len(x))


FAULTS = {
    "falling": ("spread", "eta_formula", {"shortfall": falling}, {}),
    "growing noise": (
        "spread",
        "gamma_formula",
        {"noise": lambda rng, x: rng.normal(0, 0.05 * np.exp(2.2 * x))},
        {},
    ),
    "heavy tails": ("tails", "noise", {"noise": heavy}, {"se": "s"}),
    "se too small": ("se", "random_effect", {}, {"se": 0.07}),
    "se too large": ("se", "se", {}, {"se": "2 * s"}),
    "long tail": (
        "law",
        "inefficiency",
        {"shortfall": lambda rng, x, v: rng.exponential(0.5, len(x))},
        {},
    ),
    "S-shaped": (
        "form",
        "formula",
        {"curve": lambda x: 1.8 * special.expit(8 * (x - 0.45))},
        {},
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_the_first_cure_is_that_of_the_planted_fault(fault):
    test, option, changes, options = FAULTS[fault]
    res = SFMA.from_formula(SPLINE, world(**changes), **options).fit()
    check = res.check()
    name, cure = next(iter(check.cures.items()))
    assert (name, not check.passed, option in cure) == (test, True, True)
    mended = eval(check.table.cure[name])
    assert_allclose(mended.llf, res.model.update(**cure).fit().llf)
    assert res.aic - mended.aic > 10
    moves = (mended.fittedvalues - res.fittedvalues) / res.get_prediction().se_mean
    assert_allclose(check.table["shift"][name], np.sqrt(np.mean(moves**2)), rtol=0.2)


def test_the_statistic_is_the_likelihood_ratio_of_the_cure():
    res = SFMA.from_formula(LINE, world(), se=0.07).fit()
    ratio = 2 * (res.model.update(random_effect=True).fit().llf - res.llf)
    assert_allclose(res.check().table.statistic["se"], ratio, rtol=0.02)


def test_thinning_the_rows_keeps_the_ratio_for_t_noise(monkeypatch):
    data = world(2000, noise=lambda rng, x: 0.15 * rng.standard_t(5, len(x)))
    model = SFMA.from_formula(LINE, data, se="0.14 + 0.02 * x")
    thinned = model.fit().check().table.statistic["tails"]
    monkeypatch.setattr(tails, "_ENOUGH_ROWS", 10**6)
    assert_allclose(thinned, model.fit().check().table.statistic["tails"], rtol=0.1)


def test_heavy_tails_show_within_the_windows_of_a_trimmed_fit():
    data = world(3000, noise=lambda rng, x: heavy(rng, x) * (0.5 + x))
    # So small a share leaves some of the tails in.
    res = SFMA.from_formula(LINE, data, se="s * (0.5 + x)").fit(trim=0.005)
    assert res.check().cures["tails"] == {"noise": "t"}
    null = Held.of(res.model.specification, res._estimates)
    sample, theta = null.problem.sample, null.problem.sample.pack(null.point)
    nearly_normal = log_likelihoods(sample.with_t_noise(1e4), theta)
    slopes = 1e4 * (nearly_normal - log_likelihoods(sample, theta))
    found = tails._score(Peak(null.problem, theta, 0.0, 0))
    assert_allclose(found[~res.trimmed], slopes[~res.trimmed], rtol=0.02, atol=0.01)


@pytest.mark.grid
@pytest.mark.parametrize("options", [{}, {"trim": 0.05}, CLUSTERS])
def test_right_models_seldom_fail(options):
    worlds = (world(300, seed, shared=options is CLUSTERS) for seed in range(12))
    checks = [SFMA.from_formula(LINE, data).fit(**options).check() for data in worlds]
    assert sum(not check.passed for check in checks) <= 2  # three or more: under 2%


def test_a_passed_check_claims_nothing():
    places = (np.arange(300) + 0.5) / 300
    resid = np.random.default_rng(0).permutation(stats.norm.ppf(places))
    data = pd.DataFrame({"x": places, "y": places + resid})
    check = SFMA.from_formula("y ~ x", data, inefficiency=None).fit().check()
    assert check.passed and check.cures == {}
    assert "does not show that the model is right" in " ".join(str(check).split())
    assert check.left_out["law"] == "the fit has no inefficiency"


def test_undeclared_clusters_are_named_wherever_their_rows_stand():
    data = world(shared=True)
    for rows in (data, data.sample(frac=1, random_state=0)):
        res = SFMA.from_formula(LINE, rows).fit()
        table = res.check().table
        assert "within g" in table.finding["independence"]
        assert "independence" in eval(table.cure["independence"]).check().left_out


@pytest.mark.parametrize("by_period", [False, True])
def test_without_a_column_the_order_of_the_rows_shows_clusters(by_period):
    data = world(shared=True)
    data = data.iloc[np.argsort(data.index % 8, kind="stable")] if by_period else data
    assert (
        SFMA.from_formula(LINE, data[["x", "y"]])
        .fit()
        .check()
        .table.failed["independence"]
    )


@pytest.mark.parametrize("order", ["x", "y"])
def test_sorted_rows_with_a_missed_bend_are_not_taken_for_clusters(order):
    table = SFMA.from_formula("y ~ x", world().sort_values(order)).fit().check().table
    assert table.failed["form"] and not table.failed.get("independence", False)


def test_trimming_that_cuts_the_inefficient_is_found_and_cured():
    data = world()
    data.loc[::20, "y"] -= np.linspace(1.5, 3, 50)
    res = SFMA.from_formula(LINE, data).fit(trim=0.05)
    row = res.check().table.loc["trimming"]
    assert row.failed and 'trim_side="beyond"' in row.cure
    assert not eval(row.cure).trimmed[::20].any()


def test_a_raw_trim_of_good_rows_is_found():
    res = SFMA.from_formula(LINE, world(), se="s").fit(trim=0.1, debias=False)
    assert res.check().table.cure["trimming"] == 'res.model.fit(trim="auto")'


def test_trimmed_rows_that_run_on_call_for_the_bootstrap():
    data = world(3000)
    rng = np.random.default_rng(1)
    data.loc[::12, "y"] = 3 + np.log(data.x[::12] + 0.2) + rng.uniform(0.25, 0.6, 250)
    res = SFMA.from_formula(LINE, data, se="s").fit(trim=0.1)
    assert "bootstrap" in res.check().table.cure["trimming"]


def panel(link=0.0, memory=0.0):
    rng, entity = np.random.default_rng(0), np.arange(600) // 6
    level, effect = rng.normal(size=(2, 100))
    x = level[entity] + rng.normal(size=600)
    e = rng.normal(0, 0.2, (100, 6))
    for t in range(1, 6):
        e[:, t] += memory * e[:, t - 1]
    y = (
        x
        + (0.3 * effect + link * level)[entity]
        + e.ravel()
        - np.abs(rng.normal(0, 0.3, 600))
    )
    data = pd.DataFrame({"x": x, "y": y, "id": entity, "t": np.arange(600) % 6})
    data = data.sample(frac=1, random_state=0)
    return PanelSFMA.from_formula(
        "y ~ x", data, entity="id", time="t", effects="random"
    ).fit()


def test_effects_that_go_with_the_inputs_are_found():
    assert panel(link=0.5).check().cures["effects"] == {"effects": "fixed"}
    assert not panel().check().table.failed["effects"]


def test_runs_within_entities_are_found_in_any_order_of_rows():
    assert (
        panel(memory=0.8).check().table.cure["independence"]
        == 'res.model.fit(cov_type="HC0")'
    )


def test_life_expectancy_has_changing_spreads():
    formula = "lifeExp ~ bs_shape(np.log(gdpPercap), df=5, incr, concave)"
    model = SFMA.from_formula(formula, datasets.gapminder.load_pandas().data)
    res = model.fit(cov_type="cluster", cov_kwds={"groups": "country"})
    assert model.update(**res.check().cures["spread"]).fit().llf - res.llf > 150


def test_a_cobb_douglas_cost_of_electricity_misses_a_bend(shared_data):
    formula = "np.log(cost/fprice) ~ np.log(output)"
    formula += " + np.log(lprice/fprice) + np.log(cprice/fprice)"
    model = SFMA.from_formula(formula, shared_data("electricity.csv"), cost=True)
    check = model.fit().check()
    assert check.cures["form"] == {"formula": ". ~ . + I(np.log(output) ** 2)"}
    assert model.update(**check.cures["form"]).fit().llf > 66
    assert not check.table.failed["independence"]


def test_weights_cost_units_and_arrays_change_no_test():
    data = world(300, shortfall=falling).assign(w=np.arange(300) % 3)

    def statistics(model):
        return model.fit(**CLUSTERS).check().table.statistic[["spread", "tails", "law"]]

    weighted = statistics(SFMA.from_formula(SPLINE, data, weights="w"))
    repeated = statistics(
        SFMA.from_formula(SPLINE, data.loc[data.index.repeat(data.w)])
    )
    assert_allclose(weighted, repeated, rtol=0.01, atol=0.1)
    plain = statistics(SFMA.from_formula(LINE, data))
    mirrored = SFMA.from_formula(LINE, data.assign(y=-1000 * data.y), cost=True)
    assert_allclose(statistics(mirrored), plain, rtol=0.01, atol=0.1)
    res = SFMA(data.y, np.c_[np.ones(300), np.log(data.x + 0.2)]).fit()
    assert "exog_eta" in res.check().cures["spread"]
    assert eval(res.check().table.cure["spread"]).aic < res.aic - 10


def test_the_summary_has_three_findings_which_outlive_the_rows():
    res = SFMA.from_formula(
        "y ~ x", world(shortfall=falling, noise=heavy), se=0.05
    ).fit()
    text = res.summary().as_text()
    assert res.check().table.failed.sum() > 3 == text.count("Cure: res.model")
    assert text.index("Cure:") < text.index("Notes:") < text.index("Formula:")
    assert "Cure" not in res.summary(check=False).as_text()
    for remove_data in (False, True):
        file = io.BytesIO()
        res.save(file, remove_data=remove_data)
        file.seek(0)
        loaded = sfmastats.load(file)
        assert loaded.summary().as_text() == text
        if not remove_data:
            assert_frame_equal(loaded.check().table, res.check().table)
    with pytest.raises(InputError, match="remove_data"):
        loaded.check()


def test_a_sample_is_checked_and_said_to_be_one():
    data = world(4000, shortfall=falling).assign(rare=np.arange(4000) > 3996)
    check = (
        SFMA.from_formula(LINE + " + rare", data).fit(trim=0.02).check(max_rows=1000)
    )
    assert 1000 <= check.rows < 1010 and "spread" in check.cures
    assert f"on a sample of {check.rows:,} rows" in str(check)


def test_a_fit_that_did_not_converge_is_not_tested():
    with pytest.warns(Warning, match="did not converge"):
        check = (
            SFMA.from_formula(LINE, world(shortfall=falling), eta_formula="x")
            .fit(maxiter=0)
            .check()
        )
    assert check.table.empty and set(check.left_out.values()) == {
        "the fit did not converge"
    }


@pytest.mark.parametrize("cost", [False, True])
def test_quantile_residuals_match_the_skew_normal(cost):
    data = world(200).assign(y=lambda d: d.y * (1 - 2 * cost))
    res = SFMA.from_formula(LINE, data, cost=cost).fit()
    slant = np.sqrt(res.eta / res.gamma) * (1 if cost else -1)
    law = stats.skewnorm(slant, scale=np.sqrt(res.eta + res.gamma))
    assert_allclose(
        res.quantile_residuals(), stats.norm.ppf(law.cdf(res.resid)), atol=1e-6
    )


def test_quantile_residuals_of_panels_are_standard_normal():
    data = world(2400, shared=True).assign(t=np.arange(2400) % 8)
    shared = PanelSFMA.from_formula(LINE, data, entity="g", time="t", decay=True).fit()
    for res in (shared, panel()):
        resid = res.quantile_residuals()
        assert abs(resid.mean()) < 0.1 and abs(resid.std() - 1) < 0.07


def test_the_plot_marks_what_leaves_the_limits():
    data = world(shortfall=falling).rename(columns={"x": "a$b"})
    figure = SFMA.from_formula('y ~ np.log(Q("a$b") + 0.2)', data).fit().check().plot()
    assert len(figure.axes) == 2 and r"a\$b" in figure.axes[0].get_xlabel()
    assert "Outside the limits" in [text.get_text() for text in figure.legends[0].texts]
    plt.close(figure)
