"""Fits with Student's t noise."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from sfmastats import SFMA, PanelSFMA, datasets, load
from sfmastats.exceptions import InputError

REFERENCE = Path(__file__).parents[1] / "reference" / "noise_and_instruments.json"
CASES = [
    c for c in json.loads(REFERENCE.read_text())["cases"] if "noise" in c["options"]
]
RICE = datasets.rice.load_pandas().data
FORMULA = "np.log(prod) ~ np.log(area) + np.log(labor) + np.log(npk)"


@pytest.fixture(scope="module")
def fit():
    return SFMA.from_formula(FORMULA, RICE, noise="t").fit()


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["id"])
def test_reference_maxima(case, shared_data):
    data = RICE if case["data"] == "rice.csv" else shared_data(case["data"])
    model = SFMA.from_formula(case["formula"], data, **case["options"])
    res, errors = model.fit(), pd.Series(case["bse"])
    assert res.converged
    assert res.llf == pytest.approx(case["llf"], abs=1e-6)
    assert ((res.params - pd.Series(case["params"])) / errors).abs().max() < 1e-3
    assert res.bse.dropna().to_dict() == pytest.approx(case["bse"], 1e-3)
    for key, find in {
        "loglike_first5": lambda: model.loglikeobs(res.params),
        "inefficiency_first5": res.inefficiency,
        "efficiency_first5": lambda: res.efficiency(scale="log"),
    }.items():
        if key in case:
            assert np.asarray(find())[:5] == pytest.approx(case[key], abs=1e-5)


def test_light_tails_give_the_normal_fit(tmp_path):
    rng = np.random.default_rng(0)
    x = rng.normal(size=300)
    y = x + rng.uniform(-0.3, 0.3, 300) - 0.4 * np.abs(rng.normal(size=300))
    model = SFMA.from_formula("y ~ x", {"x": x, "y": y}, se=0.17, outcome_scale="log")
    normal, res = model.fit(), model.update(noise="t").fit()
    assert res.params["noise_df"] == np.inf
    assert np.isnan(res.bse["noise_df"])
    assert res.bse[:-1].to_numpy() == pytest.approx(normal.bse.to_numpy(), 1e-5)
    assert res.model.loglike(res.params) == pytest.approx(normal.llf)
    assert res.t_test("x = 1").pvalue == pytest.approx(
        normal.t_test("x = 1").pvalue, 1e-4
    )
    assert res.lr_test(normal).pvalue == 1
    assert "noise_df is infinite" in str(res.summary())
    assert model.update(noise="t", noise_df=np.inf).fit().llf == pytest.approx(
        normal.llf
    )
    res.save(tmp_path / "fit")
    assert load(tmp_path / "fit").params.equals(res.params)


def test_a_meta_analysis_is_students_regression():
    y = stats.t(3, 2, 0.5).rvs(200, np.random.default_rng(1))
    res = SFMA(y, inefficiency=None, noise="t").fit()
    df, centre, scale = stats.t.fit(y)
    assert res.params.to_numpy() == pytest.approx([centre, scale**2, df], 1e-3)
    limits = res.get_prediction().summary_frame().loc[0, ["pi_lower", "pi_upper"]]
    assert tuple(limits) == pytest.approx(
        stats.t.interval(0.95, df, centre, scale), 0.01
    )


def test_weights_are_repeated_rows_and_cost_is_a_mirror():
    data = RICE.head(90).assign(count=lambda d: d.farm % 3)
    options = {"noise": "t", "noise_df": 3, "se": "0.05 + age / 500"}
    weighted = SFMA.from_formula(FORMULA, data, weights="count", **options).fit()
    repeated = data.loc[data.index.repeat(data["count"])]
    mirror = FORMULA.replace("np.log(prod)", "I(-np.log(prod))")
    res = SFMA.from_formula(mirror, repeated, cost=True, **options).fit()
    assert res.llf == pytest.approx(weighted.llf)
    assert res.bse.to_numpy() == pytest.approx(weighted.bse.to_numpy(), 1e-4)


def test_the_size_of_a_wild_row_does_not_matter():
    fits = []
    for size in (1e3, 1e7):
        data = RICE.assign(y=np.log(RICE["prod"]) + size * (RICE.index % 100 == 3))
        model = SFMA.from_formula("y ~ np.log(area)", data, noise="t", noise_df=4)
        fits.append(model.fit().params.to_numpy())
    assert fits[0] == pytest.approx(fits[1], abs=1e-3)


def test_a_row_far_beyond_the_frontier_is_put_down_to_noise(fit):
    rows = RICE.iloc[[0, 0, 0]].assign(prod=RICE["prod"][0] * np.exp([0, 0.5, 50]))
    own, near, far = fit.inefficiency(new=rows)
    assert near < own
    assert far == pytest.approx(np.sqrt(2 * fit.eta / np.pi), 0.02)


def test_update_carries_the_noise(fit):
    fixed = fit.model.update(noise_df=4).update(inefficiency="exponential")
    assert fixed.fit().llf == pytest.approx(-79.201997, abs=1e-5)
    assert fixed.update(noise="normal").fit().llf == pytest.approx(-81.601201, abs=1e-5)
    assert "noise_df" in fixed.update(noise_df=None).data.param_names


def test_tests_between_noises(fit):
    normal, four = (
        fit.model.update(**o).fit() for o in ({"noise": "normal"}, {"noise_df": 4})
    )
    test = fit.lr_test(normal)
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2)
    assert fit.lr_test(four).distribution == "chi2(1)"
    with pytest.raises(InputError, match="law of noise"):
        four.lr_test(normal)
    assert four.vuong_test(normal).statistic > 0


def test_the_bootstrap_survives_infinite_refits():
    model = SFMA.from_formula(FORMULA, RICE.head(80), noise="t", se=0.2)
    res = model.fit(cov_type="bootstrap", cov_kwds={"reps": 20, "progress": False})
    assert np.isinf(res._covariance.refits[:, -1]).any()
    assert np.isfinite(res.bse[:-1]).all()
    assert res.conf_int().loc["noise_df", 1] == res.bse["noise_df"] == np.inf
    assert "inf" in str(res.summary())
    refits = res.bootstrap(20, progress=False)
    assert refits.conf_int().loc["noise_df", 1] == refits.bse["noise_df"] == np.inf


@pytest.mark.slow
def test_the_correction_recovers_the_tails_that_trimming_cuts():
    rng = np.random.default_rng(2)
    x, v = rng.normal(size=(2, 6000))
    y = 1 + x + 0.15 * rng.standard_t(3, 6000) - 0.5 * np.abs(v)
    y[:120] += 4
    res = SFMA.from_formula("y ~ x", {"x": x, "y": y}, se=0.15, noise="t").fit(
        trim=0.05
    )
    assert ((res.params - [1, 1, 0.25, 3]).abs() < 3 * res.bse).all()
    assert res.raw.params["noise_df"] > 2 * res.params["noise_df"]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda m: m.update(noise="T"), "noise"),
        (lambda m: m.update(noise="normal", noise_df=4), 'give noise="t"'),
        (lambda m: m.update(noise_df=0), "from 0.3 up"),
        (lambda m: m.update(noise_df="4"), "from 0.3 up"),
        (lambda m: m.update(inefficiency=None).fit(reml=True), "normal noise"),
        (lambda m: m.update(noise_df=4).fit().skew_test(), "normal noise"),
        (lambda m: m.update(inefficiency=None, se=0.1).fit().heterogeneity(), "normal"),
        (
            lambda _: PanelSFMA.from_formula(FORMULA, RICE, entity="farm", noise="t"),
            "panel",
        ),
    ],
)
def test_refusals(fit, make, message):
    with pytest.raises(InputError, match=message):
        make(fit.model)
